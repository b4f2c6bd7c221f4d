"""One simulated inverter of a maker's own map, driven a cycle at a time on a clock of our own."""

import asyncio
import math
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

from pymodbus.pdu import DecodePDU

from edge_controller.control.signals import InverterSetPoint
from edge_controller.drivers.connection import Connector
from edge_controller.drivers.mapped import budget_file, connection, writer
from edge_controller.drivers.modbus.bus import SilenceError, TransportError
from edge_controller.drivers.modbus.unit import Unit
from edge_controller.site.loading import load_sites
from sim_plant.farm import Farm
from sim_plant.modbus.protocol import answer
from sim_plant.vendors import VENDORS
from tests.support.files import CALM_PU, make_plant, write_toml

RATED_W = 8000


class Wire:
    """Real frames, with no socket and so no waiting."""

    connections = 1

    def __init__(self, inverter):
        self._units, self.after_write = {1: inverter}, lambda: None
        self.loses_replies = 0  # to writes

    def attach(self, unit):
        pass

    async def request(self, request, *pace):
        frame = bytes([request.function_code]) + DecodePDU(is_server=False).encode(request)
        reply = await answer(self._units, 1, frame, serial=False)
        if frame[0] in (6, 16):
            self.after_write()
            if self.loses_replies:
                self.loses_replies -= 1
                reply = None
        if reply is None:
            raise SilenceError("it does not answer")
        return DecodePDU(is_server=False).decode(reply)


class Roof:
    def __init__(self, folder, vendor, quirks=None, plant=None, **keys):
        self.folder, self.keys, self.ahead_s = folder, keys, 0.0
        self.plant = plant or make_plant(folder, source_pu=CALM_PU, inverter={"lag_s": 0.1})
        habits = replace(VENDORS[vendor], refresh_s=0, **quirks or {})
        self.inverter = Farm(self.plant, habits).inverters[0]
        self.wire = Wire(self.inverter)

    async def start(self, proving=False, **keys):
        """A new process, which knows only what is on the disk."""
        table = {"name": "roof", "url": "tcp://127.0.0.1:1", "nominal_v": 240, "response_s": 1}
        document = {"control": {"mode": "control"}, "inverter": [table | self.keys | keys]}
        (site,) = load_sites([write_toml(self.folder / "site.toml", document)])
        unit = Unit(self.wire, 1, site.inverter[0].profile_for(None, None))
        self.connector = Connector(site, site.inverter[0], unit, proving)
        self.link = await self.connector.connect()
        return self

    async def cycles(self, count=1, cap_pu=None, q_pu=None, each_s=1.0):
        wanted = InverterSetPoint(cap_w=cap_pu and cap_pu * RATED_W, q_var=q_pu and q_pu * RATED_W)
        for _ in range(count):
            self.wait(each_s)
            with suppress(TransportError):
                await self.link.watch(always=False)
                self.reading = self.link.see(await self.link.read())
                await self.link.apply(wanted)
        return self.reading

    def wait(self, seconds):
        """The plant takes one step of a second, however long that is."""
        self.ahead_s += seconds
        self.inverter.advance(seconds)
        self.plant.step(0)

    @property
    def cap_pu(self):
        """In force, by the plant."""
        value = self.plant.inverters.cap.values_pu[0]
        return 1.0 if math.isnan(value) else value

    @property
    def q_pu(self):
        value = self.plant.inverters.vars.values_pu[0]
        return 0.0 if math.isnan(value) else value

    @property
    def codes(self):
        return [alarm.code for alarm in self.link.alarms("It", writes=True)]

    @contextmanager
    def clock(self):
        async def sleep(seconds):
            self.ahead_s += seconds

        ahead = SimpleNamespace(
            monotonic=lambda: time.monotonic() + self.ahead_s,
            time=lambda: time.time() + self.ahead_s,
        )
        waits = SimpleNamespace(sleep=sleep, Lock=asyncio.Lock, to_thread=asyncio.to_thread)
        with ExitStack() as stack:
            for module in (budget_file, connection, writer):
                stack.enter_context(patch.object(module, "time", ahead))
            stack.enter_context(patch.object(writer, "asyncio", waits))
            yield self
