"""The coordinator of `coordinated`. Measured voltages anchor its model, and a QP gives the orders.

Each update solves twice: for the sun as it is, and for the sun as it was before the last cloud.
"""

from collections.abc import Collection, Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from edge_controller.api import Parameters
from edge_controller.base.fields import Name, Number, Positive
from edge_controller.control.gains import loop_gain
from edge_controller.laws.coordinated import HELD, ORDER, SPEAKS_EVERY
from edge_controller.laws.coordinators.dispatch import Array, Case, Dispatch
from edge_controller.laws.coordinators.reports import Reports, gather
from edge_controller.laws.coordinators.tap_plan import TapPlan
from edge_controller.laws.coordinators.taps import Taps
from edge_controller.laws.roles import (
    FROM_THE_FEEDER,
    About,
    CoordinatorInputs,
    CoordinatorLaw,
    Inbox,
    Outbox,
    Plan,
)

MOST_ZONES = 120
_TRUST = 0.5  # the most that one report moves the anchor; less where the loop is slow
_FULL_TRUST_GAIN = 0.23
_NOISE_PU = 0.004  # a smaller surprise is trusted less


class CoordinatorPlan(Plan):
    """Columns are for each zone's vars and then its watts, in per unit of its kVA."""

    zones: list[list[Name]] = Field(min_length=1, max_length=MOST_ZONES)
    kva: list[Positive]
    volts_pu: list[list[Number]]
    loss_slope_kw: list[Number]  # with no vars and no watts
    loss_curvature_kw: list[list[Number]]
    interval_s: Annotated[float, About("s", "between two updates")] = Field(gt=0, le=86400)
    regulated: Annotated[bool, FROM_THE_FEEDER] = False  # it has live regulators
    # The planner does not write these two.
    fairness: Annotated[float, About("", "the price of the deepest cut, in eq. (11)")] = Field(
        3.0, ge=0, le=1000, exclude=True
    )
    wear: Annotated[float, About("", "the price of vars, in eq. (11)")] = Field(
        0.04, ge=0, le=1000, exclude=True
    )
    taps: TapPlan | None = None

    def contacts(self) -> Collection[str]:
        return [name for zone in self.zones for name in zone]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        count = len(self.zones)
        rows = (*self.volts_pu, self.loss_slope_kw, *self.loss_curvature_kw)
        sizes = len(self.kva), len(self.volts_pu), len(self.loss_curvature_kw)
        if sizes != (count, count, 2 * count) or any(len(row) != 2 * count for row in rows):
            raise ValueError("its tables do not fit the number of zones")
        if self.taps and self.taps.zones != count:
            raise ValueError("its taps do not fit the number of zones")
        return self


class Coordinator(CoordinatorLaw[CoordinatorPlan]):
    plan_type = CoordinatorPlan
    speaks_every = SPEAKS_EVERY

    def __init__(self, plan: CoordinatorPlan, parameters: Parameters) -> None:
        super().__init__(plan, parameters)
        count, self._kva = len(plan.zones), np.array(plan.kva)
        self._volts_pu = np.array(plan.volts_pu)
        self._zones = {name: k for k, zone in enumerate(plan.zones) for name in zone}
        self._cut = np.r_[np.ones(count), -np.ones(count)]  # from watts to a cut
        self._taps = Taps(plan.taps, self._kva, self._volts_pu, parameters) if plan.taps else None
        self._shift_pu = np.zeros(count)  # by the taps
        self._price(self._taps.unheld if self._taps else [])
        # Each zone's highest and lowest voltage, less what inverters and taps account for.
        self._rest_pu = np.full((2, count), np.nan)
        self._clear_rest_pu = np.full((2, count), np.nan)
        self._orders: dict[int, dict[str, float]] = {}
        self._due_s = -np.inf
        self._cycles = 0

    def step(self, inputs: CoordinatorInputs, inbox: Inbox) -> tuple[Outbox, Mapping[str, int]]:
        self._cycles += 1
        if self._taps and self._taps.see(inputs.switches):
            self._rest_pu[:] = self._clear_rest_pu[:] = np.nan
        outbox = {}
        if self._cycles % SPEAKS_EVERY == 0:
            outbox = self._answer(gather(inbox, self._zones, self._kva), inputs.now_s)
        return outbox, self._taps.targets if self._taps else {}

    def _price(self, unheld: list[str]) -> None:
        """Beside regulators the costs hold a price for tap moves, which must not buy a cut."""
        plan, self._unheld = self.plan, unheld
        self._regulated = bool(unheld) if plan.taps else plan.regulated
        self._curvature_kw = np.array(plan.loss_curvature_kw)
        if plan.taps and unheld:
            swings_kw = np.array([plan.taps.devices[name].swing_kw for name in unheld])
            self._curvature_kw += swings_kw.T @ swings_kw
        self._priced = np.maximum(self._cut, 0.0) if self._regulated else self._cut
        model = self._volts_pu * self._cut, self._curvature_kw * np.outer(*[self._priced] * 2)
        prices = plan.fairness, plan.wear
        self._now, self._clear = (Dispatch(self._kva, *model, *prices) for _ in range(2))

    def _answer(self, reports: Reports | None, now_s: float) -> Outbox:
        if taps := self._taps:
            most = reports and 2 * len(reports.sites) >= len(self._zones)
            taps.step(reports if most else None, now_s)
            self._shift_pu = taps.shift_pu[: len(self._kva)]
            if taps.unheld != self._unheld:
                self._price(taps.unheld)
        if reports is None:
            self._rest_pu[:] = self._clear_rest_pu[:] = np.nan
            self._orders = {}
            return {}
        self._anchor(reports)
        if now_s >= self._due_s or not self._orders:
            self._due_s = now_s + self.plan.interval_s - self.parameters.period_s / 2
            self._update(reports.live, reports.room, reports.sun, reports.clear)
        orders, zone_of = self._orders, self._zones
        return {name: orders[zone_of[name]] for name in reports.sites if zone_of[name] in orders}

    def _anchor(self, reports: Reports) -> None:
        """Under a cloud, what was learnt in the sun is kept."""
        sun_kw, clear_kw = ((power + 0.01) @ self._kva for power in (reports.sun, reports.clear))
        sunshine = float(sun_kw / clear_kw) ** 6
        by_inverters_pu = self._volts_pu @ np.r_[reports.q, reports.p]
        measured_pu = reports.volts_pu - by_inverters_pu - self._shift_pu
        trust = _TRUST * min(loop_gain(self.parameters) / _FULL_TRUST_GAIN, 1.0)
        for rest_pu, share in ((self._rest_pu, trust), (self._clear_rest_pu, trust * sunshine)):
            # Sites next to each other differ by less than meter noise, which would swap their vars.
            news_pu = measured_pu - rest_pu
            moved_pu = rest_pu + share * news_pu * np.clip(np.abs(news_pu) / _NOISE_PU, 0.1, 1)
            rest_pu[:] = np.where(np.isnan(rest_pu), measured_pu, moved_pu)

    def _update(self, live: Array, room: Array, sun: Array, clear: Array) -> None:
        now = self._now.solve(self._case(self._rest_pu, live, room, sun))
        bright = self._clear.solve(self._case(self._clear_rest_pu, live, room, clear))
        if now is None or bright is None:
            self.problem, self._orders = "its programme has no solution", {}
            return
        caps = np.ones(len(live))
        per_kva = np.maximum(live, 1e-9)
        for sun_pu, (q_pu, cut_pu) in ((sun, now), (clear, bright)):
            cap_pu = (sun_pu - cut_pu) / per_kva
            # What the vars take by themselves needs no cap.
            needed = (cut_pu > 0.002 * live) & (cap_pu**2 + (q_pu / per_kva) ** 2 < 0.995)
            caps = np.where(needed, np.minimum(caps, cap_pu), caps)
        table = np.c_[np.c_[sun, now[0], clear, bright[0]] / per_kva[:, None], caps].round(4)
        self.problem = None
        held = {HELD: 1.0} if self.plan.regulated and not self._regulated else {}
        self._orders = {
            k: dict(zip(ORDER, row, strict=True)) | held
            for k, row in enumerate(table.tolist())
            if live[k]
        }

    def _case(self, rest_pu: Array, live: Array, room: Array, sun: Array) -> Case:
        power = np.r_[np.zeros(len(sun)), sun]
        high_pu, low_pu = rest_pu + self._volts_pu @ power + self._shift_pu
        return Case(
            # A silent zone's voltage binds nothing.
            over_pu=np.nan_to_num(high_pu - self.parameters.target_high_pu, nan=-1.0),
            under_pu=np.nan_to_num(self.parameters.target_low_pu - low_pu, nan=-1.0),
            loss_slope_kw=(self.plan.loss_slope_kw + self._curvature_kw @ power) * self._priced,
            sun_pu=sun,
            room_pu=room,
            live_pu=live,
            regulated=self._regulated,
        )
