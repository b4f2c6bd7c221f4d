"""A run's scores, from the plant's true state. `docs/study/scenarios.md` defines them."""

from dataclasses import dataclass

import numpy as np

from sim_plant.ieee1547 import Array
from sim_plant.plant import State
from sim_plant.scenario import Scenario

TOLERANCE_PU = 0.001


@dataclass(frozen=True, slots=True, kw_only=True)
class Scores:
    law: str
    sites: int
    over_pct: float
    under_pct: float
    peak_pu: float
    curtailed_pct: float
    worst_site_curtailed_pct: float
    waste_kw: float
    blocked_discharge_kwh: float = 0.0
    diverted_kwh: float = 0.0


def extremes(values: Array) -> tuple[float, float]:
    """The least and the most. On a short row, `min` and `max` take several times as long."""
    return values.item(values.argmin()), values.item(values.argmax())


class Scorer:
    """It keeps sums only, so a long run takes no more memory than a short one."""

    def __init__(self, scenario: Scenario, law: str, sites: int) -> None:
        self._law = law
        self._limits = scenario.control
        self._unscored = scenario.steps_in(scenario.time.settle_s)
        self._steps = self._over = self._under = 0
        self._peak_pu = self._loss_kw = self._blocked_kw = self._diverted_kw = 0.0
        self._step_h = scenario.step_s / 3600
        self._available_kw, self._curtailed_kw = np.zeros(sites), np.zeros(sites)

    def add(self, state: State) -> None:
        if self._unscored:
            self._unscored -= 1
            return
        lowest_pu, highest_pu = extremes(state.v_pu)
        self._steps += 1
        self._over += highest_pu > self._limits.v_max_pu + TOLERANCE_PU
        self._under += lowest_pu < self._limits.v_min_pu - TOLERANCE_PU
        self._peak_pu = max(self._peak_pu, highest_pu)
        self._loss_kw += state.loss_kw
        self._available_kw += state.sun_kw
        self._curtailed_kw += state.available_kw - state.p_kw
        if state.storage:
            self._blocked_kw += float(state.storage.blocked_kw.sum())
            self._diverted_kw += float(state.storage.diverted_kw.sum())

    def site_curtailed_pct(self) -> Array:
        return 100 * self._curtailed_kw / np.maximum(self._available_kw, 1e-9)

    def scores(self) -> Scores:
        available_kw = np.maximum(self._available_kw, 1e-9)  # at night nothing is lost
        curtailed_kw = float(self._curtailed_kw.sum())
        return Scores(
            law=self._law,
            sites=len(available_kw),
            over_pct=round(100 * self._over / self._steps, 4),
            under_pct=round(100 * self._under / self._steps, 4),
            peak_pu=round(self._peak_pu, 6),
            curtailed_pct=round(100 * curtailed_kw / float(available_kw.sum()), 4),
            worst_site_curtailed_pct=round(float(self.site_curtailed_pct().max()), 4),
            waste_kw=round((self._loss_kw + curtailed_kw) / self._steps, 4),
            blocked_discharge_kwh=round(self._blocked_kw * self._step_h, 4),
            diverted_kwh=round(self._diverted_kw * self._step_h, 4),
        )
