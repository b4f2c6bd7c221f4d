"""The `hil-rig` command. Heavy imports come late, so that bad input is refused at once."""

import json
from dataclasses import asdict
from pathlib import Path

import click

from edge_controller.base.cli import Commands, run_until_signal
from hil_rig.benches.outputs import check_output
from hil_rig.cli.accept import accept_command
from hil_rig.cli.compare import compare_command
from hil_rig.cli.evaluate import evaluate_command
from hil_rig.cli.hosting import hosting_command
from hil_rig.cli.init import init_command
from hil_rig.cli.options import (
    FILE,
    as_json_option,
)
from hil_rig.cli.plan import plan_command
from hil_rig.cli.rehearse import rehearse_command
from hil_rig.cli.run import run_command
from hil_rig.papers import public_data

_DATA = "voltwarden-data"
_PAPERS = ("li-qu", "li-xu", "tang", "cheng", "wang")


@click.group(cls=Commands, context_settings={"show_default": True})
@click.version_option(package_name="voltwarden")
def main() -> None:
    """Judge voltage control on a simulated feeder."""


for command in (
    *(init_command, run_command, compare_command, hosting_command),
    *(plan_command, accept_command, evaluate_command, rehearse_command),
):
    main.add_command(command)


@main.command("demo")
@click.option("--png", type=FILE, default="voltwarden-demo.png", help="Where the picture goes.")
def demo_command(png: Path) -> None:
    """Watch four laws hold a street's voltage under clouds. It takes about a minute."""
    check_output(png, "--png")
    from hil_rig.cli.demo import demo

    run_until_signal(demo(png))


@main.command("reproduce")
@click.argument("paper", required=False, type=click.Choice(_PAPERS))
@click.option("--data", type=FILE, default=_DATA, help="The folder that hil-rig data fills.")
@click.option("--plots", type=FILE, default="voltwarden-plots", help="Where the pictures go.")
@as_json_option
def reproduce_command(paper: str | None, data: Path, plots: Path, as_json: bool) -> None:
    """Check the papers' laws against their published results.

    It runs each paper's own cases. All five take minutes.
    """
    from hil_rig.papers import reproduce

    found = reproduce.reproduce([paper] if paper else _PAPERS, data)
    rows = [{"paper": name, **asdict(row)} for name in found.rows for row in found.rows[name]]
    if as_json:
        document = {"rows": rows, "missing": found.missing, "cut_short": found.cut_short}
        click.echo(json.dumps(document, indent=2))
    for name in () if as_json else found.rows:
        reproduce.show(name, found.rows[name])
    for name, pictures in found.plots.items():
        reproduce.draw(pictures, plots / f"{name}.png")
    passed = sum(row["ok"] for row in rows)
    if rows:
        click.echo(f"{passed} of {len(rows)} rows hold. The plots are in {plots}.", err=True)
    if found.missing:
        click.echo("Some cases were left out, because these files are missing:", err=True)
        click.echo("\n".join(f"  {path}" for path in found.missing), err=True)
        click.echo(f"Get them with: hil-rig data --to {data}", err=True)
    if found.cut_short:
        click.echo("It was cut short, so the other cases have no verdict.", err=True)
    if passed < len(rows) or not rows or found.cut_short:
        raise SystemExit(1)


@main.command("data")
@click.option("--to", "folder", type=FILE, default=_DATA, help="Where to put it.")
@click.option("--mirror", metavar="URL", default=public_data.GITHUB, help="A server like GitHub's.")
def data_command(folder: Path, mirror: str) -> None:
    """Download the public feeders and a measured solar profile.

    They are for reproduce, and for the two scenarios that come with them.
    """
    public_data.fetch_all(folder, mirror, lambda line: click.echo(line, err=True))
    click.echo(f"All files in {folder} are verified. Its CREDITS.txt names their sources.")
