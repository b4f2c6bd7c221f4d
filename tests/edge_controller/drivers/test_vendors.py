"""Each profile in closed loop against the simulator acting as that maker's inverter."""

import pytest

from sunspec_maps.vendors import profile_for
from tests.support.bench import daemon
from tests.support.files import NEEDS_A_CAP_PU, set_source
from tests.support.processes import command, started, until

STEERED = ["sma", "fronius", "kaco", "kostal", "fimer", "outback"]


@pytest.mark.parametrize("vendor", STEERED)
async def test_it_is_steered_and_handed_back(start_bench, vendor):
    bench = await start_bench(vendor=vendor, source_pu=NEEDS_A_CAP_PU)
    assert bench.v_pu() > 1.07
    site = bench.site(inverter={"displace_var_mode": vendor == "outback", "response_s": 0.6})

    async with daemon(site):
        await bench.held()
        assert bench.q_kvar() == pytest.approx(-0.44 * 8, abs=0.15)
        assert bench.curtailed_kw() > 1

    await until(lambda: abs(bench.q_kvar()) < 0.01 and bench.curtailed_kw() < 0.01)
    assert max(state.q_kvar[0] for state in bench.states) < 0.01  # OutBack idles at +100 %


@pytest.mark.parametrize("vendor", ["fronius", "kaco", "fimer"])
async def test_its_timer_is_set(start_bench, vendor):
    bench = await start_bench(vendor=vendor)
    async with daemon(bench.site(control={"revert_s": 20})):
        await bench.held()

        assert bench.plant.inverters.vars.remaining_s[0] <= 20


async def test_sma_has_its_enable_written_once_and_says_that_it_has_no_timer(start_bench, caplog):
    bench = await start_bench(vendor="sma", source_pu=NEEDS_A_CAP_PU)
    async with daemon(bench.site(control={"revert_s": 2})):
        await bench.held(steps=30)

        writes = bench.inverters[0].writes
        assert writes["VArWMaxPct"] > 3
        assert (writes["VArPct_Ena"], writes["WMaxLim_Ena"], writes["Conn"]) == (1, 0, 0)
    assert "no working revert timer" in caplog.text


async def test_fronius_is_never_capped_into_standby(start_bench):
    bench = await start_bench(vendor="fronius")
    set_source(bench.plant, 1.12)  # where the volt-watt curve too would give nothing
    async with daemon(bench.site()):
        await until(lambda: bench.plant.state.p_kw[0] < 0.89)  # 11 %, since ours are never round

        assert min(state.p_kw[0] for state in await bench.steps(20)) > 0.79


@pytest.mark.slow
@pytest.mark.parametrize("profile", [{}, {"profile": "sma"}], ids=["own", "overridden"])
async def test_the_smart_energy_needs_its_writes_spaced(start_bench, profile):
    bench = await start_bench(vendor="sma-smart-energy")
    site = bench.site(inverter={"response_s": 5.0, "timeout_s": 0.5} | profile)
    async with started("edge-controller", "run", site):
        await until(lambda: bench.inverters[0].writes)
        await bench.steps(120)
        before = bench.inverters[0].reads
        await bench.steps(20)

        hung = bench.inverters[0].reads == before
        assert hung == bool(profile)
        assert hung or bench.q_kvar() < -1


@pytest.mark.slow
async def test_the_gap_between_writes_holds_from_one_process_to_the_next(start_bench):
    site = (await start_bench(vendor="sma-smart-energy")).site()

    for _ in range(2):
        assert (await command("edge-controller", "release", site)).returncode == 0


@pytest.mark.parametrize(
    ("enable", "obeyed"), [("once", False), ("rewrite", True), ("toggle", True)]
)
@pytest.mark.slow
async def test_a_profile_can_be_overridden(start_bench, enable, obeyed):
    bench = await start_bench(vendor="fronius", source_pu=NEEDS_A_CAP_PU)
    async with daemon(bench.site(inverter={"enable": enable, "response_s": 1.0})):
        await until(lambda: bench.inverters[0].writes["VArMaxPct"] > 3)
        await bench.steps(25)

        assert (min(state.q_kvar[0] for state in bench.states) < -3) == obeyed


@pytest.mark.parametrize(
    ("manufacturer", "model", "name"),
    [
        ("SMA", "Solar Inverter", "sma"),
        ("SMA Solar Technology AG", "STP 10.0 SE", "sma-smart-energy"),
        ("SMA", "STP8.0-3SE-40", "sma-smart-energy"),
        ("SMA", "STP 60", "sma-stp60"),
        ("Smart Power", "X", "generic"),
        ("Power-One", "-3G", "fimer"),
        ("ABB", None, "fimer"),
        ("SolarEdge ", "SE33.3K", "solaredge"),
        (None, None, "generic"),
    ],
)
def test_the_profile_is_chosen_from_model_1(manufacturer, model, name):
    assert profile_for(manufacturer, model).name == name
