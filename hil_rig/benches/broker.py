"""The live bench's MQTT broker: embedded or named, and as lossy as the scenario says."""

import asyncio
import random
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path

import aiomqtt

from hil_rig.benches.processes import Child, running
from sim_plant.farm import LOOPBACK
from voltwarden_common.address import Endpoint
from voltwarden_common.errors import RunError

_START_TRIES = 300
_PUBLISH = 3  # the MQTT packet type


@asynccontextmanager
async def embedded(log: Path) -> AsyncIterator[tuple[Endpoint, Child]]:
    with socket.create_server((LOOPBACK, 0)) as probe:
        at = Endpoint(LOOPBACK, probe.getsockname()[1])
    async with running({log: ["hil_rig.benches.amqtt_broker", str(at)]}) as [child]:
        for _ in range(_START_TRIES):
            await asyncio.sleep(0.1)
            child.check()
            with suppress(RunError):
                await check_reachable(at)
                break
        else:
            raise RunError("The embedded broker did not start. Name another with --broker.")
        yield at, child


async def check_reachable(at: Endpoint) -> None:
    """Or the gateways would fall back to `local`, and be scored under the wrong name."""
    try:
        async with aiomqtt.Client(*at, timeout=5):
            pass
    except aiomqtt.MqttError as error:
        raise RunError(
            f"The broker at {at} cannot be reached ({error}). Start it, or leave out --broker."
        ) from None


@asynccontextmanager
async def lossy(broker: Endpoint, loss: float, seed: int) -> AsyncIterator[Endpoint]:
    """A relay that loses each delivery of a message with that probability."""
    chance, tasks = random.Random(seed), set[asyncio.Task[None]]()

    async def pipe(source: asyncio.StreamReader, sink: asyncio.StreamWriter, loss: float) -> None:
        with closing(sink), suppress(OSError, asyncio.IncompleteReadError):
            while True:
                packet = await _read_packet(source)
                if packet[0] >> 4 != _PUBLISH or chance.random() >= loss:
                    sink.write(packet)

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection(*broker)
            await asyncio.gather(pipe(reader, far_writer, 0), pipe(far_reader, writer, loss))

    server = await asyncio.start_server(
        lambda reader, writer: tasks.add(asyncio.create_task(relay(reader, writer))), LOOPBACK, 0
    )
    try:
        yield Endpoint(LOOPBACK, server.sockets[0].getsockname()[1])
    finally:
        server.close()
        for task in tasks:
            task.cancel()


async def _read_packet(source: asyncio.StreamReader) -> bytes:
    """A type byte, a length in groups of seven bits, and the rest (MQTT 3.1.1, section 2.2)."""
    head = await source.readexactly(2)
    while head[-1] & 0x80:
        head += await source.readexactly(1)
    length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
    return head + await source.readexactly(length)
