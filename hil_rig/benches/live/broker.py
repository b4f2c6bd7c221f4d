"""The live bench's MQTT broker: embedded or named, and as faulty as the scenario says."""

import asyncio
import signal
import socket
import sys
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path

import aiomqtt

from edge_controller.base.address import Endpoint
from edge_controller.base.cli import stop_if_cancelled
from edge_controller.base.errors import RunError
from hil_rig.benches.live.processes import Child, module, running
from hil_rig.benches.live.relay import Relay
from hil_rig.benches.peer_faults import ROGUE, rogue_payloads
from sim_plant.farm import LOOPBACK
from sim_plant.plant import Plant

_START_TRIES = 300


class Broker:
    def __init__(self, plant: Plant, at: Endpoint, child: Child | None) -> None:
        self._plant, self._child = plant, child
        self.at = self.for_gateways = at
        self.relay = Relay(at, plant)
        self.groups: Collection[str] = ()
        self._payloads: list[bytes] = []
        self._due = asyncio.Event()

    def follow(self) -> None:
        faults = self._plant.faults
        down = faults.on("broker-restart")
        if down:  # a named broker is not ours to end, so it is only cut off
            self.relay.hang_up()
        if any(cue.fault.kind in ("broker-refusal", "broker-slow") for cue in faults.begun):
            self.relay.hang_up()  # these strike only a client that connects
        if self._child:
            self._child.check()
            if down:
                self._child.end(signal.SIGKILL)
            else:
                self._child.revive()
        self._payloads = rogue_payloads(faults, self._plant.scenario.control.period_s)
        if self._payloads:
            self._due.set()

    async def play_the_rogue(self) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            with suppress(aiomqtt.MqttError):
                async with aiomqtt.Client(*self.at, timeout=5) as client:
                    while self._payloads:
                        for topic in (f"voltwarden/{g}/request/{ROGUE}" for g in self.groups):
                            for payload in self._payloads:
                                await client.publish(topic, payload)
                        stop_if_cancelled()
                        await self._due.wait()
                        self._due.clear()
            stop_if_cancelled()


@asynccontextmanager
async def serving(
    plant: Plant, named: Endpoint | None, log: Path, faulty: bool
) -> AsyncIterator[Broker]:
    async with AsyncExitStack() as stack:
        if named:
            await _check_reachable(named)
            broker = Broker(plant, named, None)
        else:
            broker = Broker(plant, *await stack.enter_async_context(_embedded(log)))
        if faulty:
            broker.for_gateways = await stack.enter_async_context(broker.relay.serving())
            stack.callback(asyncio.create_task(broker.play_the_rogue()).cancel)
        yield broker


@asynccontextmanager
async def _embedded(log: Path) -> AsyncIterator[tuple[Endpoint, Child]]:
    async with AsyncExitStack() as stack:
        at = stack.enter_context(_reserved_port())
        child = Child(module("hil_rig.benches.live.amqtt_broker", at), log)
        await stack.enter_async_context(running([child]))
        for _ in range(_START_TRIES):
            await asyncio.sleep(0.1)
            child.check()
            with suppress(RunError):
                await _check_reachable(at)
                break
        else:
            raise RunError("The embedded broker did not start. Name another with --broker.")
        yield at, child


@contextmanager
def _reserved_port() -> Iterator[Endpoint]:
    """Or a connection may take it while the broker is down: even one to it, which meets itself."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((LOOPBACK, 0))
        at = Endpoint(LOOPBACK, holder.getsockname()[1])
        if sys.platform != "linux":  # only there can the broker listen on a port that is held
            holder.close()
        yield at


async def _check_reachable(at: Endpoint) -> None:
    """Or the gateways would fall back to `local`, and be scored under the wrong name."""
    try:
        async with aiomqtt.Client(*at, timeout=5):
            pass
    except aiomqtt.MqttError as error:
        raise RunError(
            f"The broker at {at} cannot be reached ({error}). Start it, or leave out --broker."
        ) from None
    finally:
        stop_if_cancelled()
