"""Find the header of a long file, and its columns of meters, times and values."""

import re
from dataclasses import dataclass

from edge_controller.base.tables.numbers import is_number
from edge_controller.base.tables.rows import cell_at, is_data, is_remark
from edge_controller.base.tables.stamps import split_stamp
from edge_controller.base.tables.units import seconds_in
from sim_plant.meters.keys import Meters

METER = re.compile(
    r"\b(meter(ing)?|nmi|mpan|icp|ean|pod|cups|prm|lclid|compteur)(id)?\b|\bz.{1,2}hler"
)
_NAME = re.compile(r"\b(id|name|load|customer|account|site|serial|house\w*|bus|kunde\w*|client)\b")
_NO_NAME = re.compile(r"\b(type|class|status|quality|read\w*|value)\b|stand\b")
_CHANNEL = re.compile(r"\b(channel|suffix|register|direction|flow|obis|kanal)\b")
_UNITS = re.compile(r"^(units?|uom|unit of measure\w*|einheit|unit.)$")
_UNIT = re.compile(r"\b([km]?wh?)\b|\b(watt)s?\b")
_NO_WATTS = re.compile(r"\b([km]?va?r?h?|kvah?|volt\w*|a|amps?|current|cost|price|temp\w*|per)\b")
_NO_READING = re.compile(r"\bper\b.*\bkw|\b(price|cost|rate|rated|tariff|capacity|size|limit)\b")
_EXPORT = re.compile(r"\b(pv|solar)\b|export|received|generat|feed in|einspeis|inject")
_IMPORT = re.compile(r"import|delivered|consum|usage|bezug")
_START = re.compile(r"\b(start|from|begin\w*|von)\b")
_END = re.compile(r"\b(end|to|until|ende|bis)\b")
_TIME = re.compile(r"time|stamp|zeit|^(t|s|seconds?|minutes?|hours?)$")
_UTC = re.compile(r"(utc|gmt)(?! ?[+-])", re.IGNORECASE)
_DATE = re.compile(r"time|date|stamp|zeit|datum|day|start|end")
_DAY_NUMBER = re.compile(r"[345]\d{4}([.,]\d+)?")  # 1982 to 2064


@dataclass(frozen=True, slots=True, kw_only=True)
class Value:
    column: int
    unit: str  # as the header has it, or empty
    channel: str  # for a file with a column for each direction


@dataclass(frozen=True, slots=True, kw_only=True)
class Columns:
    header_rows: int  # those before the data
    header: list[str]
    meter: int
    time: list[int]  # one, or a date's and a clock's
    stamped: bool
    unit_s: float | None  # of a time that is a plain number, if the header names it
    in_utc: bool  # by its header
    in_days: bool  # a spreadsheet's day numbers
    values: list[Value]
    channel: int | None
    unit: int | None


def words(name: str) -> str:
    """In lower case, with MeterID and meter_id both as two words, and kWh always as one."""
    name = re.sub(r"(?i)(?:\b([km]) |([k]))(wh?)(?![a-z])", r" \1\2\3", name.replace("_", " "))
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+|\ufffd", name)).lower()


def find_columns(head: list[list[str]], keys: Meters) -> Columns:
    table = _Head(head)
    time, stamped = table.time(keys.time_column)
    unit, channel = table.first(_UNITS), table.first(_CHANNEL)
    free = [k for k in range(len(table.header)) if k not in (*time, unit, channel, *table.stamped)]
    chosen = [table.called(keys.column, "column")] if keys.column else []
    meter = table.meter(keys.meter_column, [k for k in free if k not in chosen])
    values = chosen or table.values([k for k in free if k != meter], keys)
    return Columns(
        header_rows=table.header_rows,
        header=table.header,
        meter=meter,
        time=time,
        stamped=stamped,
        unit_s=seconds_in(table.names[time[0]]),
        in_utc=any(_UTC.search(table.header[k]) for k in time),
        in_days=all(_DAY_NUMBER.fullmatch(cell) for cell in table.cells[time[0]])
        and not all(map(str.isdecimal, table.cells[time[0]])),
        values=[
            Value(column=k, unit=table.unit(k), channel=way if len(values) > 1 else "")
            for k, way in zip(values, ("import", "export"), strict=False)
        ],
        channel=channel,
        unit=unit,
    )


class _Head:
    """The first rows of the file."""

    def __init__(self, head: list[list[str]]) -> None:
        rows = [k for k, row in enumerate(head) if not is_remark(row)]
        counts = {k: sum(map(bool, head[k])) for k in rows}
        data = [k for k in rows if counts[k] >= 3 and sum(map(is_data, head[k])) >= 2]
        wordy = [k for k, row in enumerate(head) if _is_header(row) and data and k < data[-1]]
        if not wordy:
            raise ValueError(
                "it needs a header, and below that a row for each meter and time, such as "
                "meter,time,kW and h1,2024-06-21 12:00,0.8"
            )
        first = next(k for k in data if k > wordy[0])
        above = [k for k in wordy if k < first]
        top = max(reversed(above), key=lambda k: sum(map(bool, head[k])) - _are_units(head[k]))
        self.header = [head[top][0].lstrip("#! "), *head[top][1:]]
        units = head[top + 1] if top + 1 < first and _are_units(head[top + 1]) else []
        self.header_rows = top + 1 + bool(units)
        width = range(len(self.header))
        self.names = [words(f"{self.header[k]} {cell_at(units, k)}") for k in width]
        body = [head[k] for k in data if k > top]
        self.cells = [[cell_at(row, k) for row in body if cell_at(row, k)] for k in width]
        self.stamped = [k for k in width if self.cells[k] and split_stamp(self.cells[k][0])]
        # A meter's number may well look like 20240621.
        digits = [k for k in self.stamped if self.cells[k][0].isdecimal()]
        self.stamped = [k for k in self.stamped if k not in digits or _DATE.search(self.names[k])]

    def first(self, pattern: re.Pattern[str]) -> int | None:
        found = (k for k, name in enumerate(self.names) if pattern.search(name))
        return next((k for k in found if self.cells[k] and not self._is_value(k)), None)

    def unit(self, k: int) -> str:
        match = _UNIT.search(self.names[k])
        return (match[1] or "w") if match else ""

    def called(self, name: str, key: str) -> int:
        found = [k for k, cell in enumerate(self.header) if words(cell) == words(name)]
        if not found and name.isdecimal() and 1 <= int(name) <= len(self.header):
            return int(name) - 1
        if len(found) != 1:
            raise ValueError(
                f"it has no one column called {name!r}. Its columns are "
                f"{self._listed(range(len(self.header)))}. Correct {key}"
            )
        return found[0]

    def time(self, name: str | None) -> tuple[list[int], bool]:
        """A spreadsheet may add midnight to a date, and leave it out of a timestamp."""
        dated = [k for k in self.stamped if (split_stamp(self.cells[k][0]) or ("",))[0]]
        timed = [k for k in dated if any(map(_is_after_midnight, self.cells[k]))]
        bare = [k for k in self.stamped if k not in dated]
        clocks = bare + timed or dated
        dates = [k for k in dated if k not in timed] or dated
        if name:
            k = self.called(name, "time_column")
        else:
            counted = [k for k, name in enumerate(self.names) if _TIME.search(name)]
            found = clocks or [k for k in counted if any(map(is_number, self.cells[k]))]
            found = [k for k in found if "local" in self.names[k]] or found
            k = self._one(self._starts(found), "the time", "time_column")
        if k not in self.stamped:
            if dates:
                raise ValueError(f"{self._listed([k])} is no time of day. Write it like 12:30")
            return [k], False
        if k in dated or not dates:
            return [k], True
        return [self._one(self._starts(dates), "the date", "time_column"), k], True

    def meter(self, name: str | None, free: list[int]) -> int:
        if name:
            return self.called(name, "meter_column")
        free = [k for k in free if self.cells[k] and not self._is_value(k)]
        named = [k for k in free if not _NO_NAME.search(self.names[k])]
        found = (
            [k for k in named if METER.search(self.names[k])]
            or [k for k in named if _NAME.search(self.names[k])]
            or [k for k in named if not any(map(is_number, self.cells[k]))]
        )
        return self._one(found, "the meter", "meter_column")

    def values(self, free: list[int], keys: Meters) -> list[int]:
        """One, or the import's and the export's."""
        found = [k for k in free if self.unit(k) and not _NO_READING.search(self.names[k])]
        if keys.unit:
            found = [k for k in found if self.unit(k)[-1] == keys.unit[-1].lower()] or found
        found = found or [
            k
            for k in free
            if any(map(is_number, self.cells[k]))
            and self.names[k]  # or it is the index that pandas writes
            and not (_NO_WATTS.search(self.names[k]) or _NO_READING.search(self.names[k]))
        ]
        ways = [[k for k in found if way.search(self.names[k])] for way in (_IMPORT, _EXPORT)]
        if len(found) == 2 and sorted(ways) == [found[:1], found[1:]]:
            return [*ways[0], *ways[1]]
        if found and found == ways[1]:
            raise ValueError(
                f"{self._listed(found)} is no load. To take it so, name it with column"
            )
        return [self._one(found, "the load", "column")]

    def _is_value(self, k: int) -> bool:
        return bool(self.unit(k)) and any(map(is_number, self.cells[k]))

    def _starts(self, found: list[int]) -> list[int]:
        """Of an interval's start and end, the start."""
        starts = [k for k in found if _START.search(self.names[k])]
        ends = [k for k in found if _END.search(self.names[k])]
        return starts if len(starts) == len(ends) == 1 else found

    def _one(self, found: list[int], what: str, key: str) -> int:
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{what} could be any of {self._listed(found)}. Name one with {key}")
        raise ValueError(
            f"none of its columns, {self._listed(range(len(self.header)))}, is clearly {what}. It "
            f"needs a row for each meter and time. If it has that, name the column with {key}"
        )

    def _listed(self, columns: range | list[int]) -> str:
        return ", ".join(repr(self.header[k][:40]) for k in columns[:12])


def _is_header(row: list[str]) -> bool:
    return (
        sum(bool(words(cell)) and not is_data(cell) for cell in row) >= 3
        and not any(map(split_stamp, row))
        and 2 * sum(map(is_number, row)) < len(row)
    )


def _are_units(row: list[str]) -> bool:
    return any(_UNIT.fullmatch(words(cell)) for cell in row) and not any(
        is_data(cell) or METER.search(words(cell)) for cell in row
    )


def _is_after_midnight(cell: str) -> bool:
    return bool((stamp := split_stamp(cell)) and stamp[1])
