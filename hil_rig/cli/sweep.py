"""What `hil-rig compare --set` prints and writes."""

import json
from pathlib import Path

import click

from edge_controller.base.errors import RunError
from hil_rig.benches.outputs import writing
from hil_rig.cli import terminal
from hil_rig.cli.options import report_failures, tell
from hil_rig.report.sweep import as_document, as_page, findings, heading, label_of
from hil_rig.study.sweep import Sweep
from sim_plant.plant import Plant


def show_sweep(plant: Plant, found: Sweep, report: Path | None, as_json: bool) -> None:
    for setting, failure in found.failures.items():
        tell(f"{setting} did not run. {failure.reason}")
    if not found.runs:
        raise RunError("No law ran, so there is nothing to compare.")
    if as_json:
        click.echo(json.dumps(as_document(plant, found), indent=2))
    else:
        click.echo(f"{heading(found)}. Each law runs as planned, and then at each value.")
        terminal.show(terminal.run_table([(label_of(s), run) for s, run in found.runs.items()]))
        click.echo("\n".join(findings(found)))
    if report:
        with writing(report, "--report"):
            report.write_text(as_page(plant, found), encoding="utf-8")
        tell(f"The report is in {report}.")
    report_failures(
        *([f"{s}: {line}" for line in run.law_failures] for s, run in found.runs.items())
    )
    if found.failures:
        raise SystemExit(1)
