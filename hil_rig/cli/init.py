"""`hil-rig init`. Heavy imports come late, as in the other commands."""

import shlex
from contextlib import nullcontext
from pathlib import Path

import click

from edge_controller.base.errors import InputError
from hil_rig.benches.outputs import check_output, writing
from hil_rig.cli.options import (
    FILE,
    tell,
)


@click.command("init")
@click.argument("master", metavar="[FEEDER.dss]", type=FILE, required=False)
@click.option(
    "--example",
    is_flag=True,
    help="Use a made-up street of 24 houses. Its model and the one-minute demo.toml are written "
    "beside the scenario.",
)
@click.option("--out", type=FILE, help="The new scenario file.  [default: scenario.toml]")
@click.option("--pv", type=FILE, help="A CSV file of measured solar power.")
@click.option("--load", type=FILE, help="A CSV file of measured load. It may be the same file.")
@click.option("--sites", type=FILE, help="A CSV file with a row for each inverter.")
def init_command(
    master: Path | None,
    example: bool,
    out: Path | None,
    pv: Path | None,
    load: Path | None,
    sites: Path | None,
) -> None:
    """Write a first scenario for an OpenDSS model, or for an example."""
    path = out or Path("scenario.toml")
    if example == (master is not None):
        raise InputError("Give either an OpenDSS model's master file or --example.")
    if master and not out and master.is_file() and master.resolve().parent == Path.cwd().resolve():
        raise InputError(
            "This is the model's own folder, and nothing is written there unasked. "
            "Name the scenario file with --out."
        )
    check_output(path, "--out")
    if path.exists():
        raise InputError(f"{path} exists already. Give --out a new name.")
    from hil_rig.study.starter.weather import Wanted
    from hil_rig.study.starter.write_up import EXAMPLE, example_beside, write_up

    with nullcontext(master) if master else example_beside(path) as model:
        starter = write_up(model, path, Wanted(pv=pv, load=load), sites, tell)
        with writing(path, "--out"), path.open("x", encoding="utf-8") as file:
            file.write(starter.text)
    click.echo("\n".join(starter.findings))
    if example:
        click.echo("Beside the scenario are its model, {}, and a short one, {}.".format(*EXAMPLE))
    click.echo(
        f"Wrote {path}. Check its assumptions, and run: hil-rig compare {shlex.quote(str(path))}"
    )
