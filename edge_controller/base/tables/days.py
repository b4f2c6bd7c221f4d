"""Lay a profile's samples on one line of time, and find the wanted day on it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from edge_controller.base.tables.scan import CALENDAR_FROM, Day, RowError, Sample, Scan, day_number
from edge_controller.base.tables.stamps import DAY_S, NO_YEAR

_ORDERS = ("day-first", "month-first")
_TYPICAL_YEAR = 2025  # which a typical year's days are given, if none is asked for
_NIGHT_S = (0, 4 * 3600)  # in which clocks go back

Numbered = list[tuple[int, Day]]


@dataclass(frozen=True, slots=True, kw_only=True)
class Timeline:
    """Times count from the midnight that starts day `origin`."""

    origin: int
    samples: list[Sample]
    typical: bool  # its days belong to no year in particular

    @property
    def dated(self) -> bool:
        return self.origin >= CALENDAR_FROM


def lay_out(found: Scan, order: str | None, wanted: date | None) -> Timeline:
    days = list(found.days.values())
    numberings = [
        [(number, day) for day in days if (number := day.readings[k]) is not None]
        for k in (0, 1)
        if order in (None, _ORDERS[k])
    ]
    numberings = [numbered for numbered in numberings if len(numbered) == len(days)]
    if not numberings:
        raise ValueError("its dates do not all have the day and month in that order. Check dates")
    unsure = [t for t, d in found.days.items() if len(numberings) == 2 and len(set(d.readings)) > 1]
    for numbered in numberings:
        typical = _is_typical([number for number, _ in numbered])
        numbered = _in_one_year(numbered, wanted) if typical else numbered
        origin = min(number for number, _ in numbered)
        samples = sorted(
            (round((number - origin) * DAY_S + seconds, 6), value, row)
            for number, day in numbered
            for seconds, value, row in (day.samples or day.highest.values())
        )
        named = wanted and any(number == wanted.toordinal() for number, _ in numbered)
        if not unsure or is_one_day(samples, bool(named)):  # which serves for any date
            return Timeline(origin=origin, samples=samples, typical=typical)
    raise ValueError(f'{unsure[0]} is ambiguous. Give dates = "day-first" or "month-first"')


def is_one_day(samples: list[Sample], named: bool) -> bool:
    """It may have some hours on either side, unless one of its dates was asked for."""
    return samples[-1][0] - samples[0][0] <= (DAY_S if named else 1.25 * DAY_S)


def offset_s(found: Scan, wanted: date | None) -> float:
    """The stamps' own offset from UTC on that day, or else on the file's middle one."""
    days = list(found.days.values())
    named = [day for day in days if wanted and day_number(wanted, True) in day.readings]
    return (named or days[len(days) // 2 :])[0].offset_s


def without_repeats(samples: list[Sample]) -> tuple[list[Sample], list[tuple[Sample, Sample]]]:
    """Of each time the sample that comes first in the file; and the pairs that disagree."""
    kept, clashes = samples[:1], []
    for sample in samples[1:]:
        if sample[0] != kept[-1][0]:
            kept.append(sample)
        elif sample[1] != kept[-1][1]:
            first, second = sorted((sample, kept[-1]), key=lambda each: each[2])
            kept[-1] = first
            clashes.append((first, second))
    return kept, clashes


def refuse_clashes(clashes: list[tuple[Sample, Sample]], midnight_s: float, dated: bool) -> bool:
    """Those on the day that starts then. Gives whether they are only the clocks going back."""
    today = [pair for pair in clashes if 0 <= pair[0][0] - midnight_s < DAY_S]
    if not today:
        return False
    from_s, to_s = today[0][0][0] - midnight_s, today[-1][0][0] - midnight_s
    if dated and _NIGHT_S[0] <= from_s and to_s <= min(from_s + 3600, _NIGHT_S[1]):
        return True
    first, second = today[0]
    raise RowError(
        second[2],
        f"it has the time of row {first[2]}, but another value. Keep one of the two. "
        "If the file has several sensors, head the column that names them sensor",
    )


def _is_typical(numbers: list[int]) -> bool:
    """It names no year, or it takes each month from a year of its own."""
    if min(numbers) < CALENDAR_FROM:
        return False
    months = {(day.month, day.year) for day in map(date.fromordinal, numbers)}
    if {year for _, year in months} == {NO_YEAR}:
        return True
    return len(dict(months)) == len(months) and max(numbers) - min(numbers) > 366


def _in_one_year(numbered: Iterable[tuple[int, Day]], wanted: date | None) -> Numbered:
    found, year = [], wanted.year if wanted else _TYPICAL_YEAR
    for number, day in numbered:
        with suppress(ValueError):  # 29 February
            found.append((date.fromordinal(number).replace(year=year).toordinal(), day))
    if not found:
        raise ValueError("it holds only 29 February. Give time.date a leap year")
    return found
