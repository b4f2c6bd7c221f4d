"""The history: what it holds, what it survives, and what comes out of it."""

import csv
import os
import resource
import sqlite3
import time
from contextlib import closing
from datetime import datetime

import pytest

from edge_controller.telemetry.history.store import Entry, Store
from tests.support.files import NEEDS_A_CAP_PU
from tests.support.gateway import STATUS, gateway
from tests.support.processes import command

HISTORY = {"path": "kept/history.db"}
SITUATION = "a", 1.0, 0.95, 1.05, 0, "control", "local", "why", ""


def query(path, text):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(text).fetchall()


def entries(first, count):
    reading = ("roof", "running", 8000, 8000), (10470, 7000, -3000, 8000, -3000)
    numbers = 10470, 10470, -9000, 10000
    return [Entry(1000 * k, SITUATION, numbers, [reading]) for k in range(first, first + count)]


async def test_every_cycle_is_exported_with_its_reason_and_a_name_stays_text(start_bench, tmp_path):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU, houses=2)
    path = bench.site((0, 1), inverters={0: {"name": "=1+1"}}, history=HISTORY)
    for cycles in (10, 40):  # the second run adds to the first
        assert (await command("edge-controller", "run", path, "--cycles", cycles)).returncode == 0
    out, copy = tmp_path / "out.csv", tmp_path / "copy.db"

    done = await command("edge-controller", "export", path, "--csv", out, "--db", copy)

    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert (done.returncode, len(rows)) == (0, 100)
    assert {row["inverter"] for row in rows} == {"'=1+1", "roof-1"}
    last = rows[-1]
    assert (last["mode"], last["law"], last["state"]) == ("control", "local", "running")
    assert "capping watts, because the voltage is high" in last["reason"]
    assert float(last["q_set_var"]) < -3000
    assert float(last["p_w"]) == pytest.approx(float(last["cap_w"]), rel=0.1)
    assert max(float(row["v_high_pu"] or 0) for row in rows) > 1.07
    assert abs(datetime.fromisoformat(last["time"]).timestamp() - time.time()) < 120
    assert query(copy, "SELECT count(*) FROM cycles") == [(50,)]
    none = await command("edge-controller", "export", path, "--csv", out, "--until=2020-01-01")
    assert "Wrote 0 rows" in none.stderr


async def test_a_kill_loses_at_most_five_seconds(start_bench, tmp_path):
    bench = await start_bench()
    async with gateway(bench.site(history=HISTORY, status=STATUS)) as daemon:
        cycles = (await daemon.status(lambda status: status["cycles"] >= 75))["cycles"]
        daemon.process.kill()
        await daemon.process.wait()

    path = tmp_path / HISTORY["path"]
    assert query(path, "PRAGMA integrity_check") == [("ok",)]
    assert query(path, "SELECT count(*) FROM cycles")[0][0] >= cycles - 5 / 0.1
    assert query(path, "PRAGMA user_version") == [(1,)]


async def test_a_full_disk_never_stops_control_and_nothing_is_lost_after_it(start_bench, tmp_path):
    bench = await start_bench()
    async with gateway(bench.site(history=HISTORY, status=STATUS)) as daemon:
        pid, unlimited = daemon.process.pid, resource.RLIM_INFINITY
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, unlimited))  # no file can grow
        await daemon.logged("The history is not being written")
        await bench.held()

        resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        await daemon.status(lambda status: not status["alarms"])
        await daemon.stop()

    cycles = int(await daemon.logged(r"Stopped after (\d+)"))
    assert query(tmp_path / HISTORY["path"], "SELECT count(*) FROM cycles") == [(cycles,)]


@pytest.mark.parametrize("what", ["text", "another database", "a later format", "no folder"])
async def test_a_file_that_is_not_ours_is_left_alone(start_bench, tmp_path, what):
    bench, path = await start_bench(), tmp_path / "file"
    if what == "a later format":
        Store(path, 1).close()
        query(path, "PRAGMA user_version = 2")
    elif what == "another database":
        query(path, "CREATE TABLE theirs (x)")
    else:
        path.write_text("a year of notes\n" * 100)
    before = path.read_bytes()
    site = bench.site(history={"path": "file/history.db" if what == "no folder" else "file"})

    async with gateway(site) as daemon:
        await daemon.logged("The history is not being written")
        await bench.held()

    assert (
        await command("edge-controller", "export", site, "--csv", tmp_path / "x")
    ).returncode == 2
    assert path.read_bytes() == before
    assert not list(tmp_path.glob("x*"))


def test_the_cap_holds_and_the_oldest_cycles_go(tmp_path):
    path, sizes = tmp_path / "history.db", []
    for max_mb, batches in ((2, range(300)), (1, range(300, 400))):
        store = Store(path, max_mb)
        for batch in batches:
            store.append(entries(200 * batch, 200))
            sizes.append(sum(file.stat().st_size for file in tmp_path.iterdir()) / 1e6)
        store.close()

    assert 1.5 < max(sizes) <= 2
    assert max(sizes[-50:]) <= 1
    [(first, last, count)] = query(path, "SELECT min(unix_ms), max(unix_ms), count(*) FROM cycles")
    assert (last, count) == (79_999_000, (last - first) // 1000 + 1)
    assert query(path, "SELECT count(*) FROM readings") == [(count,)]
    assert count > 10_000


async def test_export_writes_through_a_link_and_into_a_pipe(start_bench, tmp_path):
    path = (await start_bench()).site(history=HISTORY)
    Store(tmp_path / HISTORY["path"], 1).close()
    link, pipe = tmp_path / "link.csv", tmp_path / "pipe"
    link.symlink_to(tmp_path / "real.csv")
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)

    done = [
        await command("edge-controller", "export", path, *options)
        for options in (("--csv", link), ("--csv", pipe), ("--db", pipe))
    ]

    piped = os.read(reader, 1000)
    os.close(reader)
    assert [(run.returncode, run.stdout) for run in done] == [(0, ""), (0, ""), (2, "")]
    assert (link.is_symlink(), pipe.is_fifo()) == (True, True)
    assert piped.startswith(b"time,site,")
    assert piped == (tmp_path / "real.csv").read_bytes()


async def test_export_never_writes_over_the_history(start_bench, tmp_path):
    path = (await start_bench()).site(history=HISTORY)
    Store(tmp_path / HISTORY["path"], 1).close()

    done = await command("edge-controller", "export", path, "--csv", tmp_path / HISTORY["path"])

    assert done.returncode == 2
