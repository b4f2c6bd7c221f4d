"""Cases A-1 and B-1: a day of dispatches. Figs. 12 to 14, and 19 to 21."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hil_rig.papers.feeders import Data, stations_at
from hil_rig.papers.loop import OwnLoop, excursion_pu, load_shape, sun_shape
from hil_rig.papers.progress import in_parts
from hil_rig.papers.results import (
    Measurement,
    Panel,
    PaperFigure,
    Result,
    at_least,
    at_most,
    near,
)
from hil_rig.papers.wang.feeder import ASSUMED, BAND, DROOP_ALONE, KVA, PEAK_KW, Feeder
from hil_rig.planning.network import Array

_WAYS = ("no control", "droop alone", "two-level")
_PRINTED_MWH = {33: (3.36, 2.65, 1.68), 69: (3.1, 2.8, 2.16)}
_RECORDED_MWH = {33: (1.711, 1.674, 1.021), 69: (2.249, 2.191, 1.632)}
_FIRST_FIGURE = {33: 12, 69: 19}
_NO_PROFILES = "The paper's profiles and sites are only in Figs. 5, 7 and 10."
_DROOP_STEPS = 5  # its loop gain is near a tenth, so these settle it
_OWN_CYCLES = 60


@dataclass(slots=True)
class _Run:
    """One way of control, with a row for each dispatch."""

    v_pu: list[Array] = field(default_factory=list)
    q_kvar: list[Array] = field(default_factory=list)
    loss_kw: list[float] = field(default_factory=list)
    failure: str = ""  # the first dispatch that had no solution

    @property
    def mwh(self) -> float:
        return math.nan if self.failure else 24 * float(np.mean(self.loss_kw)) / 1000

    @property
    def outside_pu(self) -> float:
        return math.nan if self.failure else excursion_pu(np.array(self.v_pu))


def _conditions(minutes: int) -> tuple[Array, list[tuple[float, float]]]:
    hours = np.arange(0, 24, minutes / 60)
    loads, suns_kw = load_shape(hours).tolist(), (PEAK_KW * sun_shape(hours)).tolist()
    return hours, list(zip(loads, suns_kw, strict=True))


def _runs(data: Data, feeder: Feeder, minutes: int) -> dict[str, _Run]:
    runs, idle_kvar = {way: _Run() for way in _WAYS}, np.zeros(len(feeder.buses))
    conditions = _conditions(minutes)[1]
    dispatches, runs["two-level"].failure = feeder.dispatches(data.track(conditions))
    for now, dispatch_kvar in zip(conditions, dispatches, strict=True):
        for way, run in runs.items():
            base_kvar = dispatch_kvar if way == "two-level" else idle_kvar
            v_pu = feeder.solve(*now, base_kvar)
            for _ in range(0 if way == "no control" else _DROOP_STEPS):
                v_pu = feeder.solve(*now, feeder.drooped_kvar(base_kvar, now[1], v_pu))
            run.v_pu.append(v_pu)
            run.q_kvar.append(base_kvar)
            run.loss_kw.append(feeder.flow.loss_kw)
    return runs


def _day(data: Data, size: int, minutes: int) -> Iterator[Result]:
    feeder, case = Feeder(data, size), f"{size}-bus, a day by {minutes} minutes"
    runs = _runs(data, feeder, minutes)
    both = runs["two-level"]
    for way, printed, recorded in zip(_WAYS, _PRINTED_MWH[size], _RECORDED_MWH[size], strict=True):
        measured = Measurement(case, f"{way}: MWh lost", runs[way].mwh, runs[way].failure)
        yield measured.differs(printed, _NO_PROFILES, near(recorded, 2))
    note = both.failure or ASSUMED
    saved = Measurement(
        case, "two-level: % saved", 100 * (1 - both.mwh / runs["no control"].mwh), note
    )
    yield saved.agrees("far less is lost", at_least(25))
    outside = Measurement(case, "two-level: pu outside the band", both.outside_pu, note)
    yield outside.agrees("within the band", at_most(0.001))

    first, hours = _FIRST_FIGURE[size], _conditions(minutes)[0]
    caption = f"{ASSUMED} A dispatch every {minutes} minutes, which the aggregators follow at once."
    if size == 33:
        caption += " The paper's noon needs some to absorb; ours stays under the limit."
    if both.failure:
        caption += f" {DROOP_ALONE}"
    voltages = [
        Panel(
            "Voltage (pu)",
            {"bus": feeder.by_bus(np.array(runs[way].v_pu))},
            title=title,
            limits=BAND,
        )
        for way, title in (("two-level", "(a) With both levels"), ("no control", "(b) No control"))
    ]
    dispatched = Panel("Injected kvar", feeder.by_aggregator(np.array(both.q_kvar)), style="steps")
    losses = Panel("Loss (kW)", {way: run.loss_kw for way, run in runs.items()})
    contents = {"Voltages": voltages, "The dispatch": [dispatched], "The network's loss": [losses]}
    for number, (title, panels) in enumerate(contents.items(), first):
        yield PaperFigure(
            number=number,
            title=f"{title} over a day, {size}-bus",
            caption=caption,
            x_label="Hour",
            x=hours,
            panels=panels,
        )


def day_on_33_buses(data: Data) -> Iterator[Result]:
    return _day(data, 33, 15)


def day_on_69_buses(data: Data) -> Iterator[Result]:
    return _day(data, 69, 60)


def whole_day_on_69_buses(data: Data) -> Iterator[Result]:
    return _day(data, 69, 15)


def own_law(data: Data) -> Iterator[Result]:
    """At each aggregator, as at one inverter of 550 kVA."""
    assert data.law
    for part, size, minutes in zip(in_parts(data, 2), (33, 69), (15, 60), strict=True):
        feeder, case = Feeder(data, size), f"{size}-bus, a day by {minutes} minutes"
        papers, own = _runs(part, feeder, minutes)["two-level"], _Run()
        loop = OwnLoop(feeder.flow, data.law, stations_at(feeder.network, feeder.names, KVA))
        hours, conditions = _conditions(minutes)
        for load, pv_kw in conditions:
            loop.set_conditions(load * feeder.flow.load_kva, pv_kw)
            own.v_pu.append(loop.run(_OWN_CYCLES)[-1])
            own.loss_kw.append(loop.waste_kw)
        note = f"Read after {_OWN_CYCLES} cycles in each interval."
        yield loop.sites.row(case, "MWh lost and cut", own.mwh, ("two-level", papers.mwh), note)
        beside = "two-level", papers.outside_pu
        yield loop.sites.row(case, "pu outside the band", own.outside_pu, beside, note)
        runs = {data.law.name: own, "two-level": papers}
        extremes = {
            name: {"lowest": np.min(run.v_pu, axis=1), "highest": np.max(run.v_pu, axis=1)}
            for name, run in runs.items()
        }
        yield PaperFigure(
            number=f"own-law-{size}",
            title=f"Your law over a day, {size}-bus",
            caption=f"{ASSUMED} {note}",
            x_label="Hour",
            x=hours,
            panels=[
                Panel("Voltage (pu)", extremes, limits=BAND),
                Panel("Lost and cut (kW)", {name: run.loss_kw for name, run in runs.items()}),
            ],
        )
