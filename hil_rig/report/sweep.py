"""A sweep as JSON, in sentences, and as a page."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

from hil_rig.benches.baselines import needs_gateways
from hil_rig.planning.law_parameters import is_number
from hil_rig.planning.overrides import Override
from hil_rig.report import premises
from hil_rig.report.charts import Axis, Chart, Tick, value_axis
from hil_rig.report.pages import render
from hil_rig.report.profile_charts import profile_charts
from hil_rig.study.evidence import Evidence
from hil_rig.study.sweep import Setting, Sweep
from sim_plant.plant import Plant, time_of_day

_LOGARITHMIC_FROM = 10  # the largest value over the least
_A_LETTER = 0.021  # of an axis
_NO_SCALE = ", in the order given"
_COLOURS = 6  # in the template


def as_document(plant: Plant, found: Sweep) -> dict[str, Any]:
    design, goals = found.design, found.goals
    best = {law: found.best(law) for law in design.planned}
    return {
        "sweep": {
            "name": design.name,
            "unit": design.unit,
            "values": [point.value for point in design.points],
        },
        "goals": asdict(goals),
        "rows": [
            _row(setting, run)
            | {
                "meets_goals": goals.met_by(run),
                "miss_pct": round(goals.miss_pct(run), 4),
                "best": setting == best.get(setting.law),
                "law_failures": run.law_failures,
            }
            for setting, run in found.runs.items()
        ],
        "variations": {
            label: [_row(setting, run) for setting, run in runs.items()]
            for label, runs in found.variations.items()
            if len(found.variations) > 1
        },
        "failed": {str(setting): failure.reason for setting, failure in found.failures.items()},
        **premises.as_document(plant),
    }


def _row(setting: Setting, run: Evidence) -> dict[str, Any]:
    changed = {override.name: override.value for override in setting.overrides}
    return {"law": setting.law, "set": changed} | asdict(run.scores) | asdict(run.figures)


def label_of(setting: Setting) -> str:
    """Short, for a table: the law, or else the value under it."""
    if setting.point:
        return f"  {setting.point.text}"
    return f"  {', '.join(map(str, setting.fixed))}" if setting.fixed else setting.law


def heading(found: Sweep) -> str:
    design = found.design
    fixed = f", with {' and '.join(map(str, design.fixed))}" if design.fixed else ""
    return f"A sweep of {design.name}{f' ({design.unit})' if design.unit else ''}{fixed}"


def findings(found: Sweep) -> list[str]:
    """A sentence or two for each law."""
    design, lines = found.design, []
    for law, planned in design.planned.items():
        if not (best := found.best(law)):
            continue
        run = found.runs[best]
        where = f"at {best.point}" if best.point else "as planned"
        miss_pct = found.goals.miss_pct(run)
        goals = f"misses the goals by {miss_pct:.1f} points" if miss_pct else "meets the goals"
        lines.append(f"{law} does best {where}, where it {goals}. The plan has {planned}.")
        swept = [r for s, r in found.runs.items() if s.law == law and s.point]
        if len(swept) > 1 and all(other == swept[0] for other in swept):
            lines[-1] += " Every value gives the same run, so this scenario does not test it."
    laws = dict.fromkeys(setting.law for setting in design.settings)
    without = [law for law in laws if needs_gateways(law) and law not in design.planned]
    return lines + [f"{law} has no {design.name}, so it is not swept." for law in without]


def as_page(plant: Plant, found: Sweep) -> str:
    return render(
        "sweep.html",
        **as_document(plant, found),
        heading=heading(found),
        findings=findings(found),
        labels=[
            ", ".join(map(str, setting.overrides)) or "as planned" * needs_gateways(setting.law)
            for setting in found.runs
        ],
        laws={law: k % _COLOURS for k, law in enumerate(found.design.planned)},
        charts=_charts(found, plant),
        scale=_value_scale(found.design.points)[2],
        profile_charts=profile_charts(plant),
        plant=plant,
        scenario=plant.scenario,
        clock=time_of_day,
        version=version("voltwarden"),
    )


def _charts(found: Sweep, plant: Plant) -> list[Chart]:
    goals, limit_pu = found.goals, plant.scenario.control.v_max_pu
    charts: list[tuple[str, str, float | None, Callable[[Evidence], float]]] = [
        ("Out of limits", "%", goals.out_pct, lambda run: run.figures.out_pct),
        ("Peak voltage", "pu", limit_pu, lambda run: run.scores.peak_pu),
        (
            "Curtailed at the worst site",
            "%",
            goals.curtailed_pct,
            lambda run: run.scores.worst_site_curtailed_pct,
        ),
        ("Waste", "kW", None, lambda run: run.scores.waste_kw),
        ("Vars", "kvar", None, lambda run: run.figures.vars_kvar),
        ("In a fall-back", "%", None, lambda run: run.figures.fallback_pct or 0.0),
    ]
    return [chart for arguments in charts if (chart := _chart(found, *arguments))]


def _chart(
    found: Sweep, title: str, unit: str, goal: float | None, figure: Callable[[Evidence], float]
) -> Chart | None:
    design = found.design
    values = {s: figure(run) for s, run in found.runs.items() if s.law in design.planned}
    if not values or (goal is None and max(values.values()) < 0.05 and unit == "%"):
        return None
    x, places, scale = _value_scale(design.points)
    ends = [*values.values(), *([] if goal is None else [goal]), *[0.0] * (unit == "%")]
    y = value_axis(ends, least_span=0.01 if unit == "pu" else 0.1)
    chart = Chart(title, x, y, unit)
    if goal is not None:
        chart.level("limit", goal, f"the {'limit' if unit == 'pu' else 'goal'}: {goal:g} {unit}")
    for k, law in enumerate(design.planned):
        colour, own = f"law-{k % _COLOURS}", {s: v for s, v in values.items() if s.law == law}
        if (planned := own.get(Setting(law))) is not None:
            chart.level(f"planned {colour}", planned, f"{law} as planned: {planned:.4g} {unit}")
        dots = sorted((places[s.point], value, str(s)) for s, value in own.items() if s.point)
        if len(dots) > 1 and scale != _NO_SCALE:
            chart.line(f"swept {colour}", [dot[0] for dot in dots], [dot[1] for dot in dots])
        for at, value, name in dots:
            chart.line(f"dot {colour}", (at, at), (value, value), f"{name}: {value:.4g} {unit}")
    return chart


def _value_scale(points: Sequence[Override]) -> tuple[Axis, dict[Override, float], str]:
    """The axis, each value's place on it, and what to say of it."""
    factors = [point.factor for point in points if point.factor is not None]
    numbers = [float(point.text) for point in points if is_number(point.value)]
    places, scale = max(factors, numbers, key=len), ""
    if len(places) < len(points) or len(set(places)) < 2:
        places, scale = [*map(float, range(len(points)))], _NO_SCALE
    elif min(places) > 0 and max(places) >= _LOGARITHMIC_FROM * min(places):
        places, scale = [*map(math.log10, places)], ", on a logarithmic scale"
    low, high = min(places), max(places)
    room = 0.5 if scale == _NO_SCALE else 0.05 * (high - low)
    span = high - low + 2 * room
    ticks: list[Tick] = []
    for at, text in sorted(zip(places, (point.text[:12] for point in points), strict=True)):
        if not ticks or (at - ticks[-1][0]) / span > _A_LETTER * (len(text + ticks[-1][1]) / 2 + 1):
            ticks.append((at, text))
    return Axis(low - room, high + room, ticks), dict(zip(points, places, strict=True)), scale
