"""Progress and tables."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from hil_rig.benches.scores import Scores
from sim_plant.plant import State, time_of_day


def show(table: Table) -> None:
    Console(markup=False, emoji=False).print(table)  # a law's name is the user's text


def score_table(rows: Sequence[Scores]) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column("law", no_wrap=True)
    for title in ("over", "under", "peak", "curtailed", "worst site", "waste"):
        table.add_column(title, justify="right")
    for row in rows:
        table.add_row(
            row.law,
            f"{row.over_pct:.1f} %",
            f"{row.under_pct:.1f} %",
            f"{row.peak_pu:.3f} pu",
            f"{row.curtailed_pct:.2f} %",
            f"{row.worst_site_curtailed_pct:.2f} %",
            f"{row.waste_kw:.1f} kW",
        )
    return table


@contextmanager
def progress(steps: int, in_logs: bool) -> Iterator[Callable[[State], None]]:
    """On standard error: a bar on a terminal and, if `in_logs`, a line for each tenth elsewhere."""
    console, done = Console(stderr=True), 0
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("starting", total=steps)

        def advance(state: State) -> None:
            nonlocal done
            done += 1
            text = f"{time_of_day(state.time_s)}  highest voltage {state.v_pu.max():.3f} pu"
            bar.update(task, completed=done, description=text)
            tenth = done == 1 or 10 * done // steps > 10 * (done - 1) // steps
            if in_logs and tenth and not console.is_terminal:
                console.print(f"{100 * done // steps:3} %  {text}")

        yield advance
