"""Tang, Hill and Liu, "Distributed Coordinated Reactive Power Control for Voltage Regulation in
Distribution Networks": the second stage. B is the inverse of the reactance matrix.
"""

import math
from collections.abc import Collection
from typing import Annotated

from edge_controller.base.fields import LARGEST, Name, Number, Positive, Size
from edge_controller.control.gains import clip
from edge_controller.laws.roles import (
    FROM_THE_FEEDER,
    About,
    Inbox,
    Order,
    Outbox,
    Plan,
    SiteInputs,
    SiteLaw,
    heard,
    netted,
)


class AcceleratedDualPlan(Plan):
    b_kvar: Annotated[Positive, FROM_THE_FEEDER]  # B_ii
    neighbours: dict[Name, Number]  # B_ij
    voltage_step_kvar: Annotated[Positive, About("kvar/pu", "gamma, for the voltage limits")]
    limit_step_pu: Annotated[Positive, About("pu/kvar", "gamma, for the var limits")]
    slack_pu: Annotated[Size, About("pu/kvar", "1 / s, which softens the voltage limits")] = 0.0
    most_kvar: Annotated[Positive, About("kvar", "a voltage multiplier's bound")] = LARGEST
    momentum: Annotated[bool, About("", "the paper's acceleration")] = False
    area: Name | None = None  # the controller of the tap changer upstream

    def contacts(self) -> Collection[str]:
        return [*self.neighbours, *filter(None, [self.area])]


class AcceleratedDual(SiteLaw[AcceleratedDualPlan]):
    plan_type = AcceleratedDualPlan
    # The multipliers of the lower and upper voltage limit, then of the lower and upper var limit.
    _duals = _ahead = (0.0, 0.0, 0.0, 0.0)
    _theta = 1.0
    _q_kvar = 0.0  # before it is clipped

    def measure(self, site: SiteInputs, inbox: Inbox) -> None:
        """Eq. (22). As printed, it adds the upper slack, and the multiplier feeds on itself."""
        plan, before, self._site = self.plan, self._duals, site
        voltage_step, limit_step = (
            self.gain * plan.voltage_step_kvar,
            self.gain * plan.limit_step_pu,
        )
        steps = (
            voltage_step
            * (self.parameters.target_low_pu - site.v_low_pu - plan.slack_pu * before[0]),
            voltage_step
            * (site.v_high_pu - self.parameters.target_high_pu - plan.slack_pu * before[1]),
            limit_step * (-site.room_kvar - self._q_kvar),
            limit_step * (self._q_kvar - site.room_kvar),
        )
        low, high, least, most = (a + step for a, step in zip(self._ahead, steps, strict=True))
        if not plan.momentum:
            least, most = netted(max(least, 0.0), max(most, 0.0))
        self._duals = self._ahead = (
            clip(low, 0, plan.most_kvar),
            clip(high, 0, plan.most_kvar),
            clip(least, 0, LARGEST),
            clip(most, 0, LARGEST),
        )
        if plan.momentum:
            theta = self._theta
            self._theta = (math.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
            beta = theta * (1 - theta) / (theta**2 + self._theta)
            low, high, least, most = (
                new + beta * (new - old) for new, old in zip(self._duals, before, strict=True)
            )
            self._ahead = low, high, least, most

    def say(self, inbox: Inbox) -> Outbox:
        outbox = {name: {"mu": self._duals[3] - self._duals[2]} for name in self.plan.neighbours}
        if self.plan.area:
            outbox[self.plan.area] = {"v_pu": self._site.v_pu}
        return outbox

    def order(self, site: SiteInputs, inbox: Inbox) -> Order | None:
        """Eq. (21)."""
        plan, (low, high, least, most) = self.plan, self._duals
        messages = heard(inbox, plan.neighbours, "mu")
        others_kvar = sum(
            plan.neighbours[name] * message["mu"] for name, message in messages.items()
        )
        self._q_kvar = low - high - plan.b_kvar * (most - least) - others_kvar
        if (plan.neighbours and not messages) or (plan.area and plan.area not in inbox):
            return None
        return Order(clip(self._q_kvar, -site.room_kvar, site.room_kvar))
