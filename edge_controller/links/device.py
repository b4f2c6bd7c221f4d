"""One device's own tasks, so that however slow or dead it is, the cycle does not wait for it."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import replace

from edge_controller.core.signals import RELEASED, Reading, SetPoint, State
from edge_controller.links.backoff import backoff_s
from edge_controller.links.bus import Buses, LinkError
from edge_controller.links.driver import Driver, MovedError, find
from edge_controller.links.journal import Journal
from edge_controller.links.steering import Steering
from edge_controller.links.unit import RefusedError, Unit
from edge_controller.site import DeviceSettings, InverterSettings, SiteFile
from sunspec_maps.discovery import BASES
from voltwarden_common.text import printable

log = logging.getLogger(__name__)

_LONGEST_BACKOFF_S = 8.0
_LONGEST_SHARED_BACKOFF_S = 30.0  # each try takes time from the other units on the bus
_RESCAN_S = 300.0  # for an inverter that showed no controls, in case the scan was cut short


def unit_for(settings: DeviceSettings, buses: Buses) -> Unit:
    return Unit(buses.to(settings.url), settings.unit, settings.profile_for(None, None))


def steering_for(site: SiteFile, inverter: InverterSettings) -> Steering:
    journal, control = Journal(site.state_dir, inverter), site.control
    return Steering(journal, inverter.displace_var_mode, control.timer_s, control.period_s)


class DeviceLink:
    def __init__(self, site: SiteFile, settings: DeviceSettings, buses: Buses) -> None:
        self._site = site
        self._settings = settings
        self._steering: Steering | None = None
        self.title = "The meter"
        if isinstance(settings, InverterSettings):
            self._steering = steering_for(site, settings)
            self.title = f'Inverter "{settings.name}"'
        self._writes = site.control.mode == "control"
        self.unit = unit_for(settings, buses)
        self._driver: Driver | None = None
        self._connection = 0  # the one over which it was scanned
        self._scanned_at_s = 0.0
        self._stale = True  # it needs a scan
        self._failures = 0  # in a row
        self._problem: str | None = None
        self._described = ""
        self._asleep = False
        self._reading: Reading | None = None
        self._set_point = RELEASED
        self._prompt = True
        self._read_due, self._write_due = asyncio.Event(), asyncio.Event()
        self._answered = asyncio.Event()

    async def run(self) -> None:
        # Apart, so that a device that wants its writes spaced is still read every cycle.
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._read_forever())
            if self._steering and self._writes:
                tasks.create_task(self._write_forever(self._steering))

    def poll(self) -> None:
        self._read_due.set()
        self._answered.clear()

    async def answered(self) -> None:
        """Wait for the poll, unless the last one was slow. That reading serves the next cycle."""
        if self._prompt:
            await self._answered.wait()

    def take_reading(self) -> Reading | None:
        self._prompt = self._prompt and self._answered.is_set()
        reading, self._reading = self._reading, None
        return reading

    def command(self, set_point: SetPoint) -> None:
        self._set_point = set_point
        self._write_due.set()

    async def release(self) -> None:
        """Call it once `run` has ended."""
        driver, steering = self._driver, self._steering
        if not (driver and steering and self._writes):
            return
        if self._failures and not steering.holds_something:
            return
        try:
            try:
                await steering.release(driver)
            except LinkError:  # it may have restarted since
                await steering.release(await self._scan())
        except (LinkError, RefusedError) as error:
            log.error(
                "%s: %s was not handed back, because %s. Run edge-controller release.",
                *(self._site.name, self.title, error),
            )

    def alarms(self) -> list[str]:
        if self._problem:
            where = f"{self._settings.url}, unit {self._settings.unit}"
            return [f"{self.title} ({where}) is offline, because {self._problem}. Retrying."]
        driver, steering = self._driver, self._steering
        if not driver or not steering or self._asleep:
            return []
        alarms = [f"{self.title} is not steered well, because {p}." for p in steering.problems()]
        if barred := steering.vars_barred(driver):
            alarms.append(f"{self.title} gets no var set-point, because {barred}.")
        if not driver.rating and driver.unit.profile.writable:
            alarms.append(f"{self.title} reports no rating. Give w_max in the site file.")
        if self._writes and not all(channel.has_timer for channel in driver.controls.channels):
            alarms.append(
                f"{self.title} has no working revert timer. If the daemon is killed, its "
                "set-points stay until edge-controller release is run."
            )
        return alarms

    async def _read_forever(self) -> None:
        while True:
            await self._read_due.wait()
            self._read_due.clear()
            started_s = time.monotonic()
            try:
                self._reading = await self._read()
                self._failures, self._problem = 0, None
            except LinkError as error:
                self._failures += 1
                self._stale |= self._failures > 1 or isinstance(error, MovedError)
                if self._failures > 1 or not self._driver:  # one lost frame is no news
                    self._problem = self._problem or str(error)
            self._prompt = (
                not self._failures
                and time.monotonic() - started_s < self._site.control.period_s / 2
            )
            self._answered.set()
            if self._failures > 1:
                longest_s = (
                    _LONGEST_SHARED_BACKOFF_S if self.unit.bus.shared else _LONGEST_BACKOFF_S
                )
                await asyncio.sleep(backoff_s(self._failures - 1, longest_s))

    async def _read(self) -> Reading:
        driver = self._driver
        if driver is None or self._needs_scan(driver):
            driver = await self._scan()
        reading = await driver.read()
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
        driver = self._driver = await find(self.unit, self._settings, bases, patient=False)
        self._stale, self._connection = False, self.unit.bus.connections
        self._scanned_at_s = time.monotonic()
        if self._steering:
            self._steering.attach(driver)
        if (described := _describe(driver)) != self._described:
            log.info("%s: %s is %s.", self._site.name, self.title, described)
            self._described = described
        return driver

    async def _write_forever(self, steering: Steering) -> None:
        while True:
            await self._write_due.wait()
            self._write_due.clear()
            if not self._driver or self._failures or self._needs_scan(self._driver):
                continue
            with suppress(LinkError):  # the next read meets it too, and reports it
                try:
                    await steering.apply(self._driver, self._set_point, self._asleep)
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
