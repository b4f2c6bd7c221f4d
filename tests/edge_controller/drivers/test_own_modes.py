"""A curve or a fixed power factor that is on may be the utility's order."""

import pytest

from tests.support.bench import daemon
from tests.support.files import NEEDS_A_CAP_PU
from tests.support.processes import command, started, until

DISPLACE = {"displace_var_mode": True}


@pytest.fixture(params=["1xx curve", "7xx curve", "1xx factor", "7xx factor"])
async def bench(request, start_bench):
    family, mode = request.param.split()
    return await start_bench(
        source_pu=NEEDS_A_CAP_PU,
        inverter={"family": family, "curves": mode == "curve"},
        quirks={"fixed_power_factor": mode == "factor"},
    )


def own_mode_on(bench):
    inverters = bench.plant.inverters
    return bool(inverters.volt_var_on[0] or inverters.var_per_watt[0] == pytest.approx(0, abs=1))


async def test_it_is_left_alone_and_the_cap_still_works(bench, caplog):
    async with daemon(bench.site()):
        await until(lambda: bench.curtailed_kw() > 3)

        assert own_mode_on(bench)
        assert bench.commanded() == (False, True)
    assert all(name.startswith("WMaxLim") for name in bench.inverters[0].writes)
    assert "displace_var_mode" in caplog.text


async def test_it_is_displaced_when_the_site_file_says_so_and_restored(bench):
    volt_watt = bench.plant.inverters.volt_watt_on[0]
    async with daemon(bench.site(inverter=DISPLACE)):
        await bench.held()
        assert not own_mode_on(bench)
        assert bench.q_kvar() < -3
        assert bench.plant.inverters.volt_watt_on[0] == volt_watt

    assert own_mode_on(bench)
    assert not list(bench.folder.glob("displaced*"))


@pytest.mark.parametrize("then", ["release", "run", "run without leave"])
@pytest.mark.slow
async def test_it_is_restored_after_a_crash(start_bench, then):
    bench = await start_bench(inverter={"curves": True})
    site = bench.site(inverter=DISPLACE)
    async with started("edge-controller", "run", site):
        await until(lambda: bench.commanded()[0])
    assert not own_mode_on(bench)

    if then == "run without leave":
        async with daemon(bench.site()):
            await until(lambda: own_mode_on(bench) and not bench.commanded()[0])
    else:
        arguments = ["--cycles", 10] if then == "run" else []
        assert (await command("edge-controller", then, site, *arguments)).returncode == 0

    assert own_mode_on(bench)


async def test_the_note_is_found_under_a_new_address_and_named_in_shadow_mode(start_bench):
    bench = await start_bench(inverter={"curves": True})
    async with started("edge-controller", "run", bench.site(inverter=DISPLACE)):
        await until(lambda: bench.commanded()[0])
    moved = {"url": bench.url().replace("127.0.0.1", "localhost")}
    site = bench.site(inverter=moved, control={"mode": "shadow"})

    assert "release --force" in (await command("edge-controller", "check", site)).stderr
    assert (await command("edge-controller", "release", site)).returncode == 1
    assert not own_mode_on(bench)
    assert (await command("edge-controller", "release", site, "--force")).returncode == 0
    assert own_mode_on(bench)


async def test_it_is_restored_when_the_readings_fail(start_bench):
    bench = await start_bench(inverter={"curves": True})
    async with daemon(bench.site(inverter=DISPLACE)):
        await until(lambda: not own_mode_on(bench))

        bench.plant.frequency_hz = 58.5

        await until(lambda: own_mode_on(bench))


async def test_it_stays_on_if_it_cannot_be_noted_on_disk(start_bench, caplog):
    bench = await start_bench(inverter={"curves": True})
    site = bench.site(inverter=DISPLACE, control={"state_dir": "sun.csv/state"})

    async with daemon(site):
        await until(lambda: "state_dir" in caplog.text)
        await bench.steps(5)

        assert own_mode_on(bench)
        assert not bench.commanded()[0]


async def test_a_curve_switched_on_meanwhile_ends_var_control(start_bench):
    bench = await start_bench()
    async with daemon(bench.site(control={"revert_s": 3})):
        await bench.held()
        inverter = bench.inverters[0]

        inverter.write(inverter.blocks[126].address_of("ModEna"), [1], 16)

        await until(lambda: bench.commanded() == (False, True))
    assert own_mode_on(bench)


async def test_a_curve_that_a_reboot_brings_back_is_displaced_again(start_bench):
    bench = await start_bench(inverter={"curves": True})
    async with daemon(bench.site(inverter=DISPLACE)):
        await until(lambda: bench.commanded()[0])

        await bench.unplug()
        bench.inverters[0].restart()
        await bench.plug()

        await until(lambda: bench.commanded()[0] and not own_mode_on(bench))
    assert own_mode_on(bench)
