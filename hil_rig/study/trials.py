"""One run of a study, which any process can make."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace

from edge_controller.base.errors import InputError, RunError
from hil_rig.benches.baselines import OPTIMUM, TUNED_CURVE, plant_for
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.study import curves
from hil_rig.study.evidence import Evidence, Recorder
from hil_rig.study.optimum import IdealPlant
from sim_plant.scenario import Scenario


@dataclass(frozen=True, slots=True, kw_only=True)
class Trial:
    scenario: Scenario
    law: str
    curve: int = 0  # which candidate, under `tuned-curve`
    give_up_pct: float = math.inf  # of the whole run's time, spent out of limits


@dataclass(frozen=True, slots=True)
class Failure:
    reason: str
    bad_input: bool = False


GAVE_UP = Failure("It was out of limits for too long.")
Submit = Callable[[Trial], Future[Evidence | Failure]]


def trials_of(scenario: Scenario, law: str, give_up_pct: float = math.inf) -> list[Trial]:
    return [
        Trial(scenario=scenario, law=law, curve=number, give_up_pct=give_up_pct)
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
        plant.inverters.curves = curves.candidate(trial.curve, scenario.control)
        note = curves.in_words(plant.inverters.curves)
    if isinstance(plant, IdealPlant) and any(len(zone) > 1 for zone in plant.zones):
        note = f"The inverters move in {len(plant.zones)} zones, so the true optimum is lower."
    bench = MemoryBench(plant, [] if law == OPTIMUM else documents_for(plant, law))
    recorder = Recorder(plant, law)
    for index in range(scenario.steps):
        recorder.add(bench.step(index), bench.writes, bench.messages)
        if 100 * recorder.out_steps > trial.give_up_pct * recorder.scored_steps:
            return GAVE_UP
    return replace(recorder.evidence(), note=note)
