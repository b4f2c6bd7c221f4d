"""`hil-rig accept`. Heavy imports come late, as in the other commands."""

import json
import shlex
import signal
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import click

from edge_controller.base.cli import run_until_signal
from edge_controller.base.errors import InputError, RunError
from hil_rig.benches.house import PERIODS_S, house_scenario
from hil_rig.benches.outputs import writing
from hil_rig.cli import options
from hil_rig.cli.options import FILE, tell
from sim_plant.vendors import VENDORS

_OUT = "voltwarden-acceptance"


@click.command("accept")
@click.option(
    "--command",
    metavar="'PROGRAM {url}'",
    help="Test this in the daemon's place. It is started for each case.",
)
@click.option(
    "--external",
    metavar="URL",
    help="Test a gateway outside the rig. Serve it at tcp://0.0.0.0:5020, "
    "rtu:///dev/ttyUSB0?baud=9600 or pty.",
)
@options.wait_option
@click.option(
    "--vendor",
    "vendor_name",
    metavar="NAME",
    type=click.Choice(list(VENDORS)),
    default="generic",
    help=f"Whose inverter the farm acts as: {', '.join(VENDORS)}.",
)
@click.option("--rtu", is_flag=True, help="Serve the daemon or the command on a pty, not on TCP.")
@click.option("--case", "names", multiple=True, help="Run only this one. It can be repeated.")
@click.option("--list", "listing", is_flag=True, help="Name the cases, and run none.")
@click.option(
    "--period",
    "period_s",
    metavar="SECONDS",
    type=click.FloatRange(*PERIODS_S),
    default=1.0,
    help="The gateway's cycle.",
)
@click.option("--jobs", type=click.IntRange(1, 64), default=8, help="Cases at once.")
@click.option("--out", type=FILE, default=_OUT, help="The folder for the reports.")
@options.as_json_option
def accept_command(
    command: str | None,
    external: str | None,
    wait_s: int,
    vendor_name: str,
    rtu: bool,
    names: tuple[str, ...],
    listing: bool,
    period_s: float,
    jobs: int,
    out: Path,
    as_json: bool,
) -> None:
    """Give a verdict on a gateway, from steps and faults.

    The cases run on the live bench. By default they test our own daemon.
    """
    if external is not None and (command is not None or rtu):
        raise InputError("--external goes with neither --command nor --rtu. Keep one.")
    words = [] if command is None else _words(command)
    scenario = house_scenario(period_s, with_a_peer=False)
    from hil_rig.accept.suite import CASES, Candidate, outcomes_before, run_suite
    from hil_rig.report import acceptance

    for name in (name for name in names if name not in CASES):
        raise InputError(f"There is no case {name!r}. hil-rig accept --list names them.")
    vendor = VENDORS[vendor_name]
    cases = [c for c in CASES.values() if (c.name in names if names else c.suits(vendor))]
    if listing:
        listed = {case.name: case.about for case in cases}
        lines = (f"{name:19}{about}" for name, about in listed.items())
        click.echo(json.dumps({"cases": listed}, indent=2) if as_json else "\n".join(lines))
        return
    port = None if external is None else options.port_at(external, "--external")
    candidate = Candidate(
        period_s=period_s, vendor=vendor, external=port, command=words, rtu=rtu, wait_s=wait_s
    )
    with writing(out, "--out"):
        out.mkdir(parents=True, exist_ok=True)
        for suffix in ("html", "xml", "json"):  # an old pass must not outlive a run that is killed
            (out / f"acceptance.{suffix}").unlink(missing_ok=True)
    began_s, outcomes, stopped = time.monotonic(), outcomes_before(cases, candidate), None
    with tempfile.TemporaryDirectory() as folder:
        try:
            run_until_signal(run_suite(outcomes, candidate, jobs, Path(folder), tell))
        except (InputError, RunError) as error:
            if not any(outcome.rows for outcome in outcomes.values()):
                raise
            stopped = error
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # a second Ctrl-C must not cost the reports
        logs = {case.name: acceptance.log_of(Path(folder) / case.name) for case in cases}
    ours = f"edge-controller {version('voltwarden')}"
    run = acceptance.Run(
        gateway=f"the external gateway at {external}" if port else command or ours,
        vendor=vendor,
        outcomes=list(outcomes.values()),
        logs=logs,
        limits=scenario.control,
        seconds=time.monotonic() - began_s,
    )
    document = json.dumps(acceptance.as_document(run), indent=2)
    files = {"html": acceptance.as_page(run), "xml": acceptance.as_junit(run), "json": document}
    try:  # the files come first, since the terminal or the pipe may have gone
        for suffix, text in files.items():
            with writing(out, "--out"):
                (out / f"acceptance.{suffix}").write_text(text, encoding="utf-8")
    finally:
        click.echo(document if as_json else acceptance.as_text(run))
    tell(f"The reports are {out}/acceptance.html, .xml and .json.")
    if stopped:
        raise stopped
    if not run.passed:
        raise SystemExit(1)


def _words(command: str) -> list[str]:
    try:
        words = shlex.split(command)
    except ValueError:
        raise InputError("--command has an unclosed quote. Close it.") from None
    if not any(key in command for key in ("{url}", "{port}", "{site_file}")):
        raise InputError(
            "--command cannot find its inverter. Put {url}, {port} or {site_file} in it."
        )
    return words
