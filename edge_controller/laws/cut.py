"""A site's request for a cut under `neighbour`: eq. (6) in `docs/study/laws.md`."""

from edge_controller.api import Inputs, Parameters, SetPoint
from edge_controller.control.gains import clip, loop_gain, loop_gain_for, watt_gain
from edge_controller.laws.common import CAP_HEADROOM_PU, CAP_LEAD_PU, HANDOVER_PU, ramped

# Of the cut that the plan says is needed. It counts from the measured output, so it cannot wind up.
_AT_ONCE = 0.8
# In one cycle at a loop gain of 1.
_GAIN, _RELEASE = 0.4, 0.7
_SHADING_PU_PER_S = 0.003  # a cloud that shades this site has yet to reach the others


class Cut:
    def __init__(self, parameters: Parameters, start: SetPoint) -> None:
        self._parameters = parameters
        self._gain, self._watt_gain = loop_gain(parameters), watt_gain(parameters)
        cycles = 1 / loop_gain_for(parameters.period_s, parameters.response_s)
        self._at_once = _AT_ONCE * self._watt_gain * cycles
        self.cut_pu = 0.0
        # `local` may have cut this one site deeply. That is lifted, and not asked of the group.
        self.inherited_cap_pu = start.cap_pu
        self._spent_s, self._ramped_share = 0.0, start.var_share
        self._group_p_pu = 0.0

    def watch(self, inputs: Inputs, in_force: SetPoint, vars_spent: bool) -> None:
        """In every cycle."""
        parameters, p_pu = self._parameters, inputs.p_pu
        self._ramped_share = ramped(self._ramped_share, in_force.var_share, parameters)
        spent = vars_spent and self._ramped_share <= in_force.var_share
        self._spent_s = self._spent_s + parameters.period_s if spent else 0.0
        shaded_pu = self._group_p_pu - _SHADING_PU_PER_S * parameters.period_s
        if p_pu < shaded_pu and p_pu < min(in_force.cap_pu, inputs.ceiling_pu) - CAP_HEADROOM_PU:
            p_pu = shaded_pu
        self._group_p_pu = p_pu

    def step(self, inputs: Inputs, heard_pu: float, over_pu: float, sunshine: float) -> None:
        parameters, cut_pu = self._parameters, self.cut_pu
        delivered = 2 * self._spent_s > parameters.response_s
        if over_pu <= 0:
            cut_pu += _RELEASE * self._watt_gain * over_pu * sunshine
            self.inherited_cap_pu = min(self.inherited_cap_pu + HANDOVER_PU * self._gain, 1.0)
        elif delivered and inputs.v_low_pu > parameters.target_low_pu:
            start_pu = max(cut_pu, heard_pu)
            if self.inherited_cap_pu == 1:
                needed_pu = 1 - self._group_p_pu + self._at_once * over_pu
                start_pu = clip(needed_pu, start_pu, start_pu + self._gain)
            wanted_pu = start_pu + _GAIN * self._watt_gain * over_pu
            cut_pu = max(cut_pu, min(wanted_pu, 1 - inputs.p_pu + CAP_LEAD_PU))
        # A site asks of the others no more than it would bear itself.
        self.cut_pu = clip(cut_pu, 0.0, 1 - max(parameters.lowest_cap_pu, inputs.floor_pu))
