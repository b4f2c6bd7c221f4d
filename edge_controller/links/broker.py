"""One site's connection to its peers. It never makes the cycle wait."""

import asyncio
import socket
import time
import uuid
from collections.abc import Sequence

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from edge_controller.core import messages
from edge_controller.core.mail import Mail
from edge_controller.core.messages import Envelope
from edge_controller.core.peers import Peers
from edge_controller.links.backoff import backoff_s
from edge_controller.site import PeerSettings
from voltwarden_common.cli import stop_if_cancelled

_LONGEST_BACKOFF_S = 8.0
_TIMEOUT_S = 5.0
_KEEPALIVE_S = 15
_MOST_QUEUED = 5000


class BrokerLink:
    def __init__(self, settings: PeerSettings, postboxes: Sequence[Peers | Mail]) -> None:
        self._settings = settings
        self._postboxes = postboxes
        self._latest: dict[str, Envelope] = {}  # by topic; an older one is worth nothing
        self._due = asyncio.Event()
        self._problem: str | None = None

    def publish(self, message: Envelope) -> None:
        self._latest[message.topic] = message
        self._due.set()

    def alarms(self) -> list[str]:
        problem = self._problem
        return [f"The broker at {self._settings.url} {problem}. Retrying."] if problem else []

    async def run(self) -> None:
        tries = 0
        while True:
            began_s = time.monotonic()
            try:
                await self._converse()
            except* MqttConnectError:
                self._problem = "refuses the connection, and may want a login"
            except* aiomqtt.MqttError:
                self._problem = self._problem or "cannot be reached"
            self._disconnect()
            # A broker that accepts and then hangs up is backed off from as well.
            tries = 1 if time.monotonic() - began_s > 2 * _LONGEST_BACKOFF_S else tries + 1
            await asyncio.sleep(backoff_s(tries, _LONGEST_BACKOFF_S))

    async def _converse(self) -> None:
        client = aiomqtt.Client(
            self._settings.url.host,
            self._settings.url.port,
            identifier=f"voltwarden{uuid.uuid4().hex[:12]}",
            timeout=_TIMEOUT_S,
            keepalive=_KEEPALIVE_S,
            max_queued_incoming_messages=_MOST_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        async with client, asyncio.TaskGroup() as tasks:
            for postbox in self._postboxes:
                await client.subscribe(self._full(postbox.subscription))
                stop_if_cancelled()
            self._problem = None
            self._latest.clear()
            self._disconnect()  # so that the next cycle greets the group
            tasks.create_task(self._speak(client))
            async for received in client.messages:
                self._hear(received)

    def _hear(self, received: aiomqtt.Message) -> None:
        # A retained message is of unknown age.
        if received.retain or not isinstance(received.payload, bytes):
            return
        topic = received.topic.value
        for postbox in self._postboxes:
            if topic.startswith(self._full(postbox.subscription).removesuffix("+")):
                message = messages.parse(received.payload, postbox.kind)
                if message and topic == self._full(message.topic):
                    postbox.hear(message, time.monotonic())

    def _full(self, topic: str) -> str:
        return f"voltwarden/{self._settings.group_of(topic)}/{topic}"

    def _disconnect(self) -> None:
        for postbox in self._postboxes:
            postbox.disconnect()

    async def _speak(self, client: aiomqtt.Client) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            due, self._latest = self._latest, {}
            for topic, message in due.items():
                await client.publish(self._full(topic), message.model_dump_json())
                stop_if_cancelled()
