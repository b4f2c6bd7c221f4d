"""The coordinator of `coordinated`. Measured voltages anchor its model, and a QP gives the orders.

Each update solves twice: for the sun as it is, and for the sun as it was before the last cloud.
"""

from collections.abc import Collection, Mapping
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from edge_controller.api import Parameters
from edge_controller.base.fields import Name, Number, Positive
from edge_controller.control.gains import loop_gain
from edge_controller.laws.coordinated import ORDER, REPORT, SPEAKS_EVERY
from edge_controller.laws.coordinators.dispatch import Array, Case, Dispatch
from edge_controller.laws.roles import CoordinatorInputs, CoordinatorLaw, Inbox, Outbox, Plan, heard

MOST_ZONES = 120
_FAIRNESS = 3.0
_WEAR = 0.04
_TRUST = 0.5  # the most that one report moves the anchor; less where the loop is slow
_FULL_TRUST_GAIN = 0.23
_NOISE_PU = 0.004  # a smaller surprise is trusted less
_PLAUSIBLE_PU = (0.7, 1.3)


class CoordinatorPlan(Plan):
    """Columns are for each zone's vars and then its watts, in per unit of its kVA."""

    zones: list[list[Name]] = Field(min_length=1, max_length=MOST_ZONES)
    kva: list[Positive]
    volts_pu: list[list[Number]]
    loss_slope_kw: list[Number]  # with no vars and no watts
    loss_curvature_kw: list[list[Number]]
    interval_s: float = Field(gt=0, le=86400)
    regulated: bool = False  # the feeder has live regulators

    def contacts(self) -> Collection[str]:
        return [name for zone in self.zones for name in zone]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        count = len(self.zones)
        rows = (*self.volts_pu, self.loss_slope_kw, *self.loss_curvature_kw)
        sizes = len(self.kva), len(self.volts_pu), len(self.loss_curvature_kw)
        if sizes != (count, count, 2 * count) or any(len(row) != 2 * count for row in rows):
            raise ValueError("its tables do not fit the number of zones")
        return self


class Coordinator(CoordinatorLaw[CoordinatorPlan]):
    plan_type = CoordinatorPlan
    speaks_every = SPEAKS_EVERY

    def __init__(self, plan: CoordinatorPlan, parameters: Parameters) -> None:
        super().__init__(plan, parameters)
        count, self._kva = len(plan.zones), np.array(plan.kva)
        self._volts_pu, self._curvature_kw = (
            np.array(plan.volts_pu),
            np.array(plan.loss_curvature_kw),
        )
        self._zones = {name: k for k, zone in enumerate(plan.zones) for name in zone}
        self._cut = np.r_[np.ones(count), -np.ones(count)]  # from watts to a cut
        # Beside regulators the costs hold a price for tap moves, which must not buy a cut.
        self._priced = np.maximum(self._cut, 0.0) if plan.regulated else self._cut
        model = self._volts_pu * self._cut, self._curvature_kw * np.outer(*[self._priced] * 2)
        self._now, self._clear = (Dispatch(self._kva, *model, _FAIRNESS, _WEAR) for _ in range(2))
        # Each zone's highest and lowest voltage, less what the model puts down to the inverters.
        self._rest_pu = np.full((2, count), np.nan)
        self._clear_rest_pu = np.full((2, count), np.nan)
        self._orders: dict[int, dict[str, float]] = {}
        self._due_s = -np.inf
        self._cycles = 0

    def step(self, inputs: CoordinatorInputs, inbox: Inbox) -> tuple[Outbox, Mapping[str, int]]:
        self._cycles += 1
        if self._cycles % SPEAKS_EVERY:
            return {}, {}
        reports = {
            name: words
            for name, words in heard(inbox, self._zones, *REPORT).items()
            if _PLAUSIBLE_PU[0] <= words["v_low_pu"] and words["v_high_pu"] <= _PLAUSIBLE_PU[1]
        }
        if not reports:
            self._rest_pu[:] = self._clear_rest_pu[:] = np.nan
            self._orders = {}
            return {}, {}
        zones = [self._zones[name] for name in reports]
        v_low, v_high, *powers = np.array([[w[key] for w in reports.values()] for key in REPORT])
        # No report counts for more than its zone's planned size.
        live, p, q, room, sun, clear = (
            np.clip(np.bincount(zones, power, len(self._kva)) / self._kva, -1, 1)
            for power in powers
        )
        live, room, sun = (np.maximum(values, 0.0) for values in (live, room, sun))
        clear = np.maximum(clear, sun)
        sunshine = (float((sun + 0.01) @ self._kva) / float((clear + 0.01) @ self._kva)) ** 6
        self._anchor(zones, v_high, v_low, np.r_[q, p], sunshine)
        if inputs.now_s >= self._due_s or not self._orders:
            self._due_s = inputs.now_s + self.plan.interval_s - self.parameters.period_s / 2
            self._update(live, room, sun, clear)
        zone_of = self._zones
        return {n: self._orders[zone_of[n]] for n in reports if zone_of[n] in self._orders}, {}

    def _anchor(
        self, zones: list[int], high: Array, low: Array, power: Array, sunshine: float
    ) -> None:
        """Under a cloud, what was learnt in the sun is kept."""
        measured_pu = np.full_like(self._rest_pu, np.nan)
        np.fmax.at(measured_pu[0], zones, high)
        np.fmin.at(measured_pu[1], zones, low)
        measured_pu -= self._volts_pu @ power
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
        self._orders = {
            k: dict(zip(ORDER, row, strict=True)) for k, row in enumerate(table.tolist()) if live[k]
        }

    def _case(self, rest_pu: Array, live: Array, room: Array, sun: Array) -> Case:
        power = np.r_[np.zeros(len(sun)), sun]
        high_pu, low_pu = rest_pu + self._volts_pu @ power
        return Case(
            # A silent zone's voltage binds nothing.
            over_pu=np.nan_to_num(high_pu - self.parameters.target_high_pu, nan=-1.0),
            under_pu=np.nan_to_num(self.parameters.target_low_pu - low_pu, nan=-1.0),
            loss_slope_kw=(self.plan.loss_slope_kw + self._curvature_kw @ power) * self._priced,
            sun_pu=sun,
            room_pu=room,
            live_pu=live,
            regulated=self.plan.regulated,
        )
