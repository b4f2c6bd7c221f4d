"""`hil-rig evaluate`. Heavy imports come late, as in the other commands."""

import json
from pathlib import Path

import click

from hil_rig.benches.outputs import check_output, writing
from hil_rig.cli.options import FILE, as_json_option, tell

_REPORT = "voltwarden-pilot.html"


@click.command("evaluate")
@click.argument("paths", metavar="HISTORY...", nargs=-1, required=True, type=FILE)
@click.option(
    "--standard",
    type=click.Choice(["ansi-c84.1", "en-50160"]),
    help="By default, the one that fits the sites' own limits.",
)
@click.option("--report", type=FILE, help=f"The HTML file.  [default: {_REPORT}; none with --json]")
@as_json_option
def evaluate_command(
    paths: tuple[Path, ...], standard: str | None, report: Path | None, as_json: bool
) -> None:
    """Report on a pilot, from its gateways' history files."""
    from hil_rig.pilot.evaluation import evaluate
    from hil_rig.pilot.minutes import read_sites
    from hil_rig.report import pilot

    if report := report or (None if as_json else Path(_REPORT)):
        check_output(report, "--report", paths)
    document = evaluate(read_sites(paths), standard)
    click.echo(json.dumps(document, indent=2) if as_json else pilot.as_text(document))
    if report:
        with writing(report, "--report"):
            report.write_text(pilot.as_page(document), encoding="utf-8")
        tell(f"The report is in {report}.")
