"""A comparison's verdict and advice, for the terminal."""

import json
from collections.abc import Sequence

from rich import box
from rich.table import Table

from hil_rig.study.advice.advise import Advice
from hil_rig.study.compare import Comparison
from hil_rig.study.evidence import Evidence
from hil_rig.study.verdict import Verdict


def before_and_after(before: Comparison, after: Comparison) -> Table:
    table = Table(box=box.SIMPLE_HEAD, title="Today -> with the advice", title_justify="left")
    table.add_column("law", no_wrap=True)
    for title in ("out %", "worst site %", "waste kW", "tap moves"):
        table.add_column(title, justify="right")
    for law, run in after.runs.items():
        pairs = zip(_cells(before.runs[law]), _cells(run), strict=True)
        table.add_row(law, *(f"{old} -> {new}" for old, new in pairs))
    return table


def as_text(verdict: Verdict, advice: Advice) -> str:
    lines = [verdict.headline, *(f"- {reason}" for reason in verdict.reasons)]
    if advice.commands:
        lines.append("The advice, as OpenDSS commands to add to feeder.commands:")
        lines += [f"    {command}" for command in advice.commands]
        lines.append("With no sun, it puts no customer out of limits, or further out:")
        lines += [
            "    at {}: {:.3f} to {:.3f} pu today, {:.3f} to {:.3f} pu with it".format(
                evening.load, *evening.before_pu, *evening.after_pu
            )
            for evening in advice.evenings
        ]
    return "\n".join(lines)


def as_toml(present: Sequence[str], advised: Sequence[str]) -> str:
    """The scenario's key, with the advice after its own commands."""
    quoted = (json.dumps(command, ensure_ascii=False) for command in (*present, *advised))
    return "\n".join(["commands = [", *(f"    {command}," for command in quoted), "]"])


def _cells(run: Evidence) -> list[str]:
    figures = run.figures.out_pct, run.scores.worst_site_curtailed_pct, run.scores.waste_kw
    return [*(f"{figure:.1f}" for figure in figures), str(run.figures.tap_moves)]
