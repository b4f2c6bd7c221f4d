"""The sites' reports under `coordinated`, gathered by zone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from edge_controller.laws.coordinated import PCC, REPORT
from edge_controller.laws.coordinators.dispatch import Array
from edge_controller.laws.roles import Inbox, heard

_PLAUSIBLE_PU = (0.7, 1.3)


@dataclass(frozen=True, slots=True, kw_only=True)
class Reports:
    """Powers are in per unit of each zone's planned kVA. A silent zone's voltages are NaN."""

    sites: list[str]
    volts_pu: Array  # a row of the highest and one of the lowest, as the dispatch is to take them
    pcc_pu: Array  # likewise, as measured
    live: Array  # the kVA that reports
    p: Array
    q: Array
    room: Array
    sun: Array
    clear: Array  # the sun before the last cloud


def gather(inbox: Inbox, zone_of: Mapping[str, int], kva: Array) -> Reports | None:
    found = {
        name: values
        for name, values in heard(inbox, zone_of, *REPORT).items()
        if _PLAUSIBLE_PU[0] <= values["v_low_pu"] and values["v_high_pu"] <= _PLAUSIBLE_PU[1]
    }
    if not found:
        return None
    zones = [zone_of[name] for name in found]
    low, high, *powers = np.array([[values[key] for values in found.values()] for key in REPORT])
    # A gateway of the first release sends only the one pair of voltages.
    pcc_low, pcc_high = (
        np.clip([values.get(key, values[other]) for values in found.values()], *_PLAUSIBLE_PU)
        for key, other in zip(PCC, REPORT, strict=False)
    )
    # No report counts for more than its zone's planned size.
    live, p, q, room, sun, clear = (
        np.clip(np.bincount(zones, power, len(kva)) / kva, -1, 1) for power in powers
    )
    live, room, sun = (np.maximum(values, 0.0) for values in (live, room, sun))
    return Reports(
        sites=list(found),
        volts_pu=_extremes(zones, high, low, len(kva)),
        pcc_pu=_extremes(zones, pcc_high, pcc_low, len(kva)),
        live=live,
        p=p,
        q=q,
        room=room,
        sun=sun,
        clear=np.maximum(clear, sun),
    )


def _extremes(zones: list[int], high: Array, low: Array, count: int) -> Array:
    found = np.full((2, count), np.nan)
    np.fmax.at(found[0], zones, high)
    np.fmin.at(found[1], zones, low)
    return found
