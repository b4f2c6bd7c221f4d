"""One site's Modbus devices, as a set that a reload can change while the cycle goes on."""

import asyncio
import time
from contextlib import suppress

from edge_controller.base.clock import time_of_day_s
from edge_controller.control.decision import Decision
from edge_controller.control.signals import OldInputs
from edge_controller.drivers.grid_device import GridDeviceDriver
from edge_controller.drivers.modbus.bus import Buses
from edge_controller.drivers.sunspec.driver import SunSpecDriver
from edge_controller.site.device_tables import DeviceSettings, SwitchSettings, UnitSettings
from edge_controller.site.file import SiteFile

Link = SunSpecDriver | GridDeviceDriver


class Devices:
    def __init__(self, site: SiteFile, buses: Buses, before: "Devices | None" = None) -> None:
        """A device that `before` has too keeps its link, and so its set-points."""
        self._period_s = site.control.period_s
        self._by_key: dict[object, Link] = {}
        earlier = before._by_key if before else {}

        def sunspec(role: str, settings: DeviceSettings) -> SunSpecDriver:
            key = role, _address(settings)
            link = earlier.get(key)
            if isinstance(link, SunSpecDriver):
                link.retune(site, settings)
            else:
                link = SunSpecDriver(site, settings, buses)
            self._by_key[key] = link
            return link

        def switch(settings: SwitchSettings) -> GridDeviceDriver:
            key = _address(settings), settings.name, settings.registers
            link = earlier.get(key)
            if isinstance(link, GridDeviceDriver):
                link.retune(site, settings)
            else:
                link = GridDeviceDriver(site, settings, buses)
            self._by_key[key] = link
            return link

        self._inverters = [sunspec("inverter", inverter) for inverter in site.inverter]
        self._meter = sunspec("meter", site.meter) if site.meter else None
        self._load_meter = sunspec("load", site.load_meter) if site.load_meter else None
        self.switches = [switch(settings) for settings in site.switches]
        self.links = list(self._by_key.values())

    @property
    def holding(self) -> bool:
        return any(link.holding for link in self.links)

    async def poll(self) -> None:
        for link in self.links:
            link.poll()
        with suppress(TimeoutError):
            async with asyncio.timeout(self._period_s / 2):
                for link in self.links:
                    await link.answered()

    def inputs(self, share_left: float | None) -> OldInputs:
        positions = {switch.name: switch.take_reading() for switch in self.switches}
        return OldInputs(
            now_s=time.monotonic(),
            inverters=[inverter.take_reading() for inverter in self._inverters],
            meter=self._meter.take_reading() if self._meter else None,
            load_meter=self._load_meter.take_reading() if self._load_meter else None,
            positions={name: position for name, position in positions.items() if position},
            time_of_day_s=time_of_day_s(),
            share_left=share_left,
        )

    def command(self, decision: Decision) -> None:
        for inverter, set_point in zip(self._inverters, decision.set_points, strict=True):
            inverter.command(set_point)
        for switch in self.switches:
            switch.command(decision.targets.get(switch.name))


def _address(settings: UnitSettings) -> object:
    return settings.place, settings.url.line
