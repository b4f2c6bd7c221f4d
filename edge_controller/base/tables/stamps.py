"""Dates and times of day, as loggers and spreadsheets write them."""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache

DAY_S = 86400
_CLOCK = re.compile(
    r"(?<![\d:])(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:[a-z]{1,4})?(?:[+-]\d\d?:?(?:\d\d)?)?$",
    re.IGNORECASE,
)
_SPELLED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")

Readings = tuple[int | None, int | None]  # a date's ordinal, read day first and month first


@lru_cache(maxsize=4096)
def read_date(text: str) -> Readings:
    parts = re.findall(r"\d+|[^\W\d]+", text)
    if len(parts) != 3:
        return None, None
    if not all(map(str.isdecimal, parts)):
        for form in _SPELLED:
            with suppress(ValueError):
                day = datetime.strptime(" ".join(parts), form).toordinal()
                return day, day
        return None, None
    first, second, third = (int(part[:5]) for part in parts)
    if len(parts[0]) == 4:
        return (_ordinal(first, second, third),) * 2
    year = third + 2000 * (third < 100)
    day_first = _ordinal(year, second, first)
    return day_first, day_first if "." in text else _ordinal(year, first, second)


def split_stamp(cell: str) -> tuple[str, float] | None:
    """The date as written, which may be empty, and the seconds from midnight. A zone is ignored."""
    cell = cell.strip()
    if len(cell) > 60:
        return None
    clock = _CLOCK.search(cell)
    day = (cell[: clock.start()] if clock else cell).rstrip("T ,")
    if (day or not clock) and not any(read_date(day)):
        return None
    if not clock:  # a spreadsheet leaves out midnight
        return day, 0.0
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
        if found and found[0] and cell.startswith(found[0]):
            self._day = found[0]
            if len(self._seconds) < 3 * DAY_S:
                self._seconds[cell[len(self._day) :]] = found[1]
        return found


def _ordinal(year: int, month: int, day: int) -> int | None:
    try:
        return date(year, month, day).toordinal()
    except ValueError:
        return None
