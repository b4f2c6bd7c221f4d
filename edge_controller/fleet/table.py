"""The fleet as a table for a terminal."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from edge_controller.base.text import printable
from edge_controller.fleet.view import Row

_HEADS = ("site", "mode", "law", "pu", "V", "kW", "kvar", "cap", "lost kWh", "heard")
_WORDS = 3  # the columns after these hold numbers
_LEAST_NEEDED = ("kvar", "law", "kW", "cap", "lost kWh", "V")  # the first to go if it is narrow
_STATE_WIDTH = 32  # at least


def table_of(document: Mapping[str, Any], width: int | None, height: int | None = None) -> str:
    """With no width, a site takes one line. With a height, the calmest sites are left out."""
    codes = ", ".join(f"{found['count']} {found['code']}" for found in document["codes"])
    heads = [document["headline"], *document["notices"], *[f"By code: {codes}."] * bool(codes)]
    lines = [line for head in heads for line in _wrapped(printable(head), width)]
    blocks = _blocks(document["sites"], width)
    for k, block in enumerate(blocks):
        if height and k and len(lines) + len(block) + (k < len(blocks) - 1) > height:
            lines.append(f"{len(blocks) - k} more: see --once or --listen.")
            break
        lines += block
    return "\n".join(lines)


def _blocks(rows: Sequence[Row], width: int | None) -> list[list[str]]:
    """The lines of the heads, and then of each site."""
    if not rows:
        return []
    columns = {}
    for k, column in enumerate(zip(_HEADS, *map(_cells, rows), strict=True)):
        widest = max(map(len, column))
        columns[column[0]] = [c.ljust(widest) if k < _WORDS else c.rjust(widest) for c in column]
    for head in _LEAST_NEEDED:
        if width and sum(len(c[0]) + 2 for c in columns.values()) + _STATE_WIDTH > width:
            del columns[head]
    starts = ["  ".join(cells) + "  " for cells in zip(*columns.values(), strict=True)]
    states = ["state", *(printable(row["state"]) for row in rows)]
    return [_wrapped(state, width, start) for start, state in zip(starts, states, strict=True)]


def _cells(row: Row) -> list[str]:
    volts = row["v_pu"] and row["nominal_v"] and row["v_pu"] * row["nominal_v"]
    numbers = [
        ("{:.3f}", row["v_pu"]),
        ("{:.1f}", volts),
        ("{:z.1f}", row["p_kw"]),
        ("{:z.1f}", row["q_kvar"]),
        ("{:.0%}", row["cap_pu"]),
        ("{:.2f}", row["lost_kwh"]),
        ("{:.0f} s", row["age_s"]),
    ]
    return [
        *(printable(row[key] or "-")[:64] for key in _HEADS[:_WORDS]),
        *("-" if value is None else form.format(value)[:12] for form, value in numbers),
    ]


def _wrapped(text: str, width: int | None, start: str = "") -> list[str]:
    """Between words only."""
    if width is None:
        return [start + text]
    lines = textwrap.wrap(
        text, max(width - len(start), 1), break_long_words=False, break_on_hyphens=False
    )
    return [(" " * len(start) if k else start) + line for k, line in enumerate(lines or [""])]
