"""One site on the wall clock, with real drivers, a broker and telemetry around its cycle."""

import asyncio
import itertools
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from typing import TYPE_CHECKING

from edge_controller.base.cli import finish
from edge_controller.base.clock import Grid, time_of_day_s
from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.daemon.devices import Driver, Drivers
from edge_controller.daemon.energy_file import EnergyFile
from edge_controller.daemon.remote import Remote
from edge_controller.daemon.stop_file import StopFile
from edge_controller.daemon.telemetry import Telemetry
from edge_controller.drivers.modbus.bus import Buses
from edge_controller.mqtt import topics
from edge_controller.peers.message_filter import MessageFilter
from edge_controller.site.build import Loaded
from edge_controller.site.file import SiteFile
from edge_controller.site.running import RunningSite
from edge_controller.telemetry.alarm_clock import AlarmClock
from edge_controller.telemetry.record import Record

if TYPE_CHECKING:
    from edge_controller.mqtt.broker import BrokerConnection

log = logging.getLogger(__name__)

_CATCH_UP_S = 3.0  # at the start, for a stop that was given while the gateway was off


class SiteDaemon:
    def __init__(
        self, loaded: Loaded, buses: Buses, on_cycle: Callable[[], None], reloading: asyncio.Lock
    ) -> None:
        """The lock keeps a change from the desk and a reload of the files apart."""
        site, self._buses, self._on_cycle = loaded.file, buses, on_cycle
        self._drivers, self._stop_file = Drivers(site, buses), StopFile(site)
        self._running = RunningSite(
            loaded, self._drivers.devices, self._stop_file.stops, _today(), self._publish
        )
        self._filter, self._alarm_clock = MessageFilter(site.control.period_s), AlarmClock()
        self._broker: BrokerConnection | None = None
        self._energy = EnergyFile(site, lambda: self._running.energy)
        self._telemetry = Telemetry(site, self._running.mode)
        self._remote = Remote(lambda: self.site, self._take, self._send, reloading)
        self._tasks: dict[object, asyncio.Task[None]] = {}
        self._retired: list[Driver] = []  # a reload has dropped them, and they await their release
        self._failed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._logged_failures: list[BaseException] = []
        self._began_s = 0.0
        self.cycles = self._skipped = 0
        self.released = True

    @property
    def site(self) -> SiteFile:
        return self._running.loaded.file

    async def run(self, cycles: int | None) -> None:
        """However it ends, the devices are released."""
        self._telemetry.open()
        self._connect()
        for part in (*self._drivers.all, self._stop_file, self._energy, self._remote):
            self._start(part)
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
        await self._take(loaded)
        await self._remote.settle()

    async def _take(self, loaded: Loaded) -> None:
        running, old = self._running, self._drivers
        if loaded.steers_like(running.loaded) and not running.site.laws.failures:
            running.loaded = loaded
            self._connect()
        else:
            self._drivers = Drivers(loaded.file, self._buses, old)
            self._stop_file.move_to(loaded.file)
            running.reload(loaded, self._drivers.devices, time.monotonic(), _today())
            self._connect()
            self._retired = [driver for driver in old.all if driver not in self._drivers.all]
            await self._release(self._retired)
            self._retired = []
            for driver in self._drivers.all:
                if driver not in self._tasks:
                    self._start(driver)
        await self._telemetry.change(self.site)

    def _connect(self) -> None:
        """The connection stays if the same site still listens to the same topics."""
        site, broker, boxes = self.site, self._broker, self._running.inbox.boxes
        listeners = {
            **self._telemetry.listeners(site),
            topics.change_of(site.name): self._remote.hear,
        }
        if (
            broker
            and (broker.name, broker.settings) == (site.name, site.peers)
            and [box.kind for box in broker.inboxes] == [box.kind for box in boxes]
            and broker.listeners.keys() == listeners.keys()
        ):
            broker.inboxes = boxes
            return
        if broker:
            self._tasks[broker].cancel()
        self._broker = None
        if site.peers:
            from edge_controller.mqtt.broker import BrokerConnection

            self._broker = BrokerConnection(
                site.name, site.peers, boxes, self._filter, self._stop_file.hear, listeners
            )
            self._start(self._broker)

    def _send(self, topic: str, payload: str) -> None:
        if self._broker:
            self._broker.send(topic, payload)

    def _start(self, part: "Driver | BrokerConnection | StopFile | EnergyFile | Remote") -> None:
        def ended(task: asyncio.Task[None]) -> None:
            del self._tasks[part]
            if not task.cancelled() and (error := task.exception()) and not self._failed.done():
                self._failed.set_exception(error)

        self._tasks[part] = asyncio.create_task(part.run())
        self._tasks[part].add_done_callback(ended)

    async def _release(self, drivers: list[Driver]) -> bool:
        tasks = [self._tasks[driver] for driver in drivers if driver in self._tasks]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        return all(await asyncio.gather(*(driver.release() for driver in drivers)))

    async def _close(self) -> None:
        # The release does not wait for the broker, which may take seconds to say goodbye.
        self.released = await self._release([*self._drivers.all, *self._retired])
        log.info(
            "%s: Stopped after %d cycles (%d skipped) and %d Modbus writes.",
            *(self.site.name, self.cycles, self._skipped, self._writes()),
        )
        await self._energy.save()
        await self._telemetry.close()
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
        self._began_s = time.monotonic()
        await self._drivers.poll()
        self._running.cycle(time.monotonic(), time_of_day_s(), _today())

    def _publish(self, image: ProcessImage, decision: Decision) -> None:
        running, broker, unix_s = self._running, self._broker, time.time()
        self.cycles += 1
        if broker:
            broker.inboxes = running.inbox.boxes  # a change of mode makes new ones
            for message in running.inbox.messages(decision, image.now_s):
                broker.publish(message)
        self._log_failures()
        parts = (running.site, broker, self._stop_file, self._remote, self._telemetry)
        alarms = [alarm for part in parts if part for alarm in part.alarms()]
        record = Record(
            site=self.site,
            unix_s=unix_s,
            utc_offset_s=time.localtime().tm_gmtoff,
            mode=running.mode,
            now_s=image.now_s,
            readings=image.readings,
            pcc=image.pcc,
            decision=decision,
            alarms=self._alarm_clock.date(alarms, unix_s),
            peers=running.inbox.roster(image.now_s),
            lost_kwh=running.energy.lost_kwh,
            available_kwh=running.energy.available_kwh,
            holding=self._drivers.holding,
            stops=running.stops.in_force,
            counts={"cycles": self.cycles, "skipped": self._skipped, "writes": self._writes()},
            dropped=dict(self._filter.dropped),
            took_s=time.monotonic() - self._began_s,
            hears_the_stop=not broker or broker.hears_the_stop,
        )
        self._telemetry.take(record, broker)

    def _log_failures(self) -> None:
        failures = self._running.site.laws.failures
        for law, error in failures.items():
            if error not in self._logged_failures:
                log.error("%s: The law %s failed.", self.site.name, law, exc_info=error)
        self._logged_failures = list(failures.values())

    def _writes(self) -> int:
        return sum(driver.unit.writes for driver in self._drivers.all)


def _today() -> date:
    return date.fromtimestamp(time.time())
