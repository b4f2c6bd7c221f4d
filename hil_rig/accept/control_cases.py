"""Cases with nothing broken: the grid moves, and the gateway must answer."""

import math

from hil_rig.accept import moves
from hil_rig.accept.moves import RECOVERY, Case
from hil_rig.accept.trial import POWER_TOLERANCE_PU, Trial

LONGEST_REVERT_S = 120.0
_FAR_PU = 1.09
_BEYOND_VARS_PU = 1.13
_BRINK_PU = 1.055  # from which a change in the grid takes it over
_WATCH = 10  # cycles


async def _step_up(trial: Trial) -> None:
    await moves.disturb(trial, _FAR_PU)
    await moves.responds(trial)


async def _step_down(trial: Trial) -> None:
    await moves.disturb(trial, 0.92)
    if trial.can("vars") and trial.can("injection"):
        await moves.responds(trial)
    else:
        await trial.watch(trial.allowed_s(_WATCH))
        trial.at_most("vars absorbed (pu)", -trial.now.q_pu, POWER_TOLERANCE_PU)


async def _settling(trial: Trial) -> None:
    await moves.disturb(trial, _FAR_PU)
    await moves.responds(trial)
    voltages_pu = [sample.v_pu for sample in await trial.watch(_WATCH * trial.beat_s)]
    trial.at_most("highest voltage once settled (pu)", max(voltages_pu), trial.high_pu)
    trial.at_least("lowest voltage once settled (pu)", min(voltages_pu), trial.low_pu)


async def _no_oscillation(trial: Trial) -> None:
    await moves.disturb(trial)
    await trial.watch(trial.allowed_s(_WATCH))
    moves.is_steady(trial, await trial.watch(_WATCH * trial.cycle_s))
    trial.at_most("voltage at the end (pu)", trial.now.v_pu, trial.high_pu)


async def _vars_before_watts(trial: Trial) -> None:
    await moves.disturb(trial)
    await moves.responds(trial)
    await trial.watch(3 * trial.beat_s)
    moves.keeps_its_watts(trial, trial.outcome.samples[-trial.plant.scenario.steps_in(2) :])
    trial.at_least("vars absorbed (pu)", -trial.now.q_pu, POWER_TOLERANCE_PU)


async def _watts_when_needed(trial: Trial) -> None:
    await moves.disturb(trial, moves.NEEDS_WATTS_PU)
    await moves.responds(trial, RECOVERY)
    trial.at_least("curtailment (pu)", trial.now.cut_pu, POWER_TOLERANCE_PU)


async def _release(trial: Trial) -> None:
    high = trial.push(_BEYOND_VARS_PU)
    await moves.felt(trial)
    await moves.responds(trial, RECOVERY)
    await moves.gives_all_back(trial, high)


async def _timer_armed(trial: Trial) -> None:
    await moves.disturb(trial)
    await moves.responds(trial)
    timers_s = trial.timers_s()
    trial.at_least("set-points in force", len(timers_s), 1)
    trial.at_most("set-points with no revert timer", sum(map(math.isinf, timers_s)), 0)
    longest_s = max(filter(math.isfinite, timers_s), default=0.0)
    trial.at_most("longest revert time (s)", longest_s, LONGEST_REVERT_S)


def _grid_case(kind: str, about: str, **keys: object) -> Case:
    async def play(trial: Trial) -> None:
        trial.push(_BRINK_PU)
        trial.inject(kind, **keys)
        await moves.felt(trial)
        await moves.responds(trial)

    return Case(kind, about, play)


async def _switch(trial: Trial) -> None:
    trial.inject("switch", open=["line.second"])
    await trial.watch(0)
    await _no_oscillation(trial)


async def _sag(trial: Trial) -> None:
    sag = trial.inject("sag", v_pu=0.8, for_s=2.0)
    await moves.felt(trial)
    await trial.watch(sag.ends_s - trial.plant.faults.now_s)
    samples = await trial.watch(5 * trial.beat_s)
    trial.at_most("highest voltage afterwards (pu)", max(s.v_pu for s in samples), trial.high_pu)
    moves.keeps_its_watts(trial, samples)


async def _cloud(trial: Trial) -> None:
    cloud = trial.inject("cloud", factor=0.3)
    await trial.watch(3 * trial.beat_s)
    trial.push(1.035)
    trial.end(cloud)
    await moves.felt(trial)
    await moves.responds(trial)


CASES = [
    Case("step-up", "The source steps up. The voltage must come back.", _step_up),
    Case("step-down", "The source steps down. The voltage must come back.", _step_down),
    Case("settling", "After a large step, the voltage must stay within limits.", _settling),
    Case("no-oscillation", "Ten cycles after a step, P and Q must be steady.", _no_oscillation),
    Case(
        "vars-before-watts",
        "Vars are enough here, so no watts may go.",
        _vars_before_watts,
        asks=("steering", "vars"),
    ),
    Case("watts-when-needed", "Vars are not enough here, so watts must go.", _watts_when_needed),
    Case("release", "The source falls again. Watts and vars must be given back.", _release),
    Case(
        "timer-armed",
        "Each set-point must lapse by itself if the gateway dies.",
        _timer_armed,
        asks=("steering", "timer"),
    ),
    _grid_case("load-step", "The house's load switches off.", factor=0.0),
    _grid_case("tap-move", "A regulator moves up by five taps.", steps=5),
    Case("switch", "One of two lines opens. Control must stay steady on the weaker grid.", _switch),
    Case("sag", "The source sags for 2 s. No overvoltage or curtailment may follow.", _sag),
    Case("cloud", "The sun comes out from behind a cloud.", _cloud),
]
