"""Cheng, Wang, Guo and Zhang's bus agent: it reports to the centre, and does as it is told."""

from collections.abc import Collection

from edge_controller.base.fields import Name
from edge_controller.control.gains import clip
from edge_controller.laws.roles import Inbox, Order, Outbox, Plan, SiteInputs, SiteLaw


class FollowerPlan(Plan):
    centre: Name

    def contacts(self) -> Collection[str]:
        return [self.centre]


class Follower(SiteLaw[FollowerPlan]):
    plan_type = FollowerPlan
    _q_kvar = 0.0

    def measure(self, site: SiteInputs, inbox: Inbox) -> None:
        self._report = {"v_pu": site.v_pu, "q_kvar": site.q_kvar, "room_kvar": site.room_kvar}

    def say(self, inbox: Inbox) -> Outbox:
        return {self.plan.centre: self._report}

    def order(self, site: SiteInputs, inbox: Inbox) -> Order | None:
        wanted_kvar = inbox.get(self.plan.centre, {}).get("q_kvar")
        if wanted_kvar is None:
            return None
        wanted_kvar = clip(wanted_kvar, -site.room_kvar, site.room_kvar)
        # The paper's agent applies it at once, as this does until the loop has oscillated.
        self._q_kvar += self.gain * (wanted_kvar - self._q_kvar)
        return Order(self._q_kvar)
