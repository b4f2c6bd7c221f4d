"""The history as CSV, or as a copy that is safe to take while the daemon runs."""

import csv
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import datetime, timedelta, timezone
from pathlib import Path

import click

from edge_controller.base.errors import InputError
from edge_controller.base.text import as_cell
from edge_controller.cli.days import local_days, since_option, until_option
from edge_controller.cli.options import FILE, site_argument
from edge_controller.site.loading import load_sites
from edge_controller.telemetry.history.reader import chunks, opened
from edge_controller.telemetry.history.schema import ALARM_TABLE, BP, create, has_alarms

_COLUMNS = {
    "time": "unix_ms",
    "site": "site",
    "mode": "mode",
    "law": "law",
    "v_low_pu": f"v_low_bp / {BP}.0",
    "v_high_pu": f"v_high_bp / {BP}.0",
    "var_share": f"var_share_bp / {BP}.0",
    "cap_pu": f"cap_bp / {BP}.0",
    "inverter": "name",
    "state": "state",
    "v_pu": f"v_bp / {BP}.0",
    **{name: name for name in ("p_w", "q_var", "cap_w", "q_set_var", "reason")},
    "alarms": "alarms",
}
_ALARM_COLUMNS = ("alarm_codes", "alarm_severities", "alarms_since")
_STARTED = """
SELECT code, severity, since_ms FROM alarms WHERE text = ? AND since_ms <= ?
ORDER BY since_ms DESC LIMIT 1
"""
_CYCLES = "FROM cycles JOIN situations ON situations.id = situation"
_READINGS = "JOIN readings ON cycle = cycles.id JOIN inverters ON inverters.id = inverter"
_WANTED = "WHERE cycles.id BETWEEN ? AND ? AND unix_ms + 1000 * utc_offset_s BETWEEN ? AND ?"
_QUERY = f"""
SELECT utc_offset_s, {", ".join(_COLUMNS.values())} {_CYCLES}
LEFT JOIN readings ON cycle = cycles.id LEFT JOIN inverters ON inverters.id = inverter
{_WANTED} ORDER BY cycles.id
"""
_ALARMED = f"SELECT alarms, min(unix_ms), max(unix_ms) {_CYCLES} GROUP BY alarms"
_STANDING = """
SELECT * FROM alarms WHERE text = ?1 AND since_ms <= ?3
AND since_ms >= coalesce((SELECT max(since_ms) FROM alarms WHERE text = ?1 AND since_ms <= ?2), 0)
"""
_DAY_MS = 86_400_000


@click.command("export")
@site_argument
@click.option("--csv", "csv_path", type=FILE, help="Write a row for each inverter and cycle.")
@click.option("--db", "db_path", type=FILE, help="Write a copy, for hil-rig evaluate.")
@since_option
@until_option
def export_command(
    path: Path,
    csv_path: Path | None,
    db_path: Path | None,
    since: datetime | None,
    until: datetime | None,
) -> None:
    """Write out a site's history. The daemon can go on running."""
    [site] = load_sites([path], skip_own_law=True)
    if not site.history:
        raise InputError(f"{path} keeps no history. Add a [history] table with a path.")
    if not (csv_path or db_path):
        raise InputError("There is nowhere to write it. Give --csv FILE or --db FILE.")
    first_day, last_day = local_days(since, until)
    local_ms, history = (_DAY_MS * first_day, _DAY_MS * (last_day + 1) - 1), site.history.path
    own = {Path(f"{history}{end}").resolve() for end in ("", "-wal", "-shm")} | {path.resolve()}
    for out in filter(None, (csv_path, db_path)):
        if out.resolve() in own:
            raise InputError(f"{out} is in use for something else. Give another path.")
        own.add(out.resolve())
    with opened(history) as database:
        if csv_path:
            rows = write_csv(database, csv_path, local_ms)
            click.echo(f"Wrote {rows} rows to {csv_path}.", err=True)
        if db_path:
            cycles = write_copy(database, db_path, local_ms if since or until else None)
            click.echo(f"Wrote {cycles} cycles to {db_path}.", err=True)


def write_csv(database: sqlite3.Connection, path: Path, local_ms: tuple[int, int]) -> int:
    """A row for each inverter and cycle, from the first of those local times through the last."""
    count, coded = 0, has_alarms(database)
    with _new(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow([*_COLUMNS, *_ALARM_COLUMNS * coded])
        for ids in chunks(database):
            found = database.execute(_QUERY, (*ids, *local_ms))
            for offset_s, unix_ms, *values, alarms in found:
                values.append(alarms.replace("\n", " "))
                if coded:
                    values += _coded(database, alarms.splitlines(), unix_ms, offset_s)
                cells = (as_cell(value) if isinstance(value, str) else value for value in values)
                rows.writerow((_local(unix_ms, offset_s), *cells))
                count += 1
    return count


def _local(unix_ms: int, offset_s: int) -> str:
    when = datetime.fromtimestamp(unix_ms / 1000, timezone(timedelta(seconds=offset_s)))
    return when.isoformat(timespec="milliseconds")


def _coded(
    database: sqlite3.Connection, texts: list[str], unix_ms: int, offset_s: int
) -> list[str]:
    """Their codes, severities and starts. A cycle that the first version wrote has none."""
    found = (database.execute(_STARTED, (text, unix_ms + 1)).fetchone() for text in texts)
    rows = [(code, severity, _local(ms, offset_s)) for code, severity, ms in filter(None, found)]
    return [" ".join(row[k] for row in rows) for k in range(len(_ALARM_COLUMNS))]


def write_copy(database: sqlite3.Connection, path: Path, local_ms: tuple[int, int] | None) -> int:
    with _new(path) as draft:
        if _is_stream(draft):
            raise OSError(0, "a database needs a plain file")
        try:
            with closing(sqlite3.connect(draft)) as copy:
                if local_ms:
                    _copy_part(database, copy, local_ms)
                else:
                    database.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")  # so that it is one file
                return int(copy.execute("SELECT count(*) FROM cycles").fetchone()[0])
        except sqlite3.OperationalError as error:
            raise OSError(0, str(error)) from None


def _copy_part(
    database: sqlite3.Connection, copy: sqlite3.Connection, local_ms: tuple[int, int]
) -> None:
    """It needs room only for those days, and holds nothing of the others."""

    def move(table: str, query: str, values: Sequence[object]) -> None:
        rows = database.execute(query, values)
        marks = ", ".join("?" * len(rows.description))
        copy.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", rows)

    create(copy)
    for ids in chunks(database):
        database.execute("BEGIN")  # or the daemon might prune a cycle between its two tables
        for table in ("cycles", "situations", "readings", "inverters"):
            join = "" if table in ("cycles", "situations") else _READINGS
            move(table, f"SELECT DISTINCT {table}.* {_CYCLES} {join} {_WANTED}", (*ids, *local_ms))
        database.execute("COMMIT")
    if has_alarms(database):
        copy.execute(ALARM_TABLE)
        for alarms, first_ms, last_ms in copy.execute(_ALARMED).fetchall():
            for text in alarms.splitlines():
                move("alarms", _STANDING, (text, first_ms + 1, last_ms + 1))
    copy.commit()


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


@contextmanager
def _new(path: Path) -> Iterator[Path]:
    """A file appears whole, or not at all. A link, a pipe or a device stays what it is."""
    try:
        if _is_stream(path):
            yield path
            return
        target = path.resolve()
        draft = Path(f"{target}.part")
        draft.write_bytes(b"")
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it ({error.strerror}). Give another path."
        ) from None
