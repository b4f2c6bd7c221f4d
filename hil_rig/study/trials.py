"""One run of a study, which any process can make."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path

from edge_controller.base.errors import InputError, RunError
from edge_controller.site.law_loader import file_of
from hil_rig.benches.baselines import OPTIMUM, TUNED_CURVE, plant_for
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.planning.overrides import Override, apply_overrides
from hil_rig.planning.site_files import from_anywhere
from hil_rig.study import curves
from hil_rig.study.evidence import Evidence, Recorder
from hil_rig.study.optimum import IdealPlant
from sim_plant.scenario import Scenario


@dataclass(frozen=True, slots=True, kw_only=True)
class Trial:
    scenario: Scenario
    law: str
    law_file: Path | None = None  # of a user's law, where this process finds it
    curve: int = 0  # which candidate, under `tuned-curve`
    give_up_pct: float = math.inf  # of the whole run's time, spent out of limits
    overrides: tuple[Override, ...] = ()  # of the law's parameters


@dataclass(frozen=True, slots=True)
class Failure:
    reason: str
    bad_input: bool = False
    law_failures: tuple[str, ...] = field(default=(), compare=False)  # as in `Evidence`


GAVE_UP = Failure("It was out of limits for too long.")
Submit = Callable[[Trial], Future[Evidence | Failure]]


def trials_of(scenario: Scenario, law: str, give_up_pct: float = math.inf) -> list[Trial]:
    file = file_of(from_anywhere(law), Path())
    return [
        Trial(scenario=scenario, law=law, law_file=file, curve=number, give_up_pct=give_up_pct)
        for number in range(curves.CANDIDATES if law == TUNED_CURVE else 1)
    ]


def run_trial(trial: Trial) -> Evidence | Failure:
    try:
        return _run(trial)
    except (InputError, RunError) as error:
        return Failure(str(error), isinstance(error, InputError))


def _run(trial: Trial) -> Evidence | Failure:
    scenario, law, note = trial.scenario, trial.law, ""
    plant = IdealPlant(scenario) if law == OPTIMUM else plant_for(scenario, law)
    if law == TUNED_CURVE:
        tuned = curves.candidate(trial.curve, scenario.control)
        controlled = [site.controlled for site in plant.sites]
        plant.inverters.retune(tuned, controlled)
        note = curves.in_words(tuned)
        if not all(controlled):
            note += f" Only the {sum(controlled)} controlled inverters are retuned."
    if isinstance(plant, IdealPlant) and any(len(zone) > 1 for zone in plant.zones):
        note = f"The inverters move in {len(plant.zones)} zones, so the true optimum is lower."
    found_as = f"{trial.law_file.resolve()}:{law.rpartition(':')[2]}" if trial.law_file else law
    documents = documents_for(plant, found_as)
    apply_overrides(law, documents, trial.overrides)
    bench = MemoryBench(plant, documents)
    recorder = Recorder(plant, law)
    for index in range(scenario.steps):
        recorder.add(bench.step(index), bench)
        if gave_up := 100 * recorder.out_steps > trial.give_up_pct * recorder.scored_steps:
            break
    alarms = tuple(line.replace(found_as, law) for line in bench.law_failures())
    if gave_up:
        return replace(GAVE_UP, law_failures=alarms)
    return replace(recorder.evidence(), note=note, law_failures=alarms)
