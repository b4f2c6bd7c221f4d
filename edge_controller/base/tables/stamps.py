"""Dates and times of day, as loggers and spreadsheets write them."""

import re
from datetime import date
from functools import lru_cache

DAY_S = 86400
NO_YEAR = 1904  # of a date that names none: a leap year, from which no record comes
_CLOCK = re.compile(
    r"(?<![\d:])(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:[a-z]{1,4})?(?:[+-]\d\d?:?(?:\d\d)?)?$",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|20)\d{6})[:T ]?([0-2]\d)([0-5]\d)([0-5]\d)?(?:Z|[+-]\d{4})?")
_OFFSET = re.compile(r"(?i)(?::\d\d|[.,]\d+|\d{4}|[ap]m)\s*(?:utc|gmt)?([+-])(\d\d?):?(\d\d)?$")
_SPAN = re.compile(r"(?i)(.*\d:\d\d(?:\s*[ap]m)?)\s+(?:-|\u2013|to|bis)\s+.*\d:\d\d.*")
# In English, German, Dutch, French, Italian and Spanish.
_MONTHS = (
    *(
        "jan|ene|gen|jän",
        "feb|f.v",
        "m.r|mrz|mrt|maa",
        "apr|avr|abr",
        "ma[yig]|mei",
        "jun|juin|giu",
    ),
    *("jul|juil|lug", "aug|ao.|ago", "sep|set", "o[ckt]t", "nov", "d.[cz]"),
)
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")

Readings = tuple[int | None, int | None]  # a date's ordinal, read day first and month first


@lru_cache(maxsize=4096)
def read_date(text: str) -> Readings:
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return (_ordinal(int(compact[1]), int(compact[2]), int(compact[3])),) * 2
    parts = re.findall(r"\d+|(?:[^\W\d]|\ufffd)+", _WEEKDAY.sub("", text))
    numbers = [part for part in parts if part.isdecimal()]
    if len(numbers) == len(parts) - 1 and len(parts) in (2, 3):
        return (_spelled(next(part for part in parts if part not in numbers), numbers),) * 2
    if len(numbers) != 3 or len(parts) != 3:
        return None, None
    first, second, third = (int(part[:5]) for part in parts)
    if len(parts[0]) == 4:
        return (_ordinal(first, second, third),) * 2
    year = third + 2000 * (third < 100)
    day_first = _ordinal(year, second, first)
    return day_first, day_first if "." in text else _ordinal(year, first, second)


@lru_cache(maxsize=4096)
def offset_in(stamp: str) -> float | None:
    """From UTC, in seconds, if the stamp names it. Its last twelve characters are enough."""
    if found := _OFFSET.search(stamp.strip()):
        return float(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    return 0.0 if re.search(r"(?i)[\d\s](z|utc|gmt)\s*$", stamp) else None


def split_stamp(cell: str) -> tuple[str, float] | None:
    """The date as written, which may be empty, and the seconds from midnight. A zone is ignored."""
    cell = cell.strip().strip("=\"'")  # as portals write it, so that a spreadsheet leaves it alone
    if len(cell) > 60:
        return None
    if (compact := _COMPACT.fullmatch(cell)) and any(read_date(compact[1])):
        return compact[1], 3600 * int(compact[2]) + 60 * int(compact[3]) + int(compact[4] or 0)
    if span := _SPAN.fullmatch(cell):
        cell = span[1]
    clock = _CLOCK.search(cell)
    day = (cell[: clock.start()] if clock else cell).rstrip("T ,")
    if (day or not clock) and not any(read_date(day)):
        return None
    if not clock:  # a spreadsheet leaves out midnight
        return (day, 0.0) if len(re.findall(r"\d+", day)) > 1 or day.isdecimal() else None
    hours = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
    return day, 3600 * hours + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))


class Stamps:
    """`split_stamp`, fast enough for a year of seconds: its dates and its clock times repeat."""

    def __init__(self) -> None:
        self._day = ""
        self._seconds: dict[str, float] = {}

    def split(self, cell: str) -> tuple[str, float] | None:
        day = self._day
        if cell.startswith(day) and (seconds := self._seconds.get(cell[len(day) :])) is not None:
            return day, seconds
        found = split_stamp(cell)
        if found and cell.startswith(found[0]):
            self._day = found[0]
            if len(self._seconds) < 3 * DAY_S:
                self._seconds[cell[len(self._day) :]] = found[1]
        return found


def _spelled(month: str, numbers: list[str]) -> int | None:
    known = [k for k, pattern in enumerate(_MONTHS, 1) if re.match(pattern, month.lower())]
    day, *year = (int(n[:5]) for n in (reversed(numbers) if len(numbers[0]) == 4 else numbers))
    years = [each + 2000 * (each < 100) for each in year] or [NO_YEAR]
    return _ordinal(years[0], known[0], day) if known and len(month) < 11 else None


def _ordinal(year: int, month: int, day: int) -> int | None:
    try:
        return date(year, month, day).toordinal()
    except ValueError:
        return None
