"""One pass over a profile, which keeps only the rows near the day that is wanted."""

import itertools
import math
from dataclasses import dataclass, field
from datetime import date

from edge_controller.base.tables.layout import Layout
from edge_controller.base.tables.numbers import Numbers
from edge_controller.base.tables.rows import Rows, is_remark
from edge_controller.base.tables.stamps import DAY_S, Readings, Stamps, read_date

_MOST_KEPT = 3_000_000
_MOST_DAYS = 40_000
_FOOTER_ROWS = 10
_UNIX_FROM_S = 5e8  # 1985; no profile counts this many seconds from its own start
_EPOCH = date(1970, 1, 1).toordinal()
CALENDAR_FROM = date(1900, 1, 1).toordinal()  # a smaller day number counts from the file's start


class RowError(Exception):
    def __init__(self, row: int, text: object) -> None:
        super().__init__(f"row {row}: {text}")


@dataclass(slots=True)
class Day:
    readings: Readings
    kept: bool
    peak: float = -math.inf
    samples: list[tuple[float, float, int]] = field(default_factory=list)  # seconds, value, row


@dataclass(slots=True)
class Scan:
    days: dict[str | int, Day] = field(default_factory=dict)  # by the date as written, or a number
    cells: set[str] = field(default_factory=set)  # the kept values, as written


def scan(
    rows: Rows, layout: Layout, numbers: Numbers, step_s: float | None, wanted: date | None
) -> Scan:
    found, clock = Scan(), _Clock(layout, numbers, step_s)
    key: str | int | None = None
    day, kept, column, width = Day((None, None), False), 0, layout.value, layout.width
    footer: list[RowError] = []  # totals and notes, unless data follows them
    for number, row in itertools.islice(rows.numbered, layout.header_rows, None):
        try:
            when = clock.read(row)
        except (ValueError, IndexError) as error:
            if not is_remark(row) and [cell.strip() for cell in row] != layout.header:
                footer.append(RowError(number, error if row[1:] else "it has too few cells"))
            if len(footer) > _FOOTER_ROWS:
                raise footer[0] from None
            continue
        if footer:
            raise footer[0]
        if len(row) > width and "".join(row[width:]).strip():
            raise RowError(number, "it has more cells than the header. Write decimals with a point")
        try:
            value = numbers.read(row[column]) if column < len(row) else None
        except ValueError as error:
            raise RowError(number, error) from None
        if value is None:
            continue
        if when[0] != key:
            key = when[0]
            day = found.days.get(key) or _new_day(found, key, wanted, number)
        if value > day.peak:
            day.peak = value
        if day.kept:
            day.samples.append((when[1], value, number))
            found.cells.add(row[column])
            if (kept := kept + 1) > _MOST_KEPT:
                raise RowError(number, f"over {_MOST_KEPT} rows lie near one day. Thin them out")
    if footer and sum(len(day.samples) for day in found.days.values()) < 2:
        raise footer[0]
    return found


def day_number(wanted: date, dated: bool) -> int:
    """A file with no dates starts on 1 January."""
    return wanted.toordinal() if dated else wanted.timetuple().tm_yday - 1


def _new_day(found: Scan, key: str | int, wanted: date | None, row: int) -> Day:
    if len(found.days) >= _MOST_DAYS:
        raise RowError(row, f"the file covers over {_MOST_DAYS} days. Check the unit of its times")
    readings = read_date(key) if isinstance(key, str) else (key, key)
    numbers = [number for number in readings if number is not None]
    near = wanted and any(abs(n - day_number(wanted, n >= CALENDAR_FROM)) <= 1 for n in numbers)
    # The first days are kept in case they are all that there is.
    day = found.days[key] = Day(readings, kept=bool(near) or len(found.days) < 3)
    return day


class _Clock:
    """A row's day, and its seconds from that day's midnight."""

    def __init__(self, layout: Layout, numbers: Numbers, step_s: float | None) -> None:
        self._layout, self._numbers, self._stamps = layout, numbers, Stamps()
        self._step_s = step_s or 0.0
        self._last_s = -self._step_s
        self._midnights = 0

    def read(self, row: list[str]) -> tuple[str | int, float]:
        layout = self._layout
        if layout.stamped:
            time = layout.time
            cell = row[time[0]] if len(time) == 1 else f"{row[time[0]]} {row[time[1]]}"
            if (stamp := self._stamps.split(cell)) is None:
                raise ValueError(f"{cell[:40]!r} is not a time. Write it like 2024-06-21 12:00")
            if stamp[0]:
                return stamp
            self._midnights += stamp[1] == 0 and self._last_s > DAY_S / 2
            self._last_s = stamp[1]
            return self._midnights, stamp[1]
        if layout.time:
            if (count := self._numbers.read(row[layout.time[0]])) is None:
                raise ValueError("it has no time. Add one, or remove the row")
            time_s = count * (layout.unit_s or (0.001 if count > 1000 * _UNIX_FROM_S else 1))
        elif is_remark(row):
            raise ValueError
        else:
            time_s = self._last_s = self._last_s + self._step_s
        if abs(time_s) > 20 * _UNIX_FROM_S:
            raise ValueError("its time is too large. Give seconds from midnight, or a timestamp")
        days, seconds = divmod(time_s, DAY_S)
        return int(days) + _EPOCH * (time_s > _UNIX_FROM_S), seconds
