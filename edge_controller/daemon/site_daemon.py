"""One site's cycle, on the clock and on the wires: read, decide, write, publish, record."""

import asyncio
import itertools
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from typing import TYPE_CHECKING

from edge_controller.base.cli import finish
from edge_controller.base.clock import Grid
from edge_controller.control.cycle import Controller
from edge_controller.control.modes import Mode, mode_of
from edge_controller.control.old_agent import AgentController
from edge_controller.daemon.devices import Devices, Link
from edge_controller.daemon.energy_file import EnergyFile
from edge_controller.daemon.stop_file import StopFile
from edge_controller.daemon.telemetry import Telemetry
from edge_controller.drivers.modbus.bus import Buses
from edge_controller.peers.message_filter import MessageFilter
from edge_controller.site.build import Loaded, controller_for
from edge_controller.site.file import SiteFile
from edge_controller.telemetry.record import Record

if TYPE_CHECKING:
    from edge_controller.mqtt.broker import BrokerConnection

log = logging.getLogger(__name__)

_CATCH_UP_S = 3.0  # at the start, for a stop that was given while the gateway was off
_RESUMED_ON_THE_RAMP = Mode.STOPPING, Mode.CONTROL  # the law must start from what is left


class SiteDaemon:
    def __init__(self, loaded: Loaded, buses: Buses, on_cycle: Callable[[], None]) -> None:
        self._loaded, self._buses, self._on_cycle = loaded, buses, on_cycle
        self._devices = Devices(self.site, buses)
        self._note, self._screen = StopFile(self.site), MessageFilter(self.site.control.period_s)
        self._mode = mode_of(self.site.control, _today(), bool(self._note.stops.in_force), False)
        self._broker: BrokerConnection | None = None
        self._controller = self._new_controller(None)
        self._energy = EnergyFile(self.site, lambda: getattr(self._controller, "energy", None))
        self._outlets = Telemetry(self.site, self._mode)
        self._tasks: dict[object, asyncio.Task[None]] = {}
        self._retired: list[Link] = []  # a reload has dropped them, and they await their release
        self._failed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.cycles = self._skipped = 0
        self.handed_back = True

    @property
    def site(self) -> SiteFile:
        return self._loaded.site

    async def run(self, cycles: int | None) -> None:
        """However it ends, the devices are handed back."""
        self._outlets.open()
        self._connect()
        for link in (*self._devices.links, self._note, self._energy):
            self._start(link)
        cycling = self._tasks[self] = asyncio.create_task(self._cycle_on(cycles))
        try:
            done, _ = await asyncio.wait([cycling, self._failed], return_when="FIRST_COMPLETED")
            for task in done:
                task.result()
        finally:
            for task in self._tasks.values():
                task.cancel()
            await finish(self._close())

    async def reload(self, loaded: Loaded) -> None:
        """The new controller takes over the old one's command, between two cycles."""
        before, self._loaded = self._loaded, loaded
        if loaded.steers_like(before):
            await self._outlets.change(self.site)
            return
        old, self._devices = self._devices, Devices(self.site, self._buses, self._devices)
        self._note.move_to(self.site)
        self._mode = self._mode_now()
        self._controller = self._new_controller(self._controller)
        self._connect()
        self._retired = [link for link in old.links if link not in self._devices.links]
        await self._release(self._retired)
        self._retired = []
        for link in self._devices.links:
            if link not in self._tasks:
                self._start(link)
        await self._outlets.change(self.site)

    def _new_controller(
        self, old: Controller | AgentController | None
    ) -> Controller | AgentController:
        site = self.site if self._mode.steers else self.site.in_shadow()
        controller = controller_for(site, self._loaded.forecast)
        if isinstance(controller, AgentController):
            for switch in self._devices.switches:
                controller.guards[switch.name].moves_s += switch.earlier_moves_s()
            if isinstance(old, AgentController):
                controller.take_over(old)
        elif isinstance(old, Controller):
            controller.take_over(old)
        return controller

    def _connect(self) -> None:
        """The connection stays if the same site still listens to the same topics."""
        site, broker, boxes = self.site, self._broker, self._controller.inboxes
        if broker and (broker.name, broker.settings, [box.kind for box in broker.inboxes]) == (
            (site.name, site.peers, [box.kind for box in boxes])
        ):
            broker.inboxes = boxes
            return
        if broker:
            self._tasks[broker].cancel()
        self._broker = None
        if site.peers:
            from edge_controller.mqtt.broker import BrokerConnection

            self._broker = BrokerConnection(
                site.name, site.peers, boxes, self._screen, self._note.hear
            )
            self._start(self._broker)

    def _start(self, link: "Link | BrokerConnection | StopFile | EnergyFile") -> None:
        def ended(task: asyncio.Task[None]) -> None:
            del self._tasks[link]
            if not task.cancelled() and (error := task.exception()) and not self._failed.done():
                self._failed.set_exception(error)

        self._tasks[link] = asyncio.create_task(link.run())
        self._tasks[link].add_done_callback(ended)

    async def _release(self, links: list[Link]) -> bool:
        tasks = [self._tasks[link] for link in links if link in self._tasks]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        return all(await asyncio.gather(*(link.release() for link in links)))

    async def _close(self) -> None:
        # The release does not wait for the broker, which may take seconds to say goodbye.
        self.handed_back = await self._release([*self._devices.links, *self._retired])
        log.info(
            "%s: Stopped after %d cycles (%d skipped) and %d Modbus writes.",
            *(self.site.name, self.cycles, self._skipped, self._writes()),
        )
        await self._energy.save()
        await self._outlets.close()
        while running := [task for task in self._tasks.values() if not task.done()]:
            for task in (await asyncio.wait(running, timeout=0.5))[1]:
                task.cancel()

    async def _cycle_on(self, cycles: int | None) -> None:
        if self._broker:
            with suppress(TimeoutError):
                async with asyncio.timeout(_CATCH_UP_S):
                    await self._broker.caught_up.wait()
        grid = Grid(self.site.control.period_s)
        for _ in itertools.count() if cycles is None else range(cycles):
            if grid.period_s != self.site.control.period_s:
                grid = Grid(self.site.control.period_s)
            self._skipped += await grid.wait()
            await self._cycle()
            self._on_cycle()
        await grid.wait()  # the last cycle's writes have their period too

    async def _cycle(self) -> None:
        began_s = time.monotonic()
        await self._devices.poll()
        before, self._mode = self._mode, self._mode_now()
        if before.steers != self._mode.steers or (before, self._mode) == _RESUMED_ON_THE_RAMP:
            self._controller = self._new_controller(self._controller)
            self._connect()
        stops, broker, ramping = self._note.stops, self._broker, self._mode is Mode.STOPPING
        inputs = self._devices.inputs(stops.share(time.monotonic()) if ramping else None)
        decision = self._controller.cycle(inputs)
        self._devices.command(decision)
        for message in decision.messages if broker else ():
            assert broker
            broker.publish(message)
        self.cycles += 1
        parts = (*self._devices.links, broker, self._note, self._controller, self._outlets)
        record = Record(
            site=self.site,
            unix_s=time.time(),
            utc_offset_s=time.localtime().tm_gmtoff,
            mode=self._mode,
            inputs=inputs,
            decision=decision,
            alarms=[alarm for part in parts if part for alarm in part.alarms()],
            holding=self._devices.holding,
            stops=stops.in_force,
            counts={"cycles": self.cycles, "skipped": self._skipped, "writes": self._writes()},
            dropped=dict(self._screen.dropped),
            took_s=time.monotonic() - began_s,
            hears_the_stop=not broker or broker.hears_the_stop,
        )
        self._outlets.take(record, broker)

    def _mode_now(self) -> Mode:
        stops, control = self._note.stops, self.site.control
        steering = self._mode.steers and control.mode == "control" and bool(self._controller.law)
        ramping = steering and bool(self.site.inverter) and stops.share(time.monotonic()) > 0
        return mode_of(control, _today(), bool(stops.in_force), ramping)

    def _writes(self) -> int:
        return sum(link.unit.writes for link in self._devices.links)


def _today() -> date:
    return date.fromtimestamp(time.time())
