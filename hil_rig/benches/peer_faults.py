"""What the faults in force do to the peers' messages, on either bench."""

import json
import random

from edge_controller.peers.messages import LIMIT_BYTES
from sim_plant.faults.board import Board

ROGUE = "rogue"  # the name of the made-up peer


def delays_s(faults: Board, sender: str, receiver: str) -> list[float]:
    """When each copy of one message arrives, if any does."""
    if not faults.active:
        return [0.0]
    parted = any(cue.covers(sender) != cue.covers(receiver) for cue in faults.of("mqtt-partition"))
    for cue in faults.of("mqtt-partition") if parted else ():
        cue.hits += 1
    if parted or faults.on("broker-restart") or faults.strikes("mqtt-loss", sender, receiver):
        return []
    delay = faults.strikes("mqtt-delay", sender, receiver)
    copies = 2 if faults.strikes("mqtt-duplicates", sender, receiver) else 1
    return [delay.delay_s if delay else 0.0] * copies


def rogue_payloads(faults: Board, period_s: float) -> list[bytes]:
    """What the made-up peer says to each group in this step."""
    payloads = []
    for cue in faults.active:
        if cue.fault.kind in ("peer-greedy", "peer-nonsense"):
            cue.hits += 1
            asks = cue.fault.asks
            request = {"version": 1, "site": ROGUE, "period_s": period_s, "shadow": False}
            request |= {"absorb": 5.0 * ("absorb" in asks), "inject": 1.0 * ("inject" in asks)}
            request["curtail_pu"] = 1.0 * ("curtail" in asks)
            honest_form = cue.fault.kind == "peer-greedy"
            chance = faults.chance("nonsense")
            payloads.append(_json(request) if honest_form else _nonsense(request, chance))
    return payloads


def _nonsense(request: dict[str, object], chance: random.Random) -> bytes:
    key = chance.choice(("version", "period_s", "absorb", "inject", "curtail_pu"))
    wrong = chance.choice((float("nan"), float("inf"), -1.0, 1e300, "all", None, [1]))
    return chance.choice(
        (
            _json(request | {key: wrong}),
            _json({name: value for name, value in request.items() if name != key}),
            _json(request)[: chance.randrange(40)],
            _json(request | {"padding": "x" * 4 * LIMIT_BYTES}),
            b"[" * (LIMIT_BYTES - 1),
            chance.randbytes(64),
        )
    )


def _json(document: dict[str, object]) -> bytes:
    return json.dumps(document).encode()
