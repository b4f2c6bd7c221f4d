"""Find a profile's header, and the columns that hold its times and its values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from edge_controller.base.tables.clock import Times, find_times, names_a_time
from edge_controller.base.tables.names import called, parts_in_the_plane, plausible
from edge_controller.base.tables.numbers import is_missing, is_number
from edge_controller.base.tables.rows import cell_at, is_data, is_remark
from edge_controller.base.tables.stamps import split_stamp
from edge_controller.base.tables.units import words

_DATE_FORM = re.compile(r"(?i)\b(dd?|mm?|y{2,4})[./-](dd?|mm?)[./-](dd?|y{2,4})\b")
_THING = "entity|statistic|sensor|meter|device|channel|inverter|series|metric|field|measurement"
_OF_A_THING = re.compile(rf"({_THING}) ?(id|name|number|no)|serial( number)?|nmi")
_UNIT_COLUMN = re.compile(r"units?( of measure(ment)?)?|uom|einheit")


@dataclass(frozen=True, slots=True, kw_only=True)
class Layout:
    preamble: list[list[str]]  # the rows above the header
    header_rows: int  # all those before the data
    header: list[str]
    width: int
    times: Times
    dates: str | None  # their order, if the header shows it
    values: list[int]  # one, or several to be added up
    value_name: str
    unit: int | None  # a column that gives each row's unit
    sensor: int | None  # a column that tells whose each row is
    named: bool  # `column` chose the values, and so it is no sensor's name


def find_layout(head: list[list[str]], column: str | None, kind: str) -> Layout:
    """`kind` is "pv" or "load". It chooses among several columns."""
    rows = [(k, row) for k, row in enumerate(head) if not is_remark(row)]
    start = _first_data_row([row for _, row in rows])
    data = [row for _, row in rows[start:]]
    top, header, header_rows = _header(head, rows[start][0])
    width = max(len(header), 1) if header else len(data[0])
    names = [_name(head[top:header_rows] if header else [], k) for k in range(width)]
    cells = [[cell_at(row, k) for row in data if cell_at(row, k)] for k in range(width)]
    times = find_times(names, cells, first_counts=not column)
    free = [k for k in range(width) if k not in times.taken]
    unit = next((k for k in free if _UNIT_COLUMN.fullmatch(words(names[k]))), None)
    sensor = _sensor_column(names, cells, [k for k in free if k != unit], times)
    free = [k for k in free if k not in (unit, sensor)]

    named = _named(names, free, column) if column else []
    if column and not named and sensor is None:
        raise ValueError(_question(f"no column is called {column!r}", names, free))
    values = _value_columns(names, cells, named, free, kind)
    form = _DATE_FORM.search(" ".join(names[k] for k in times.taken))
    return Layout(
        preamble=head[:top],
        header_rows=header_rows,
        header=header,
        width=width,
        times=times,
        dates=form and {"d": "day-first", "m": "month-first"}.get(form[0][0].lower()),
        values=values,
        value_name=" + ".join(names[k] for k in values),
        unit=unit,
        sensor=sensor,
        named=bool(named),
    )


def _first_data_row(rows: list[list[str]]) -> int:
    """A title can hold a number or a date, but data comes in a run."""
    counts = [0 if _is_a_heading(row) else sum(map(is_data, row)) for row in rows]
    for least, run in ((2, 2), (2, 1), (1, 2), (1, 1)):
        starts = [k for k in range(len(rows) - run + 1) if min(counts[k : k + run]) >= least]
        if starts:
            # A small table may come before the real one, as in a typical year from PVGIS.
            headed = [k for k in starts if k and _is_a_heading(rows[k - 1])]
            return next((k for k in headed if counts[k] > counts[starts[0]]), starts[0])
    raise ValueError("it has no rows of numbers. Give it a column of times and one of values")


def _header(head: list[list[str]], first: int) -> tuple[int, list[str], int]:
    """Where it starts, its main row, and where it ends."""
    width = sum(map(bool, head[first]))
    above = [k for k in range(first) if sum(map(bool, head[k])) + (head[k][:1] == [""]) >= width]
    above = [k for k in above if any(head[k])]
    named = [k for k in above if _is_a_heading(head[k]) and not any(map(split_stamp, head[k]))]
    named = named or [k for k in above if not any(map(is_data, head[k]))]
    if not named:
        return first, [], first
    top = k = named[-1]
    if _DATE_FORM.match(head[k][0]):  # a row of units, with the names stacked above it
        while top and not is_remark(head[top - 1]) and not head[top - 1][0]:
            top -= 1
    has_units = k + 1 < first and not any(map(is_data, head[k + 1]))
    return top, head[k], k + 1 + has_units


def _name(header: list[list[str]], column: int) -> str:
    """A unit from a row of its own goes in brackets."""
    parts = list(dict.fromkeys(filter(None, (cell_at(row, column) for row in header))))
    if len(parts) > 1 and len(parts[-1]) < 7 and parts[-1][0] not in "([":
        parts[-1] = f"({parts[-1]})"
    return " ".join(parts)


def _sensor_column(
    names: list[str], cells: list[list[str]], free: list[int], times: Times
) -> int | None:
    """One that is named so, or any text that tells apart the rows of one time."""
    texts = [k for k in free if cells[k] and not any(map(_could_be_a_value, cells[k]))]
    for k in free:
        name = words(names[k])
        if _OF_A_THING.fullmatch(name) or (k in texts and re.fullmatch(_THING, name)):
            return k
    stamps = list(zip(*(cells[k] for k in sorted(times.taken)), strict=False))
    for k in texts:
        if 2 * len(set(stamps)) <= len(set(zip(stamps, cells[k], strict=False))) + 1 > 2:
            return k
    return None


def _named(names: list[str], free: list[int], column: str) -> list[int]:
    """A number counts from the left, for columns with one name or with none."""
    numbered = [k for k in free if str(k + 1) == column.strip()]
    same = [k for k in free if words(names[k]) == words(column)]
    return same or numbered or [free[k] for k in called([names[k] for k in free], column)]


def _value_columns(
    names: list[str], cells: list[list[str]], named: list[int], free: list[int], kind: str
) -> list[int]:
    if len(named) == 1:
        return named
    # A column may be empty all night, but one with no name either is only a stray separator.
    among = named or [
        k
        for k in free
        if (names[k] or not any(names))
        and (any(map(is_number, cells[k])) or (names[k] and all(map(is_missing, cells[k]))))
    ]
    among = among or free
    filled = [k for k in among if cells[k]]
    offered = [names[k] for k in among]
    found = [among[k] for k in plausible(offered, kind)]
    if len(found) > 1 and len(alone := [k for k in found if k in filled]) == 1:
        found = alone if all(_is_for_notes(names[k]) for k in found if k not in alone) else found
    if len(found) == 1 and not named:
        return found
    if not found and (parts := parts_in_the_plane(offered)):
        return [among[k] for k in parts]
    what = "solar power" if kind == "pv" else "load"
    if several := named or found:
        raise ValueError(_question(f"several columns could be the {what}", names, several))
    raise ValueError(_question(f"no column seems to be the {what}", names, free))


def _is_for_notes(name: str) -> bool:
    return bool(re.search(r"note|comment|remark|bemerk|kommentar", name.lower()))


def _question(trouble: str, names: Sequence[str], columns: Sequence[int]) -> str:
    alike = len({names[k] for k in columns}) < len(columns)
    listed = [
        f"{k + 1} {names[k][:80]!r}" if alike or not names[k] else repr(names[k][:80])
        for k in columns[:12]
    ]
    by = "its number" if alike else "its name"
    return f"{trouble}. The choice is {', '.join(listed) or 'empty'}. Give column, with {by}"


def _is_a_heading(row: list[str]) -> bool:
    """A row of data may name a time too, as in the sensor `time_of_use`, but it has a stamp."""
    if any(":" in cell and split_stamp(cell) for cell in row) and any(map(is_number, row)):
        return False
    return any(names_a_time(cell) for cell in row if not is_data(cell))


def _could_be_a_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)
