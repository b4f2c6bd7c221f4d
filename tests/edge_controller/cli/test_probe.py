"""`probe` against simulated inverters whose true behaviour is known."""

import json
import signal

import pytest

from edge_controller.site.loading import load_sites
from tests.support.files import set_sun
from tests.support.processes import command, started, until

slow = pytest.mark.slow


async def probe(bench, **inverter):
    site = bench.site(inverter=inverter, control={"mode": "shadow"})
    done = await command("edge-controller", "probe", site, "--json", "--write", typed="y\n")
    return done.returncode, json.loads(done.stdout)["inverters"][0]


@slow
@pytest.mark.parametrize("family", ["1xx", "7xx"])
async def test_it_measures_the_inverter_and_restores_it(start_bench, family):
    inverter = {"family": family, "lag_s": 0.8, "dead_time_s": 0.7}
    bench = await start_bench(source_pu=1.0, inverter=inverter)
    controls = bench.inverters[0].blocks[123 if family == "1xx" else 704]
    before = {name: controls.value(name) for name in controls.model.points if "Rem" not in name}

    status, found = await probe(bench)

    assert status == 0
    assert (found["command_sign"], found["measured_sign"], found["timer_works"]) == (1, 1, True)
    assert found["dead_time_s"] == pytest.approx(0.7, abs=0.3)
    assert found["lag_s"] == pytest.approx(0.8, abs=0.25)
    assert found["response_s"] == pytest.approx(bench.plant.scenario.inverter.response_s, abs=0.5)
    assert found["volts_per_kvar"] == pytest.approx(1000 * 0.35 / 247, rel=0.15)
    assert found["falls_back_to"] == []
    assert "no voltage control at all" in found["warnings"][0]
    assert max(abs(state.q_kvar[0]) for state in bench.states) <= 0.2 * 8 + 0.01
    assert min(state.p_kw[0] for state in bench.states) >= (0.95 - 0.17) * 8
    assert bench.commanded() == (False, False)
    assert {name: controls.value(name) for name in before} == before

    [written] = load_sites([bench.folder / "site-0.toml"])[0].inverter
    assert (written.command_sign, written.measured_sign, written.timer) == (1, 1, True)
    assert written.response_s == pytest.approx(found["response_s"], abs=0.11)
    assert f"response_s = {written.response_s}" in found["site_lines"]


@slow
@pytest.mark.parametrize(("command_sign", "measured_sign"), [(-1, 1), (1, -1), (-1, -1)])
async def test_it_finds_each_wrong_sign(start_bench, command_sign, measured_sign):
    signs = {"command_sign": command_sign, "measured_sign": measured_sign}
    bench = await start_bench(source_pu=1.0, quirks=signs)

    _, found = await probe(bench, measured_sign=-1)  # whatever the file says now

    assert {key: found[key] for key in signs} == signs


@slow
@pytest.mark.parametrize(
    ("vendor", "works"), [("fronius", True), ("kostal", False), ("sma", False)]
)
async def test_it_finds_out_whether_the_timer_works(start_bench, vendor, works):
    bench = await start_bench(vendor=vendor, source_pu=1.0)

    status, found = await probe(bench)

    assert (status, found["timer_works"]) == (0, works)
    await until(lambda: abs(bench.q_kvar()) < 0.01 and bench.curtailed_kw() < 0.01)


@slow
@pytest.mark.parametrize("displace", [False, True])
async def test_it_names_the_curves_that_the_inverter_falls_back_to(start_bench, displace):
    bench = await start_bench(source_pu=1.0, inverter={"curves": True})

    _, found = await probe(bench, displace_var_mode=displace)

    assert found["falls_back_to"] == ["volt-var", "volt-watt"]
    assert found["obeys_vars"] == (True if displace else None)
    assert bool(bench.inverters[0].writes["ModEna"]) == displace
    assert bench.plant.inverters.volt_var_on[0]


@slow
async def test_an_inverter_that_does_not_obey_fails(start_bench):
    status, found = await probe(await start_bench(quirks={"obeys": False}))

    assert (status, found["obeys_vars"], found["obeys_cap"]) == (1, False, False)
    assert found["site_lines"] == []


@slow
async def test_a_stiff_grid_leaves_the_signs_unproven(start_bench):
    bench = await start_bench(source_pu=1.0, pv={"per_load": 0.004})

    _, found = await probe(bench, w_max=10.0)

    assert found["obeys_vars"]
    assert (found["command_sign"], found["volts_per_kvar"]) == (None, None)


@pytest.mark.parametrize("typed", ["", "n\n"])
async def test_it_asks_first(start_bench, typed):
    bench = await start_bench()

    done = await command("edge-controller", "probe", bench.site(), typed=typed)

    assert done.returncode == 1
    assert not bench.inverters[0].writes


async def test_at_night_it_writes_nothing_and_says_why(start_bench):
    bench = await start_bench()
    set_sun(bench.plant, 0)

    done = await command("edge-controller", "probe", bench.site(), "--yes")

    assert done.returncode == 1
    assert "asleep" in done.stdout
    assert not bench.inverters[0].writes


async def test_ctrl_c_restores(start_bench):
    bench = await start_bench(inverter={"curves": True})
    site = bench.site(inverter={"displace_var_mode": True})
    async with started("edge-controller", "probe", site, "--yes") as process:
        await until(lambda: bench.commanded()[0])

        process.send_signal(signal.SIGINT)

        assert await process.wait() == 1
    assert bench.commanded() == (False, False)
    assert bench.plant.inverters.volt_var_on[0]
