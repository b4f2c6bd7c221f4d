"""Find a profile's header, and the columns that hold its times and its values."""

import re
from dataclasses import dataclass

from edge_controller.base.tables.numbers import is_number
from edge_controller.base.tables.rows import is_remark
from edge_controller.base.tables.stamps import split_stamp

_TIME = re.compile(r"time|date|stamp|zeit|datum|heure|fecha|hora|^(t|s|sec\w*|min\w*|hours?)\b")
_SECONDS_IN = (
    (r"ms|milliseconds?", 0.001),
    (r"s|secs?|seconds?", 1.0),
    (r"mins?|minutes?", 60.0),
    (r"h|hrs?|hours?", 3600.0),
)
_HINTS = {"pv": r"pv|solar|sun|irr|ghi|poa|gen|prod", "load": r"load|demand|consum"}


@dataclass(frozen=True, slots=True, kw_only=True)
class Layout:
    header_rows: int  # those before the data
    header: list[str]
    width: int
    time: list[int]  # none, one, or a date's and a clock's
    stamped: bool
    unit_s: float | None  # of a time that is a plain number, if the header names it
    value: int
    value_name: str  # with its unit, in plain lower-case words


def find_layout(head: list[list[str]], column: str | None, kind: str) -> Layout:
    """`kind` is "pv" or "load". It chooses among several columns."""
    rows = [(k, row) for k, row in enumerate(head) if not is_remark(row)]
    start = _first_data_row([row for _, row in rows])
    data = [row for _, row in rows[start:]]
    header, units, header_rows = _header(head, rows[start][0])
    width = max(len(header), 1) if header else len(data[0])
    names = [_words(f"{_cell(header, k)} {_cell(units, k)}") for k in range(width)]
    cells = [[_cell(row, k) for row in data if _cell(row, k)] for k in range(width)]

    stamped = [k for k in range(width) if cells[k] and split_stamp(cells[k][0])]
    numeric = [k for k in range(width) if any(map(is_number, cells[k])) and k not in stamped]
    timed = [k for k in numeric if _TIME.search(names[k])]
    clocks = [k for k in stamped if any(":" in cell for cell in cells[k])]
    if clocks:
        dated = any(split[0] for split in map(split_stamp, cells[clocks[0]][:1]) if split)
        time = [*([] if dated else [k for k in stamped if k not in clocks][:1]), clocks[0]]
    elif stamped:
        raise ValueError("its dates have no time of day. Write them like 2024-06-21 12:00")
    else:
        time = timed[:1] or numeric[: len(numeric) > 1 and not column]
    free = [k for k in range(width) if k not in time and k not in stamped]
    value = _value_column(header, names, free, [k for k in numeric if k not in timed], column, kind)
    time_words = names[time[0]] if time else ""
    units_s = (s for pattern, s in _SECONDS_IN if re.search(rf"\b({pattern})\b", time_words))
    return Layout(
        header_rows=header_rows,
        header=header,
        width=width,
        time=time,
        stamped=bool(clocks),
        unit_s=next(units_s, None),
        value=value,
        value_name=names[value],
    )


def _first_data_row(rows: list[list[str]]) -> int:
    """A title can hold a number or a date, but data comes in a run."""
    counts = [0 if _names_a_time(row) else sum(map(_is_data, row)) for row in rows]
    for least, run in ((2, 2), (2, 1), (1, 2), (1, 1)):
        for k in range(len(rows) - run + 1):
            if min(counts[k : k + run]) >= least:
                return k
    raise ValueError("it has no rows of numbers. Give it a column of times and one of values")


def _header(head: list[list[str]], first: int) -> tuple[list[str], list[str], int]:
    """The names, a row of units below them, and how many rows come before the data."""
    width = sum(map(bool, head[first]))
    above = [k for k in range(first) if sum(map(bool, head[k])) >= width]
    named = [k for k in above if _names_a_time(head[k]) and not any(map(split_stamp, head[k]))]
    named = named or [k for k in above if not any(map(_is_data, head[k]))]
    if not named:
        return [], [], first
    k = named[-1]
    units = head[k + 1] if k + 1 < first and not any(map(_is_data, head[k + 1])) else []
    return head[k], units, k + 1 + bool(units)


def _value_column(
    header: list[str],
    names: list[str],
    free: list[int],
    numeric: list[int],
    column: str | None,
    kind: str,
) -> int:
    if column:
        tries = [[k for k in free if _words(_cell(header, k)) == _words(column)]]
    else:
        numeric = [k for k in numeric if k in free and (names[k] or not header)]
        tries = [
            [k for k in free if names[k].split()[:1] == ["value"]],
            numeric,
            [k for k in numeric if re.search(rf"\b({_HINTS[kind]})", names[k])],
            free,
        ]
    for found in tries:
        if len(found) == 1:
            return found[0]
    listed = ", ".join(repr(_cell(header, k)[:40]) for k in free[:12]) if header else "unnamed"
    wanted = f"one column called {column!r}" if column else f"telling which column is the {kind}"
    raise ValueError(f"there is no {wanted}. Its columns are {listed}. Name one with column")


def _names_a_time(row: list[str]) -> bool:
    return any(_TIME.search(_words(cell)) for cell in row if not _is_data(cell))


def _is_data(cell: str) -> bool:
    return is_number(cell) or bool(split_stamp(cell))


def _cell(row: list[str], k: int) -> str:
    return row[k] if k < len(row) else ""


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+|%", name.lower()))
