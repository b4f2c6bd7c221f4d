"""Answer the desk from the history. The gateway keeps nothing of what it has sent."""

import sqlite3
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from pydantic_core import to_json

from edge_controller.base.errors import InputError
from edge_controller.telemetry.history.minutes import (
    LIMIT_BYTES,
    Answer,
    Ask,
    Cursor,
    Situation,
    Unit,
)
from edge_controller.telemetry.history.reader import ends, opened
from edge_controller.telemetry.history.sums import Head, Row, sums

_ROOM_BYTES = LIMIT_BYTES - 500  # less the cursors and the keys
_ROW_BYTES = {Situation: 66, Unit: 42}  # seldom more
_MOST_READ = 30_000  # cycles and readings at once, so that the next commit does not wait long

_SHAPE = """
SELECT period_s, (SELECT count(*) FROM readings WHERE cycle = cycles.id)
FROM cycles JOIN situations ON situations.id = situation WHERE cycles.id >= ? ORDER BY cycles.id
LIMIT 1
"""


def answer(path: Path, site: str, ask: Ask) -> str:
    """As much of what follows the cursor as one message holds."""
    try:
        with opened(path) as database:
            database.execute("BEGIN")  # so that all its queries see the same cycles
            return _answer(database, site, ask.after).as_json()
    except (InputError, OSError, ValueError):
        return ask.refused("unreadable")


def _answer(database: sqlite3.Connection, site: str, after: Cursor | None) -> Answer:
    oldest, newest = ends(database) or (1, 0)
    known = after if after and _is_in(database, after, oldest) else None
    if known and known.rows_sent:
        first, last, sent = known.first, known.last, known.rows_sent
    else:
        first, sent = known.last + 1 if known else oldest, 0
        if first > newest:
            return Answer(version=1, after=after)
        last = min(first + _cycles_that_fit(database, first) - 1, newest)
    last, last_ms = database.execute(
        "SELECT id, unix_ms FROM cycles WHERE id >= ? ORDER BY id LIMIT 1", (last,)
    ).fetchone()
    # Cycles that it recorded under another name are not this login's to speak for.
    rows = [(head, row) for name, head, row in sums(database, first, last) if name == site]
    rows.sort(key=lambda pair: pair[1][0])
    series = _fitting(rows[sent:])
    sent += sum(map(len, series.values()))
    rows_sent = sent if sent < len(rows) else 0
    return Answer.model_validate(
        {
            "version": 1,
            "after": after,
            "cursor": Cursor(first=first, last=last, last_ms=last_ms, rows_sent=rows_sent),
            "anew": known is None,
            "more": bool(rows_sent) or last < newest,
            "voltages": [pair for pair in series.items() if isinstance(pair[0], Situation)],
            "powers": [pair for pair in series.items() if isinstance(pair[0], Unit)],
        }
    )


def _is_in(database: sqlite3.Connection, cursor: Cursor, oldest: int) -> bool:
    found = database.execute("SELECT unix_ms FROM cycles WHERE id = ?", (cursor.last,)).fetchone()
    whole = oldest <= cursor.first and cursor.last - cursor.first < _MOST_READ
    return bool(found == (cursor.last_ms,) and (whole or not cursor.rows_sent))


def _cycles_that_fit(database: sqlite3.Connection, first: int) -> int:
    """A guess. One that is too high only takes another answer."""
    period_s, inverters = database.execute(_SHAPE, (first,)).fetchone()
    minutes = _ROOM_BYTES / (_ROW_BYTES[Situation] + inverters * _ROW_BYTES[Unit])
    return max(1, min(int(max(minutes, 1) * 60 / period_s), _MOST_READ // (inverters + 1)))


def _fitting(rows: Sequence[tuple[Head, Row]]) -> dict[Head, list[Row]]:
    series, room = defaultdict[Head, list[Row]](list), _ROOM_BYTES
    for head, row in rows:
        room -= len(to_json(row)) + 1 + (0 if head in series else len(to_json([head, []])) + 1)
        if room < 0:
            break
        series[head].append(row)
    return series
