"""The scoreboard's page and the README's table, as text. The page is also the record."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

LAWS = ("ieee1547", "tuned-curve", "local", "neighbour", "coordinated")


class Column(NamedTuple):
    title: str
    digits: int
    slack: float  # by which another machine's arithmetic may move it


# By the key in `hil-rig run --json`.
COLUMNS = {
    "over_pct": Column("Over %", 1, 0.2),
    "under_pct": Column("Under %", 1, 0.2),
    "worst_site_curtailed_pct": Column("Worst site curtailed %", 1, 0.2),
    "waste_kw": Column("Waste kW", 1, 0.1),
    "tap_moves": Column("Tap moves", 0, 1),
    "fallback_pct": Column("Fall-back %", 1, 0.2),
}
_RELATIVE_SLACK = 0.005  # for large figures
_HEADLINES = {
    "street": ("A street of 24 houses", ("over_pct", "worst_site_curtailed_pct")),
    "field/ieee37": (
        "IEEE 37-node, regulators live",
        ("over_pct", "worst_site_curtailed_pct", "tap_moves"),
    ),
}
_BEGIN, _END = "<!-- Written by make scoreboard. -->", "<!-- End of make scoreboard. -->"
_HEAD = """\
<!-- Written by make scoreboard. Edit tools/scoreboard_pages.py, not this page. -->

# Scoreboard

Each row is one whole simulated run, on the memory bench with the scenario's own seed. The columns
are among [the scores](scenarios.md#scores). `ieee1547` is the standard's default curves, and
`tuned-curve` is the fixed curve that [`compare`](compare.md) chooses for that very scenario.

[`make scoreboard`](../reference/development.md#the-scoreboard) writes this page, and `make verify`
fails when it is stale."""


@dataclass(frozen=True, slots=True)
class Section:
    about: str
    rows: Mapping[str, Mapping[str, float]]  # by law, and then by column


Board = Mapping[str, Section]  # by scenario


def as_page(board: Board) -> str:
    parts = [_HEAD]
    for name in sorted(board, key=lambda name: (name.count("/"), name)):
        rows = [
            [f"`{law}`", *(_figure(row, key) for key in COLUMNS)]
            for law, row in board[name].rows.items()
        ]
        table = _table(["Law"], [column.title for column in COLUMNS.values()], rows)
        parts += filter(None, (f"## `{name}`", board[name].about, table))
    return "\n\n".join(parts) + "\n"


def from_page(page: str) -> Board:
    board = {}
    for name, text in re.findall(r"^## `(.*?)`$(.*?)(?=^## |\Z)", page, re.M | re.S):
        rows = {
            law: dict(zip(COLUMNS, map(float, cells.split("|")), strict=False))
            for law, cells in re.findall(r"^\| `(.*?)` \|([-\d. |]*)\|$", text, re.M)
        }
        board[name] = Section(text.partition("| Law |")[0].strip(), rows)
    return board


def with_headlines(readme: str, board: Board) -> str:
    before, begin, rest = readme.partition(_BEGIN)
    _, end, after = rest.partition(_END)
    if not end:
        raise ValueError(f"The README needs the lines {_BEGIN} and {_END}")
    rows = [
        [title * (key == keys[0]), COLUMNS[key].title]
        + [_figure(board[name].rows[law], key) for law in LAWS]
        for name, (title, keys) in _HEADLINES.items()
        if name in board
        for key in keys
    ]
    table = _table(["Feeder", "Score"], [f"`{law}`" for law in LAWS], rows)
    return f"{before}{begin}\n\n{table}\n\n{end}{after}"


def differences(written: Board, fresh: Board) -> Iterator[str]:
    """Where the page departs from those runs, beyond the slack."""
    for name, section in fresh.items():
        if name not in written:
            yield f"{name} is not on the page."
            continue
        for law, row in section.rows.items():
            for key, column in COLUMNS.items():
                was = written[name].rows.get(law, {}).get(key, math.nan)
                if not math.isclose(was, row[key], rel_tol=_RELATIVE_SLACK, abs_tol=column.slack):
                    yield f"{name}, {law}: {key} is {row[key]:g}, and the page has {was:g}."


def _figure(row: Mapping[str, float], key: str) -> str:
    digits = COLUMNS[key].digits
    return f"{round(row[key], digits) + 0.0:.{digits}f}"  # never -0.0


def _table(labels: list[str], figures: list[str], rows: list[list[str]]) -> str:
    head, *body = (f"| {' | '.join(cells)} |" for cells in (labels + figures, *rows))
    return "\n".join([head, "|" + "---|" * len(labels) + "--:|" * len(figures), *body])
