"""One pass over a profile. Of a very long one, it keeps whole only the days near the wanted one."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date

from edge_controller.base.tables.clock import Clock
from edge_controller.base.tables.layout import Layout
from edge_controller.base.tables.numbers import Numbers, is_number
from edge_controller.base.tables.rows import Rows, cell_at, is_remark
from edge_controller.base.tables.stamps import Readings, offset_in, read_date
from edge_controller.base.tables.units import Unit, unit_in

_KEPT_WHOLE = 600_000  # rows: a year of minutes
_MOST_KEPT = 3_000_000
_THINNED_S = 300  # beyond that, the other days keep their highest sample in each such span
_MOST_DAYS = 40_000
_MOST_SENSORS = 1000
_FOOTER_ROWS = 40
CALENDAR_FROM = date(1900, 1, 1).toordinal()  # a smaller day number counts from the file's start

Sample = tuple[float, float, int]  # seconds, value and row


class RowError(Exception):
    def __init__(self, row: int, text: object) -> None:
        super().__init__(f"row {row}: {text}")


@dataclass(slots=True)
class Day:
    readings: Readings
    near: bool
    offset_s: float = 0.0  # from UTC, at noon. It has been taken off the samples' times.
    samples: list[Sample] = field(default_factory=list)
    highest: dict[float, Sample] = field(default_factory=dict)  # in place of them, once thinned


@dataclass(slots=True)
class Scan:
    days: dict[str | int, Day] = field(default_factory=dict)  # by the date as written, or a number
    cells: set[str] = field(default_factory=set)  # some of the values, as written
    unit: Unit | None = None  # of all the values; cells in another have been converted
    missing: int = 0  # rows with a time and no value
    thinned: bool = False


def sensors_in(rows: Rows, layout: Layout) -> dict[str, str]:
    """Those that give numbers: each one's name, with the unit if a column gives one."""
    found: dict[str, str] = {}
    clock, sensor = Clock(layout.times, Numbers(None), 1.0), layout.sensor or 0
    for _, row in _data(rows, layout):
        if sensor < len(row) and (name := row[sensor].strip()) not in found:
            if not is_number(cell_at(row, layout.values[0])):
                continue
            try:
                clock.read(row)
            except (ValueError, IndexError):
                continue
            unit = cell_at(row, layout.unit)
            found[name] = f"{name} ({unit})" if unit else name
            if len(found) >= _MOST_SENSORS:
                break
    return found


def scan(
    rows: Rows,
    layout: Layout,
    numbers: Numbers,
    step_s: float | None,
    sensor: str | None,
    wanted: date | None,
) -> Scan:
    found = Scan(unit=unit_in(layout.value_name))
    clock, values = Clock(layout.times, numbers, step_s), _Values(layout, numbers, found)
    key: str | int | None = None
    day, kept, width = Day((None, None), False), 0, layout.width
    zoned = layout.times.stamp if layout.times.zoned else None
    footer: list[RowError] = []  # totals and notes, unless data follows them
    for number, row in _data(rows, layout, sensor):
        try:
            when, seconds = clock.read(row)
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
            value = values.read(row)
        except ValueError as error:
            raise RowError(number, error) from None
        if value is None:
            found.missing += 1
            continue
        if when != key:
            key = when
            day = found.days.get(key) or _new_day(found, key, wanted, number)
        if zoned is not None:
            offset_s = offset_in(row[zoned][-12:])
            offset_s = day.offset_s if offset_s is None else offset_s
            if seconds >= 4 * 3600 or not (day.samples or day.highest):  # clocks change by night
                day.offset_s = offset_s
            seconds -= offset_s
        if found.thinned and not day.near:
            _keep_highest(day, (seconds, value, number))
            continue
        day.samples.append((seconds, value, number))
        if (kept := kept + 1) > _KEPT_WHOLE and not found.thinned:
            kept = _thin(found)
        elif kept > _MOST_KEPT:
            raise RowError(number, f"over {_MOST_KEPT} rows lie near one day. Thin them out")
    if footer and sum(len(day.samples) for day in found.days.values()) < 2:
        raise footer[0]
    return found


def day_number(wanted: date, dated: bool) -> int:
    """A file with no dates starts on 1 January."""
    return wanted.toordinal() if dated else wanted.timetuple().tm_yday - 1


def _data(rows: Rows, layout: Layout, sensor: str | None = None) -> Iterator[tuple[int, list[str]]]:
    data = itertools.islice(rows.numbered, layout.header_rows, None)
    if sensor is None or (k := layout.sensor) is None:
        return data
    return ((number, row) for number, row in data if k < len(row) and row[k].strip() == sensor)


def _new_day(found: Scan, key: str | int, wanted: date | None, row: int) -> Day:
    if len(found.days) >= _MOST_DAYS:
        raise RowError(row, f"the file covers over {_MOST_DAYS} days. Check the unit of its times")
    readings = read_date(key) if isinstance(key, str) else (key, key)
    near = wanted and any(_is_near(n, wanted) for n in readings if n is not None)
    # The first days are kept in case they are all that there is.
    day = found.days[key] = Day(readings, near=bool(near) or len(found.days) < 3)
    return day


def _is_near(number: int, wanted: date) -> bool:
    """In any year, since the file may turn out to be a typical one."""
    if number >= CALENDAR_FROM:
        number = day_number(date.fromordinal(number), dated=False)
    return abs(number - day_number(wanted, dated=False)) in (0, 1, 2, 363, 364, 365)


def _thin(found: Scan) -> int:
    """Gives how many samples are still whole."""
    found.thinned = True
    for day in found.days.values():
        if not day.near:
            for sample in day.samples:
                _keep_highest(day, sample)
            day.samples = []
    return sum(len(day.samples) for day in found.days.values())


def _keep_highest(day: Day, sample: Sample) -> None:
    span = sample[0] // _THINNED_S
    if (highest := day.highest.get(span)) is None or sample[1] >= highest[1]:
        day.highest[span] = sample


class _Values:
    """Each row's value, in the header's unit, or else in the first that a cell names."""

    def __init__(self, layout: Layout, numbers: Numbers, found: Scan) -> None:
        self._layout, self._numbers, self._found = layout, numbers, found
        self._column, *self._others = layout.values

    def read(self, row: list[str]) -> float | None:
        numbers, found, unit_column = self._numbers, self._found, self._layout.unit
        if self._column >= len(row):
            return None
        numbers.unit = ""
        if (value := numbers.read(cell := row[self._column])) is None:
            return None
        if not found.thinned:
            found.cells.add(cell)
        for other in self._others:
            value += (numbers.read(row[other]) or 0) if other < len(row) else 0
        written = numbers.unit or (unit_column is not None and cell_at(row, unit_column))
        if written and value and (unit := unit_in(written)):
            common = found.unit = found.unit or unit
            if unit.measure is not common.measure:
                raise ValueError(f"it is in {unit.symbol}, but others in {common.symbol}. Use one")
            return value * unit.size / common.size
        return value
