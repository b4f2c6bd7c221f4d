"""One site's connection to its peers and its operator. It never makes the cycle wait."""

import asyncio
import itertools
import logging
import math
import time
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence

import aiomqtt
from pydantic import ValidationError

from edge_controller.base.backoff import backoff_s
from edge_controller.base.cli import stop_if_cancelled
from edge_controller.base.errors import InputError
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.limits.stop import Order
from edge_controller.mqtt import client as mqtt
from edge_controller.mqtt import topics
from edge_controller.mqtt.expiry import Ends, ends_of, expiring
from edge_controller.peers.inbox import Box
from edge_controller.peers.message_filter import MessageFilter
from edge_controller.peers.messages import LIMIT_BYTES, Envelope
from edge_controller.site.file import PeerSettings

log = logging.getLogger(__name__)

_LONGEST_BACKOFF_S = 8.0
_PATIENCE_S = 20.0  # with no broker: enough for its restart, a back-off and a time-out
_DEAF_S = 10.0  # to the peers during a flood, which could otherwise bury the operator's stop
_DATES_S = 3600.0

Listeners = Mapping[str, Callable[[bytes], None]]  # by topic


class BrokerConnection:
    def __init__(
        self,
        name: str,
        settings: PeerSettings,
        inboxes: Sequence[Box],
        message_filter: MessageFilter,
        on_order: Callable[[str, Order], None],
        listeners: Listeners | None = None,
    ) -> None:
        """A topic of `listeners` that the broker refuses is no alarm: the desk gets no answer."""
        self.listeners = listeners or {}
        self.name, self.settings, self.inboxes = name, settings, inboxes
        self._filter, self._on_order = message_filter, on_order
        self._scopes = {topics.STOP_ALL: "all", topics.stop_of(name): "site"}
        self._run, self._counter = uuid.uuid4().hex[:8], itertools.count()
        self._latest: dict[str, str] = {}  # by topic; an older one is worth nothing
        self._due, self._flood = asyncio.Event(), asyncio.Event()
        self._flooded_at_s = -math.inf
        self._problem: str | None = None
        self._refused: set[str] = set()  # topics, until the broker grants them
        self._lost_at_s: float | None = time.monotonic()
        self._brokers_certificate: bytes | None = None  # kept while it refuses us, as it may be why
        self._ends: Ends = {}
        self.asked = False  # for a summary
        self.caught_up = asyncio.Event()  # with a retained stop, or the broker cannot be had

    @property
    def hears_the_stop(self) -> bool:
        """As far as it can tell: a broker may grant a subscription, and then withhold messages."""
        gone = self._lost_at_s is not None and time.monotonic() - self._lost_at_s > _PATIENCE_S
        return not gone and self._refused.isdisjoint(self._scopes)

    def publish(self, message: Envelope) -> None:
        numbered = message.model_copy(update={"run": self._run, "count": next(self._counter)})
        self.send(message.topic, numbered.model_dump_json())

    def send(self, topic: str, payload: str) -> None:
        self._latest[self._full(topic)] = payload
        self._due.set()

    def alarms(self) -> list[Alarm]:
        return self._troubles() + expiring(self._ends)

    def _troubles(self) -> list[Alarm]:
        where = self.settings.url.at
        if self._problem:
            return [alarm("broker-offline", where=where, reason=self._problem)]
        if self._refused:
            deaf = "" if self.hears_the_stop else ", so a stop cannot be heard"
            refused = ", ".join(sorted(self._refused)) + deaf
            return [alarm("subscription-refused", where=where, topics=refused)]
        flooded = time.monotonic() - self._flooded_at_s < 2 * _DEAF_S
        return [alarm("message-flood")] if flooded else []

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
            if self._lost_at_s is None:
                self._lost_at_s = time.monotonic()
            self.caught_up.set()
            self._disconnect()
            # A broker that accepts and then hangs up is backed off from as well.
            tries = 1 if time.monotonic() - began_s > 2 * _LONGEST_BACKOFF_S else tries + 1
            await asyncio.sleep(backoff_s(tries, _LONGEST_BACKOFF_S))

    async def _converse(self) -> None:
        await self._read_the_dates()
        client = mqtt.client_for(self.settings, self.name)
        async with client, asyncio.TaskGroup() as tasks:
            self._brokers_certificate = mqtt.certificate_of(client)
            await self._subscribe(client, self._scopes)
            if self.listeners:
                await mqtt.subscribe(client, self.listeners, 0)
            # The broker answers in order, so a retained stop is here once this returns.
            await self._subscribe(client, (topics.ROLL_CALL, *self._peers()))
            for _ in range(len(client.messages)):
                self._hear(await anext(client.messages))
            self.caught_up.set()
            self._problem, self._lost_at_s, self.asked = None, None, True
            self._latest.clear()
            self._disconnect()  # so that the next cycle greets the group
            tasks.create_task(self._speak(client))
            tasks.create_task(self._sit_out_floods(client))
            tasks.create_task(self._ask_again(client))
            tasks.create_task(self._watch_the_dates())
            async for received in client.messages:
                self._hear(received)

    async def _read_the_dates(self) -> None:
        if self.settings.url.tls:
            self._ends = await asyncio.to_thread(ends_of, self.settings, self._brokers_certificate)

    async def _watch_the_dates(self) -> None:
        """A renewed file ends the alarm, though the connection stays."""
        while True:
            await self._read_the_dates()
            await asyncio.sleep(_LONGEST_BACKOFF_S if expiring(self._ends) else _DATES_S)

    async def _subscribe(self, client: aiomqtt.Client, wanted: Collection[str]) -> None:
        if wanted:
            qos = int(all(topic in self._scopes for topic in wanted))
            refused = await mqtt.subscribe(client, wanted, qos)
            self._refused = self._refused.difference(wanted).union(refused)

    async def _ask_again(self, client: aiomqtt.Client) -> None:
        """The connection stays meanwhile, so that the operator hears of the refusal."""
        for tries in itertools.count(1):
            await asyncio.sleep(backoff_s(tries, _LONGEST_BACKOFF_S))
            await self._subscribe(client, self._refused.intersection(self._scopes))
            if not self._flood.is_set():
                await self._subscribe(client, self._refused.difference(self._scopes))

    def _hear(self, received: aiomqtt.Message) -> None:
        topic, payload, now_s = received.topic.value, received.payload, time.monotonic()
        assert isinstance(payload, bytes)
        if topic == topics.ROLL_CALL:
            self.asked = True
        elif topic in self.listeners:
            if received.retain:  # of unknown age
                self._filter.dropped["retained"] += 1
            else:
                self.listeners[topic](payload)
        elif topic in self._scopes and payload:
            try:
                self._on_order(
                    self._scopes[topic], Order.model_validate_json(payload[:LIMIT_BYTES])
                )
                self.asked = True
            except ValidationError:
                self._filter.dropped["malformed"] += 1
        for inbox in self.inboxes:
            if topic.startswith(self._full(inbox.subscription).removesuffix("+")):
                below = topic.split("/", 2)[2]
                if message := self._filter.take(below, payload, received.retain, inbox.kind, now_s):
                    inbox.hear(message, now_s)
                if self._filter.flooded:
                    self._flood.set()

    def _full(self, topic: str) -> str:
        return topics.in_group(self.settings.group_of(topic), topic)

    def _peers(self) -> list[str]:
        return [self._full(inbox.subscription) for inbox in self.inboxes]

    def _disconnect(self) -> None:
        for inbox in self.inboxes:
            inbox.disconnect()

    async def _speak(self, client: aiomqtt.Client) -> None:
        enrolled = False
        while True:
            await self._due.wait()
            self._due.clear()
            due, self._latest = self._latest, {}
            for topic, payload in due.items():
                # The broker keeps the first summary, so that any desk knows that the site exists.
                enrols = not enrolled and topic == self._full(f"status/{self.name}")
                await client.publish(topic, payload, retain=enrols)
                enrolled |= enrols
                stop_if_cancelled()

    async def _sit_out_floods(self, client: aiomqtt.Client) -> None:
        while True:
            await self._flood.wait()
            self._flooded_at_s = time.monotonic()
            await client.unsubscribe(self._peers())
            while len(client.messages):
                await asyncio.sleep(0.01)
            self._disconnect()
            await self._subscribe(client, self._scopes)  # anew, for a stop that was crowded out
            await asyncio.sleep(_DEAF_S)
            self._flood.clear()
            await self._subscribe(client, self._peers())
