"""From a comparison to advice: find the cause, search, check with no sun, and confirm by runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from edge_controller.laws import COORDINATED
from hil_rig.benches.baselines import BASELINES, OPTIMUM
from hil_rig.planning.switchgear import allowed_switchgear
from hil_rig.study.advice.cause import Culprit, find_cause
from hil_rig.study.advice.levels import Levels, levels_of
from hil_rig.study.advice.safety import Check, Evening
from hil_rig.study.advice.search import Search
from hil_rig.study.advice.settings import Change
from hil_rig.study.advice.snapshots import Snapshots, with_commands
from hil_rig.study.compare import Comparison, compare
from hil_rig.study.evidence import Evidence
from hil_rig.study.goals import SAME_OUT_PCT, SAME_WASTE, Goals, simplicity
from hil_rig.study.trials import Submit
from sim_plant.grid.feeder import PowerFlowError
from sim_plant.plant import Plant
from sim_plant.scenario import Scenario

_ROUNDS = 12  # of proposing and checking
_CLEARLY_CLOSER = 0.8  # of the miss


@dataclass(frozen=True, slots=True, kw_only=True)
class Advice:
    cause: Culprit | None = None
    findings: list[str] = field(default_factory=list)  # the cause, and why there is no advice
    changes: list[Change] = field(default_factory=list)
    evenings: list[Evening] = field(default_factory=list)
    after: Comparison | None = None  # the same laws, with those changes
    choice: Evidence | None = None  # among those of them that drive no tap

    @property
    def commands(self) -> list[str]:
        return [change.command for change in self.changes]


def advise(
    scenarios: Mapping[str, Scenario],
    before: Comparison,
    submit: Submit,
    tell: Callable[[str], None],
) -> Advice:
    """The search is on the variation that is shown. The runs that confirm it are on all."""
    goals, scenario = before.goals, scenarios[before.shown]
    if any(goals.met_by(before.runs[law]) for law in BASELINES if law in before.runs):
        return Advice()
    feeder = Snapshots(scenario)
    levels = levels_of(feeder.feeder, scenarios.values())
    drives = drives_taps(Plant(scenario))
    old = _choice(before, drives)
    cause = None

    def none_because(*reasons: str) -> Advice:
        findings = [cause.sentence, *reasons] if cause else [*reasons]
        return Advice(cause=cause.culprit if cause else None, findings=findings)

    try:
        cause = find_cause(feeder, levels)
        if old is None or (not cause and goals.met_by(old)):
            return none_because()
        if not feeder.settings.devices:
            bare = "The model has no live regulator and no off-load tap to set."
            return none_because(bare) if cause else none_because()
        tell("Searching for better settings of the regulators and off-load taps.")
        safe = safe_changes(feeder, levels)
    except PowerFlowError:
        return none_because(
            "No new settings are advised: they could not be checked, since the power flow fails "
            "at the peak load or in full sun."
        )
    if safe is None:
        return none_because(
            "No safe setting of the regulators or off-load taps was found: none helps much "
            "without putting some customer out of limits, or further out, when there is no sun."
        )
    changes, evenings = safe
    commands = [change.command for change in changes]
    after = compare(
        {label: with_commands(each, commands) for label, each in scenarios.items()},
        [law for law in before.runs if law != OPTIMUM],
        goals,
        submit,
        lambda line: tell(f"With new settings, {line}"),
        with_optimum=False,
    )
    new = _choice(after, drives)
    if after.failures or new is None or not is_better(new, old, goals):
        return none_because(
            "No new settings are advised: the best safe ones were run, and were not clearly better."
        )
    return Advice(
        cause=cause.culprit if cause else None,
        findings=[cause.sentence] if cause else [],
        changes=changes,
        evenings=evenings,
        after=after,
        choice=new,
    )


def drives_taps(plant: Plant) -> bool:
    """Whether `coordinated` does."""
    return any(switch.kind == "tap_changer" for switch in allowed_switchgear(plant))


def is_better(new: Evidence, old: Evidence, goals: Goals) -> bool:
    """Clearly so, and not at the cost of undervoltage or of the customers with no inverter."""
    for new_pct, old_pct in (
        (new.scores.under_pct, old.scores.under_pct),
        (new.figures.others_out_pct or 0, old.figures.others_out_pct or 0),
    ):
        if new_pct > max(old_pct + SAME_OUT_PCT, goals.out_pct):
            return False
    if not goals.met_by(new):
        old_pct = goals.miss_pct(old)
        return goals.miss_pct(new) < min(_CLEARLY_CLOSER * old_pct, old_pct - SAME_OUT_PCT)
    if not goals.met_by(old):
        return True
    if new.scores.law != old.scores.law:
        return simplicity(new.scores.law) < simplicity(old.scores.law)
    return new.scores.waste_kw < old.scores.waste_kw - SAME_WASTE * abs(old.scores.waste_kw)


def _choice(comparison: Comparison, drives: bool) -> Evidence | None:
    """Advice is for a pilot that may not drive the taps, and settings matter to no other."""
    runs = [run for run in comparison.candidates if not (drives and run.scores.law == COORDINATED)]
    return comparison.goals.choice(runs) if runs else None


def safe_changes(feeder: Snapshots, levels: Levels) -> tuple[list[Change], list[Evening]] | None:
    """The search's model is rough, so power flows check each proposal, and it learns from them."""
    search, check = Search(feeder, levels), None
    for _ in range(_ROUNDS):
        if (settings := search.propose()) is None:
            break
        check = check or Check(feeder.feeder.scenario, levels)
        changes = settings.changes_from(feeder.settings)
        after_pu = check.voltages_pu([change.command for change in changes])
        under_pu, over_pu = check.harm_pu(after_pu)
        if not (under_pu.any() or over_pu.any()):
            return (changes, check.summary(after_pu)) if changes else None
        search.tighten(settings, under_pu, over_pu)
    return None
