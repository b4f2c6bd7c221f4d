"""One scenario under several seeds, days and placements, and their runs taken together."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, replace
from datetime import date
from statistics import fmean
from typing import Any

from edge_controller.base.errors import InputError
from hil_rig.study.evidence import Evidence
from sim_plant.scenario import Scenario

MOST = 10_000
# A law must meet the goals in every variation, so these count at their worst.
_WORST = (
    *("out_pct", "over_pct", "under_pct", "others_out_pct", "means_out_pct", "peak_pu"),
    *("worst_site_curtailed_pct", "tripped_sites", "settle_tripped_sites"),
)


def variations(
    scenario: Scenario, seeds: int, days: Sequence[date], placements: int
) -> dict[str, Scenario]:
    """By label. Seeds count up from the scenario's own."""
    pv, first = scenario.pv, scenario.time.seed
    drawn = pv.share < 1 or (isinstance(pv.controlled, float) and 0 < pv.controlled < 1)
    if placements > 1 and not drawn:
        raise InputError(
            f"{scenario.path} places its inverters with no draw. Leave out --placements, or set "
            "pv.share or pv.controlled below 1."
        )
    if seeds * max(len(days), 1) * placements > MOST:
        raise InputError(f"That is over {MOST} variations. Give fewer seeds, days or placements.")
    placed_by = first if pv.seed is None else pv.seed
    dates: Sequence[date | None] = [*days] or [scenario.time.date]
    found = {}
    for day, seed, placement in itertools.product(
        dates,
        range(first, first + seeds),
        range(placed_by, placed_by + placements),
    ):
        parts = [f"{day}"] * bool(days) + [f"seed {seed}"] * (seeds > 1)
        label = ", ".join(parts + [f"placement {placement}"] * (placements > 1))
        found[label] = scenario.changed("time", seed=seed, date=day).changed("pv", seed=placement)
    return found


def pooled(runs: Sequence[Evidence], shown: int = 0) -> Evidence:
    """The goals' figures at their worst, and the costs as means. Details are the shown run's."""
    run = runs[shown]
    if len(runs) == 1:
        return run
    scores = _together([asdict(each.scores) for each in runs], asdict(run.scores))
    figures = _together([asdict(each.figures) for each in runs], asdict(run.figures))
    return replace(
        run,
        scores=replace(run.scores, **scores),
        figures=replace(run.figures, **figures),
        law_failures=max((each.law_failures for each in runs), key=len),
    )


def _together(rows: list[dict[str, Any]], shown: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for key in shown.keys() - {"law", "sites"}:
        values = [row[key] for row in rows if row[key] is not None]
        if key in _WORST:
            found[key] = max(values, default=None)
        elif key == "lowest_pu":
            found[key] = min(values)
        else:
            found[key] = round(fmean(values), None if isinstance(shown[key], int) else 4)
    return found
