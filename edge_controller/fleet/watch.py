"""Keep what is known of the fleet fresh, from the broker and from the desk's files."""

import asyncio
import math
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from edge_controller.base.errors import InputError, RunError
from edge_controller.fleet.connection import Connection, connection_to
from edge_controller.fleet.desk import Desk, open_desk
from edge_controller.fleet.overview import Fleet
from edge_controller.fleet.view import HEARTBEAT_S, SILENT_S, Roster, View

_RETRY_S = 3.0
_REREAD_S = 2.0
_REJOIN_S = 20.0  # for the gateways to find a broker that has come back
_DESK_FILES = (".toml", ".json", ".jsonl")


class Watch:
    def __init__(self, where: str, every_s: float | None = None) -> None:
        """With no `every_s` it lives on the heartbeats."""
        self.desk, self.fleet = open_desk(where), Fleet(())
        self.fleet.problem = "Connecting to the broker."
        self._where, self._every_s = where, every_s
        self._roster, self._files = Roster(sites=set(self.desk.settings.sites)), self._stamps()
        self._connected_at_s = -math.inf
        self._unreadable: str | None = None
        self._unwritable: str | None = None
        self._noted_at_s, self._skew_s = -math.inf, time.time() - time.monotonic()
        try:
            self._roster = _roster_of(self.desk)
        except (InputError, OSError) as error:
            self._unreadable = self._in_words(error)

    def view(self) -> View:
        problems = [problem for problem in (self._unreadable, self._unwritable) if problem]
        now_s, rounds_s = self._now_s(), 3 * (self._every_s or HEARTBEAT_S) + 5
        # What was heard before an outage does not stand for a site that has not come back.
        silent_s = min(rounds_s, SILENT_S, max(now_s - self._connected_at_s, _REJOIN_S))
        roster = replace(self._roster, problems=problems)
        return View(self.fleet, roster, now_s, silent_s)

    async def once(self, wait_s: float) -> None:
        fleet, roster = self.fleet, self._roster
        async with connection_to(self.desk.settings, fleet) as connection:
            fleet.problem = None
            await connection.call_the_roll()
            # Without a list, there is no telling that the last site has answered.
            listed = self.desk.settings.sites or roster.intended
            gone = {*roster.forgotten, *roster.revoked}
            awaited = roster.sites - gone

            def all_answered() -> bool:
                heard = fleet.summaries.keys()
                return bool(listed) and awaited <= heard and fleet.enrolled - gone <= heard

            await connection.listen(wait_s, all_answered)
        self._note_seen()

    async def keep_hearing(self) -> None:
        """A broker that fails at the start is a mistake. Later, it is retried."""
        connected = False
        while True:
            try:
                async with connection_to(self.desk.settings, self.fleet) as connection:
                    self._connected_at_s = self._now_s()
                    connected, self.fleet.problem = True, None
                    await self._listen(connection)
            except (InputError, RunError) as error:
                if not connected:
                    raise
                self.fleet.problem = f"{error} Retrying."
                self.fleet.orders.clear()  # a broker that comes back may have lost them
                await asyncio.sleep(_RETRY_S)

    async def keep_reading(self) -> None:
        while True:
            await asyncio.sleep(_REREAD_S)
            await asyncio.to_thread(self._reread)
            await asyncio.to_thread(self._note_seen)

    def _now_s(self) -> float:
        """After a sleep, what was heard before it must be as old as it really is."""
        wall_s, now_s = time.time(), time.monotonic()
        self.fleet.slept_s = max(self.fleet.slept_s, wall_s - now_s - self._skew_s)
        return now_s + self.fleet.slept_s

    async def _listen(self, connection: Connection) -> None:
        await connection.call_the_roll()
        while True:
            await connection.listen(self._every_s or HEARTBEAT_S)
            if self._every_s:
                await connection.call_the_roll()

    def _reread(self) -> None:
        """What cannot be read leaves the last roster in force."""
        if (files := self._stamps()) == self._files and not self._unreadable:
            return
        try:
            desk = open_desk(self._where)
            self.desk, self._roster, self._files = desk, _roster_of(desk), files
            self._unreadable = None
        except (InputError, OSError) as error:
            self._unreadable = self._in_words(error)

    def _note_seen(self) -> None:
        """A forgotten site comes back only if it has spoken since the last time."""
        roster, now_s, heard = self._roster, self._now_s(), self.fleet.summaries.copy()
        spoke = {name for name, (_, at_s) in heard.items() if at_s >= self._noted_at_s}
        new = (spoke | (self.fleet.enrolled - roster.forgotten)) - roster.sites - roster.revoked
        try:
            if new and not self._unreadable:
                self.desk.note_seen(new)
            self._unwritable, self._noted_at_s = None, now_s
        except OSError as error:
            self._unwritable = (
                f"New sites cannot be noted in {self.desk.folder} ({error.strerror}), so a stop "
                "may overlook one that falls silent. Make that folder writable."
            )

    def _stamps(self) -> Collection[tuple[Path, int, int]]:
        with suppress(OSError):
            paths = [path for path in self.desk.folder.iterdir() if path.suffix in _DESK_FILES]
            paths += [] if "://" in self._where else [Path(self._where)]
            return {(path, (stat := path.stat()).st_mtime_ns, stat.st_size) for path in paths}
        return set()

    def _in_words(self, error: InputError | OSError) -> str:
        cause = str(error)
        if isinstance(error, OSError):
            cause = f"{error.filename or self.desk.folder} cannot be read ({error.strerror})."
        return f"{cause} The list of sites and their settings may be out of date."


def _roster_of(desk: Desk) -> Roster:
    planned = desk.planned()
    return Roster(
        sites=set(desk.sites()),
        groups={name: site.group for name, site in planned.sites.items()},
        intended=desk.intended(),
        forgotten=desk.forgotten(),
        revoked=set(planned.revoked),
    )
