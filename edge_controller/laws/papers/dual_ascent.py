"""Li, Xu, Zhao and Zhang, "Distributed Online Voltage Control in Active Distribution Networks
Considering PV Curtailment".

H is the inverse of the resistance matrix over the sites of one phase, and G is H X. Each multiplier
is kept as a pair, and sent as lower less upper.
"""

import math
from collections.abc import Collection
from typing import Annotated

from edge_controller.base.fields import Name, Number, Positive, Size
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

_FAR_INSIDE_PU = 0.03
_UNWIND = 0.98  # in a cycle


class Branch(Plan):
    h_kw: Number  # H_ij
    g: Number  # G_ij, which is 0 for the site upstream
    downstream: bool  # this site is the next one on its way to the source


class DualAscentPlan(Plan):
    h_kw: Annotated[Positive, FROM_THE_FEEDER]  # H_ii
    g: Annotated[Number, FROM_THE_FEEDER]  # G_ii
    neighbours: dict[Name, Branch]
    curtail_cost: Annotated[Size, About("", "K, the weight of curtailment beside the losses")]
    low_step_kw: Annotated[Positive, About("kW/pu", "alpha, the step for the lower voltage limit")]
    high_step_kw: Annotated[Positive, About("kW/pu", "for the upper one, while within it")]
    over_step_kw: Annotated[Positive, About("kW/pu", "for the upper one, while above it")]
    limit_step: Annotated[Positive, About("", "beta and gamma times H_ii, for the power limits")]
    # The paper keeps watts first on the kVA circle, and also curtails to save losses. That caps a
    # site at all times, and a capped inverter hides how much power is available.
    as_printed: Annotated[bool, About("", "watts before vars, and a cut to save losses")] = False

    def contacts(self) -> Collection[str]:
        return self.neighbours


class DualAscent(SiteLaw[DualAscentPlan]):
    plan_type = DualAscentPlan
    _mu_low = _mu_high = _nu_low = _nu_high = _omega_low = _omega_high = 0.0
    _cut_kw = _q_kvar = 0.0  # before they are clipped

    def measure(self, site: SiteInputs, inbox: Inbox) -> None:
        """Eq. (21)."""
        plan, gain = self.plan, self.gain
        over_pu, under_pu = (
            site.v_high_pu - self.parameters.target_high_pu,
            self.parameters.target_low_pu - site.v_low_pu,
        )
        # Eqs. (21a) and (21b) have no bound. This is enough to curtail all, and more is wind-up.
        most_kw = (plan.curtail_cost + 1) * site.kva
        high_step_kw = plan.over_step_kw if over_pu > 0 else plan.high_step_kw
        self._mu_low = clip(self._mu_low + gain * plan.low_step_kw * under_pu, 0, most_kw)
        self._mu_high = clip(self._mu_high + gain * high_step_kw * over_pu, 0, most_kw)
        # Nor do they decay, and a long shortage of vars then takes many minutes to unwind.
        if not plan.as_printed:
            self._mu_low *= _UNWIND if under_pu < -_FAR_INSIDE_PU else 1
            self._mu_high *= _UNWIND if over_pu < -_FAR_INSIDE_PU else 1

        # Eqs. (21c) to (21f). The planner halves the paper's step of 0.8, which rings in the sun.
        step, room_kvar = gain * plan.limit_step / plan.h_kw, self._room_kvar(site)
        self._nu_low = max(self._nu_low - step * self._cut_kw, 0.0)
        self._nu_high = max(self._nu_high + step * (self._cut_kw - site.available_kw), 0.0)
        self._omega_low = max(self._omega_low + step * (-room_kvar - self._q_kvar), 0.0)
        self._omega_high = max(self._omega_high + step * (self._q_kvar - room_kvar), 0.0)
        if not plan.as_printed:  # the paper lets each pair cancel, which drains more slowly
            self._nu_low, self._nu_high = netted(self._nu_low, self._nu_high)
            self._omega_low, self._omega_high = netted(self._omega_low, self._omega_high)

    def say(self, inbox: Inbox) -> Outbox:
        branches = self.plan.neighbours
        below = sum(
            message["lambda"]
            for name, message in heard(inbox, branches, "lambda").items()
            if branches[name].downstream
        )
        # Eq. (24), with the sign reversed. The paper sweeps the tree in each iteration, and in the
        # field lambda moves one hop in a cycle. With loops it sums along the shortest ways to the
        # source, so the limits hold but the losses are not the least.
        words = {
            "nu": self._nu_low - self._nu_high,
            "omega": self._omega_low - self._omega_high,
            "lambda": self._mu_low - self._mu_high + below,
        }
        return dict.fromkeys(branches, words)

    def order(self, site: SiteInputs, inbox: Inbox) -> Order | None:
        """Eqs. (25) and (26)."""
        plan, load_kva, mu = self.plan, site.load_kva or 0j, self._mu_low - self._mu_high
        cut_kw = -mu + plan.h_kw * (self._nu_low - self._nu_high)
        q_kvar = load_kva.imag + plan.g * mu + plan.h_kw * (self._omega_low - self._omega_high)
        messages = heard(inbox, plan.neighbours, "nu", "omega", "lambda")
        for name, message in messages.items():
            branch = plan.neighbours[name]
            cut_kw += branch.h_kw * message["nu"]
            q_kvar += branch.h_kw * message["omega"] + branch.g * message["lambda"]
        # This term of eq. (25a) curtails to save losses, and so caps a site all day.
        if plan.as_printed and site.load_kva is not None:
            cut_kw += site.available_kw - load_kva.real
        self._cut_kw, self._q_kvar = cut_kw / (plan.curtail_cost + 1), q_kvar
        if plan.neighbours and not messages:  # the paper goes by the last message for ever
            return None
        room_kvar = self._room_kvar(site)
        # Eq. (26a) makes every cut. One too small to write would still hide a rising sun.
        cuts = self._cut_kw > (0 if plan.as_printed else 0.005 * site.kva)
        return Order(clip(q_kvar, -room_kvar, room_kvar), self._p_kw(site) if cuts else None)

    def _p_kw(self, site: SiteInputs) -> float:
        return clip(site.available_kw - self._cut_kw, 0, site.available_kw)

    def _room_kvar(self, site: SiteInputs) -> float:
        """The limit in eq. (26b): what the watts leave of the kVA circle, so a cut widens it.

        In the field it is the inverter's var rating, which no cut widens. Vars come before watts
        there, since the inverter itself gives up watts to stay on its circle.
        """
        if not self.plan.as_printed:
            return site.room_kvar
        return math.sqrt(max(site.kva**2 - self._p_kw(site) ** 2, 0.0))
