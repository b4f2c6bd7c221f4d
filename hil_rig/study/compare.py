"""Run laws beside the baselines, and say which to choose."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, as_completed
from dataclasses import dataclass, replace

from hil_rig.benches.baselines import BASELINES, OPTIMUM, TUNED_CURVE
from hil_rig.study.curves import FAVOURITE
from hil_rig.study.evidence import Evidence
from hil_rig.study.goals import Goals, simplicity
from hil_rig.study.trials import Failure, Submit, Trial, trials_of
from hil_rig.study.variations import pooled
from sim_plant.scenario import Scenario

_ROUNDING_PCT = 1e-4  # of the time out of limits


@dataclass(frozen=True, slots=True, kw_only=True)
class Comparison:
    goals: Goals
    faults: list[str]  # the kinds that the scenario has
    runs: dict[str, Evidence]  # the simplest first, and the optimum last
    variations: dict[str, dict[str, Evidence]]  # by label, the runs that went into those
    shown: str  # the hardest with no control, whose details those have
    failures: dict[str, Failure]

    @property
    def candidates(self) -> list[Evidence]:
        """Those that can be run on a real feeder."""
        return [run for law, run in self.runs.items() if law != OPTIMUM and not run.law_failures]

    @property
    def choice(self) -> Evidence:
        return self.goals.choice(self.candidates)

    def simpler(self, law: str) -> str | None:
        """A simpler law that is as good."""
        if law == OPTIMUM or self.runs[law].law_failures:
            return None
        found = self.goals.simplest_like(self.runs[law], self.candidates).scores.law
        return None if found == law else found


def compare(
    scenarios: Mapping[str, Scenario],
    laws: Sequence[str],
    goals: Goals,
    submit: Submit,
    tell: Callable[[str], None],
    with_optimum: bool = True,
) -> Comparison:
    """`scenarios` are the variations, by label."""
    names = [*sorted({*BASELINES, TUNED_CURVE, *laws}, key=simplicity), OPTIMUM]
    kinds = sorted({fault.kind for scenario in scenarios.values() for fault in scenario.fault})
    # The optimum's linear model is of one network.
    if not with_optimum or {"switch", "stiff-grid"} & set(kinds):
        names.remove(OPTIMUM)
    trials = [
        t for law in names for scenario in scenarios.values() for t in trials_of(scenario, law)
    ]
    results: dict[tuple[str, int], list[Evidence]] = defaultdict(list)
    failures = {}
    for trial, result in zip(trials, _run_all(trials, goals, submit, tell), strict=True):
        if isinstance(result, Failure):
            failures[trial.law] = result
        else:
            results[trial.law, trial.curve].append(result)
    whole = {key: runs for key, runs in results.items() if len(runs) == len(scenarios)}
    yardstick = next(iter(whole.values()), [])
    shown = max(range(len(yardstick)), key=lambda k: _hardness(yardstick[k]), default=0)
    runs, each = {}, {}
    for law in names:
        if tried := [
            (pooled(found, shown), found) for key, found in whole.items() if key[0] == law
        ]:
            best = goals.best([run for run, _ in reversed(tried)])
            runs[law], each[law] = next(pair for pair in tried if pair[0] is best)
    return Comparison(
        goals=goals,
        faults=kinds,
        runs=runs,
        variations={
            label: {law: each[law][k] for law in each} for k, label in enumerate(scenarios)
        },
        shown=list(scenarios)[shown],
        failures={law: failures[law] for law in names if law not in runs},
    )


def _run_all(
    trials: Sequence[Trial], goals: Goals, submit: Submit, tell: Callable[[str], None]
) -> list[Evidence | Failure]:
    """One curve runs first, and the others give up once they have lost to it.

    `Goals.best` takes the least miss. So a curve has lost when, in any variation, its time out of
    limits alone misses by more than that one does on both goals.
    """
    results: dict[int, Evidence | Failure] = {}

    def collect(futures: Mapping[Future[Evidence | Failure], int]) -> None:
        for future in as_completed(futures):
            k = futures[future]
            results[k] = future.result()
            tell(f"{len(results)} of {len(trials)} runs are done: {trials[k].law}")

    curves = {k: trial for k, trial in enumerate(trials) if trial.law == TUNED_CURVE}
    favourite = {submit(trial): k for k, trial in curves.items() if trial.curve == FAVOURITE}
    slow_first = reversed(range(len(trials)))
    others = {submit(trials[k]): k for k in slow_first if k not in curves}
    collect(favourite)
    lost_pct = goals.out_pct + _miss_pct([*results.values()], goals) + _ROUNDING_PCT
    rivals = {
        submit(replace(trial, give_up_pct=lost_pct)): k
        for k, trial in curves.items()
        if trial.curve != FAVOURITE
    }
    collect(others | rivals)
    return [results[k] for k in range(len(trials))]


def _miss_pct(results: Sequence[Evidence | Failure], goals: Goals) -> float:
    runs = [result for result in results if isinstance(result, Evidence)]
    return goals.miss_pct(pooled(runs)) if len(runs) == len(results) else math.inf


def _hardness(run: Evidence) -> tuple[float, float]:
    return run.figures.out_pct, run.scores.peak_pu
