"""What a pilot can achieve with a few gateways: the proposed roofs, put to real runs."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

from edge_controller.base.errors import InputError, RunError
from hil_rig.study.evidence import Evidence
from hil_rig.study.goals import Goals
from hil_rig.study.roofs import best_roofs
from hil_rig.study.trials import Failure, Submit, trials_of
from hil_rig.study.variations import pooled
from sim_plant.grid.feeder import Feeder
from sim_plant.plant import Plant
from sim_plant.scenario import Scenario

NOBODY, CHOSEN, SCENARIOS_OWN, EVERY_ROOF = "none", "chosen", "scenario", "all"
# The best roofs for vars are not the best for cuts, and only a run tells which the law will need.
_CUT_SHARES = (0.0, 0.5)

Roofs = dict[int | None, list[str]]  # by placement, which is its `pv.seed`


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    law: str
    choice: str  # one of the four names above
    roofs: list[str]  # in the scenario's own placement; chosen ones in the order of picking
    run: Evidence  # all the variations together
    # The worst-hit of the owners with a gateway, and what the same roof loses with no gateways.
    owner_curtailed_pct: tuple[float, float] | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class _Placement:
    plant: Plant  # in which every roof that can be controlled is
    own: list[str]  # those that the scenario controls

    @property
    def names(self) -> list[str]:
        return [site.name for site in self.plant.sites]

    @property
    def eligible(self) -> list[str]:
        return [site.name for site in self.plant.sites if site.controlled]

    def selected_by(self, names: Sequence[str]) -> list[str]:
        """In `pv.controlled`, a site's name that is also a bus's takes in all on that bus."""
        named = set(names)
        more = [s.name for s in self.plant.sites if s.controlled and s.terminal.bus in named]
        return list(dict.fromkeys([*names, *more]))


class GatewayStudy:
    def __init__(self, scenarios: Sequence[Scenario], counts: Sequence[int]) -> None:
        """`scenarios` are the variations. It refuses a count that cannot be placed."""
        self._scenarios, self._counts = scenarios, sorted(set(counts))
        self._placements = {
            seed: _Placement(
                plant=Plant(scenario.changed("pv", controlled=1.0)),
                own=[site.name for site in Feeder(scenario).sites if site.controlled],
            )
            for seed, scenario in {s.pv.seed: s for s in scenarios}.items()
        }
        most = min(len(placement.eligible) for placement in self._placements.values())
        if self._counts[-1] > most:
            remedy = f"Give 1 to {most}." if most else "Mark some as controlled in pv.sites."
            raise InputError(
                f"--gateways is {self._counts[-1]}, but {scenarios[0].path} has {most} inverters "
                f"that could take one. {remedy}"
            )

    def outcomes(
        self, laws: Sequence[str], goals: Goals, submit: Submit, tell: Callable[[str], None]
    ) -> list[Outcome]:
        """No gateways first. Then for each law: each count, the scenario's roofs, and all."""
        nobody: Roofs = {seed: [] for seed in self._placements}
        (bare,) = _finished(self._start("none", nobody, submit), "With no gateways")
        tell("The run with no gateways is done.")
        choices = self._choices(bare)
        # All are started before any is awaited, and each only once.
        wanted = {(law, _key(r)): r for law in laws for _, rivals in choices for r in rivals}
        started = {key: self._start(key[0], roofs, submit) for key, roofs in wanted.items()}
        found = [Outcome(law="none", choice=NOBODY, roofs=[], run=pooled(bare))]
        for law in laws:
            for choice, rivals in choices:
                tried = [
                    self._outcome(law, choice, roofs, runs, bare)
                    for roofs in rivals
                    for runs in _finished(started[law, _key(roofs)], law)
                ]
                best = goals.best([outcome.run for outcome in tried])
                found.append(next(outcome for outcome in tried if outcome.run is best))
                tell(f"{len(found) - 1} of {len(laws) * len(choices)} rows are done: {law}")
        return found

    def _choices(self, bare: Sequence[Evidence]) -> list[tuple[str, list[Roofs]]]:
        """Each with the sets of roofs that compete for it."""
        proposals = [self._proposals(bare, cut_share) for cut_share in _CUT_SHARES]
        choices = [(CHOSEN, [each[count] for each in proposals]) for count in self._counts]
        own = {seed: placement.own for seed, placement in self._placements.items()}
        every = {seed: placement.eligible for seed, placement in self._placements.items()}
        if any(own.values()) and own != every:
            choices.append((SCENARIOS_OWN, [own]))
        return [*choices, (EVERY_ROOF, [every])]

    def _proposals(self, bare: Sequence[Evidence], cut_share: float) -> dict[int, Roofs]:
        """By count. Each placement's roofs are for the hardest of its variations."""
        found: dict[int, Roofs] = {count: {} for count in self._counts}
        for seed, placement in self._placements.items():
            runs = [run for run, s in zip(bare, self._scenarios, strict=True) if s.pv.seed == seed]
            hardest = max(runs, key=lambda run: run.scores.peak_pu - run.figures.lowest_pu)
            plant = placement.plant
            for count, places in best_roofs(plant, hardest, cut_share, self._counts).items():
                found[count][seed] = placement.selected_by([plant.sites[k].name for k in places])
        return found

    def _start(
        self, law: str, roofs: Roofs, submit: Submit
    ) -> list[list[Future[Evidence | Failure]]]:
        """For each of the law's candidates, a run in each variation."""
        trials = [
            trials_of(s.changed("pv", controlled=sorted(roofs[s.pv.seed])), law)
            for s in self._scenarios
        ]
        return [list(map(submit, candidate)) for candidate in zip(*trials, strict=True)]

    def _outcome(
        self, law: str, choice: str, roofs: Roofs, runs: list[Evidence], bare: Sequence[Evidence]
    ) -> Outcome:
        losses_pct: list[tuple[float, float]] = []
        for scenario, run, before in zip(self._scenarios, runs, bare, strict=True):
            names, owners = self._placements[scenario.pv.seed].names, set(roofs[scenario.pv.seed])
            pairs = zip(run.site_curtailed_pct, before.site_curtailed_pct, strict=True)
            losses_pct += [pair for name, pair in zip(names, pairs, strict=True) if name in owners]
        return Outcome(
            law=law,
            choice=choice,
            roofs=roofs[self._scenarios[0].pv.seed],
            run=pooled(runs),
            owner_curtailed_pct=max(losses_pct, default=None),
        )


def _key(roofs: Roofs) -> tuple[frozenset[str], ...]:
    return tuple(map(frozenset, roofs.values()))


def _finished(
    candidates: Sequence[Sequence[Future[Evidence | Failure]]], what: str
) -> list[list[Evidence]]:
    """Those that ran in every variation. It is an error if none did."""
    results = [[future.result() for future in futures] for futures in candidates]
    whole = [[run for run in each if isinstance(run, Evidence)] for each in results]
    if found := [runs for runs in whole if len(runs) == len(results[0])]:
        return found
    failure = next(run for run in results[0] if isinstance(run, Failure))
    raise (InputError if failure.bad_input else RunError)(f"{what}: {failure.reason}")
