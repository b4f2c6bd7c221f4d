"""Li, Xu, Zhao and Zhang, section V-D: a day, in Figs. 19 and 20."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache

import numpy as np

from hil_rig.papers.feeders import Data
from hil_rig.papers.li_xu.feeder import (
    BAND,
    FITTED,
    PV_KW,
    SUNNY_LIMIT_STEP,
    Conditions,
    Feeder,
    State,
    feeder_of,
    state_of,
    to_the_stop_rule,
)
from hil_rig.papers.loop import ClosedLoop, excursion_pu, load_shape, sun_shape
from hil_rig.papers.results import (
    Measurement,
    Panel,
    PaperFigure,
    Result,
    at_least,
    at_most,
    near,
    within,
)

_HOURS = np.arange(24 * 60) / 60
_MINUTES = [
    Conditions(*now)
    for now in zip(load_shape(_HOURS).tolist(), (PV_KW * sun_shape(_HOURS)).tolist(), strict=True)
]
_CYCLES = 15  # of 4 s, in a minute
_CEN2_EVERY = 30  # minutes
_ASSUMED = "The profiles of Fig. 18 are not given, so a smooth load and a clear sky are assumed."


def _to_the_stop_rule(feeder: Feeder, loop: ClosedLoop) -> list[State]:
    """At the end of each minute."""
    found = []
    for now in _MINUTES:
        feeder.impose(loop, now)
        to_the_stop_rule(loop, _CYCLES)
        found.append(state_of(loop))
    return found


def _without_stopping(feeder: Feeder, loop: ClosedLoop, day: Iterator[Conditions]) -> list[State]:
    """As a gateway runs."""
    found = []
    for now in day:
        feeder.impose(loop, now)
        loop.run(_CYCLES)
        found.append(state_of(loop))
    return found


@cache
def _papers_day(feeder: Feeder) -> list[State]:
    return _to_the_stop_rule(feeder, feeder.loop(_MINUTES[0], limit_step=SUNNY_LIMIT_STEP))


def _outside_pu(day: Sequence[State]) -> float:
    return excursion_pu(np.array([state.v_pu for state in day]))


def _kwh(day: Sequence[State]) -> float:
    return 24 * sum(state.total_kw for state in day) / len(day)


def _extremes(days: Mapping[str, Sequence[State]], title: str = "") -> Panel:
    series = {
        name: {"lowest": [s.v_pu.min() for s in day], "highest": [s.v_pu.max() for s in day]}
        for name, day in days.items()
    }
    return Panel("Voltage (pu)", series, title=title, limits=BAND)


def day(data: Data) -> Iterator[Result]:
    case, feeder = "Figs. 19 and 20, a day", feeder_of(data)
    free, papers = [feeder.uncontrolled(now) for now in _MINUTES], _papers_day(feeder)
    yield Measurement(case, "no control: pu outside the band", _outside_pu(free), _ASSUMED).agrees(
        "severe", at_least(0.01)
    )
    cause = (
        "The paper's upper voltage steps suit Case 1, where vars have run out. They ring in the "
        "hours when inverters have vars to spare. The next row takes a smaller step."
    )
    yield Measurement(case, "DIS: pu outside the band", _outside_pu(papers), _ASSUMED).differs(
        "none", cause, within(0.008, 0.002)
    )
    loop = feeder.loop(
        _MINUTES[0], limit_step=SUNNY_LIMIT_STEP, high_step_kw=20e3, over_step_kw=20e3
    )
    gentle = _to_the_stop_rule(feeder, loop)
    yield Measurement(case, "DIS, upper step 20: pu outside the band", _outside_pu(gentle)).ours(
        within(0.0011, 0.0005)
    )
    yield PaperFigure(
        number=19,
        title="A day's lowest and highest voltages",
        caption=f"At the end of each minute, of up to 15 iterations. {_ASSUMED} The paper's steps "
        f"ring around noon, where it reports no violation. {FITTED}",
        x_label="Hour",
        x=_HOURS,
        panels=[
            _extremes({"no control": free, "DIS": papers}, "the paper's voltage steps"),
            _extremes({"no control": free, "DIS": gentle}, "an upper voltage step of 20"),
        ],
    )
    field = _without_stopping(feeder, feeder.field_loop(_MINUTES[0]), data.track(_MINUTES[::5]))
    note = "With the parameters that plan gives and no stop rule, sampled every 5 minutes."
    yield Measurement(case, "field form: pu outside the band", _outside_pu(field), note).ours(
        at_most(0.001)
    )

    best = [feeder.cen2(now) for now in _MINUTES[::_CEN2_EVERY]]
    days = {"DIS": papers[::_CEN2_EVERY], "DIS, upper step 20": gentle[::_CEN2_EVERY]}
    above_kw = {
        name: np.array([own.total_kw - cen2.total_kw for own, cen2 in zip(day, best, strict=True)])
        for name, day in days.items()
    }
    note = f"CEN2 is solved every {_CEN2_EVERY} minutes. {_ASSUMED}"
    yield Measurement(case, "DIS: median kW above CEN2", np.median(above_kw["DIS"]), note).agrees(
        "mostly negligible", at_most(1)
    )
    cause = "The ringing cuts too much. DIS also cuts a little whenever the sun exceeds the load."
    ratio = _kwh(papers) / _kwh(best)
    yield Measurement(case, "DIS: the day's kWh over CEN2's", ratio, note).differs(
        "near the optimum", cause, near(1.17, 4)
    )
    ratio = _kwh(field) / _kwh(best)
    yield Measurement(case, "field form: the day's kWh over CEN2's", ratio, note).ours(
        near(1.06, 2)
    )
    yield PaperFigure(
        number=20,
        title="A day's total loss under CEN2, and what DIS adds",
        caption=f"{note} {FITTED}",
        x_label="Hour",
        x=_HOURS[::_CEN2_EVERY],
        panels=[
            Panel("Cut and lost (kW)", {"CEN2": [state.total_kw for state in best]}),
            Panel("Above CEN2 (kW)", above_kw),
        ],
    )


def own_law_for_a_day(data: Data) -> Iterator[Result]:
    assert data.law
    case, feeder = "A day, your law", feeder_of(data)
    loop, papers = feeder.own_loop(_MINUTES[0], data.law), _papers_day(feeder)
    own = _without_stopping(feeder, loop, data.track(_MINUTES))
    note = f"At the end of each minute, of {_CYCLES} cycles. {_ASSUMED}"
    for quantity, how in (("pu outside the band", _outside_pu), ("kWh cut and lost", _kwh)):
        yield loop.sites.row(case, quantity, how(own), ("DIS", how(papers)), note)
    days = {"DIS": papers, data.law.name: own}
    totals = {name: [state.total_kw for state in day] for name, day in days.items()}
    yield PaperFigure(
        number="own-law-day",
        title=f"{data.law.name} beside DIS, for a day",
        caption=note,
        x_label="Hour",
        x=_HOURS,
        panels=[_extremes(days), Panel("Cut and lost (kW)", totals)],
    )
