"""One day of a profile, in per unit. `docs/study/profiles.md` says what is accepted."""

import logging
import re
import statistics
from datetime import date
from itertools import pairwise
from typing import Literal

from pydantic import Field

from edge_controller.base.errors import InputError
from edge_controller.base.settings import RelativePath, Table
from edge_controller.base.tables.layout import Layout, find_layout
from edge_controller.base.tables.numbers import DecimalCommaError, Numbers
from edge_controller.base.tables.rows import open_rows
from edge_controller.base.tables.scan import CALENDAR_FROM, Day, RowError, Scan, day_number, scan
from edge_controller.base.tables.series import Series
from edge_controller.base.tables.stamps import DAY_S

LIMIT_MB = 8000  # a year of one-second rows with timestamps is about 1000
_VALUES_PU = (-0.1, 2.0)  # sensors read a little below zero at night, and above 1 at cloud edges
_LONG_GAP_S = 900.0
_ORDERS = ("day-first", "month-first")

log = logging.getLogger(__name__)
Sample = tuple[float, float, int]  # seconds, value and row


class Profile(Table):
    """A file, and the answers to whatever it leaves open."""

    file: RelativePath = Field(description="a CSV file, relative to this file")
    column: str | None = Field(None, description="the name of the column of values")
    peak: float | None = Field(None, gt=0, description="the value that counts as 1 per unit")
    decimal: Literal[".", ","] | None = Field(None, description='"." or ","')
    dates: Literal["day-first", "month-first"] | None = Field(
        None, description='"day-first" or "month-first"'
    )
    step_s: float | None = Field(
        None, ge=0.001, le=DAY_S, description="the seconds between the rows of a file with no times"
    )
    shift_h: float = Field(0.0, ge=-24, le=24, description="the hours to add to the file's times")


class SeveralDaysError(InputError):
    def __init__(self, text: str, peak_day: date) -> None:
        super().__init__(text)
        self.peak_day = peak_day


def read_profile(profile: Profile, kind: str, day: date | None = None) -> Series:
    """`kind` is "pv" or "load". A file of one day serves for any `day`."""
    try:
        try:
            return _read(profile, kind, day, Numbers(profile.decimal))
        except DecimalCommaError:
            return _read(profile, kind, day, Numbers(","))
    except RowError as error:
        raise InputError(f"{profile.file}, {error}.") from None
    except ValueError as error:
        raise InputError(f"{profile.file}: {error}.") from None


def _read(profile: Profile, kind: str, day: date | None, numbers: Numbers) -> Series:
    with open_rows(profile.file, LIMIT_MB) as rows:
        layout = find_layout(rows.head, profile.column, kind)
        if not layout.time and not profile.step_s:
            raise ValueError("it has no column of times. Add one, or give step_s")
        found = scan(rows, layout, numbers, profile.step_s, day)
    if cell := numbers.doubtful(sorted(found.cells), rows.delimiter):
        raise ValueError(f'{cell} is ambiguous. Give decimal = "," or decimal = "."')
    if sum(len(day.samples) for day in found.days.values()) < 2:
        raise ValueError("it needs at least two rows with a time and a value. Add them")
    samples = _without_repeats(_around(day, found, profile))
    plain = layout.time and not layout.stamped and not layout.unit_s and len(found.days) == 1
    if plain and samples[-1][0] - samples[0][0] <= 1440 and samples[0][0] < 1440:
        raise ValueError(
            "its times could be seconds, minutes or hours. Head them time_s, time_min or time_h"
        )
    if plain and samples[-1][0] - samples[0][0] < 400 and samples[1][0] - samples[0][0] < 0.05:
        raise ValueError(
            "its times look like a spreadsheet's day numbers. Format that column as a date and "
            "time, and save it again; or head it time_s if they are seconds"
        )
    base = profile.peak or _base(profile, layout, numbers.unit, found, samples)
    for _, value, row in samples:
        if value < _VALUES_PU[0] * base:
            raise RowError(row, f"{value:g} is negative. Give solar and load as positive numbers")
        if value > _VALUES_PU[1] * base:
            raise RowError(
                row, f"{value:g} is not per unit. Correct it, or put the unit in the header"
            )
    times_s = [time_s + 3600 * profile.shift_h for time_s, _, _ in samples]
    series = Series(times_s, [max(value / base, 0.0) for _, value, _ in samples])
    _warn_of_gaps(profile, series, samples)
    return series


def _around(wanted: date | None, found: Scan, profile: Profile) -> list[Sample]:
    """The kept samples, timed from the wanted day's midnight."""
    days = list(found.days.values())
    orders = [k for k in (0, 1) if profile.dates in (None, _ORDERS[k])]
    numberings = [
        [(number, day) for day in days if (number := day.readings[k]) is not None] for k in orders
    ]
    numberings = [numbered for numbered in numberings if len(numbered) == len(days)]
    if not numberings:
        raise ValueError("its dates do not all have the day and month in that order. Check dates")
    for numbered in numberings:
        samples = _timed(numbered, 0)
        first_s, last_s = samples[0][0], samples[-1][0]
        named = wanted and any(number == day_number(wanted, True) for number, _ in numbered)
        longest_s = DAY_S if named else 1.25 * DAY_S  # one day, with some hours on either side
        if all(day.kept for day in days) and last_s - first_s <= longest_s:
            return _timed(numbered, int((first_s + last_s) / 2 // DAY_S))
    for text, day in found.days.items():
        if len(numberings) == 2 and day.readings[0] != day.readings[1]:
            raise ValueError(f'{text} is ambiguous. Give dates = "day-first" or "month-first"')

    numbered = numberings[0]
    first, last = min(n for n, _ in numbered), max(n for n, _ in numbered)
    dated = first >= CALENDAR_FROM
    if not dated and not wanted:
        return _timed(numbered, max(first, 0))
    span = f"{date.fromordinal(first)} to {date.fromordinal(last)}" if dated else ""
    if not wanted:
        best = date.fromordinal(max(numbered, key=lambda pair: pair[1].peak)[0])
        raise SeveralDaysError(
            f"{profile.file}: it covers {span}. Choose a day under [time], such as date = {best}.",
            best,
        )
    number = day_number(wanted, dated)
    if all(n != number for n, _ in numbered):
        span = span or f"days {first + 1} to {last + 1} of the year"
        raise ValueError(f"it covers {span}, and has no row on {wanted}. Change time.date")
    return _timed([(n, day) for n, day in numbered if abs(n - number) <= 1], number)


def _timed(numbered: list[tuple[int, Day]], origin: int) -> list[Sample]:
    return sorted(
        (round((number - origin) * DAY_S + seconds, 6), value, row)
        for number, day in numbered
        for seconds, value, row in day.samples
    )


def _without_repeats(samples: list[Sample]) -> list[Sample]:
    kept = samples[:1]
    for time_s, value, row in samples[1:]:
        if time_s != kept[-1][0]:
            kept.append((time_s, value, row))
        elif value != kept[-1][1] and 0 <= time_s < DAY_S:
            first, second = sorted((row, kept[-1][2]))
            raise RowError(
                second,
                f"it has the time of row {first}, but another value. Keep one of the two. "
                "If the clocks changed that day, choose another",
            )
    return kept


def _base(profile: Profile, layout: Layout, unit: str, found: Scan, samples: list[Sample]) -> float:
    """The value that counts as 1 per unit."""
    words = f"{layout.value_name} {unit}"
    if re.search(r"%|\bpercent|\bpct\b", words):
        return 100.0
    if re.search(r"\b(pu|p u|per unit)\b", words):
        return 1.0
    peak = max(day.peak for day in found.days.values())
    if re.search(r"\b[km]?(w|wh|va|watts?)\b", words):
        return peak if peak > 0 else 1.0
    # With no unit, a few large values are faults, and many are a power.
    positive = [value for _, value, _ in samples if value > 0]
    large = sum(value > _VALUES_PU[1] for value in positive)
    whole_days = sum(day.peak > _VALUES_PU[1] for day in found.days.values())
    if (large > 1 and 20 * large > len(positive)) or whole_days > 2:
        log.warning("%s: it names no unit, so its peak, %g, counts as 1.", profile.file, peak)
        return peak
    return 1.0


def _warn_of_gaps(profile: Profile, series: Series, samples: list[Sample]) -> None:
    steps_s = [later - earlier for earlier, later in pairwise(series.times_s)]
    longest_s = max(_LONG_GAP_S, 5 * statistics.median(steps_s or [0]))
    for k, step_s in enumerate(steps_s):
        today = series.times_s[k] >= 0 and series.times_s[k + 1] <= DAY_S
        if step_s > longest_s and today and samples[k][1] != samples[k + 1][1]:
            log.warning(
                "%s, row %d: a gap of %.0f minutes follows it. A straight line stands in.",
                *(profile.file, samples[k][2], step_s / 60),
            )
            return
