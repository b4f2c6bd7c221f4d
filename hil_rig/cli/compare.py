"""`hil-rig compare`. Heavy imports come late, as in the other commands."""

import json
import shlex
from datetime import datetime
from pathlib import Path

import click

from edge_controller.base.errors import RunError
from hil_rig.benches.baselines import ALL_LAWS, OPTIMUM, TUNED_CURVE, needs_gateways
from hil_rig.benches.outputs import check_output, writing
from hil_rig.cli.options import (
    FILE,
    LawChoice,
    report_failures,
    shortened,
    tell,
)
from hil_rig.cli.study_options import OUR_LAWS, study_options
from sim_plant.scenario import load_scenario

_REPORT = "voltwarden-report.html"


@click.command("compare")
@click.option(
    "--law",
    "laws",
    multiple=True,
    type=LawChoice([*ALL_LAWS, TUNED_CURVE, OPTIMUM]),
    default=OUR_LAWS,
    help="Once for each law. The baselines always run.",
)
@click.option(
    "--set",
    "settings",
    metavar="NAME=V1,V2,...",
    multiple=True,
    help="Sweep a parameter of the laws, named as for run --set. Repeat it to hold others at "
    "one value.",
)
@click.option("--report", type=FILE, help=f"The HTML file.  [default: {_REPORT}; none with --json]")
@study_options
def compare_command(
    path: Path,
    laws: tuple[str, ...],
    settings: tuple[str, ...],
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

    They run beside no control, the standard curves, a tuned curve and the optimum. Where the
    regulators or the source are the cause, it searches for better settings. With --set, it runs
    the laws at each value, and plots the scores against it.
    """
    scenario = shortened(load_scenario(path), seconds)
    from hil_rig.cli import terminal
    from hil_rig.cli.premises import tell_premises
    from hil_rig.cli.sweep import show_sweep
    from hil_rig.planning.overrides import parse_overrides
    from hil_rig.planning.site_files import files_of
    from hil_rig.report.comparison import as_document, as_page
    from hil_rig.report.comparison_text import as_text, before_and_after
    from hil_rig.study.advice.advise import advise
    from hil_rig.study.compare import compare
    from hil_rig.study.goals import Goals
    from hil_rig.study.sweep import design_sweep, sweep
    from hil_rig.study.variations import variations
    from hil_rig.study.verdict import verdict_on
    from hil_rig.study.workers import workers
    from sim_plant.plant import Plant

    scenarios = variations(scenario, seeds, [day.date() for day in days], placements)
    plant = Plant(next(iter(scenarios.values())))
    tell_premises(plant)
    if report := report or (None if as_json else Path(_REPORT)):
        check_output(report, "--report", [*plant.files, *files_of(laws)])
    goals = Goals(out_pct=max_out_pct, curtailed_pct=max_curtailed_pct)
    if settings:
        design = design_sweep(plant, laws, parse_overrides(settings), len(scenarios))
        with workers(scenarios.values(), laws, jobs, scheduler, tell) as submit:
            swept = sweep(scenarios, design, goals, submit, tell)
        show_sweep(plant, swept, report, as_json)
        return
    with workers(scenarios.values(), laws, jobs, scheduler, tell) as submit:
        found = compare(scenarios, [law for law in laws if law != OPTIMUM], goals, submit, tell)
        for law, failure in found.failures.items():
            tell(f"{law} did not run. {failure.reason}")
        advice = advise(scenarios, found, submit, tell) if found.candidates else None
    if advice is None:
        raise RunError("No law ran, so there is nothing to compare.")
    plant = Plant(scenarios[found.shown]) if len(scenarios) > 1 else plant
    verdict, command = verdict_on(found, advice, plant), None
    if needs_gateways(verdict.law):
        command = shlex.join(["hil-rig", "plan", str(path), "--law", verdict.law, "--out", "sites"])
    if as_json:
        click.echo(json.dumps(as_document(plant, found, verdict, advice), indent=2))
    else:
        terminal.show(terminal.run_table(found.runs.items()))
        if advice.after:
            terminal.show(before_and_after(found, advice.after))
        click.echo(as_text(verdict, advice))
        click.echo(f"For its site files, run: {command}\n" if command else "", nl=False)
    if report:
        with writing(report, "--report"):
            report.write_text(as_page(plant, found, verdict, advice, command), encoding="utf-8")
        tell(f"The report is in {report}.")
    report_failures(*(run.law_failures for run in found.runs.values()))
    if found.failures:
        raise SystemExit(1)
