"""`probe` on SolarEdge, Huawei and Sungrow: their set-up, their timers and their write budgets."""

import asyncio

import pytest

from edge_controller.cli import probe
from edge_controller.site.loading import load_sites
from tests.support.bench import daemon
from tests.support.fast_clock import leap_when_idle
from tests.support.files import set_source
from tests.support.probing import dumped, probed, replayed

BUDGET = {"max_writes_per_day": 20}
SAME = ("command_sign", "measured_sign", "obeys_vars", "obeys_cap", "timer_works", "refresh_s")
slow, full = pytest.mark.slow, pytest.mark.full


@pytest.fixture
def start(start_bench, monkeypatch):
    async def start(vendor, quirks=None, **options):
        leap_when_idle(monkeypatch)
        options = {"source_pu": 1.0, "inverter": {"dead_time_s": 0.7, "lag_s": 0.8}} | options
        return await start_bench(vendor=vendor, quirks=quirks, **options)

    return start


def is_released(bench):
    return abs(bench.q_kvar()) < 0.05 and bench.curtailed_kw() < 0.05


@slow
async def test_a_solaredge_only_absorbs_and_its_own_time_out_is_waited_for(start, tmp_path):
    bench, said = await start("solaredge", source_pu=0.95), []

    found, trace = await probed(bench.site(), said)

    assert bench.v_pu() < 1  # where any other would have been made to inject
    assert max(state.q_kvar[0] for state in bench.states) < 0.01
    assert [found[key] for key in SAME] == [-1, 1, True, True, True, 0]
    assert "roof-0: waiting 60 s for the revert timer..." in said
    assert {r.address for r in trace.requests if r.is_write} == {0xF322, 0xF324}
    assert (bench.inverters[0].flash_writes, is_released(bench)) == (0, True)
    async with replayed(await dumped(bench.url(), tmp_path, trace)) as url:
        again, _ = await probed(bench.site(inverter={"url": url}))
    assert [again[key] for key in SAME] == [found[key] for key in SAME]


@full
async def test_a_long_time_out_is_not_waited_for(start):
    found, _ = await probed((await start("solaredge", {"timer_s": 900})).site())

    assert (found["timer_works"], found["failure"]) == (None, None)
    assert "900 s was not waited for" in found["warnings"][0]


@pytest.mark.parametrize(
    ("vendor", "keys", "phrase"),
    [
        ("solaredge-as-delivered", {}, "set-up is incomplete"),
        ("huawei", {}, "give max_writes_per_day"),
        ("sungrow", {"max_writes_per_day": 0}, "Raise max_writes_per_day to 9"),
        ("huawei", {"max_writes_per_day": 8}, "needs 6 writes, and 3 more are held back"),
    ],
)
async def test_it_writes_nothing_where_it_may_not(start, vendor, keys, phrase):
    bench = await start(vendor)

    found, _ = await probed(bench.site(inverter=keys))

    assert phrase in found["failure"]
    assert any("0xF300 holds 0" in m for m in found["missing_set_up"]) == ("solaredge" in vendor)
    assert not bench.inverters[0].write_requests


@pytest.mark.parametrize(
    ("vendor", "command_sign", "measured_sign"),
    [
        pytest.param("huawei", 1, 1, marks=full),
        pytest.param("sungrow", -1, 1, marks=slow),
        pytest.param("huawei", -1, -1, marks=full),
        pytest.param("sungrow", 1, -1, marks=full),
    ],
)
async def test_it_finds_the_signs_in_six_writes(
    start, tmp_path, vendor, command_sign, measured_sign
):
    signs, said = {"command_sign": command_sign, "measured_sign": measured_sign}, []
    bench = await start(vendor, signs)
    site = bench.site(inverter=BUDGET)

    found, trace = await probed(site, said)

    assert "6 to 8 of its 20 writes" in probe.plan(load_sites([site])[0])
    assert "6 to 8 of the 20 writes" in said[0]
    assert found["writes"] == bench.inverters[0].flash_writes == 6
    assert {f"{key} = {sign}" for key, sign in signs.items()} < set(found["site_lines"])
    assert found["refresh_s"] == pytest.approx(bench.plant.refresh.every_s[0], abs=0.15)
    assert found["response_s"] == pytest.approx(2.54, abs=0.4)
    assert (found["obeys_cap"], found["timer_works"]) == (True, False)
    await asyncio.sleep(5)
    assert is_released(bench)

    async with replayed(await dumped(bench.url(), tmp_path, trace)) as url:
        again, _ = await probed(bench.site(inverter={"url": url, "name": "replay"} | BUDGET))
    assert [again[key] for key in SAME] == [found[key] for key in SAME]
    assert again["response_s"] == pytest.approx(found["response_s"], abs=0.2)


@slow
async def test_its_writes_count_in_the_daemons_budget_and_in_the_next_probes(start):
    bench = await start("sungrow")
    site = bench.site(inverter={"max_writes_per_day": 9, "command_sign": 1})

    first, _ = await probed(site)
    second, _ = await probed(site)
    set_source(bench.plant, 1.06)
    async with daemon(site):
        await asyncio.sleep(30)
        assert bench.v_pu() > 1.06

    assert (first["failure"], bench.inverters[0].flash_writes) == (None, 6)
    assert "has 3 left" in second["failure"]
    assert "after 24 hours" in second["failure"]


@slow
async def test_a_sungrow_as_delivered_has_its_cap_tried_and_its_var_mode_left_alone(start):
    bench = await start("sungrow-as-delivered")

    found, trace = await probed(bench.site(inverter=BUDGET))

    assert (found["obeys_vars"], found["obeys_cap"], found["command_sign"]) == (None, True, None)
    assert "register 5035 holds 85" in found["missing_set_up"][0]
    writes = [(r.address, r.written[0]) for r in trace.requests if r.is_write]
    assert (len(writes), writes[1], writes[2:]) == (4, (5006, 0xAA), [(5007, 1000), (5006, 0x55)])


@full
@pytest.mark.parametrize(("vendor", "reply_s"), [("huawei", 2), ("sungrow", 2), ("solaredge", 1)])
async def test_late_readings_with_slow_replies(start, vendor, reply_s):
    inverter = {"dead_time_s": 0.7, "lag_s": 0.8, "refresh_s": 10}
    bench = await start(vendor, {"reply_s": reply_s}, inverter=inverter)

    found, _ = await probed(bench.site(inverter=BUDGET))

    solaredge = vendor == "solaredge"
    assert [found[key] for key in SAME[:5]] == [-1 if solaredge else 1, 1, True, True, solaredge]
    assert found["refresh_s"] == pytest.approx(10, abs=0.3)
    assert found["response_s"] == pytest.approx(2.54, abs=reply_s)
    assert ("may be out by" in found["warnings"][0]) == (reply_s > 1.5)


async def test_a_probe_that_is_stopped_restores_from_the_least_budget(start):
    bench = await start("sungrow")
    task = asyncio.create_task(probed(bench.site(inverter={"max_writes_per_day": 9})))
    while abs(bench.q_kvar()) < 1 and not task.done():
        await asyncio.sleep(1)

    task.cancel()
    await asyncio.wait([task])
    await asyncio.sleep(5)

    assert (is_released(bench), bench.inverters[0].flash_writes) == (True, 2)


@pytest.mark.parametrize(
    "allowed", [pytest.param(False, marks=slow), pytest.param(True, marks=full)]
)
async def test_a_hybrid_is_capped_only_if_the_site_file_allows_it(start, allowed):
    bench = await start("generic", inverter={}, battery={"share": 1.0, "charge_pu": 1.0})

    found, _ = await probed(bench.site(inverter={"cap_discharge": allowed}))

    assert (found["obeys_vars"], found["obeys_cap"]) == (True, allowed or None)
    assert ("cap_discharge" in found["warnings"][0]) != allowed
    assert bool(bench.inverters[0].writes["WMaxLimPct"]) == allowed
