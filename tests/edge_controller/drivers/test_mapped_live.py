"""The daemon on each maker's own registers, over real sockets and with its habits."""

import asyncio

import pytest

from edge_controller.base.address import Line
from sim_plant.modbus.protocol import RefusalError
from sim_plant.modbus.servers import serve_serial
from tests.support.bench import daemon
from tests.support.browser import dom_of
from tests.support.fast_clock import leap_when_idle
from tests.support.files import NEEDS_A_CAP_PU
from tests.support.gateway import STATUS, gateway
from tests.support.processes import command, until

pytestmark = pytest.mark.slow
BUDGET = {"max_writes_per_day": 50, "command_sign": 1, "refresh_s": 1}
KEYS = {"solaredge": {}, "huawei": BUDGET, "sungrow": BUDGET}
PROMPT = {"refresh_s": 1}


@pytest.mark.parametrize("maker", KEYS)
async def test_it_holds_the_voltage_and_release_undoes_a_crash(start_bench, maker):
    bench = await start_bench(vendor=maker, source_pu=NEEDS_A_CAP_PU, inverter=PROMPT)
    inverter = bench.inverters[0]
    assert bench.v_pu() > 1.07
    keys = {"response_s": 1.0, "refresh_s": 1} | KEYS[maker]
    site = bench.site(control={"period_s": 0.5}, inverter=keys, status=STATUS)

    async with gateway(site) as running:
        await bench.held(steps=30)
        status = await running.status()
        running.process.kill()
        await running.process.wait()

    assert bench.commanded() == (True, True)
    assert ("no-revert-timer" in status["alarm_codes"]) == (maker != "solaredge")
    assert (await command("edge-controller", "release", site)).returncode == 0
    assert (inverter.changed_points(), inverter.set_up_writes) == ([], {})
    assert inverter.flash_writes <= KEYS[maker].get("max_writes_per_day", 0)


async def test_sungrow_is_steered_on_rs_485_after_a_lost_reply(start_bench):
    bench = await start_bench(vendor="sungrow", inverter=PROMPT)
    inverter = bench.inverters[0]
    async with serve_serial({1: inverter}, None, Line(baud=115200)) as path:
        keys = BUDGET | {"url": f"rtu://{path}?baud=115200", "timeout_s": 0.3}
        async with daemon(bench.site(control={"period_s": 0.5}, inverter=keys)):
            await until(lambda: inverter.reads > 20)
            lose_one_read(inverter)
            await bench.held()

            assert bench.q_kvar() < -0.5


def lose_one_read(inverter):
    def silent(*request):
        del inverter.read_input
        raise RefusalError(None)

    inverter.read_input = silent


async def test_the_page_shows_the_battery_and_the_budget(start_bench, tmp_path):
    bench = await start_bench(vendor="huawei", quirks={"battery": True}, source_pu=0.98)
    async with gateway(bench.site(inverter=BUDGET, status=STATUS)) as running:
        status = await running.status(lambda s: s["inverters"]["roof-0"]["battery"])
        page = await asyncio.to_thread(dom_of, await running.url(), tmp_path)
        _, metrics = await running.get("metrics")

    assert status["inverters"]["roof-0"]["battery"]["discharging"]
    assert "battery" in page
    assert "of 50 writes left" in page
    assert 'voltwarden_battery_charge_pu{inverter="roof-0",site="site-0"} 0.8' in metrics


@pytest.mark.parametrize(("maker", "reply_s"), [("huawei", 8), ("huawei", 12), ("sungrow", 4)])
async def test_one_that_replies_more_slowly_than_sunspec_allows_is_found_with_no_key(
    start_bench, monkeypatch, caplog, maker, reply_s
):
    leap_when_idle(monkeypatch)
    caplog.set_level("INFO")
    bench = await start_bench(vendor=maker, quirks={"reply_s": reply_s}, control={"period_s": 5.0})
    async with daemon(bench.site(control={"period_s": 5.0})):
        await until(lambda: f"by the map {maker}" in caplog.text, seconds=400)
