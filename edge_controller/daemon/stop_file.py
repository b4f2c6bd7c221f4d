"""The operator's stops, kept on disk so that they outlast the gateway and the broker."""

import asyncio
import time

from edge_controller.limits.stop import Order, Stops
from edge_controller.site.file import SiteFile
from edge_controller.site.state_file import StateFile, StateFileError, site_state_file

_RETRY_S = 5.0


class StopFile:
    def __init__(self, site: SiteFile) -> None:
        self._journal: StateFile = site_state_file(site, "stop")
        self._problem: str | None = None
        self._due = asyncio.Event()
        try:
            self.stops = Stops(self._journal.load())
        except StateFileError:  # it may have said stop
            self.stops = Stops({"site": 0})
            self._problem = (
                f"{self._journal.path} cannot be read, so it counts as a stop. Resume it"
            )

    def move_to(self, site: SiteFile) -> None:
        if site_state_file(site, "stop").path != self._journal.path:
            self._journal = site_state_file(site, "stop")
            self._due.set()

    def hear(self, scope: str, order: Order) -> None:
        if self.stops.hear(scope, order, time.monotonic()):
            self._due.set()

    def alarms(self) -> list[str]:
        return [f"The operator's order is not safely noted: {self._problem}."] * bool(self._problem)

    async def run(self) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            try:
                await asyncio.to_thread(self._journal.save, self.stops.in_force)
                self._problem = None
            except StateFileError as error:
                self._problem = str(error)
                await asyncio.sleep(_RETRY_S)
                self._due.set()
