"""A SunSpec inverter or meter, scanned again whenever its map may have changed."""

import logging
import time
from dataclasses import replace

from edge_controller.core.signals import RELEASED, Reading, SetPoint, State
from edge_controller.links.bus import Buses, LinkError
from edge_controller.links.driver import Driver, MovedError, find
from edge_controller.links.journal import device_journal
from edge_controller.links.polled import PolledLink
from edge_controller.links.steering import Steering
from edge_controller.links.unit import RefusedError
from edge_controller.site import SiteFile
from edge_controller.site_devices import DeviceSettings, InverterSettings
from sunspec_maps.discovery import BASES
from voltwarden_common.text import printable

log = logging.getLogger(__name__)

_RESCAN_S = 300.0  # for an inverter that showed no controls, in case the scan was cut short


def steering_for(site: SiteFile, inverter: InverterSettings) -> Steering:
    journal, control = device_journal(site, "displaced", inverter), site.control
    return Steering(journal, inverter.displace_var_mode, control.timer_s, control.period_s)


class DeviceLink(PolledLink[Reading]):
    def __init__(self, site: SiteFile, settings: DeviceSettings, buses: Buses) -> None:
        title = "The load meter" if settings is site.load_meter else "The meter"
        self._steering: Steering | None = None
        if isinstance(settings, InverterSettings):
            self._steering = steering_for(site, settings)
            title = f'Inverter "{settings.name}"'
        super().__init__(site, settings, buses, title)
        self._settings = settings
        self._driver: Driver | None = None
        self._connection = 0  # the one over which it was scanned
        self._scanned_at_s = 0.0
        self._stale = True  # it needs a scan
        self._described = ""
        self._asleep = False
        self._set_point = RELEASED

    @property
    def holding(self) -> bool:
        return bool(self._steering and self._steering.holds_something)

    def retune(self, site: SiteFile, settings: DeviceSettings) -> None:
        """For the same device, after a reload."""
        self._stale |= settings != self._settings
        self._site, self._settings = site, settings
        if self._steering and isinstance(settings, InverterSettings):
            self.title, control = f'Inverter "{settings.name}"', site.control
            self._steering.retune(settings.displace_var_mode, control.timer_s, control.period_s)

    def command(self, set_point: SetPoint) -> None:
        self._set_point = set_point
        self._write_due.set()

    async def release(self) -> bool:
        driver, steering = self._driver, self._steering
        if not (driver and steering and self._writes):
            return True
        if self._failures and not steering.holds_something:
            return True
        try:
            try:
                await steering.release(driver)
            except LinkError:  # it may have restarted since
                await steering.release(await self._scan())
        except (LinkError, RefusedError) as error:
            self._log_not_released(error)
            return steering.ends_by_itself(driver)
        return True

    def _alarms_while_online(self) -> list[str]:
        driver, steering = self._driver, self._steering
        if not driver or not steering or self._asleep:
            return []
        alarms = [f"{self.title} is not steered well, because {p}." for p in steering.problems()]
        if barred := steering.vars_barred(driver):
            alarms.append(f"{self.title} gets no var set-point, because {barred}.")
        if self._writes and not driver.controls.channels:
            alarms.append(f"{self.title} can only be monitored. edge-controller scan says why.")
        if self._writes and not all(channel.has_timer for channel in driver.controls.channels):
            alarms.append(
                f"{self.title} has no working revert timer. If the daemon is killed, its "
                "set-points stay until edge-controller release is run."
            )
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
        was_asleep, self._asleep = self._asleep, reading.state is State.ASLEEP
        if was_asleep != self._asleep:
            log.info("%s: %s is %s.", self._site.name, self.title, reading.state.value)
        if was_asleep and not self._asleep:  # ratings and lengths can be wrong at night
            driver = await self._scan()
            reading = await driver.read()
        if reading.rating and self._steering and self._steering.vars_barred(driver):
            rating = replace(reading.rating, var_inject_max=0.0, var_absorb_max=0.0)
            return replace(reading, rating=rating)
        return reading

    def _needs_scan(self, driver: Driver) -> bool:
        lacking = self._steering and driver.unit.profile.writable and not driver.controls.channels
        overdue = time.monotonic() - self._scanned_at_s > _RESCAN_S
        return (
            self._stale
            or self._connection != self.unit.bus.connections
            or bool(lacking and overdue)
        )

    async def _scan(self) -> Driver:
        self._stale = True
        # A device may be silent at a wrong base, so the tries start from each in turn.
        turn = self._failures // 2 % len(BASES)
        first = self._driver.base if self._driver and turn % 2 == 0 else BASES[turn]
        bases = sorted(BASES, key=lambda base: base != first)
        settings = self._settings
        driver = self._driver = await find(self.unit, settings, bases, patient=False)
        self._stale, self._connection = settings != self._settings, self.unit.bus.connections
        self._scanned_at_s = time.monotonic()
        if self._steering:
            self._steering.attach(driver)
        if (described := _describe(driver)) != self._described:
            log.info("%s: %s is %s.", self._site.name, self.title, described)
            self._described = described
        return driver

    async def _write(self) -> None:
        if self._driver and self._steering and not self._needs_scan(self._driver):
            try:
                await self._steering.apply(self._driver, self._set_point, self._asleep)
            except MovedError:
                self._stale = True


def _describe(driver: Driver) -> str:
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
