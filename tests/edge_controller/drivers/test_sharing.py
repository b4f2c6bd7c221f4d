"""The daemon, `probe` and `release` beside an inverter's other masters, over real sockets."""

import itertools
import json
import math

import pytest

from sim_plant.modbus.protocol import RefusalError
from sim_plant.vendors import VENDORS
from sunspec_maps.codec import Block
from sunspec_maps.controls import CAP
from sunspec_maps.discovery import walk
from tests.support.bench import daemon
from tests.support.devices import from_dump, serve_reads, served
from tests.support.files import CALM_PU, NEEDS_A_CAP_PU, dump, set_source, set_sun, write_toml
from tests.support.gateway import STATUS, gateway
from tests.support.processes import command, started, until
from tests.support.registers import control_registers, controls_of, write, write_limit

slow = pytest.mark.slow
DEEP_PU = 1.056  # of the source; the law then wants about 35 % of the power


@pytest.fixture(params=["1xx", "7xx"])
def start(request, start_bench):
    async def start(source_pu=DEEP_PU, **options):
        inverter = {"family": request.param} | options.pop("inverter", {})
        return await start_bench(source_pu=source_pu, inverter=inverter, **options)

    return start


def cap_pu(bench):
    """The Modbus limit in force."""
    value = bench.plant.inverters.cap.values_pu[0]
    return math.inf if math.isnan(value) else value


def caps_after_each_write(bench):
    inverter, caps = bench.inverters[0], []
    original = inverter.write

    def write_and_look(*request):
        original(*request)
        caps.append(cap_pu(bench))

    inverter.write = write_and_look
    return caps


def refuse(bench, what, code, times=math.inf, where=lambda *request: True):
    inverter, hits = bench.inverters[0], []
    original = getattr(inverter, what)

    def refusing(*request):
        if len(hits) < times and where(*request):
            hits.append(request)
            raise RefusalError(code)
        return original(*request)

    setattr(inverter, what, refusing)
    return hits


async def crash_while_curtailing(bench, site, below_pu=0.6):
    async with started("edge-controller", "run", site):
        await until(lambda: cap_pu(bench) < below_pu and bench.q_kvar() < -3)
    await bench.steps(2)


async def release(site, *flags):
    return await command("edge-controller", "release", site, *flags)


@pytest.mark.parametrize("control", [{}, {"max_curtail_pu": 0}], ids=["free", "vars only"])
async def test_a_standing_limit_stays_and_the_status_shows_it(start, control):
    bench = await start(CALM_PU)
    bench.inverters[0].take_limit(0.7)
    before = control_registers(bench.inverters[0])

    async with gateway(bench.site(control=control, status=STATUS)) as running:
        status = await running.status(lambda status: status["cycles"] > 15)
        metrics = (await running.get("metrics"))[1]
        assert await running.stop() == 0

    assert status["inverters"]["roof-0"]["ceiling_w"] == pytest.approx(5600)
    assert (status["alarms"], status["energy"]["lost_kwh"]) == ([], 0)
    assert 'voltwarden_inverter_ceiling_watts{inverter="roof-0"' in metrics
    assert not [name for name in bench.inverters[0].writes if name.startswith("WMaxLim")]
    assert control_registers(bench.inverters[0]) == before


async def test_we_go_below_their_limit_and_put_it_back(start):
    bench = await start()
    bench.inverters[0].take_limit(0.7)
    before, caps = control_registers(bench.inverters[0]), caps_after_each_write(bench)

    async with daemon(bench.site()):
        await bench.held()
        assert cap_pu(bench) < 0.5
        set_source(bench.plant, CALM_PU)
        await until(lambda: cap_pu(bench) == 0.7)
        assert math.isinf(bench.plant.inverters.cap.remaining_s[0])

    assert max(caps) == 0.7
    assert control_registers(bench.inverters[0]) == before


async def test_a_later_limit_outlasts_our_timer_and_our_stop(start):
    bench = await start(NEEDS_A_CAP_PU)
    async with daemon(bench.site(control={"revert_s": 2})):
        await bench.held()
        write_limit(bench.inverters[0], 30)
        caps = caps_after_each_write(bench)
        await bench.steps(30)
    await bench.steps(25)

    assert max(caps) == cap_pu(bench) == 0.3


async def test_an_idle_cap_does_not_outrank_the_inverters_export_cap(start):
    bench = await start(CALM_PU)
    bench.inject("export-cap", cap_pu=0.6)
    await bench.steps(10)

    async with daemon(bench.site()):
        await until(lambda: bench.commanded()[0])
        assert max(state.p_kw[0] for state in await bench.steps(15)) < 0.61 * 8


async def test_a_lifted_cap_comes_back_even_from_its_floor(start):
    bench = await start()
    async with daemon(bench.site(control={"max_curtail_pu": 0.3})):
        await until(lambda: cap_pu(bench) < 0.71)
        await bench.steps(5)
        write_limit(bench.inverters[0], 100)
        await bench.steps(10)
        assert 0.7 <= cap_pu(bench) < 0.71
    assert not bench.commanded()[1]


@pytest.mark.slow
async def test_a_master_that_keeps_lifting_our_cap_is_not_fought(start, caplog):
    bench = await start()
    async with daemon(bench.site()):
        await bench.held()
        bench.inject("other-master", cap_pu=1.0, every_s=0.6)
        await until(lambda: "another master that keeps changing our cap" in caplog.text)
        await bench.steps(3)
        bench.inverters[0].writes.clear()
        await bench.steps(20)
        assert not bench.inverters[0].writes["WMaxLimPct"]
        assert bench.q_kvar() < -3


@pytest.mark.parametrize("then", ["release", "run"])
@slow
async def test_after_a_kill_their_limit_is_told_from_ours(start, then):
    bench = await start()
    bench.inverters[0].take_limit(0.7)
    before, caps = control_registers(bench.inverters[0]), caps_after_each_write(bench)
    site = bench.site(control={"revert_s": 2})
    await crash_while_curtailing(bench, site)
    await bench.steps(25)
    # Model 123's timer could only lift their limit, so there ours stands.
    assert cap_pu(bench) == 0.7 if 704 in bench.inverters[0].blocks else cap_pu(bench) < 0.6
    set_source(bench.plant, CALM_PU)

    done = await command("edge-controller", then, site, *["--cycles", 20] * (then == "run"))

    assert done.returncode == 0
    assert then == "run" or "a limit of 70 %" in done.stdout
    assert max(caps) == cap_pu(bench) == 0.7
    assert control_registers(bench.inverters[0]) == before


async def test_it_says_that_a_cap_under_their_limit_has_no_timer(start_bench, caplog):
    bench = await start_bench(source_pu=DEEP_PU)
    bench.inverters[0].take_limit(0.7)
    async with daemon(bench.site()):
        await until(lambda: "our cap stays until edge-controller release" in caplog.text)


@pytest.mark.slow
async def test_release_leaves_a_limit_that_came_after_the_kill_unless_told_all(start):
    bench = await start()
    site = bench.site()
    await crash_while_curtailing(bench, site)
    write_limit(bench.inverters[0], 50)

    ours = await release(site)
    assert (ours.returncode, cap_pu(bench), bench.commanded()[0]) == (0, 0.5, False)
    assert math.isinf(bench.plant.inverters.cap.remaining_s[0])
    assert "50 %" in ours.stdout

    assert (await release(site, "--all")).returncode == 0
    assert bench.commanded() == (False, False)


@pytest.mark.parametrize("vendor", ["sma", "kaco"])
@pytest.mark.slow
async def test_release_works_while_the_inverter_sleeps(start_bench, vendor):
    bench = await start_bench(vendor=vendor, source_pu=DEEP_PU)
    site = bench.site()
    await crash_while_curtailing(bench, site)
    set_sun(bench.plant, 0)
    await bench.steps(2)

    assert (await release(site)).returncode == 0
    assert cap_pu(bench) >= 1


@pytest.mark.slow
async def test_release_fails_until_the_inverter_shows_it(start_bench):
    bench = await start_bench(source_pu=DEEP_PU)
    site, inverter = bench.site(), bench.inverters[0]
    await crash_while_curtailing(bench, site)
    write, inverter.write = inverter.write, lambda *request: None

    assert (await release(site)).returncode == 1
    inverter.write = write
    assert (await release(site)).returncode == 0
    assert bench.commanded() == (False, False)


@pytest.mark.slow
async def test_a_damaged_state_file_fails_release_until_all_is_cleared(start_bench):
    bench = await start_bench(source_pu=DEEP_PU)
    site = bench.site()
    await crash_while_curtailing(bench, site)
    next(bench.folder.glob("held-*")).write_text("{")

    failed = await release(site)
    assert (failed.returncode, "release --all" in failed.stderr) == (1, True)
    assert (await release(site, "--all")).returncode == 0
    assert (bench.commanded(), list(bench.folder.glob("held-*"))) == ((False, False), [])


@pytest.mark.parametrize(("times", "status"), [(1, 0), (math.inf, 1)])
@pytest.mark.slow
async def test_a_refused_header_is_not_taken_for_nothing_to_release(start, times, status):
    bench = await start()
    site, inverter = bench.site(), bench.inverters[0]
    await crash_while_curtailing(bench, site)
    read, header = inverter.read, (controls_of(inverter).address, 2)
    hits = refuse(bench, "read", 4, times, lambda *request: request == header)

    assert (await release(site)).returncode == status
    assert hits
    assert bench.commanded() == (bool(status), bool(status))
    inverter.read = read
    assert (await release(site)).returncode == 0
    assert bench.commanded() == (False, False)


async def test_release_tries_again_when_the_inverter_is_busy(start):
    bench = await start()
    before, site = control_registers(bench.inverters[0]), bench.site()
    await crash_while_curtailing(bench, site)
    hits = refuse(bench, "write", 6, times=2)

    assert (await release(site)).returncode == 0
    assert len(hits) == 2
    assert control_registers(bench.inverters[0]) == before


async def test_writes_that_stay_busy_are_an_alarm(start_bench, caplog):
    bench = await start_bench()
    refuse(bench, "write", 6)
    async with daemon(bench.site()):
        await until(lambda: "because it is busy" in caplog.text)


async def test_it_lets_go_when_only_the_measurements_are_refused(start):
    bench = await start(quirks={"timer": "absent"})
    inverter = bench.inverters[0]
    async with daemon(bench.site()):
        await bench.held()
        refuse(bench, "read", 4, where=lambda *r: inverter.subject_at(*r) == "measurements")
        await until(lambda: bench.commanded() == (False, False), seconds=25)


async def test_a_clean_stop_leaves_every_setting_as_it_was_found(start):
    bench = await start(quirks={"var_mode": 0, "timer_s": 300})
    inverter = bench.inverters[0]
    if 123 in inverter.blocks:
        write(inverter, WMaxLimPct=55, WMaxLimPct_RmpTms=7, VArPct_WinTms=3, VArWMaxPct=12)
    else:
        write(inverter, WMaxLimPct=55, VarSetPri="ACTIVE", VarSetMod=2, WMaxLimPctRvrt=20)
    before = control_registers(inverter)

    async with daemon(bench.site()):
        await bench.held()
        assert len(control_registers(inverter).items() - before.items()) >= 7

    assert control_registers(inverter) == before
    assert not list(bench.folder.glob("held-*"))


async def test_a_704_that_always_reverts_returns_to_full_power(start_bench):
    quirks = {"family": "7xx", "revert_enable": False, "revert_pct": 0}
    bench = await start_bench(source_pu=DEEP_PU, quirks=quirks)
    await crash_while_curtailing(bench, bench.site(control={"revert_s": 2}))

    await bench.steps(30)

    assert bench.curtailed_kw() < 0.01


@pytest.mark.parametrize("how", ["refuses", "drops"])
async def test_vars_are_not_enabled_in_a_mode_that_we_do_not_drive(start_bench, caplog, how):
    quirks = {"var_mode": 3, "var_mode_fixed": how == "refuses", "idle_var_pct": 60}
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU, quirks=quirks)
    inverter = bench.inverters[0]
    write, mode_at = inverter.write, controls_of(inverter).address_of("VArPct_Mod")
    if how == "drops":
        inverter.write = lambda at, *rest: None if at == mode_at else write(at, *rest)

    async with daemon(bench.site()):
        await until(lambda: "var mode that we do not drive" in caplog.text and bench.commanded()[1])

    assert not inverter.writes["VArPct_Ena"]
    assert max(state.q_kvar[0] for state in bench.states) == 0


async def test_another_masters_var_set_point_is_left_on(start_bench, caplog):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU)
    write(bench.inverters[0], VArWMaxPct=-20, VArPct_Ena=1)
    async with daemon(bench.site()):
        await until(
            lambda: "another master's var set-point" in caplog.text and bench.commanded()[1]
        )
        assert bench.q_kvar() == pytest.approx(-1.6, abs=0.01)
    async with daemon(bench.site(inverter={"displace_var_mode": True})):
        await until(lambda: bench.q_kvar() < -3)
    assert bench.plant.inverters.vars.values_pu[0] == pytest.approx(-0.2)


async def test_the_cap_never_rises_while_the_frequency_is_high(start):
    bench = await start()
    async with daemon(bench.site(control={"revert_s": 2})):
        await bench.held()
        high = bench.inject("frequency", by_hz=0.6)
        await bench.steps(4)
        held_pu, caps = cap_pu(bench), caps_after_each_write(bench)
        set_source(bench.plant, CALM_PU)
        states = await bench.steps(45)  # longer than a hold, and than the timer
        assert max(caps) <= held_pu < 0.5
        assert max(state.p_kw[0] for state in states) < (held_pu + 0.02) * 8
        bench.plant.faults.end(high)
        await until(lambda: not bench.commanded()[1])


async def test_nor_does_a_restart_raise_it(start_bench):
    bench = await start_bench(source_pu=DEEP_PU)
    site = bench.site()
    await crash_while_curtailing(bench, site)
    bench.inject("frequency", by_hz=0.3)
    set_source(bench.plant, CALM_PU)
    await bench.steps(2)
    held_pu, caps = cap_pu(bench), caps_after_each_write(bench)

    async with daemon(site):
        await bench.steps(20)
        assert max(caps) <= held_pu + 0.001


@pytest.mark.parametrize(("under_pu", "most"), [(0.01, 0), (0.08, 2)])
@slow
async def test_it_does_not_keep_sending_an_inverter_into_standby(start, under_pu, most):
    bench = await start(1.07)
    bench.inject("standby", cap_pu=under_pu)
    async with daemon(bench.site()):
        on = [state.p_kw[0] > 0 for state in await bench.steps(200)]
        set_source(bench.plant, CALM_PU)
        await until(lambda: bench.curtailed_kw() < 0.01)

    assert min(state.p_kw[0] for state in bench.states) < 0.1 * 8
    assert sum(before and not after for before, after in itertools.pairwise(on)) <= most


async def test_a_cap_on_a_hybrid_is_an_alarm_about_its_battery(start, caplog):
    bench = await start(vendor="hybrid", battery={"share": 1.0, "charge_pu": 1.0})
    async with daemon(bench.site()):
        await until(lambda: "has a battery" in caplog.text)
        await until(lambda: bench.commanded()[1])


async def test_a_limit_of_zero_at_full_power_is_no_ceiling_and_is_never_written(start_bench):
    bench = await start_bench(vendor="sma", source_pu=DEEP_PU)
    caps = caps_after_each_write(bench)
    async with daemon(bench.site(inverter={"response_s": 0.6})):
        await bench.held()
    assert VENDORS["sma"].cap_reads_zero
    assert 0.02 <= min(caps) < 0.5
    assert cap_pu(bench) == 1


async def test_a_cap_that_reads_back_rounded_is_still_ours(start_bench):
    bench = await start_bench(source_pu=DEEP_PU)
    inverter = bench.inverters[0]
    write, cap_at = inverter.write, controls_of(inverter).address_of("WMaxLimPct")
    inverter.write = lambda at, words, function: write(
        at, [round(words[0], -2)] if at == cap_at else words, function
    )
    site = bench.site()
    await crash_while_curtailing(bench, site, below_pu=0.45)

    assert (await release(site)).returncode == 0
    assert bench.commanded() == (False, False)


@pytest.mark.slow
async def test_the_state_file_comes_first_and_is_not_rewritten_for_each_cap(start):
    bench = await start()
    inverter, versions = bench.inverters[0], []
    write = inverter.write

    def write_and_look(*request):
        versions.append(next(bench.folder.glob("held-*.json")).stat().st_mtime_ns)
        write(*request)

    inverter.write = write_and_look
    async with daemon(bench.site()):
        for turn in range(2):
            set_source(bench.plant, DEEP_PU)
            await until(lambda: cap_pu(bench) < 0.45)
            set_source(bench.plant, CALM_PU)
            await until(lambda: not bench.commanded()[1])
            if not turn:
                learnt = len(set(versions))

    assert inverter.writes["WMaxLimPct"] > 30
    assert learnt <= 8
    assert len(set(versions)) <= learnt + 1


async def test_no_cap_is_written_that_cannot_be_noted(start_bench, caplog):
    bench = await start_bench(source_pu=DEEP_PU)
    async with daemon(bench.site(control={"state_dir": "sun.csv/state"})):
        await until(lambda: "cannot be written" in caplog.text)
        await until(lambda: bench.q_kvar() < -3)
        await bench.steps(20)
        assert bench.commanded() == (True, False)  # vars, which lapse by themselves
    assert not [name for name in bench.inverters[0].writes if name.startswith("WMaxLim")]


@slow
async def test_probe_never_lifts_their_limit(start):
    bench = await start(1.0)
    bench.inverters[0].take_limit(0.7)
    before, caps = control_registers(bench.inverters[0]), caps_after_each_write(bench)

    done = await command("edge-controller", "probe", bench.site(), "--yes", "--json")

    [found] = json.loads(done.stdout)["inverters"]
    assert (done.returncode, found["obeys_cap"], found["timer_works"]) == (0, True, True)
    assert max(caps) == 0.7
    assert max(state.p_kw[0] for state in bench.states[20:]) < 0.71 * 8
    assert control_registers(bench.inverters[0]) == before


@pytest.mark.parametrize(
    "name",
    [
        *("fimer-pvs", "fronius-symo-3.0-float", "kaco-blueplanet-8.6", "outback-oghi8048a"),
        *("sma-sunnyboy-3.6", "sma-sunnyboy-3.6-night", "solaredge-se33.3k"),
    ],
)
@slow
async def test_a_real_dump_is_steered_and_left_as_it_was_found(tmp_path, name):
    document = dump(name)
    device, expected = from_dump(document), document["expected"]
    before = dict(device.registers)
    blocks = serve_reads(walk(), device).devices[0].blocks
    controls = blocks.get(704) or blocks.get(123)
    table = {"name": "roof", "response_s": 0.1, "displace_var_mode": True}
    table["nominal_v"] = max(expected["voltage_v"], default=250) / 1.08
    awake = controls is not None and expected["p_w"] not in (None, 0)

    async with served(device) as url:
        site = {"control": {"period_s": 0.1, "mode": "control"}, "inverter": [table | {"url": url}]}
        path = write_toml(tmp_path / "site.toml", site)
        ran = await command("edge-controller", "run", path, "--cycles", 90)
        assert (ran.returncode, (await release(path)).returncode) == (0, 0)

    assert bool(device.writes) or not awake
    changed = {at for at in before if device.registers[at] != before[at]}
    if changed:  # only a limit that reads 0 % at full power, which must not be written back
        now = Block(controls.model, controls.address, device.read(controls.address, 26))
        assert changed == {controls.address_of("WMaxLimPct")}
        assert (controls.value("WMaxLimPct"), now.value("WMaxLimPct")) == (0, 100)
        assert now.value(CAP[123].enable) == 1
    assert controls is None or (controls.address_of("WMaxLimPct"), [0]) not in device.writes
