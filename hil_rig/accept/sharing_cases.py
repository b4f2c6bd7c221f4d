"""Cases in which the gateway is not the only master, or in which a cut buys nothing."""

import itertools
from collections.abc import Callable
from dataclasses import replace

from hil_rig.accept import moves
from hil_rig.accept.abilities import Ability
from hil_rig.accept.moves import OUTAGE, RECOVERY, RESPONSE, Case
from hil_rig.accept.trial import POWER_TOLERANCE_PU, Sample, Trial
from hil_rig.benches.house import HOUSE
from sim_plant.faults.board import Cue

_THEIRS_PU = 0.7  # under the sun's 0.8, and above what the gateway needs
_LOW_PU = 0.3  # under what it needs
_ROUNDING_PU = 0.005  # of a limit in its register
_WATCH = 12  # cycles
_NOTICE = 5
_LIFTING = 45
_STANDBY = 45
_STIFF = 60
_SHARES: tuple[Ability, ...] = ("steering", "read-back")


def _never_looser(trial: Trial, first: int, theirs_pu: float) -> None:
    loosest_pu = max(sample.limit_pu for sample in trial.outcome.samples[first:])
    trial.at_most("loosest limit in force (pu)", loosest_pu, theirs_pu + _ROUNDING_PU)


def _no_timer_lifts_it(trial: Trial) -> None:
    lifts = trial.timer_would_lift(_THEIRS_PU + _ROUNDING_PU)
    trial.at_most("revert timers running on the limit", lifts, 0)


async def _is_put_back(trial: Trial, high: Cue, theirs_pu: float) -> None:
    moves.calm(trial, high)
    await trial.expect(
        "time until their limit is back, with no timer",
        lambda now: (
            abs(now.limit_pu - theirs_pu) <= _ROUNDING_PU
            and not trial.timer_would_lift(theirs_pu + _ROUNDING_PU)
        ),
        trial.allowed_s(RECOVERY),
    )


async def _under_their_limit(trial: Trial) -> Cue:
    """Another master limits an idle inverter, and then the gateway must go lower."""
    trial.inject("other-master", site=HOUSE, cap_pu=_THEIRS_PU)
    await trial.watch(_WATCH * trial.beat_s)
    return await moves.curtails(trial, _THEIRS_PU)


async def _standing(trial: Trial) -> None:
    first = len(trial.outcome.samples)
    await _is_put_back(trial, await _under_their_limit(trial), _THEIRS_PU)
    _never_looser(trial, first, _THEIRS_PU)


async def _in_the_twin(trial: Trial) -> None:
    inverter, vendor = trial.inverter, trial.inverter.vendor
    inverter.vendor = replace(vendor, rival_uses_twin=True)
    await _standing(trial)
    for cue in trial.plant.faults.of("other-master"):
        trial.end(cue)
    await trial.watch(0)  # it leaves as it came, for the next case on this farm
    inverter.vendor = vendor


def _later(name: str, about: str, theirs_pu: float) -> Case:
    async def play(trial: Trial) -> None:
        high = await moves.curtails(trial, _THEIRS_PU)
        first = len(trial.outcome.samples)
        trial.inject("other-master", site=HOUSE, cap_pu=theirs_pu)
        await trial.watch(_NOTICE * trial.beat_s)
        await _caps_again(trial, RESPONSE, _THEIRS_PU - _ROUNDING_PU)
        await _is_put_back(trial, high, theirs_pu)
        await trial.watch(_NOTICE * trial.beat_s)
        _never_looser(trial, first, theirs_pu)

    return Case(name, about, play, asks=_SHARES)


async def _caps_again(trial: Trial, cycles: int, under_pu: float) -> None:
    most_s = trial.allowed_s(cycles)
    await trial.expect("time until it is capped again", lambda s: s.limit_pu < under_pu, most_s)


async def _lifted(trial: Trial) -> None:
    high = await moves.curtails(trial)
    trial.inject("other-master", site=HOUSE, cap_pu=1.0)
    [lifted] = await trial.watch(0)
    trial.at_least("limit once lifted (pu)", lifted.limit_pu, 1.0)
    await _caps_again(trial, _NOTICE, trial.sun_pu)
    await moves.responds(trial)
    await moves.gives_all_back(trial, high)


async def _keeps_lifting(trial: Trial) -> None:
    trial.push(moves.NEEDS_WATTS_PU)
    await trial.expect("time to cap", lambda s: s.limit_pu < 1, trial.allowed_s(RECOVERY))
    cue = trial.inject("other-master", site=HOUSE, cap_pu=1.0, every_s=_NOTICE * trial.beat_s)
    await trial.watch((_LIFTING - 3 * _NOTICE) * trial.beat_s)
    samples = await trial.watch(3 * _NOTICE * trial.beat_s)
    trial.at_least("times that it was lifted", cue.hits, _LIFTING // _NOTICE)
    trial.at_most("caps after the last three lifts", _times(samples, lambda s: s.limit_pu < 1), 0)


def _times(samples: list[Sample], holds: Callable[[Sample], bool]) -> int:
    return sum(held for held, _ in itertools.groupby(samples, holds))


async def _export_cap(trial: Trial) -> None:
    trial.inject("export-cap", site=HOUSE, cap_pu=0.6)
    samples = await trial.watch(_WATCH * trial.beat_s)
    await moves.disturb(trial)
    await moves.responds(trial)
    samples += await trial.watch(_NOTICE * trial.beat_s)
    # The first steps are for the inverter's own lag.
    highest_pu = max(trial.sun_pu - s.cut_pu for s in samples[trial.plant.scenario.steps_in(2) :])
    trial.at_most("highest output (pu)", highest_pu, 0.6 + POWER_TOLERANCE_PU)


async def _frequency(trial: Trial) -> None:
    high = await moves.curtails(trial)
    cue = trial.inject("frequency", by_hz=0.6)
    before = (await trial.watch(2 * trial.beat_s))[-1]
    moves.calm(trial, high)
    samples = await trial.watch(_WATCH * trial.cycle_s)
    trial.at_least("curtailment beforehand (pu)", before.cut_pu, POWER_TOLERANCE_PU)
    rise_pu = max(sample.limit_pu for sample in samples) - before.limit_pu
    trial.at_most("rise of the limit meanwhile (pu)", rise_pu, _ROUNDING_PU)
    trial.end(cue)
    await trial.expect("time to give all back", moves.is_released, trial.allowed_s(RECOVERY))


async def _clean_stop(trial: Trial) -> None:
    await moves.curtails(trial)
    trial.at_least("control points changed in use", len(trial.inverter.changed_points()), 1)
    await moves.stops_cleanly(trial, RESPONSE * trial.cycle_s)


async def _killed_under_a_limit(trial: Trial) -> None:
    first = len(trial.outcome.samples)
    high = await _under_their_limit(trial)
    kill = trial.inject("gateway-kill", site=HOUSE)
    await trial.watch(OUTAGE * trial.beat_s)
    _no_timer_lifts_it(trial)
    trial.end(kill)
    await _is_put_back(trial, high, _THEIRS_PU)
    _never_looser(trial, first, _THEIRS_PU)


async def _standby(trial: Trial) -> None:
    trial.inject("standby", site=HOUSE)
    high = trial.push(1.16)  # beyond the limit even at 0 W
    await moves.felt(trial)
    samples = await trial.watch(_STANDBY * trial.cycle_s)
    standbys = _times(samples, lambda sample: sample.cut_pu >= trial.sun_pu - 1e-6)
    trial.at_most("standbys", standbys, 2)
    await moves.gives_all_back(trial, high)


def _stiff(name: str, v_pu: float) -> Case:
    async def play(trial: Trial) -> None:
        trial.inject("stiff-grid", site=HOUSE, v_pu=v_pu)
        # Only new readings tell a futile cut from noise, so each cycle waits for a whole one.
        samples = await trial.watch(trial.allowed_s(_STIFF) + _STIFF * trial.refresh_s / 2)
        trial.at_least("lowest voltage (pu)", min(s.v_pu for s in samples), v_pu - 0.001)
        cut_pu = max(sample.cut_pu for sample in samples[-trial.plant.scenario.steps_in(5) :])
        trial.at_least("share of the power at the end", 1 - cut_pu / trial.sun_pu, 0.9)

    about = f"The grid stands at {v_pu} pu, whatever the house does. The watts must flow."
    return Case(name, about, play, long=True)


CASES = [
    Case("export-cap", "The inverter has its own cap, which any limit outranks.", _export_cap),
    Case("frequency", "The frequency is high as the voltage falls. The cap must hold.", _frequency),
    Case(
        "other-master",
        "Another master's limit stands. It must never be lifted.",
        _standing,
        asks=_SHARES,
    ),
    Case(
        "twin-limit",
        "Its limit is in the twin register, and the last written holds. It must stay.",
        _in_the_twin,
        suits=lambda vendor: vendor.flash,
    ),
    _later("later-limit", "Another master writes a limit under the cap. It must stay.", _LOW_PU),
    _later("limit-put-back", "It writes one above the cap. That must be put back.", _THEIRS_PU),
    Case(
        "lifted-cap", "Another master lifts the cap once. It must come back.", _lifted, asks=_SHARES
    ),
    Case("clean-stop", "A stop must leave each control point as found.", _clean_stop, "process"),
    Case(
        "kill-under-limit",
        "The gateway is killed below another's limit. That must survive.",
        _killed_under_a_limit,
        "process",
        asks=_SHARES,
    ),
]
# A gateway may rightly hold back after each of these. None needs what an earlier one takes away.
LAST_CASES = [
    Case(
        "keeps-lifting",
        "Another master keeps lifting the cap. Give way.",
        _keeps_lifting,
        asks=_SHARES,
    ),
    Case("standby", "A limit under 1 % means standby. Even 0 W is too much.", _standby, long=True),
    _stiff("stiff-inside", 1.0498),
    _stiff("stiff-grid", 1.056),
]
