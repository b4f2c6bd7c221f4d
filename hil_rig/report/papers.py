"""The verdicts of `reproduce`, for the terminal and as one page."""

import base64
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from hil_rig.papers.reproduce import Findings, counts
from hil_rig.papers.results import VERDICTS, PaperFigure, Row
from hil_rig.report import paper_figures
from hil_rig.report.pages import render

_TITLES = {
    "li-qu": (
        "Li, Qu and Dahleh",
        "Real-time Decentralized Voltage Control in Distribution Networks",
    ),
    "li-xu": (
        "Li, Xu, Zhao and Zhang",
        "Distributed Online Voltage Control in Active Distribution Networks Considering PV "
        "Curtailment",
    ),
    "tang": (
        "Tang, Hill and Liu",
        "Distributed Coordinated Reactive Power Control for Voltage Regulation in Distribution "
        "Networks",
    ),
    "cheng": (
        "Cheng, Wang, Guo and Zhang",
        "Online Voltage Control for Unbalanced Distribution Networks Using Projected Newton Method",
    ),
    "wang": (
        "Wang, Zhao, Ju, Xu and Wang",
        "Two-Level Distributed Voltage/Var Control of Aggregated PV Inverters in Distribution "
        "Networks",
    ),
}


def summary(rows: Sequence[Row]) -> str:
    by_verdict = ", ".join(f"{verdict} {count}" for verdict, count in counts(rows).items())
    missed = sum(not row.ok for row in rows)
    state = f"Not as the docs record: {missed}." if missed else "All are as the docs record them."
    return f"{len(rows)} row{'s' * (len(rows) != 1)}: {by_verdict}. {state}"


def show(paper: str, rows: Sequence[Row]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 160
    table = Table(title=paper, box=box.SIMPLE_HEAD)
    for title in ("quantity", "paper", "measured", "held to", "verdict"):
        table.add_column(title, overflow="fold")
    notes = _notes(rows)
    for case, own in _by_case(rows).items():
        table.add_row(case, style="bold")
        for row in own:
            mark = f" [{notes.index(row.note) + 1}]" if row.note else ""
            table.add_row(
                f"  {row.quantity}{mark}",
                *(row.published, _number(row.measured), _held_to(row)),
                row.verdict + ", MISSED" * (not row.ok),
                style=None if row.ok else "red",
            )
    console.print(table)
    for number, note in enumerate(notes, 1):
        console.print(f"  [{number}] {note}")
    console.print(f"\n{paper}: {summary(rows)}\n")


def page(found: Findings) -> str:
    papers = [
        {
            "name": paper,
            "authors": _TITLES[paper][0],
            "title": _TITLES[paper][1],
            "counts": counts(rows),
            "missed": sum(not row.ok for row in rows),
            "cases": _by_case(rows),
            "redrawn": sum(isinstance(f.number, int) for f in found.figures.get(paper, [])),
            "figures": [
                (paper_figures.heading(f), f.caption, _picture(f))
                for f in found.figures.get(paper, [])
            ],
        }
        for paper, rows in found.rows.items()
    ]
    return render(
        "papers.html",
        found=found,
        papers=papers,
        verdicts=VERDICTS,
        totals=counts(found.all_rows),
        number=_number,
        held_to=_held_to,
    )


def _picture(figure: PaperFigure) -> str:
    return base64.b64encode(paper_figures.as_svg(figure, captioned=False).encode()).decode()


def _by_case(rows: Sequence[Row]) -> dict[str, list[Row]]:
    found: dict[str, list[Row]] = {}
    for row in rows:
        found.setdefault(row.case, []).append(row)
    return found


def _notes(rows: Sequence[Row]) -> list[str]:
    shown = (row for own in _by_case(rows).values() for row in own)
    return list(dict.fromkeys(row.note for row in shown if row.note))


def _number(value: float | None) -> str:
    return "none" if value is None else f"{value:.{4 if abs(value) < 1e4 else 6}g}"


def _held_to(row: Row) -> str:
    if row.tolerance.startswith("at "):
        return f"{row.tolerance} {row.expected:g}"
    if row.tolerance.startswith("beside "):
        return f"{row.tolerance}: {_number(row.expected)}"
    return f"{row.expected:g}, {row.tolerance}"
