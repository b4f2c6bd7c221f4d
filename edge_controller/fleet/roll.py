"""The sites that an order must account for: those planned, those once seen, and any that answer."""

import time
from collections.abc import Callable, Collection
from contextlib import suppress

from edge_controller.base.errors import InputError
from edge_controller.base.fields import NAME
from edge_controller.base.text import printable
from edge_controller.fleet.connection import Connection
from edge_controller.fleet.desk import Desk
from edge_controller.fleet.overview import Fleet
from edge_controller.fleet.planned import Planned

_LEAST_LINGER_S = 2.0


class Roll:
    """Trouble with the desk's files is a `problem`, and never keeps a stop from going out."""

    def __init__(self, desk: Desk) -> None:
        self._desk, self.settings = desk, desk.settings
        self.problem: str | None = None
        self.planned, self.known = Planned(), list(desk.settings.sites)
        self._forgotten: set[str] = set()
        try:
            self.planned, self.known = desk.planned(), desk.sites()
            self._forgotten = desk.forgotten()
        except InputError as error:
            self.problem = str(error)
        except OSError as error:
            self.problem = f"{error.filename} cannot be read ({error.strerror}). Check that file."

    def names(self, fleet: Fleet) -> list[str]:
        return sorted({*self.known, *(fleet.enrolled - self._forgotten), *fleet.summaries})

    async def call(
        self, connection: Connection, wait_s: float, wanted: Collection[str] | None = None
    ) -> None:
        """It waits for the wanted sites, or else for every one that could answer."""
        fleet = connection.fleet
        await connection.call_the_roll()
        if wanted is not None:
            await connection.listen(wait_s, lambda: fleet.summaries.keys() >= set(wanted))
            return
        revoked = set(self.planned.revoked)
        await self.wait(
            connection, wait_s, lambda: fleet.summaries.keys() >= set(self.names(fleet)) - revoked
        )

    async def wait(self, connection: Connection, wait_s: float, done: Callable[[], bool]) -> None:
        """Even once all known sites are done, one that nobody listed gets its time to answer."""
        fleet, began_s = connection.fleet, time.monotonic()
        await connection.listen(wait_s, lambda: bool(self.known) and done())
        period_s = max((summary.period_s for summary, _ in fleet.summaries.values()), default=0)
        linger_s = min(max(_LEAST_LINGER_S, 2 * period_s), wait_s)
        await connection.listen(began_s + linger_s - time.monotonic())
        await connection.listen(began_s + wait_s - time.monotonic(), done)
        with suppress(OSError):  # the broker keeps their summaries too
            self._desk.note_seen({*fleet.summaries, *(fleet.enrolled - self._forgotten)})


def check_names(roll: Roll, sites: Collection[str], where: str) -> None:
    """With no list of sites to go by, any name will do."""
    for site in sites:
        listed = site in roll.known or roll.problem or not roll.settings.sites
        if not NAME.fullmatch(site) or not listed:
            raise InputError(
                f"There is no site {printable(site)[:64]!r} in {where}. Correct the name, or add "
                "it to sites."
            )
