"""A relay between the gateways and the broker, which makes the MQTT faults on the wire."""

import asyncio
import random
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress

from edge_controller.base.address import Endpoint
from edge_controller.mqtt import topics
from hil_rig.benches.peer_faults import delays_s
from sim_plant.farm import LOOPBACK
from sim_plant.plant import Plant

_CONNACK, _PUBLISH, _SUBSCRIBE, _SUBACK = 2, 3, 8, 9  # MQTT packet types
_REFUSED = 0x80


class Relay:
    def __init__(self, broker: Endpoint, plant: Plant) -> None:
        self._broker, self._faults, self._loss = broker, plant.faults, plant.scenario.peers.loss
        self._random = random.Random(plant.scenario.time.seed)
        self._tasks: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[Endpoint]:
        server = await asyncio.start_server(self._accept, LOOPBACK, 0)
        try:
            yield Endpoint(LOOPBACK, server.sockets[0].getsockname()[1])
        finally:
            server.close()
            self.hang_up()

    def hang_up(self) -> None:
        for task in self._tasks:
            task.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._faults.on("broker-restart"):
            writer.transport.abort()
            return
        task = asyncio.create_task(self._relay(reader, writer))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        client = ""  # known once it has published
        refused: dict[bytes, list[int]] = {}  # by packet id, the places of the topics

        def send(packet: bytes) -> None:
            if not writer.is_closing():
                writer.write(packet)

        async def upwards() -> None:
            nonlocal client
            while True:
                packet, sender = await _read_packet(reader)
                client = sender or client
                if packet[0] >> 4 == _SUBSCRIBE and self._faults.on("broker-refusal"):
                    packet, places = _without_stops(packet)
                    if places and self._faults.strikes("broker-refusal"):
                        refused[packet[_body_at(packet) :][:2]] = places
                far_writer.write(packet)

        async def downwards() -> None:
            while True:
                packet, sender = await _read_packet(far_reader)
                kind = packet[0] >> 4
                if kind == _SUBACK:
                    packet = _refusing(packet, refused.pop(packet[_body_at(packet) :][:2], []))
                if kind == _CONNACK and (slow := self._faults.strikes("broker-slow")):
                    await asyncio.sleep(slow.delay_s)
                if sender and self._random.random() < self._loss:
                    continue
                for delay_s in delays_s(self._faults, sender, client) if sender else [0.0]:
                    if delay_s:
                        asyncio.get_running_loop().call_later(delay_s, send, packet)
                    else:
                        send(packet)

        with closing(writer), suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection(*self._broker)
            with closing(far_writer):
                try:
                    async with asyncio.TaskGroup() as pipes:
                        pipes.create_task(upwards())
                        pipes.create_task(downwards())
                except* (OSError, asyncio.IncompleteReadError):
                    pass  # one side has hung up


async def _read_packet(source: asyncio.StreamReader) -> tuple[bytes, str | None]:
    """A type byte, a length in groups of seven bits, and the rest (MQTT 3.1.1, section 2.2).

    A message comes with its sender, the last level of its topic.
    """
    head = await source.readexactly(2)
    while head[-1] & 0x80:
        head += await source.readexactly(1)
    length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
    body = await source.readexactly(length)
    if head[0] >> 4 != _PUBLISH:
        return head + body, None
    topic = body[2 : 2 + int.from_bytes(body[:2])].decode(errors="replace")
    return head + body, topic.rpartition("/")[2]


def _body_at(packet: bytes) -> int:
    return next(place for place, byte in enumerate(packet[1:], 2) if not byte & 0x80)


def _without_stops(subscribe: bytes) -> tuple[bytes, list[int]]:
    """With each stop topic changed to one that nobody uses, and their places in its list."""
    changed, at, stops = bytearray(subscribe), _body_at(subscribe) + 2, []
    while at < len(subscribe):
        size = int.from_bytes(subscribe[at : at + 2])
        topic = subscribe[at + 2 : at + 2 + size].decode(errors="replace")
        stops.append(topic == topics.STOP_ALL or topic.startswith(topics.stop_of("")))
        if stops[-1]:
            changed[at + 2] = ord("_")
        at += size + 3
    return bytes(changed), [place for place, is_stop in enumerate(stops) if is_stop]


def _refusing(suback: bytes, places: list[int]) -> bytes:
    first = _body_at(suback) + 2
    return bytes(_REFUSED if at - first in places else byte for at, byte in enumerate(suback))
