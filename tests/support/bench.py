"""A small farm on the wall clock, behind real Modbus sockets, at ten cycles a second."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace

from edge_controller.base.address import Endpoint
from edge_controller.daemon.service import run_sites
from edge_controller.site.loading import load_sites
from sim_plant.farm import Farm
from sim_plant.faults.kinds import Fault
from sim_plant.modbus.servers import serve_tcp
from sim_plant.vendors import VENDORS
from tests.support.files import make_plant, merged, write_toml
from tests.support.processes import until

PERIOD_S = 0.1
ANY_PORT = Endpoint("127.0.0.1", 0)


class Bench:
    def __init__(self, folder, vendor="generic", quirks=None, houses=1, **options):
        self.folder = folder
        tables = {key: options.pop(key) for key in list(options) if isinstance(options[key], dict)}
        fast = {"control": {"period_s": PERIOD_S}, "inverter": {"lag_s": 0.1}}
        self.plant = make_plant(folder, houses=houses, **options, **merged(fast, tables))
        self._vendor = replace(VENDORS[vendor], **quirks or {})
        self.farm = Farm(self.plant, self._vendor)
        self.inverters = self.farm.inverters
        self.endpoints = [ANY_PORT] * len(self.inverters)
        self._servers = [AsyncExitStack() for _ in self.inverters]
        self.states = []

    async def start(self):
        for k in range(len(self.inverters)):
            await self.plug(k)
        self._stepping = asyncio.create_task(self._step_on())

    async def close(self):
        self._stepping.cancel()
        with suppress(asyncio.CancelledError):
            await self._stepping
        for k in range(len(self.inverters)):
            await self.unplug(k)

    async def plug(self, k=0):
        server = serve_tcp({1: self.inverters[k]}, self.endpoints[k], None, self._vendor.one_client)
        self.endpoints[k] = await self._servers[k].enter_async_context(server)

    async def unplug(self, k=0):
        await self._servers[k].aclose()

    def inject(self, kind, **keys):
        return self.plant.faults.add(Fault(kind=kind, **keys), "test")

    def url(self, k=0):
        return f"tcp://{self.endpoints[k]}"

    def site(self, houses=(0,), inverter=None, inverters=None, **tables):
        """Write a site file in control mode. `inverters` replaces keys house by house."""
        document = merged({"control": {"period_s": PERIOD_S, "mode": "control"}}, tables)
        document["inverter"] = [
            {"name": f"roof-{k}", "url": self.url(k), "nominal_v": 240, "response_s": 0.3}
            | (inverter or {})
            | (inverters or {}).get(k, {})
            for k in houses
        ]
        return write_toml(self.folder / f"site-{houses[0]}.toml", document)

    async def steps(self, count):
        first = len(self.states)
        await until(lambda: len(self.states) >= first + count, seconds=30 + count)
        return self.states[first:]

    async def held(self, steps=10):
        """Wait until the voltage has stayed within the limit for that many steps."""
        first = len(self.states)

        def within():
            recent = self.states[first:][-steps:]
            return len(recent) == steps and all(state.v_pu.max() <= 1.051 for state in recent)

        await until(within, seconds=60)

    def commanded(self, k=0):
        """Whether the inverter holds a var set-point, and a cap."""
        return self.plant.inverters.vars.enabled(k), self.plant.inverters.cap.enabled(k)

    def v_pu(self):
        return self.plant.state.v_pu.max()

    def q_kvar(self, k=0):
        return self.plant.state.q_kvar[k]

    def curtailed_kw(self, k=0):
        return self.plant.state.available_kw[k] - self.plant.state.p_kw[k]

    async def _step_on(self):
        while True:
            self.states.append(await self.farm.step(0))


@asynccontextmanager
async def daemon(*paths):
    """The daemon in this process. Leaving the block stops it as a signal does."""
    task = asyncio.create_task(run_sites(load_sites(paths)))
    try:
        yield
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
