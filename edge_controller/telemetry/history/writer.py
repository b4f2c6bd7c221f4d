"""The history's own thread, so that a slow, full or dead disk never holds up a cycle."""

import sqlite3
import threading
from collections import deque
from contextlib import suppress

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.site.file import HistorySettings
from edge_controller.telemetry.history.store import Entry, Store, entry_of
from edge_controller.telemetry.record import Record

_BATCH_S = 4.0  # which leaves a second for the commit, of the five that a kill may lose
_MOST_WAITING = 10_000  # readings, while the disk fails; then the oldest are lost
_LAST_BATCH_S = 5.0


class Writer:
    def __init__(self, settings: HistorySettings) -> None:
        self._settings = settings
        self._waiting: deque[Entry] = deque()
        self._lock, self._closing = threading.Lock(), threading.Event()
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

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_LAST_BATCH_S)

    def _run(self) -> None:
        self._write()
        while not self._closing.wait(_BATCH_S):
            self._write()
        self._write()
        self._close_store()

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
