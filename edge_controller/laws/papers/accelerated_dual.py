"""Tang, Hill and Liu, "Distributed Coordinated Reactive Power Control for Voltage Regulation in
Distribution Networks": the second stage. B is the inverse of the reactance matrix.
"""

import math
from collections.abc import Collection
from typing import Annotated

from pydantic import Field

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
    momentum: Annotated[bool, About("", "the acceleration in eq. (22)")] = False
    # The planner does not write these two.
    most_beta: Annotated[
        float, About("", "with momentum: its largest weight", needs="momentum")
    ] = Field(0.5, ge=0, le=1, exclude=True)
    as_printed: Annotated[
        bool, About("", "with momentum: unbounded, and on all multipliers", needs="momentum")
    ] = Field(False, exclude=True)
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
        """Eq. (22)."""
        plan, before, self._site = self.plan, self._duals, site
        # The paper has one gamma for two units, which makes it depend on an unstated base.
        voltage_step, limit_step = (
            self.gain * plan.voltage_step_kvar,
            self.gain * plan.limit_step_pu,
        )
        # The paper adds the upper slack, and the multiplier then feeds on itself. The planner
        # gives no slack, since the bound below does its work.
        steps = (
            voltage_step
            * (self.parameters.target_low_pu - site.v_low_pu - plan.slack_pu * before[0]),
            voltage_step
            * (site.v_high_pu - self.parameters.target_high_pu - plan.slack_pu * before[1]),
            limit_step * (-site.room_kvar - self._q_kvar),
            limit_step * (self._q_kvar - site.room_kvar),
        )
        low, high, least, most = (a + step for a, step in zip(self._ahead, steps, strict=True))
        if not (plan.momentum and plan.as_printed):  # the paper lets the two cancel each other
            least, most = netted(max(least, 0.0), max(most, 0.0))
        self._duals = self._ahead = (
            clip(low, 0, plan.most_kvar),  # the paper has no bound, and winds up when vars run out
            clip(high, 0, plan.most_kvar),
            clip(least, 0, LARGEST),
            clip(most, 0, LARGEST),
        )
        if plan.momentum:  # the paper always has it
            self._look_ahead(before)

    def _look_ahead(self, before: tuple[float, float, float, float]) -> None:
        """The momentum in eq. (22).

        The paper's beta tends to 1, which is unstable when inverters lag and messages are late.
        So it is bounded, and kept from the var limits' multipliers, which travel in messages.
        """
        theta = self._theta
        self._theta = (math.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        betas = [theta * (1 - theta) / (theta**2 + self._theta)] * 4
        if not self.plan.as_printed:
            betas = [min(betas[0], self.gain * self.plan.most_beta)] * 2 + [0.0] * 2
        low, high, least, most = (
            new + beta * (new - old)
            for new, old, beta in zip(self._duals, before, betas, strict=True)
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
        # The paper assumes that every message arrives. A site that is cut off falls back.
        if (plan.neighbours and not messages) or (plan.area and plan.area not in inbox):
            return None
        # The paper does not clip q. Eq. (22) needs it unclipped, to pass the excess on.
        return Order(clip(self._q_kvar, -site.room_kvar, site.room_kvar))
