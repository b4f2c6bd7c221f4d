"""The `local` law: a filtered droop for vars, then an integrator on the watt cap.

`docs/study/laws.md` gives the equations, numbered as here, and why the gains are what they are.
"""

from typing import ClassVar

from edge_controller.api import Inputs, Law, Parameters, SetPoint
from edge_controller.control.gains import (
    clip,
    loop_gain,
    loop_gain_for,
    promptness,
    var_gain,
    watt_gain,
)
from edge_controller.laws.common import (
    CAP_HEADROOM_PU,
    CAP_LEAD_PU,
    HANDOVER_SHARE,
    LookAhead,
    ramped,
)

_HORIZON_S = 2.0
_DROOP_WIDTH_PU = 0.022
_DROOP_END_PU = 0.003  # inside the target, so that vars are spent before watts are touched
# The loop's gain in one cycle, as a multiple of the loop gain.
_VAR_GAIN = 2.16
_CAP_GAIN = 1.44
_CALM, _CALM_SLOPE = 0.48, 1.1
_RELEASE = 0.5  # releasing more slowly than taking hold damps a loop with dead time
_SLOWEST_RELEASE = 0.25  # of that, or a cap would outlast its cause by many minutes
_VARS_SPENT = 0.85


class Local(Law):
    fallback: ClassVar[str | None] = None

    def __init__(self, parameters: Parameters, start: SetPoint) -> None:
        self._parameters = parameters
        self._ahead = LookAhead(parameters, _HORIZON_S)
        self._var_share = start.var_share
        self._cap_pu = start.cap_pu
        self._inherited_share = start.var_share
        # The vars that the inverter has had time to deliver.
        self._ramped_share = self._delivered_share = start.var_share
        self._delivery = 1 - 0.1 ** (
            parameters.period_s / max(parameters.response_s, parameters.period_s)
        )
        # In a narrow band the two droops meet in the middle and do not overlap.
        self._width_pu = min(
            _DROOP_WIDTH_PU,
            (parameters.target_high_pu - parameters.target_low_pu) / 2 - _DROOP_END_PU,
        )
        self._rate = _VAR_GAIN * var_gain(parameters) * self._width_pu
        # That much gain keeps up with a cloud's edge, but leaves too little margin for dead time.
        calm = _CALM + _CALM_SLOPE * loop_gain_for(parameters.period_s, parameters.response_s)
        self._calm_rate = self._rate * calm
        self._cap_gain = _CAP_GAIN * watt_gain(parameters)
        # What is let go under a cloud is missed until a late reading shows the sun again.
        self._release = _RELEASE * max(promptness(parameters), _SLOWEST_RELEASE)
        self._fade = HANDOVER_SHARE * loop_gain(parameters)

    def step(self, inputs: Inputs) -> SetPoint:
        cap_gain = self._cap_gain
        over_pu, under_pu = self._ahead.step(inputs)

        self._ramped_share = ramped(self._ramped_share, self._var_share, self._parameters)
        self._delivered_share += self._delivery * (self._ramped_share - self._delivered_share)
        droop = self._droop(under_pu) - self._droop(over_pu)  # eq. (2)
        rate = self._rate if self._ahead.sun_rises else self._calm_rate
        if self._var_share < droop <= 0 or 0 <= droop < self._var_share:
            rate *= self._release
        self._var_share = clip(
            self._var_share + rate * (droop - self._var_share), -1.0, 1.0
        )  # eq. (3)
        # Vars that were given for the peers' sake fade slowly, so that those can take over.
        if inherited := self._inherited_share:
            fade = self._fade
            inherited -= clip(inherited, -fade, fade) if droop * inherited >= 0 else inherited
            self._inherited_share = inherited
            self._var_share = max(self._var_share, inherited, key=abs)

        cap_pu = self._cap_pu  # eq. (4)
        spent = self._var_share <= -_VARS_SPENT and self._delivered_share <= -_VARS_SPENT
        over_pu -= self._parameters.slack_pu
        if over_pu < 0:
            cap_pu -= self._release * cap_gain * over_pu
        elif spent and under_pu < 0:  # or it harms a low phase
            wanted_pu = min(cap_pu, inputs.p_pu + CAP_HEADROOM_PU) - cap_gain * over_pu
            cap_pu = min(cap_pu, max(wanted_pu, inputs.p_pu - CAP_LEAD_PU))
        self._cap_pu = clip(cap_pu, max(self._parameters.lowest_cap_pu, inputs.floor_pu), 1.0)
        steadying = (self._parameters.vars_per_watt or 0.0) * clip(inputs.p_pu, 0, 1)
        var_share = self._var_share - steadying * (1 - abs(self._var_share))
        return SetPoint(var_share=var_share, cap_pu=self._cap_pu)

    def _droop(self, beyond_pu: float) -> float:
        """It goes on past 1, so that a large violation is answered sooner."""
        droop = 1 + (beyond_pu + _DROOP_END_PU) / self._width_pu
        return droop if droop > 0 else 0.0
