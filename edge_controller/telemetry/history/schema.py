"""The tables. Numbers are whole, which SQLite stores in two or three bytes and not in eight."""

import sqlite3

APPLICATION_ID = 0x56574152  # "VWAR"
VERSION = 1
BP = 10_000  # basis points in one per unit

_TABLES = """
CREATE TABLE situations (
    id INTEGER PRIMARY KEY,
    site TEXT NOT NULL, period_s REAL NOT NULL, v_min_pu REAL NOT NULL, v_max_pu REAL NOT NULL,
    utc_offset_s INTEGER NOT NULL, mode TEXT NOT NULL, law TEXT NOT NULL, reason TEXT NOT NULL,
    alarms TEXT NOT NULL,
    UNIQUE (site, period_s, v_min_pu, v_max_pu, utc_offset_s, mode, law, reason, alarms)
);
CREATE TABLE inverters (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL, state TEXT NOT NULL, w_max REAL NOT NULL, va_max REAL NOT NULL,
    UNIQUE (name, state, w_max, va_max)
);
CREATE TABLE cycles (
    id INTEGER PRIMARY KEY,
    unix_ms INTEGER NOT NULL, situation INTEGER NOT NULL REFERENCES situations,
    v_low_bp INTEGER, v_high_bp INTEGER, var_share_bp INTEGER, cap_bp INTEGER
);
CREATE TABLE readings (
    cycle INTEGER NOT NULL REFERENCES cycles, inverter INTEGER NOT NULL REFERENCES inverters,
    v_bp INTEGER, p_w INTEGER, q_var INTEGER, cap_w INTEGER, q_set_var INTEGER,
    PRIMARY KEY (cycle, inverter)
) WITHOUT ROWID;
"""

# A history may lack it. The first version does not know of it, and still opens one that has it.
ALARM_TABLE = """
CREATE TABLE IF NOT EXISTS alarms (
    text TEXT NOT NULL, since_ms INTEGER NOT NULL, code TEXT NOT NULL, severity TEXT NOT NULL,
    PRIMARY KEY (text, since_ms)
) WITHOUT ROWID;
"""


class ForeignError(sqlite3.DatabaseError):
    """It is no history that this version can use, and must be left as it is."""


def is_blank(database: sqlite3.Connection) -> bool:
    return not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]


def has_alarms(database: sqlite3.Connection) -> bool:
    return bool(database.execute("SELECT 1 FROM sqlite_master WHERE name = 'alarms'").fetchone())


def create(database: sqlite3.Connection) -> None:
    database.executescript(
        "PRAGMA auto_vacuum = INCREMENTAL; BEGIN;"
        f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION};"
        f"{_TABLES} COMMIT;"
    )


def check(database: sqlite3.Connection) -> None:
    if pragma(database, "application_id") != APPLICATION_ID:
        raise ForeignError("it is not a Voltwarden history")
    if (version := pragma(database, "user_version")) != VERSION:
        raise ForeignError(f"its format {version} needs a later version of Voltwarden")


def pragma(database: sqlite3.Connection, name: str) -> int:
    return int(database.execute(f"PRAGMA {name}").fetchone()[0])
