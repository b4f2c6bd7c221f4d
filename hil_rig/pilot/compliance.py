"""Ten-minute means against ANSI C84.1 or EN 50160. `docs/pilot/history.md` has the rules."""

from dataclasses import dataclass

import numpy as np

from hil_rig.pilot.minutes import DAY, Site

ANSI, EN = "ansi-c84.1", "en-50160"
# The normal range, and the wider one.
RANGES_PU = {ANSI: ((0.95, 1.05), (0.917, 1.058)), EN: ((0.9, 1.1), (0.85, 1.1))}
_LEAST_S = 300.0  # of ten minutes, for their mean to count
_EN_SHARE = 0.95  # of each week


@dataclass(frozen=True, slots=True, kw_only=True)
class Compliance:
    means: int
    within_pct: float | None  # the normal range
    within_wider_pct: float | None
    highest_mean_pu: float | None
    lowest_mean_pu: float | None
    complies: bool | None
    verdict: str


def compliance(site: Site, standard: str, counted: np.ndarray) -> Compliance:
    """`counted` picks the minutes."""
    periods, place = np.unique(site.minute // 10, return_inverse=True)
    weights_s = site.measured_s * counted
    seconds = np.bincount(place, weights_s)
    enough = seconds >= _LEAST_S
    low_pu, high_pu = (
        (np.bincount(place, np.nan_to_num(v_pu) * weights_s)[enough] / seconds[enough]).round(4)
        for v_pu in (site.v_low_pu, site.v_high_pu)
    )
    if not enough.any():
        return Compliance(
            means=0,
            within_pct=None,
            within_wider_pct=None,
            highest_mean_pu=None,
            lowest_mean_pu=None,
            complies=None,
            verdict="too little data",
        )
    normal, wider = ((low <= low_pu) & (high_pu <= high) for low, high in RANGES_PU[standard])
    if standard == EN:
        weeks = (periods[enough] - periods[enough][0]) * 10 // (7 * DAY)
        each_week = all(normal[weeks == week].mean() >= _EN_SHARE for week in np.unique(weeks))
        complies = bool(each_week and wider.all())
        verdict = "complies" if complies else "does not comply"
    else:
        complies = bool(normal.all())
        verdict = "in range A" if complies else "in range B" if wider.all() else "beyond range B"
    return Compliance(
        means=len(normal),
        within_pct=round(100 * float(normal.mean()), 2),
        within_wider_pct=round(100 * float(wider.mean()), 2),
        highest_mean_pu=float(high_pu.max()),
        lowest_mean_pu=float(low_pu.min()),
        complies=complies,
        verdict=verdict,
    )
