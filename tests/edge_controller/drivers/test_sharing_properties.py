"""A second master, faults, kills and restarts, in any order, against the simulated inverter.

The wire is a function call and the clock is simulated, so that hundreds of orders fit in seconds.
"""

import asyncio
import itertools
import math
import time
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus.pdu import DecodePDU

from edge_controller.control.signals import InverterSetPoint
from edge_controller.drivers.modbus.bus import SilenceError, TransportError
from edge_controller.drivers.modbus.unit import RefusedError, Unit
from edge_controller.drivers.sunspec.scanned import find
from edge_controller.drivers.sunspec.writer import SetPointWriter
from edge_controller.site.loading import load_sites
from sim_plant.devices.inverter import SimulatedInverter
from sim_plant.modbus.protocol import answer, refusal_of
from sim_plant.vendors import VENDORS
from sunspec_maps.vendors import GENERIC
from tests.support.files import make_plant, write_toml
from tests.support.registers import control_registers

INVERTERS = {
    "123": {"family": "1xx"},
    "123 with timers set": {"family": "1xx", "timer_s": 300, "percent_scale_factor": -1},
    "123 that latches": {"family": "1xx", "latches": True, "percent_scale_factor": 0},
    "704": {"family": "7xx"},
    "704 that always reverts": {"family": "7xx", "revert_enable": False, "revert_pct": 0},
}
SET_POINTS = st.builds(
    InverterSetPoint,
    cap_w=st.sampled_from([None, 800.0, 2400.0, 4000.0, 5600.0, 7000.0]),
    q_var=st.sampled_from([None, 0.0, -3520.0]),
)
FATES = st.sampled_from(["lost", "unconfirmed", "busy", "refused", "kill", "kill after"])
EVENTS = st.one_of(
    st.tuples(st.just("cycle"), SET_POINTS),
    st.tuples(st.just("cycle"), SET_POINTS),
    st.tuples(st.just("master"), st.sampled_from([None, 0.0, 0.3, 0.5, 0.7])),
    st.tuples(st.just("fault"), st.tuples(st.integers(0, 9), FATES)),
    st.tuples(st.sampled_from(["kill", "stop", "wait"]), st.none()),
)


class KilledError(Exception):
    pass


class World:
    """It stands in for the bus, and checks the first invariant after every request and step."""

    def __init__(self, plant, habits, site):
        vendor = replace(VENDORS["generic"], **habits)
        self.plant, self.site, self.now_s = plant, site, 0.0
        self.as_left = SimulatedInverter(plant, 1, vendor)  # a twin that only the master touches
        self.inverter = SimulatedInverter(plant, 0, vendor)
        self.limit_pu, self.fates, self.requests = None, {}, 0
        self.run = None
        self.went_below = False

    def attach(self, unit):
        pass

    async def request(self, pdu, *pace):
        self.requests += 1
        fate, frame = (
            self.fates.pop(self.requests, None),
            bytes([pdu.function_code]) + pdu.x_encode(),
        )
        if fate in ("lost", "kill"):
            raise KilledError if fate == "kill" else SilenceError("it does not answer")
        if fate in ("busy", "refused"):
            return DecodePDU(False).decode(refusal_of(frame, 6 if fate == "busy" else 4))
        reply = await answer({1: self.inverter}, 1, frame, serial=False)
        self.check()
        if fate:
            raise KilledError if fate == "kill after" else SilenceError("it does not answer")
        return DecodePDU(False).decode(reply)

    def check(self):
        cap_pu = self.plant.inverters.cap.values_pu[0]
        if self.limit_pu is not None:
            assert cap_pu <= self.limit_pu + 1e-9
            self.went_below |= cap_pu < self.limit_pu

    async def wait(self, seconds):
        for _ in range(math.ceil(seconds)):
            self.now_s += 1
            self.plant.step(0)
            self.check()

    async def start(self):
        [table] = self.site.inverter
        return await find(Unit(self, 1, GENERIC), table), SetPointWriter(self.site, table)

    async def happen(self, event, value):
        if event == "master":
            self.limit_pu = value
            for inverter in (self.inverter, self.as_left):
                inverter.take_limit(value)
        elif event == "fault":
            self.fates[self.requests + 1 + value[0]] = value[1]
        elif event == "wait":  # as a frozen gateway would, until its timers have run out
            await self.wait(8)
        elif event == "cycle":
            driver, writer = self.run = self.run or await self.start()
            for _ in range(3):
                await self.wait(1)
                await writer.watch(driver, always=False)
                writer.see(driver, await driver.read())
                await writer.apply(driver, value)
        elif run := self.run:
            self.run = None
            if event == "stop":
                await run[1].release(run[0])


@pytest.mark.parametrize("name", INVERTERS)
@pytest.mark.slow
def test_their_limit_is_never_lifted_and_release_leaves_what_they_left(tmp_path, monkeypatch, name):
    plant, runs, worlds = make_plant(tmp_path, houses=2), itertools.count(), []
    monkeypatch.setattr(time, "monotonic", lambda: worlds[-1].now_s if worlds else 0.0)
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: worlds[-1].wait(seconds))

    async def at_once(function, *arguments):
        return function(*arguments)

    monkeypatch.setattr(asyncio, "to_thread", at_once)
    monkeypatch.setattr("os.fsync", lambda _: None)

    async def play(world, events):
        for event in events:
            try:
                with suppress(TransportError, RefusedError):
                    await world.happen(*event)
            except KilledError:
                world.run = None
        world.fates.clear()
        driver, writer = await world.start()
        await writer.release(driver)

    @settings(max_examples=60)
    @given(st.lists(EVENTS, min_size=4, max_size=20))
    def holds(events):
        inverter = {"name": "roof", "url": "tcp://unused", "nominal_v": 240, "response_s": 2.3}
        control = {"mode": "control", "revert_s": 6, "state_dir": f"state-{next(runs)}"}
        path = write_toml(tmp_path / "site.toml", {"control": control, "inverter": [inverter]})
        worlds.append(world := World(plant, INVERTERS[name], *load_sites([path])))

        with pytest.raises(StopIteration):  # nothing in it waits for an event loop
            play(world, events).send(None)

        assert control_registers(world.inverter) == control_registers(world.as_left)
        assert not list(world.site.state_dir.glob("held*"))

    holds()
    assert sum(world.went_below for world in worlds) > 2
