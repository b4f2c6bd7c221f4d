"""What a law must achieve, and when one is as good as another."""

from collections.abc import Sequence
from dataclasses import dataclass

from edge_controller.laws import COORDINATED, LAWS
from hil_rig.benches.baselines import BASELINES, TUNED_CURVE
from hil_rig.study.evidence import Evidence

# From the least equipment to the most.
_SIMPLEST_FIRST = (*BASELINES, TUNED_CURVE, *sorted(LAWS, key=lambda law: law == COORDINATED))
# Differences that a pilot would not notice.
SAME_OUT_PCT = 0.5
SAME_CURTAILED_PCT = 1.0
SAME_WASTE = 0.02
SAME_PU = 0.005


@dataclass(frozen=True, slots=True, kw_only=True)
class Goals:
    out_pct: float  # the most time out of limits
    curtailed_pct: float  # the most that any one site may lose

    def holds_voltage(self, run: Evidence) -> bool:
        return run.figures.out_pct <= self.out_pct

    def met_by(self, run: Evidence) -> bool:
        return self.holds_voltage(run) and run.scores.worst_site_curtailed_pct <= self.curtailed_pct

    def miss_pct(self, run: Evidence) -> float:
        """The points by which it misses each goal, added up."""
        out_pct = max(run.figures.out_pct - self.out_pct, 0)
        return out_pct + max(run.scores.worst_site_curtailed_pct - self.curtailed_pct, 0)

    def best(self, runs: Sequence[Evidence]) -> Evidence:
        """The least miss, and then the least waste."""
        return min(
            runs,
            key=lambda run: (
                self.miss_pct(run),
                # Between laws that are always out, the spread says which comes closer.
                _spread_pu(run) if self._never_holds(run) else 0,
                run.scores.waste_kw,
            ),
        )

    def choice(self, runs: Sequence[Evidence]) -> Evidence:
        """The simplest that meets the goals. Failing that, the simplest like the best."""
        if meeting := [run for run in runs if self.met_by(run)]:
            return min(meeting, key=lambda run: simplicity(run.scores.law))
        return self.simplest_like(self.best(runs), runs)

    def simplest_like(self, other: Evidence, runs: Sequence[Evidence]) -> Evidence:
        """The simplest run that is as good as `other`, which is among them."""
        rivals = [
            run
            for run in runs
            if run.figures.out_pct <= other.figures.out_pct + SAME_OUT_PCT
            and run.scores.worst_site_curtailed_pct
            <= other.scores.worst_site_curtailed_pct + SAME_CURTAILED_PCT
            and run.scores.waste_kw
            <= other.scores.waste_kw + SAME_WASTE * abs(other.scores.waste_kw)
            and (not self._never_holds(other) or _spread_pu(run) <= _spread_pu(other) + SAME_PU)
            and self.met_by(run) >= self.met_by(other)
            and self.holds_voltage(run) >= self.holds_voltage(other)
        ]
        return min(rivals, key=lambda run: simplicity(run.scores.law))

    def _never_holds(self, run: Evidence) -> bool:
        return run.figures.out_pct == 100 and not self.holds_voltage(run)


def unbeaten(runs: Sequence[Evidence]) -> list[Evidence]:
    """The trade-off: from the least time out of limits to the least loss at the worst site."""

    def figures(run: Evidence) -> tuple[float, float]:  # as they are printed
        return round(run.figures.out_pct, 1), round(run.scores.worst_site_curtailed_pct, 1)

    found: list[Evidence] = []
    for run in sorted(runs, key=lambda run: (figures(run), simplicity(run.scores.law))):
        if not found or figures(run)[1] < figures(found[-1])[1]:
            found.append(run)
    return found


def _spread_pu(run: Evidence) -> float:
    return run.scores.peak_pu - run.figures.lowest_pu


def simplicity(law: str) -> tuple[int, str]:
    """A user's law comes last: it must do better than ours to be chosen."""
    return _SIMPLEST_FIRST.index(law) if law in _SIMPLEST_FIRST else len(_SIMPLEST_FIRST), law
