"""A day under both stages. Figs. 7 to 11, and 16 to 19."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from edge_controller.laws.roles import Forecast
from hil_rig.papers.feeders import Data
from hil_rig.papers.flow import PowerFlow
from hil_rig.papers.loop import ClosedLoop, Loop, OwnLoop, excursion_pu, load_shape, sun_shape
from hil_rig.papers.progress import in_parts
from hil_rig.papers.results import (
    Measurement,
    Panel,
    PaperFigure,
    Result,
    at_least,
    at_most,
    within,
)
from hil_rig.papers.tang.feeders import TAP_PU, ieee34, ieee123
from hil_rig.papers.tang.stage_one import ITERATIONS, StageOne
from hil_rig.papers.tang.stage_two import (
    INTERVAL_CYCLES,
    LAW,
    PAPERS_STEP,
    field_plans,
    papers_plans,
)
from hil_rig.planning.feeder_model import FeederModel
from hil_rig.planning.network import Array

_INTERVAL_S = 300.0
_BAND = (0.95, 1.05)
_CHAIN_LOAD = 0.4
_FIELD_CYCLES, _OWN_CYCLES = 40, 30
_ASSUMED = "Profiles are assumed, with forecast errors of 2 % in load and 5 % in sun."
_SCALED = (
    "Loads are times 0.4 and inverters 40 kVA, not 7: the published ones cannot be held. "
    + _ASSUMED
)
_SURPRISE = (
    "Within each interval, load rises by 10 % and the sun falls by 20 %, unforeseen. That was "
    "chosen so that the vars can meet it. Stage 2 has no momentum, and twice the field's steps."
)
_MILD = (
    "On our day, rounding and forecast errors stay within the 0.01 pu that stage 1 keeps in hand. "
    "The paper's profiles are only in Fig. 6."
)


class _Interval(NamedTuple):
    load: float
    sun: float
    ratios: Mapping[int, float]


class _Recovery(NamedTuple):
    """With a row for each cycle."""

    v_pu: Array
    q_kvar: Array


class _Day:
    """Stage 1 runs when it is made. It reads voltages without stage 2's vars."""

    def __init__(
        self, data: Data, feeder_model: FeederModel, load: float, round_alone: bool
    ) -> None:
        hours, random = np.arange(0, 24, _INTERVAL_S / 3600), np.random.default_rng(1)
        loads = load * load_shape(hours) * (1 + 0.02 * random.normal(size=len(hours)))
        suns = 0.9 * sun_shape(hours) * np.clip(1 + 0.05 * random.normal(size=len(hours)), 0, 1.1)
        self.model, self.hours, stations = feeder_model, hours[1:], feeder_model.stations
        free, self.flow = PowerFlow(feeder_model.network), PowerFlow(feeder_model.network)
        kva = np.bincount(
            [s.node.bus for s in stations], [s.kva for s in stations], len(free.nodes)
        )
        stage = StageOne(feeder_model, round_alone)
        self.intervals: list[_Interval] = []
        rows, v_pu = [], free.solve(suns[0] * kva - loads[0] * free.load_kva)
        for k in data.track(range(1, len(hours))):
            # The forecast knows the day's shape, and not the noise.
            change = Forecast(
                load * load_shape(hours[k]) - loads[k - 1], 0.9 * sun_shape(hours[k]) - suns[k - 1]
            )
            stage.schedule(k * _INTERVAL_S, v_pu, change)
            self.intervals.append(_Interval(loads[k], suns[k], stage.ratios()))
            self.flow.set_ratios(stage.ratios())
            injected_kva = suns[k] * kva - loads[k] * free.load_kva
            v_pu = self.flow.solve(injected_kva)
            taps = [*stage.positions.values()], [*stage.unrounded.values()]
            rows.append((free.solve(injected_kva), v_pu, *taps))
        self.free_pu, self.tapped_pu, self.taps, self.unrounded = map(
            np.array, zip(*rows, strict=True)
        )
        self.worst_error = stage.worst_error

    def enter(self, loop: ClosedLoop, now: _Interval, surprised: bool = False) -> Array:
        self.flow.set_ratios(now.ratios)
        load, sun = (1.1 * now.load, 0.8 * now.sun) if surprised else (now.load, now.sun)
        return loop.set_conditions(load * self.flow.load_kva, sun * self.model.stations[0].kva)

    def stage_two(self, surprised: bool = False) -> list[_Recovery]:
        """As in the paper, it starts at a violation, and stops when that is gone."""
        plans = field_plans(self.model) if surprised else papers_plans(self.model)
        most, margin_pu = (_FIELD_CYCLES, 0.003) if surprised else (INTERVAL_CYCLES, 0.0)
        found = []
        for now in self.intervals:
            loop = Loop(self.flow, LAW, self.model.stations, plans, margin_pu=margin_pu)
            rows = [(self.enter(loop, now, surprised), loop.q_kvar)]
            while excursion_pu(loop.v_pu) and len(rows) <= most:
                rows.append((loop.iterate(), loop.q_kvar))
            found.append(_Recovery(*map(np.array, zip(*rows, strict=True))))
        return found

    def by_bus(self, v_pu: Array) -> Panel:
        buses = {bus.name: v_pu[:, k] for k, bus in enumerate(self.model.network.buses)}
        return Panel("Voltage (pu)", {"bus": buses}, limits=_BAND)

    def ratios(self, unrounded: bool) -> list[Panel]:
        panels = []
        for k, device in enumerate(self.model.switchgear):
            series = {"discrete": 1 + TAP_PU * self.taps[:, k]}
            if unrounded:
                series["continuous"] = 1 + TAP_PU * self.unrounded[:, k]
            panels.append(Panel("Ratio", series, title=f"At bus {device.name}", style="steps"))
        return panels

    def figure(
        self, number: int | str, title: str, caption: str, panels: Sequence[Panel]
    ) -> PaperFigure:
        return PaperFigure(
            number=number, title=title, caption=caption, x_label="Hour", x=self.hours, panels=panels
        )


def _violations(day_pu: Array) -> int:
    return sum(excursion_pu(v_pu) > 0 for v_pu in day_pu)


def _outside(case: str, way: str, day_pu: Array, note: str) -> Measurement:
    return Measurement(case, f"{way}: intervals outside the band", _violations(day_pu), note)


def _ends_pu(recoveries: Sequence[_Recovery]) -> Array:
    return np.array([recovery.v_pu[-1] for recovery in recoveries])


def _admm(case: str, day: _Day) -> Result:
    quantity = f"ADMM after {ITERATIONS} iterations: error in the ratio"
    return Measurement(case, quantity, day.worst_error).agrees("it converges", at_most(1e-4))


def _surprised(case: str, day: _Day) -> Iterator[Result]:
    recoveries = day.stage_two(surprised=True)
    starts_pu = np.array([recovery.v_pu[0] for recovery in recoveries])
    yield _outside(case, "stage 1, surprised", starts_pu, _SURPRISE).ours(at_least(1))
    yield _outside(case, "both stages, surprised", _ends_pu(recoveries), _SURPRISE).ours(at_most(0))
    cycles = max(len(recovery.v_pu) - 1 for recovery in recoveries)
    yield Measurement(case, "surprised: most cycles to clear", cycles, _SURPRISE).ours(at_most(20))


def day_on_a_chain(data: Data) -> Iterator[Result]:
    day, case = _Day(data, ieee34(data), _CHAIN_LOAD, round_alone=True), "IEEE 34, a day"
    recoveries, both = day.stage_two(), f"{_SCALED} Stage 2 has momentum. {PAPERS_STEP}"
    both_pu = _ends_pu(recoveries)
    yield _outside(case, "no control", day.free_pu, _SCALED).agrees("some", at_least(1))
    yield _outside(case, "stage 1", day.tapped_pu, _SCALED).agrees("some are left", at_least(1))
    yield _outside(case, "both stages", both_pu, both).agrees("none", at_most(0))
    seconds = max(len(recovery.v_pu) - 1 for recovery in recoveries) / 10
    yield Measurement(case, "stage 2: most seconds to clear", seconds, both).ours(at_most(60))
    yield _admm(case, day)
    both += " Each interval is shown when stage 2 has stopped."
    yield day.figure(7, "IEEE 34 with no control", _SCALED, [day.by_bus(day.free_pu)])
    yield day.figure(8, "IEEE 34 under both stages", both, [day.by_bus(both_pu)])
    yield day.figure(9, "IEEE 34 under stage 1 alone", _SCALED, [day.by_bus(day.tapped_pu)])
    yield day.figure(10, "The tap changers of IEEE 34", _SCALED, day.ratios(unrounded=True))
    first = next((k for k, recovery in enumerate(recoveries) if len(recovery.v_pu) > 1), None)
    if first is not None:
        hour, minute = divmod(round(60 * day.hours[first]), 60)
        v_pu, q_kvar = recoveries[first]
        inverters = {s.name: q_kvar[:, k] for k, s in enumerate(day.model.stations)}
        under = v_pu[0].min() < _BAND[0]
        bus = int(v_pu[0].argmin() if under else v_pu[0].argmax())
        series = {f"bus {day.model.network.buses[bus].name}": v_pu[:, bus]}
        worst = Panel("The worst voltage (pu)", series, limits=[_BAND[0 if under else 1]])
        yield PaperFigure(
            number=11,
            title=f"Stage 2 clears the day's first violation, at {hour:02}:{minute:02}",
            caption=f"{_SCALED} {PAPERS_STEP} The paper's first is at 12:39.",
            x_label="Second",
            x=np.arange(len(v_pu)) / 10,
            panels=[Panel("Injected kvar", {"inverter": inverters}), worst],
        )


def day_as_shipped(data: Data) -> Iterator[Result]:
    day = _Day(data, ieee34(data), _CHAIN_LOAD, round_alone=False)
    case = "IEEE 34, a day with our rounding"
    yield _outside(case, "stage 1", day.tapped_pu, _SCALED).ours(at_most(0))
    yield from _surprised(case, day)


def day_on_a_tree(data: Data) -> Iterator[Result]:
    day, case = _Day(data, ieee123(data), 1.0, round_alone=True), "IEEE 123, a day"
    both_pu = _ends_pu(day.stage_two())
    yield _outside(case, "no control", day.free_pu, _ASSUMED).agrees("some", at_least(1))
    yield _outside(case, "stage 1", day.tapped_pu, "").differs("some are left", _MILD, within(0, 0))
    idle = "" if _violations(day.tapped_pu) else " Stage 1 leaves nothing for stage 2 to do."
    yield _outside(case, "both stages", both_pu, _ASSUMED + idle).agrees("none", at_most(0))
    yield _admm(case, day)
    yield from _surprised(case, day)
    yield day.figure(16, "IEEE 123 with no control", _ASSUMED, [day.by_bus(day.free_pu)])
    yield day.figure(17, "IEEE 123 under both stages", _ASSUMED + idle, [day.by_bus(both_pu)])
    caption = f"{_ASSUMED} The paper's has violations. {_MILD}"
    yield day.figure(18, "IEEE 123 under stage 1 alone", caption, [day.by_bus(day.tapped_pu)])
    yield day.figure(19, "The tap changers of IEEE 123", _ASSUMED, day.ratios(unrounded=False))


def own_law(data: Data) -> Iterator[Result]:
    """In the place of stage 2, behind the same taps."""
    assert data.law
    parts = in_parts(data, 4)
    for name, feeder_model, load in (
        ("34", ieee34(data), _CHAIN_LOAD),
        ("123", ieee123(data), 1.0),
    ):
        day, case = _Day(next(parts), feeder_model, load, round_alone=True), f"IEEE {name}, a day"
        loop, rows = OwnLoop(day.flow, data.law, feeder_model.stations), []
        for now in next(parts).track(day.intervals):
            day.enter(loop, now)
            rows.append((loop.run(_OWN_CYCLES)[-1], np.abs(loop.q_kvar).sum(), loop.cut_kw))
        own_pu, own_kvar, cut_kw = map(np.array, zip(*rows, strict=True))
        recoveries = day.stage_two()
        papers_pu = _ends_pu(recoveries)
        papers_kvar = np.array([np.abs(recovery.q_kvar[-1]).sum() for recovery in recoveries])
        note = f"In the place of stage 2, and read after {_OWN_CYCLES} cycles in each interval."
        for quantity, own, papers in (
            ("intervals outside the band", _violations(own_pu), _violations(papers_pu)),
            ("mean kvar in all", own_kvar.mean(), papers_kvar.mean()),
            ("mean kW cut", cut_kw.mean(), 0.0),
        ):
            yield loop.sites.row(case, quantity, own, (LAW, papers), note)
        extremes = {
            law: {"lowest": v_pu.min(axis=1), "highest": v_pu.max(axis=1)}
            for law, v_pu in ((data.law.name, own_pu), (LAW, papers_pu))
        }
        panels = [
            Panel("Voltage (pu)", extremes, limits=_BAND),
            Panel("kvar in all", {data.law.name: own_kvar, LAW: papers_kvar}),
        ]
        yield day.figure(f"own-law-{name}", f"Your law on IEEE {name}", note, panels)
