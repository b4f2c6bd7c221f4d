"""The operator's stop, and the schedule of shadow days."""

import asyncio
import os
from datetime import date, timedelta

import numpy as np
import pytest

from edge_controller.control.modes import Mode, mode_of
from edge_controller.fleet.operator_file import USERNAME, load_operator
from edge_controller.limits.stop import Order, Stops
from edge_controller.mqtt import topics
from edge_controller.mqtt.client import client_for
from edge_controller.site.file import ControlSettings
from tests.support.files import NEEDS_A_CAP_PU, ROOT
from tests.support.gateway import STATUS, gateway
from tests.support.processes import command, until


def order(stop, issued_ms, ramp_s=0.0):
    return Order(version=1, stop=stop, ramp_s=ramp_s, issued_ms=issued_ms)


def steered(bench):
    """A cap at the full rating holds nothing, and some inverters always have one."""
    caps_pu = bench.plant.inverters.cap.values_pu
    return [bench.commanded(k)[0] or bool(caps_pu[k] < 1) for k in (0, 1)]


@pytest.mark.parametrize("law", ["local", pytest.param("neighbour", marks=pytest.mark.slow)])
@pytest.mark.slow
async def test_a_site_and_the_fleet_are_stopped_and_resumed_apart(start_pilot, law):
    pilot = await start_pilot(law=law)
    bench = pilot.bench
    async with gateway(pilot.site("h1"), pilot.site("h2")):
        await bench.held()
        assert [*await pilot.order("stop", "--site=h1")] == ["h1"]
        assert steered(bench) == [False, True]

        await pilot.order("stop", "--all")
        assert steered(bench) == [False, False]
        writes = [inverter.writes.total() for inverter in bench.inverters]
        held = await pilot.order("resume", "--site=h2", status=1)
        assert held["h2"]["state"] == "still held by the fleet's stop"
        assert [inverter.writes.total() for inverter in bench.inverters] == writes
        assert bench.v_pu() > 1.055

        assert "its own" in (await pilot.order("resume", "--all"))["h1"]["state"]
        await until(lambda: steered(bench) == [False, True])
        await pilot.order("resume", "--site=h1")
        await until(lambda: all(steered(bench)))
        await bench.held()


async def test_the_inverters_are_released_within_two_cycles(start_pilot):
    pilot = await start_pilot(control={"period_s": 1.0})
    operator = client_for(load_operator(str(pilot.operator)), USERNAME)
    async with gateway(pilot.site("h2")) as daemon, operator:
        await until(lambda: pilot.bench.commanded(1)[0])
        await operator.publish(topics.STOP_ALL, order(True, 1).model_dump_json(), qos=1)
        before = (await daemon.status())["cycles"]

        await until(lambda: not any(pilot.bench.commanded(1)))

        assert (await daemon.status())["cycles"] <= before + 2


@pytest.mark.slow
async def test_with_trips_on_a_ramp_lets_go_gently_after_a_true_warning(start_pilot):
    pilot = await start_pilot(source_pu=1.048, inverter={"trips": True}, pv={"per_load": 8.0})
    bench, protection = pilot.bench, pilot.bench.plant.inverters.protection
    async with gateway(pilot.site("h1"), pilot.site("h2")) as daemon:
        await bench.held(30)
        foreseen = await pilot.order("stop", "--all", "--dry-run")
        assert "Inverters may trip" in foreseen["h2"]["warning"]
        assert (all(steered(bench)), protection.tripped.any()) == (True, False)
        first = len(bench.states)

        answers = await pilot.order("stop", "--all", "--ramp=6")

        assert answers["h2"]["state"] == "letting go over the ramp"
        assert "beyond its limit" in answers["h2"]["warning"]
        await until(lambda: not any(steered(bench)))
        voltages_pu = [state.v_pu.max() for state in bench.states[first:]]
        assert voltages_pu[-1] > 1.1
        assert np.diff(voltages_pu).max() < 0.2 * np.ptp(voltages_pu)
        await daemon.logged("Letting go may take the voltage")
        await until(protection.tripped.any)
        await pilot.order("resume", "--all")
        await bench.held()


@pytest.mark.slow
async def test_a_stop_outlasts_the_gateway_and_the_broker(start_pilot):
    pilot = await start_pilot(vendor="kostal")  # no timer would release it
    bench, paths = pilot.bench, (pilot.site("h1"), pilot.site("h2"))
    async with gateway(paths[1]):
        await bench.held()
        answers = await pilot.order("stop", "--all", "--wait=2", status=1)
        assert (answers["h1"]["ok"], answers["h2"]["ok"]) == (False, True)  # h1 is off
    await until((pilot.folder / "broker/mosquitto.db").exists)
    await asyncio.sleep(6)  # for the broker's next save
    await pilot.broker.stop()

    async with gateway(paths[1]) as noted:  # by its own note, with no broker
        assert (await noted.status())["mode"] == "stopped"
        await pilot.broker.start()
        async with gateway(paths[0]) as told:  # by the broker, before its first write
            assert (await told.status())["mode"] == "stopped"
            await bench.steps(10)
            assert (bench.inverters[0].writes.total(), steered(bench)) == (0, [False, False])

            await pilot.broker.stop()
            (pilot.folder / "broker/mosquitto.db").unlink()
            await pilot.broker.start()
            await pilot.order("resume", "--all", "--wait=20")
            await until(lambda: all(steered(bench)))


async def test_a_note_that_cannot_be_read_counts_as_a_stop(start_bench, tmp_path):
    bench = await start_bench()
    (tmp_path / "stop-site-0.json").write_text('{"version": 1, "entr')
    async with gateway(bench.site(status=STATUS)) as daemon:
        status = await daemon.status(lambda status: status["law"])

    assert (status["mode"], bench.inverters[0].writes.total()) == ("stopped", 0)
    assert "counts as a stop" in status["alarms"][0]


def test_an_old_resume_lifts_no_stop_and_a_second_stop_can_only_hasten_a_ramp():
    stops = Stops({})
    stops.hear("all", order(True, 10, ramp_s=100.0), 0)
    stops.hear("all", order(False, 9), 10)
    stops.hear("site", order(True, 11, ramp_s=1000.0), 50)
    assert [stops.share(now_s) for now_s in (50, 75, 100)] == [0.5, 0.25, 0]

    stops.hear("all", order(True, 5), 80)  # from a slow clock, and obeyed all the same
    assert stops.share(80) == 0
    stops.hear("all", order(False, 12), 90)
    assert stops.in_force == {"site": 11}


@pytest.mark.parametrize("arguments", [[], ["--all", "--site=a"], ["--site=a/#"]])
async def test_a_stop_must_say_whom(mosquitto, arguments):
    done = await command("edge-controller", "stop", mosquitto.url, *arguments)

    assert done.returncode == 2


def test_turns_follow_the_calendar():
    control = ControlSettings(mode="control", alternate_days=2)
    days = [date(2026, 12, 28) + timedelta(days=k) for k in range(8)]

    steers = [
        mode_of(control.mode, control.alternate_days, day, False, False).steers for day in days
    ]

    assert sum(steers) == 4
    assert steers[2:] == [not turn for turn in steers[:-2]]
    assert {mode_of(control.mode, control.alternate_days, day, True, False) for day in days} == {
        Mode.STOPPED
    }


async def test_a_running_site_takes_its_turns(start_bench, tmp_path):
    bench, clock = await start_bench(source_pu=NEEDS_A_CAP_PU), tmp_path / "clock"
    shim = {
        "PYTHONPATH": str(ROOT / "hil_rig/benches/live/clock_shim"),
        "VOLTWARDEN_CLOCK": str(clock),
    }
    path, seen = bench.site(control={"alternate_days": 1}, status=STATUS), []
    clock.write_text("0")
    async with gateway(path, env=os.environ | shim) as daemon:
        for day in range(1, 4):
            (draft := tmp_path / "draft").write_text(str(86400 * day))
            draft.replace(clock)
            await bench.steps(15)
            seen.append(((await daemon.status())["mode"], any(bench.commanded())))

    assert sorted(seen[:2]) == [("control", True), ("shadow-day", False)]
    assert seen[2] == seen[0]
