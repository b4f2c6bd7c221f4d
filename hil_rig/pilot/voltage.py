"""The voltage in control and in shadow, cycle by cycle. It needs no whole day of either."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil_rig.pilot.minutes import Spell

_SLOTS = 120
_SUMMED = ("measured_s", "over_s", "under_s")
_LEAST = ("start_s", "lowest_pu", "v_low_pu")
_MOST = ("end_s", "v_high_pu", "highest_pu")


@dataclass(frozen=True, slots=True, kw_only=True)
class Exposure:
    measured_min: float
    over_min: float
    under_min: float
    beyond_pct: float
    lowest_pu: float
    highest_pu: float
    lowest_minute_pu: float  # its mean
    highest_minute_pu: float


def exposure(spells: Sequence[Spell]) -> Exposure | None:
    """Over all of them."""
    if not spells:
        return None
    measured_s, over_s, under_s = (
        sum(float(getattr(spell, key).sum()) for spell in spells) for key in _SUMMED
    )
    return Exposure(
        measured_min=round(measured_s / 60, 3),
        over_min=round(over_s / 60, 3),
        under_min=round(under_s / 60, 3),
        beyond_pct=round(min(100 * (over_s + under_s) / measured_s, 100), 4),
        lowest_pu=min(float(spell.lowest_pu.min()) for spell in spells),
        highest_pu=max(float(spell.highest_pu.max()) for spell in spells),
        lowest_minute_pu=round(min(float(spell.v_low_pu.min()) for spell in spells), 4),
        highest_minute_pu=round(max(float(spell.v_high_pu.max()) for spell in spells), 4),
    )


def totalled(spell: Spell) -> Spell:
    """As one entry, which gives the same exposure."""
    sums = {key: getattr(spell, key).sum(keepdims=True) for key in _SUMMED}
    least = {key: getattr(spell, key).min(keepdims=True) for key in _LEAST}
    return Spell(**sums, **least, **{key: getattr(spell, key).max(keepdims=True) for key in _MOST})


class Trace:
    """The extremes in each slot of time, so that no excursion is averaged away."""

    def __init__(self, first_minute: int, last_minute: int) -> None:
        self._first_s = 60 * first_minute
        self._slot_s = 60 * -(-(last_minute - first_minute + 1) // _SLOTS)
        self._least = np.full((len(_LEAST), _SLOTS), np.inf)
        self._most = np.full((len(_MOST), _SLOTS), -np.inf)

    def add(self, spell: Spell) -> None:
        slot = np.clip((spell.start_s - self._first_s) // self._slot_s, 0, _SLOTS - 1).astype(int)
        for least, key in zip(self._least, _LEAST, strict=True):
            np.minimum.at(least, slot, getattr(spell, key))
        for most, key in zip(self._most, _MOST, strict=True):
            np.maximum.at(most, slot, getattr(spell, key))

    def slots(self) -> list[dict[str, float]]:
        columns = np.vstack([self._least, self._most]).T
        return [
            dict(zip((*_LEAST, *_MOST), column.round(4).tolist(), strict=True))
            for column in columns[np.isfinite(columns[:, 0])]
        ]
