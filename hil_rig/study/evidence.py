"""What `run` and the studies keep of one run. It does not grow with the run's length."""

import math
from dataclasses import dataclass

import numpy as np

from hil_rig.benches.baselines import needs_gateways
from hil_rig.benches.scores import TOLERANCE_PU, Scorer, Scores, extremes
from hil_rig.benches.tally import Tally
from sim_plant.plant import Plant, State

_POINTS = 400  # in a chart against time
_MEAN_S = 600.0  # EN 50160 judges ten-minute means


@dataclass(frozen=True, slots=True, kw_only=True)
class Figures:
    """`docs/study/scenarios.md` defines them."""

    out_pct: float
    others_out_pct: float | None
    means_out_pct: float | None
    lowest_pu: float
    loss_kw: float
    vars_kvar: float
    tap_moves: int
    capacitor_moves: int
    tripped_sites: int
    modbus_writes: int
    messages: int
    settle_tripped_sites: int = 0
    fallback_pct: float | None = 0.0  # None where every gateway is outside the rig


@dataclass(frozen=True, slots=True, kw_only=True)
class Evidence:
    scores: Scores
    figures: Figures
    site_curtailed_pct: list[float]
    site_peak_pu: list[float]
    site_lowest_pu: list[float]
    # For each stretch of time: its start, its highest and lowest voltage, and its most sun.
    timeline: list[tuple[float, float, float, float]]
    note: str = ""
    law_failures: tuple[str, ...] = ()  # an alarm for each site where the fall-back took over


class Recorder:
    def __init__(self, plant: Plant, law: str) -> None:
        scenario, count = plant.scenario, len(plant.sites)
        self._plant, self._scorer = plant, Scorer(scenario, law, count)
        self._low_pu = scenario.control.v_min_pu - TOLERANCE_PU
        self._high_pu = scenario.control.v_max_pu + TOLERANCE_PU
        self._unscored = scenario.steps_in(scenario.time.settle_s)
        self.scored_steps = scenario.steps - self._unscored
        self._stretch = math.ceil(self.scored_steps / _POINTS)
        self._timeline: list[tuple[float, float, float, float]] = []
        self._steps = self.out_steps = self._others_out = self._means = self._means_out = 0
        self._loss_kw = self._vars_kvar = 0.0
        self._peak_pu, self._lowest_pu = np.zeros(count), np.full(count, np.inf)
        self.first_trips_s: dict[int, float] = {}  # by place, in their order; from midnight
        self._settle_tripped = self._fallen_back = self._steered = 0
        self._has_gateways = needs_gateways(law) and any(site.controlled for site in plant.sites)
        self._sum_pu = np.zeros(count)
        self._mean_steps = scenario.steps_in(_MEAN_S)
        self._positions = [switch.position for switch in plant.switchgear]
        self._moves = np.zeros(len(self._positions), int)
        self._traffic = self._unscored_traffic = 0, 0

    def add(self, state: State, tally: Tally) -> None:
        plant, before, v_pu = self._plant, self._positions, state.v_pu
        self._scorer.add(state)
        self._positions = [switch.position for switch in plant.switchgear]
        self._traffic = tally.writes, tally.messages
        if np.count_nonzero(tripped := plant.inverters.protection.tripped):
            for k in np.flatnonzero(tripped).tolist():
                self.first_trips_s.setdefault(k, state.time_s)
        if self._unscored:
            self._unscored, self._unscored_traffic = self._unscored - 1, self._traffic
            self._settle_tripped = len(self.first_trips_s)
            return
        if self._positions != before:
            self._moves += np.abs(np.subtract(self._positions, before))
        self._steered += tally.steered
        if fallen_back := tally.fallen_back():  # with no sun, no law has anything to steer
            self._fallen_back += int(np.count_nonzero(state.available_kw[fallen_back]))
        self._peak_pu = np.maximum(self._peak_pu, v_pu)
        self._lowest_pu = np.minimum(self._lowest_pu, v_pu)
        self._loss_kw += state.loss_kw
        self._vars_kvar += float(np.abs(state.q_kvar).sum())
        low_pu, high_pu = extremes(v_pu)
        self.out_steps += low_pu < self._low_pu or high_pu > self._high_pu
        self._others_out += self._is_out(plant.feeder.others_pu)
        self._extend_timeline(state, low_pu, high_pu)
        self._steps += 1
        self._sum_pu += v_pu
        if self._steps % self._mean_steps == 0:
            self._means += 1
            self._means_out += self._is_out(self._sum_pu / self._mean_steps)
            self._sum_pu[:] = 0

    def evidence(self) -> Evidence:
        plant, steps = self._plant, self._steps
        taps = np.array([switch.kind == "tap_changer" for switch in plant.switchgear], bool)
        figures = Figures(
            out_pct=round(100 * self.out_steps / steps, 4),
            others_out_pct=_share(self._others_out, steps * bool(len(plant.feeder.others_pu))),
            means_out_pct=_share(self._means_out, self._means),
            lowest_pu=round(float(self._lowest_pu.min()), 6),
            loss_kw=round(self._loss_kw / steps, 4),
            vars_kvar=round(self._vars_kvar / steps, 4),
            tap_moves=int(self._moves[taps].sum()),
            capacitor_moves=int(self._moves[~taps].sum()),
            tripped_sites=len(self.first_trips_s),
            settle_tripped_sites=self._settle_tripped,
            fallback_pct=_share(self._fallen_back, self._steered) if self._has_gateways else 0.0,
            modbus_writes=self._traffic[0] - self._unscored_traffic[0],
            messages=self._traffic[1] - self._unscored_traffic[1],
        )
        return Evidence(
            scores=self._scorer.scores(),
            figures=figures,
            site_curtailed_pct=self._scorer.site_curtailed_pct().round(4).tolist(),
            site_peak_pu=self._peak_pu.tolist(),
            site_lowest_pu=self._lowest_pu.tolist(),
            timeline=self._timeline,
        )

    def _is_out(self, v_pu: np.ndarray) -> bool:
        if not len(v_pu):
            return False
        low_pu, high_pu = extremes(v_pu)
        return low_pu < self._low_pu or high_pu > self._high_pu

    def _extend_timeline(self, state: State, low_pu: float, high_pu: float) -> None:
        if self._steps % self._stretch == 0:
            self._timeline.append((state.time_s, 0.0, math.inf, 0.0))
        time_s, highest_pu, lowest_pu, sun_kw = self._timeline[-1]
        self._timeline[-1] = (
            time_s,
            max(highest_pu, high_pu),
            min(lowest_pu, low_pu),
            max(sun_kw, float(state.sun_kw.sum())),
        )


def _share(count: int, total: int) -> float | None:
    return round(100 * count / total, 4) if total else None
