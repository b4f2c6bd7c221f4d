"""`hil-rig init`. Heavy imports come late, as in the other commands."""

import shlex
from contextlib import nullcontext
from pathlib import Path

import click

from edge_controller.base.errors import InputError
from hil_rig.benches.outputs import check_output, writing
from hil_rig.cli.file_options import file_options, tables_from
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
@click.option("--pv", type=FILE, help="A file of solar power, energy or irradiance.")
@click.option("--load", type=FILE, help="A file of measured load. It may be the same file.")
@click.option("--meters", type=FILE, help="One long file of many meters' readings.")
@click.option("--meter-map", type=FILE, help="A CSV file that says which meter is on which load.")
@click.option("--sites", type=FILE, help="A CSV file with a row for each inverter.")
@click.option(
    "--variability",
    type=click.FloatRange(0, 1),
    help="Add clouds of this depth to coarse solar data, keeping its energy.",
)
@file_options
def init_command(
    master: Path | None,
    example: bool,
    out: Path | None,
    pv: Path | None,
    load: Path | None,
    meters: Path | None,
    meter_map: Path | None,
    sites: Path | None,
    variability: float | None,
    **keys: tuple[str, ...],
) -> None:
    """Write a first scenario for an OpenDSS model, or for an example.

    The options from --column on settle what a file leaves open. Each holds for all the files,
    unless its value starts with pv:, load: or meters:, as in --column pv:Solar.
    """
    tables, day = tables_from({"pv": pv, "load": load, "meters": meters}, keys)
    if meter_map and not meters:
        raise InputError("--meter-map is for a file of meters. Give --meters too.")
    metered = tables.pop("meters").model_copy(update={"mapping": meter_map}) if meters else None
    if variability is not None and not pv:
        raise InputError("--variability adds clouds to a profile. Give --pv too.")
    path = out or Path("scenario.toml")
    if example == (master is not None):
        raise InputError("Give either an OpenDSS model's master file or --example.")
    if master and not out and master.is_file() and master.resolve().parent == Path.cwd().resolve():
        raise InputError(
            "This is the model's own folder, and nothing is written there unasked. "
            "Name the scenario file with --out."
        )
    check_output(path, "--out")
    taken = InputError(f"{path} exists already. Give --out a new name.")
    if path.exists() and not (example and path.is_file()):
        raise taken
    from hil_rig.study.starter.weather import Wanted
    from hil_rig.study.starter.write_up import EXAMPLE, example_beside, write_up

    with nullcontext(master) if master else example_beside(path) as model:
        wanted = Wanted(profiles=tables, meters=metered, day=day, variability=variability)
        starter = write_up(model, path, wanted, sites, tell)
        with writing(path, "--out"):
            if not path.exists():
                with path.open("x", encoding="utf-8") as file:
                    file.write(starter.text)
            # Many pages begin with the example, so it may be asked for again.
            elif path.read_bytes() != starter.text.encode():
                raise taken
    click.echo("\n".join(starter.findings))
    if example:
        click.echo("Beside the scenario are its model, {}, and a short one, {}.".format(*EXAMPLE))
    click.echo(
        f"Wrote {path}. Check its assumptions, and run: hil-rig compare {shlex.quote(str(path))}"
    )
