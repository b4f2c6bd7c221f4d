"""Slow units, dongles and deaf connections, behind the farm's Modbus faults."""

import asyncio
import time
from contextlib import asynccontextmanager, closing, suppress

import pytest

from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.polled import unit_for
from edge_controller.drivers.sunspec.scanned import find
from edge_controller.site.loading import load_sites
from sim_plant.faults.kinds import Fault
from sim_plant.faults.wire import WireFaults
from sim_plant.modbus.servers import serve_tcp
from sunspec_maps.discovery import MARKER, Read
from sunspec_maps.measurements import measure
from tests.support.bench import ANY_PORT, daemon
from tests.support.devices import block
from tests.support.gateway import gateway
from tests.support.processes import command, until


@asynccontextmanager
async def one_url(bench):
    """Every house is a unit on it. Yields a call that writes the site file for some of them."""
    names = {k: site.name for k, site in enumerate(bench.plant.sites, 1)}
    faults = WireFaults(bench.plant.faults, names)
    async with serve_tcp(dict(enumerate(bench.inverters, 1)), ANY_PORT, faults=faults) as at:

        def site(*houses, **tables):
            places = {k: {"url": f"tcp://{at}", "unit": k + 1} for k in houses}
            return bench.site(houses, inverters=places, **tables)

        yield site


async def inject(bench, kind, **keys):
    cue = bench.plant.faults.add(Fault(kind=kind, **keys), "test")
    await bench.steps(2)
    return cue


@asynccontextmanager
async def units_of(path, hurried=False):
    [site] = load_sites([path])
    with closing(Buses(hurried)) as buses:
        yield [(unit_for(inverter, buses), inverter) for inverter in site.inverter]


@pytest.mark.slow
async def test_two_slow_units_are_steered_handed_back_and_released(start_bench):
    bench = await start_bench(houses=2, inverter={"family": "mixed"})
    await inject(bench, "modbus-delay", delay_s=0.3)
    async with one_url(bench) as site:
        path = site(0, 1, control={"period_s": 1}, inverter={"response_s": 3})
        async with gateway(path) as running:
            await until(lambda: max(bench.q_kvar(0), bench.q_kvar(1)) < -0.2, seconds=60)
            assert await running.stop() == 0
        assert bench.commanded(0) == bench.commanded(1) == (False, False)

        done = await command("edge-controller", "release", path)

    assert done.returncode == 0, done.stdout + done.stderr


async def test_a_slow_unit_gets_its_whole_time_out_from_a_command(start_bench):
    bench = await start_bench(houses=2)
    await inject(bench, "modbus-delay", delay_s=0.3)
    async with one_url(bench) as site, units_of(site(0, 1)) as units:
        for unit, _ in units:
            assert await unit.read(Read(40000, 2)) == MARKER

    assert [inverter.reads for inverter in bench.inverters] == [1, 1]


async def test_a_dead_unit_lets_the_live_one_go_first(start_bench):
    bench = await start_bench(houses=2)
    silence = await inject(bench, "modbus-silence", site="h1")
    async with one_url(bench) as site, units_of(site(0, 1, inverter={"timeout_s": 1})) as units:
        dead, live = (asyncio.create_task(find(*pair)) for pair in units)
        await live
        dead.cancel()

    assert silence.hits == 1


async def test_one_lost_frame_does_not_cut_a_slow_units_time_short(start_bench):
    bench = await start_bench(houses=2)
    await inject(bench, "modbus-delay", delay_s=0.6)
    async with (
        one_url(bench) as site,
        units_of(site(0, 1, inverter={"timeout_s": 1}), hurried=True) as [(unit, _), _],
    ):
        while not unit.bus._records[1].heard:
            with suppress(TransportError):
                await unit.read(Read(40000, 2))
        silence = await inject(bench, "modbus-silence")
        with pytest.raises(TransportError):
            await unit.read(Read(40000, 2))
        bench.plant.faults.end(silence)
        await bench.steps(2)

        assert await unit.read(Read(40000, 2)) == MARKER


async def test_a_dropped_unit_does_not_keep_a_deaf_connection_open(start_bench):
    bench = await start_bench(houses=2)
    quick = {"inverter": {"timeout_s": 0.3}}
    async with one_url(bench) as site, gateway(site(0, 1, **quick)) as running:
        await until(lambda: min(inverter.reads for inverter in bench.inverters) > 25)
        site(0, **quick)
        await running.reload()
        await bench.steps(5)
        deafness = await inject(bench, "modbus-deaf")
        reads = bench.inverters[0].reads

        await until(lambda: bench.inverters[0].reads > reads, seconds=15)

    assert deafness.hits


async def test_the_voltage_is_held_through_a_dongle_that_warms_up(start_bench):
    bench = await start_bench()
    assert bench.v_pu() > 1.055
    warm_up = await inject(bench, "modbus-warm-up", delay_s=2)
    async with one_url(bench) as site, daemon(site(0)):
        began_s = time.monotonic()
        await bench.held()

        assert time.monotonic() - began_s < 45
    assert warm_up.hits


async def test_a_command_gets_through_a_dongle_that_warms_up(start_bench):
    bench = await start_bench()
    warm_up = await inject(bench, "modbus-warm-up", delay_s=1)
    async with one_url(bench) as site, units_of(site(0, inverter={"timeout_s": 0.3})) as [pair]:
        assert (await find(*pair)).base == 40000

    assert warm_up.hits > 1


def test_a_voltage_that_has_overflowed_is_left_out():
    meter = block(203, V_SF=-2, PhVphA=237.81)
    meter.registers[meter.model.points["PhVphAB"].offset] = 0x9A45

    found = measure(meter)

    assert (found.voltage_v, found.voltage_ll_v) == ({"A": 237.81}, {})
