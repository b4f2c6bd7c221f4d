"""Today's energy account on disk, so that a restart does not renew the budget."""

import asyncio
import logging
from collections.abc import Callable
from datetime import date

from edge_controller.limits.energy import EnergyAccount
from edge_controller.site.file import SiteFile
from edge_controller.site.state_file import StateFileError, site_state_file

log = logging.getLogger(__name__)
_EVERY_S = 900.0  # and only while energy is being lost, to spare the card


class EnergyFile:
    def __init__(self, site: SiteFile, account: Callable[[], EnergyAccount]) -> None:
        self._name, self._file, self._account = site.name, site_state_file(site, "energy"), account
        self._lost_wh = 0
        try:
            saved = self._file.load()
        except StateFileError:  # the budget is paced, so it holds from here on all the same
            saved = {}
        if saved.get("day") == date.today().toordinal():
            self._lost_wh = saved.get("lost_wh", 0)
            account().lost_kwh = self._lost_wh / 1000
            account().available_kwh = saved.get("available_wh", 0) / 1000

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_EVERY_S)
            await self.save()

    async def save(self) -> None:
        account = self._account()
        if round(1000 * account.lost_kwh) == self._lost_wh:
            return
        self._lost_wh = round(1000 * account.lost_kwh)
        entries = {"day": date.today().toordinal(), "lost_wh": self._lost_wh}
        entries["available_wh"] = round(1000 * account.available_kwh)
        try:
            await asyncio.to_thread(self._file.save, entries)
        except StateFileError as error:
            log.warning("%s: Today's lost energy is not saved: %s.", self._name, error)
