"""Wang, Zhao, Ju, Xu and Wang, "Two-Level Distributed Voltage/Var Control of Aggregated PV
Inverters in Distribution Networks": the lower level, inside one aggregator.

The paper's q absorbs. Here, as everywhere, it injects.
"""

from collections.abc import Collection, Mapping
from statistics import fmean
from typing import Annotated

from pydantic import Field

from edge_controller.api import Parameters
from edge_controller.base.fields import Name, Positive, Size
from edge_controller.control.gains import clip
from edge_controller.laws.papers.aggregation import REPORT, Capacity, Consensus, Relay, combined
from edge_controller.laws.roles import (
    About,
    CoordinatorInputs,
    CoordinatorLaw,
    Inbox,
    Order,
    Outbox,
    Plan,
    SiteInputs,
    SiteLaw,
    heard,
)

_CRITICAL_PU = 0.01  # beyond each limit: the range that the droop's reserve must cover
_SLACK_PU = 0.003  # beyond the target: what the droop may leave
_SPENT_PATIENCE = 0.1  # of the plan's: with no vars left, there is little to wait for
_EASED_PU = 0.005  # inside the target: there `local` has vars to spare, and cuts nothing


class MemberPlan(Plan):
    leader: Name
    neighbours: list[Name]
    # At most 1 / (its most branches + 1), or the consensus diverges.
    step: Annotated[float, About("", "of the consensus")] = Field(gt=0, le=0.5)

    def contacts(self) -> Collection[str]:
        return [self.leader, *self.neighbours]


class Member(SiteLaw[MemberPlan]):
    plan_type = MemberPlan

    def __init__(self, plan: MemberPlan, parameters: Parameters) -> None:
        super().__init__(plan, parameters)
        self._consensus = Consensus(plan.leader, plan.neighbours, plan.step)
        self._relay = Relay(plan.leader, plan.neighbours)

    def measure(self, site: SiteInputs, inbox: Inbox) -> None:
        self._consensus.update(_capacity(site), inbox, self.gain)
        values = site.v_low_pu, site.v_high_pu, site.p_kw, site.q_kvar, site.available_kw
        self._report = dict(zip(REPORT, values, strict=True))
        if site.load_kva is not None:
            self._report |= {"load_kw": site.load_kva.real, "load_kvar": site.load_kva.imag}

    def say(self, inbox: Inbox) -> Outbox:
        outbox = self._relay.say(self._report, inbox)
        for name, values in self._consensus.say().items():
            outbox[name] |= values
        if report := outbox.get(self.plan.leader):
            report |= self._consensus.estimates
        return outbox

    def order(self, site: SiteInputs, inbox: Inbox) -> Order | None:
        q_kvar = self._consensus.q_kvar(_capacity(site))
        return None if q_kvar is None or self._relay.idle else Order(q_kvar)


def _capacity(site: SiteInputs) -> Capacity:
    return Capacity(*(site.rooms_kvar or (site.room_kvar, site.room_kvar)))


class LeaderPlan(Plan):
    members: list[Name]
    pinned: list[Name]  # the members that hear it
    dispatcher: Name
    droop_kvar: Annotated[Positive, About("kvar/pu", "G, the droop's gain")]
    patience_s: Annotated[Size | None, About("s", "of a violation, before local takes over")] = None

    def contacts(self) -> Collection[str]:
        return [*self.members, self.dispatcher]


class Leader(CoordinatorLaw[LeaderPlan]):
    plan_type = LeaderPlan
    _since_s: float | None = None  # when the voltage began to speak for a change of law
    _failed_dispatch: float | None = None

    def step(self, inputs: CoordinatorInputs, inbox: Inbox) -> tuple[Outbox, Mapping[str, int]]:
        plan = self.plan
        reports = heard(inbox, plan.members, *REPORT, "rho")
        pinned = {name: reports[name] for name in plan.pinned if name in reports}
        if not pinned:
            return {}, {}
        totals = combined(reports.values())
        count = totals.pop("count")
        room = Capacity(  # eq. (11)
            max(count * fmean(m.get("rho_low", m["rho"]) for m in pinned.values()), 0.0),
            max(count * fmean(m["rho"] for m in pinned.values()), 0.0),
        )
        v_low_pu = totals["v_low_pu"] = inputs.voltage_pu or totals["v_low_pu"]
        v_high_pu = totals["v_high_pu"] = inputs.voltage_pu or totals["v_high_pu"]
        # A dispatcher of the first release knows only room_kvar.
        totals |= room._asdict() | {"room_kvar": min(room), "reserve_kvar": self.reserve_kvar(room)}
        said = {"relay": 1.0}  # with no mu, it says that there are no orders
        dispatch = heard(inbox, [plan.dispatcher], "q_kvar", "number").get(plan.dispatcher)
        if dispatch:
            q_kvar = self.droop_kvar(dispatch["q_kvar"], v_low_pu, v_high_pu, room)
            left_kvar = min(room.absorb_kvar + q_kvar, room.inject_kvar - q_kvar)
            spent = left_kvar <= totals["reserve_kvar"]
            holds = self._holds(dispatch["number"], v_low_pu, v_high_pu, spent, inputs.now_s)
            said["mu" if holds else "standby"] = q_kvar / count  # eq. (3)
        return {plan.dispatcher: totals} | dict.fromkeys(pinned, said), {}

    def reserve_kvar(self, room: Capacity) -> float:
        """Eq. (2)."""
        return min(_CRITICAL_PU * self.plan.droop_kvar, *room)

    def droop_kvar(
        self, dispatch_kvar: float, v_low_pu: float, v_high_pu: float, room: Capacity
    ) -> float:
        """Eq. (1). With no meter at its bus, it takes its members' highest and lowest voltage."""
        beyond_pu = max(v_high_pu - self.parameters.target_high_pu, 0) - max(
            self.parameters.target_low_pu - v_low_pu, 0
        )
        wanted_kvar = dispatch_kvar - self.plan.droop_kvar * beyond_pu
        return clip(wanted_kvar, -room.absorb_kvar, room.inject_kvar)

    def _holds(
        self, number: float, v_low_pu: float, v_high_pu: float, spent: bool, now_s: float
    ) -> bool:
        """Whether to follow this dispatch. The paper has no fall-back, and cannot curtail.

        One that has failed is taken up again once the voltage has eased, or another has come.
        """
        low_pu, high_pu = self.parameters.target_low_pu, self.parameters.target_high_pu
        beyond_pu = max(v_high_pu - high_pu, low_pu - v_low_pu)
        failed, patience_s = self._failed_dispatch is not None, self.plan.patience_s
        stays = beyond_pu > -_EASED_PU if failed else beyond_pu < _SLACK_PU
        if stays or self._since_s is None:
            self._since_s = now_s
        share = _SPENT_PATIENCE if spent and not failed else 1.0
        lasted = patience_s is not None and now_s - self._since_s > share * patience_s
        if lasted or (failed and number != self._failed_dispatch):
            failed, self._since_s = not failed, now_s
            self._failed_dispatch = number if failed else None
        self.problem = "the dispatch did not hold the voltage" if failed else None
        return not failed
