"""`hil-rig evaluate`. Heavy imports come late, as in the other commands."""

import json
import time
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import click

from edge_controller.base.errors import InputError
from edge_controller.cli.days import local_days, since_option, until_option
from hil_rig.benches.outputs import check_output, writing
from hil_rig.cli.options import FILE, as_json_option, tell

_REPORT = "voltwarden-pilot.html"
_WAIT_S = 600


@click.command("evaluate")
@click.argument("given", metavar="OPERATOR.toml|HISTORY...", nargs=-1, required=True)
@click.option(
    "--standard",
    type=click.Choice(["ansi-c84.1", "en-50160"]),
    help="By default, the one that fits most sites' own limits.",
)
@since_option
@until_option
@click.option(
    "--wait",
    "wait_s",
    metavar="SECONDS",
    type=click.IntRange(0, 86400),
    help=f"The longest to fetch minutes for; 0 asks no gateway.  [default: {_WAIT_S}]",
)
@click.option("--report", type=FILE, help=f"The HTML file.  [default: {_REPORT}; none with --json]")
@as_json_option
def evaluate_command(
    given: tuple[str, ...],
    standard: str | None,
    since: datetime | None,
    until: datetime | None,
    wait_s: int | None,
    report: Path | None,
    as_json: bool,
) -> None:
    """Report on a pilot, from the desk or from history files."""
    from edge_controller.fleet.desk import open_desk
    from edge_controller.fleet.minute_file import FILE_NAME
    from hil_rig.pilot.at_the_desk import fetched
    from hil_rig.pilot.evaluation import evaluate
    from hil_rig.pilot.minutes import DAY, Window
    from hil_rig.pilot.sources import Sources
    from hil_rig.report import pilot

    desks = [one for one in given if "://" in one or one.lower().endswith(".toml")]
    if len(desks) > 1:
        raise InputError(f"{desks[1]} is a second operator's file. Give one, or history files.")
    if wait_s is not None and not desks:
        raise InputError("--wait is for fetching. Give the operator's file, or leave --wait out.")
    first_day, last_day = local_days(since, until)
    desk = open_desk(desks[0]) if desks else None
    if report := report or (None if as_json else Path(_REPORT)):
        own = [*desk.folder.glob("*.json*"), desk.folder / FILE_NAME] if desk else []
        check_output(report, "--report", [*map(Path, given), *own])
    with ExitStack() as stack:
        sources, news = Sources([Path(one) for one in given if one not in desks]), None
        if desk:
            fetching = fetched(desk, _WAIT_S if wait_s is None else wait_s, tell)
            sources.desk, news = stack.enter_context(fetching)
        window = Window(DAY * first_day, DAY * (last_day + 1) - 1, int(time.time() // 60) + DAY)
        document = evaluate(sources, standard, window, news)
    click.echo(json.dumps(document, indent=2) if as_json else pilot.as_text(document))
    if report:
        with writing(report, "--report"):
            report.write_text(pilot.as_page(document), encoding="utf-8")
        tell(f"The report is in {report}.")
