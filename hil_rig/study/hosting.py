"""The most solar that a law can hold: a search over `pv.growth`.

It takes it that a law which fails at one size fails at every larger one.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

from hil_rig.study.evidence import Evidence
from hil_rig.study.goals import Goals
from hil_rig.study.trials import GAVE_UP, run_trial, trials_of
from sim_plant.scenario import Scenario
from voltwarden_common.errors import InputError

SMALLEST, LARGEST = 1 / 64, 16.0  # multiples of the scenario's own solar
PRECISION = 0.05


@dataclass(frozen=True, slots=True, kw_only=True)
class Capacity:
    law: str
    growth: float  # 0 if even the smallest size fails
    run: Evidence | None  # at that size
    limited_by: str | None  # None if even the largest size holds


def hosting(
    scenario: Scenario,
    laws: Sequence[str],
    goals: Goals,
    pool: Executor,
    tell: Callable[[str], None],
) -> list[Capacity]:
    # A thread for each law only waits for its runs.
    searches = ThreadPoolExecutor(len(laws))
    try:
        return list(searches.map(lambda law: _search(scenario, law, goals, pool, tell), laws))
    finally:
        searches.shutdown(wait=False)


def _search(
    scenario: Scenario, law: str, goals: Goals, pool: Executor, tell: Callable[[str], None]
) -> Capacity:
    held, failed, factor = 0.0, math.inf, 1.0
    run, limit = None, None
    while SMALLEST <= factor <= LARGEST and failed > held * (1 + PRECISION):
        growth = float(f"{scenario.pv.growth * factor:.4g}")
        found = _try(scenario.changed("pv", growth=growth), law, goals, pool)
        if isinstance(found, str):
            failed, limit = factor, found
        else:
            held, run = factor, found
        tell(f"{law} {'fails' if failed == factor else 'holds'} at pv.growth = {growth:g}")
        factor = 2 * held if failed == math.inf else math.sqrt(held * failed) or failed / 2
    growth = float(f"{scenario.pv.growth * held:.4g}")
    return Capacity(law=law, growth=growth, run=run, limited_by=limit)


def _try(scenario: Scenario, law: str, goals: Goals, pool: Executor) -> Evidence | str:
    """The run, or the goal that it misses."""
    limit = "the power flow"
    for trial in trials_of(scenario, law, goals.out_pct):
        found = pool.submit(run_trial, trial).result()
        if isinstance(found, Evidence):
            if goals.met_by(found):
                return found
            limit = "curtailment"
        elif found.bad_input:
            raise InputError(found.reason)
        elif found == GAVE_UP and limit != "curtailment":
            limit = "voltage"
    return limit
