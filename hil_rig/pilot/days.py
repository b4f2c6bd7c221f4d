"""A site's days, sorted into those under control and those in shadow."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from hil_rig.pilot.minutes import DAY, Site

_PURE = 0.9  # of its producing time; any other day is "mixed"
_PRODUCING_PU = 0.02
_SUNNY_PU = 0.5


@dataclass(frozen=True, slots=True, kw_only=True)
class Day:
    site: str
    date: str
    kind: str
    measured_h: float
    over_min: float
    under_min: float
    peak_pu: float | None
    produced_kwh: float
    reactive_kvarh: float
    sunny_min: float
    sunny_over_min: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Days:
    """Means for one site and one day."""

    site_days: int
    over_min: float
    under_min: float
    peak_pu: float | None
    produced_kwh: float
    reactive_kvarh: float
    sunny_min: float
    over_while_sunny_pct: float | None


def days_of(site: Site) -> list[Day]:
    inverters = site.inverters.values()
    p_w, q_var, held = (
        sum((np.nan_to_num(getattr(i, key)) for i in inverters), np.zeros(len(site.minute)))
        for key in ("p_w", "q_var", "held_share")
    )
    p_pu = p_w / max(sum(inverter.w_max for inverter in inverters), 1)
    producing, sunny = (p_pu > _PRODUCING_PU) | (held > 0.5), (p_pu > _SUNNY_PU) | (held > 0.5)
    days = []
    order = np.argsort(site.local_minute // DAY, kind="stable")
    numbers, starts = np.unique(site.local_minute[order] // DAY, return_index=True)
    for number, on in zip(numbers, np.split(order, starts[1:]), strict=True):
        telling = on[producing[on]] if producing[on].any() else on
        share = site.control_s[telling].sum() / site.seconds[telling].sum()
        kind = "control" if share >= _PURE else "shadow" if share <= 1 - _PURE else "mixed"
        day = Day(
            site=site.name,
            date=str(date(1970, 1, 1) + timedelta(days=int(number))),
            kind=kind if producing[on].any() else "dark",
            measured_h=_rounded(site.measured_s[on].sum() / 3600),
            over_min=_rounded(site.over_s[on].sum() / 60),
            under_min=_rounded(site.under_s[on].sum() / 60),
            peak_pu=float(site.peak_pu[on].max()) or None,
            produced_kwh=_rounded(p_w[on] @ site.seconds[on] / 3.6e6),
            reactive_kvarh=_rounded(q_var[on] @ site.seconds[on] / 3.6e6),
            sunny_min=_rounded(site.measured_s[on[sunny[on]]].sum() / 60),
            sunny_over_min=_rounded(site.over_s[on[sunny[on]]].sum() / 60),
        )
        days.append(day)
    return days


def mean_of(days: Sequence[Day]) -> Days | None:
    if not days:
        return None

    def mean(key: str) -> float:
        return _rounded(np.mean([getattr(day, key) for day in days]))

    sunny_min = sum(day.sunny_min for day in days)
    sunny_over_min = sum(day.sunny_over_min for day in days)
    return Days(
        site_days=len(days),
        over_min=mean("over_min"),
        under_min=mean("under_min"),
        peak_pu=max(filter(None, (day.peak_pu for day in days)), default=None),
        produced_kwh=mean("produced_kwh"),
        reactive_kvarh=mean("reactive_kvarh"),
        sunny_min=mean("sunny_min"),
        over_while_sunny_pct=_rounded(100 * sunny_over_min / sunny_min) if sunny_min else None,
    )


def _rounded(value: float | np.floating | np.ndarray) -> float:
    return round(float(value), 3)
