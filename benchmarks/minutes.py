"""What the minute summaries cost: on a gateway's link, on the desk's disk, and to evaluate."""

import asyncio
import os
import random
import re
import sqlite3
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import psutil

from benchmarks.common import Row, python
from edge_controller.fleet.desk import open_desk
from edge_controller.fleet.minute_file import MinuteFile
from edge_controller.fleet.minutes import EVERY_S, collect
from edge_controller.fleet.overview import Fleet
from edge_controller.telemetry.history.minutes import Answer, Cursor
from tests.support.bench import Bench
from tests.support.gateway import gateway
from tests.support.minutes import QuietDesk, record
from tests.support.pilot import Pilot
from tests.support.processes import command, free_port

_DAY_S = 86400
_HEADERS = 52  # of IPv4 and TCP with timestamps, for each segment
_SEGMENT_BYTES = 1448  # on Ethernet; loopback sends far larger ones
_OUTAGE_DAYS = 3


def traffic(folder: Path) -> Iterator[Row]:
    yield from asyncio.run(_traffic(folder))


async def _traffic(folder: Path) -> list[Row]:
    bench = Bench(folder, houses=2, control={"period_s": 1.0}, pv={"cloud_s": 10})
    pilot = Pilot(bench, port := free_port())
    await command(
        *("hil-rig", "plan", folder / "scenario.toml", "--law=neighbour", "--out", pilot.folder),
        f"--broker=mqtts://127.0.0.1:{port}",
    )
    seconds = _OUTAGE_DAYS * _DAY_S
    record(pilot.folder / "h1.db", time.time() - seconds, seconds, "h1")
    await bench.start()
    await pilot.broker.start()
    desk = open_desk(str(pilot.operator))
    paths = [
        pilot.site(name, history={"path": f"{name}.db"}, control={"law": "local"})
        for name in ("h1", "h2")
    ]
    try:
        async with gateway(paths[0]) as daemon, gateway(paths[1]) as other:
            await daemon.status(), await other.status()
            process, rounds = psutil.Process(daemon.process.pid), []
            for pause_s in (2, EVERY_S):
                await asyncio.sleep(pause_s)
                before, cpu_s = _bytes(port, process.pid), sum(process.cpu_times()[:2])
                assert await collect(desk, 600, Fleet(())) == {}
                await asyncio.sleep(0.3)  # for the last acknowledgement
                moved = [b - a for a, b in zip(before, _bytes(port, process.pid), strict=True)]
                rounds.append((*moved, sum(process.cpu_times()[:2]) - cpu_s))
    finally:
        await pilot.broker.stop()
        await bench.close()
    scales = {"catching up": 1 / _OUTAGE_DAYS, "keeping up": _DAY_S / EVERY_S}
    rows = [
        Row(f"kB {way} by a gateway for a day of minutes, {how}", scale * size / 1000)
        for (how, scale), found in zip(scales.items(), rounds, strict=True)
        for way, size in zip(("sent", "received"), found, strict=False)
    ]
    return [*rows, Row("Its CPU seconds to catch up a day", rounds[0][2] / _OUTAGE_DAYS)]


def _bytes(port: int, pid: int) -> tuple[int, int]:
    """Sent and received, from the kernel's counts, with TLS and the headers of every segment."""
    words = ["ss", "-tinpHO", "state", "established", f"dport = :{port}"]
    lines = subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()
    [line] = (line for line in lines if f"pid={pid}," in line)
    sent, out, received, into = (
        int(re.findall(rf"\b{key}:(\d+)", line)[0])
        for key in ("bytes_sent", "segs_out", "bytes_received", "segs_in")
    )
    more = sent // _SEGMENT_BYTES  # segments, each with an acknowledgement at worst
    return sent + _HEADERS * (out + more), received + _HEADERS * (into + more)


def evaluate(folder: Path) -> Iterator[Row]:
    costs = {}
    for sites, days in ((1, 1), (20, 30), (200, 30), (20, 365)):
        (own := folder / f"{sites}-{days}").mkdir()
        desk = QuietDesk(own)
        _fill(desk.path, sites, days)
        options = "--wait=0", "--report", own / "pilot.html"
        with python(
            "-m", "hil_rig", "evaluate", desk.operator, *options, stdout=subprocess.DEVNULL
        ) as child:
            _, status, usage = os.wait4(child.pid, 0)
        assert status == 0
        costs[sites, days] = usage.ru_utime + usage.ru_stime
        detail = f"{usage.ru_maxrss / 1000:.0f} MB of memory"
        yield Row(
            f"CPU seconds for {sites} sites and {days} days", costs[sites, days], None, detail
        )
    yield Row("MB on the desk for a site and a year", desk.path.stat().st_size / 1e6 / sites)
    month_s = costs[20, 30] - costs[1, 1]
    yield Row("Ten times the sites, to evaluate", (costs[200, 30] - costs[1, 1]) / month_s, 15)
    yield Row("Twelve times the days", (costs[20, 365] - costs[1, 1]) / month_s, 18)


def _fill(path: Path, sites: int, days: int) -> None:
    """One inverter, with noisy readings day and night, which pack worse than real ones."""
    noise, first, after = random.Random(0).randrange, int(time.time() // 60) - 1440 * days, None
    with closing(MinuteFile(path, to_write=True)) as file:
        for start in range(first, first + 1440 * days, 120):
            voltages, powers = [], []
            for minute in range(start, start + 120):
                bp, held, p_w = 10_200 + noise(320), 60 * (minute % 1440 > 1200), noise(480_000)
                sums = [60 * bp + noise(60)] * 2
                counts = 60, 60, 60 * (bp > 10_510), 0
                times = minute, noise(20), 59_000 + noise(20)
                voltages.append((*times, *counts, *sums, bp - noise(30), bp + noise(30)))
                powers.append((minute, 60, held, p_w, noise(200_000), p_w * bool(held)))
            mode = "control" if start // 1440 % 2 else "shadow-day"
            answer = Answer(
                version=1,
                after=after,
                cursor=(after := Cursor(first=start, last=start, last_ms=0)),
                voltages=[((mode, "local", 1.0, 0.95, 1.05, 0), voltages)],
                powers=[(("roof", 8000, 1.0), powers)],
            )
            file.take({"h1": answer}, time.time())
    with closing(sqlite3.connect(path)) as database, database:
        for name in (f"h{k}" for k in range(2, sites + 1)):
            database.execute("INSERT INTO sites (name) VALUES (?)", (name,))
            database.execute(
                "INSERT INTO blocks SELECT NULL, ?, source, head, count, first_minute, "
                "last_minute, kept_s, packed FROM blocks WHERE site = 'h1'",
                (name,),
            )
