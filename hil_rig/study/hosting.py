"""The most solar that a law can hold: a search over `pv.growth`.

It takes it that a law which fails at one size fails at every larger one.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from edge_controller.base.errors import InputError
from hil_rig.study.evidence import Evidence
from hil_rig.study.goals import Goals
from hil_rig.study.trials import GAVE_UP, Failure, Submit, trials_of
from hil_rig.study.variations import pooled
from sim_plant.scenario import Scenario

SMALLEST, LARGEST = 1 / 64, 16.0  # multiples of the scenario's own solar
PRECISION = 0.05


@dataclass(frozen=True, slots=True, kw_only=True)
class Capacity:
    law: str
    growth: float  # 0 if even the smallest size fails
    run: Evidence | None  # at that size
    limited_by: str | None  # None if even the largest size holds
    law_failures: tuple[str, ...] = ()  # of the run that had the most


def hosting(
    scenarios: Sequence[Scenario],
    laws: Sequence[str],
    goals: Goals,
    submit: Submit,
    tell: Callable[[str], None],
) -> list[Capacity]:
    # A thread for each law only waits for its runs.
    searches = ThreadPoolExecutor(len(laws))
    try:
        return list(searches.map(lambda law: _search(scenarios, law, goals, submit, tell), laws))
    finally:
        searches.shutdown(wait=False)


def _search(
    scenarios: Sequence[Scenario],
    law: str,
    goals: Goals,
    submit: Submit,
    tell: Callable[[str], None],
) -> Capacity:
    held, failed, factor = 0.0, math.inf, 1.0
    run, limit = None, None
    alarms: list[tuple[str, ...]] = []
    while SMALLEST <= factor <= LARGEST and failed > held * (1 + PRECISION):
        growth = float(f"{scenarios[0].pv.growth * factor:.4g}")
        grown = [s.changed("pv", growth=growth) for s in scenarios]
        found = _try(grown, law, goals, submit, alarms)
        if isinstance(found, str):
            failed, limit = factor, found
        else:
            held, run = factor, found
        tell(f"{law} {'fails' if failed == factor else 'holds'} at pv.growth = {growth:g}")
        factor = 2 * held if failed == math.inf else math.sqrt(held * failed) or failed / 2
    growth = float(f"{scenarios[0].pv.growth * held:.4g}")
    most = max(alarms, key=len)
    return Capacity(law=law, growth=growth, run=run, limited_by=limit, law_failures=most)


def _try(
    scenarios: Sequence[Scenario],
    law: str,
    goals: Goals,
    submit: Submit,
    alarms: list[tuple[str, ...]],
) -> Evidence | str:
    """The variations' runs taken together, or the goal that one misses. It adds to `alarms`."""
    limit = "the power flow"
    for trials in zip(*(trials_of(s, law, goals.out_pct) for s in scenarios), strict=True):
        results = [future.result() for future in list(map(submit, trials))]
        runs = [result for result in results if isinstance(result, Evidence)]
        for result in results:
            alarms.append(result.law_failures)
            if isinstance(result, Failure) and result.bad_input:
                raise InputError(result.reason)
        if len(runs) == len(results):
            if goals.met_by(found := pooled(runs)):
                return found
            limit = "curtailment"
        elif GAVE_UP in results and limit != "curtailment":
            limit = "voltage"
    return limit
