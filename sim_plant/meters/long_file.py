"""One pass over a table that has a row for each meter and time."""

import math
import re
from array import array
from datetime import date
from itertools import islice, pairwise
from operator import itemgetter

import numpy as np

from edge_controller.base.tables.numbers import Numbers
from edge_controller.base.tables.rows import Rows, is_remark
from edge_controller.base.tables.stamps import DAY_S, offset_in, split_stamp
from sim_plant.meters.columns import Columns, find_columns
from sim_plant.meters.store import MOST_READINGS, Store, Stream

_FOOTER_ROWS = 10
_SAMPLED_CELLS = 20_000  # for telling the decimal mark
_BATCH = 40  # readings for each stream
_MOST_CACHED = 500_000  # times; a year of minutes, nearly
_UNIX_FROM_S = 5e8  # 1985; no file counts this many seconds from its own start
_EPOCH = date(1970, 1, 1).toordinal()
_SHEET_EPOCH = date(1899, 12, 30).toordinal()
_ROUNDED = re.compile(r"\d([.,]\d+)?e\+\d+", re.IGNORECASE)
_GAPS = ("unavailable", "unknown", "missing", "#value!", "#div/0!")


def read_long_file(rows: Rows, store: Store, numbers: Numbers) -> None:
    columns = find_columns(rows.head, store.keys)
    header, width = columns.header, len(columns.header)
    taken = " and ".join(repr(header[value.column][:40]) for value in columns.values)
    store.source = f"{taken} by {header[columns.meter][:40]!r}"
    clock, sink = _Clock(columns, store, numbers), _Sink(columns, store, numbers)
    time_of, stamps = itemgetter(*columns.time), clock.stamps
    footer: list[str] = []  # totals and notes, unless data follows them
    for number, row in islice(rows.numbered, columns.header_rows, None):
        if len(row) < width:
            row += [""] * (width - len(row))
        if (stamp := stamps.get(time_of(row))) is None:
            try:
                stamp = clock.read(time_of(row))
            except ValueError as error:
                if not _is_no_reading(row, header):
                    footer.append(f"row {number}: {error}")
                if len(footer) > _FOOTER_ROWS:
                    break
                continue
        if footer:
            break
        try:
            if len(row) > width and "".join(row[width:]).strip():
                raise ValueError("it has more cells than the header. Write decimals with a point")
            if stamp >= 0:
                sink.add(row, stamp)
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from None
    else:
        footer = footer * (not sink.count)
    if footer:
        raise ValueError(footer[0])
    sink.flush()
    if not clock.has_a_clock:
        raise ValueError("its dates have no time of day. Write them like 2024-06-21 12:00")
    if cell := numbers.doubtful(sink.cells, rows.delimiter):
        raise ValueError(f'{cell} is ambiguous. Give decimal = "," or decimal = "."')


def _joined(day: str, clock: str) -> str:
    """A workbook's date has a midnight of its own."""
    stamp = split_stamp(day)
    return f"{stamp[0] if stamp else day} {clock}"


def _is_no_reading(row: list[str], header: list[str]) -> bool:
    """A remark, a rule, a total, or the header of another file that was joined to this one."""
    cells = [cell.strip("\ufeff ") for cell in row]
    total = any(re.match(r"(sub|grand )?total|summ?e?\b", cell, re.IGNORECASE) for cell in cells)
    return is_remark(row) or not "".join(cells).strip("-") or total or cells == header


class _Clock:
    """Every meter repeats the times, so each is parsed once."""

    def __init__(self, columns: Columns, store: Store, numbers: Numbers) -> None:
        self._columns, self._store, self._numbers = columns, store, numbers
        self._offset_s: float | None = None  # from UTC, of the last time
        self.has_a_clock = False
        self.stamps: dict[str | tuple[str, ...], float] = {}

    def read(self, cells: str | tuple[str, ...]) -> float:
        """The stamp, which is negative on a day that is not needed."""
        text = (cells if isinstance(cells, str) else _joined(*cells)).strip()
        day, seconds = self._stamped(text) if self._columns.stamped else self._counted(text)
        self.has_a_clock |= seconds > 0
        offset_s = 0.0 if self._offset_s is None and self._columns.in_utc else self._offset_s
        self._store.in_utc |= offset_s == 0
        seconds += self._store.to_utc_s(offset_s)
        midnight = self._store.midnight(day)
        if len(self.stamps) >= _MOST_CACHED:
            self.stamps.clear()
        stamp = self.stamps[cells] = -1.0 if midnight is None else midnight + seconds
        return stamp

    def _stamped(self, text: str) -> tuple[str | int, float]:
        if (found := split_stamp(text)) is None:
            raise ValueError(f"{text[:40]!r} is not a time. Write it like 2024-06-21 12:00")
        self._offset_s = offset_in(text)
        return found[0] or 0, found[1]

    def _counted(self, text: str) -> tuple[int, float]:
        count, unit_s = self._numbers.read(text), self._columns.unit_s
        if count is None:
            raise ValueError("it has no time. Add one, or remove the row")
        if unit_s is None and self._columns.in_days and abs(count) < _UNIX_FROM_S / 1000:
            return divmod(round((_SHEET_EPOCH + count) * DAY_S), DAY_S)
        if unit_s is None and count < _UNIX_FROM_S:
            raise ValueError(
                f"the time {text[:20]} could be seconds, minutes, hours or a spreadsheet's days. "
                "Head the column time_s, time_min or time_h, or format it as a date and time"
            )
        time_s = count * (unit_s or (0.001 if count > 1000 * _UNIX_FROM_S else 1))
        if abs(time_s) > 20 * _UNIX_FROM_S:
            raise ValueError("its time is too large. Give seconds from midnight, or a timestamp")
        days, seconds = divmod(time_s, DAY_S)
        self._offset_s = 0.0 if time_s > _UNIX_FROM_S else None
        return int(days) + _EPOCH * (time_s > _UNIX_FROM_S), seconds


class _Sink:
    """Puts the rows' values into their streams.

    They go in batches: one by one, rows in no order would miss the processor's cache each time.
    """

    def __init__(self, columns: Columns, store: Store, numbers: Numbers) -> None:
        self._columns, self._store, self._numbers = columns, store, numbers
        named = (columns.meter, columns.channel, columns.unit)
        self._key_of = itemgetter(*(k for k in named if k is not None))
        self._routes: dict[object, int] = {}  # to the first of a row's streams, or -1
        self._streams: list[Stream] = []
        self._places, self._batch = array("i"), Stream()
        self._factors: dict[str, float] = {}
        self.cells: list[str] = []
        self.count = 0

    def add(self, row: list[str], stamp: float) -> None:
        numbers, unit_column = self._numbers, self._columns.unit
        if (first := self._routes.get(self._key_of(row))) is None:
            streams = self._route(row)
            first = self._routes[self._key_of(row)] = len(self._streams) if streams else -1
            self._streams += streams
        for place, value in enumerate(self._columns.values if first >= 0 else (), first):
            cell, numbers.unit = row[value.column], ""
            try:
                amount = numbers.read(cell)
            except ValueError:
                if cell.strip().lower() not in _GAPS:
                    raise
                amount = None
            unit = numbers.unit or (value.unit if unit_column is None else row[unit_column])
            if amount is None:
                amount = math.nan
            elif factor := self._factors.get(unit) or self._factor(unit):
                amount *= factor
            else:
                continue
            self._places.append(place)
            self._batch.stamps.append(stamp)
            self._batch.values.append(amount)
            self.count += 1
            if self.count <= _SAMPLED_CELLS:
                self.cells.append(cell)
            elif len(self._places) >= max(_BATCH * len(self._streams), _SAMPLED_CELLS):
                self.flush()

    def flush(self) -> None:
        if self.count > MOST_READINGS:
            raise ValueError(f"that makes over {MOST_READINGS:,} readings. Give time.date")
        places = np.array(self._places)
        order, ends = np.argsort(places, kind="stable"), np.bincount(places).cumsum().tolist()
        stamps, values = np.array(self._batch.stamps)[order], np.array(self._batch.values)[order]
        for stream, span in zip(self._streams, pairwise([0, *ends]), strict=False):
            stream.stamps.frombytes(stamps[slice(*span)].tobytes())
            stream.values.frombytes(values[slice(*span)].tobytes())
        self._places, self._batch = array("i"), Stream()

    def _factor(self, unit: str) -> float:
        self._factors[unit] = self._store.factor(unit)
        return self._factors[unit]

    def _route(self, row: list[str]) -> list[Stream]:
        columns = self._columns
        meter = row[columns.meter].strip()
        if is_remark(row) or re.fullmatch(r"(grand )?total|sum", meter, re.IGNORECASE):
            return []
        if not meter:
            raise ValueError("it names no meter. Add the name, or remove the row")
        if _ROUNDED.fullmatch(meter):
            raise ValueError(
                f"a spreadsheet has rounded the meter's number to {meter}. Export it anew, with "
                "that column as text"
            )
        unit = "" if columns.unit is None else row[columns.unit].strip()
        if unit and not self._store.factor(unit):
            return []
        channel = "" if columns.channel is None else row[columns.channel]
        return [self._store.stream(meter, f"{channel} {value.channel}") for value in columns.values]
