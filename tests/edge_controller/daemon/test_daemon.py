"""The daemon against the farm, over real Modbus sockets, judged at the inverter."""

import asyncio
import logging
import signal

import pytest

from edge_controller.daemon.service import run_sites
from edge_controller.site.loading import load_sites
from sim_plant.modbus.protocol import RefusalError
from tests.support.bench import daemon
from tests.support.files import CALM_PU, NEEDS_A_CAP_PU, lane, set_source, set_sun
from tests.support.processes import command, free_port, started, until

both_families = pytest.mark.parametrize("family", ["1xx", "7xx"])
CYCLIC = {
    *("WMaxLimPct", "WMaxLim_Ena", "VArWMaxPct", "VArPct_Ena"),
    *("WMaxLimPctEna", "VarSetPct", "VarSetEna"),
}


@both_families
async def test_it_holds_the_voltage_with_the_timer_armed(start_bench, family):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU, inverter={"family": family})
    assert bench.v_pu() > 1.07

    async with daemon(bench.site(control={"revert_s": 45})):
        await bench.held()

        assert bench.q_kvar() < -3
        assert bench.curtailed_kw() > 1
        for setting in (bench.plant.inverters.vars, bench.plant.inverters.cap):
            assert 25 < setting.remaining_s[0] <= 45


async def test_inverters_at_one_site_share_by_their_ratings(start_bench, tmp_path):
    feeder = lane(tmp_path, houses=2)
    feeder.write_text(feeder.read_text() + "Load.h1.kw=1\nLoad.h2.kw=3\n")
    bench = await start_bench(feeder=feeder, inverter={"family": "mixed"})
    assert bench.v_pu() > 1.055

    async with daemon(bench.site(houses=(0, 1))):
        await bench.held(steps=30)

        assert bench.q_kvar(0) < -0.3
        assert bench.q_kvar(1) == pytest.approx(3 * bench.q_kvar(0), rel=0.1)


async def test_shadow_is_the_default_and_like_scan_and_check_writes_nothing(start_bench):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU, inverter={"curves": True})
    site = bench.site(inverter={"displace_var_mode": True})
    site.write_text(site.read_text().replace('mode = "control"', ""))

    assert (await command("edge-controller", "check", site)).returncode == 0
    assert bench.inverters[0].reads == 0
    ran = await command("edge-controller", "run", site, "--cycles", 20)
    scanned = await command("edge-controller", "scan", bench.url())
    released = await command("edge-controller", "release", site)

    assert (ran.returncode, scanned.returncode, released.returncode) == (0, 0, 0)
    assert "shadow" in ran.stderr.splitlines()[0]
    assert "after 20 cycles" in ran.stderr
    assert bench.inverters[0].reads > 20
    assert not bench.inverters[0].writes


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_a_signal_hands_every_inverter_back(start_bench, number):
    bench = await start_bench(houses=3, source_pu=NEEDS_A_CAP_PU, inverter={"family": "mixed"})
    sites = bench.site(houses=(0, 1)), bench.site(houses=(2,))
    async with started("edge-controller", "run", *sites) as process:
        await until(lambda: all(bench.q_kvar(k) < -1 for k in range(3)))

        process.send_signal(number)

        assert await process.wait() == 0
        assert [bench.commanded(k) for k in range(3)] == [(False, False)] * 3
        log = (await process.stderr.read()).decode()
    assert "control" in log.splitlines()[0]
    writes = bench.inverters[2].writes
    assert f"and {writes.total()} Modbus writes" in log


@both_families
async def test_after_sigkill_the_timer_hands_it_back(start_bench, family):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU, inverter={"family": family})
    async with started("edge-controller", "run", bench.site(control={"revert_s": 3})) as process:
        await bench.held(steps=45)  # longer than the timer, so it was refreshed

        process.kill()
        await process.wait()

    assert bench.commanded() == (True, True)
    await bench.steps(31)
    assert bench.commanded() == (False, False)


@pytest.mark.parametrize(("vendor", "status"), [("sma", 1), ("generic", 0)])
async def test_it_fails_if_nothing_will_hand_an_unreachable_inverter_back(
    start_bench, vendor, status
):
    bench = await start_bench(vendor=vendor)
    async with started("edge-controller", "run", bench.site()) as process:
        await until(lambda: bench.q_kvar() < -1)
        await bench.unplug()

        process.terminate()

        assert await process.wait() == status
        assert b"was not handed back" in await process.stderr.read()


async def test_a_stop_is_not_lost_when_it_meets_a_reply(start_bench):
    bench = await start_bench()
    read = bench.inverters[0].read
    for turns in range(8):  # of the event loop, from the request to the stop
        task = asyncio.create_task(run_sites(load_sites([bench.site()])))
        await until(lambda: bench.commanded()[0])

        def stop_in(turns, task=task):
            loop = asyncio.get_running_loop()
            loop.call_soon(stop_in, turns - 1) if turns else task.cancel()

        def read_and_stop(*request, turns=turns, stop_in=stop_in):
            bench.inverters[0].read = read
            stop_in(turns)
            return read(*request)

        bench.inverters[0].read = read_and_stop
        await until(task.done)
        assert bench.commanded() == (False, False)


async def crash(bench, site):
    async with started("edge-controller", "run", site):
        await until(lambda: bench.q_kvar() < -1 and all(bench.commanded()))
    await bench.steps(2)


@both_families
async def test_release_hands_back_what_a_killed_daemon_left(start_bench, family):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU, inverter={"family": family})
    await crash(bench, bench.site())
    assert bench.commanded() == (True, True)

    assert (await command("edge-controller", "release", bench.site())).returncode == 0

    assert bench.commanded() == (False, False)


async def test_release_goes_on_past_an_absent_inverter_and_fails(start_bench):
    bench = await start_bench(houses=2, source_pu=NEEDS_A_CAP_PU)
    site = bench.site(houses=(1, 0))
    await crash(bench, site)
    await bench.unplug(1)

    done = await command("edge-controller", "release", site)

    assert done.returncode == 1
    assert "roof-1" in done.stderr
    assert bench.commanded(0) == (False, False)


@pytest.mark.parametrize("inverter", [{}, {"nominal_v": 120}], ids=["steering", "blind"])
async def test_leftovers_are_cleared_at_start_up(start_bench, inverter):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU)
    await crash(bench, bench.site(control={"revert_s": 3600}))
    set_source(bench.plant, CALM_PU)
    await bench.steps(5)
    assert bench.q_kvar() < -1

    async with daemon(bench.site(inverter=inverter)):
        await until(lambda: abs(bench.q_kvar()) < 0.01 and bench.curtailed_kw() < 0.01)


@both_families
@pytest.mark.parametrize("connection_drops", [True, False])
async def test_an_inverter_that_reboots_is_set_up_again(start_bench, family, connection_drops):
    bench = await start_bench(inverter={"family": family}, quirks={"var_mode": 0})
    async with daemon(bench.site()):
        await bench.held()

        if connection_drops:
            await bench.unplug()
        bench.inverters[0].restart()
        assert bench.commanded() == (False, False)
        if connection_drops:
            await until(lambda: bench.v_pu() > 1.055)
            await bench.plug()

        await until(
            lambda: bench.commanded()[0] and bench.plant.inverters.vars.remaining_s[0] <= 60
        )
        await bench.held()


@pytest.mark.parametrize("fault", ["absent", "silent"])
async def test_a_dead_inverter_or_broker_delays_no_other(start_bench, fault):
    bench = await start_bench(houses=2)
    read = bench.inverters[0].read

    def silent(*_):
        raise RefusalError(None)

    if fault == "absent":
        await bench.unplug(0)
    else:
        bench.inverters[0].read = silent
    peers = {"url": f"mqtt://127.0.0.1:{free_port()}", "group": "a"}
    site = bench.site((0, 1), control={"law": "neighbour"}, site={"name": "x"}, peers=peers)

    async with daemon(site):
        await until(lambda: bench.q_kvar(1) < -1)
        before = bench.inverters[1].reads
        await bench.steps(40)
        assert bench.inverters[1].reads - before >= 30

        bench.inverters[0].read = read
        if fault == "absent":
            await bench.plug(0)
        await until(lambda: bench.q_kvar(0) < -1)


@both_families
@pytest.mark.slow
async def test_only_listed_registers_are_written_and_only_when_needed(start_bench, family):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU, inverter={"family": family})
    writes = bench.inverters[0].writes
    async with daemon(bench.site(control={"revert_s": 6})):
        await bench.held()
        assert {name for name in writes if writes[name] > 1} <= CYCLIC

        set_source(bench.plant, CALM_PU)
        await until(lambda: abs(bench.q_kvar()) < 1e-3 and bench.curtailed_kw() < 1e-3)
        await bench.steps(10)
        writes.clear()
        await bench.steps(60)

        assert writes.keys() <= CYCLIC
        assert 2 <= min(writes.values()) <= max(writes.values()) <= 5  # the refreshes
        assert bench.commanded() == (True, False)


@pytest.mark.parametrize("vendor", ["generic", "sma", "kaco"])
@pytest.mark.slow
async def test_it_starts_at_night_and_is_quiet_until_dawn(start_bench, caplog, vendor):
    caplog.set_level(logging.INFO, "edge_controller")
    bench = await start_bench(vendor=vendor)
    set_sun(bench.plant, 0)
    await bench.steps(2)

    async with daemon(bench.site()):
        await bench.steps(45)
        assert not bench.inverters[0].writes
        assert [record.levelname for record in caplog.records] == ["INFO"] * 3
        assert "is asleep" in caplog.records[-1].getMessage()

        set_sun(bench.plant, 1)
        await until(lambda: bench.v_pu() > 1.055)
        await bench.held()


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
@pytest.mark.slow
async def test_two_daemons_cannot_take_the_same_inverter(start_bench, host):
    bench = await start_bench(houses=2)
    url = bench.url(1).replace("127.0.0.1", host)
    first, second = bench.site(houses=(1,)), bench.site(inverter={"url": url})
    async with started("edge-controller", "run", first):
        await until(lambda: bench.q_kvar(1) < -1)

        for arguments in (["run", second, "--cycles", 1], ["probe", second, "--yes"]):
            refused = await command("edge-controller", *arguments)
            assert refused.returncode == 1
            assert "already in use" in refused.stderr
            assert bench.commanded(1)[0]

    assert (await command("edge-controller", "run", second, "--cycles", 1)).returncode == 0


async def test_an_inverter_that_acknowledges_and_ignores_raises_an_alarm(start_bench, caplog):
    bench = await start_bench(vendor="kaco", quirks={"obeys": False})

    async with daemon(bench.site()):
        await until(lambda: "does not obey its var set-point" in caplog.text)

    assert bench.inverters[0].writes["VArWMaxPct"]
    assert bench.q_kvar() == 0


async def test_refused_writes_are_reported_once_and_tried_again(start_bench, caplog):
    bench = await start_bench()
    write = bench.inverters[0].write

    def refuse(*_):
        raise RefusalError(4)

    bench.inverters[0].write = refuse
    async with daemon(bench.site()):
        await until(lambda: "refuses a write to VArWMaxPct" in caplog.text)
        await bench.steps(20)
        bench.inverters[0].write = write

        await bench.held()
        await until(lambda: bench.plant.inverters.vars.remaining_s[0] <= 60)
    assert caplog.text.count("refuses a write to VArWMaxPct") == 1


async def test_a_wrong_sign_is_stopped_and_the_site_file_mends_it(start_bench):
    bench = await start_bench(quirks={"command_sign": -1, "measured_sign": -1})
    async with daemon(bench.site()):
        await until(lambda: any(state.q_kvar[0] > 0.3 for state in bench.states))
        await until(lambda: bench.commanded() == (False, True))

    async with daemon(bench.site(inverter={"command_sign": -1, "measured_sign": -1})):
        await bench.held(steps=30)
        assert bench.q_kvar() < -1


async def test_a_late_cycle_is_skipped_and_not_queued(start_bench):
    bench = await start_bench(source_pu=CALM_PU)
    async with started("edge-controller", "run", bench.site(control={"mode": "shadow"})) as process:
        await until(lambda: bench.inverters[0].reads > 30)
        process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(3)
        before, began_s = bench.inverters[0].reads, asyncio.get_running_loop().time()
        process.send_signal(signal.SIGCONT)
        await bench.steps(5)

        periods = (asyncio.get_running_loop().time() - began_s) / 0.1
        assert bench.inverters[0].reads - before <= 1.5 * (
            periods + 3
        )  # and its controls, in every other
        process.terminate()
        assert b"Skipped" in await process.stderr.read()
