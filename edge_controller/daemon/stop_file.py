"""The operator's stops, kept on disk so that they outlast the gateway and the broker."""

import asyncio
import time

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.limits.stop import Order, Stops
from edge_controller.site.file import SiteFile
from edge_controller.site.state_file import StateFile, StateFileError, site_state_file

_RETRY_S = 5.0


class StopFile:
    def __init__(self, site: SiteFile) -> None:
        self._file: StateFile = site_state_file(site, "stop")
        self._problem: str | None = None
        self._due = asyncio.Event()
        try:
            self.stops = Stops(self._file.load())
        except StateFileError:  # it may have said stop
            self.stops = Stops({"site": 0})
            self._problem = f"{self._file.path} cannot be read, so it counts as a stop. Resume it"

    def move_to(self, site: SiteFile) -> None:
        if site_state_file(site, "stop").path != self._file.path:
            self._file = site_state_file(site, "stop")
            self._due.set()

    def hear(self, scope: str, order: Order) -> None:
        if self.stops.hear(scope, order, time.monotonic()):
            self._due.set()

    def alarms(self) -> list[Alarm]:
        what = "The operator's order is not safely noted"
        return [alarm("state-not-saved", what=what, reason=self._problem)] if self._problem else []

    async def run(self) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            try:
                await asyncio.to_thread(self._file.save, self.stops.in_force)
                self._problem = None
            except StateFileError as error:
                self._problem = str(error)
                await asyncio.sleep(_RETRY_S)
                self._due.set()
