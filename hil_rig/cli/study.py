"""`hil-rig init`, `compare` and `hosting`. Heavy imports come late, as in the other commands."""

import json
import math
import shlex
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from statistics import fmean
from typing import Any

import click

from edge_controller.base.errors import InputError, RunError
from edge_controller.laws import COORDINATED, FIELD_LAWS
from hil_rig.benches.baselines import ALL_LAWS, BASELINES, OPTIMUM, TUNED_CURVE, needs_gateways
from hil_rig.benches.outputs import check_output, writing
from hil_rig.cli.options import (
    FILE,
    LawChoice,
    as_json_option,
    report_failures,
    scenario_argument,
    seconds_option,
    shortened,
    tell,
)
from sim_plant.scenario import load_scenario

_OURS = (*FIELD_LAWS, COORDINATED)
_REPORT = "voltwarden-report.html"


class _Percent(click.FloatRange):
    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number: float = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("it is not a number.", param, ctx)
        return number


def _study_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        as_json_option,
        click.option(
            "--jobs", type=click.IntRange(1, 1024), help="Runs at once; by default, one a core."
        ),
        click.option("--scheduler", metavar="tcp://HOST:8786", help="Run on this Dask cluster."),
        click.option(
            "--placements",
            type=click.IntRange(1),
            default=1,
            help="Draw the customers with solar this many times.",
        ),
        click.option(
            "--day",
            "days",
            multiple=True,
            type=click.DateTime(["%Y-%m-%d"]),
            help="A day to take from the profiles. It can be repeated.",
        ),
        click.option(
            "--seeds",
            type=click.IntRange(1),
            default=1,
            help="Draw clouds, noise and losses this many times.",
        ),
        seconds_option,
        click.option(
            "--max-curtailed-pct",
            type=_Percent(0, 100),
            default=5.0,
            help="The goal for the worst-hit site's lost energy.",
        ),
        click.option(
            "--max-out-pct",
            type=_Percent(0, 100),
            default=1.0,
            help="The goal for the time in which any site is out of limits.",
        ),
        scenario_argument,
    ):
        command = option(command)
    return command


@click.command("init")
@click.argument("master", metavar="FEEDER.dss", type=FILE)
@click.option("--out", type=FILE, help="The new scenario file.  [default: scenario.toml]")
@click.option("--pv", type=FILE, help="A CSV file of measured solar power.")
@click.option("--load", type=FILE, help="A CSV file of measured load. It may be the same file.")
@click.option("--sites", type=FILE, help="A CSV file with a row for each inverter.")
def init_command(
    master: Path, out: Path | None, pv: Path | None, load: Path | None, sites: Path | None
) -> None:
    """Write a first scenario for an OpenDSS model."""
    path = out or Path("scenario.toml")
    if not out and master.is_file() and master.resolve().parent == Path.cwd().resolve():
        raise InputError(
            "This is the model's own folder, and nothing is written there unasked. "
            "Name the scenario file with --out."
        )
    check_output(path, "--out")
    if path.exists():
        raise InputError(f"{path} exists already. Give --out a new name.")
    from hil_rig.study.starter import write_up

    starter = write_up(master, path, pv, load, sites)
    with writing(path, "--out"), path.open("x", encoding="utf-8") as file:
        file.write(starter.text)
    click.echo("\n".join(starter.findings))
    click.echo(
        f"Wrote {path}. Check its assumptions, and run: hil-rig compare {shlex.quote(str(path))}"
    )


@click.command("compare")
@click.option(
    "--law",
    "laws",
    multiple=True,
    type=LawChoice([*ALL_LAWS, TUNED_CURVE, OPTIMUM]),
    default=_OURS,
    help="Once for each law. The baselines always run.",
)
@click.option("--report", type=FILE, help=f"The HTML file.  [default: {_REPORT}; none with --json]")
@_study_options
def compare_command(
    path: Path,
    laws: tuple[str, ...],
    report: Path | None,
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
    """Compare laws on a scenario, and say which to choose.

    They run beside no control, the standard curves, a tuned curve and the optimum.
    """
    scenario = shortened(load_scenario(path), seconds)
    from hil_rig.cli import terminal
    from hil_rig.planning.site_files import files_of
    from hil_rig.report.comparison import as_document, as_page
    from hil_rig.study.compare import compare
    from hil_rig.study.goals import Goals
    from hil_rig.study.variations import variations
    from hil_rig.study.verdict import verdict_on
    from hil_rig.study.workers import workers
    from sim_plant.plant import Plant

    scenarios = variations(scenario, seeds, [day.date() for day in days], placements)
    plant = Plant(next(iter(scenarios.values())))
    terminal.warn_of_darkness(plant)
    if report := report or (None if as_json else Path(_REPORT)):
        check_output(report, "--report", [*plant.files, *files_of(laws)])
    goals = Goals(out_pct=max_out_pct, curtailed_pct=max_curtailed_pct)
    with workers(scenarios.values(), laws, jobs, scheduler, tell) as submit:
        found = compare(scenarios, [law for law in laws if law != OPTIMUM], goals, submit, tell)
    plant = Plant(scenarios[found.shown]) if len(scenarios) > 1 else plant
    for law, failure in found.failures.items():
        tell(f"{law} did not run. {failure.reason}")
    if not found.candidates:
        raise RunError("No law ran, so there is nothing to compare.")
    verdict, command = verdict_on(found), None
    if needs_gateways(verdict.law):
        command = shlex.join(["hil-rig", "plan", str(path), "--law", verdict.law, "--out", "sites"])
    if as_json:
        click.echo(json.dumps(as_document(plant, found, verdict), indent=2))
    else:
        terminal.show(terminal.score_table([run.scores for run in found.runs.values()]))
        click.echo(" ".join([verdict.headline, *verdict.reasons]))
        click.echo(f"For its site files, run: {command}\n" if command else "", nl=False)
    if report:
        with writing(report, "--report"):
            report.write_text(as_page(plant, found, verdict, command), encoding="utf-8")
        tell(f"The report is in {report}.")
    report_failures(*(run.law_failures for run in found.runs.values()))
    if found.failures:
        raise SystemExit(1)


@click.command("hosting")
@click.option(
    "--law",
    "laws",
    multiple=True,
    type=LawChoice([*ALL_LAWS, TUNED_CURVE, OPTIMUM]),
    default=(*BASELINES, *_OURS),
    help="Once for each law.",
)
@_study_options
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
