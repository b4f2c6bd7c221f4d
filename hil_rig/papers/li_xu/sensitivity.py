"""Li, Xu, Zhao and Zhang, section V-B: K and the steps, in Figs. 10 to 17."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from edge_controller.laws.papers.dual_ascent import DualAscent
from hil_rig.papers.feeders import Data
from hil_rig.papers.li_xu.feeder import (
    CASE_1,
    CASE_2,
    FITTED,
    AbsorbingLimitOnly,
    State,
    feeder_of,
    states,
    to_the_stop_rule,
)
from hil_rig.papers.loop import stays_within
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

Runs = Mapping[str, Sequence[State]]  # by the value that is varied

_ITERATIONS, _DRAWN, _DRAWN_AT_NIGHT = 300, 40, 12
_BOTH, _ONE = "both var limits, as printed", "the absorbing limit alone"
_RIPPLE = "pu that a voltage still moves"
_AT_REST = f"In the last 20 of {_ITERATIONS} iterations. The stop rule asks for under 0.0001."
_ONE_SIDED = (
    "This leaves out eq. (21f), the limit on injected vars, and takes the paper's step of 0.8. "
    "Its study of Case 1 names only the absorbing limit's step, so it may have done the same."
)


def _ripple_pu(run: Sequence[State]) -> float:
    return float(np.abs(np.diff([state.v_pu for state in run[-21:]], axis=0)).max())


def _pair(
    first: int, varied: str, caption: str, by_title: Mapping[str, Runs], sunny: bool = True
) -> Iterator[PaperFigure]:
    """The total loss, and then the worst voltage."""
    drawn = (_DRAWN if sunny else _DRAWN_AT_NIGHT) + 1
    totals = [
        Panel(
            "Cut and lost (kW)",
            {name: [state.total_kw for state in run[:drawn]] for name, run in runs.items()},
            title=title,
        )
        for title, runs in by_title.items()
    ]
    yield _figure(first, f"Total loss by {varied}", caption, totals)
    voltages = [_voltages(runs, title, sunny) for title, runs in by_title.items()]
    yield _figure(first + 1, f"Worst voltage by {varied}", caption, voltages)


def _voltages(runs: Runs, title: str = "", sunny: bool = True) -> Panel:
    label, worst, limit = ("Highest", np.max, 1.05) if sunny else ("Lowest", np.min, 0.95)
    drawn = (_DRAWN if sunny else _DRAWN_AT_NIGHT) + 1
    series = {name: [worst(s.v_pu) for s in run[:drawn]] for name, run in runs.items()}
    return Panel(f"{label} voltage (pu)", series, title=title, limits=[limit])


def _figure(number: int, title: str, caption: str, panels: Sequence[Panel]) -> PaperFigure:
    return PaperFigure(
        number=number,
        title=title,
        caption=f"{caption} The values drawn are assumed where the text names none. {FITTED}",
        x_label="Iteration",
        x=np.arange(len(next(iter(panels[0].series.values())))),
        panels=panels,
    )


def cost_of_curtailment(data: Data) -> Iterator[Result]:
    case, feeder = "Figs. 10 and 11, K", feeder_of(data)
    runs = {k: states(feeder.loop(CASE_1, curtail_cost=k), _ITERATIONS) for k in range(0, 301, 50)}
    ends = [run[-1] for run in runs.values()]
    share = runs[100][-1].cut_kw / runs[0][-1].cut_kw
    yield Measurement(case, "cut at K = 100 over that at 0", share).agrees("far less", at_most(0.5))
    fall_kw = -np.diff([[end.cut_kw, end.total_kw] for end in ends], axis=0).max()
    yield Measurement(case, "least fall in kW as K grows by 50", fall_kw).agrees(
        "cut and total fall", at_least(1)
    )
    note = "Until every bus stays within 0.001 pu of the band."
    steps = {k: stays_within(np.array([state.v_pu for state in run])) for k, run in runs.items()}
    most = max(steps[100], steps[150])
    yield Measurement(case, "K = 100 and 150: iterations to the band", most, note).agrees(
        "one", at_most(1)
    )
    cause = (
        "One iteration does reach the band, but the voltage leaves it again: so low a K gives "
        "the cut a gain at which the paper's steps overshoot."
    )
    yield Measurement(case, "K = 50: iterations to the band", steps[50], note).differs(
        "one", cause, within(5, 1)
    )
    fewest = min(count for k, count in steps.items() if k >= 200)
    yield Measurement(case, "K = 200 to 300: iterations to the band", fewest, note).agrees(
        "several", at_least(2)
    )
    series = {
        "cut": [end.cut_kw for end in ends],
        "lost in the network": [end.loss_kw for end in ends],
        "in all": [end.total_kw for end in ends],
    }
    yield PaperFigure(
        number=10,
        title="Network loss and curtailment by K, Case 1",
        caption=f"After {_ITERATIONS} iterations. At K = 0 each site cuts down to its own load, "
        f"so the network loses next to nothing. {FITTED}",
        x_label="K",
        x=list(runs),
        panels=[
            Panel("kW", series),
            Panel("kW", {"cut": series["cut"]}, title="the cut, on a log scale", log=True),
        ],
    )
    drawn = {f"K = {k}": runs[k] for k in (0, 100, 200, 300)}
    yield _figure(11, "Highest voltage by K, Case 1", "The limit step is 0.4.", [_voltages(drawn)])


def upper_voltage_step(data: Data) -> Iterator[Result]:
    case, feeder = "Figs. 12 and 13, the upper voltage step", feeder_of(data)
    runs: dict[str, dict[str, list[State]]] = {_BOTH: {}, _ONE: {}}
    for alpha in (20, 50, 80, 110):
        steps = {"high_step_kw": 1e3 * alpha, "over_step_kw": 1e3 * alpha}
        loops = (
            feeder.loop(CASE_1, DualAscent, **steps),
            feeder.loop(CASE_1, AbsorbingLimitOnly, limit_step=0.8, **steps),
        )
        for form, loop in zip(runs, loops, strict=True):
            runs[form][f"step {alpha}"] = states(loop, _ITERATIONS)
    slow, fast = (
        stays_within(np.array([state.v_pu for state in runs[_BOTH][name]]))
        for name in ("step 20", "step 80")
    )
    yield Measurement(case, "iterations to the band, at 80 over 20", fast / slow).agrees(
        "a larger step is faster", at_most(0.9)
    )
    cause = (
        "Our limit step is 0.4. With the paper's 0.8 on the absorbing limit alone, a ripple lasts "
        "at 110 and not at 80, but a small one."
    )
    ripple_pu = _ripple_pu(runs[_BOTH]["step 110"])
    yield Measurement(case, f"at 110: {_RIPPLE}", ripple_pu, _AT_REST).differs(
        "it fails to converge", cause, near(7e-6, 30)
    )
    for alpha, target in ((80, at_most(1e-4)), (110, at_least(1e-4))):
        ripple_pu = _ripple_pu(runs[_ONE][f"step {alpha}"])
        yield Measurement(
            case, f"at {alpha}, {_ONE}: {_RIPPLE}", ripple_pu, f"{_ONE_SIDED} {_AT_REST}"
        ).ours(target)
    caption = (
        "One step serves above and below the limit. With both var limits, at a limit step of 0.4, "
        "110 converges, unlike the paper's. With one, at its 0.8, a ripple too small "
        "to see lasts."
    )
    yield from _pair(12, "the upper voltage step, Case 1", caption, runs)


def limit_step(data: Data) -> Iterator[Result]:
    case, feeder = "Figs. 14 and 15, the limit step", feeder_of(data)
    runs: dict[str, dict[str, list[State]]] = {_BOTH: {}, _ONE: {}}
    for step in (0.2, 0.4, 0.8, 1.0):
        loops = (
            feeder.loop(CASE_1, limit_step=step),
            feeder.loop(CASE_1, AbsorbingLimitOnly, limit_step=step),
        )
        for form, loop in zip(runs, loops, strict=True):
            runs[form][f"{step:g} / Hii"] = states(loop, _ITERATIONS)

    def ripple(form: str, step: float) -> Measurement:
        alone = form == _ONE
        return Measurement(
            case,
            f"at {step:g}{f', {_ONE}' * alone}: {_RIPPLE}",
            _ripple_pu(runs[form][f"{step:g} / Hii"]),
            f"{_ONE_SIDED} " * alone + _AT_REST,
        )

    cause = (
        "The vars that are asked for overshoot both of their limits in turn, and the two "
        "multipliers keep that up. With the absorbing limit alone it converges."
    )
    yield ripple(_BOTH, 0.8).differs("it converges", cause, near(0.0238, 5))
    yield ripple(_BOTH, 1).agrees("it diverges", at_least(0.01))
    yield ripple(_ONE, 0.8).agrees("it converges", at_most(1e-4))
    yield ripple(_ONE, 1).agrees("it diverges", at_least(0.01))
    loop = feeder.loop(CASE_1, AbsorbingLimitOnly, limit_step=0.8)
    yield Measurement(
        case, f"at 0.8, {_ONE}: iterations to the stop rule", to_the_stop_rule(loop)
    ).ours(within(16, 1))
    caption = (
        "As printed, 0.8 rings, unlike the paper's. Without the limit on injected vars, "
        "0.8 converges and 1 does not, as the paper says."
    )
    yield from _pair(14, "the limit step, Case 1", caption, runs)


def lower_voltage_step(data: Data) -> Iterator[Result]:
    case, feeder, alphas = "Figs. 16 and 17, the lower voltage step", feeder_of(data), (1, 3, 5, 7)
    runs = {
        f"step {a}": states(feeder.loop(CASE_2, low_step_kw=1e3 * a), _DRAWN_AT_NIGHT)
        for a in alphas
    }
    counts = [to_the_stop_rule(feeder.loop(CASE_2, low_step_kw=1e3 * a)) for a in (1, 5)]
    yield Measurement(
        case, "iterations to the stop rule, at 1 over 5", counts[0] / counts[1]
    ).agrees("a smaller step is faster", at_most(0.9))
    low = sum(state.v_pu.min() < 0.95 for state in runs["step 1"][1:11])
    note = "It is short by no more than 0.0004 pu."
    yield Measurement(case, "at 1: of ten iterations, those under 0.95", low, note).agrees(
        "hard to clear", at_least(5)
    )
    caption = "The paper's caption of Fig. 17 names the upper step, and its text the lower."
    yield from _pair(16, "the lower voltage step, Case 2", caption, {"": runs}, sunny=False)
