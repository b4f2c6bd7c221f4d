"""Tap changers and capacitor banks, judged at the device."""

import numpy as np
import pytest

from edge_controller.control.signals import Position
from edge_controller.limits.moves import MoveLimit
from edge_controller.site.device_tables import CapacitorSettings
from hil_rig.planning.site_files import Wiring, site_documents, write_site_files
from sim_plant.modbus.servers import serve_tcp
from tests.support.bench import ANY_PORT, daemon
from tests.support.files import regulated_lane, set_source, set_sun
from tests.support.processes import command, started, until
from tests.support.rig import Rig

SCHEDULERS = pytest.mark.parametrize("law", ["accelerated-dual", "projected-newton"])


def regulated(folder, law, branches=1, **options):
    """With next to no vars, so that only the taps can hold the voltage."""
    options = {"plan": {"interval_s": 20.0}, "site_control": {"max_var_pu": 0.001}} | options
    return Rig(folder, law, feeder=regulated_lane(folder, branches), **options)


def positions(rig):
    return [switch.position for switch in rig.plant.switchgear]


@SCHEDULERS
@pytest.mark.parametrize("branches", [1, 2], ids=["a chain", "a tree"])
@pytest.mark.parametrize("loss", [0.0, 0.3])
@pytest.mark.slow
def test_the_taps_are_brought_to_where_the_voltage_holds(tmp_path, law, branches, loss):
    rig = regulated(
        tmp_path,
        law,
        branches,
        peers={"loss": loss},
        plan={"interval_s": 20.0 if law != "accelerated-dual" else 150.0},
    )
    assert rig.plant.state.v_pu.max() > 1.055  # under their own control, which sees no far end
    rig.run(400)
    before = positions(rig)

    settled = rig.run(200)

    assert 0.95 < settled.v_pu.min() <= settled.v_pu.max() < 1.05
    assert all(switch.remote for switch in rig.plant.switchgear if switch.kind == "tap_changer")
    assert np.abs(np.subtract(positions(rig), before)).sum() <= 2  # they do not hunt


@pytest.mark.parametrize("forecast", [False, True])
def test_a_forecast_moves_the_taps_before_the_sun_does(tmp_path, forecast):
    (tmp_path / "day.csv").write_text("time_s,value\n43200,0.2\n43290,0.2\n43300,1\n50000,1\n")
    (tmp_path / "forecast.csv").write_text(
        "time_s,load,pv\n43200,0.1,0.19\n43290,0.1,0.19\n43300,0.1,0.95\n50000,0.1,0.95\n"
    )
    plan = {"interval_s": 120.0} | ({"forecast": "forecast.csv"} if forecast else {})
    rig = regulated(tmp_path, "accelerated-dual", plan=plan, pv={"profile": "day.csv"})

    assert (rig.run(120).v_pu.max() < 1.05) == forecast


@SCHEDULERS
def test_a_device_set_to_local_is_not_moved(tmp_path, law):
    rig = regulated(tmp_path, law)
    head, branch, _ = rig.plant.switchgear
    head.local = True

    rig.run(300)

    assert (head.moves, head.remote) == (0, False)
    assert branch.moves > 0
    assert "set to local" in rig.alarms()


@SCHEDULERS
def test_the_moves_in_a_day_are_limited_and_then_its_own_control_has_it(tmp_path, law):
    rig = regulated(tmp_path, law, site_switch={"moves_per_day": 3})
    for source_pu in (1.03, 0.97) * 3:
        set_source(rig.plant, source_pu)
        rig.run(150)

    head = rig.plant.switchgear[0]
    assert max(switch.moves for switch in rig.plant.switchgear) == head.moves == 3
    assert not head.remote
    assert head.voltage_pu == pytest.approx(1, abs=0.01)


def test_a_tap_that_does_not_move_is_handed_back(tmp_path):
    rig = regulated(tmp_path, "accelerated-dual")
    head = rig.plant.switchgear[0]
    head.stuck = True

    rig.run(150)

    assert not head.remote
    assert "did not reach the position" in rig.alarms()


@SCHEDULERS
def test_at_night_the_devices_return_to_their_own_control(tmp_path, law):
    rig = regulated(tmp_path, law)
    rig.run(200)
    head = rig.plant.switchgear[0]
    assert head.voltage_pu < 0.99

    set_sun(rig.plant, 0)
    rig.run(120)

    assert not any(switch.remote for switch in rig.plant.switchgear)
    assert head.voltage_pu == pytest.approx(1, abs=0.01)


def test_sites_fall_back_when_their_area_controller_is_silent(tmp_path):
    rig = regulated(tmp_path, "accelerated-dual")
    rig.run(100)

    rig.silenced = {"area-a1b0"}
    rig.run(20)

    laws = [rig.law(site.name) for site in rig.plant.sites]
    assert laws == ["accelerated-dual"] * 2 + ["local"] * 2


def test_a_capacitor_is_not_closed_for_five_minutes_after_opening(tmp_path):
    rig = regulated(tmp_path, "projected-newton")
    *taps, capacitor = rig.plant.switchgear
    for tap in taps:
        tap.local = True
    rig.plant.feeder.command("batchedit regcontrol..* maxtapchange=0")
    history = []
    for _ in range(600):
        set_source(rig.plant, 1.0 if capacitor.moves == 0 else 0.92)
        rig.run(1)
        history.append(capacitor.position)

    assert (history[0], history[-1]) == (1, 1)
    assert 300 <= history.count(0) < 360
    assert capacitor.closed_while_charged == 0


def test_an_open_capacitor_may_have_opened_just_before_start_up():
    registers = {"position": 0, "target": 1, "remote": 2, "local": 3}
    guard = MoveLimit(CapacitorSettings(name="c", url="tcp://x", registers=registers), 10)

    targets = [
        guard.target(guard.take(Position(step=0, local=False), now_s), 1, now_s)
        for now_s in range(302)
    ]

    assert targets.index(1) == 300


@pytest.fixture
async def wired(start_bench, mosquitto, tmp_path):
    """A regulated lane on real sockets. Call it for the site files and the centre's file."""
    bench = await start_bench(feeder=regulated_lane(tmp_path), plan={"interval_s": 2.0})
    async with serve_tcp(bench.farm.switchgear, ANY_PORT) as at:

        def files(mode="control", **switch_keys):
            urls = [*(bench.url(k) for k in range(4)), f"tcp://{at}"]
            wiring = Wiring(urls=urls, broker=mosquitto.url, mode=mode)
            documents = site_documents(bench.plant, "projected-newton", wiring)
            for table in documents["centre"]["tap_changer"]:
                table |= switch_keys
            *sites, centre = write_site_files(documents, tmp_path)
            return sites, centre

        yield bench, files


@pytest.mark.parametrize("ending", ["SIGTERM", "release", "the next run"])
@pytest.mark.slow
async def test_taps_are_driven_over_modbus_and_handed_back(wired, ending):
    (bench, files), head = wired, wired[0].plant.switchgear[0]
    sites, centre = files()
    async with daemon(*sites), started("edge-controller", "run", centre) as process:
        await until(lambda: head.moves >= 2)
        process.terminate() if ending == "SIGTERM" else process.kill()
        await process.wait()
    assert head.position < 0
    assert head.remote == (ending != "SIGTERM")

    if ending != "SIGTERM":
        arguments = ["release", centre] if ending == "release" else ["run", centre, "--cycles", 5]
        assert (await command("edge-controller", *arguments)).returncode == 0

    assert not any(switch.remote for switch in bench.plant.switchgear)


@pytest.mark.parametrize("why", ["shadow", "local"])
@pytest.mark.slow
async def test_nothing_is_written_in_shadow_mode_or_to_a_device_set_to_local(wired, why):
    bench, files = wired
    bench.plant.switchgear[0].local = why == "local"
    sites, centre = files("shadow" if why == "shadow" else "control")

    async with daemon(*sites, centre):
        await bench.steps(60)
    await command("edge-controller", "release", centre)

    head, branch, _ = bench.farm.switchgear.values()
    assert head.reads > 30
    assert (head.writes, bool(branch.writes)) == (0, why == "local")


@pytest.mark.slow
async def test_a_restart_does_not_renew_the_days_moves(wired):
    (bench, files), head = wired, wired[0].plant.switchgear[0]
    sites, centre = files(moves_per_day=1)
    async with daemon(*sites):
        async with daemon(centre):
            await until(lambda: head.moves == 1)
        set_source(bench.plant, 1.04)
        async with daemon(centre):
            await bench.steps(70)

    assert head.moves == 1
