"""The operator's connection to the broker."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager

import aiomqtt

from edge_controller.base.cli import stop_if_cancelled
from edge_controller.base.errors import RunError
from edge_controller.fleet.operator_file import USERNAME, OperatorFile
from edge_controller.fleet.overview import Fleet
from edge_controller.mqtt import client as mqtt
from edge_controller.mqtt import topics
from edge_controller.telemetry.summary import Summary

# The broker sends every site's retained summary before it answers anything else.
_MOST_QUEUED, _PATIENCE_S = 250_000, 30.0

Listeners = Mapping[str, Callable[[str, bytes], None]]  # by filter; they get the site and payload


class Connection:
    def __init__(self, client: aiomqtt.Client, fleet: Fleet, listeners: Listeners) -> None:
        self.client, self.fleet, self._listeners = client, fleet, listeners
        self.on_summary: Callable[[Summary], object] = lambda _: None
        self.refused: list[str] = []  # subscriptions
        self._follows = False

    async def follow_the_sites(self) -> None:
        """The broker first sends the summary that it keeps of each."""
        if not self._follows:
            self._follows, wanted = True, [topics.EVERY_SUMMARY, *self._listeners]
            self.refused += await mqtt.subscribe(self.client, wanted, 0)

    async def send(self, topic: str, payload: str) -> None:
        await self.client.publish(topic, payload)
        stop_if_cancelled()

    async def call_the_roll(self) -> None:
        await self.send(topics.ROLL_CALL, "")

    async def listen(self, most_s: float, until: Callable[[], bool] = lambda: False) -> bool:
        """Whether `until` came true in that time."""
        messages = self.client.messages
        try:
            async with asyncio.timeout(most_s):
                while len(messages) or not await _asked(until):
                    self._hear(await anext(messages))
        except TimeoutError:
            return False
        return True

    def _hear(self, received: aiomqtt.Message) -> None:
        topic, payload = received.topic.value, received.payload
        assert isinstance(payload, bytes)
        for wanted, listener in self._listeners.items():
            if received.topic.matches(wanted):
                if not received.retain:
                    listener(topic.rpartition("/")[2], payload)
                return
        self.fleet.hear(topic, payload, received.retain, time.monotonic())
        if heard := self.fleet.summaries.get(topic.rpartition("/status/")[2]):
            self.on_summary(heard[0])


async def _asked(until: Callable[[], bool]) -> bool:
    """It may look at every site. So messages then get time to gather, and are heard together."""
    began_s = time.process_time()
    if not (holds := until()):
        await asyncio.sleep(4 * (time.process_time() - began_s))
    return holds


@asynccontextmanager
async def connection_to(
    settings: OperatorFile, fleet: Fleet, urgent: bool = False, listeners: Listeners | None = None
) -> AsyncIterator[Connection]:
    """Once it is open, the fleet has the orders that the broker retains.

    An `urgent` one waits for nothing: it does not follow the sites until it is told to, and it
    opens even if a subscription is refused, and fails only afterwards.
    """
    try:
        async with mqtt.client_for(settings, USERNAME, _MOST_QUEUED) as client:
            client.timeout = _PATIENCE_S
            for warning in mqtt.expiry_warnings(settings, client):
                logging.getLogger(__name__).warning("%s", warning)
            connection = Connection(client, fleet, listeners or {})
            orders = topics.STOP_ALL, topics.stop_of("+")
            connection.refused += await mqtt.subscribe(client, orders, 1)
            if not urgent:
                await connection.follow_the_sites()
                if connection.refused:
                    raise RunError(_refusal(settings, connection))
            await connection.listen(1.0, lambda: True)
            try:
                yield connection
            except RunError:
                if not connection.refused:
                    raise
            if connection.refused:
                refusal = _refusal(settings, connection)
                raise RunError(f"{refusal} The stop was sent, but cannot be confirmed.")
    except (aiomqtt.MqttError, OSError) as error:
        problem = mqtt.problem_with(error, settings)
        raise RunError(f"The broker at {settings.url.at} {problem}.") from None


def _refusal(settings: OperatorFile, connection: Connection) -> str:
    return (
        f"The broker at {settings.url.at} refuses the subscription to "
        f"{', '.join(connection.refused)}. Check its access rules."
    )
