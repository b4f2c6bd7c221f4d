"""The `hil-rig` command. Heavy imports come late, so that bad input is refused at once."""

from pathlib import Path

import click

from edge_controller.base.cli import Commands, run_until_signal
from hil_rig.benches.outputs import check_output
from hil_rig.cli.accept import accept_command
from hil_rig.cli.compare import compare_command
from hil_rig.cli.evaluate import evaluate_command
from hil_rig.cli.hosting import hosting_command
from hil_rig.cli.init import init_command
from hil_rig.cli.options import FILE
from hil_rig.cli.plan import plan_command
from hil_rig.cli.rehearse import rehearse_command
from hil_rig.cli.reproduce import DATA, reproduce_command
from hil_rig.cli.run import run_command
from hil_rig.papers import public_data


@click.group(cls=Commands, context_settings={"show_default": True})
@click.version_option(package_name="voltwarden")
def main() -> None:
    """Judge voltage control on a simulated feeder."""


for command in (
    *(init_command, run_command, compare_command, hosting_command),
    *(plan_command, accept_command, evaluate_command, rehearse_command, reproduce_command),
):
    main.add_command(command)


@main.command("demo")
@click.option("--png", type=FILE, default="voltwarden-demo.png", help="Where the picture goes.")
def demo_command(png: Path) -> None:
    """Watch four laws hold a street's voltage under clouds. It takes about a minute."""
    check_output(png, "--png")
    from hil_rig.cli.demo import demo

    run_until_signal(demo(png))


@main.command("data")
@click.option("--to", "folder", type=FILE, default=DATA, help="Where to put it.")
@click.option("--mirror", metavar="URL", default=public_data.GITHUB, help="A server like GitHub's.")
def data_command(folder: Path, mirror: str) -> None:
    """Download the public feeders and a measured solar profile.

    They are for reproduce, and for the two scenarios that come with them.
    """
    public_data.fetch_all(folder, mirror, lambda line: click.echo(line, err=True))
    click.echo(f"All files in {folder} are verified. Its CREDITS.txt names their sources.")
