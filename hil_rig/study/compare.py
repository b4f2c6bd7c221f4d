"""Run laws beside the baselines, and say which to choose."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass

from hil_rig.benches.baselines import BASELINES, OPTIMUM, TUNED_CURVE
from hil_rig.study.evidence import Evidence
from hil_rig.study.goals import Goals, simplicity
from hil_rig.study.trials import Failure, Submit, trials_of
from hil_rig.study.variations import pooled
from sim_plant.scenario import Scenario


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
        return self.goals.simplest_like(self.goals.best(self.candidates), self.candidates)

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
) -> Comparison:
    """`scenarios` are the variations, by label."""
    names = [*sorted({*BASELINES, TUNED_CURVE, *laws}, key=simplicity), OPTIMUM]
    kinds = sorted({fault.kind for scenario in scenarios.values() for fault in scenario.fault})
    if {"switch", "stiff-grid"} & set(kinds):  # its linear model is of one network
        names.remove(OPTIMUM)
    trials = [
        t for law in names for scenario in scenarios.values() for t in trials_of(scenario, law)
    ]
    futures = {submit(trial): trial for trial in reversed(trials)}  # the slow ones first
    for done, future in enumerate(as_completed(futures), 1):
        future.result()
        tell(f"{done} of {len(trials)} runs are done: {futures[future].law}")
    results: dict[tuple[str, int], list[Evidence]] = defaultdict(list)
    failures = {}
    for future, trial in reversed(futures.items()):
        if isinstance(result := future.result(), Failure):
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


def _hardness(run: Evidence) -> tuple[float, float]:
    return run.figures.out_pct, run.scores.peak_pu
