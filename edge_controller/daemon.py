"""The cycle, on the clock and on the wires: read, decide, write, publish."""

import asyncio
import itertools
import logging
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from edge_controller.controllers import controller_for
from edge_controller.core.agent_controller import AgentController
from edge_controller.core.decision import Decision
from edge_controller.core.signals import Inputs
from edge_controller.links.broker import BrokerLink
from edge_controller.links.bus import Buses
from edge_controller.links.device import DeviceLink
from edge_controller.links.switch import SwitchLink
from edge_controller.site import SiteFile
from edge_controller.site_log import SiteLog
from voltwarden_common.cli import finish
from voltwarden_common.clock import Grid, time_of_day_s
from voltwarden_common.errors import RunError

log = logging.getLogger(__name__)


class SiteDaemon:
    def __init__(self, site: SiteFile, buses: Buses) -> None:
        self._site = site
        controller = self._controller = controller_for(site)
        self._inverters = [DeviceLink(site, inverter, buses) for inverter in site.inverter]
        self._meter, self._load_meter = (
            DeviceLink(site, meter, buses) if meter else None
            for meter in (site.meter, site.load_meter)
        )
        self._switches = [SwitchLink(site, switch, buses) for switch in site.switches]
        if isinstance(controller, AgentController):
            for switch in self._switches:
                controller.guards[switch.name].moves_s += switch.earlier_moves_s()
        meters = filter(None, (self._meter, self._load_meter))
        self._devices: list[DeviceLink | SwitchLink] = [*self._inverters, *meters, *self._switches]
        self._broker = BrokerLink(site.group, controller.postboxes) if site.group else None
        self._links: list[DeviceLink | SwitchLink | BrokerLink] = [*self._devices]
        self._links += [self._broker] if self._broker else []
        self._log = SiteLog(site)
        self.cycles = self.skipped = 0
        self.handed_back = True

    async def run(self, cycles: int | None) -> None:
        """However it ends, the devices are handed back."""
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
            while running := (await asyncio.wait([cycling, *tasks], timeout=0.5))[1]:
                for task in running:
                    task.cancel()

    async def _release(self, device_tasks: list[asyncio.Task[None]]) -> None:
        await asyncio.gather(*device_tasks, return_exceptions=True)
        self.handed_back = all(await asyncio.gather(*(d.release() for d in self._devices)))
        log.info(
            "%s: Stopped after %d cycles (%d skipped) and %d Modbus writes.",
            *(self._site.name, self.cycles, self.skipped),
            sum(device.unit.writes for device in self._devices),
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
        positions = {switch.name: switch.take_reading() for switch in self._switches}
        inputs = Inputs(
            now_s=time.monotonic(),
            inverters=[inverter.take_reading() for inverter in self._inverters],
            meter=self._meter.take_reading() if self._meter else None,
            load_meter=self._load_meter.take_reading() if self._load_meter else None,
            positions={name: position for name, position in positions.items() if position},
            time_of_day_s=time_of_day_s(),
        )
        decision = self._controller.cycle(inputs)
        for inverter, set_point in zip(self._inverters, decision.set_points, strict=True):
            inverter.command(set_point)
        for switch in self._switches:
            switch.command(decision.targets.get(switch.name))
        if self._broker:
            for message in decision.messages:
                self._broker.publish(message)
        return decision


async def run_sites(sites: Sequence[SiteFile], cycles: int | None = None) -> None:
    # Connecting to a broker and looking up a name each block a thread, and must not queue.
    threads = 4 + sum(1 + len(site.devices()) for site in sites)
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(threads))
    with closing(Buses()) as buses:
        daemons = [SiteDaemon(site, buses) for site in sites]
        try:
            async with asyncio.TaskGroup() as tasks:
                for daemon in daemons:
                    tasks.create_task(daemon.run(cycles))
        finally:
            if not all(daemon.handed_back for daemon in daemons):
                raise RunError("A device was not handed back, and no timer will do it.")
