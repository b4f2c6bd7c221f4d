"""Give a stop or a resume, and find out who obeyed it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from edge_controller.base.errors import RunError
from edge_controller.base.text import printable
from edge_controller.control.modes import Mode
from edge_controller.fleet.connection import Connection, connection_to
from edge_controller.fleet.operator_file import OperatorFile
from edge_controller.fleet.overview import Fleet
from edge_controller.fleet.roll import Roll
from edge_controller.limits.stop import Order
from edge_controller.mqtt import topics
from edge_controller.telemetry.release_estimate import warning_about
from edge_controller.telemetry.summary import Summary

_ECHO_S = 5.0
_SILENT = "no answer; it obeys when it next connects"
_DEAF = "answers, but has not obeyed. Check the broker's access rules"
_REVOKED = (
    "revoked, so it hears no order and may be steering. "
    "Once it is switched off, run edge-controller forget"
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Answer:
    site: str
    ok: bool
    state: str
    warning: str | None = None


async def give(
    roll: Roll, sites: Sequence[str], stop: bool, ramp_s: float, wait_s: float
) -> list[Answer]:
    """With no sites, it is for the whole fleet."""
    fleet = Fleet(sites or roll.known)
    async with connection_to(roll.settings, fleet, urgent=stop) as connection:
        answers = await _give(connection, roll, sites, stop, ramp_s, wait_s)
        deaf = [answer.site for answer in answers if answer.state == _DEAF]
        if not stop or sites or not deaf:
            return answers
        # The broker may keep only the fleet's topic from them.
        own = {a.site: a for a in await _give(connection, roll, deaf, stop, ramp_s, wait_s) if a.ok}
    state = "missed the fleet's stop, and was given its own: {}. Check the broker's access rules"
    return [
        replace(own[a.site], ok=False, state=state.format(own[a.site].state))
        if a.site in own
        else a
        for a in answers
    ]


async def _give(
    connection: Connection,
    roll: Roll,
    sites: Sequence[str],
    stop: bool,
    ramp_s: float,
    wait_s: float,
) -> list[Answer]:
    fleet, scope = connection.fleet, "site" if sites else "all"
    targets = [topics.stop_of(site) for site in sites] or [topics.STOP_ALL]
    # A second try is for a site that holds a stop which was given by a faster clock.
    for _ in range(2):
        order = Order(version=1, stop=stop, ramp_s=ramp_s, issued_ms=_next_ms(fleet, scope))
        fleet.summaries.clear()
        if sites:
            await connection.follow_the_sites()
        await _publish(connection, targets, order)
        await connection.follow_the_sites()  # a fleet's stop must not queue behind its summaries

        def answers(order: Order = order) -> list[Answer]:
            return [
                _answer(name, heard, scope, order)
                if (heard := _heard(fleet, name))
                else _unheard(name, roll, _SILENT)
                for name in sites or roll.names(fleet)
            ]

        def done() -> bool:
            return all(answer.ok or answer.state == _REVOKED for answer in answers())

        if not sites:
            await connection.call_the_roll()  # for a site that the order does not reach
            await roll.wait(connection, wait_s, done)
        elif not await connection.listen(wait_s / 2, done):
            await connection.call_the_roll()
            await connection.listen(wait_s / 2, done)
        if stop or _newest_ms(fleet, scope) < order.issued_ms:
            break
    return answers()


async def foresee(roll: Roll, sites: Sequence[str], wait_s: float) -> list[Answer]:
    """What a stop would do. None is given."""
    fleet = Fleet(sites or roll.known)
    async with connection_to(roll.settings, fleet) as connection:
        await roll.call(connection, wait_s, sites or None)
    return [
        Answer(
            site=name, ok=True, state=f"in mode {printable(heard.mode)}", warning=_warning(heard)
        )
        if (heard := _heard(fleet, name))
        else _unheard(name, roll, "no answer")
        for name in sites or roll.names(fleet)
    ]


async def ask_fleet(settings: OperatorFile, fleet: Fleet, wait_s: float) -> None:
    async with connection_to(settings, fleet) as connection:
        await connection.call_the_roll()
        expected = set(fleet.expected)
        await connection.listen(
            wait_s, lambda: bool(expected) and expected <= fleet.summaries.keys()
        )


async def _publish(connection: Connection, targets: Sequence[str], order: Order) -> None:
    """MQTT 3.1.1 does not tell a client that it may not publish, so we wait for the echo."""
    for topic in targets:
        await connection.client.publish(topic, order.model_dump_json(), qos=1, retain=True)
    if not await connection.listen(
        _ECHO_S, lambda: all(connection.fleet.orders.get(t) == order for t in targets)
    ):
        raise RunError("The broker did not take the order. Only the operator's login can give it.")


def _heard(fleet: Fleet, name: str) -> Summary | None:
    return fleet.summaries[name][0] if name in fleet.summaries else None


def _newest_ms(fleet: Fleet, scope: str) -> int:
    """Within reason, since a site's word must not push the numbers out of range."""
    issued_ms = (summary.stops.get(scope, 0) for summary, _ in fleet.summaries.values())
    return max((ms for ms in issued_ms if ms < 2**48), default=0)


def _next_ms(fleet: Fleet, scope: str) -> int:
    retained_ms = max((order.issued_ms for order in fleet.orders.values()), default=0)
    return max(round(1000 * time.time()), retained_ms + 1, _newest_ms(fleet, scope) + 1)


def _unheard(name: str, roll: Roll, state: str) -> Answer:
    return Answer(site=name, ok=False, state=_REVOKED if name in roll.planned.revoked else state)


def _answer(name: str, heard: Summary, scope: str, order: Order) -> Answer:
    if (scope in heard.stops) != order.stop:
        return Answer(site=name, ok=False, state=_DEAF)
    if not order.stop:
        other = "the fleet's stop" if scope == "site" else "a stop of its own"
        state = f"still held by {other}" if heard.stops else f"resumed, in mode {heard.mode}"
        return Answer(site=name, ok=not heard.stops or scope == "all", state=printable(state))
    if heard.mode == Mode.STOPPING:
        ok, state = order.ramp_s > 0, "letting go over the ramp"
    elif heard.holding:
        ok, state = False, "stopped, but a device has not been released yet"
    else:
        ok, state = True, "stopped and released"
    return Answer(site=name, ok=ok, state=state, warning=_warning(heard))


def _warning(heard: Summary) -> str | None:
    return warning_about(heard.let_go_pu, heard.limits_pu)
