"""`hil-rig hosting`. Heavy imports come late, as in the other commands."""

import json
from datetime import datetime
from pathlib import Path
from statistics import fmean

import click

from edge_controller.base.errors import InputError
from hil_rig.benches.baselines import ALL_LAWS, BASELINES, OPTIMUM, TUNED_CURVE
from hil_rig.cli.options import LawChoice, report_failures, shortened, tell
from hil_rig.cli.study_options import OUR_LAWS, study_options
from sim_plant.scenario import load_scenario


@click.command("hosting")
@click.option(
    "--law",
    "laws",
    multiple=True,
    type=LawChoice([*ALL_LAWS, TUNED_CURVE, OPTIMUM]),
    default=(*BASELINES, *OUR_LAWS),
    help="Once for each law.",
)
@study_options
def hosting_command(
    path: Path,
    laws: tuple[str, ...],
    max_out_pct: float,
    max_curtailed_pct: float,
    seconds: int | None,
    seeds: int,
    days: tuple[datetime, ...],
    placements: int,
    scheduler: str | None,
    jobs: int | None,
    as_json: bool,
) -> None:
    """Find the hosting capacity under each law.

    It grows every inverter alike, until the law misses a goal.
    """
    scenario = shortened(load_scenario(path), seconds)
    from hil_rig.cli import terminal
    from hil_rig.report.hosting import as_document, as_table
    from hil_rig.study.goals import Goals
    from hil_rig.study.hosting import hosting
    from hil_rig.study.variations import variations
    from hil_rig.study.workers import workers
    from sim_plant.grid.feeder import Feeder
    from sim_plant.weather import common_sun

    scenarios = [*variations(scenario, seeds, [day.date() for day in days], placements).values()]
    if not all(common_sun(s).shines_between(s.time.start, s.time.end) for s in scenarios):
        raise InputError(f"{path}: there is no sun between time.start and time.end. Move them.")
    if not scenario.time.settle_s:
        tell("Warning: time.settle_s is 0, so each law's start-up counts against it. Try 120.")
    if scenario.fault:
        tell("Warning: the scenario's faults count against each law, whatever the solar's size.")
    placed = {s.pv.seed: s for s in scenarios}.values()
    kva = fmean(sum(site.kva for site in Feeder(s).sites) for s in placed) / scenario.pv.growth
    goals = Goals(out_pct=max_out_pct, curtailed_pct=max_curtailed_pct)
    with workers(scenarios, laws, jobs, scheduler, tell) as submit:
        found = hosting(scenarios, list(dict.fromkeys(laws)), goals, submit, tell)
    document = as_document(found, goals, kva)
    if as_json:
        click.echo(json.dumps(document, indent=2))
    else:
        terminal.show(as_table(document))
    report_failures(*(capacity.law_failures for capacity in found))
