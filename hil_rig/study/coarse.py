"""What to tell the user whose solar data is too coarse to test a law."""

import numpy as np

from edge_controller.base.tables.series import Series
from sim_plant import weather
from sim_plant.plant import Plant
from sim_plant.variability import COARSE_S, step_between

_EDGE_S, _EDGE_SHARE = 30, 0.2  # a cloud's edge moves the sun by this share of it, in this time


def coarse_sun(plant: Plant) -> list[str]:
    """One sentence or none. Only the scored time counts."""
    scenario, count = plant.scenario, len(plant.sites)
    pv, start_s, end_s = (
        scenario.pv,
        scenario.time.start + scenario.time.settle_s,
        scenario.time.end,
    )
    records = weather.own_records(scenario, plant.feeder)
    if pv.profile:
        records = dict.fromkeys(range(count), scenario.series(pv.profile, "pv")) | records
    distinct = {id(record): record for record in records.values()}
    steps_s = {key: step_between(record, start_s, end_s) for key, record in distinct.items()}
    coarse = [k for k, record in records.items() if steps_s[id(record)] >= COARSE_S]
    if not coarse:
        return []
    whose = f" of {len(coarse)} of the {count} sites" * (len(coarse) < count)
    said = f"The solar data{whose} is coarse ({_in_words(max(steps_s.values()))})"
    if not pv.variability:
        return [
            f"{said}, so it has no cloud edges, and every law looks better than it is. Set "
            "pv.variability = 1 to add seeded clouds that keep each interval's energy."
        ]
    own = weather.own_suns(scenario, plant.feeder)
    if not any(_has_an_edge(own.get(k, plant.sun), start_s, end_s, pv.variability) for k in coarse):
        return [
            f"{said}, and pv.variability put no cloud edge into the scored time, so every law "
            "looks better than it is. Run for longer, or with another seed. Sun at the inverters' "
            "rating leaves no room for clouds: lower pv.scale, or take a cloudier day."
        ]
    return [
        f"{said}, so its cloud edges are made up, with pv.variability = {pv.variability:g}. "
        "Other clouds give other figures, and compare --seeds tries several."
    ]


def _has_an_edge(sun: Series, start_s: float, end_s: float, depth: float) -> bool:
    sun_pu = np.interp(np.arange(start_s, end_s), sun.times_s, sun.values_pu)
    lag = min(_EDGE_S, len(sun_pu) - 1)
    changes_pu = np.abs(sun_pu[lag:] - sun_pu[: len(sun_pu) - lag])
    return bool(changes_pu.max() > _EDGE_SHARE * depth * sun_pu.max())


def _in_words(step_s: float) -> str:
    if named := {3600: "hourly", 1800: "half-hourly"}.get(round(step_s)):
        return named
    size, unit = (3600, "h") if step_s > 3600 else (60, "min") if step_s >= 60 else (1, "s")
    return f"a sample every {step_s / size:.3g} {unit}"
