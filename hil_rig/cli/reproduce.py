"""`hil-rig reproduce`."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_controller.base.errors import InputError, RunError
from edge_controller.laws import FIELD_LAWS, PLANNED_LAWS
from edge_controller.site.law_loader import file_of
from hil_rig.benches.outputs import check_output, writing
from hil_rig.cli.options import FILE, LawChoice, as_json_option, tell

if TYPE_CHECKING:
    from hil_rig.papers.reproduce import Findings

DATA = "voltwarden-data"
_PAPERS = ("li-qu", "li-xu", "tang", "cheng", "wang")


@click.command("reproduce")
@click.argument("paper", required=False, type=click.Choice(_PAPERS))
@click.option("--data", type=FILE, default=DATA, help="The folder that hil-rig data fills.")
@click.option("--plots", type=FILE, default="voltwarden-plots", help="Where the pictures go.")
@click.option(
    "--figures", metavar="DIR", type=FILE, help="Write each figure there, as SVG and as CSV."
)
@click.option(
    "--report", metavar="FILE.html", type=FILE, help="Write the verdicts and figures on one page."
)
@click.option(
    "--law", type=LawChoice(list(FIELD_LAWS)), help="Run this law too, beside each paper's method."
)
@click.option(
    "--set",
    "settings",
    metavar="NAME=VALUE",
    multiple=True,
    help="An option of the law that --law names. It can be repeated.",
)
@click.option("--long", is_flag=True, help="Run the long cases too.")
@as_json_option
def reproduce_command(
    paper: str | None,
    data: Path,
    plots: Path,
    figures: Path | None,
    report: Path | None,
    law: str | None,
    settings: tuple[str, ...],
    long: bool,
    as_json: bool,
) -> None:
    """Check the papers' laws against their published results.

    It runs each paper's own cases, and says of each result whether it matches a printed number,
    agrees with a claim, differs, or is a check of our own. All five take minutes.
    """
    if law in PLANNED_LAWS:
        raise InputError(
            f"--law {law} needs a plan, which the papers' cases do not make for it. "
            f"Give {', '.join(FIELD_LAWS)}, or your own as my_law.py:MyLaw."
        )
    if settings and not law:
        raise InputError(
            "--set is for your own law: the papers' keep their parameters. Give --law."
        )
    _check_folder(plots, "--plots")
    if figures:
        _check_folder(figures, "--figures")
    if report and report in (plots, figures):
        raise InputError(f"{report} is given as a folder too. Give --report another path.")
    if report and (report.parent != figures or report.exists()):  # that folder will be made
        check_output(report, "--report", filter(None, [file_of(law or "", Path())]))
    from hil_rig.papers.own_law import OwnLaw
    from hil_rig.papers.reproduce import reproduce

    with redirect_stdout(sys.stderr), _progress() as advance:  # a user's law may print
        own = OwnLaw.load(law, settings) if law else None
        found = reproduce([paper] if paper else _PAPERS, data, own, long, advance)
    _print(found, as_json)
    _save(found, plots, figures, report)
    _tell_what_is_absent(found, data)
    if own and own.alarms:
        raise RunError(own.alarms[0])
    if not found.rows or found.cut_short or not all(row.ok for row in found.all_rows):
        raise SystemExit(1)


def _check_folder(folder: Path, option: str) -> None:
    with writing(folder, option):
        if not next(path for path in (folder, *folder.parents) if path.exists()).is_dir():
            raise InputError(f"{folder} cannot be made a folder. Give {option} another path.")


@contextmanager
def _progress() -> Iterator[Callable[[str, float], None]]:
    """On standard error: a bar on a terminal, and elsewhere a line for each case, or 5 s."""
    from rich.console import Console
    from rich.progress import Progress

    console, told, told_at_s = Console(stderr=True), "", 0.0
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=1)

        def advance(title: str, share: float) -> None:
            nonlocal told, told_at_s
            bar.update(task, completed=share, description=title)
            if not console.is_terminal and (title != told or time.monotonic() > told_at_s + 5):
                told, told_at_s = title, time.monotonic()
                tell(f"{int(100 * share):3} %  {title}")

        yield advance


def _print(found: "Findings", as_json: bool) -> None:
    from hil_rig.papers.reproduce import counts
    from hil_rig.report import papers

    if as_json:
        document = {
            "rows": [{"paper": p, **asdict(row)} for p, rows in found.rows.items() for row in rows],
            "counts": counts(found.all_rows),
            "missing": found.missing,
            "left_out": found.left_out,
            "cut_short": found.cut_short,
        }
        click.echo(json.dumps(document, indent=2, allow_nan=False))
    else:
        for paper, rows in found.rows.items():
            papers.show(paper, rows)
    if found.rows and (as_json or len(found.rows) > 1):
        click.echo(papers.summary(found.all_rows), err=as_json)


def _save(found: "Findings", plots: Path, figures: Path | None, report: Path | None) -> None:
    from hil_rig.report import paper_figures, papers

    def write(path: Path, option: str, content: bytes) -> None:
        with writing(path, option):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)

    for paper, drawn in found.figures.items():
        write(plots / f"{paper}.png", "--plots", paper_figures.as_png(drawn))
        for figure in drawn:
            if figures:
                stem = paper_figures.stem(paper, figure)
                write(figures / f"{stem}.svg", "--figures", paper_figures.as_svg(figure).encode())
                write(figures / f"{stem}.csv", "--figures", paper_figures.as_csv(figure).encode())
    if found.figures:
        tell(f"The plots are in {plots}." + f" The figures are in {figures}." * bool(figures))
    if report and found.rows:
        write(report, "--report", papers.page(found).encode())
        tell(f"The report is {report}.")


def _tell_what_is_absent(found: "Findings", data: Path) -> None:
    if found.left_out:
        tell(f"--long also runs {'; '.join(found.left_out)}.")
    if found.missing:
        tell("Some cases were left out, because these files are missing:")
        tell("\n".join(f"  {path}" for path in found.missing))
        tell(f"Get them with: hil-rig data --to {data}")
    if found.cut_short:
        tell("It was cut short, so the other cases have no verdict.")
