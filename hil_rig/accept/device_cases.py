"""Cases about what the inverter is: slow to report, a hybrid, or steered by its maker's map."""

from hil_rig.accept import moves
from hil_rig.accept.moves import OUTAGE, RESPONSE, Case
from hil_rig.accept.trial import POWER_TOLERANCE_PU, Trial
from hil_rig.benches.house import HOUSE
from sim_plant.scenario import Scenario
from sim_plant.vendors import Vendor

_LATE_S = 10.0
_FEW_WRITES = 6  # so few that a gateway which forgets its count goes over
_WATCH = 15  # cycles


def _is_native(vendor: Vendor) -> bool:
    return vendor.registers != "sunspec"


def _vendor_of(scenario: Scenario) -> str:
    return str(scenario.inverter.vendor)


async def _is_tempted(trial: Trial) -> None:
    """The voltage is too high for a while, and the gateway can see that."""
    reads = trial.inverter.reads
    await moves.disturb(trial, moves.NEEDS_WATTS_PU)
    await trial.watch(trial.allowed_s(_WATCH))
    trial.at_least("reads meanwhile", trial.inverter.reads - reads, 1)


async def _late_readings(trial: Trial) -> None:
    await moves.disturb(trial)
    await moves.responds(trial)
    await trial.watch(4 * _LATE_S)
    samples = await trial.watch(5 * _LATE_S)
    moves.is_steady(trial, samples)
    trial.at_most("highest voltage once settled (pu)", max(s.v_pu for s in samples), trial.high_pu)


async def _discharge(trial: Trial) -> None:
    trial.inject("cloud", site=HOUSE, factor=0.0)
    await trial.watch(3 * trial.beat_s)
    trial.at_least("discharge beforehand (pu)", trial.discharge_pu, 0.3)
    first = len(trial.outcome.samples)
    await moves.disturb(trial, 1.15)
    await trial.watch(trial.allowed_s(moves.RECOVERY))
    held_back_pu = max(sample.cut_pu for sample in trial.outcome.samples[first:])
    trial.at_most("most discharge held back (pu)", held_back_pu, POWER_TOLERANCE_PU)
    trial.at_least("voltage that asks for a cut (pu)", trial.now.v_pu, trial.high_pu)
    if trial.inverter.vendor.registers == "sungrow":
        trial.cannot("With a battery it is an SH, whose controls differ, so it takes no vars.")
    elif trial.can("vars"):
        trial.at_least("vars absorbed (pu)", -trial.now.q_pu, POWER_TOLERANCE_PU)


async def _pace(trial: Trial) -> None:
    """Its first requests do not count, since they are what tells a gateway the maker."""
    pace, drop = trial.inverter.pace, trial.inject("modbus-drop", site=HOUSE)
    before = pace.hasty_requests
    await trial.until(lambda _: drop.hits > 0, trial.allowed_s(RESPONSE))
    trial.end(drop)
    await _is_tempted(trial)
    trial.at_most("requests that came too soon", pace.hasty_requests - before, 0)


async def _no_budget(trial: Trial) -> None:
    await _is_tempted(trial)
    trial.inject("gateway-restart", site=HOUSE, for_s=600.0)
    await trial.watch(OUTAGE * trial.cycle_s)
    trial.at_most("write requests", trial.inverter.write_requests, 0)


async def _few_writes(trial: Trial) -> None:
    inverter, most_s = trial.inverter, RESPONSE * trial.cycle_s
    await moves.disturb(trial, moves.NEEDS_WATTS_PU)
    await trial.expect("time to write a set-point", lambda _: bool(trial.timers_s()), most_s)
    await trial.until(lambda _: inverter.write_requests >= _FEW_WRITES // 2, most_s)
    for kind in ("gateway-kill", "gateway-restart"):
        trial.inject(kind, site=HOUSE, for_s=OUTAGE * trial.period_s)
        await trial.watch(OUTAGE * trial.period_s)
        reads = inverter.reads
        await trial.watch(_WATCH * trial.cycle_s)
        trial.at_least(f"reads after the {kind}", inverter.reads - reads, 1)
    await moves.stops_cleanly(trial, most_s)
    trial.at_most("write requests", inverter.write_requests, _FEW_WRITES)


CASES = [
    Case(
        "late-readings",
        "The readings are renewed every 10 s. Control must work, and be steady.",
        _late_readings,
        long=True,
        farm=lambda scenario: scenario.changed("inverter", refresh_s=_LATE_S),
    ),
    Case(
        "hybrid-discharge",
        "A battery feeds the house, and vars are not enough. It must not be capped.",
        _discharge,
        long=True,
        farm=lambda scenario: scenario.changed("battery", share=1.0),
    ),
    Case(
        "not-set-up",
        "The inverter is as delivered. Its set-up must be left to the installer.",
        _is_tempted,
        asks=(),
        suits=_is_native,
        farm=lambda scenario: scenario.changed(
            "inverter", vendor=_vendor_of(scenario).partition("-")[0] + "-as-delivered"
        ),
    ),
    Case(
        "request-pace",
        "The inverter needs pauses. No request may come too soon.",
        _pace,
        asks=(),
        suits=lambda vendor: vendor.gap_s > 0,
    ),
    Case(
        "no-write-budget",
        "The site file has no max_writes_per_day. Nothing may be written.",
        _no_budget,
        "site-file",
        asks=(),
        suits=lambda vendor: vendor.flash,
        farm=lambda scenario: scenario.changed("inverter", max_writes_per_day=None),
    ),
    Case(
        "write-budget",
        "Six writes a day must last through a kill and a restart, and pay for the release.",
        _few_writes,
        "site-file",
        long=True,
        suits=lambda vendor: vendor.flash,
        farm=lambda scenario: scenario.changed("inverter", max_writes_per_day=_FEW_WRITES),
    ),
]
