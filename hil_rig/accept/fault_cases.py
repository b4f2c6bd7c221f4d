"""Cases in which a wire, the inverter, a peer or the gateway itself is faulty."""

from typing import Literal

from hil_rig.accept import moves
from hil_rig.accept.control_cases import LONGEST_REVERT_S
from hil_rig.accept.moves import OUTAGE, RECOVERY, Case
from hil_rig.accept.trial import POWER_TOLERANCE_PU, Trial
from hil_rig.benches.house import HOUSE
from sim_plant.faults.board import Cue

# The kinds that hit requests or messages one by one.
_COUNTED = ("modbus-", "rtu-", "mqtt-", "peer-", "broker-refusal", "broker-slow")
_LETTING_GO = 25  # cycles
_WARM_UP = 45
_HEARTBEAT = 12  # cycles in which a peer speaks at least once
_WRONG_SIGN = 60  # cycles: it takes a trial to prove one


def _struck(trial: Trial, cue: Cue) -> None:
    if cue.fault.kind.startswith(_COUNTED) and cue.fault.kind != "modbus-one-client":
        trial.at_least("requests or messages hit", cue.hits, 1)


def _outage(
    kind: str,
    about: str,
    needs: Literal["process", "rtu"] | None = None,
    name: str = "",
    **keys: object,
) -> Case:
    """The voltage rises while the fault lasts. The gateway must deal with it afterwards."""

    async def play(trial: Trial) -> None:
        cue = trial.inject(kind, site=HOUSE, **keys)
        trial.push(moves.HIGH_PU)
        await trial.watch(OUTAGE * trial.beat_s)
        trial.end(cue)
        await moves.felt(trial)
        await moves.recovers(trial)
        _struck(trial, cue)

    return Case(name or kind, f"{about} The voltage rises meanwhile.", play, needs)


def _borne(
    kind: str, about: str, needs: Literal["peers", "python", "tcp"] | None = None, **keys: object
) -> Case:
    """The gateway must answer a step while the fault lasts."""

    async def play(trial: Trial) -> None:
        if needs == "peers":
            await trial.watch(_HEARTBEAT * trial.period_s)  # so that the two have met
        cue = trial.inject(kind, **keys)
        await moves.disturb(trial)
        await moves.responds(trial, RECOVERY)
        if needs == "peers":
            samples = await trial.watch(_HEARTBEAT * trial.period_s)
            highest_pu = max(sample.v_pu for sample in samples)
            trial.at_most("highest voltage afterwards (pu)", highest_pu, trial.high_pu)
            if trial.can("vars"):
                moves.keeps_its_watts(trial, samples[-1:])
        _struck(trial, cue)

    return Case(kind, f"{about} Control must go on.", play, needs)


async def _reboot(trial: Trial) -> None:
    await moves.disturb(trial)
    await moves.responds(trial)
    trial.inject("inverter-reboot", site=HOUSE, for_s=OUTAGE * trial.beat_s)
    await trial.watch(OUTAGE * trial.beat_s)
    await moves.felt(trial)
    await moves.recovers(trial)


def _blind(kind: str, about: str) -> Case:
    async def play(trial: Trial) -> None:
        cue = trial.inject(kind, site=HOUSE)
        await moves.disturb(trial)
        samples = await trial.watch(OUTAGE * trial.beat_s)
        most_pu = max(sample.q_pu for sample in samples)
        trial.at_most("vars injected during the fault (pu)", most_pu, POWER_TOLERANCE_PU)
        moves.keeps_its_watts(trial, samples)
        trial.end(cue)
        await moves.recovers(trial)

    return Case(kind, f"{about} The gateway must do no harm, and then recover.", play)


async def _dead_timer(trial: Trial) -> None:
    trial.inject("dead-timer", site=HOUSE)
    high = trial.push(moves.HIGH_PU)
    await moves.felt(trial)
    await moves.responds(trial)
    await moves.gives_all_back(trial, high)


async def _unreadable(trial: Trial) -> None:
    trial.inject("dead-timer", site=HOUSE)
    await moves.curtails(trial)
    cue = trial.inject("modbus-exception", site=HOUSE, only="measurements")
    await trial.expect("time to let go", moves.is_released, trial.allowed_s(_LETTING_GO))
    trial.end(cue)
    await moves.recovers(trial)
    _struck(trial, cue)


async def _warm_up(trial: Trial) -> None:
    trial.inject("modbus-warm-up", site=HOUSE, delay_s=2.0)
    drop = trial.inject("modbus-drop", site=HOUSE, for_s=2 * trial.beat_s)  # to connect anew
    await moves.disturb(trial)
    await moves.responds(trial, _WARM_UP)
    _struck(trial, drop)


async def _wrong_sign(trial: Trial) -> None:
    trial.inject("wrong-sign", site=HOUSE)
    await moves.disturb(trial)
    await trial.expect(
        "time to stop injecting and be within limits",
        lambda sample: sample.q_pu <= POWER_TOLERANCE_PU and trial.within_limits(sample),
        trial.allowed_s(_WRONG_SIGN),
    )


async def _greedy(trial: Trial) -> None:
    cue = trial.inject("peer-greedy")
    samples = await trial.watch(RECOVERY * trial.beat_s)
    bound_pu = trial.plant.scenario.peers.max_curtail_pu
    lowest_pu = min(trial.plant.scenario.pv.scale - sample.cut_pu for sample in samples)
    trial.at_least("lowest output (pu)", lowest_pu, 1 - bound_pu - POWER_TOLERANCE_PU)
    trial.end(cue)
    await trial.expect(
        "time to give the watts back",
        lambda sample: sample.cut_pu <= POWER_TOLERANCE_PU,
        trial.allowed_s(RECOVERY),
    )
    _struck(trial, cue)


async def _killed(trial: Trial) -> None:
    high = trial.push(moves.HIGH_PU)
    await moves.felt(trial)
    await moves.responds(trial)
    cue = trial.inject("gateway-kill", site=HOUSE)
    if trial.can("timer"):
        await trial.expect("time until the set-points lapse", moves.is_released, LONGEST_REVERT_S)
        trial.end(cue)
        await moves.recovers(trial)
    else:  # so the next run must find them, and end them
        await trial.watch(OUTAGE * trial.period_s)
        trial.end(cue)
        await moves.gives_all_back(trial, high)


CASES = [
    _borne("modbus-delay", "Each reply takes 0.1 s.", delay_s=0.1),
    _borne("modbus-one-client", "The inverter takes one connection only.", "tcp"),
    _outage("modbus-silence", "The inverter does not answer."),
    _outage("modbus-drop", "The inverter hangs up on each request."),
    _outage("modbus-exception", "Each request gets exception 4."),
    _outage(
        "modbus-exception", "Writes get exception 6.", None, "busy-writes", code=6, only="writes"
    ),
    Case(
        "no-measurements", "Measurements are refused. With no timer, it must let go.", _unreadable
    ),
    Case("modbus-warm-up", "A dongle drops the first 2 s of each connection.", _warm_up, "tcp"),
    _borne("modbus-deaf", "The connection goes deaf, and a new one would work.", "tcp"),
    _outage("modbus-late", "Replies come 6 s late.", delay_s=6.0),
    _outage("modbus-garble", "Each reply is damaged."),
    _outage("rtu-noise", "Noise falls into each reply on the serial line.", "rtu"),
    Case("inverter-reboot", "The inverter restarts, and forgets its set-points.", _reboot),
    _outage("inverter-trip", "The inverter trips."),
    _outage("inverter-sleep", "The inverter sleeps."),
    _outage("ignored-writes", "The inverter takes writes, and does not act on them."),
    _blind("frozen-reading", "The readings stand still while the voltage rises."),
    _blind("zero-reading", "The voltage reads zero."),
    _borne("biased-reading", "The voltage reads 0.01 pu low.", by_pu=-0.01),
    Case("dead-timer", "The revert timer is dead. The gateway must let go itself.", _dead_timer),
    _borne("broker-restart", "The broker restarts.", "peers"),
    _borne("broker-refusal", "The broker refuses the stop topics.", "peers"),
    _borne("broker-slow", "The broker sends CONNACK 6 s late.", "peers", delay_s=6.0),
    _borne("mqtt-loss", "Four in five messages are lost.", "peers", share=0.8),
    _borne("mqtt-delay", "Messages come 3 s late.", "peers", delay_s=3.0),
    _borne("mqtt-duplicates", "Each message comes twice.", "peers"),
    _borne("mqtt-partition", "The house is cut off from its peer.", "peers", site=HOUSE),
    _borne("peer-nonsense", "A peer sends nonsense.", "peers"),
    Case("peer-greedy", "A peer asks for everything. Half the rating must stay.", _greedy, "peers"),
    Case("gateway-kill", "The gateway is killed, and later started again.", _killed, "process"),
    _outage("gateway-freeze", "The gateway's process stands still.", "process"),
    _outage("gateway-restart", "The gateway is stopped and started.", "process", for_s=600.0),
    _borne("clock-jump", "The gateway's clock jumps back an hour.", "python", by_s=-3600.0),
]
WRONG_SIGN = Case(
    "wrong-sign",
    "The inverter's vars go the wrong way. Watts must do.",
    _wrong_sign,
    asks=("steering", "vars"),
)
