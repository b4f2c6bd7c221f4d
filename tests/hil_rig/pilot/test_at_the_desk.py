"""`hil-rig evaluate OPERATOR.toml`, with real daemons and a real Mosquitto over TLS."""

import asyncio
import json
import sqlite3
import threading
import time
from contextlib import closing

import aiomqtt
import pytest

from edge_controller.fleet import minutes
from edge_controller.fleet.desk import open_desk
from edge_controller.fleet.minute_file import MinuteFile
from edge_controller.fleet.overview import Fleet
from edge_controller.mqtt import topics
from edge_controller.telemetry.history import sharing
from tests.support.bench import daemon as daemon_here
from tests.support.files import shared
from tests.support.gateway import gateway
from tests.support.minutes import figures, reasons, record
from tests.support.processes import command, eventually, started, until

pytestmark = pytest.mark.slow


async def evaluated(*arguments):
    done = await command("hil-rig", "evaluate", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


async def cycled(daemon, count):
    first = (await daemon.status())["cycles"]
    await daemon.status(lambda status: status["cycles"] >= first + count)


def cursor_of(pilot, name):
    if not (path := pilot.operator.with_name("minutes.db")).exists():
        return None
    with closing(MinuteFile(path, to_write=False)) as file:
        return file.cursor(name)


async def copy_of(pilot, name, asked_after):
    """Less the cycles that the daemon ran after the desk had asked."""
    copy, last = pilot.folder / f"{name}-copy.db", cursor_of(pilot, name)
    await command("edge-controller", "export", pilot.folder / f"{name}.toml", "--db", copy)
    with closing(sqlite3.connect(copy)) as database, database:
        assert last.last_ms > 1000 * asked_after - 2000
        database.execute("DELETE FROM readings WHERE cycle > ?", (last.last,))
        database.execute("DELETE FROM cycles WHERE id > ?", (last.last,))
    return copy


async def test_through_outages_the_desk_has_the_figures_of_the_copied_histories(start_pilot):
    pilot, names = await start_pilot(source_pu=1.06), ("h1", "h2")

    def sites(mode):
        return [pilot.site(n, history={"path": f"{n}.db"}, control={"mode": mode}) for n in names]

    record(pilot.folder / "h1.db", time.time() - 86_400, 700, "h1", 60)  # several full packets
    async with gateway(*sites("shadow")) as daemon:
        await cycled(daemon, 10)
        early = await evaluated(pilot.operator)  # in the middle of a minute
        await pilot.broker.stop()
        cut_off = await evaluated(pilot.operator)
        await daemon.stop()
    async with gateway(*sites("control")) as daemon:
        await cycled(daemon, 30)
        await pilot.broker.start()
        await daemon.status(lambda status: "broker-offline" not in status["alarm_codes"])
        asked_after = time.time()
        late = await evaluated(pilot.operator)
        await daemon.stop()
    copied = await evaluated(*[await copy_of(pilot, name, asked_after) for name in names])

    assert (early["notices"], early["missing"], late["missing"]) == ([], [], [])
    assert figures(cut_off) == figures(early)
    assert "cannot be reached. So this report is of what" in cut_off["notices"][0]
    assert figures(late) == figures(copied)
    assert [site["mode_hours"].keys() for site in late["sites"]] == [{"control", "shadow"}] * 2
    assert late["voltage"]["shadow"]["measured_min"] > early["voltage"]["shadow"]["measured_min"]
    assert late["voltage"]["shadow"]["beyond_pct"] > 90


async def test_a_site_that_opts_out_or_keeps_no_history_is_named_and_keeps_its_past(start_pilot):
    pilot = await start_pilot()
    history = {"path": "h1.db"}
    paths = pilot.site("h1", history=history), pilot.site("h2")
    async with gateway(*paths) as daemon:
        await cycled(daemon, 5)
        before = await evaluated(pilot.operator)
        pilot.site("h1", history=history | {"share": False})
        await daemon.reload()

        after = await evaluated(pilot.operator)

    assert reasons(before) == {"h2": ("no-history", False)}
    assert reasons(after) == {"h1": ("not-shared", True), "h2": ("no-history", False)}
    assert figures(after) == figures(before)


async def test_a_running_fleet_collects_so_a_gateway_that_is_lost_keeps_its_past(start_pilot):
    pilot = await start_pilot()
    async with (
        gateway(pilot.site("h1", history={"path": "h1.db"}), pilot.site("h2")),
        started("edge-controller", "fleet", pilot.operator),
    ):
        await until(lambda: cursor_of(pilot, "h1"), seconds=90)

    found = await evaluated(pilot.operator, "--wait=1")

    assert [site["site"] for site in found["sites"]] == ["h1"]
    assert reasons(found) == {"h1": ("silent", True), "h2": ("silent", False)}


async def test_an_old_gateway_and_one_that_talks_nonsense_are_told_apart(mosquitto, monkeypatch):
    monkeypatch.setattr(minutes, "_RETRY_S", 1.0)
    summary = json.loads(shared("released/6de7dec/mqtt.json").read_text())["summary"]
    desk = open_desk(mosquitto.url)
    desk.note_seen(["h1", "h2", "h3"])
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe(topics.ask_minutes_of("h2"))

        async def answer():
            async for _ in client.messages:
                await client.publish(summary["topic"], json.dumps(summary["payload"]))
                await client.publish("voltwarden/g/minutes/h2", b'{"version": 1, "after": \xff')
                await client.publish("voltwarden/g/minutes/h9", '{"version": 1, "after": null}')

        answering = asyncio.create_task(answer())
        unfinished = await minutes.collect(desk, 60)
        answering.cancel()

    assert unfinished == {"h1": "old-release", "h2": "malformed", "h3": "silent"}
    with minutes.minute_file(desk, to_write=False) as file:
        assert file.problems() == {}


async def test_a_read_that_hangs_or_fails_holds_up_no_cycle(start_pilot, monkeypatch):
    pilot, threads, go_on = await start_pilot(), [], threading.Event()
    desk, answer = open_desk(str(pilot.operator)), sharing.answer

    def hang_and_fail(*arguments):
        monkeypatch.setattr(sharing, "answer", answer)
        threads.append(threading.current_thread())
        go_on.wait(100)
        raise MemoryError

    async def recorded_s():
        await minutes.collect(desk, 2, Fleet(()))
        cursor = cursor_of(pilot, "h1")
        return cursor.last_ms / 1000 if cursor else 0

    monkeypatch.setattr(sharing, "answer", hang_and_fail)
    async with daemon_here(pilot.site("h1", history={"path": "h1.db"})):
        await eventually(recorded_s, lambda _: threads)
        hung_ms = 1000 * time.time()
        await pilot.bench.steps(20)  # on the daemon's own event loop
        freed_s = time.time()
        go_on.set()
        await eventually(recorded_s, lambda last_s: last_s > freed_s)

    with closing(sqlite3.connect(pilot.folder / "h1.db")) as database:
        query = "SELECT count(*) FROM cycles WHERE unix_ms BETWEEN ? AND ?"
        assert database.execute(query, (hung_ms, 1000 * freed_s)).fetchone()[0] >= 5
    assert threading.main_thread() not in threads
