"""Estimate the energy that control cost each site. A held inverter does not tell what it had."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from hil_rig.pilot.minutes import DAY, FIRST_MINUTE, Inverter, Site, ratio
from sim_plant.ieee1547 import Array

METHOD = (
    "An inverter counts as held while it is at its cap, or at its kVA limit with vars. What it "
    "could have given in that minute is taken from the pilot's other inverters that were not held, "
    "scaled by how the two compare at that hour when neither is. If all were held, it is its own "
    "highest free output at that time of day within a week, which errs high under haze. Failing "
    "that, it is a straight line between its free minutes, which errs low. The upper bound takes "
    "its rating."
)
_WEEK = 7
_BARELY_HELD = 0.1  # of a minute
_LEAST_SUN_PU = 0.05
_MOST_SUN_PU = 1.2  # so that one site's wild reading cannot swamp the others' estimates
_LEAST_SHARED = 10  # minutes in that hour of the day, for a scale to be trusted


@dataclass(frozen=True, slots=True, kw_only=True)
class Curtailment:
    produced_kwh: float
    estimated_kwh: float
    estimated_pct: float | None  # of what it could have produced
    at_most_kwh: float
    held_hours: float
    hours_by_method: dict[str, float]


class Sun:
    """What the pilot's free inverters gave in each minute."""

    def __init__(self, last_minute: int) -> None:
        self._total_pu, self._count = np.zeros((2, max(last_minute - FIRST_MINUTE + 1, 0)))

    def add(self, site: Site) -> None:
        for inverter in site.inverters.values():
            free_pu = _free_pu(inverter)
            shining = free_pu > 0  # one that has tripped says nothing of the sun
            self._total_pu[site.minute - FIRST_MINUTE] += np.nan_to_num(free_pu) * shining
            self._count[site.minute - FIRST_MINUTE] += shining

    def at(self, site: Site) -> tuple[Array, Array]:
        return self._total_pu[site.minute - FIRST_MINUTE], self._count[site.minute - FIRST_MINUTE]


def curtailment_of(site: Site, sun: Sun) -> Curtailment:
    """The sun must have been given every site."""
    total_pu, count = sun.at(site)
    produced_kwh = estimated_kwh = at_most_kwh = 0.0
    hours, by_method = site.seconds / 3600, Counter[str]()
    for inverter in site.inverters.values():
        free_pu, held_h = _free_pu(inverter), np.nan_to_num(inverter.held_share) * hours
        own = free_pu > 0
        others_pu = ratio(total_pu - np.nan_to_num(free_pu) * own, count - own)
        available_pu = np.full(len(hours), np.nan)
        for method, guess_pu in (
            ("other inverters", others_pu * _scale(site, free_pu, others_pu)),
            ("its own clear days", _envelope_pu(site, free_pu)),
            ("a straight line", _line_pu(site, inverter)),
        ):
            taken = np.isnan(available_pu) & ~np.isnan(guess_pu)
            available_pu[taken] = guess_pu[taken]
            by_method[method] += held_h[taken].sum()
        kw, held_pu = inverter.w_max / 1000, inverter.held_p_w / inverter.w_max
        produced_kwh += np.nansum(inverter.p_w * hours) / 1000
        estimated_kwh += kw * np.nansum(
            held_h * np.maximum(np.minimum(available_pu, 1) - held_pu, 0)
        )
        at_most_kwh += kw * np.nansum(held_h * np.maximum(1 - held_pu, 0))
    possible_kwh = float(produced_kwh + estimated_kwh)
    return Curtailment(
        produced_kwh=round(float(produced_kwh), 3),
        estimated_kwh=round(float(estimated_kwh), 3),
        estimated_pct=round(100 * float(estimated_kwh) / possible_kwh, 2) if possible_kwh else None,
        at_most_kwh=round(float(at_most_kwh), 3),
        held_hours=round(float(sum(by_method.values())), 3),
        hours_by_method={method: round(float(h), 3) for method, h in by_method.items() if h},
    )


def _free_pu(inverter: Inverter) -> Array:
    p_pu = np.minimum(inverter.p_w / inverter.w_max, _MOST_SUN_PU)
    return np.where(inverter.held_share < _BARELY_HELD, p_pu, np.nan)


def _scale(site: Site, free_pu: Array, others_pu: Array) -> Array:
    """Roofs face different ways, so it goes by the hour of the day where it can."""
    both = (free_pu > _LEAST_SUN_PU) & (others_pu > _LEAST_SUN_PU)
    hour = site.local_minute % DAY // 60
    own, theirs = (np.bincount(hour[both], v[both], 24) for v in (free_pu, others_pu))
    overall = own.sum() / theirs.sum() if both.any() else 1.0
    known = np.bincount(hour[both], minlength=24) >= _LEAST_SHARED
    scale: Array = np.where(known, ratio(own, theirs), overall)[hour]
    return scale


def _envelope_pu(site: Site, free_pu: Array) -> Array:
    days, day = np.unique(site.local_minute // DAY, return_inverse=True)
    slot = site.local_minute % DAY // 10
    highest_pu = np.full((len(days), DAY // 10), np.nan)
    np.fmax.at(highest_pu, (day, slot), free_pu)
    nearby_pu = np.array([np.fmax.reduce(highest_pu[abs(days - one) <= _WEEK]) for one in days])
    envelope_pu: Array = nearby_pu[day, slot]
    return envelope_pu


def _line_pu(site: Site, inverter: Inverter) -> Array:
    known = ~np.isnan(inverter.free_p_w)
    if not known.any():
        return inverter.held_p_w / inverter.w_max
    line_w: Array = np.interp(site.minute, site.minute[known], inverter.free_p_w[known])
    return line_w / inverter.w_max
