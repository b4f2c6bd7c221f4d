"""What many cases have in common. Times are in cycles."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal

from hil_rig.accept.abilities import Ability
from hil_rig.accept.trial import POWER_TOLERANCE_PU, Sample, Trial
from hil_rig.benches.house import HOUSE
from sim_plant.faults.board import Cue
from sim_plant.scenario import Scenario
from sim_plant.vendors import Vendor

RESPONSE = 20
RECOVERY = 30
OUTAGE = 5
HIGH_PU = 1.072  # vars alone can bring it back, from rest
NEEDS_WATTS_PU = 1.135
_RESTING_VARS_PU = 0.2
_RESTING_MOVE_PU = 0.03  # in one step


@dataclass(frozen=True, slots=True)
class Case:
    name: str
    about: str
    play: Callable[[Trial], Awaitable[None]]
    needs: Literal["peers", "process", "python", "rtu", "site-file", "tcp"] | None = None
    long: bool = False  # so it is started first
    asks: tuple[Ability, ...] = ("steering",)  # of the inverter, or the case is not run
    suits: Callable[[Vendor], bool] = lambda vendor: True  # or there is nothing to test
    farm: Callable[[Scenario], Scenario] | None = None  # where it needs one of its own


async def come_to_rest(trial: Trial) -> None:
    """A gateway that was in an earlier case must first have vars to spare again."""

    def resting(sample: Sample) -> bool:
        spare = abs(sample.q_pu) <= _RESTING_VARS_PU and sample.cut_pu <= POWER_TOLERANCE_PU
        before = trial.outcome.samples[-2:][0]
        steady = abs(sample.q_pu - before.q_pu) <= _RESTING_MOVE_PU
        return spare and steady and trial.within_limits(sample)

    most_s = trial.allowed_s(RECOVERY)
    if (taken_s := await trial.until(resting, most_s)) > most_s:
        trial.at_most("time to come to rest beforehand (s)", taken_s, most_s)


async def felt(trial: Trial) -> None:
    """The disturbance is real: with no control, the next step would be beyond the tolerance."""
    await trial.watch(0)
    quantity, v_pu = "voltage with no control (pu)", trial.free_v_pu
    if v_pu > 1:
        trial.at_least(quantity, v_pu, trial.high_pu)
    else:
        trial.at_most(quantity, v_pu, trial.low_pu)


async def disturb(trial: Trial, to_pu: float = HIGH_PU) -> None:
    trial.push(to_pu)
    await felt(trial)


async def responds(trial: Trial, cycles: int = RESPONSE) -> None:
    await trial.expect("time to be within limits", trial.within_limits, trial.allowed_s(cycles))


async def recovers(trial: Trial) -> None:
    quantity = "time to be within limits after the fault"
    await trial.expect(quantity, trial.within_limits, trial.allowed_s(RECOVERY))


async def curtails(trial: Trial, from_pu: float | None = None) -> Cue:
    """Raise the source until the gateway caps the output well under that, or under the sun."""
    high = trial.push(NEEDS_WATTS_PU)
    await felt(trial)
    under_pu = (from_pu or trial.sun_pu) - POWER_TOLERANCE_PU
    await trial.expect(
        "time to curtail and be within limits",
        lambda sample: sample.limit_pu < under_pu and trial.within_limits(sample),
        trial.allowed_s(RECOVERY),
    )
    return high


def calm(trial: Trial, high: Cue) -> None:
    trial.end(high)
    trial.inject("source-step", by_pu=-0.04)  # to 1 pu with no control


async def gives_all_back(trial: Trial, high: Cue) -> None:
    calm(trial, high)
    await trial.expect("time to give all back", is_released, trial.allowed_s(RECOVERY))


async def stops_cleanly(trial: Trial, most_s: float) -> None:
    trial.inject("gateway-restart", site=HOUSE, for_s=600.0)
    await trial.until(lambda _: not trial.inverter.changed_points(), most_s)
    changed = trial.inverter.changed_points()
    trial.at_most("control points left changed", len(changed), 0, ", ".join(changed))


def is_steady(trial: Trial, samples: list[Sample]) -> None:
    for name, values in (
        ("vars", [s.q_pu for s in samples]),
        ("watts", [s.cut_pu for s in samples]),
    ):
        trial.at_most(f"swing of the {name} (pu)", max(values) - min(values), POWER_TOLERANCE_PU)


def keeps_its_watts(trial: Trial, samples: list[Sample]) -> None:
    deepest_pu = max(sample.cut_pu for sample in samples)
    trial.at_most("deepest curtailment (pu)", deepest_pu, POWER_TOLERANCE_PU)


def is_released(sample: Sample) -> bool:
    return abs(sample.q_pu) <= POWER_TOLERANCE_PU and sample.cut_pu <= POWER_TOLERANCE_PU
