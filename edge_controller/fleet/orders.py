"""Give a stop or a resume, and find out who obeyed it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from edge_controller.base.errors import RunError
from edge_controller.base.text import printable
from edge_controller.control.modes import Mode
from edge_controller.fleet.connection import Connection, connection_to
from edge_controller.fleet.operator_file import OperatorFile
from edge_controller.fleet.overview import Fleet
from edge_controller.limits.stop import Order
from edge_controller.mqtt import topics
from edge_controller.telemetry.release_estimate import warning_about
from edge_controller.telemetry.summary import Summary

_ECHO_S = 5.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Answer:
    site: str
    ok: bool
    state: str
    warning: str | None = None


async def give(
    settings: OperatorFile, sites: Sequence[str], stop: bool, ramp_s: float, wait_s: float
) -> list[Answer]:
    """With no sites, it is for the whole fleet."""
    fleet, scope = Fleet(sites or settings.sites), "site" if sites else "all"
    targets = [topics.stop_of(site) for site in sites] or [topics.STOP_ALL]
    async with connection_to(settings, fleet, urgent=stop) as connection:
        # A second try is for a site that holds a stop which was given by a faster clock.
        for _ in range(2):
            order = Order(version=1, stop=stop, ramp_s=ramp_s, issued_ms=_next_ms(fleet, scope))
            fleet.summaries.clear()
            await _publish(connection, targets, order)

            def answers(order: Order = order) -> list[Answer]:
                names = sites or sorted({*fleet.expected, *fleet.summaries})
                return [_answer(name, _heard(fleet, name), scope, order) for name in names]

            await connection.listen(
                wait_s, lambda: bool(fleet.expected) and all(a.ok for a in answers())
            )
            if stop or _newest_ms(fleet, scope) < order.issued_ms:
                break
    return answers()


async def foresee(settings: OperatorFile, sites: Sequence[str], wait_s: float) -> list[Answer]:
    """What a stop would do. None is given."""
    fleet = Fleet(sites or settings.sites)
    await ask_fleet(settings, fleet, wait_s)
    names = sites or sorted({*fleet.expected, *fleet.summaries})
    return [
        Answer(
            site=name, ok=True, state=f"in mode {printable(heard.mode)}", warning=_warning(heard)
        )
        if (heard := _heard(fleet, name))
        else Answer(site=name, ok=False, state="no answer")
        for name in names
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


def _answer(name: str, heard: Summary | None, scope: str, order: Order) -> Answer:
    if heard is None or (scope in heard.stops) != order.stop:
        return Answer(site=name, ok=False, state="no answer; it obeys when it next connects")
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
