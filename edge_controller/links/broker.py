"""One site's connection to its peers and its operator. It never makes the cycle wait."""

import asyncio
import itertools
import logging
import math
import time
import uuid
from collections.abc import Callable, Sequence

import aiomqtt
from pydantic import ValidationError

from edge_controller import topics
from edge_controller.core.mail import Mail
from edge_controller.core.messages import LIMIT_BYTES, Envelope
from edge_controller.core.peers import Peers
from edge_controller.core.screen import Screen
from edge_controller.core.stops import Order
from edge_controller.links import mqtt
from edge_controller.links.backoff import backoff_s
from edge_controller.site import PeerSettings
from voltwarden_common.cli import stop_if_cancelled
from voltwarden_common.errors import InputError

log = logging.getLogger(__name__)

_LONGEST_BACKOFF_S = 8.0
_DEAF_S = 10.0  # to the peers during a flood, which could otherwise bury the operator's stop


class BrokerLink:
    def __init__(
        self,
        name: str,
        settings: PeerSettings,
        postboxes: Sequence[Peers | Mail],
        screen: Screen,
        on_order: Callable[[str, Order], None],
    ) -> None:
        self.name, self.settings, self.postboxes = name, settings, postboxes
        self._screen, self._on_order = screen, on_order
        self._scopes = {topics.STOP_ALL: "all", topics.stop_of(name): "site"}
        self._run, self._counter = uuid.uuid4().hex[:8], itertools.count()
        self._latest: dict[str, str] = {}  # by topic; an older one is worth nothing
        self._due, self._flood = asyncio.Event(), asyncio.Event()
        self._flooded_at_s = -math.inf
        self._problem: str | None = None
        self.asked = False  # for a summary
        self.caught_up = asyncio.Event()  # with a retained stop, or the broker cannot be had

    def publish(self, message: Envelope) -> None:
        numbered = message.model_copy(update={"run": self._run, "count": next(self._counter)})
        self.send(message.topic, numbered.model_dump_json())

    def send(self, topic: str, payload: str) -> None:
        self._latest[self._full(topic)] = payload
        self._due.set()

    def alarms(self) -> list[str]:
        if self._problem:
            return [f"The broker at {self.settings.url.at} {self._problem}. Retrying."]
        flooded = time.monotonic() - self._flooded_at_s < 2 * _DEAF_S
        return ["Messages are flooding in, so the peers are not being listened to."] * flooded

    async def run(self) -> None:
        tries = 0
        while True:
            began_s = time.monotonic()
            try:
                await self._converse()
            except* InputError as errors:
                self._problem = f"cannot be logged in to: {str(errors.exceptions[0]).rstrip('.')}"
            except* (aiomqtt.MqttError, OSError) as errors:
                self._problem = mqtt.problem_with(errors, self.settings)
            self.caught_up.set()
            self._disconnect()
            # A broker that accepts and then hangs up is backed off from as well.
            tries = 1 if time.monotonic() - began_s > 2 * _LONGEST_BACKOFF_S else tries + 1
            await asyncio.sleep(backoff_s(tries, _LONGEST_BACKOFF_S))

    async def _converse(self) -> None:
        client = mqtt.client_for(self.settings, self.name)
        async with client, asyncio.TaskGroup() as tasks:
            await self._subscribe_to_the_operator(client)
            # The broker answers in order, so a retained stop is here once this returns.
            await client.subscribe([(topic, 0) for topic in (topics.ROLL_CALL, *self._peers())])
            stop_if_cancelled()
            for _ in range(len(client.messages)):
                self._hear(await anext(client.messages))
            self.caught_up.set()
            self._problem, self.asked = None, True
            self._latest.clear()
            self._disconnect()  # so that the next cycle greets the group
            tasks.create_task(self._speak(client))
            tasks.create_task(self._sit_out_floods(client))
            async for received in client.messages:
                self._hear(received)

    async def _subscribe_to_the_operator(self, client: aiomqtt.Client) -> None:
        await client.subscribe([(topic, 1) for topic in self._scopes])
        stop_if_cancelled()

    def _hear(self, received: aiomqtt.Message) -> None:
        topic, payload, now_s = received.topic.value, received.payload, time.monotonic()
        assert isinstance(payload, bytes)
        if topic == topics.ROLL_CALL:
            self.asked = True
        elif topic in self._scopes and payload:
            try:
                self._on_order(
                    self._scopes[topic], Order.model_validate_json(payload[:LIMIT_BYTES])
                )
                self.asked = True
            except ValidationError:
                self._screen.dropped["malformed"] += 1
        for postbox in self.postboxes:
            if topic.startswith(self._full(postbox.subscription).removesuffix("+")):
                below = topic.split("/", 2)[2]
                if message := self._screen.take(
                    below, payload, received.retain, postbox.kind, now_s
                ):
                    postbox.hear(message, now_s)
                if self._screen.flooded:
                    self._flood.set()

    def _full(self, topic: str) -> str:
        return topics.in_group(self.settings.group_of(topic), topic)

    def _peers(self) -> list[str]:
        return [self._full(postbox.subscription) for postbox in self.postboxes]

    def _disconnect(self) -> None:
        for postbox in self.postboxes:
            postbox.disconnect()

    async def _speak(self, client: aiomqtt.Client) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            due, self._latest = self._latest, {}
            for topic, payload in due.items():
                await client.publish(topic, payload)
                stop_if_cancelled()

    async def _sit_out_floods(self, client: aiomqtt.Client) -> None:
        while True:
            await self._flood.wait()
            self._flooded_at_s = time.monotonic()
            await client.unsubscribe(self._peers())
            while len(client.messages):
                await asyncio.sleep(0.01)
            self._disconnect()
            await self._subscribe_to_the_operator(client)  # anew, for a stop that was crowded out
            await asyncio.sleep(_DEAF_S)
            self._flood.clear()
            await client.subscribe([(topic, 0) for topic in self._peers()])
            stop_if_cancelled()
