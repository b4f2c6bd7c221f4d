"""A site under `coordinated`: it reports, and follows its own sun along the coordinator's line."""

import math
from collections.abc import Collection
from dataclasses import replace

from edge_controller.api import Inputs, Parameters, SetPoint
from edge_controller.base.fields import Name
from edge_controller.control.gains import clip, is_regulated, loop_gain
from edge_controller.control.signals import IDLE
from edge_controller.laws.field_plan import FieldPlan
from edge_controller.laws.neighbour import Neighbour
from edge_controller.laws.roles import Inbox, Order, Outbox, SiteInputs, SiteLaw, heard
from edge_controller.laws.sun import Sunshine

REPORT = ("v_low_pu", "v_high_pu", "kva", "p_kw", "q_kvar", "room_kvar", "sun_kw", "clear_kw")
ORDER = ("sun_pu", "q_pu", "clear_pu", "clear_q_pu", "cap_pu")  # all in per unit of kVA
# The first release sends neither of these, and passes over them.
PCC = ("pcc_low_pu", "pcc_high_pu")  # in a report: the voltages with no slack, for the taps
HELD = "taps_held"  # in an order: no regulator is under its own control
SPEAKS_EVERY = 2  # cycles
_READY = 0.5  # of its clear-sky vars, a site keeps this much under a cloud
_AHEAD = 0.23  # of the loop's delay, by which a rising sun is anticipated
_NOISE_PU = 0.01  # in the sun
_NET_PU = 0.002
_CONTENT_PU = 0.01  # below the target


class MemberPlan(FieldPlan):
    coordinator: Name

    def contacts(self) -> Collection[str]:
        return [self.coordinator]


class Member(SiteLaw[MemberPlan]):
    plan_type = MemberPlan
    fallback = "neighbour"
    speaks_every = SPEAKS_EVERY

    def __init__(self, plan: MemberPlan, parameters: Parameters) -> None:
        super().__init__(plan, parameters)
        self._sunshine = Sunshine(parameters.period_s)
        self._cycles, self._capped = 0, False
        self._sun_pu = self._rise_pu = 0.0
        self._site: SiteInputs | None = None

    def safety_net(self, parameters: Parameters) -> "NeighbourNet":
        return NeighbourNet(parameters)

    def measure(self, site: SiteInputs, inbox: Inbox) -> None:
        # The estimate creeps up behind the kVA circle too, which would unsettle the orders.
        sun_pu = (site.available_kw if self._capped else max(site.p_kw, 0.0)) / site.kva
        if math.hypot(site.p_kw, site.q_kvar) > 0.99 * site.kva:  # its own vars hide the sun
            sun_pu = max(sun_pu, self._sun_pu)
        self._rise_pu = max(sun_pu - self._sun_pu - _NOISE_PU, 0.0) if self._cycles else 0.0
        self._sun_pu, self._cycles = sun_pu, self._cycles + 1
        self._sunshine.step(sun_pu, 1.0)
        self._site = site

    def say(self, inbox: Inbox) -> Outbox:
        if self._site is None or self._cycles % SPEAKS_EVERY:
            return {}
        site, slack_pu = self._site, self.plan.slack_pu
        low_pu, high_pu = site.v_low_pu + slack_pu, site.v_high_pu - slack_pu
        if not site.may_cut:  # then nobody else is to cut for it. Its safety net asks for vars.
            high_pu = min(high_pu, self.parameters.target_high_pu - _CONTENT_PU)
        values = (
            *(min(low_pu, high_pu) if not site.may_cut else low_pu, high_pu),
            *(site.kva, site.p_kw, site.q_kvar, site.room_kvar),
            *(self._sun_pu * site.kva, self._sunshine.peak_pu * site.kva),
            *(site.v_low_pu, site.v_high_pu),
        )
        return {self.plan.coordinator: dict(zip(REPORT + PCC, values, strict=True))}

    def order(self, site: SiteInputs, inbox: Inbox) -> Order | None:
        words = heard(inbox, self.plan.contacts(), *ORDER).get(self.plan.coordinator)
        if words is None:
            return None
        then_pu, q_pu, clear_pu, clear_q_pu, cap_pu = (clip(words[key], -1, 1) for key in ORDER)
        self._capped = cap_pu < 1
        sun_pu = self._sun_pu + _AHEAD * self._rise_pu / loop_gain(self.parameters)
        regulated = is_regulated(self.parameters) and HELD not in words
        if sun_pu > then_pu and clear_pu > then_pu + _NOISE_PU:  # eq. (10)
            q_pu += (clear_q_pu - q_pu) * min((sun_pu - then_pu) / (clear_pu - then_pu), 1.0)
        elif q_pu < 0:
            q_pu *= (max(sun_pu, _NOISE_PU) / max(then_pu, _NOISE_PU)) ** (1 if regulated else 0.5)
        if clear_q_pu < 0 and not regulated:
            q_pu = min(q_pu, _READY * clear_q_pu)
        return Order(q_pu * site.kva, cap_pu * site.kva if cap_pu < 1 else None)


class NeighbourNet:
    """`neighbour` on top of the orders, for what the coordinator did not foresee."""

    def __init__(self, parameters: Parameters) -> None:
        steadying = 0.0 if is_regulated(parameters) else None  # the orders hold that already
        # It aims beyond the coordinator's targets, so that it rests while those are held.
        parameters = replace(
            parameters,
            target_low_pu=parameters.target_low_pu - _NET_PU,
            target_high_pu=parameters.target_high_pu + _NET_PU,
            weights=None,
            vars_per_watt=steadying,
        )
        self._law, self._peer_share = Neighbour(parameters, IDLE), parameters.peer_var_share

    def step(self, inputs: Inputs, ordered: SetPoint) -> SetPoint:
        more = self._law.step(inputs)
        # Each part keeps to the bound on what peers may ask, and so must their sum.
        most = max(self._peer_share, abs(ordered.var_share), abs(more.var_share))
        var_share = clip(ordered.var_share + more.var_share, -most, most)
        return SetPoint(
            var_share=var_share, cap_pu=min(ordered.cap_pu, more.cap_pu), request=more.request
        )
