"""What `hil-rig run` prints beside its table."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from hil_rig.report import premises
from hil_rig.study.coarse import coarse_sun
from hil_rig.study.evidence import Evidence
from sim_plant.plant import Plant, time_of_day

_MOST_NAMED = 5
_TELLING_PCT = 0.1  # less is only the cycles in which a site wakes and finds its peers


def as_document(plant: Plant, run: Evidence) -> dict[str, Any]:
    """A row of `compare`, less what needs goals or other laws; and what the run rests on."""
    names = [site.name for site in plant.sites]
    return {
        **asdict(run.scores),
        **asdict(run.figures),
        "site_curtailed_pct": dict(zip(names, run.site_curtailed_pct, strict=True)),
        "law_failures": list(run.law_failures),
        **premises.as_document(plant),
    }


def remarks(plant: Plant, run: Evidence, first_trips_s: Mapping[int, float]) -> Iterator[str]:
    """What bears on the scores, and does not show in them."""
    figures = run.figures
    yield from coarse_sun(plant)
    if first_trips_s:
        trips = [f"{plant.sites[k].name} at {time_of_day(s)}" for k, s in first_trips_s.items()]
        more = f", and {len(trips) - _MOST_NAMED} more" * (len(trips) > _MOST_NAMED)
        yield (
            f"{len(trips)} of {len(plant.sites)} inverters tripped on voltage: "
            f"{', '.join(trips[:_MOST_NAMED])}{more}. What they lost counts as curtailed."
        )
        if figures.settle_tripped_sites:
            yield (
                f"{figures.settle_tripped_sites} of them tripped during time.settle_s, while the "
                "run came up. Raise it, to see whether the start is to blame."
            )
        elif not plant.scenario.time.settle_s:
            yield "time.settle_s is 0, so the run started uncontrolled in its full sun. Try 120."
    if figures.fallback_pct and figures.fallback_pct >= _TELLING_PCT:
        yield (
            f"The sites spent {figures.fallback_pct:.1f} % of their time below {run.scores.law}, "
            "on a fall-back."
        )
    if blocked_kwh := run.scores.blocked_discharge_kwh:
        yield f"{blocked_kwh:.2f} kWh of battery discharge was held back too."
    if figures.tap_moves or figures.capacitor_moves:
        yield f"Tap moves: {figures.tap_moves}. Capacitor moves: {figures.capacitor_moves}."
