"""The `neighbour` law: a site asks for what its own voltage needs, and all follow the largest ask.

`docs/study/laws.md` gives the equations, numbered as here, and why the gains are what they are.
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
    var_sensitivity_pu,
    waits,
)
from edge_controller.control.signals import NO_REQUEST
from edge_controller.laws.common import (
    HANDOVER_PU,
    HANDOVER_SHARE,
    LookAhead,
)
from edge_controller.laws.cut import Cut
from edge_controller.laws.sun import CloudEdges, Sunshine

_HORIZON_S = 3.0
# Gains and steps are for one cycle at a loop gain of 1.
_VAR_GAIN = 1.0
_VAR_RELEASE = 0.19
_CUT_MARGIN = 0.5  # of the margin for clouds, since watts cost more than vars
_SPENT = 0.9  # of a request, beyond which only the poorest helpers have vars left
_TAIL_GAIN = 4.0
_NEW_SUN_PU = 0.1  # beyond the recent peak, where no request has been learnt

_LOW_POWER_PU = 0.2  # below it the inverter itself scales its vars down


# A request's absorb, inject and curtail_pu. The law makes several in each cycle, so they are plain.
_Asks = tuple[float, float, float]
_NOTHING = (0.0, 0.0, 0.0)


class Neighbour(Law):
    uses_peers: ClassVar[bool] = True
    fallback: ClassVar[str | None] = "local"

    def __init__(self, parameters: Parameters, start: SetPoint) -> None:
        slack_pu = parameters.slack_pu
        self._parameters = parameters = replace(
            parameters,
            target_low_pu=parameters.target_low_pu - slack_pu,
            target_high_pu=parameters.target_high_pu + slack_pu,
        )
        self._gain, self._regulated = loop_gain(parameters), is_regulated(parameters)
        self._var_gain = var_gain(parameters)
        self._waits, self._window = waits(parameters), helping_window(parameters)
        self._spent = _SPENT if self._window < 1 else 0.999
        self._ahead = LookAhead(parameters, _HORIZON_S)
        self._sunshine = Sunshine(parameters.period_s)
        self._edges = CloudEdges(parameters)
        self._in_force = start
        self._cut = Cut(parameters, start)
        self._given = 0.0  # the part of the largest request that has had time to act
        share = HANDOVER_SHARE * self._gain
        self._fade = share, share, HANDOVER_PU * self._gain
        self._absorb = 0.0
        self._inject = max(start.var_share, 0.0) * self._window
        self._heard = _NOTHING
        # A newcomer eases in. What it did and heard on joining is discounted, less and less.
        self._own_discount: _Asks | None = None
        self._heard_discount = _NOTHING

    def step(self, inputs: Inputs) -> SetPoint:
        parameters, in_force, cut = self._parameters, self._in_force, self._cut
        if self._regulated:  # vars that are kept ready under a cloud would make a regulator tap up
            sunshine, ahead_pu, margin_pu = 1.0, inputs.p_pu, 0.0
            follow = clip(ahead_pu, _LOW_POWER_PU, 1)
        else:
            held_pu = in_force.cap_pu if in_force.cap_pu < inputs.ceiling_pu else inputs.ceiling_pu
            sunshine = self._sunshine.step(inputs.p_pu, held_pu)
            ahead_pu, margin_pu = self._edges.step(inputs.p_pu, sunshine)
            follow = clip(ahead_pu, _LOW_POWER_PU, 1) ** 0.5
        heard, largest = self._weighed(inputs.requests, follow)
        if self._own_discount is None:
            self._absorb = max(-in_force.var_share, 0.0) * self._window / follow
            self._own_discount, self._heard_discount = (self._absorb, self._inject, 0.0), heard
        self._own_discount = _less(self._own_discount, self._fade)
        absorb, inject, curtail_pu = self._ease(heard)
        if parameters.vars_per_watt:
            absorb = max(absorb, parameters.vars_per_watt * inputs.p_pu * self._window / follow)
        over_pu = inputs.v_high_pu - parameters.target_high_pu
        over_ahead_pu, under_ahead_pu = self._ahead.step(inputs)

        asked = self._absorb if self._absorb > largest else largest
        cut.watch(inputs, in_force, asked * follow > self._spent)
        level = (self._absorb if self._absorb > absorb else absorb) * follow
        self._given += 2 * self._gain * ((level if level < 1 else 1.0) - self._given)
        if ahead_pu > self._sunshine.peak_pu + _NEW_SUN_PU and not self._regulated:
            foreseen = self._foreseen(over_pu, ahead_pu - inputs.p_pu)
            self._absorb = max(self._absorb, foreseen / follow)
        # The last helpers to join are the poorest, so a request must grow faster to do as much.
        tail = 1 / max(2 - 2 * level, 1 / _TAIL_GAIN) if level > self._window else 1.0
        if (beyond_pu := over_ahead_pu + margin_pu) > 0:  # eq. (5)
            self._absorb = self._raise(self._absorb, absorb, beyond_pu * tail, 1 / follow)
        elif not cut.cut_pu:  # watts come back first
            self._absorb = self._lower(self._absorb, (over_pu + margin_pu) * sunshine * tail)
        if under_ahead_pu > 0:
            self._inject = self._raise(self._inject, inject, under_ahead_pu, 1)
        elif self._inject:
            self._inject = self._lower(self._inject, parameters.target_low_pu - inputs.v_low_pu)
        over_pu += _CUT_MARGIN * margin_pu
        if over_pu > 0 or cut.cut_pu or cut.inherited_cap_pu < 1:
            cut.step(inputs, curtail_pu, over_pu, sunshine)

        own = _less((self._absorb, self._inject, cut.cut_pu), self._own_discount)
        self._in_force = self._set_point((absorb, inject, curtail_pu), follow, own)
        return self._in_force

    def _weighed(self, asked: Mapping[str, Request], follow: float) -> tuple[_Asks, float]:
        """The largest requests as they bear on this site, and the largest to absorb as it is."""
        absorb = inject = curtail_pu = largest = 0.0
        for peer, request in asked.items():
            if request.absorb > absorb:
                bearing = request.absorb - self._waits.get(peer, 0.0) / follow
                absorb = bearing if bearing > absorb else absorb
                largest = request.absorb if request.absorb > largest else largest
            if request.inject > inject:
                inject = max(inject, request.inject - self._waits.get(peer, 0.0))
            if request.curtail_pu > curtail_pu:
                curtail_pu = request.curtail_pu
        return (absorb, inject, curtail_pu), largest

    def _ease(self, heard: _Asks) -> _Asks:
        """The peers' requests, within this site's bounds, and fading where one has vanished."""
        if self._heard_discount is not _NOTHING:
            self._heard_discount = _less(self._heard_discount, self._fade)
            heard = _less(heard, self._heard_discount)
        (absorb, inject, curtail_pu), before = heard, _less(self._heard, self._fade)
        curtail_pu = curtail_pu and min(curtail_pu, 1 - self._parameters.lowest_peer_cap_pu)
        self._heard = (
            absorb if absorb > before[0] else before[0],
            inject if inject > before[1] else before[1],
            curtail_pu if curtail_pu > before[2] else before[2],
        )
        return self._heard

    def _foreseen(self, over_pu: float, rise_pu: float) -> float:
        """The share that the plan says a rising sun will need: eq. (10)."""
        over_pu += self._parameters.watt_authority_pu * rise_pu
        return min(self._given + over_pu / var_sensitivity_pu(self._parameters), 1.0)

    def _raise(self, own: float, heard: float, beyond_pu: float, most: float) -> float:
        """A request counts only once it is the largest, so it starts from there."""
        return max(own, min(max(own, heard) + _VAR_GAIN * self._var_gain * beyond_pu, most))

    def _lower(self, own: float, beyond_pu: float) -> float:
        own += _VAR_RELEASE * self._var_gain * beyond_pu
        return own if own > 0 else 0.0

    def _set_point(self, heard: _Asks, follow: float, own: _Asks) -> SetPoint:
        """Eq. (7). A site's own need fades out any help that would work against it."""
        window, most = self._window, self._parameters.peer_var_share
        own_absorb = clip(self._absorb * follow / window, 0.0, 1.0)
        absorb = clip(heard[0] * follow / window, 0.0, 1.0)
        own_inject = inject = 0.0
        if self._inject or heard[1]:
            own_inject = min(self._inject / window, 1.0)
            # It gives way to any call to absorb, or a liar could force others to curtail.
            inject = min(heard[1] / window, 1.0) * (1 - max(own_absorb, absorb))
            inject = max(own_inject, min(inject, most))
        absorb = (absorb if absorb < most else most) * (1 - own_inject)
        cut_pu, cap_pu = self._cut.cut_pu, self._cut.inherited_cap_pu
        if cut_pu or heard[2] or cap_pu < 1:
            cut_pu = max(cut_pu, heard[2] * (1 - own_inject))
            cap_pu = max(min(1 - cut_pu, cap_pu), self._parameters.lowest_cap_pu)
        request = NO_REQUEST
        if own != _NOTHING:
            request = Request(absorb=own[0], inject=own[1], curtail_pu=own[2])
        share = inject - (absorb if absorb > own_absorb else own_absorb)
        return SetPoint(var_share=share, cap_pu=cap_pu, request=request)


def _less(asks: _Asks, amount: _Asks) -> _Asks:
    if asks is _NOTHING or amount is _NOTHING:
        return asks
    left = (
        asks[0] - amount[0] if asks[0] > amount[0] else 0.0,
        asks[1] - amount[1] if asks[1] > amount[1] else 0.0,
        asks[2] - amount[2] if asks[2] > amount[2] else 0.0,
    )
    return _NOTHING if left == _NOTHING else left
