"""The cycle, on the clock and on the wires: read, decide, write, publish."""

import asyncio
import itertools
import logging
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from edge_controller.core.controller import Controller, Decision
from edge_controller.links.broker import BrokerLink
from edge_controller.links.bus import Buses
from edge_controller.links.device import DeviceLink
from edge_controller.site import SiteFile
from edge_controller.site_log import SiteLog
from voltwarden_common.cli import finish
from voltwarden_common.clock import Grid

log = logging.getLogger(__name__)


class SiteDaemon:
    def __init__(self, site: SiteFile, buses: Buses) -> None:
        self._site = site
        self._controller = Controller(site)
        self._inverters = [DeviceLink(site, inverter, buses) for inverter in site.inverter]
        self._meter = DeviceLink(site, site.meter, buses) if site.meter else None
        self._devices = [*self._inverters, *([self._meter] if self._meter else [])]
        peers = self._controller.peers
        self._broker = BrokerLink(site.name, site.group, peers) if site.group and peers else None
        self._links: list[DeviceLink | BrokerLink] = [*self._devices]
        self._links += [self._broker] if self._broker else []
        self._log = SiteLog(site)
        self.cycles = self.skipped = 0

    async def run(self, cycles: int | None) -> None:
        """However it ends, the inverters are handed back."""
        tasks = [asyncio.create_task(link.run()) for link in self._links]
        cycling = asyncio.create_task(self._cycle_on(cycles))
        try:
            done, _ = await asyncio.wait([cycling, *tasks], return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            for task in (cycling, *tasks):
                task.cancel()
            # The release does not wait for the broker, which may take seconds to say goodbye.
            await finish(self._release(tasks[: len(self._devices)]))
            await asyncio.wait([cycling, *tasks])

    async def _release(self, device_tasks: list[asyncio.Task[None]]) -> None:
        await asyncio.wait(device_tasks)
        await asyncio.gather(*(inverter.release() for inverter in self._inverters))
        log.info(
            "%s: Stopped after %d cycles (%d skipped) and %d Modbus writes.",
            *(self._site.name, self.cycles, self.skipped),
            sum(inverter.unit.writes for inverter in self._inverters),
        )

    async def _cycle_on(self, cycles: int | None) -> None:
        grid = Grid(self._site.control.period_s)
        for _ in itertools.count() if cycles is None else range(cycles):
            self.skipped += await grid.wait()
            decision = await self._cycle()
            self.cycles += 1
            alarms = [alarm for link in self._links for alarm in link.alarms()]
            self._log.note(decision, alarms + self._controller.alarms(), self.skipped)
        await grid.wait()  # the last cycle's writes have their period too

    async def _cycle(self) -> Decision:
        for device in self._devices:
            device.poll()
        with suppress(TimeoutError):
            async with asyncio.timeout(self._site.control.period_s / 2):
                for device in self._devices:
                    await device.answered()
        decision = self._controller.cycle(
            time.monotonic(),
            [inverter.take_reading() for inverter in self._inverters],
            self._meter.take_reading() if self._meter else None,
        )
        for inverter, set_point in zip(self._inverters, decision.set_points, strict=True):
            inverter.command(set_point)
        if self._broker and decision.message:
            self._broker.publish(decision.message)
        return decision


async def run_sites(sites: Sequence[SiteFile], cycles: int | None = None) -> None:
    # Connecting to a broker and looking up a name each block a thread, and must not queue.
    threads = 4 + sum(1 + len(site.devices()) for site in sites)
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(threads))
    with closing(Buses()) as buses:
        async with asyncio.TaskGroup() as tasks:
            for site in sites:
                tasks.create_task(SiteDaemon(site, buses).run(cycles))
