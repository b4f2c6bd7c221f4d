"""Read a history, also while the daemon writes it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from edge_controller.base.errors import InputError
from edge_controller.telemetry.history import schema

_CHUNK = 50_000  # cycles; one long read would keep the write-ahead log from being emptied


@contextmanager
def opened(path: Path) -> Iterator[sqlite3.Connection]:
    if not os.path.isfile(path):  # noqa: PTH113 - it must not raise
        raise InputError(f"There is no history at {path}. The daemon makes it when it first runs.")
    # In a read-only folder, SQLite can open the file only if told that nothing writes it.
    at_rest = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
    uri = f"{path.resolve().as_uri()}?{'immutable=1' if at_rest else 'mode=ro'}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as database:
            schema.check(database)
            yield database
    except sqlite3.Error as error:
        raise InputError(
            f"{path} cannot be read: {error}. Give the file that [history] names, or a copy from "
            "edge-controller export --db."
        ) from None


def ends(database: sqlite3.Connection) -> tuple[int, int] | None:
    """The ids of the first cycle and the last."""
    first, last = (
        database.execute(f"SELECT {end}(id) FROM cycles").fetchone()[0] for end in ("min", "max")
    )
    return None if first is None else (first, last)


def chunks(database: sqlite3.Connection) -> Iterator[tuple[int, int]]:
    """Ranges of cycle ids, both ends included."""
    first, last = ends(database) or (1, 0)
    for start in range(first, last + 1, _CHUNK):
        yield start, min(start + _CHUNK - 1, last)
