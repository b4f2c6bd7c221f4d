"""`hil-rig evaluate OPERATOR.toml`, with real daemons and a real Mosquitto over TLS."""

import json
import sqlite3
import time
from contextlib import closing

import pytest

from edge_controller.fleet.minute_file import MinuteFile
from tests.support.gateway import gateway
from tests.support.minutes import figures, reasons
from tests.support.processes import command, started, until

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
