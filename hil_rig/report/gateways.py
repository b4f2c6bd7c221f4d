"""What `hil-rig hosting --gateways` prints."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from rich import box
from rich.table import Table

from hil_rig.study.gateways import CHOSEN, EVERY_ROOF, NOBODY, SCENARIOS_OWN, Outcome
from hil_rig.study.goals import SAME_CURTAILED_PCT, SAME_OUT_PCT, Goals

_CHOICES = {NOBODY: "", CHOSEN: "chosen", SCENARIOS_OWN: "scenario's", EVERY_ROOF: "all"}


def as_document(found: Sequence[Outcome], goals: Goals) -> dict[str, Any]:
    rows = [
        asdict(outcome.run.scores)
        | asdict(outcome.run.figures)
        | {
            "choice": outcome.choice,
            "gateways": len(outcome.roofs),
            "controlled": outcome.roofs,
            "meets_goals": goals.met_by(outcome.run),
            "worst_owner_curtailed_pct": (outcome.owner_curtailed_pct or (None,))[0],
            "law_failures": outcome.run.law_failures,
            "verdict": _verdict(outcome, found, goals) if outcome.choice == CHOSEN else None,
        }
        for outcome in found
    ]
    return {"goals": asdict(goals), "rows": rows}


def as_table(document: dict[str, Any], others_have_curves: bool) -> Table:
    goals = document["goals"]
    table = Table(box=box.SIMPLE_HEAD, caption_justify="left", padding=(0, 1, 0, 0))
    table.caption = (
        f"The goals are {goals['out_pct']:g} % of the time out of limits, and "
        f"{goals['curtailed_pct']:g} % curtailed at any site. A roof with no gateway "
        f"{'keeps the default' if others_have_curves else 'has no'} curves (inverter.curves)."
    )
    table.add_column("law", no_wrap=True)
    table.add_column("gateways", no_wrap=True)
    for title in ("out", "peak", "worst site", "waste", "goals"):
        table.add_column(title, justify="right")
    for row in document["rows"]:
        table.add_row(
            row["law"],
            f"{row['gateways']} {_CHOICES[row['choice']]}",
            f"{row['out_pct']:.1f} %",
            f"{row['peak_pu']:.3f} pu",
            f"{row['worst_site_curtailed_pct']:.1f} %",
            f"{row['waste_kw']:.1f} kW",
            "met" if row["meets_goals"] else "missed",
        )
    return table


def answers(document: dict[str, Any]) -> Iterator[str]:
    for row in document["rows"]:
        if row["verdict"]:
            yield (
                f"{row['verdict']}\nFor these roofs, put this under [pv]:\n"
                f"controlled = {json.dumps(row['controlled'])}"
            )


def _verdict(outcome: Outcome, found: Sequence[Outcome], goals: Goals) -> str:
    run, bare, count = outcome.run, found[0].run, len(outcome.roofs)
    others = {each.choice: each for each in found if each.law == outcome.law}
    met, out_pct, bare_pct = goals.met_by(run), run.figures.out_pct, bare.figures.out_pct
    said = [
        f"With {count} gateway{'s' * (count > 1)}, {outcome.law} {'meets' if met else 'misses'} "
        f"the goals: some site is out of limits for {out_pct:.1f} % of the time, against "
        f"{bare_pct:.1f} % with none, and the worst-hit site loses "
        f"{run.scores.worst_site_curtailed_pct:.1f} % of its energy."
    ]
    if goals.met_by(bare):
        said.append("The goals are met with no gateway at all.")
    elif not met and out_pct > bare_pct - SAME_OUT_PCT:
        said.append("They do not shorten the time out of limits.")
    now_pct, before_pct = outcome.owner_curtailed_pct or (0.0, 0.0)
    if now_pct > before_pct + SAME_CURTAILED_PCT:
        said.append(
            f"Those who join pay for it: one loses {now_pct:.1f} %, and would lose "
            f"{before_pct:.1f} % with no gateways."
        )
    own = others.get(SCENARIOS_OWN)
    if own and len(own.roofs) <= count and not met and goals.met_by(own.run):
        said.append("The scenario's own roofs do meet the goals, so keep those.")
    elif not met and not goals.met_by(bare):
        said.append(_what_would_help(outcome, found, goals))
    return " ".join(said)


def _what_would_help(outcome: Outcome, found: Sequence[Outcome], goals: Goals) -> str:
    enough = [len(o.roofs) for o in found if o.law == outcome.law and goals.met_by(o.run)]
    if enough:
        return f"Of the numbers tried, {min(enough)} is the least that meets the goals."
    return "It misses them with a gateway on every roof too. hil-rig compare says what would help."
