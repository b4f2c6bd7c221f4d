"""The commands that work on one site or device, and then end."""

import json
from contextlib import suppress
from pathlib import Path

import click

from edge_controller.base.address import parse_modbus_url
from edge_controller.base.cli import run_until_signal
from edge_controller.base.errors import InputError, RunError
from edge_controller.cli import (
    dump_files,
    probe,
    probe_report,
    release,
    scan,
    scan_report,
    site_edit,
    starter,
    unit_file,
)
from edge_controller.cli.options import FILE, confirmed, json_option, site_argument
from edge_controller.daemon import check
from edge_controller.daemon.claims import ClaimedError, claimed
from edge_controller.daemon.service import prepare
from edge_controller.site.device_tables import load_map
from edge_controller.site.loading import load_sites


@click.command("check")
@site_argument
def check_command(path: Path) -> None:
    """Check a site file. It opens no connection."""
    [site] = load_sites([path])
    prepare(site)
    for warning in check.warnings(site) + check.about_the_cost(site):
        click.echo(f"{path}: warning: {warning}", err=True)
    if site.changes.overrides:
        click.echo(f"{path}: The operator has changed {site.changed}.")
    if site.dropped:
        click.echo(f"{path}: warning: {site.dropped}.", err=True)
    control = site.control
    click.echo(
        f"{path}: OK. {len(site.devices())} device(s), law {control.law}, mode {control.mode}."
    )


@click.command("scan")
@click.argument("url")
@click.option(
    "--unit",
    "units",
    type=click.IntRange(0, 255),
    multiple=True,
    default=[1],
    help="The Modbus unit id; 1 unless given. Repeat it for several.",
)
@click.option("--base", type=click.IntRange(0, 65530), help="The address of the SunSpec marker.")
@click.option("--map", "map_path", type=FILE, help="A register map of your own, as a TOML file.")
@click.option("--site", "as_site", is_flag=True, help="Print a starter site file.")
@click.option("--dump", "dump_path", type=FILE, help="Save the registers, anonymised.")
@click.option("--trace", "trace_path", type=FILE, help="Put a probe's trace into the dump.")
@json_option
def scan_command(
    url: str,
    units: tuple[int, ...],
    base: int | None,
    map_path: Path | None,
    as_site: bool,
    dump_path: Path | None,
    trace_path: Path | None,
    as_json: bool,
) -> None:
    """Show what a device is, and what it can be told to do. It writes nothing.

    \b
    URL is one of:
      tcp://HOST:502
      rtu:///dev/ttyUSB0?baud=9600&parity=N&stop_bits=1&echo=false
      rtu+tcp://HOST:4001?baud=9600
    """
    try:
        place = parse_modbus_url(url)
    except ValueError as error:
        raise InputError(f"The URL {error}.") from None
    if place.line and not all(1 <= unit <= 247 for unit in units):
        raise InputError("On RTU, unit 0 is a broadcast. Give a --unit from 1 to 247.")
    if as_site and as_json:
        raise InputError("--site and --json both print to standard output. Give one of them.")
    if dump_path and len(units) > 1:
        raise InputError("A dump holds one unit. Give --unit once.")
    if trace_path and not dump_path:
        raise InputError("--trace goes into a dump. Give --dump too.")
    if dump_path:
        dump_files.check_new(dump_path, "--dump")
    trace = dump_files.load_trace(trace_path) if trace_path else None
    own_map = load_map(map_path) if map_path else None
    numbers = list(dict.fromkeys(units))
    scans = run_until_signal(scan.scan(place, numbers, base, bool(dump_path), own_map))
    devices = [device for found in scans for device in found.devices]
    if dump_path:
        click.echo(dump_files.save_dump(dump_path, scans[0], trace), err=True)
    if as_json:
        click.echo(json.dumps({"devices": list(map(scan_report.as_json, devices))}, indent=2))
    elif as_site:
        click.echo(starter.starter_site(place, scans, map_path), nl=False)
    else:
        click.echo("\n\n".join(map(scan_report.as_text, devices)))


@click.command("probe")
@site_argument
@click.option("--yes", is_flag=True, help="Do not ask before making the steps.")
@click.option("--write", is_flag=True, help="Put what it finds into the site file.")
@click.option("--trace", "trace_path", type=FILE, help="Save what it wrote and read, anonymised.")
@json_option
def probe_command(
    path: Path, yes: bool, write: bool, trace_path: Path | None, as_json: bool
) -> None:
    """Measure each inverter's response to small steps.

    It steps the vars and the watts, even in shadow mode, and then restores every setting.
    """
    [site] = load_sites([path], skip_own_law=True)
    if not site.inverter:
        raise InputError(f"{path} has no inverter to probe. Give the file of a site.")
    if write:
        site_edit.check_writable(path)
    trace_paths = dump_files.trace_paths(trace_path, len(site.inverter)) if trace_path else []
    with claimed([site]):
        if not yes:
            click.echo(probe.plan(site), err=True)
            if not confirmed(f"Probe {len(site.inverter)} inverter(s) now?"):
                raise RunError("Nothing was written. Answer y, or give --yes, to probe.")
        results = run_until_signal(probe.probe(site, lambda line: click.echo(line, err=True)))
    if as_json:
        click.echo(json.dumps({"inverters": list(map(probe_report.as_json, results))}, indent=2))
    else:
        click.echo("\n\n".join(map(probe_report.as_text, results)))
    for place, result in zip(trace_paths, results, strict=False):
        click.echo(dump_files.save_trace(place, result.trace), err=True)
    if write:
        click.echo(site_edit.write_findings(path, results), err=True)
    elif not as_json and any(not result.failure for result in results):
        click.echo(f"\n{path} is unchanged. With --write, the probe puts these values into it.")
    if any(result.failure for result in results):
        raise SystemExit(1)


@click.command("release")
@site_argument
@click.option("--force", is_flag=True, help="Write even though the file is in shadow mode.")
@click.option("--all", "everything", is_flag=True, help="Clear other masters' set-points too.")
def release_command(path: Path, force: bool, everything: bool) -> None:
    """Undo what we wrote to the inverters and grid devices."""
    [site] = load_sites([path], skip_own_law=True)
    if site.control.mode == "shadow" and not force:
        click.echo(f"{path} is in shadow mode, so nothing was written. Give --force to release.")
        if leftovers := check.leftovers(site):
            raise RunError(f"{path}: {leftovers[0]}")
        raise SystemExit(int(everything))
    outcomes = run_until_signal(release.release(site, everything))
    for released, line in outcomes:
        click.echo(line, err=not released)
    with suppress(ClaimedError), claimed([site]):
        raise SystemExit(0 if all(released for released, _ in outcomes) else 1)
    raise RunError("An edge-controller is still running, and may take them again. Stop it.")


@click.command("service")
@site_argument
@click.option(
    "--drop-in", is_flag=True, help="Print only what this site adds to the package's unit."
)
def service_command(path: Path, drop_in: bool) -> None:
    """Print a systemd unit for this installation and site file."""
    [site] = load_sites([path])
    program = unit_file.own_program()
    for warning in unit_file.warnings(site, program):
        click.echo(f"{path}: warning: {warning}", err=True)
    click.echo(unit_file.drop_in(site) if drop_in else unit_file.unit_for(site, program), nl=False)
