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


@dataclass(frozen=True, slots=True, kw_only=True)
class Goals:
    out_pct: float  # the most time out of limits
    curtailed_pct: float  # the most that any one site may lose

    def holds_voltage(self, run: Evidence) -> bool:
        return run.figures.out_pct <= self.out_pct

    def met_by(self, run: Evidence) -> bool:
        return self.holds_voltage(run) and run.scores.worst_site_curtailed_pct <= self.curtailed_pct

    def best(self, runs: Sequence[Evidence]) -> Evidence:
        """Voltage comes first, then the worst site's loss, and then waste."""
        return min(
            runs,
            key=lambda run: (
                max(run.figures.out_pct, self.out_pct),
                # Between laws that are always out, the spread says which comes closer.
                run.scores.peak_pu - run.figures.lowest_pu if run.figures.out_pct == 100 else 0,
                max(run.scores.worst_site_curtailed_pct, self.curtailed_pct),
                run.scores.waste_kw,
            ),
        )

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
            and self.met_by(run) >= self.met_by(other)
            and self.holds_voltage(run) >= self.holds_voltage(other)
        ]
        return min(rivals, key=lambda run: simplicity(run.scores.law))


def simplicity(law: str) -> tuple[int, str]:
    """A user's law comes last: it must do better than ours to be chosen."""
    return _SIMPLEST_FIRST.index(law) if law in _SIMPLEST_FIRST else len(_SIMPLEST_FIRST), law
