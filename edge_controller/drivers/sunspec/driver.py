"""A SunSpec inverter or meter, scanned again whenever its map may have changed."""

import logging
import time
from contextlib import suppress
from dataclasses import replace

from edge_controller.base.text import printable
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.signals import RELEASED, InverterSetPoint, Rating, Reading, State
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.polled import PolledDriver
from edge_controller.drivers.modbus.unit import RefusedError
from edge_controller.drivers.sunspec.scanned import MovedError, ScannedDevice, find
from edge_controller.drivers.sunspec.writer import SetPointWriter
from edge_controller.site.device_tables import DeviceSettings, InverterSettings
from edge_controller.site.file import SiteFile
from edge_controller.site.state_file import StateFileError
from sunspec_maps.discovery import BASES

log = logging.getLogger(__name__)

# For an inverter that showed no controls, or failed a read, in case the scan was cut short.
_RESCAN_S, _RESCAN_SOON_S = 300.0, 10.0
# An inverter that stops under a cap this low is taken to stand by, and its lowest cap goes up.
_STANDBY_UNDER_PU, _STANDBY_STEP_PU = 0.15, 0.05


class SunSpecDriver(PolledDriver[Reading]):
    def __init__(self, site: SiteFile, settings: DeviceSettings, buses: Buses) -> None:
        title = "The load meter" if settings is site.load_meter else "The meter"
        self._writer: SetPointWriter | None = None
        if isinstance(settings, InverterSettings):
            self._writer = SetPointWriter(site, settings)
            title = f'Inverter "{settings.name}"'
        super().__init__(site, settings, buses, title)
        self._settings = settings
        self._driver: ScannedDevice | None = None
        self._connection = 0  # the one over which it was scanned
        self._scanned_at_s = 0.0
        self._stale = True  # it needs a scan
        self._described = ""
        self._state: State | None = None
        self._heeded = False  # a cycle has had its reading
        self._lowest_cap_pu = 0.0
        self._set_point = RELEASED

    @property
    def holding(self) -> bool:
        return bool(self._writer and self._writer.holding)

    @property
    def _letting_go(self) -> bool:
        return bool(self._writer and self._writer.owes and self._set_point == RELEASED)

    @property
    def _asleep(self) -> bool:
        return self._state is State.ASLEEP

    def retune(self, site: SiteFile, settings: DeviceSettings) -> None:
        """For the same device, after a reload."""
        self._stale |= settings != self._settings
        self._site, self._settings = site, settings
        if self._writer and isinstance(settings, InverterSettings):
            self.title = f'Inverter "{settings.name}"'
            self._writer.retune(site, settings)

    def read(self) -> Reading | None:
        reading = super().read()
        self._heeded |= reading is not None
        return reading

    def write(self, set_point: InverterSetPoint) -> None:
        # A cap from before a restart stays until the cycle knows the frequency.
        if self._heeded or self._problem:
            self._set_point = self._above_standby(set_point)
            self._write_due.set()

    async def release(self) -> bool:
        driver, writer = self._driver, self._writer
        if not writer or not self._writes or not (writer.owes or (driver and not self._failures)):
            return True
        try:
            try:
                await writer.release(driver or await self._scan())
            except TransportError:  # it may have restarted since
                await writer.release(await self._scan())
        except (TransportError, RefusedError) as error:
            if not writer.owes:
                return True
            self._log_not_released(error)
            return bool(driver and not writer.untimed(driver) and not writer.modes.displaced)
        return True

    def _alarms_while_online(self) -> list[Alarm]:
        driver, writer = self._driver, self._writer
        if not driver or not writer or (self._asleep and not writer.owes):
            return []
        device = self.title
        alarms = [
            alarm("state-not-saved", what=f"{device} is not steered well", reason=problem)
            if isinstance(problem, StateFileError)
            else alarm("write-refused", device=device, steered="steered well", reason=problem)
            for problem in writer.problems()
        ]
        if self._asleep:
            return alarms
        if barred := writer.vars_barred(driver):
            alarms.append(alarm("var-mode-conflict", device=device, reason=barred))
        channels, shared = driver.controls.channels, writer.ceiling_pu(driver) is not None
        if self._writes and not channels:
            alarms.append(alarm("monitor-only", device=device))
        if self._writes and not all(channel.has_timer for channel in channels):
            alarms.append(alarm("no-revert-timer", device=device))
        elif shared and driver.controls.cap in writer.untimed(driver):
            alarms.append(alarm("cap-untimed", device=device))
        for channel in filter(writer.gives_way, channels):
            what = "cap" if channel.is_cap else "var set-point"
            alarms.append(alarm("other-master", device=device, what=what))
        if self._set_point.cap_w is not None and driver.device.has_battery:
            alarms.append(alarm("battery-capped", device=device))
        return alarms

    async def _read(self) -> Reading:
        driver = self._driver
        if driver is None or self._failures > 1 or self._needs_scan(driver):
            driver = await self._scan()
        try:
            reading = await driver.read()
        except MovedError:
            self._stale = True
            raise
        before, self._state = self._state, reading.state
        if (before is State.ASLEEP) != self._asleep:
            log.info("%s: %s is %s.", self._site.name, self.title, reading.state.value)
        if before is State.ASLEEP and not self._asleep:  # ratings and lengths can be wrong at night
            driver = await self._scan()
            reading = await driver.read()
        if not self._writer or not (rating := reading.rating):
            return reading
        with suppress(TransportError):  # the reading is good all the same
            await self._writer.watch(driver, always=not self._writes and not self._asleep)
        if before is State.RUNNING and reading.state is State.OFF_GRID:
            self._learn_standby(rating)
        steerable = self._steerable(self._writer, driver, rating)
        if steerable is not rating:
            reading = replace(reading, rating=steerable)
        return self._writer.see(driver, reading)

    def _steerable(self, writer: SetPointWriter, driver: ScannedDevice, rating: Rating) -> Rating:
        """Less what it cannot be told just now."""
        var_channel, cap = driver.controls
        if var_channel and (writer.vars_barred(driver) or writer.gives_way(var_channel)):
            rating = replace(rating, var_inject_max=0.0, var_absorb_max=0.0)
        lowest_pu = 1.0 if cap and writer.gives_way(cap) else self._lowest_cap_pu
        return (
            replace(rating, lowest_cap_pu=lowest_pu) if lowest_pu > rating.lowest_cap_pu else rating
        )

    def _learn_standby(self, rating: Rating) -> None:
        cap_w = self._set_point.cap_w
        if cap_w is not None and cap_w < _STANDBY_UNDER_PU * rating.w_max:
            self._lowest_cap_pu = max(2 * cap_w / rating.w_max, _STANDBY_STEP_PU) + _STANDBY_STEP_PU

    def _above_standby(self, set_point: InverterSetPoint) -> InverterSetPoint:
        """The cycle holds its set-points while the inverter is off, which would keep it off."""
        rating = self._driver and self._driver.rating
        lowest_w = self._lowest_cap_pu * rating.w_max if rating else 0.0
        low = set_point.cap_w is not None and set_point.cap_w < lowest_w
        return replace(set_point, cap_w=lowest_w) if low else set_point

    def _needs_scan(self, driver: ScannedDevice) -> bool:
        lacking = self._writer and driver.unit.profile.writable and not driver.controls.channels
        wait_s = _RESCAN_SOON_S if lacking and driver.cut_short else _RESCAN_S
        overdue = time.monotonic() - self._scanned_at_s > wait_s
        return (
            self._stale
            or self._connection != self.unit.bus.connections
            or bool((lacking or driver.cut_short) and overdue)
        )

    async def _scan(self) -> ScannedDevice:
        self._stale = True
        # A device may be silent at a wrong base, so the tries start from each in turn.
        turn = self._failures // 2 % len(BASES)
        first = self._driver.base if self._driver and turn % 2 == 0 else BASES[turn]
        bases = sorted(BASES, key=lambda base: base != first)
        settings = self._settings
        driver = self._driver = await find(self.unit, settings, bases, patient=False)
        self._stale, self._connection = settings != self._settings, self.unit.bus.connections
        self._scanned_at_s = time.monotonic()
        if self._writer:
            self._writer.attach()
        if (described := _describe(driver)) != self._described:
            log.info("%s: %s is %s.", self._site.name, self.title, described)
            self._described = described
        return driver

    async def _write(self) -> None:
        driver = self._driver
        if driver and self._writer and (self._failures or not self._needs_scan(driver)):
            try:
                await self._writer.apply(driver, self._set_point, self._asleep)
            except MovedError:
                self._stale = True


def _describe(driver: ScannedDevice) -> str:
    text = f"{printable(driver.device.title)}, read through model {driver.block.model.id}"
    if not isinstance(driver.settings, InverterSettings):
        return text
    if not (channels := driver.controls.channels):
        return f"{text}; it can only be monitored"
    takes = " and ".join("a cap" if channel.is_cap else "vars" for channel in channels)
    return (
        f"{text}; it takes {takes} through model {channels[0].block.model.id} "
        f"(profile {driver.unit.profile.name})"
    )
