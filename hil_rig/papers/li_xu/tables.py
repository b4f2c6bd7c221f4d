"""Li, Xu, Zhao and Zhang, sections V-A and V-C: Tables I to III, and Figs. 5 to 9."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from statistics import fmean

import numpy as np

from hil_rig.papers.feeders import Data
from hil_rig.papers.li_xu.feeder import (
    BAND,
    CASE_1,
    CASE_2,
    FITTED,
    Conditions,
    Feeder,
    State,
    feeder_of,
    state_of,
    states,
    to_the_stop_rule,
)
from hil_rig.papers.loop import excursion_pu
from hil_rig.papers.results import (
    Measurement,
    NoSolutionError,
    Panel,
    PaperFigure,
    Result,
    at_least,
    at_most,
    near,
    within,
)

_CASES = {"Case 1": CASE_1, "Case 2": CASE_2}
_CONVERGED, _DRAWN, _RUNS = 600, 40, 40
_PERCENT = 5  # for every power
_READING = (
    f"DIS is read after {_CONVERGED} iterations, since the paper gives its stop rule only with "
    "Table III, whose total is higher. That is our reading."
)
_SLOPE = "The droop's slope is only in Fig. 4, so full vars at 0.05 pu from 1 are assumed."
_STEPS = "The limit step is 0.4 in Case 1, and the paper's 0.8 in Case 2."


class _Table:
    """The four methods in one case. One that has no solution loses only its own rows."""

    def __init__(self, case: str, feeder: Feeder, now: Conditions) -> None:
        self.case, self.uncontrolled = case, feeder.uncontrolled(now)
        self.methods: dict[str, Callable[[], State]] = {
            "DIS": cache(lambda: states(feeder.loop(now), _CONVERGED)[-1]),
            "CEN1": cache(lambda: feeder.cen1(now)),
            "CEN2": cache(lambda: feeder.cen2(now)),
            "droop": cache(lambda: feeder.droop(now)[0]),
        }

    def read(self, method: str, quantity: str, how: Callable[[State], float]) -> Measurement:
        note = f"{FITTED} { {'DIS': _READING, 'droop': _SLOPE}.get(method, '') }".strip()
        return Measurement.of(
            self.case, f"{method}: {quantity}", lambda: how(self.methods[method]()), note
        )

    def cut(self, method: str) -> Measurement:
        return self.read(method, "kW cut", lambda state: state.cut_kw)

    def loss(self, method: str) -> Measurement:
        return self.read(method, "kW lost in the network", lambda state: state.loss_kw)

    def total(self, method: str) -> Measurement:
        return self.read(method, "kW in all", lambda state: state.total_kw)

    def ratio(self, method: str) -> Measurement:
        return self.read(method, "ratio to CEN2", self.over_cen2)

    def over_cen2(self, state: State) -> float:
        return state.total_kw / self.methods["CEN2"]().total_kw

    def solved(self) -> dict[str, State]:
        found = {}
        for method, solve in self.methods.items():
            with suppress(NoSolutionError):
                found[method] = solve()
        return found


def _profile(number: int, title: str, caption: str, by_name: Mapping[str, State]) -> PaperFigure:
    series = {name: state.v_pu for name, state in by_name.items()}
    limit = BAND[0] if number == 8 else BAND[1]
    return PaperFigure(
        number=number,
        title=title,
        caption=f"{caption} The paper's numbering of the buses is not given. {FITTED}",
        x_label="Bus, counted from the source",
        x=np.arange(len(series["DIS"])) + 1,
        panels=[Panel("Voltage (pu)", series, limits=[limit], style="points")],
    )


def overvoltage(data: Data) -> Iterator[Result]:
    feeder = feeder_of(data)
    table = _Table("Table I, Case 1", feeder, CASE_1)
    cause = (
        "The cut drains slowly: it is 65 kW at the stop rule, and passes the paper's on the way "
        "to ours. The paper does not say at which iteration it is read."
    )
    yield table.cut("DIS").differs(51.5, cause, near(41.0, 2))
    yield table.loss("DIS").matches(278.4, _PERCENT)
    yield table.total("DIS").matches(329.9, _PERCENT)
    yield table.ratio("DIS").matches(1.045)
    gap = table.read("DIS", "% above CEN2", lambda state: 100 * (table.over_cen2(state) - 1))
    yield gap.differs("under 4", "The paper's own Table I gives 4.5.", within(4.2, 0.15))
    yield table.cut("CEN1").matches(154.8, _PERCENT)
    yield table.loss("CEN1").matches(273.5, _PERCENT)
    yield table.total("CEN1").matches(428.3, _PERCENT)
    yield table.ratio("CEN1").matches(1.357, _PERCENT)
    cause = (
        "It cuts only for the last 0.002 pu that vars leave, so the cut turns on the feeder's "
        "data, which the paper does not give: phase a's impedances add 2.4 kW to it."
    )
    yield table.cut("CEN2").differs(25.1, cause, near(17.9, 3))
    yield table.loss("CEN2").matches(290.5, _PERCENT)
    yield table.total("CEN2").matches(315.6, _PERCENT)
    yield table.total("droop").matches(277.1, _PERCENT)
    yield table.ratio("droop").matches(0.878, 0.5)
    highest = table.read("droop", "highest voltage", lambda state: state.v_pu.max())
    yield highest.agrees("still too high", at_least(1.051))
    yield _profile(7, "Bus voltages by method, Case 1", _SLOPE, table.solved())

    vars_alone = states(feeder.loop(CASE_1, curtail_cost=1e9), 100)[-1]
    note = "Vars alone are DIS with a cost of curtailment so high that it cuts nothing."
    yield Measurement(
        table.case, "vars alone: highest voltage", vars_alone.v_pu.max(), note
    ).agrees("still too high", at_least(1.051))
    ways = {"no control": table.uncontrolled, "vars alone": vars_alone}
    ways["DIS"] = table.methods["DIS"]()
    yield _profile(9, "Bus voltages without and with curtailment, Case 1", note, ways)


def undervoltage(data: Data) -> Iterator[Result]:
    feeder = feeder_of(data)
    table = _Table("Table II, Case 2", feeder, CASE_2)
    yield table.total("DIS").matches(89.4, _PERCENT)
    yield table.ratio("DIS").matches(1.001)
    cause = "A misprint, it seems: with no cut, the paper's own total and ratio need 90.3."
    yield table.loss("CEN1").differs(95.3, cause, near(88.3, 1))
    yield table.total("CEN1").matches(90.3, _PERCENT)
    cause = (
        "The paper tightens CEN1's limits by a margin that it does not give. Ours is the least "
        "that holds the band, which costs next to nothing."
    )
    yield table.ratio("CEN1").differs(1.011, cause, within(1.0, 0.002))
    yield Measurement.of(
        table.case,
        "CEN1, not tightened: lowest voltage",
        lambda: feeder.linear_optimum(CASE_2).v_pu.min(),
    ).agrees("can be too low", at_most(0.9495))
    yield table.total("CEN2").matches(89.3, _PERCENT)
    cause = (
        "Ours is the higher of the two states that it swings between, which turns on the slope: "
        "it is 316 kW with full vars at 0.04 pu."
    )
    yield table.total("droop").differs(246.1, cause, near(159.1, 2))
    yield table.ratio("droop").differs(2.753, cause, near(1.802, 2))
    high, low = feeder.droop(CASE_2)
    swing = Measurement(table.case, "droop: swing in kW", high.total_kw - low.total_kw, _SLOPE)
    yield swing.agrees("it oscillates", at_least(30))
    steeper_kw = feeder.droop(CASE_2, full_at_pu=0.04)[0].total_kw
    yield Measurement(table.case, "droop, full at 0.04 pu: kW in all", steeper_kw).ours(
        near(315.7, 2)
    )
    caption = f"The droop swings between two states. DIS, CEN1 and CEN2 nearly coincide. {_SLOPE}"
    ways = table.solved() | {"droop, a step later": low}
    yield _profile(8, "Bus voltages by method, Case 2", caption, ways)


def convergence(data: Data) -> Iterator[Result]:
    case, feeder, totals, voltages = "Figs. 5 and 6", feeder_of(data), [], []
    for name, now in _CASES.items():
        run = states(feeder.loop(now), _DRAWN)
        outside_pu = [excursion_pu(state.v_pu) for state in run]
        before = Measurement(case, f"{name}: pu outside the band with no control", outside_pu[0])
        yield before.agrees("severe", at_least(0.01))
        first = Measurement(case, f"{name}: pu outside after one iteration", outside_pu[1])
        yield first.agrees("none", at_most(0))
        later = Measurement(case, f"{name}: most pu outside after that", max(outside_pu[2:]))
        yield later.ours(within(0.0011 if now.pv_kw else 0.0002, 0.0001))
        totals.append(Panel("Cut and lost (kW)", {"DIS": [s.total_kw for s in run]}, title=name))
        voltages.append(_extreme(name, now, {"DIS": run}))
    for number, title, panels in ((5, "total loss", totals), (6, "worst voltage", voltages)):
        yield PaperFigure(
            number=number,
            title=f"Convergence of the {title}",
            caption=f"Case 1 is half load in full sun, and Case 2 full load at night. {_STEPS} "
            f"{FITTED}",
            x_label="Iteration",
            x=np.arange(_DRAWN + 1),
            panels=panels,
        )


def _extreme(title: str, now: Conditions, runs: Mapping[str, list[State]]) -> Panel:
    label, worst, limit = ("Highest", np.max, 1.05) if now.pv_kw else ("Lowest", np.min, 0.95)
    series = {name: [worst(state.v_pu) for state in run] for name, run in runs.items()}
    return Panel(f"{label} voltage (pu)", series, title=title, limits=[limit])


def lost_messages(data: Data) -> Iterator[Result]:
    return _table_three(data, _RUNS, (0, 0.1, 0.2, 0.3))


def lost_messages_in_500_runs(data: Data) -> Iterator[Result]:
    return _table_three(data, 500, (0.1, 0.2, 0.3))


def _table_three(data: Data, runs: int, probabilities: tuple[float, ...]) -> Iterator[Result]:
    # By case and probability: the paper's kW and iterations, and our iterations if they differ.
    table = {
        ("Case 1", 0.0): (340.9, 11, 17),
        ("Case 1", 0.1): (336.6, 18.4, 24),
        ("Case 1", 0.2): (337.8, 21.6, 32),
        ("Case 1", 0.3): (340.2, 23.5, 37),
        ("Case 2", 0.0): (89.3, 7, None),
        ("Case 2", 0.1): (89.3, 7.2, None),
        ("Case 2", 0.2): (89.3, 7.4, None),
        ("Case 2", 0.3): (89.3, 7.1, None),
    }
    cause = (
        "The limit step is 0.4, not 0.8. That explains little: with 0.8 on the absorbing limit "
        "alone it takes 16 with no message lost. The rule stops at the first lull in a slow "
        "ripple, so the feeder's unstated data is the likely cause, but that is not shown."
    )
    for name, probability in data.track([key for key in table if key[1] in probabilities]):
        total_kw, iterations, recorded = table[name, probability]
        counts, totals_kw = [], []
        for seed in range(runs if probability else 1):
            loop = feeder_of(data).loop(_CASES[name])
            loop.lose_messages(probability, seed)
            counts.append(to_the_stop_rule(loop))
            totals_kw.append(state_of(loop).total_kw)
        case = f"Table III, {name}" + f", in {runs} runs" * (runs != _RUNS)
        lost = f"{100 * probability:g} % of messages lost"
        note = f"The mean of {runs} runs, where the paper has 500. " * (runs != 500)
        note = note * bool(probability) + FITTED
        yield Measurement(case, f"{lost}: kW in all", fmean(totals_kw), note).matches(
            total_kw, _PERCENT
        )
        count = Measurement(case, f"{lost}: iterations", fmean(counts), note)
        if recorded:
            yield count.differs(iterations, cause, near(recorded, 8))
        else:
            yield count.matches(iterations, count=True)


def another_impedance(data: Data) -> Iterator[Result]:
    """How far the tables turn on how the three phases are made one, which the paper omits."""
    feeder = Feeder(data, lambda z: complex(z[0, 0]))
    table = _Table("Case 1 on phase a's self impedances", feeder, CASE_1)
    yield Measurement.of(table.case, "CEN2: kW cut", lambda: table.methods["CEN2"]().cut_kw).ours(
        near(20.4, 3)
    )
    for method, total_kw in (("CEN2", 314.6), ("DIS", 327.2), ("CEN1", 436.8)):
        measured = table.total(method).measured
        yield Measurement(table.case, f"{method}: kW in all", measured).ours(near(total_kw, 1))


def own_law(data: Data) -> Iterator[Result]:
    assert data.law
    feeder, panels, drawn = feeder_of(data), [], 100
    note = f"After {_CONVERGED} cycles of 4 s."
    for name, now in _CASES.items():
        loop = feeder.own_loop(now, data.law)
        runs = {
            data.law.name: states(loop, _CONVERGED),
            "DIS": states(feeder.loop(now), _CONVERGED),
        }
        own, papers = (run[-1] for run in runs.values())
        results = {
            "pu outside the band": (excursion_pu(own.v_pu), excursion_pu(papers.v_pu)),
            "kW in all": (own.total_kw, papers.total_kw),
        } | ({"kW cut": (own.cut_kw, papers.cut_kw)} if now.pv_kw else {})
        for quantity, (measured, beside) in results.items():
            yield loop.sites.row(f"{name}, your law", quantity, measured, ("DIS", beside), note)
        runs = {law: run[: drawn + 1] for law, run in runs.items()}
        totals = {law: [state.total_kw for state in run] for law, run in runs.items()}
        panels += [_extreme(name, now, runs), Panel("Cut and lost (kW)", totals, title=name)]
    yield PaperFigure(
        number="own-law",
        title=f"{data.law.name} beside DIS",
        caption=f"The cases of Figs. 5 and 6. {FITTED}",
        x_label="Iteration",
        x=np.arange(drawn + 1),
        panels=panels,
    )
