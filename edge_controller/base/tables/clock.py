"""Which columns hold a profile's times, and each row's day and time of day."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise

from edge_controller.base.tables.names import holds_something_else, measure_of
from edge_controller.base.tables.numbers import Numbers, is_number
from edge_controller.base.tables.rows import is_remark
from edge_controller.base.tables.stamps import DAY_S, NO_YEAR, Stamps, offset_in, split_stamp
from edge_controller.base.tables.units import seconds_in, words

_TIME = re.compile(
    r"(?<!life)(?<!real)(?<!up)(?<!run)time|(?<!up)date|stamp|zeit|datum|tijd|heure|fecha|hora\b"
    r"|epoch|unix|^(t|ts|s|sec\w*|min|mins|minutes?|hours?|hr|he|stunde|uur|ora|last \w+ed)\b"
)
_PARTS = {
    "year": "year|yr|yyyy|jahr|jaar|ann.?e|anno|a.?o",
    "month": "month|mo|monat|maand|mois|mese?",
    "day": "day|dy|tag|dag|jour|giorno|d.?a",
    "hour": "hours?|hr|he|hour (ending|beginning|of day)|stunde|uur|heure|h?ora",
    "minute": "minutes?|min|minuut|minuto",
}
_UNIX_FROM_S = 5e8  # 1985; no profile counts this many seconds from its own start
_UNIX_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_SPREADSHEET_DAYS = (30_000, 80_000)  # 1982 to 2119


@dataclass(frozen=True, slots=True, kw_only=True)
class Times:
    """One of `stamp`, `parts` and `count` says where they are, unless the file has no times."""

    stamp: int | None = None  # a timestamp, or a time of day whose date may be among the parts
    parts: dict[str, int] = field(default_factory=dict)  # such as month, day and hour, or "date"
    count: int | None = None
    unit_s: float | None = None  # of the count, if it is known
    epoch: int = 0  # the day that the count starts from, if it is a calendar's
    late_s: float = 0.0  # to add, to reach the middle of an interval
    zoned: bool = False  # each stamp names its offset from UTC
    utc: bool = False
    taken: frozenset[int] = frozenset()  # these and other columns of times, which hold no values

    def __bool__(self) -> bool:
        return bool(self.parts) or self.stamp is not None or self.count is not None


def names_a_time(name: str) -> bool:
    return bool(_TIME.search(words(name)))


def find_times(names: Sequence[str], cells: Sequence[Sequence[str]], first_counts: bool) -> Times:
    """`cells` are each column's first. If `first_counts`, a column with no name may be seconds."""
    stamped = [k for k, column in enumerate(cells) if column and _is_stamp(column[0], names[k])]
    numeric = [k for k, c in enumerate(cells) if k not in stamped and any(map(is_number, c))]
    timed = [k for k in numeric if names_a_time(names[k])]
    parts = {
        part: k
        for part, pattern in _PARTS.items()
        for k in reversed(numeric)
        if re.fullmatch(rf"({pattern})( utc| lst)?", words(names[k]))
    }
    taken = frozenset([*stamped, *timed, *parts.values()])
    firsts = {k: split_stamp(cells[k][0]) or ("", 0.0) for k in stamped}
    clocks = [k for k in stamped if any(re.search(r":|\d{8}.?\d{4}", cell) for cell in cells[k])]
    if "hour" in parts or len(clocks) > 1:  # a date may be written with its midnight
        clocks = [k for k in clocks if any(s and s[1] for s in map(split_stamp, cells[k]))]
    says_utc = any(re.search(r"\b(utc|gmt)\b(?! ?[+-])", names[k].lower()) for k in taken)
    if clocks:
        # Of two clocks, one in local time needs no zone.
        clock = next((k for k in clocks if "local" in names[k].lower()), clocks[0])
        dates = [] if firsts[clock][0] else [k for k in stamped if k not in clocks][:1]
        says_utc = says_utc and "local" not in names[clock].lower()
        beside = {"date": dates[0]} if dates else _only_dates(parts)
        return Times(
            stamp=clock,
            parts={} if firsts[clock][0] else beside,
            late_s=_to_the_middle_s(names, cells, clock, clocks),
            zoned=offset_in(cells[clock][0]) is not None,
            utc=says_utc or bool(re.fullmatch(r"\d{8}:\d{4}", cells[clock][0])),  # PVGIS's form
            taken=taken,
        )
    if "hour" in parts and (stamped or _only_dates(parts)):
        hours = [cell.partition(".")[0] for cell in cells[parts["hour"]]]
        ending = "24" in hours and not {"0", "00"} & set(hours)
        hourly = "minute" not in parts and len(set(hours[:2])) > 1
        return Times(
            parts=parts | ({"date": stamped[0]} if stamped else {}),
            late_s=(-3600 if ending else 0) + (1800 if hourly else 0),
            utc=says_utc,
            taken=taken,
        )
    if stamped:
        raise ValueError("its dates have no time of day. Write them like 2024-06-21 12:00")
    first = numeric[: first_counts and len(numeric) > 1]
    first = [k for k in first if not (measure_of(names[k]) or holds_something_else(names[k]))]
    if not (counts := timed or first):
        return Times(taken=taken)
    return _counted(counts[0], names[counts[0]], cells[counts[0]], taken | {counts[0]})


def _is_stamp(cell: str, name: str) -> bool:
    """Digits alone, such as 20240621, are a date only under a name that says so."""
    return bool(split_stamp(cell)) and (not cell.isdecimal() or names_a_time(name))


def _only_dates(parts: dict[str, int]) -> dict[str, int]:
    found = {part: k for part, k in parts.items() if part in ("year", "month", "day")}
    return found if {"month", "day"} <= set(found) else {}


def _to_the_middle_s(
    names: Sequence[str], cells: Sequence[Sequence[str]], clock: int, clocks: list[int]
) -> float:
    """Where the file says that its stamps are the starts of intervals, or their ends."""
    times_s = sorted({split[1] for split in map(split_stamp, cells[clock]) if split})
    steps_s = sorted(later - earlier for earlier, later in pairwise(times_s))
    half_s = steps_s[len(steps_s) // 2] / 2 if steps_s else 0.0
    ends = [k for k in clocks if re.search(r"\b(end|ending|ende|bis|to|fin)\b", words(names[k]))]
    return -half_s if clock in ends else half_s if ends else 0.0


def _counted(column: int, name: str, cells: Sequence[str], taken: frozenset[int]) -> Times:
    unit_s = seconds_in(name)
    plain = (cell.replace(",", ".") for cell in cells)
    counts = sorted({float(cell) for cell in plain if re.fullmatch(r"\d{1,14}(\.\d*)?", cell)})
    if counts and counts[0] * (unit_s or 1) > _UNIX_FROM_S:
        unit_s = unit_s or (0.001 if counts[0] > 1000 * _UNIX_FROM_S else 1.0)
        return Times(count=column, unit_s=unit_s, epoch=_UNIX_EPOCH, utc=True, taken=taken)
    days = len(counts) > 1 and _SPREADSHEET_DAYS[0] < counts[0] < _SPREADSHEET_DAYS[1]
    if not unit_s and days and counts[1] - counts[0] < 0.05:
        return Times(count=column, unit_s=DAY_S, epoch=_SPREADSHEET_EPOCH, taken=taken)
    return Times(count=column, unit_s=unit_s, taken=taken)


class Clock:
    """Reads the rows in turn. A day is its date as written, or a number."""

    def __init__(self, times: Times, numbers: Numbers, step_s: float | None) -> None:
        self._times, self._numbers, self._stamps = times, numbers, Stamps()
        self._step_s = step_s or 0.0
        self._last_s = -self._step_s
        self._midnights = 0
        self._day: tuple[str | None, str] = None, ""  # the last row's, as written and as read
        unstamped = self._parted if times.parts else self._counted
        self.read = unstamped if times.stamp is None else self._stamped

    def _stamped(self, row: list[str]) -> tuple[str | int, float]:
        cell = row[self._times.stamp or 0]
        if (stamp := self._stamps.split(cell)) is None:
            raise ValueError(f"{cell[:40]!r} is not a time. Write it like 2024-06-21 12:00")
        if stamp[0]:
            return stamp
        if self._times.parts:
            return self._date(row), stamp[1]
        self._midnights += stamp[1] == 0 and self._last_s > DAY_S / 2
        self._last_s = stamp[1]
        return self._midnights, stamp[1]

    def _parted(self, row: list[str]) -> tuple[str | int, float]:
        parts = self._times.parts
        minutes = self._number(row[parts["minute"]]) if "minute" in parts else 0
        if not 0 <= (hours := self._number(row[parts["hour"]])) <= 25:
            raise ValueError(f"{hours:g} is no hour of a day. Correct it")
        return self._date(row), 3600 * hours + 60 * minutes

    def _date(self, row: list[str]) -> str:
        parts = self._times.parts
        if "date" in parts:
            text = row[parts["date"]]
        else:
            year = self._number(row[parts["year"]]) if "year" in parts else NO_YEAR
            month, day = (self._number(row[parts[part]]) for part in ("month", "day"))
            text = f"{year:04.0f}-{month:02.0f}-{day:02.0f}"
        if text != self._day[0]:
            if not (stamp := split_stamp(text)) or not stamp[0]:
                raise ValueError(f"{text[:40]!r} is not a date. Write it like 2024-06-21")
            self._day = text, stamp[0]
        return self._day[1]

    def _counted(self, row: list[str]) -> tuple[str | int, float]:
        times = self._times
        if times.count is not None:
            time_s = self._number(row[times.count]) * (times.unit_s or 1)
        elif is_remark(row):
            raise ValueError
        else:
            time_s = self._last_s = self._last_s + self._step_s
        if abs(time_s) > 20 * _UNIX_FROM_S:
            raise ValueError("its time is too large. Give seconds from midnight, or a timestamp")
        days, seconds = divmod(round(time_s) if times.unit_s == DAY_S else time_s, DAY_S)
        return int(days) + times.epoch, seconds

    def _number(self, cell: str) -> float:
        if (number := self._numbers.read(cell)) is None:
            raise ValueError("it has no time. Add one, or remove the row")
        return number
