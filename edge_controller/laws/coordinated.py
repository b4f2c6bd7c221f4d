"""A site under `coordinated`: it runs `neighbour`, and does more where the coordinator orders that.

Equations are numbered as in `docs/study/laws.md`.
"""

import math
from collections.abc import Collection
from dataclasses import replace

from edge_controller.api import Inputs, Parameters, SetPoint
from edge_controller.base.fields import Name
from edge_controller.control.gains import clip, is_regulated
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
_NOISE_PU = 0.01  # in the sun
_CONTENT_PU = 0.01  # below the target
# The orders aim this far above `neighbour`'s target. If they held that themselves, its requests
# would fade, and the next cloud's edge would find none ready.
_BEYOND_PU = 0.005
# The response times at which ordered vars count in full, and not at all. A slow inverter has them
# too late to gain by them.
_QUICK_S, _SLOW_S = 2.5, 12.5
_CAP_ROOM_PU = 0.04  # the sun behind a cap is a guess, so a shallow cut is left to `neighbour` too
_YIELDS_AT = 0.25  # the var share that `neighbour` asks for, at which an order against it is void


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
        self._trust = clip((_SLOW_S - parameters.response_s) / (_SLOW_S - _QUICK_S), 0.0, 1.0)
        self._cycles, self._capped = 0, False
        self._sun_pu = 0.0
        self._site: SiteInputs | None = None

    def safety_net(self, parameters: Parameters, start: SetPoint) -> "NeighbourNet":
        if self.taps_held:  # then there is no regulator to hide the clouds from
            parameters = replace(parameters, vars_per_watt=None)
        return NeighbourNet(parameters, start)

    def measure(self, site: SiteInputs, inbox: Inbox) -> None:
        # The estimate creeps up behind the kVA circle too, which would unsettle the orders.
        sun_pu = (site.available_kw if self._capped else max(site.p_kw, 0.0)) / site.kva
        if math.hypot(site.p_kw, site.q_kvar) > 0.99 * site.kva:  # its own vars hide the sun
            sun_pu = max(sun_pu, self._sun_pu)
        self._sun_pu, self._cycles = sun_pu, self._cycles + 1
        self._sunshine.step(sun_pu, 1.0)
        self._site = site

    def say(self, inbox: Inbox) -> Outbox:
        if self._site is None or self._cycles % SPEAKS_EVERY:
            return {}
        site, slack_pu = self._site, self.plan.slack_pu
        low_pu, high_pu = site.v_low_pu + slack_pu, site.v_high_pu - slack_pu - _BEYOND_PU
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
        values = heard(inbox, self.plan.contacts(), *ORDER).get(self.plan.coordinator)
        if values is None:
            return None
        then_pu, q_pu, clear_pu, clear_q_pu, cap_pu = (clip(values[key], -1, 1) for key in ORDER)
        sun_pu, cap_pu = self._sun_pu, cap_pu + _CAP_ROOM_PU
        # The output trails a cap that rises. To report it as the sun would bring the cap back down.
        trails = self._capped and site.available_kw > site.p_kw
        self._capped = cap_pu < (1 if trails else min(site.p_kw / site.kva + _CAP_ROOM_PU, 1))
        self.taps_held = HELD in values
        if sun_pu > then_pu and clear_pu > then_pu + _NOISE_PU:  # eq. (12)
            q_pu += (clear_q_pu - q_pu) * min((sun_pu - then_pu) / (clear_pu - then_pu), 1.0)
        elif q_pu < 0:
            regulated = is_regulated(self.parameters) and not self.taps_held
            q_pu *= (max(sun_pu, _NOISE_PU) / max(then_pu, _NOISE_PU)) ** (1 if regulated else 0.5)
        # Vars that cost watts are left to `neighbour`, which spends them only for the voltage.
        room_pu = math.sqrt(max(1 - (site.p_kw / site.kva + _NOISE_PU / 2) ** 2, 0.0))
        q_pu = clip(self._trust * q_pu, -room_pu, room_pu)
        return Order(q_pu * site.kva, cap_pu * site.kva if cap_pu < 1 else None)


class NeighbourNet:
    """The whole of `neighbour`, so that the orders can only add to what it would do: eq. (13)."""

    def __init__(self, parameters: Parameters, start: SetPoint) -> None:
        self._law = Neighbour(parameters, start)

    def step(self, inputs: Inputs, ordered: SetPoint) -> SetPoint:
        own = self._law.step(inputs)
        share, more = own.var_share, ordered.var_share
        if share * more < 0:
            share += more * max(1 - abs(share) / _YIELDS_AT, 0.0)
        elif abs(more) > abs(share):
            share = more
        return SetPoint(
            var_share=share, cap_pu=min(ordered.cap_pu, own.cap_pu), request=own.request
        )
