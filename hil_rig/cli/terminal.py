"""Progress and tables."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from hil_rig.benches.scores import Scores
from hil_rig.study.evidence import Evidence
from sim_plant.plant import State, time_of_day

_LEAST_SHOWN_PCT = 0.05  # less would read 0.0


def show(table: Table) -> None:
    console = Console(markup=False, emoji=False)  # a law's name is the user's text
    needed = console.measure(table, options=console.options.update_width(1000)).maximum
    console.width = max(console.width, needed)  # or figures would be cut short
    console.print(table)


def score_table(rows: Sequence[Scores], fallbacks_pct: Sequence[float] = ()) -> Table:
    """Where a law fell back, its scores are partly another's, so the share stands beside them."""
    fell_back = any(share_pct >= _LEAST_SHOWN_PCT for share_pct in fallbacks_pct)
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), pad_edge=False)
    table.add_column("law", no_wrap=True)
    last = ("worst\nsite", "waste", "fall-\nback") if fell_back else ("worst site", "waste")
    for title in ("over", "under", "peak", "curtailed", *last):  # within 80 columns
        table.add_column(title, justify="right")
    for k, row in enumerate(rows):
        table.add_row(
            row.law,
            f"{row.over_pct:.1f} %",
            f"{row.under_pct:.1f} %",
            f"{row.peak_pu:.3f} pu",
            f"{row.curtailed_pct:.2f} %",
            f"{row.worst_site_curtailed_pct:.2f} %",
            f"{row.waste_kw:.1f} kW",
            *([f"{fallbacks_pct[k]:.1f} %"] if fell_back else []),
        )
    return table


def run_table(rows: Collection[tuple[str, Evidence]]) -> Table:
    """Each run under its label."""
    return score_table(
        [replace(run.scores, law=label) for label, run in rows],
        [run.figures.fallback_pct or 0.0 for _, run in rows],
    )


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
