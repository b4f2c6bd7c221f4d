"""While the law's cut is withdrawn, do what a standard inverter would: IEEE 1547, clause 5.4.2."""

import math
from typing import Self

from edge_controller.api import Parameters
from edge_controller.control.decision import Decision
from edge_controller.control.gains import clip, loop_gain
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit

_LAG_S = 10 / math.log(10)  # the default open-loop response time, as a time constant
_HANDOVER_PU = 0.3  # in a cycle at a loop gain of 1


class VoltWatt(Limit):
    def __init__(self, curve_pu: tuple[float, float], parameters: Parameters) -> None:
        """`curve_pu` has the voltages for full power and for none."""
        self._end_pu, self._width_pu = curve_pu[1], curve_pu[1] - curve_pu[0]
        # Through a gateway the loop has more delay than inside an inverter.
        stable = loop_gain(parameters) * self._width_pu / parameters.watt_authority_pu
        self._rate = min(1 - math.exp(-parameters.period_s / _LAG_S), stable)
        self._step_pu = _HANDOVER_PU * loop_gain(parameters)
        self._cap_pu: float | None = None
        self._handing_over = False

    def take_over(self, old: Self) -> None:
        self._cap_pu, self._handing_over = old._cap_pu, old._handing_over

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        if not decision.stepped:
            return decision
        if self._cap_pu is None:
            if decision.floor_pu < 1:
                return decision
            self._cap_pu, self._handing_over = image.cap_pu, True
        if pcc := image.pcc:
            wanted_pu = (self._end_pu - pcc.v_high_pu) / self._width_pu
            self._handing_over &= self._cap_pu < wanted_pu
            step_pu = self._rate * (wanted_pu - self._cap_pu)
            if self._handing_over:
                step_pu = min(self._step_pu, wanted_pu - self._cap_pu)
            self._cap_pu = clip(self._cap_pu + step_pu, 0, 1)
        # The law takes over again without a bump, once it cuts as deep as the curve.
        if decision.floor_pu < 1 and decision.cap_pu <= self._cap_pu:
            self._cap_pu = None
        else:
            decision.cap_pu = self._cap_pu
        return decision
