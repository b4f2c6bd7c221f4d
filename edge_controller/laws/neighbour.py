"""The `neighbour` law: a site asks for what its own voltage needs, and all follow the largest ask.

`docs/laws.md` gives the equations, numbered as here, and why the gains are what they are.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

from edge_controller.api import Inputs, Law, Parameters, Request, SetPoint
from edge_controller.control.gains import (
    clip,
    helping_window,
    is_regulated,
    loop_gain,
    var_gain,
    waits,
    watt_gain,
)
from edge_controller.control.signals import NO_REQUEST
from edge_controller.laws.common import (
    CAP_HEADROOM_PU,
    CAP_LEAD_PU,
    HANDOVER_PU,
    HANDOVER_SHARE,
    LookAhead,
    Sunshine,
    ramped,
)

_HORIZON_S = 3.0
# Gains and steps are for one cycle at a loop gain of 1.
_VAR_GAIN = 1.2
_VAR_RELEASE = 0.2
_CUT_GAIN = 0.96
_CUT_RELEASE = 0.5
_CUT_APPROACH_PU = 0.5  # of a cap on its way down to the present output

_LOW_POWER_PU = 0.2  # below it the inverter itself scales its vars down


class Neighbour(Law):
    uses_peers: ClassVar[bool] = True
    fallback: ClassVar[str | None] = "local"

    def __init__(self, parameters: Parameters, start: SetPoint) -> None:
        slack_pu = parameters.slack_pu
        parameters = replace(
            parameters,
            target_low_pu=parameters.target_low_pu - slack_pu,
            target_high_pu=parameters.target_high_pu + slack_pu,
        )
        self._parameters = parameters
        self._ahead = LookAhead(parameters, _HORIZON_S)
        self._sunshine = Sunshine(parameters.period_s)
        self._in_force = start
        share = HANDOVER_SHARE * loop_gain(parameters)
        self._fade = Request(
            absorb=share, inject=share, curtail_pu=HANDOVER_PU * loop_gain(parameters)
        )
        self._waits = waits(parameters)
        self._absorb = 0.0
        self._window = helping_window(parameters)
        self._inject = max(start.var_share, 0.0) * self._window
        self._cut_pu = 0.0
        self._heard = NO_REQUEST
        self._spent_s, self._ramped_share = 0.0, start.var_share
        # A newcomer eases in. What it did and heard on joining is discounted, less and less.
        self._own_discount: Request | None = None
        self._heard_discount = NO_REQUEST
        # `local` may have cut this one site deeply. That is lifted, and not asked of the group.
        self._inherited_cap_pu = start.cap_pu

    def step(self, inputs: Inputs) -> SetPoint:
        parameters, regulated = self._parameters, is_regulated(self._parameters)
        # Vars that are kept ready under a cloud would make a regulator tap up.
        follow = clip(inputs.p_pu, _LOW_POWER_PU, 1) ** (1 if regulated else 0.5)
        heard, largest = self._weighed(inputs.requests, follow)
        if self._own_discount is None:
            self._absorb = max(-self._in_force.var_share, 0.0) * self._window / follow
            self._own_discount = Request(absorb=self._absorb, inject=self._inject)
            self._heard_discount = heard
        self._own_discount = _less(self._own_discount, self._fade)
        heard = self._ease(heard)
        if steadying := (parameters.vars_per_watt or 0) * inputs.p_pu * self._window / follow:
            heard = replace(heard, absorb=max(heard.absorb, steadying))
        held_pu = min(self._in_force.cap_pu, inputs.ceiling_pu)
        sunshine = 1.0 if regulated else self._sunshine.step(inputs.p_pu, held_pu)
        over_pu, under_pu = (
            inputs.v_high_pu - parameters.target_high_pu,
            parameters.target_low_pu - inputs.v_low_pu,
        )
        over_ahead_pu, under_ahead_pu = self._ahead.step(inputs)

        spent = max(self._absorb, largest) * follow > 0.999
        self._ramped_share = ramped(self._ramped_share, self._in_force.var_share, parameters)
        spent = spent and self._ramped_share <= self._in_force.var_share
        self._spent_s = self._spent_s + parameters.period_s if spent else 0.0
        if over_ahead_pu > 0:  # eq. (5)
            self._absorb = self._raise(self._absorb, heard.absorb, over_ahead_pu, 1 / follow)
        elif not self._cut_pu:  # watts come back first
            self._absorb = self._lower(self._absorb, over_pu * sunshine)
        if under_ahead_pu > 0:
            self._inject = self._raise(self._inject, heard.inject, under_ahead_pu, 1)
        else:
            self._inject = self._lower(self._inject, under_pu)
        self._step_cut(inputs, heard, over_pu, sunshine)

        own = Request(absorb=self._absorb, inject=self._inject, curtail_pu=self._cut_pu)
        self._in_force = self._set_point(heard, follow, _less(own, self._own_discount))
        return self._in_force

    def _weighed(self, asked: Mapping[str, Request], follow: float) -> tuple[Request, float]:
        """The largest requests as they bear on this site, and the largest to absorb as it is."""
        absorb = inject = curtail_pu = largest = 0.0
        for peer, request in asked.items():
            wait = self._waits.get(peer, 0.0)
            if request.absorb > absorb:
                absorb = max(absorb, request.absorb - wait / follow)
                largest = max(largest, request.absorb)
            if request.inject > inject:
                inject = max(inject, request.inject - wait)
            if request.curtail_pu:
                curtail_pu = max(curtail_pu, request.curtail_pu)
        return Request(absorb=absorb, inject=inject, curtail_pu=curtail_pu), largest

    def _ease(self, heard: Request) -> Request:
        """The peers' requests, within this site's bounds, and fading where one has vanished."""
        self._heard_discount = _less(self._heard_discount, self._fade)
        heard, before = _less(heard, self._heard_discount), _less(self._heard, self._fade)
        deepest_pu = 1 - self._parameters.lowest_peer_cap_pu
        self._heard = Request(
            absorb=max(heard.absorb, before.absorb),
            inject=max(heard.inject, before.inject),
            curtail_pu=max(min(heard.curtail_pu, deepest_pu), before.curtail_pu),
        )
        return self._heard

    def _raise(self, own: float, heard: float, beyond_pu: float, most: float) -> float:
        """A request counts only once it is the largest, so it starts from there."""
        return max(
            own, min(max(own, heard) + _VAR_GAIN * var_gain(self._parameters) * beyond_pu, most)
        )

    def _lower(self, own: float, beyond_pu: float) -> float:
        return max(own + _VAR_RELEASE * _VAR_GAIN * var_gain(self._parameters) * beyond_pu, 0.0)

    def _step_cut(self, inputs: Inputs, heard: Request, over_pu: float, sunshine: float) -> None:
        """Eq. (6)."""
        parameters, pace = self._parameters, loop_gain(self._parameters)
        cut_pu = self._cut_pu
        if over_pu <= 0:
            cut_pu += _CUT_RELEASE * _CUT_GAIN * watt_gain(parameters) * over_pu * sunshine
            self._inherited_cap_pu = min(self._inherited_cap_pu + HANDOVER_PU * pace, 1.0)
        elif self._spent_s > parameters.response_s and inputs.v_low_pu > parameters.target_low_pu:
            start_pu = max(cut_pu, heard.curtail_pu)
            if self._inherited_cap_pu == 1:
                biting_pu = 1 - inputs.p_pu - CAP_HEADROOM_PU
                start_pu = clip(biting_pu, start_pu, start_pu + _CUT_APPROACH_PU * pace)
            wanted_pu = start_pu + _CUT_GAIN * watt_gain(parameters) * over_pu
            cut_pu = max(cut_pu, min(wanted_pu, 1 - inputs.p_pu + CAP_LEAD_PU))
        # A site asks of the others no more than it would bear itself.
        self._cut_pu = clip(cut_pu, 0, 1 - max(parameters.lowest_cap_pu, inputs.floor_pu))

    def _set_point(self, heard: Request, follow: float, request: Request) -> SetPoint:
        """Eq. (7). A site's own need fades out any help that would work against it."""
        window = self._window
        own_absorb = min(self._absorb * follow / window, 1.0)
        own_inject = min(self._inject / window, 1.0)
        absorb, inject = min(heard.absorb * follow / window, 1.0), min(heard.inject / window, 1.0)
        # A call to inject gives way to any call to absorb, or a liar could force others to curtail.
        inject *= 1 - max(own_absorb, absorb)
        most = self._parameters.peer_var_share
        absorb = max(own_absorb, min(absorb, most) * (1 - own_inject))
        inject = max(own_inject, min(inject, most))
        cut_pu = max(self._cut_pu, heard.curtail_pu * (1 - own_inject))
        cap_pu = max(min(1 - cut_pu, self._inherited_cap_pu), self._parameters.lowest_cap_pu)
        return SetPoint(var_share=inject - absorb, cap_pu=cap_pu, request=request)


def _less(request: Request, amount: Request) -> Request:
    if request is NO_REQUEST or amount is NO_REQUEST:
        return request
    absorb = max(request.absorb - amount.absorb, 0.0)
    inject = max(request.inject - amount.inject, 0.0)
    curtail_pu = max(request.curtail_pu - amount.curtail_pu, 0.0)
    if not (absorb or inject or curtail_pu):
        return NO_REQUEST
    return Request(absorb=absorb, inject=inject, curtail_pu=curtail_pu)
