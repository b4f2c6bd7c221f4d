"""Ask each site for the minutes that the desk lacks. `docs/pilot/history.md` tells how it goes."""

import asyncio
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from pydantic import ValidationError

from edge_controller.base.cli import finish
from edge_controller.base.errors import InputError, RunError
from edge_controller.fleet.connection import Connection, connection_to
from edge_controller.fleet.desk import Desk
from edge_controller.fleet.minute_file import FILE_NAME, MinuteFile
from edge_controller.fleet.overview import Fleet
from edge_controller.mqtt import topics
from edge_controller.telemetry.history.minutes import LIMIT_BYTES, Answer, Ask, Cursor

EVERY_S = 300.0
_FIRST_PAUSE_S = 5.0  # it doubles, so that a pilot's first minutes come soon
_RETRY_S = 4.0
_SLOW_RETRY_S = 15.0  # for one that is catching up, whose link may be slow
_TRIES = 3
_STEP_S = 0.2
_ROLL_CALL_S = 2.0
_MOST_ASKED = 500  # at once; a broker drops what is beyond its queue of a thousand


@contextmanager
def minute_file(desk: Desk, to_write: bool) -> Iterator[MinuteFile]:
    path = desk.folder / FILE_NAME
    try:
        if to_write:
            desk.folder.mkdir(parents=True, exist_ok=True)
        with closing(MinuteFile(path, to_write)) as file:
            yield file
    except (sqlite3.Error, OSError) as error:
        raise InputError(
            f"{path} cannot be {'written' if to_write else 'read'}: "
            f"{getattr(error, 'strerror', None) or error}. If it is damaged, move it away, and "
            "the gateways send again what they still hold."
        ) from None


def roster(desk: Desk) -> tuple[set[str], dict[str, str]]:
    """The sites to ask, and why each other one is asked no more."""
    try:
        revoked = dict.fromkeys(desk.planned().revoked, "revoked")
        return set(desk.sites()), dict.fromkeys(desk.forgotten(), "forgotten") | revoked
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None


async def keep_collecting(desk: Desk, fleet: Fleet) -> None:
    """It runs until it is cancelled, and reports its trouble in the fleet's notices."""
    pause_s = _FIRST_PAUSE_S
    while True:
        await asyncio.sleep(pause_s)
        pause_s = min(2 * pause_s, EVERY_S)
        try:
            unfinished = await collect(desk, EVERY_S, Fleet(sorted(fleet.names)))
        except InputError as error:
            fleet.minutes_problem = f"Minutes are not being collected. {error}"
        except RunError:
            pass  # the broker, of which the fleet already tells
        else:
            full = ", ".join(site for site, why in unfinished.items() if why == "full")
            fleet.minutes_problem = (
                f"{FILE_NAME} has no more room for {full}. Move it away to start another."
                if full
                else None
            )
            if "behind" in unfinished.values():
                pause_s = _FIRST_PAUSE_S


async def collect(
    desk: Desk,
    most_s: float,
    known: Fleet | None = None,
    progress: Callable[[int], None] = lambda left: None,
) -> dict[str, str]:
    """Returns why each site that it could not bring up to date was not.

    Unless the fleet is `known`, it calls the roll. Raises RunError and InputError.
    """
    expected, shut_out = roster(desk)
    with minute_file(desk, to_write=True) as file:
        fleet = known or Fleet(())
        work = _Round(file, fleet, set(shut_out))
        work.add(expected)
        listeners = {topics.EVERY_MINUTES: work.hear}
        async with connection_to(desk.settings, fleet, listeners=listeners) as connection:
            began_s, roll_call_s = time.monotonic(), 0.0 if known else _ROLL_CALL_S
            if not known:
                await connection.call_the_roll()
            while (took_s := time.monotonic() - began_s) < most_s:
                work.add(fleet.names)
                if not work.left and took_s >= roll_call_s:
                    break
                await work.step(connection)
                progress(work.left)
    return work.unfinished


@dataclass(slots=True)
class _Question:
    after: Cursor | None
    asked_s: float
    tries: int


class _Round:
    """Each site has one question open at a time, so the slowest link sets only its own pace."""

    def __init__(self, file: MinuteFile, fleet: Fleet, shut_out: set[str]) -> None:
        self._file, self._fleet, self._known = file, fleet, shut_out
        self._due: deque[str] = deque()
        self._open: dict[str, _Question] = {}
        self._answers: dict[str, Answer] = {}
        # Its clock runs only while it listens, so that a slow disk here makes no site silent.
        self._now_s = self._answered_s = 0.0
        self.unfinished: dict[str, str] = {}

    @property
    def left(self) -> int:
        return len(self._due) + len(self._open)

    def add(self, names: set[str]) -> None:
        new = sorted(names - self._known)
        self._known.update(new)
        self._due += new
        self.unfinished |= dict.fromkeys(new, "silent")

    def hear(self, site: str, payload: bytes) -> None:
        if question := self._open.get(site):
            try:
                answer = Answer.model_validate_json(payload[:LIMIT_BYTES])
            except ValidationError:
                self.unfinished[site] = "malformed"
                return
            if answer.after == question.after:
                self._answers.setdefault(site, answer)
            else:  # it is busy with another collector
                question.tries = 0

    async def step(self, connection: Connection) -> None:
        while self._due and len(self._open) < _MOST_ASKED:
            await self._ask(connection, self._due.popleft(), 1)
        began_s = time.monotonic()
        await connection.listen(_STEP_S, lambda: bool(self._answers))
        self._now_s += min(time.monotonic() - began_s, 2 * _STEP_S)
        if answers := self._answers:
            self._answers, self._answered_s = {}, self._now_s
            await self._keep(answers)
        for site, question in list(self._open.items()):
            await self._follow_up(connection, site, question)

    async def _follow_up(self, connection: Connection, site: str, question: _Question) -> None:
        why, heard = self.unfinished[site], self._fleet.summaries.get(site)
        if why == "silent" and heard and not heard[0].release:
            self.unfinished[site] = "old-release"
            del self._open[site]
        elif self._now_s - question.asked_s > (_SLOW_RETRY_S if why == "behind" else _RETRY_S):
            if question.tries < _TRIES:
                await self._ask(connection, site, question.tries + 1)
            elif self._now_s - self._answered_s > _RETRY_S:  # or its answer may be in the queue
                del self._open[site]

    async def _ask(self, connection: Connection, site: str, tries: int) -> None:
        ask = Ask(version=1, after=self._file.cursor(site))
        self._open[site] = _Question(ask.after, self._now_s, tries)
        await connection.send(topics.ask_minutes_of(site), ask.model_dump_json())

    async def _keep(self, answers: dict[str, Answer]) -> None:
        full: set[str] = set()
        # The file must not be closed under that thread, so a signal waits for it.
        await finish(asyncio.to_thread(lambda: full.update(self._file.take(answers, time.time()))))
        for site, answer in answers.items():
            del self._open[site], self.unfinished[site]
            if site in full:
                self.unfinished[site] = "full"
            elif answer.cursor and answer.more:
                self._due.append(site)
                self.unfinished[site] = "behind"
