"""A comparison as JSON, and as a page."""

from dataclasses import asdict
from importlib.metadata import version
from typing import Any

from hil_rig.benches.scores import TOLERANCE_PU
from hil_rig.report import premises
from hil_rig.report.charts import Axis, Chart, time_axis, value_axis
from hil_rig.report.comparison_text import as_toml
from hil_rig.report.feeder_map import draw_map
from hil_rig.report.pages import render
from hil_rig.report.profile_charts import profile_charts
from hil_rig.study import goals as margins
from hil_rig.study.advice.advise import Advice
from hil_rig.study.compare import Comparison
from hil_rig.study.evidence import Evidence
from hil_rig.study.verdict import Verdict
from sim_plant.plant import Plant, time_of_day

_NEAR_PU = 0.01  # of a limit


def _rows(plant: Plant, found: Comparison) -> list[dict[str, Any]]:
    names = [site.name for site in plant.sites]
    return [
        asdict(run.scores)
        | asdict(run.figures)
        | {
            "meets_goals": found.goals.met_by(run),
            "miss_pct": round(found.goals.miss_pct(run), 4),
            "simpler_as_good": found.simpler(law),
            "note": run.note,
            "law_failures": run.law_failures,
            "site_curtailed_pct": dict(zip(names, run.site_curtailed_pct, strict=True)),
        }
        for law, run in found.runs.items()
    ]


def as_document(
    plant: Plant, found: Comparison, verdict: Verdict, advice: Advice
) -> dict[str, Any]:
    failed = {law: failure.reason for law, failure in found.failures.items()}
    return {
        "verdict": asdict(verdict),
        "goals": asdict(found.goals),
        "rows": _rows(plant, found),
        "variations": {
            label: [asdict(run.scores) | asdict(run.figures) for run in runs.values()]
            for label, runs in found.variations.items()
            if len(found.variations) > 1
        },
        "shown": found.shown or None,
        "failed": failed,
        **premises.as_document(plant),
        "advice": {
            "commands": advice.commands,
            "cause": advice.cause,
            "findings": advice.findings,
            "changes": [asdict(change) for change in advice.changes],
            "no_sun": [asdict(evening) for evening in advice.evenings],
            "law": advice.choice.scores.law if advice.choice else None,
            "rows": _rows(plant, advice.after) if advice.after else [],
        },
    }


def as_page(
    plant: Plant, found: Comparison, verdict: Verdict, advice: Advice, command: str | None
) -> str:
    mapped = dict.fromkeys(law for law in ("none", "ieee1547", verdict.law) if law in found.runs)
    return render(
        "comparison.html",
        **as_document(plant, found, verdict, advice),
        command=command,
        plant=plant,
        scenario=plant.scenario,
        clock=time_of_day,
        margins=margins,
        voltage_charts=[*_voltage_charts(plant, found.runs), _sun_chart(found.choice)],
        profile_charts=profile_charts(plant),
        advice_charts=_advice_charts(plant, found, advice),
        pasted=as_toml(plant.scenario.feeder.commands, advice.commands),
        curtailment_charts=_curtailment_charts(plant, found),
        map=draw_map(plant.feeder),
        dots={law: _dots(plant, found.runs[law]) for law in mapped},
        version=version("voltwarden"),
    )


def _advice_charts(plant: Plant, found: Comparison, advice: Advice) -> list[Chart]:
    if not (run := advice.choice):
        return []
    law = run.scores.law
    return _voltage_charts(plant, {f"{law}, today": found.runs[law], f"{law}, advised": run})


def _times(run: Evidence) -> tuple[list[float], Axis]:
    times_s = [time_s for time_s, *_ in run.timeline]
    digits = 5 if times_s[-1] - times_s[0] > 300 else 8
    return times_s, time_axis(times_s[0], times_s[-1], lambda at_s: time_of_day(at_s)[:digits])


def _voltage_charts(plant: Plant, titled: dict[str, Evidence]) -> list[Chart]:
    limits, runs = plant.scenario.control, [*titled.values()]
    times_s, x = _times(runs[0])
    ends_pu = [v_pu for run in runs for v_pu in (run.figures.lowest_pu, run.scores.peak_pu)]
    lower_limit = [limits.v_min_pu] * (min(ends_pu) < limits.v_min_pu + 2 * _NEAR_PU)
    y = value_axis([*ends_pu, limits.v_max_pu, *lower_limit])
    charts = []
    for title, run in titled.items():
        _, highs_pu, lows_pu, _ = zip(*run.timeline, strict=True)
        chart = Chart(title, x, y, f"{run.figures.lowest_pu:.3f} to {run.scores.peak_pu:.3f} pu")
        chart.band("band", times_s, lows_pu, highs_pu)
        chart.line("line", times_s, highs_pu)
        for limit_pu in (limits.v_max_pu, *lower_limit):
            beyond = max if limit_pu == limits.v_max_pu else min
            edge_pu = [beyond(limit_pu, *pair) for pair in zip(highs_pu, lows_pu, strict=True)]
            chart.band("beyond", times_s, [limit_pu] * len(times_s), edge_pu)
            chart.level("limit", limit_pu, f"limit: {limit_pu:g} pu")
        charts.append(chart)
    return charts


def _sun_chart(run: Evidence) -> Chart:
    (times_s, x), sun_kw = _times(run), [kw for *_, kw in run.timeline]
    sun = Chart("Available solar power", x, value_axis([0, *sun_kw], least_span=1), "kW")
    sun.band("sun", times_s, [0] * len(times_s), sun_kw)
    return sun


def _curtailment_charts(plant: Plant, found: Comparison) -> list[Chart]:
    sites, tree = plant.sites, plant.feeder.tree
    order = sorted(range(len(sites)), key=lambda k: len(tree.path(sites[k].terminal.bus)))
    x = Axis(
        0, len(sites), [(0.08 * len(sites), "near the source"), (0.95 * len(sites), "far end")]
    )
    worst_pct = [run.scores.worst_site_curtailed_pct for run in found.runs.values()]
    y = value_axis([0, *worst_pct, found.goals.curtailed_pct], " %", 1)
    charts = []
    for law, run in found.runs.items():
        lost_pct = run.site_curtailed_pct
        if max(lost_pct) < 0.005:
            continue
        worst = max(order, key=lambda k: lost_pct[k])
        chart = Chart(law, x, y, f"most at {sites[worst].name}: {lost_pct[worst]:.2f} %")
        for place, k in enumerate(order):
            if lost_pct[k] >= 0.005:
                style = "beyond" if lost_pct[k] > found.goals.curtailed_pct else "bar"
                tooltip = f"{sites[k].name}: {lost_pct[k]:.2f} %"
                chart.bar(style, place + 0.1, place + 0.9, lost_pct[k], tooltip)
        chart.level("limit", found.goals.curtailed_pct, "the goal")
        charts.append(chart)
    return charts


def _dots(plant: Plant, run: Evidence) -> list[tuple[int, str, str]]:
    """Each site's number, style and tooltip. The worst come last, and so lie on top."""
    limits, dots = plant.scenario.control, []
    for k, site in enumerate(plant.sites):
        low_pu, high_pu = run.site_lowest_pu[k], run.site_peak_pu[k]
        beyond_pu = max(high_pu - limits.v_max_pu, limits.v_min_pu - low_pu)
        style = "far" if beyond_pu > _NEAR_PU else "out" if beyond_pu > TOLERANCE_PU else "in"
        tooltip = (
            f"{site.name} at {site.node}, {site.kva:.4g} kVA: {low_pu:.3f} to {high_pu:.3f} pu"
        )
        dots.append((beyond_pu, (k, style, tooltip)))
    return [dot for _, dot in sorted(dots)]
