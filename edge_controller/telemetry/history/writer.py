"""The history's own thread, so that a slow, full or dead disk never holds up a cycle."""

import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.site.file import HistorySettings
from edge_controller.telemetry.history.store import Entry, Store, entry_of
from edge_controller.telemetry.record import Record

log = logging.getLogger(__name__)

_BATCH_S = 4.0  # which leaves a second for the commit, of the five that a kill may lose
_MOST_WAITING = 10_000  # readings, while the disk fails; then the oldest are lost
_LAST_BATCH_S = 5.0
_LONGEST_REST_S = 1.0

# One job at a time in a process, or a hundred sites' threads would crowd out their cycles.
_turn = threading.Lock()


class Writer:
    def __init__(self, settings: HistorySettings) -> None:
        self._settings = settings
        self._waiting: deque[Entry] = deque()
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._woken = threading.Event()
        self._job: Callable[[], None] | None = None
        self._store: Store | None = None
        self.problem: Alarm | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def add(self, record: Record) -> None:
        entry = entry_of(record)
        with self._lock:
            self._waiting.append(entry)
            while len(self._waiting) * (len(entry.readings) + 1) > _MOST_WAITING:
                self._waiting.popleft()

    def after_writing(self, job: Callable[[], None]) -> None:
        """Write what waits, and then run it on this thread. It replaces one that has not begun."""
        with self._lock:
            self._job = job
        self._woken.set()

    def close(self) -> None:
        self._closing.set()
        self._woken.set()
        self._thread.join(_LAST_BATCH_S)

    def _run(self) -> None:
        self._write()
        due_s = time.monotonic() + _BATCH_S
        while not self._closing.is_set():
            self._woken.wait(due_s - time.monotonic())
            self._woken.clear()
            due_s = time.monotonic() + _BATCH_S
            self._write()
            if self._job and _turn.acquire(timeout=max(due_s - time.monotonic(), 0)):
                try:
                    self._do_the_job()
                finally:
                    _turn.release()
        self._write()
        self._close_store()

    def _do_the_job(self) -> None:
        """It then rests as long, so that months of catching up leave half of the core free."""
        with self._lock:
            job, self._job = self._job, None
        began_s = time.thread_time()
        try:
            if job and not self._closing.is_set():
                job()
        except Exception:  # the history must go on being written
            log.exception("Reading %s failed.", self._settings.path)
        self._closing.wait(min(time.thread_time() - began_s, _LONGEST_REST_S))

    def _write(self) -> None:
        path = self._settings.path
        with self._lock:
            batch, self._waiting = self._waiting, deque()
        try:
            if not path.exists():  # someone has moved it away
                self._close_store()
            self._store = self._store or Store(path, self._settings.max_mb)
            self._store.append(batch)
            self.problem = None
        except (sqlite3.Error, OSError) as error:
            reason = getattr(error, "strerror", None) or error
            self.problem = alarm("history-failed", path=path, reason=reason)
            self._close_store()
            with self._lock:
                self._waiting = batch + self._waiting

    def _close_store(self) -> None:
        store, self._store = self._store, None
        with suppress(sqlite3.Error):
            if store:
                store.close()
