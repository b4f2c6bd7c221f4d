"""One site's Modbus devices, as a set that a reload can change while the cycle goes on."""

import asyncio
from contextlib import suppress

from edge_controller.control.ports import Devices
from edge_controller.drivers.device import DeviceDriver
from edge_controller.drivers.grid_device import GridDeviceDriver
from edge_controller.drivers.modbus.bus import Buses
from edge_controller.site.device_tables import DeviceSettings, SwitchSettings, UnitSettings
from edge_controller.site.file import SiteFile

Driver = DeviceDriver | GridDeviceDriver


class Drivers:
    def __init__(self, site: SiteFile, buses: Buses, before: "Drivers | None" = None) -> None:
        """A device that `before` has too keeps its driver, and so its set-points."""
        self._period_s = site.control.period_s
        self._by_key: dict[object, Driver] = {}
        earlier = before._by_key if before else {}

        def device(role: str, settings: DeviceSettings) -> DeviceDriver:
            key = role, _address(settings)
            driver = earlier.get(key)
            if isinstance(driver, DeviceDriver):
                driver.retune(site, settings)
            else:
                driver = DeviceDriver(site, settings, buses)
            self._by_key[key] = driver
            return driver

        def switch(settings: SwitchSettings) -> GridDeviceDriver:
            key = _address(settings), settings.name, settings.registers
            driver = earlier.get(key)
            if isinstance(driver, GridDeviceDriver):
                driver.retune(site, settings)
            else:
                driver = GridDeviceDriver(site, settings, buses)
            self._by_key[key] = driver
            return driver

        self.devices = Devices(
            inverters=[device("inverter", inverter) for inverter in site.inverter],
            meter=device("meter", site.meter) if site.meter else None,
            load_meter=device("load", site.load_meter) if site.load_meter else None,
            grid={table.name: switch(table) for table in site.switches},
        )
        self.all = list(self._by_key.values())

    @property
    def holding(self) -> bool:
        return any(driver.holding for driver in self.all)

    async def poll(self) -> None:
        for driver in self.all:
            driver.poll()
        with suppress(TimeoutError):
            async with asyncio.timeout(self._period_s / 2):
                for driver in self.all:
                    await driver.answered()


def _address(settings: UnitSettings) -> object:
    return settings.place, settings.url.line
