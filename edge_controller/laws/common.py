"""What the field laws have in common. Equations are numbered as in `docs/study/laws.md`."""

import math
from collections import deque

from edge_controller.api import Inputs, Parameters
from edge_controller.control.gains import clip

# A cap above the present output does nothing, so curtailment starts just above the output.
CAP_HEADROOM_PU = 0.02
# And it never runs further below the output than this, so an ignored cap does not wind up.
CAP_LEAD_PU = 0.2
# How fast vars and the cap pass from one law or peer to another, in a cycle at a loop gain of 1.
HANDOVER_SHARE = 0.2
HANDOVER_PU = 0.05

_NOISE_PU = 0.001  # a rise in one second that meter noise alone can cause
_FORGET_S = 1800.0  # for the whole rating; a shadow that lasts is taken for the weather


class LookAhead:
    """How far beyond each target the voltage is about to be, eq. (1).

    A cloud edge is over before a law that waits for the violation has caught up.
    """

    def __init__(self, parameters: Parameters, horizon_s: float) -> None:
        self._parameters = parameters
        # An inverter that answers within a cycle would have the law chase its own last step.
        beyond_a_cycle_s = max(parameters.response_s - parameters.period_s, 0.0)
        self._horizon_s = min(horizon_s, 1.5 * parameters.response_s, 2.5 * beyond_a_cycle_s)
        # A slope over less than a second would be mostly noise.
        cycles = math.ceil(1 / parameters.period_s)
        self._scale = self._horizon_s / (cycles * parameters.period_s)
        self._recent: deque[Inputs] = deque(maxlen=cycles + 1)

    def step(self, inputs: Inputs) -> tuple[float, float]:
        """Above the upper target and below the lower one; negative means inside."""
        self._recent.append(inputs)
        before = self._recent[0]
        rise_pu = inputs.v_high_pu - before.v_high_pu - _NOISE_PU
        fall_pu = before.v_low_pu - inputs.v_low_pu - _NOISE_PU
        rise_pu = self._scale * rise_pu if rise_pu > 0 else 0.0
        fall_pu = self._scale * fall_pu if fall_pu > 0 else 0.0
        return (
            inputs.v_high_pu + rise_pu - self._parameters.target_high_pu,
            self._parameters.target_low_pu - inputs.v_low_pu + fall_pu,
        )


def ramped(share: float, wanted: float, parameters: Parameters) -> float:
    """How far the ramp lets a var share move in one cycle. Watts must wait for that."""
    step = parameters.ramp_share_per_s * parameters.period_s
    return clip(wanted, share - step, share + step)


class Sunshine:
    """Near 1 in the sun and near 0 under a cloud, so that a request outlasts it: eq. (8)."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self.peak_pu = 0.0

    def step(self, p_pu: float, cap_pu: float) -> float:
        p_pu, faded_pu = p_pu if p_pu > 0 else 0.0, self.peak_pu - self._period_s / _FORGET_S
        self.peak_pu = peak_pu = p_pu if p_pu > faded_pu else faded_pu
        # Neither our own cap nor the kVA circle, 0.9 at full vars, is a cloud.
        clear_pu = clip(peak_pu, 0.0, cap_pu if cap_pu < 0.9 else 0.9)
        return ((p_pu + 0.01) / (clear_pu + 0.01)) ** 6 if p_pu < clear_pu else 1.0
