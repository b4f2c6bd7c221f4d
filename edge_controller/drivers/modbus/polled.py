"""A device with its own tasks, so that the cycle does not wait for a slow or dead one."""

import asyncio
import logging
import math
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Generic, TypeVar

from edge_controller.base.backoff import backoff_s, longest_backoff_s
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.unit import Unit
from edge_controller.site.device_tables import UnitSettings
from edge_controller.site.file import SiteFile

_LONGEST_SHARED_BACKOFF_S = 30.0  # each try takes time from the other units on the bus

_OWED_RETRY_S = 5.0

log = logging.getLogger(__name__)
T = TypeVar("T")


def unit_for(settings: UnitSettings, buses: Buses) -> Unit:
    return Unit(buses.to(settings.url), settings.unit, settings.profile_for(None, None))


class PolledDriver(ABC, Generic[T]):
    def __init__(self, site: SiteFile, settings: UnitSettings, buses: Buses, title: str) -> None:
        self.title = title
        self.unit = unit_for(settings, buses)
        self._site = site
        self._where = f"{settings.url}, unit {settings.unit}"
        self._failures = 0  # in a row
        self._problem: str | None = None
        self._reading: T | None = None
        self._prompt = True
        self._read_due, self._write_due = asyncio.Event(), asyncio.Event()
        self._answered = asyncio.Event()

    @property
    @abstractmethod
    def holding(self) -> bool:
        """The device may hold a command of ours."""

    @property
    @abstractmethod
    def _letting_go(self) -> bool:
        """It holds a command of ours that is no longer wanted."""

    @property
    def _writes(self) -> bool:
        """A site that is reloaded into shadow mode must still release."""
        return self._site.control.mode == "control" or self.holding

    async def run(self) -> None:
        # Apart, so that a device that wants its writes spaced is still read every cycle.
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._read_forever())
            tasks.create_task(self._write_forever())

    def poll(self) -> None:
        self._read_due.set()
        self._answered.clear()

    async def answered(self) -> None:
        """Wait for the poll, unless the last one was slow. That reading serves the next cycle."""
        if self._prompt:
            await self._answered.wait()

    def read(self) -> T | None:
        self._prompt = self._prompt and self._answered.is_set()
        reading, self._reading = self._reading, None
        return reading

    def alarms(self) -> list[Alarm]:
        if self._problem:
            return [
                alarm("device-offline", device=self.title, where=self._where, reason=self._problem)
            ]
        return self._alarms_while_online()

    @abstractmethod
    async def release(self) -> bool:
        """Call it once `run` has ended. False if it may hold a command of ours for good."""

    @abstractmethod
    async def _read(self) -> T: ...

    @abstractmethod
    async def _write(self) -> None: ...

    @abstractmethod
    def _alarms_while_online(self) -> list[Alarm]: ...

    def _log_not_released(self, error: Exception) -> None:
        log.error(
            "%s: %s was not handed back, because %s. Run edge-controller release.",
            *(self._site.name, self.title, error),
        )

    async def _read_forever(self) -> None:
        while True:
            await self._read_due.wait()
            self._read_due.clear()
            started_s = time.monotonic()
            try:
                self._reading = await self._read()
                self._failures, self._problem = 0, None
            except TransportError as error:
                self._failures += 1
                if self._failures > 1:  # one lost frame is no news
                    self._problem = self._problem or str(error)
            quick = time.monotonic() - started_s < self._site.control.period_s / 2
            self._prompt = quick and not self._failures
            self._answered.set()
            if self._failures > 1:
                longest_s = (
                    _LONGEST_SHARED_BACKOFF_S
                    if self.unit.bus.shared
                    else longest_backoff_s(self._site.control.period_s)
                )
                await asyncio.sleep(backoff_s(self._failures - 1, longest_s))

    async def _write_forever(self) -> None:
        tried_at_s = -math.inf
        while True:
            await self._write_due.wait()
            self._write_due.clear()
            # A device that fails to give its readings may still take what lets it go.
            owed = self._letting_go and time.monotonic() - tried_at_s > _OWED_RETRY_S
            if self._writes and (owed or not self._failures):
                tried_at_s = time.monotonic() if self._failures else -math.inf
                with suppress(TransportError):  # reads meet it too, or the writer reports it
                    await self._write()
