"""The plant on the wall clock, with a Modbus server for each inverter."""

import resource
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from sim_plant.devices.inverter import SimulatedInverter
from sim_plant.devices.load_meter import LOAD_METER_UNIT, LoadMeter
from sim_plant.devices.switch import SwitchUnit
from sim_plant.devices.vendors import VENDORS, Vendor
from sim_plant.modbus.protocol import Unit
from sim_plant.modbus.servers import serve_tcp
from sim_plant.plant import Plant, State
from voltwarden_common.address import Endpoint
from voltwarden_common.clock import Grid
from voltwarden_common.errors import InputError

LOOPBACK = "127.0.0.1"


class Farm:
    def __init__(self, plant: Plant, vendor: Vendor | None = None) -> None:
        self.plant = plant
        self._vendor = vendor or VENDORS[plant.scenario.inverter.vendor]
        self.inverters = [
            SimulatedInverter(plant, k, self._vendor) for k in range(len(plant.sites))
        ]
        self.switchgear = {n: SwitchUnit(switch) for n, switch in enumerate(plant.switchgear, 1)}
        # Half a step after a gateway on this machine starts its cycle, so that the two never race.
        step_s = plant.scenario.step_s
        self._grid = Grid(step_s, phase_s=step_s / 2)
        self.late_steps = 0

    async def step(self, index: int) -> State:
        """Wait for the next step's time, and take it."""
        self.late_steps += await self._grid.wait()
        return self.plant.step(index)

    @asynccontextmanager
    async def serving(self, first: Endpoint) -> AsyncIterator[list[Endpoint]]:
        """Inverter k as unit 1 on the first port plus k, and then any switchgear on one more port.

        Port 0 gives each a free one.
        """
        ports: list[Mapping[int, Unit]] = [
            {1: inverter, LOAD_METER_UNIT: LoadMeter(self.plant, k)}
            for k, inverter in enumerate(self.inverters)
        ]
        ports += [self.switchgear] if self.switchgear else []
        count = len(ports)
        if first.port + count > 0x10000:
            raise InputError(f"{count} ports do not fit above {first.port}. Lower --port.")
        _allow_open_files(4 * count + 256)
        async with AsyncExitStack() as servers:
            yield [
                await servers.enter_async_context(
                    serve_tcp(
                        units,
                        first._replace(port=first.port and first.port + k),
                        one_client=self._vendor.one_client and k < len(self.inverters),
                    )
                )
                for k, units in enumerate(ports)
            ]


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with suppress(ValueError, OSError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard)
            )
