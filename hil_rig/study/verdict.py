"""A comparison in a few plain sentences."""

from dataclasses import dataclass

from hil_rig.benches.baselines import OPTIMUM, TUNED_CURVE
from hil_rig.study.compare import Comparison
from hil_rig.study.evidence import Evidence

_ADVICE = {
    "none": "No control is needed",
    "ieee1547": "The default IEEE 1547 curves are enough",
    TUNED_CURVE: "A tuned fixed curve is enough",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Verdict:
    law: str
    meets_goals: bool
    headline: str
    reasons: list[str]


def verdict_on(comparison: Comparison) -> Verdict:
    run, goals = comparison.choice, comparison.goals
    law, met = run.scores.law, goals.met_by(run)
    advice = _ADVICE.get(law, f"Run {law}") if met else f"No law meets the goals; {law} is closest"
    reasons = [
        f"Under {law}, some site is out of limits for {_pct(run.figures.out_pct)} of the time, "
        f"and the worst-hit site loses {_pct(run.scores.worst_site_curtailed_pct)} of its energy. "
        f"The goals are at most {goals.out_pct:g} % and {goals.curtailed_pct:g} %.",
        *_gains(run, comparison.runs),
    ]
    best = goals.best(comparison.candidates).scores.law
    if best != law:
        reasons.append(f"{best} is less simple, and gains too little to be worth it.")
    optimum = comparison.runs.get(OPTIMUM)
    if (count := len(comparison.variations)) > 1:
        reasons.append(
            f"Figures for the goals are the worst of {count} variations, and costs are their means."
        )
    if comparison.faults:
        reasons.append(
            f"The figures include the scenario's faults: {', '.join(comparison.faults)}. Those of "
            "wires and gateways strike only the laws that have them."
        )
    elif optimum and not met and not goals.holds_voltage(optimum):
        reasons.append(
            f"Even the optimum is out of limits for {_pct(optimum.figures.out_pct)} of the time. "
            "Look at the source voltage, the regulators' settings and the conductors."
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
    return Verdict(law=law, meets_goals=met, headline=f"{advice}.", reasons=reasons)


def _gains(run: Evidence, runs: dict[str, Evidence]) -> list[str]:
    gains = []
    others = {"none": "With no control", "ieee1547": "Under the default IEEE 1547 curves"}
    for law, words in (others | {TUNED_CURVE: "Under the best fixed curve"}).items():
        if (other := runs.get(law)) and other is not run and run.scores.law != "none":
            out_pct, lost_pct = other.figures.out_pct, other.scores.worst_site_curtailed_pct
            gains.append(f"{words}, those figures are {_pct(out_pct)} and {_pct(lost_pct)}.")
    if optimum := runs.get(OPTIMUM):
        gains.append(
            f"Losses and curtailment come to {run.scores.waste_kw:,.1f} kW. With perfect knowledge "
            f"and instant inverters they would be {optimum.scores.waste_kw:,.1f} kW."
        )
    return gains


def _pct(value: float) -> str:
    return f"{value:.1f} %" if value >= 0.05 or not value else "under 0.1 %"
