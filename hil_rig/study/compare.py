"""Run laws beside the baselines, and say which to choose."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass

from hil_rig.baselines import BASELINES, OPTIMUM, TUNED_CURVE
from hil_rig.study.evidence import Evidence
from hil_rig.study.goals import Goals, simplicity
from hil_rig.study.trials import Failure, run_trial, trials_of
from sim_plant.scenario import Scenario


@dataclass(frozen=True, slots=True, kw_only=True)
class Comparison:
    goals: Goals
    faults: list[str]  # the kinds that the scenario has
    runs: dict[str, Evidence]  # the simplest first, and the optimum last
    failures: dict[str, Failure]

    @property
    def candidates(self) -> list[Evidence]:
        """Those that can be run on a real feeder."""
        return [run for law, run in self.runs.items() if law != OPTIMUM]

    @property
    def choice(self) -> Evidence:
        return self.goals.simplest_like(self.goals.best(self.candidates), self.candidates)

    def simpler(self, law: str) -> str | None:
        """A simpler law that is as good."""
        if law == OPTIMUM:
            return None
        found = self.goals.simplest_like(self.runs[law], self.candidates).scores.law
        return None if found == law else found


def compare(
    scenario: Scenario,
    laws: Sequence[str],
    goals: Goals,
    pool: Executor,
    tell: Callable[[str], None],
) -> Comparison:
    names = [*sorted({*BASELINES, TUNED_CURVE, *laws}, key=simplicity), OPTIMUM]
    kinds = sorted({fault.kind for fault in scenario.fault})
    if "switch" in kinds:  # its linear model is of one topology
        names.remove(OPTIMUM)
    trials = [trial for law in names for trial in trials_of(scenario, law)]
    futures = {pool.submit(run_trial, trial): trial.law for trial in reversed(trials)}  # slow first
    for done, future in enumerate(as_completed(futures), 1):
        tell(f"{done} of {len(trials)} runs are done: {futures[future]}")
    found: dict[str, list[Evidence]] = defaultdict(list)
    failures = {}
    for future, law in futures.items():
        if isinstance(result := future.result(), Failure):
            failures[law] = result
        else:
            found[law].append(result)
    return Comparison(
        goals=goals,
        faults=kinds,
        runs={law: goals.best(found[law]) for law in names if law in found},
        failures={law: failures[law] for law in names if law not in found},
    )
