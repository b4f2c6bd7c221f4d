"""Run laws at each value of one parameter, beside the same laws as planned and the baselines."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import as_completed
from copy import deepcopy
from dataclasses import dataclass, replace

from edge_controller.base.errors import InputError
from hil_rig.benches.baselines import BASELINES, OPTIMUM, TUNED_CURVE
from hil_rig.benches.memory import documents_for
from hil_rig.planning.law_parameters import Parameter
from hil_rig.planning.overrides import Override, apply_overrides, check_names, parameters_for
from hil_rig.study.evidence import Evidence
from hil_rig.study.goals import Goals
from hil_rig.study.trials import Failure, Submit, trials_of
from hil_rig.study.variations import MOST, pooled
from sim_plant.plant import Plant
from sim_plant.scenario import Scenario

MOST_VALUES = 100


@dataclass(frozen=True, slots=True)
class Setting:
    """A law as planned, or with some of its parameters set."""

    law: str
    fixed: tuple[Override, ...] = ()
    point: Override | None = None  # of the parameter that is swept

    @property
    def overrides(self) -> tuple[Override, ...]:
        return (*self.fixed, *filter(None, [self.point]))

    def __str__(self) -> str:
        return " ".join([self.law, *map(str, self.overrides)])


@dataclass(frozen=True, slots=True, kw_only=True)
class Design:
    points: list[Override]  # one for each value
    fixed: list[Override]
    unit: str
    planned: dict[str, str]  # the parameter's value in words, by the laws that have it
    settings: list[Setting]
    unplanned: dict[Setting, Failure]

    @property
    def name(self) -> str:
        return self.points[0].name


@dataclass(frozen=True, slots=True, kw_only=True)
class Sweep:
    design: Design
    goals: Goals
    runs: dict[Setting, Evidence]  # over all variations
    variations: dict[str, dict[Setting, Evidence]]  # by label
    failures: dict[Setting, Failure]

    def best(self, law: str) -> Setting | None:
        """The least miss, and then the least waste. In a tie, the plan stands."""
        own = {s: run for s, run in self.runs.items() if s.law == law and not run.law_failures}
        best = self.goals.best([*own.values()]) if own else None
        return next((setting for setting, run in own.items() if run is best), None)


def design_sweep(
    plant: Plant, laws: Sequence[str], overrides: Sequence[Override], variations: int
) -> Design:
    """Every value is tried on each law's site files, so that a bad one costs no run."""
    if yardsticks := [law for law in laws if law in (TUNED_CURVE, OPTIMUM)]:
        raise InputError(f"{yardsticks[0]} is no part of a sweep. Leave it out, or --set.")
    points, fixed = _points(overrides)
    laws = [*dict.fromkeys([*BASELINES, *laws])]
    if len(points) * variations > MOST:
        raise InputError(f"That is over {MOST} runs of a law. Give fewer values or variations.")
    documents, unplanned = {}, {}
    for law in laws:
        try:
            documents[law] = documents_for(plant, law)
        except InputError as error:
            unplanned[Setting(law)] = Failure(str(error), True)
    asked = [*fixed, points[0]]
    known = {law: parameters_for(documents[law], asked) for law in documents if documents[law]}
    if unplanned and not all(any(_find(each, o) for each in known.values()) for o in asked):
        raise InputError(next(iter(unplanned.values())).reason)
    check_names(asked, known or {law: [] for law in laws})

    settings, swept = [], {}
    for law in documents:
        own = tuple(override for override in fixed if _find(known.get(law, ()), override))
        settings.append(Setting(law))
        if parameter := _find(known.get(law, ()), points[0]):
            swept[law] = parameter
            settings += [Setting(law, own, point) for point in points]
        elif own:
            settings.append(Setting(law, own))
    for setting in (setting for setting in settings if setting.overrides):
        apply_overrides(setting.law, deepcopy(documents[setting.law]), setting.overrides)
    return Design(
        points=points,
        fixed=fixed,
        unit=next(iter(swept.values())).about.unit,
        planned={law: parameter.planned() for law, parameter in swept.items()},
        settings=settings,
        unplanned=unplanned,
    )


def sweep(
    scenarios: Mapping[str, Scenario],
    design: Design,
    goals: Goals,
    submit: Submit,
    tell: Callable[[str], None],
) -> Sweep:
    """`scenarios` are the variations, by label. Every value meets the same ones."""
    futures = {
        submit(replace(trial, overrides=setting.overrides)): (setting, label)
        for setting in design.settings
        for label, scenario in scenarios.items()
        for trial in trials_of(scenario, setting.law)
    }
    for done, future in enumerate(as_completed(futures), 1):
        future.result()  # so that a dead worker ends it at once
        tell(f"{done} of {len(futures)} runs are done: {futures[future][0]}")
    failures = dict(design.unplanned)
    each: dict[str, dict[Setting, Evidence]] = {label: {} for label in scenarios}
    for future, (setting, label) in futures.items():
        if isinstance(result := future.result(), Failure):
            failures.setdefault(setting, result)
        else:
            each[label][setting] = result
    whole = [setting for setting in design.settings if setting not in failures]
    return Sweep(
        design=design,
        goals=goals,
        runs={setting: pooled([runs[setting] for runs in each.values()]) for setting in whole},
        variations={label: {s: runs[s] for s in whole} for label, runs in each.items()},
        failures=failures,
    )


def _points(overrides: Sequence[Override]) -> tuple[list[Override], list[Override]]:
    """The one with a list is swept. If none has, the last is a sweep of one value."""
    lists = [override for override in overrides if "," in override.text]
    if len(lists) > 1:
        raise InputError(
            f"--set gives lists for {lists[0].name} and {lists[1].name}, but a sweep is of one "
            "parameter. Give the others one value each, and write decimals with a point."
        )
    swept = (lists or overrides)[-1]
    points = [Override(swept.name, text.strip()) for text in swept.text.split(",")]
    points = [*{(type(p.value) is bool, p.value): p for p in points}.values()]
    if len(points) > MOST_VALUES:
        raise InputError(f"--set gives {swept.name} over {MOST_VALUES} values. Give fewer.")
    return points, [override for override in overrides if override is not swept]


def _find(parameters: Sequence[Parameter], override: Override) -> Parameter | None:
    return next((p for p in parameters if p.answers_to(override.name)), None)
