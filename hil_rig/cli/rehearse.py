"""`hil-rig rehearse`. Heavy imports come late, as in the other commands."""

import json
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any

import click

from edge_controller.base.cli import run_until_signal
from edge_controller.base.errors import RunError
from hil_rig.cli.options import FILE, as_json_option


@click.command("rehearse")
@click.option("--sites", type=click.IntRange(10, 1000), default=200, help="How many houses.")
@click.option("--out", type=FILE, default="voltwarden-rehearsal", help="A new or empty folder.")
@click.option(
    "--period",
    "period_s",
    metavar="SECONDS",
    type=click.FloatRange(0.2, 10),
    default=1.0,
    help="The gateways' period.",
)
@click.option(
    "--hold",
    "hold_s",
    metavar="SECONDS",
    type=click.IntRange(10, 3600),
    default=60,
    help="How long shadow and control are each watched.",
)
@click.option(
    "--per-process",
    metavar="SITES",
    type=click.IntRange(1, 100),
    default=25,
    help="The sites in one daemon. Each daemon takes 50 MB or more.",
)
@as_json_option
def rehearse_command(
    sites: int, out: Path, period_s: float, hold_s: int, per_process: int, as_json: bool
) -> None:
    """Take a simulated town through a whole pilot.

    Real daemons and Mosquitto go through enrolment, shadow, staged control, a broker restart,
    a revoked gateway, a stop and the report. It takes about five minutes.
    """
    from hil_rig.planning.site_files import make_empty_folder
    from hil_rig.rehearsal.stage import find_mosquitto
    from hil_rig.rehearsal.town import write_town

    find_mosquitto()
    make_empty_folder(out := out.resolve(), "--out")
    scenario = write_town(out, sites, period_s)
    acts: list[dict[str, Any]] = []
    try:
        run_until_signal(
            _play(scenario, hold_s, per_process, acts, partial(click.echo, err=as_json))
        )
    except RunError as error:
        raise RunError(f"The rehearsal did not pass. {error} See {out / 'logs'}.") from None
    finally:
        document = json.dumps({"acts": acts}, indent=2)
        (out / "rehearsal.json").write_text(document)
        if as_json:
            click.echo(document)
    click.echo(f"The rehearsal passed. Its files are in {out}.", err=as_json)


async def _play(
    scenario: Path,
    hold_s: float,
    per_process: int,
    acts: list[dict[str, Any]],
    tell: Callable[[str], None],
) -> None:
    from hil_rig.rehearsal.acts import Acts
    from hil_rig.rehearsal.stage import Stage
    from sim_plant.plant import Plant
    from sim_plant.scenario import load_scenario

    async with AsyncExitStack() as stack:
        stage = Stage(Plant(load_scenario(scenario)), scenario.parent, stack, tell)
        for name, act in Acts(stage, hold_s, per_process).in_order().items():
            tell(name.capitalize())
            acts.append(row := {"act": name, "ok": False})
            began_s, result = time.monotonic(), await act()
            row |= {"ok": True, "took_s": round(time.monotonic() - began_s), **result.figures}
            tell(f"  {result.said}")
