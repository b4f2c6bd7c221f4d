"""What `export` leaves out, when it is given days."""

import sqlite3
from contextlib import closing

import pytest
from click.testing import CliRunner

from edge_controller.cli.main import main
from edge_controller.telemetry.history.store import Entry, Store
from tests.support.files import write_toml
from tests.support.histories import FIRST_DAY_S

OFFSET_S = 7200


def site_with(history):
    inverter = {"name": "roof", "url": "tcp://127.0.0.1:502", "nominal_v": 240}
    document = {"inverter": [inverter], "history": {"path": history.name}}
    return write_toml(history.with_suffix(".toml"), document)


def export(site, *options):
    return CliRunner().invoke(main, ["export", *map(str, (site, *options))])


@pytest.fixture
def site(tmp_path):
    """A cycle an hour from 1 to 3 June. One alarm stands throughout, and each day has its own."""
    first_ms, entries = round(1000 * (FIRST_DAY_S - OFFSET_S)), []
    for hour in range(72):
        day, unix_ms = 1 + hour // 24, first_ms + 3_600_000 * hour
        alarms = [("Always.", first_ms, "old", "warning")]
        alarms.append((f"Day {day}.", first_ms + 86_400_000 * (day - 1), "new", "warning"))
        texts = "\n".join(alarm[0] for alarm in alarms)
        situation = "a", 1.0, 0.95, 1.05, OFFSET_S, "control", "local", "", texts
        reading = (f"Day {day}", "running", 8000, 8000), (10400, hour, 0, 8000, 0)
        entries.append(Entry(unix_ms, situation, (10400, 10400, 0, 10000), [reading], alarms))
    with closing(Store(tmp_path / "history.db", 10)) as store:
        store.append(entries)
    return site_with(tmp_path / "history.db")


@pytest.mark.parametrize(
    ("options", "days"),
    [
        ([], [1, 2, 3]),
        (["--since=2026-06-02"], [2, 3]),
        (["--until=2026-06-02"], [1, 2]),
        (["--since=2026-06-02", "--until=2026-06-02"], [2]),
        (["--since=2026-07-01"], []),
    ],
)
def test_a_copy_holds_the_days_that_the_csv_does_and_nothing_of_the_others(site, options, days):
    copy, direct, through = (site.with_name(name) for name in ("copy.db", "a.csv", "b.csv"))

    done = export(site, "--db", copy, "--csv", direct, *options)
    export(site_with(copy), "--csv", through)

    assert f"Wrote {24 * len(days)} cycles" in done.stderr
    assert through.read_text() == direct.read_text()
    assert direct.read_text().count("old new") == 24 * len(days)
    assert [day for day in (1, 2, 3) if b"Day %d" % day in copy.read_bytes()] == days
    with closing(sqlite3.connect(copy)) as database:
        assert database.execute("PRAGMA foreign_key_check").fetchall() == []


def test_days_in_the_wrong_order_and_one_file_for_both_are_refused(site):
    out = site.with_name("out")

    backwards = export(site, "--db", out, "--since=2026-06-02", "--until=2026-06-01")
    twice = export(site, "--db", out, "--csv", site.parent / ".." / site.parent.name / "out")

    assert (backwards.exit_code, twice.exit_code, out.exists()) == (2, 2, False)
