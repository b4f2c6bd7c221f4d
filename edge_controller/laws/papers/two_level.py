"""Wang, Zhao, Ju, Xu and Wang, "Two-Level Distributed Voltage/Var Control of Aggregated PV
Inverters in Distribution Networks": the lower level, inside one aggregator.

The paper's q absorbs. Here, as everywhere, it injects.
"""

from collections.abc import Collection, Mapping
from statistics import fmean

from pydantic import Field

from edge_controller.api import Parameters
from edge_controller.base.fields import Name, Positive, Size
from edge_controller.control.gains import clip
from edge_controller.control.signals import Values
from edge_controller.laws.roles import (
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
_MOST_HOPS = 25  # from a pinned member; without a leader the count climbs past it
_REPORT = ("v_low_pu", "v_high_pu", "p_kw", "q_kvar", "available_kw", "rho")


class MemberPlan(Plan):
    leader: Name
    neighbours: list[Name]
    # At most 1 / (its most branches + 1), or the consensus diverges.
    step: float = Field(gt=0, le=0.5)

    def contacts(self) -> Collection[str]:
        return [self.leader, *self.neighbours]


class Member(SiteLaw[MemberPlan]):
    plan_type = MemberPlan

    def __init__(self, plan: MemberPlan, parameters: Parameters) -> None:
        super().__init__(plan, parameters)
        self._mu_kvar = 0.0
        self._rho_kvar: float | None = None
        self._flows_kvar: dict[str, float] = {}
        self._hops = float(_MOST_HOPS)

    def measure(self, site: SiteInputs, inbox: Inbox) -> None:
        plan, self._site = self.plan, site
        messages = heard(inbox, plan.neighbours, "mu", "rho", "flow", "hops")
        pinned = heard(inbox, [plan.leader], "mu")
        pull_kvar = sum(message["mu"] - self._mu_kvar for message in (messages | pinned).values())
        self._mu_kvar += self.gain * plan.step * pull_kvar  # eq. (4)
        self._hops = min(
            [_MOST_HOPS, *(max(message["hops"], 0) + 1 for message in messages.values())]
        )
        self._hops *= not pinned

        # Eq. (5), with a state for each branch. Capacity only moves along branches, so the average
        # stays exact through lost messages, and when a member leaves.
        rho_kvar = site.room_kvar if self._rho_kvar is None else self._rho_kvar
        self._flows_kvar = {
            name: (self._flows_kvar.get(name, 0.0) - message["flow"]) / 2
            + plan.step * (message["rho"] - rho_kvar)
            for name, message in messages.items()
        }
        self._rho_kvar = site.room_kvar + sum(self._flows_kvar.values())

    def say(self, inbox: Inbox) -> Outbox:
        site, rho_kvar = self._site, self._rho_kvar or 0.0
        state = {"mu": self._mu_kvar, "rho": rho_kvar, "hops": self._hops}
        outbox = {n: state | {"flow": self._flows_kvar.get(n, 0.0)} for n in self.plan.neighbours}
        values = (
            site.v_low_pu,
            site.v_high_pu,
            site.p_kw,
            site.q_kvar,
            site.available_kw,
            rho_kvar,
        )
        report = outbox[self.plan.leader] = dict(zip(_REPORT, values, strict=True))
        if site.load_kva is not None:
            report |= {"load_kw": site.load_kva.real, "load_kvar": site.load_kva.imag}
        return outbox

    def order(self, site: SiteInputs, inbox: Inbox) -> Order | None:
        if self._hops >= _MOST_HOPS:
            return None
        share = self._mu_kvar / max(self._rho_kvar or 0.0, 1e-9)
        return Order(clip(share, -1, 1) * site.room_kvar)  # eq. (6)


class LeaderPlan(Plan):
    members: list[Name]
    pinned: list[Name]  # the members that hear it
    dispatcher: Name
    droop_kvar: Positive  # G, for each per-unit volt
    patience_s: Size | None = None  # for a violation, after which it leaves the sites to `local`

    def contacts(self) -> Collection[str]:
        return [*self.members, self.dispatcher]


class Leader(CoordinatorLaw[LeaderPlan]):
    plan_type = LeaderPlan
    _calm_at_s: float | None = None
    _failed_dispatch: float | None = None

    def step(self, inputs: CoordinatorInputs, inbox: Inbox) -> tuple[Outbox, Mapping[str, int]]:
        plan = self.plan
        members = heard(inbox, plan.members, *_REPORT)
        pinned = [name for name in plan.pinned if name in members]
        if not pinned:
            return {}, {}
        room_kvar = max(len(members) * fmean(members[n]["rho"] for n in pinned), 0.0)  # eq. (11)
        v_low_pu = inputs.voltage_pu or min(message["v_low_pu"] for message in members.values())
        v_high_pu = inputs.voltage_pu or max(message["v_high_pu"] for message in members.values())
        outbox = {
            plan.dispatcher: _totals(members.values())
            | {"v_low_pu": v_low_pu, "v_high_pu": v_high_pu, "room_kvar": room_kvar}
            | {"reserve_kvar": self.reserve_kvar(room_kvar)}
        }
        dispatch = heard(inbox, [plan.dispatcher], "q_kvar", "number").get(plan.dispatcher)
        if dispatch and self._holds(dispatch["number"], v_low_pu, v_high_pu, inputs.now_s):
            q_kvar = self.droop_kvar(dispatch["q_kvar"], v_low_pu, v_high_pu, room_kvar)
            outbox |= {name: {"mu": q_kvar / len(members)} for name in pinned}  # eq. (3)
        else:  # saying so is quicker than falling silent
            outbox |= {name: {} for name in pinned}
        return outbox, {}

    def reserve_kvar(self, room_kvar: float) -> float:
        """Eq. (2)."""
        return min(_CRITICAL_PU * self.plan.droop_kvar, room_kvar)

    def droop_kvar(
        self, dispatch_kvar: float, v_low_pu: float, v_high_pu: float, room_kvar: float
    ) -> float:
        """Eq. (1)."""
        beyond_pu = max(v_high_pu - self.parameters.target_high_pu, 0) - max(
            self.parameters.target_low_pu - v_low_pu, 0
        )
        return clip(dispatch_kvar - self.plan.droop_kvar * beyond_pu, -room_kvar, room_kvar)

    def _holds(self, number: float, v_low_pu: float, v_high_pu: float, now_s: float) -> bool:
        """Whether this dispatch is still worth following. The droop cannot mend a wrong one."""
        slack_pu = _CRITICAL_PU / 3
        calm = (
            self.parameters.target_low_pu - slack_pu < v_low_pu
            and v_high_pu < self.parameters.target_high_pu + slack_pu
        )
        if calm or self._calm_at_s is None or self._failed_dispatch is not None:
            self._calm_at_s = now_s
        patience_s = self.plan.patience_s
        if patience_s is not None and now_s - self._calm_at_s > patience_s:
            self._failed_dispatch = number
        if number != self._failed_dispatch:
            self._failed_dispatch = None
        failed = self._failed_dispatch is not None
        self.problem = "the dispatch did not hold the voltage" if failed else None
        return not failed


def _totals(messages: Collection[Values]) -> dict[str, float]:
    keys = ("p_kw", "q_kvar", "available_kw", "load_kw", "load_kvar")
    return {
        k: sum(message[k] for message in messages)
        for k in keys
        if all(k in message for message in messages)
    }
