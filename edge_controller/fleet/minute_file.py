"""The minutes that the desk has collected, in one SQLite file. Its methods raise sqlite3.Error."""

import json
import os
import sqlite3
import struct
import zlib
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from edge_controller.telemetry.history.minutes import (
    Answer,
    Cursor,
    Powers,
    Situation,
    Unit,
    Voltages,
)
from edge_controller.telemetry.history.schema import ForeignError, is_blank, pragma
from edge_controller.telemetry.history.sums import Head, Row

FILE_NAME = "minutes.db"
MOST_ROWS = 10_000_000  # of one site: nine years, with one inverter

_APPLICATION_ID = 0x56574D49  # "VWMI"
_VERSION = 1
_BLOCK_ROWS = 1024
_BLOCK_COST = 64  # in rows, so that a great many small blocks fill a site's share too
_SAFE_S = 366 * 86_400  # from being pushed out, so that a stolen gateway cannot erase its past

# A site's source goes up with each history that it has had, since those may overlap.
_TABLES = f"""
PRAGMA journal_mode = WAL;
BEGIN IMMEDIATE;
PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {_VERSION};
CREATE TABLE IF NOT EXISTS sites (
    name TEXT PRIMARY KEY, cursor TEXT, source INTEGER NOT NULL DEFAULT 0,
    used INTEGER NOT NULL DEFAULT 0, problem TEXT
);
CREATE TABLE IF NOT EXISTS blocks (
    id INTEGER PRIMARY KEY,
    site TEXT NOT NULL, source INTEGER NOT NULL, head TEXT NOT NULL, count INTEGER NOT NULL,
    first_minute INTEGER NOT NULL, last_minute INTEGER NOT NULL, kept_s INTEGER NOT NULL,
    packed BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS by_head ON blocks (site, source, head);
CREATE INDEX IF NOT EXISTS by_age ON blocks (site, kept_s);
COMMIT;
"""


class Block(NamedTuple):
    source: int
    head: Head
    rows: bytes  # of little-endian 64-bit numbers


class MinuteFile:
    def __init__(self, path: Path, to_write: bool) -> None:
        """To read, it stays as it was when it was opened. One thread at a time may use it."""
        at_rest = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
        how = "mode=rwc" if to_write else "immutable=1" if at_rest else "mode=ro"
        database = self._database = sqlite3.connect(
            f"{path.resolve().as_uri()}?{how}", uri=True, timeout=30, check_same_thread=False
        )
        try:
            if is_blank(database):
                if not to_write:
                    database.close()
                    database = self._database = sqlite3.connect(":memory:")
                database.executescript(_TABLES)
            if pragma(database, "application_id") != _APPLICATION_ID:
                raise ForeignError("it is not a desk's minutes")
            if (version := pragma(database, "user_version")) != _VERSION:
                raise ForeignError(f"its format {version} needs a later version of Voltwarden")
            # A power cut may then undo the last answers, with their cursors, so they come again.
            database.execute("PRAGMA synchronous = NORMAL" if to_write else "BEGIN")
        except sqlite3.Error:
            database.close()
            raise

    def close(self) -> None:
        self._database.close()

    def problems(self) -> dict[str, str | None]:
        """For each site that ever answered: why its last answer added nothing."""
        return dict(self._database.execute("SELECT name, problem FROM sites"))

    def cursor(self, site: str) -> Cursor | None:
        found = self._database.execute("SELECT cursor FROM sites WHERE name = ?", (site,))
        [text] = found.fetchone() or [None]
        return Cursor.model_validate_json(text) if text else None

    def blocks(self, site: str, first_minute: int, last_minute: int) -> Iterator[Block]:
        """Those that may hold any of these minutes."""
        for source, text, packed in self._database.execute(
            "SELECT source, head, packed FROM blocks "
            "WHERE site = ? AND last_minute >= ? AND first_minute <= ?",
            (site, first_minute, last_minute),
        ):
            values = json.loads(text)
            head = Unit(*values) if len(values) == len(Unit._fields) else Situation(*values)
            yield Block(source, head, _unpacked(packed, head))

    def take(self, answers: dict[str, Answer], now_s: float) -> list[str]:
        """Returns the sites that it has no room for.

        Only an answer to the cursor that is kept counts, so two collectors double nothing.
        """
        with self._database as database:
            database.execute("BEGIN IMMEDIATE")
            due = [site for site, answer in answers.items() if answer.after == self.cursor(site)]
            return [site for site in due if self._take(site, answers[site], int(now_s)) == "full"]

    def _take(self, site: str, answer: Answer, now_s: int) -> str | None:
        run = self._database.execute
        run("INSERT OR IGNORE INTO sites (name) VALUES (?)", (site,))
        source, used = run("SELECT source, used FROM sites WHERE name = ?", (site,)).fetchone()
        problem: str | None = answer.refusal
        if answer.cursor and not problem:
            if (used := self._made_room(site, used, now_s)) >= MOST_ROWS:
                problem = "full"
            else:
                source += answer.anew
                series: list[tuple[Head, Sequence[Row]]] = [*answer.voltages, *answer.powers]
                for head, rows in series:
                    used += self._append(site, source, head, rows, now_s) if rows else 0
                cursor = answer.cursor.model_dump_json()
                run("UPDATE sites SET cursor = ? WHERE name = ?", (cursor, site))
        run(
            "UPDATE sites SET source = ?, used = ?, problem = ? WHERE name = ?",
            (source, used, problem, site),
        )
        return problem

    def _made_room(self, site: str, used: int, now_s: int) -> int:
        """By when they came, and not by their dates, which a site's clock sets."""
        oldest = "SELECT id, count FROM blocks WHERE site = ? AND kept_s < ? ORDER BY kept_s, id"
        while used >= MOST_ROWS and (
            found := self._database.execute(oldest, (site, now_s - _SAFE_S)).fetchone()
        ):
            self._database.execute("DELETE FROM blocks WHERE id = ?", found[:1])
            used -= found[1] + _BLOCK_COST
        return used

    def _append(self, site: str, source: int, head: Head, rows: Sequence[Row], now_s: int) -> int:
        """Returns how much of the site's share it took."""
        key, minutes = (site, source, json.dumps(head)), [row[0] for row in rows]
        raw = struct.pack(f"<{len(rows) * len(rows[0])}q", *chain.from_iterable(rows))
        last = self._database.execute(
            "SELECT id, count, first_minute, last_minute, packed FROM blocks "
            "WHERE site = ? AND source = ? AND head = ? ORDER BY id DESC LIMIT 1",
            key,
        ).fetchone()
        number, count = None, len(rows)
        if last and last[1] < _BLOCK_ROWS:
            number, count, minutes = last[0], last[1] + count, [*minutes, *last[2:4]]
            raw = _unpacked(last[4], head) + raw
        self._database.execute(
            "REPLACE INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (number, *key, count, min(minutes), max(minutes), now_s, _packed(raw, head)),
        )
        return len(rows) + _BLOCK_COST * (number is None)


def _row_bytes(head: Head) -> int:
    return 8 * len((Powers if isinstance(head, Unit) else Voltages)._fields)


def _packed(raw: bytes, head: Head) -> bytes:
    """Like bytes of like numbers go side by side, which zlib makes much more of."""
    width = _row_bytes(head)
    return zlib.compress(b"".join(raw[k::width] for k in range(width)))


def _unpacked(packed: bytes, head: Head) -> bytes:
    try:
        planes, width = zlib.decompress(packed), _row_bytes(head)
    except zlib.error:
        raise sqlite3.DatabaseError("a block of it is damaged") from None
    raw, count = bytearray(len(planes)), len(planes) // width
    zeros = bytes(count)  # as most of them are
    for k in range(width):
        if (plane := planes[k * count : (k + 1) * count]) != zeros:
            raw[k::width] = plane
    return bytes(raw)
