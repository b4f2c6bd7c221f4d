"""`hil-rig run`. Heavy imports come late, as in the other commands."""

import json
from collections.abc import Collection, Iterable
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path

import click

from edge_controller.base.cli import run_until_signal
from edge_controller.base.errors import InputError, RunError
from hil_rig.benches.baselines import ALL_LAWS, plant_for
from hil_rig.benches.outputs import check_output
from hil_rig.cli import options
from hil_rig.cli.options import FILE, tell
from sim_plant.scenario import load_scenario


@click.command("run")
@options.scenario_argument
@click.option("--law", required=True, type=options.LawChoice(ALL_LAWS), help="The law or baseline.")
@click.option(
    "--set",
    "settings",
    metavar="NAME=VALUE",
    multiple=True,
    help="Override a parameter of the law. 2x is twice what was planned. It can be repeated, "
    "and an unknown name lists them all.",
)
@click.option(
    "--bench",
    type=click.Choice(["memory", "live"]),
    help="Simulated time, or real processes and sockets on the wall clock.  "
    "[default: memory; live with --external or --real]",
)
@options.seconds_option
@click.option("--trace", type=FILE, help="Write the true values to this CSV file.")
@click.option("--broker", metavar="mqtt://HOST:PORT", help="Live: use it, not an embedded one.")
@click.option("--logs", type=FILE, help="Live: keep the site files and logs in this new folder.")
@click.option(
    "--external",
    metavar="SITE[=URL]",
    multiple=True,
    help="Leave the site to a gateway outside the rig. Serve it at tcp://0.0.0.0:5020, "
    "rtu:///dev/ttyUSB0?baud=9600 or pty; by default, on a free loopback port.",
)
@options.wait_option
@click.option(
    "--real",
    metavar="SITE=URL",
    multiple=True,
    help="Put the real inverter at that URL in the site's place. The gateway will steer it.",
)
@click.option("--real-unit", type=click.IntRange(1, 247), default=1, help="The unit id for --real.")
@options.as_json_option
def run_command(
    path: Path,
    law: str,
    settings: tuple[str, ...],
    bench: str | None,
    seconds: int | None,
    trace: Path | None,
    broker: str | None,
    logs: Path | None,
    external: tuple[str, ...],
    wait_s: int,
    real: tuple[str, ...],
    real_unit: int,
    as_json: bool,
) -> None:
    """Run one law on a scenario, and print its scores."""
    bench = bench or ("live" if external or real else "memory")
    if bench == "memory" and (broker or logs or external or real):
        raise InputError(
            "--broker, --logs, --external and --real are for the live bench. Add --bench live."
        )
    named_broker = options.broker_at(broker) if broker else None
    if named_broker and named_broker.tls:
        raise InputError("The live bench has no logins. Give --broker a plain mqtt:// URL.")
    outside = _by_site(external, "--external")
    urls = {n: options.modbus_url(url, "--real") for n, url in _by_site(real, "--real").items()}
    scenario = options.shortened(load_scenario(path), seconds)

    from hil_rig.benches import runs
    from hil_rig.benches.live.setup import Setup
    from hil_rig.benches.memory import documents_for
    from hil_rig.benches.trace import tracing
    from hil_rig.cli import terminal
    from hil_rig.cli.premises import tell_premises
    from hil_rig.planning.overrides import apply_overrides, parse_overrides
    from hil_rig.planning.site_files import Document, files_of
    from hil_rig.report.run import as_document, remarks
    from hil_rig.study.evidence import Recorder

    overrides = parse_overrides(settings)

    def edit(documents: Collection[Document]) -> None:
        apply_overrides(law, documents, overrides)

    setup = Setup(
        law=law,
        broker=named_broker and named_broker.at,
        folder=logs,
        ports={name: options.port_at(url, "--external") for name, url in outside.items()},
        external=list(outside),
        real={name: (str(url), real_unit) for name, url in urls.items()},
        wait_s=wait_s,
        edit=edit,
        tell=tell,
    )
    plant, timing = plant_for(scenario, law), None
    if trace:
        check_output(trace, "--trace", [*plant.files, *files_of([law])])
    tell_premises(plant)
    # On a plan of its own, so that a mistake shows before any file or device is touched.
    changes = apply_overrides(law, documents_for(plant, law), overrides) if overrides else []
    failures: list[str] = []
    recorder = Recorder(plant, law)
    with ExitStack() as stack:
        watchers = [stack.enter_context(tracing(trace, plant.sites))] if trace else []
        watchers.append(stack.enter_context(terminal.progress(scenario.steps, bench == "live")))
        if bench == "memory":
            runs.run_in_memory(plant, law, watchers, failures, recorder.add, edit)
        else:
            live = runs.run_live(plant, setup, watchers, failures, recorder.add)
            _, timing = run_until_signal(live)
    run = replace(recorder.evidence(), law_failures=tuple(failures))
    if as_json:
        validity = {"valid": timing.valid, "timing": asdict(timing)} if timing else {}
        asked = {"set": {o.name: o.value for o in overrides}} if overrides else {}
        click.echo(json.dumps(as_document(plant, run) | asked | validity, indent=2))
    else:
        click.echo(f"{path.name}: {run.scores.sites} sites on the {bench} bench")
        for change in changes:
            click.echo(change)
        terminal.show(terminal.run_table([(law, run)]))
        for remark in remarks(plant, run, recorder.first_trips_s):
            click.echo(remark)
    options.report_failures(failures)
    if timing and not timing.valid:
        raise RunError(timing.complaint)


def _by_site(values: Iterable[str], option: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, _, url in (value.partition("=") for value in values):
        if name in found or (url not in ("", "pty") and url in found.values()):
            raise InputError(f"{option} names a site or a URL twice. Give each site its own.")
        found[name] = url
    return found
