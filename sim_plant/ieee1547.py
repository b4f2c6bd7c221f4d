"""The default settings of IEEE 1547-2018, normal Category B and abnormal Category III.

Figures are those of EPRI's OpenDER. Power is in per unit of kVA, and injected vars are positive.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

VAR_MAX_PU = 0.44  # clause 5.2

_TRIP_ABOVE = ((1.20, 0.16), (1.10, 13.0))  # OV2 and OV1: per unit, and clearing time in seconds
_TRIP_BELOW = ((0.50, 2.0), (0.88, 21.0))  # UV2 and UV1
_ENTER_SERVICE_PU = (0.917, 1.05)  # clause 4.10
_ENTER_SERVICE_DELAY_S = 300.0
_ENTER_SERVICE_RAMP_S = 300.0
_EPSILON_S = 1e-6  # steps of 0.1 s do not add up exactly


@dataclass(frozen=True, slots=True, kw_only=True)
class Curves:
    """Each is its voltages, and then its outputs. A response time is to 90 % of a step."""

    volt_var: tuple[tuple[float, ...], tuple[float, ...]]
    volt_watt: tuple[tuple[float, ...], tuple[float, ...]]
    var_response_s: float
    watt_response_s: float


DEFAULT_CURVES = Curves(
    volt_var=((0.92, 0.98, 1.02, 1.08), (VAR_MAX_PU, 0.0, 0.0, -VAR_MAX_PU)),  # clause 5.3.3
    volt_watt=((1.06, 1.10), (1.0, 0.0)),  # clause 5.4.2, for a unit whose minimum power is zero
    var_response_s=5.0,
    watt_response_s=10.0,
)


def var_capability_pu(p_pu: Array) -> Array:
    """Clause 5.2: full vars from 20 % power up, in proportion down to 5 %, and none below."""
    return np.where(p_pu < 0.05, 0.0, VAR_MAX_PU * np.minimum(p_pu / 0.2, 1.0))


class Protection:
    """Voltage trips (clause 6.4) and the return to service, for a row of inverters."""

    def __init__(self, count: int) -> None:
        self.tripped = np.zeros(count, dtype=bool)
        self.ramp_pu = np.ones(count)  # the most power allowed while entering service
        self._clearing_s = np.array([[seconds] for _, seconds in _TRIP_ABOVE + _TRIP_BELOW])
        self._abnormal_s = np.zeros((len(self._clearing_s), count))
        self._normal_s = np.zeros(count)

    def advance(self, v_pu: Array, step_s: float) -> None:
        abnormal = [v_pu > limit_pu for limit_pu, _ in _TRIP_ABOVE]
        abnormal += [v_pu < limit_pu for limit_pu, _ in _TRIP_BELOW]
        self._abnormal_s = np.where(abnormal, self._abnormal_s + step_s, 0.0)
        normal = (v_pu >= _ENTER_SERVICE_PU[0]) & (v_pu <= _ENTER_SERVICE_PU[1])
        self._normal_s = np.where(normal, self._normal_s + step_s, 0.0)

        self.tripped &= self._normal_s < _ENTER_SERVICE_DELAY_S - _EPSILON_S
        self.tripped |= (self._abnormal_s >= self._clearing_s - _EPSILON_S).any(axis=0)
        ramped_pu = np.minimum(self.ramp_pu + step_s / _ENTER_SERVICE_RAMP_S, 1.0)
        self.ramp_pu = np.where(self.tripped, 0.0, ramped_pu)
