"""`hil-rig hosting`. Heavy imports come late, as in the other commands."""

import json
from collections.abc import Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

import click

from edge_controller.base.errors import InputError
from hil_rig.benches.baselines import ALL_LAWS, BASELINES, OPTIMUM, TUNED_CURVE
from hil_rig.cli.options import LawChoice, report_failures, shortened, tell
from hil_rig.cli.study_options import OUR_LAWS, study_options
from sim_plant.scenario import Scenario, load_scenario

if TYPE_CHECKING:
    from hil_rig.study.goals import Goals
    from hil_rig.study.trials import Submit

_FOR_CAPACITY, _FOR_ROOFS = (*BASELINES, *OUR_LAWS), "neighbour"


@click.command("hosting")
@click.option(
    "--law",
    "laws",
    multiple=True,
    type=LawChoice([*ALL_LAWS, TUNED_CURVE, OPTIMUM]),
    help=f"Once for each law.  [default: {', '.join(_FOR_CAPACITY)}; "
    f"with --gateways, {_FOR_ROOFS}]",
)
@click.option(
    "--gateways",
    "counts",
    metavar="N",
    multiple=True,
    type=click.IntRange(1),
    help="Instead, choose the roofs for this many gateways. It can be repeated.",
)
@study_options
def hosting_command(
    path: Path,
    laws: tuple[str, ...],
    counts: tuple[int, ...],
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
    """Find the hosting capacity, or the best roofs for gateways.

    It grows every inverter alike, until the law misses a goal. With --gateways it keeps the solar
    as it is, and says which roofs should get them and what they achieve.
    """
    if counts and (baseline := next((law for law in laws if law in BASELINES), None)):
        raise InputError(
            f"{baseline} needs no gateway, and --gateways always shows a run with none. "
            f"Give --law another, such as {_FOR_ROOFS}."
        )
    laws = tuple(dict.fromkeys(laws or ([_FOR_ROOFS] if counts else _FOR_CAPACITY)))
    scenario = shortened(load_scenario(path), seconds)
    from hil_rig.cli.premises import tell_premises
    from hil_rig.study.coarse import coarse_sun
    from hil_rig.study.goals import Goals
    from hil_rig.study.variations import variations
    from hil_rig.study.workers import workers
    from sim_plant.plant import Plant
    from sim_plant.weather import common_sun

    scenarios = [*variations(scenario, seeds, [day.date() for day in days], placements).values()]
    if not all(common_sun(s).shines_between(s.time.start, s.time.end) for s in scenarios):
        raise InputError(f"{path}: there is no sun between time.start and time.end. Move them.")
    tell_premises(plant := Plant(scenarios[0]))
    for line in coarse_sun(plant):
        tell(f"Warning: {line}")
    if not scenario.time.settle_s:
        tell("Warning: time.settle_s is 0, so each law's start-up counts against it. Try 120.")
    goals = Goals(out_pct=max_out_pct, curtailed_pct=max_curtailed_pct)
    pool = workers(scenarios, laws, jobs, scheduler, tell)
    if counts:
        _choose_roofs(scenarios, counts, laws, goals, pool, as_json)
    else:
        _find_capacity(scenarios, laws, goals, pool, as_json)


def _find_capacity(
    scenarios: Sequence[Scenario],
    laws: Sequence[str],
    goals: "Goals",
    pool: AbstractContextManager["Submit"],
    as_json: bool,
) -> None:
    from hil_rig.cli import terminal
    from hil_rig.report.hosting import as_document, as_table
    from hil_rig.study.hosting import hosting
    from sim_plant.grid.feeder import Feeder

    scenario = scenarios[0]
    if scenario.fault:
        tell("Warning: the scenario's faults count against each law, whatever the solar's size.")
    placed = {s.pv.seed: s for s in scenarios}.values()
    kva = fmean(sum(site.kva for site in Feeder(s).sites) for s in placed) / scenario.pv.growth
    with pool as submit:
        found = hosting(scenarios, laws, goals, submit, tell)
    document = as_document(found, goals, kva)
    if as_json:
        click.echo(json.dumps(document, indent=2))
    else:
        terminal.show(as_table(document))
    report_failures(*(capacity.law_failures for capacity in found))


def _choose_roofs(
    scenarios: Sequence[Scenario],
    counts: Sequence[int],
    laws: Sequence[str],
    goals: "Goals",
    pool: AbstractContextManager["Submit"],
    as_json: bool,
) -> None:
    from hil_rig.cli import terminal
    from hil_rig.report.gateways import answers, as_document, as_table
    from hil_rig.study.gateways import GatewayStudy

    study = GatewayStudy(scenarios, counts)
    with pool as submit:
        found = study.outcomes(laws, goals, submit, tell)
    document = as_document(found, goals)
    if as_json:
        click.echo(json.dumps(document, indent=2))
    else:
        terminal.show(as_table(document, scenarios[0].inverter.curves))
        click.echo("\n" + "\n\n".join(answers(document)))
    report_failures(
        *(max((o.run.law_failures for o in found if o.law == law), key=len) for law in laws)
    )
