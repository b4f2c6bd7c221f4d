"""A comparison in a few plain sentences."""

import shlex
from dataclasses import dataclass

from edge_controller.laws import COORDINATED
from hil_rig.benches.baselines import OPTIMUM, TUNED_CURVE
from hil_rig.study.advice.advise import Advice, drives_taps
from hil_rig.study.coarse import coarse_sun
from hil_rig.study.compare import Comparison
from hil_rig.study.evidence import Evidence
from hil_rig.study.goals import SAME_WASTE, Goals, unbeaten
from hil_rig.study.premises import doubts
from sim_plant.plant import Plant

_ENOUGH = {
    "none": "No control is needed",
    "ieee1547": "The default IEEE 1547 curves are enough",
    TUNED_CURVE: "A tuned fixed curve is enough",
}
_NAMES = {
    "none": "no control",
    "ieee1547": "the default IEEE 1547 curves",
    TUNED_CURVE: "the best fixed curve",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Verdict:
    law: str
    meets_goals: bool
    headline: str
    reasons: list[str]
    caveats: list[str]  # the first of the reasons: why the figures may mislead
    trade_off: list[str]  # if no law meets the goals: those that nothing beats on both counts


def verdict_on(comparison: Comparison, advice: Advice, plant: Plant) -> Verdict:
    run, goals = comparison.choice, comparison.goals
    law, met = run.scores.law, goals.met_by(run)
    drives = law == COORDINATED and drives_taps(plant)
    closest = "running with no control" if law == "none" else law
    headline = _ENOUGH.get(law, f"Run {law}")
    headline = headline if met else f"No law meets the goals; {closest} is closest"
    trade_off = [] if met else unbeaten(comparison.candidates)
    if doubted := doubts(plant):
        headline += ", but the model is in doubt"
    caveats = [*doubted, *coarse_sun(plant)]
    out, lost = _against(goals, run)
    reasons = [
        *caveats,
        f"Under {law}, some site is out of limits for {out} of the time, "
        f"and the worst-hit site loses {lost} of its energy. "
        f"The goals are at most {goals.out_pct:g} % and {goals.curtailed_pct:g} %.",
        *_gains(run, comparison, drives),
        *_passed_over(run, goals.best(comparison.candidates), met),
        *_trade_off(trade_off, goals),
        *_trips(comparison),
    ]
    if (count := len(comparison.variations)) > 1:
        reasons.append(
            f"Figures for the goals are the worst of {count} variations, and costs are their means."
        )
    if comparison.faults:
        reasons.append(
            f"The figures include the scenario's faults: {', '.join(comparison.faults)}. Those of "
            "wires and gateways strike only the laws that have them."
        )
    if run.figures.others_out_pct and run.figures.others_out_pct > goals.out_pct:
        reasons.append(
            "Some customer without an inverter is out of limits for "
            f"{_pct(run.figures.others_out_pct)} of the time. No gateway measures that voltage."
        )
    reasons += [
        f"{name} failed at some sites, so its figures are partly its fall-back's."
        for name, other in comparison.runs.items()
        if other.law_failures
    ]
    if law == TUNED_CURVE:
        reasons.append(f"It was tuned on this very scenario. {run.note}")
    if drives:
        reasons.append(
            f"{law} drives the taps here, which needs the utility's leave. For a pilot without it, "
            "set plan.switchgear = false."
        )
    reasons += _with_advice(advice)
    if not met:
        reasons += _remedies(comparison, advice, plant)
    return Verdict(
        law=law,
        meets_goals=met,
        headline=f"{headline}.",
        reasons=reasons,
        caveats=caveats,
        trade_off=[each.scores.law for each in trade_off],
    )


def _passed_over(run: Evidence, best: Evidence, met: bool) -> list[str]:
    saved_kw = run.scores.waste_kw - best.scores.waste_kw
    if best is run:
        return []
    if met and saved_kw > max(SAME_WASTE * abs(best.scores.waste_kw), 0.05):
        return [f"{best.scores.law} would waste {saved_kw:,.1f} kW less, but it is less simple."]
    return [f"{best.scores.law} is less simple, and gains too little to be worth it."]


def _trade_off(runs: list[Evidence], goals: Goals) -> list[str]:
    if len(runs) < 2:
        return []
    listed = "; ".join(f"{run.scores.law}, {_figures(run, goals)}" for run in runs)
    return [f"The trade-off, among the laws that nothing beats on both counts: {listed}."]


def _trips(comparison: Comparison) -> list[str]:
    counts = [
        f"{run.figures.tripped_sites} under {law}"
        for law, run in comparison.runs.items()
        if run.figures.tripped_sites
    ]
    said = f"Inverters tripped: {', '.join(counts)}. What they lost counts as curtailed."
    return [said] if counts else []


def _with_advice(advice: Advice) -> list[str]:
    if not (run := advice.choice) or not advice.after:
        return advice.findings
    name = _NAMES.get(run.scores.law, run.scores.law)
    does = "meet the goals" if advice.after.goals.met_by(run) else "come closest"
    return [
        *advice.findings,
        f"New settings would help. With the advice, and no tap driven, {name} would {does}: "
        f"{_figures(run, advice.after.goals)}, with {run.scores.waste_kw:,.1f} kW of losses and "
        "curtailment.",
    ]


def _remedies(comparison: Comparison, advice: Advice, plant: Plant) -> list[str]:
    """Beyond the advice. No law meets the goals as the feeder stands."""
    goals, remedies = comparison.goals, []
    count, controlled = len(plant.sites), sum(site.controlled for site in plant.sites)
    if controlled < count:
        more = min(max(2 * controlled, 1), count)
        command = ["hil-rig", "hosting", str(plant.scenario.path), "--gateways", str(more)]
        remedies.append(
            f"More gateways may help: {controlled} of the {count} inverters have one. "
            f"For the roofs that gain most, run: {shlex.join(command)}"
        )
    if comparison.faults or (advice.after and goals.met_by(advice.after.choice)):
        return remedies
    optimum = comparison.runs.get(OPTIMUM)
    if optimum and not goals.holds_voltage(optimum):
        out_pct = optimum.figures.out_pct
        remedies.append(f"Even the optimum is out of limits for {_pct(out_pct)} of the time.")
    elif optimum and goals.met_by(optimum):
        remedies.append("The optimum meets the goals, so a better or faster law could.")
    source = "another source voltage, or " * (advice.cause == "source")
    return [
        *remedies,
        f"What else would help is {source}copper: heavier conductors or a larger transformer. "
        "hil-rig hosting finds how much solar the feeder takes as it is.",
    ]


def _figures(run: Evidence, goals: Goals) -> str:
    return "{} out and {} lost".format(*_against(goals, run))


def _against(goals: Goals, run: Evidence) -> tuple[str, str]:
    """The time out of limits, and the worst site's loss. A miss must not round to a pass."""

    def said(value: float, goal: float) -> str:
        return f"just over {goal:g} %" if round(value, 1) <= goal < value else _pct(value)

    lost_pct = run.scores.worst_site_curtailed_pct
    return said(run.figures.out_pct, goals.out_pct), said(lost_pct, goals.curtailed_pct)


def _gains(run: Evidence, comparison: Comparison, drives: bool) -> list[str]:
    gains, runs = [], comparison.runs
    others = {"none": "With no control", "ieee1547": "Under the default IEEE 1547 curves"}
    for law, words in (others | {TUNED_CURVE: "Under the best fixed curve"}).items():
        if (other := runs.get(law)) and other is not run and run.scores.law != "none":
            out, lost = _against(comparison.goals, other)
            gains.append(f"{words}, those figures are {out} and {lost}.")
    if optimum := runs.get(OPTIMUM):
        undriven = ", but no tap driven," if drives else ""
        gains.append(
            f"Losses and curtailment come to {run.scores.waste_kw:,.1f} kW. With perfect knowledge "
            f"and instant inverters{undriven} they would be {optimum.scores.waste_kw:,.1f} kW."
        )
    return gains


def _pct(value: float) -> str:
    return f"{value:.1f} %" if value >= 0.05 or not value else "under 0.1 %"
