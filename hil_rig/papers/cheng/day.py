"""Section V-C: a day of data every 10 s, under a cycle of 2 s. Figs. 8 to 11."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hil_rig.papers.cheng.feeder import (
    BAND,
    FIELD_FORM,
    NEWTON,
    PRINTED_METHODS,
    Feeder,
    centre_for,
    cost,
)
from hil_rig.papers.feeders import Data
from hil_rig.papers.loop import excursion_pu, load_shape, sun_shape, wander
from hil_rig.papers.progress import in_parts
from hil_rig.papers.results import (
    Measurement,
    Panel,
    PaperFigure,
    Result,
    at_most,
    within,
)
from hil_rig.planning.network import Array, Complex

_KVA, _PEAK_KW = 50.0, 40.0
_SAMPLES, _CYCLES_A_SAMPLE, _POINTS_SHOWN = 8640, 5, 720
_SHORTER = 8
_START = 10  # samples that are not scored, where a run begins by day
_ASSUMED = "The profiles and seven of the solar buses are assumed."
_JAMS = (
    "Newton leads while the var limits stand still. Our sun, of up to 40 kW on 50 kVA, moves them, "
    "and its step jams against them. At the evening peak every method runs out of vars alike."
)


class _Run(NamedTuple):
    """With a row for each sample. All its cycles count in the cost and the excursion."""

    v_pu: Array
    q_kvar: Array
    costs: Array
    outside_pu: Array


class _Day:
    def __init__(self, data: Data, shorter: int, runs: int) -> None:
        """The day's shape passes that many times faster. Clouds and noise keep their pace."""
        self._parts, self.feeder, random = (
            in_parts(data, runs),
            Feeder(data),
            np.random.default_rng(0),
        )
        count = _SAMPLES // shorter
        self.hours = 24 * np.arange(count) / count
        noise = 0.02 * wander(random, count, 1, 30)
        noise = noise + 0.1 * wander(random, count, len(self.feeder.meters), 30)
        self._loads = 1.7 * load_shape(self.hours)[:, None] * (1 + noise)
        clouds = np.clip(0.85 + 0.2 * wander(random, count, 1, 12)[:, 0], 0.2, 1)
        self._suns_kw = _PEAK_KW * sun_shape(self.hours) * clouds
        self.case = "IEEE 123, a day" + f" in {24 // shorter} hours" * (shorter > 1)
        self.note = f"{_ASSUMED} Every cycle is scored." + (
            f" The day's shape passes {shorter} times faster than its clouds." * (shorter > 1)
        )
        self.shown = slice(None, None, count // _POINTS_SHOWN)

    def run(
        self,
        output_kva: Callable[[float], Complex],
        step: Callable[[Array, float], object],
        cycles: int = _CYCLES_A_SAMPLE,
        hours: tuple[float, float] = (0, 24),
    ) -> _Run:
        """Both are given the sun's kW, and `step` first the voltages."""
        rows = []
        samples = np.flatnonzero((hours[0] <= self.hours) & (self.hours < hours[1])).tolist()
        for k in next(self._parts).track(samples):
            history = []
            for _ in range(cycles):
                given_kva = output_kva(self._suns_kw[k])
                history.append(
                    self.feeder.voltages_pu(self._loads[k], given_kva.real, given_kva.imag)
                )
                step(history[-1], self._suns_kw[k])
            v_pu = np.array(history)
            rows.append((v_pu[-1], given_kva.imag, cost(v_pu) / cycles, excursion_pu(v_pu)))
        return _Run(*map(np.array, zip(*rows, strict=True)))

    def uncontrolled(self) -> _Run:
        count = len(self.feeder.inverters)
        return self.run(
            lambda p_kw: np.full(count, complex(p_kw)), lambda v_pu, p_kw: None, cycles=1
        )

    def under(self, method: str, kva: float = _KVA, hours: tuple[float, float] = (0, 24)) -> _Run:
        centre, q_kvar = (
            centre_for(method, self.feeder.m, 0.5),
            np.zeros(len(self.feeder.inverters)),
        )

        def output_kva(p_kw: float) -> Complex:
            room_kvar = np.sqrt(kva**2 - p_kw**2)
            np.clip(q_kvar, -room_kvar, room_kvar, out=q_kvar)
            return np.asarray(p_kw + 1j * q_kvar, dtype=complex)

        def step(v_pu: Array, p_kw: float) -> None:
            q_kvar[:] = centre.iterate(
                v_pu, q_kvar, np.full(len(q_kvar), np.sqrt(kva**2 - p_kw**2))
            )

        return self.run(output_kva, step, hours=hours)

    def figure(self, number: int | str, title: str, *panels: Panel) -> PaperFigure:
        x = self.hours[self.shown]
        return PaperFigure(
            number=number, title=title, caption=self.note, x_label="Hour", x=x, panels=panels
        )

    def running_mean(self, run: _Run) -> Array:
        return (np.cumsum(run.costs) / np.arange(1, len(run.costs) + 1))[self.shown]


def _day(data: Data, shorter: int, recorded_ratio: float) -> Iterator[Result]:
    day = _Day(data, shorter, runs=7)
    case, note, feeder, free = day.case, day.note, day.feeder, day.uncontrolled()
    runs = {method: day.under(method) for method in PRINTED_METHODS}
    lowest = Measurement(case, "no control: lowest voltage", free.v_pu.min(), note)
    yield lowest.agrees("under 0.95", at_most(0.95))
    outside = Measurement(
        case, f"{NEWTON}: pu outside the band", runs[NEWTON].outside_pu.max(), note
    )
    yield outside.agrees("no violation", at_most(0))
    means = {method: run.costs.mean() for method, run in runs.items()}
    rival = min(means[method] for method in PRINTED_METHODS if method != NEWTON)
    ratio = Measurement(
        case, f"{NEWTON}: mean cost over the better gradient method's", means[NEWTON] / rival, note
    )
    yield ratio.differs("under 1", _JAMS, within(recorded_ratio, 0.001))
    midday = day.under(FIELD_FORM, hours=(9, 15)).costs[_START:].mean()
    yield Measurement(case, "field form: mean cost, 9 to 15 h", midday, note).ours(at_most(0.0005))
    newton, scaled = (
        day.under(m, 10 * _KVA, (11, 14)).costs[_START:].mean() for m in (NEWTON, "scaled-gradient")
    )
    quantity = "with no var limits, 11 to 14 h: Newton's cost over the scaled gradient's"
    yield Measurement(case, quantity, newton / scaled, note).ours(at_most(0.7))

    def voltages(run: _Run) -> Panel:
        return Panel("Voltage (pu)", {"bus": feeder.on_phase_a(run.v_pu[day.shown])}, limits=BAND)

    averages = {method: day.running_mean(runs[method]) for method in PRINTED_METHODS}
    yield day.figure(
        8, "The cost, averaged since midnight", Panel("Mean cost h", averages, log=True)
    )
    yield day.figure(9, "Phase a with no control", voltages(free))
    yield day.figure(10, "Phase a under projected Newton", voltages(runs[NEWTON]))
    vars_kvar = feeder.at_named_buses(runs[NEWTON].q_kvar[day.shown])
    yield day.figure(11, "Phase a's vars under projected Newton", Panel("Injected kvar", vars_kvar))


def sampled_day(data: Data) -> Iterator[Result]:
    return _day(data, _SHORTER, 1.0014)


def whole_day(data: Data) -> Iterator[Result]:
    return _day(data, 1, 1.0093)


def own_law_over_a_day(data: Data) -> Iterator[Result]:
    assert data.law
    day = _Day(data, _SHORTER, runs=2)
    sites, newton = day.feeder.own_sites(data.law, _PEAK_KW, None), day.under(NEWTON)
    own = day.run(sites.output_kva, lambda v_pu, p_kw: sites.step(v_pu[day.feeder.rows], p_kw))
    scores = [
        (run.costs.mean(), run.outside_pu.max(), np.abs(run.q_kvar).sum(axis=1).mean())
        for run in (own, newton)
    ]
    quantities = "mean cost", "pu outside the band", "mean kvar in all"
    for quantity, its, papers in zip(quantities, *scores, strict=True):
        yield sites.row(day.case, quantity, its, (NEWTON, papers), day.note)
    extremes = {
        name: {
            "lowest": run.v_pu[day.shown].min(axis=1),
            "highest": run.v_pu[day.shown].max(axis=1),
        }
        for name, run in ((data.law.name, own), (NEWTON, newton))
    }
    yield day.figure(
        "own-law-day", "Your law over a day", Panel("Voltage (pu)", extremes, limits=BAND)
    )
