"""The safety margin alone buys only a shallow cut.

The cap may go a little below the output at which the voltage was last beyond its limit. On a weak
feeder that is enough to reach the target. On a stiff one, the margin would cost all the power.
"""

from typing import Self

from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit

SHALLOW_PU = 0.08
_BITING_PU = 0.03
_NOISE_PU = 0.0002  # in the filtered voltage
_PLAINLY_PU = 0.002  # in one reading
_LEAK_PU_PER_S = 0.0005


class Margin(Limit):
    def __init__(self, limit_pu: float, margin_pu: float, period_s: float, delay_s: float) -> None:
        self._limit_pu, self._aim_pu = limit_pu, limit_pu - margin_pu / 3
        self._rate, self._leak_pu = period_s / max(delay_s, 1.0), _LEAK_PU_PER_S * period_s
        self._v_pu: float | None = None
        self._needed_pu = 0.0  # the output from which the shallow cut counts

    def take_over(self, old: Self) -> None:
        self._needed_pu = old._needed_pu

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        if not decision.stepped or (pcc := image.pcc) is None:
            return decision
        v_pu = self._v_pu or pcc.v_high_pu
        v_pu = self._v_pu = v_pu + self._rate * (pcc.v_high_pu - v_pu)
        if v_pu > self._limit_pu + _NOISE_PU or pcc.v_high_pu > self._limit_pu + _PLAINLY_PU:
            self._needed_pu = pcc.p_pu
            return decision
        if pcc.p_pu < image.cap_pu - _BITING_PU or image.cap_pu >= 1:
            self._needed_pu = pcc.p_pu
        elif v_pu < self._aim_pu and image.cap_pu <= self._needed_pu - SHALLOW_PU + _BITING_PU:
            self._needed_pu += self._leak_pu  # the cause may have eased since
        # It stops a cap from falling, and lifts none at a stroke.
        floor_pu = min(self._needed_pu - SHALLOW_PU, image.cap_pu + self._leak_pu)
        floor_pu = min(floor_pu, decision.shared_cap_pu)
        decision.floor_pu = max(decision.floor_pu, floor_pu)
        decision.cap_pu = max(decision.cap_pu, floor_pu)
        return decision
