"""Li, Qu and Dahleh, "Real-time Decentralized Voltage Control in Distribution Networks".

The paper's v is the squared magnitude. It has no var limit: the clips prevent wind-up.
"""

from typing import Annotated

from edge_controller.base.fields import Positive
from edge_controller.control.gains import clip
from edge_controller.laws.roles import About, Inbox, Order, Plan, SiteInputs, SiteLaw


class LiQuPlan(Plan):
    step_kvar: Annotated[Positive, About("kvar/pu^2", "epsilon, the step in eqs. (6) and (11)")]


class LocalIntegral(SiteLaw[LiQuPlan]):
    plan_type = LiQuPlan
    _q_kvar = 0.0

    def measure(self, site: SiteInputs, inbox: Inbox) -> None:
        over_pu2 = max(site.v_high_pu**2 - self.parameters.target_high_pu**2, 0.0)  # eq. (7)
        under_pu2 = max(self.parameters.target_low_pu**2 - site.v_low_pu**2, 0.0)
        wanted_kvar = self._q_kvar - self.gain * self.plan.step_kvar * (over_pu2 - under_pu2)
        # Eq. (6), which has no clip.
        self._q_kvar = clip(wanted_kvar, -site.room_kvar, site.room_kvar)

    def order(self, site: SiteInputs, inbox: Inbox) -> Order:
        return Order(self._q_kvar)


class LocalDual(SiteLaw[LiQuPlan]):
    plan_type = LiQuPlan
    _high_kvar = _low_kvar = 0.0

    def measure(self, site: SiteInputs, inbox: Inbox) -> None:
        step_kvar, room_kvar = self.gain * self.plan.step_kvar, site.room_kvar
        over_pu2 = site.v_high_pu**2 - self.parameters.target_high_pu**2
        under_pu2 = self.parameters.target_low_pu**2 - site.v_low_pu**2
        # The paper bounds these below only, and has one epsilon for all sites.
        self._high_kvar = clip(self._high_kvar + step_kvar * over_pu2, 0, room_kvar)  # eq. (11a)
        self._low_kvar = clip(self._low_kvar + step_kvar * under_pu2, 0, room_kvar)  # eq. (11b)

    def order(self, site: SiteInputs, inbox: Inbox) -> Order:
        return Order(self._low_kvar - self._high_kvar)  # eq. (11c)
