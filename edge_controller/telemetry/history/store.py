"""Append batches of cycles to the file, and keep it under its cap."""

import math
import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from edge_controller.telemetry.history import schema
from edge_controller.telemetry.history.schema import BP, pragma
from edge_controller.telemetry.record import Record

Values = tuple[object, ...]

_FULL = 0.8  # of the cap; the rest is for the write-ahead log
_LOG_SHARE = 0.05
_MOST_PRUNED = 5000  # cycles at once, so that the log stays small


# Those that had begun anew before the first cycle that is kept.
_PRUNE_ALARMS = """
DELETE FROM alarms WHERE since_ms < (
    SELECT max(since_ms) FROM alarms AS later WHERE later.text = alarms.text
    AND later.since_ms <= (SELECT unix_ms FROM cycles ORDER BY id LIMIT 1)
)
"""


class Entry(NamedTuple):
    """One cycle, as plain values."""

    unix_ms: int
    situation: Values
    numbers: Values
    readings: list[tuple[Values, Values]]  # an inverter, and its numbers
    alarms: Sequence[Values] = ()


def entry_of(record: Record) -> Entry:
    site, decision, control = record.site, record.decision, record.site.control
    readings: list[tuple[Values, Values]] = []
    inverters = zip(site.inverter, record.readings.inverters, decision.written, strict=True)
    for table, reading, set_point in inverters:
        commanded = _whole(set_point.cap_w), _whole(set_point.q_var)
        if reading is None:
            readings.append(((table.name, "no reading", 0, 0), (None, None, None, *commanded)))
            continue
        size = (reading.rating.w_max, reading.rating.va_max) if reading.rating else (0, 0)
        v_pu = max((v_pu for v_pu in reading.voltages_pu if v_pu is not None), default=None)
        measured = _whole(v_pu, BP), _whole(reading.p_w), _whole(reading.q_var)
        readings.append(((table.name, reading.state.value, *size), (*measured, *commanded)))
    values_pu = *(record.voltage_pu or (None, None)), decision.applied_var_share
    return Entry(
        unix_ms=round(1000 * record.unix_s),
        situation=(
            *(site.name, control.period_s, control.v_min_pu, control.v_max_pu, record.utc_offset_s),
            *(
                record.mode.value,
                decision.law or "",
                record.reason,
                "\n".join(a.text for a in record.alarms),
            ),
        ),
        numbers=tuple(_whole(value, BP) for value in (*values_pu, decision.applied_cap_pu)),
        readings=readings,
        alarms=[(a.text, round(1000 * a.since_unix_s), a.code, a.severity) for a in record.alarms],
    )


class Store:
    """Its methods raise sqlite3.Error or OSError."""

    def __init__(self, path: Path, max_mb: float) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        database = self._database = sqlite3.connect(path, timeout=1.0)
        try:
            if schema.is_blank(database):
                schema.create(database)
            schema.check(database)
            page_bytes = pragma(database, "page_size")
            pages = 1e6 * max_mb / page_bytes
            self._most_pages, log_pages = _FULL * pages, min(round(_LOG_SHARE * pages), 1000)
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -256;"
                f"PRAGMA wal_autocheckpoint = {log_pages};"
                f"PRAGMA journal_size_limit = {log_pages * page_bytes};"
                f"{schema.ALARM_TABLE}"
            )
        except sqlite3.Error:
            database.close()
            raise

    def close(self) -> None:
        self._database.close()

    def append(self, entries: Sequence[Entry]) -> None:
        """All of them or none."""
        self._make_room()
        database, known = self._database, dict[tuple[str, Values], int]()

        def id_of(table: str, values: Values) -> int:
            if (table, values) not in known:
                known[table, values] = self._id_of(table, values)
            return known[table, values]

        with database:
            alarms = {alarm for entry in entries for alarm in entry.alarms}
            database.executemany("INSERT OR IGNORE INTO alarms VALUES (?, ?, ?, ?)", alarms)
            for entry in entries:
                cycle = database.execute(
                    "INSERT INTO cycles VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                    (entry.unix_ms, id_of("situations", entry.situation), *entry.numbers),
                ).lastrowid
                database.executemany(
                    "INSERT INTO readings VALUES (?, ?, ?, ?, ?, ?, ?)",
                    [(cycle, id_of("inverters", who), *numbers) for who, numbers in entry.readings],
                )

    def _id_of(self, table: str, values: Values) -> int:
        database = self._database
        columns = [column[1] for column in database.execute(f"PRAGMA table_info({table})")][1:]
        match = " AND ".join(f"{column} = ?" for column in columns)
        if found := database.execute(f"SELECT id FROM {table} WHERE {match}", values).fetchone():
            return int(found[0])
        marks = ", ?" * len(values)
        return database.execute(f"INSERT INTO {table} VALUES (NULL{marks})", values).lastrowid or 0

    def _make_room(self) -> None:
        """The oldest cycles go, and their pages are used again."""
        database = self._database
        for _ in range(20):  # a cap that was lowered is reached over several batches
            pages = pragma(database, "page_count")
            if pages > 1.03 * self._most_pages:
                database.executescript("PRAGMA incremental_vacuum(500)")
            first, last = (
                database.execute(f"SELECT {end}(id) FROM cycles").fetchone()[0] or 0
                for end in ("min", "max")
            )
            if pages - pragma(database, "freelist_count") < self._most_pages or first == last:
                return
            kept_from = first + min(math.ceil((last - first) / 50), _MOST_PRUNED)
            with database:
                database.execute("DELETE FROM readings WHERE cycle < ?", (kept_from,))
                database.execute("DELETE FROM cycles WHERE id < ?", (kept_from,))
                database.execute(_PRUNE_ALARMS)


def _whole(value: float | None, scale: int = 1) -> int | None:
    return round(value * scale) if value is not None and abs(value) < 1e12 else None
