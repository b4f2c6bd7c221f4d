"""Run the cases, and show the rows and the plots."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from edge_controller.base.errors import InputError
from hil_rig.papers import cheng, li_qu, li_xu, tang, wang
from hil_rig.papers.feeders import Data, MissingDataError
from hil_rig.papers.results import Plot, Result, Row

_CASES: dict[str, Sequence[Callable[[Data], Iterator[Result]]]] = {
    "li-qu": [li_qu.cases],
    "li-xu": [li_xu.comparisons, li_xu.packet_loss, li_xu.day],
    "tang": [tang.day_on_a_chain, tang.day_on_a_tree, tang.acceleration],
    "cheng": [
        cheng.static,
        cheng.field_conditions,
        cheng.day,
        cheng.appendix_b,
        cheng.large_feeder,
    ],
    "wang": [wang.consensus, wang.days, wang.admm, wang.cloudy_hour],
}


@dataclass(slots=True)
class Findings:
    rows: dict[str, list[Row]] = field(default_factory=dict)  # by paper
    plots: dict[str, list[Plot]] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)  # files
    cut_short: bool = False


def reproduce(papers: Sequence[str], folder: Path) -> Findings:
    found, console = Findings(), Console(stderr=True)
    cases = [(paper, case) for paper in papers for case in _CASES[paper]]
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=len(cases))
        for number, (paper, case) in enumerate(cases):
            title = f"{paper}: {case.__name__.replace('_', ' ')}"
            bar.update(task, completed=number, description=title)
            if not console.is_terminal:
                console.print(f"{100 * number // len(cases):3} %  {title}")
            try:
                for result in case(Data(folder)):
                    if isinstance(result, Row):
                        found.rows.setdefault(paper, []).append(result)
                    else:
                        found.plots.setdefault(paper, []).append(result)
            except MissingDataError as error:
                found.missing += [str(error)] * (str(error) not in found.missing)
            except KeyboardInterrupt:
                found.cut_short = True
                break
    return found


def show(paper: str, rows: Sequence[Row]) -> None:
    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = 150
    table = Table(
        "quantity", "paper", "ours", "held to", "verdict", title=paper, box=box.SIMPLE_HEAD
    )
    notes = list(dict.fromkeys(row.note for row in rows if row.note))
    for k, row in enumerate(rows):
        if not k or row.case != rows[k - 1].case:
            table.add_row(row.case, style="bold")
        mark = f" [{notes.index(row.note) + 1}]" if row.note else ""
        bound = row.tolerance.startswith("at")
        target = (
            f"{row.tolerance} {row.expected:g}" if bound else f"{row.expected:g}, {row.tolerance}"
        )
        verdict = "ok" if row.ok else "MISSED"
        table.add_row(
            f"  {row.quantity}{mark}", row.published, f"{row.measured:.4g}", target, verdict
        )
    console.print(table)
    for number, note in enumerate(notes, 1):
        console.print(f"  [{number}] {note}")
    console.print()


def draw(plots: Sequence[Plot], path: Path) -> None:
    columns = min(len(plots), 3 if len(plots) != 4 else 2)
    rows = math.ceil(len(plots) / columns)
    figure = Figure(figsize=(5 * columns, 3.6 * rows), dpi=90, layout="constrained")
    for place, plot in enumerate(plots, 1):
        axes = figure.add_subplot(rows, columns, place)
        for colour, (name, values) in enumerate(plot.lines.items()):
            x = np.arange(len(values)) if plot.x is None else plot.x
            axes.plot(x, values, color=f"C{colour}", lw=1)[0].set_label(name)
        for limit in plot.limits:
            axes.axhline(limit, color="black", ls="--", lw=0.8)
        axes.set(title=plot.title, xlabel=plot.x_label, ylabel=plot.y_label)
        axes.set_yscale("log" if plot.log else "linear")
        axes.legend(fontsize="small")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it ({error.strerror}). Give --plots a folder."
        ) from None
