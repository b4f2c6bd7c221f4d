"""The plant on the wall clock, with a Modbus server for each inverter."""

import resource
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import NamedTuple

from edge_controller.base.address import Endpoint, Line
from edge_controller.base.clock import Grid
from edge_controller.base.errors import InputError
from sim_plant.devices.load_meter import LOAD_METER_UNIT, LoadMeter
from sim_plant.devices.native.inverter import NativeInverter
from sim_plant.devices.roof import Inverter, inverter_on
from sim_plant.devices.switch import SwitchUnit
from sim_plant.faults.board import Cue
from sim_plant.faults.wire import WireFaults
from sim_plant.modbus.protocol import Proxy, Units
from sim_plant.modbus.servers import serve_at
from sim_plant.plant import Plant, State
from sim_plant.timing import Timing
from sim_plant.vendors import Vendor

LOOPBACK = "127.0.0.1"


class Port(NamedTuple):
    place: Endpoint | str | None  # a TCP port, a serial port, or a new pty
    line: Line | None = None


PTY = Port(None, Line(baud=115200))


class Farm:
    def __init__(self, plant: Plant, vendor: Vendor | None = None) -> None:
        """`vendor` takes the place of the scenario's, on every roof."""
        self.plant = plant
        if vendor:
            plant.vendors = [vendor] * len(plant.sites)
            if plant.scenario.inverter.refresh_s is None:
                plant.refresh.every_s[:] = vendor.refresh_s
        self.inverters = [inverter_on(plant, k) for k in range(len(plant.sites))]
        self._native = [each for each in self.inverters if isinstance(each, NativeInverter)]
        plant.give_registers()
        self.proxies: dict[int, Proxy] = {}  # served in an inverter's place
        self.switchgear = {n: SwitchUnit(switch) for n, switch in enumerate(plant.switchgear, 1)}
        # Half a step after a gateway on this machine starts its cycle, so that the two never race.
        step_s = plant.scenario.step_s
        self._grid = Grid(step_s, phase_s=step_s / 2)
        self.timing = Timing()

    async def step(self, index: int) -> State:
        """Wait for the next step's time, and take it."""
        self.timing.add(self.plant.scenario.step_s, await self._grid.wait())
        for native in self._native:
            native.advance(self.plant.scenario.step_s)
        state = self.plant.step(index)
        for cue in self.plant.faults.begun:
            if cue.fault.kind == "inverter-reboot":
                for inverter in self._struck_by(cue):
                    inverter.restart()
        self._play_other_masters()
        return state

    @property
    def flash_writes(self) -> dict[str, int]:
        """By site: the write requests so far that its inverter has stored."""
        pairs = zip(self.plant.sites, self.inverters, strict=True)
        return {site.name: inverter.flash_writes for site, inverter in pairs}

    @asynccontextmanager
    async def serving(self, first: Endpoint, ports: Mapping[int, Port]) -> AsyncIterator[list[str]]:
        """Inverter k as unit 1 on the first port plus k, and then any switchgear on one more port.

        Port 0 gives each a free one. `ports` puts some elsewhere. Yields the URLs.
        """
        plant, names = self.plant, [site.name for site in self.plant.sites]
        count = len(names) + bool(self.switchgear)
        if first.port + count > 0x10000:
            raise InputError(f"{count} ports do not fit above {first.port}. Lower --port.")
        lines = [names[k] for k, port in ports.items() if port.line]
        plant.faults.require(partial(_check_noise, lines=lines))
        _allow_open_files(4 * count + 256)
        urls = []
        async with AsyncExitStack() as servers:
            for k in range(count):
                port = ports.get(k, Port(first._replace(port=first.port and first.port + k)))
                if k < len(names):
                    units = self._units(k)
                    faults = WireFaults(plant.faults, dict.fromkeys(units, names[k]))
                    server = serve_at(units, *port, self.inverters[k].vendor.one_client, faults)
                else:
                    server = serve_at(self.switchgear, *port)
                urls.append(await servers.enter_async_context(server))
            yield urls

    def _play_other_masters(self) -> None:
        faults = self.plant.faults
        for cue in faults.ended:
            if cue.fault.kind == "other-master":
                for inverter in self._struck_by(cue):
                    inverter.take_limit(None)
        for cue in faults.of("other-master"):
            every_s = cue.fault.every_s
            if not cue.hits or (
                every_s and faults.now_s - cue.starts_s > cue.hits * every_s + 1e-6
            ):
                cue.hits += 1
                for inverter in self._struck_by(cue):
                    inverter.take_limit(cue.fault.cap_pu)

    def _struck_by(self, cue: Cue) -> list[Inverter]:
        pairs = zip(self.plant.sites, self.inverters, strict=True)
        return [inverter for site, inverter in pairs if cue.covers(site.name)]

    def _units(self, k: int) -> Units:
        inverter = self.proxies.get(k) or self.inverters[k]
        return {1: inverter, LOAD_METER_UNIT: LoadMeter(self.plant, k)}


def _check_noise(cue: Cue, lines: Collection[str]) -> None:
    if cue.fault.kind == "rtu-noise" and not any(map(cue.covers, lines)):
        raise ValueError("rtu-noise finds no site on RTU. Serve it on RTU, or use modbus-garble")


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with suppress(ValueError, OSError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard)
            )
