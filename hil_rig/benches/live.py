"""Real edge-controller processes against the farm, over Modbus and MQTT, on the wall clock."""

import os
import tempfile
import time
import uuid
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from hil_rig.baselines import BASELINES
from hil_rig.benches import broker
from hil_rig.benches.memory import documents_for
from hil_rig.benches.processes import Child, running
from hil_rig.planning.site_files import Wiring, make_empty_folder, site_documents, write_site_files
from sim_plant.farm import LOOPBACK, Farm
from sim_plant.plant import Plant, State
from voltwarden_common.address import Endpoint
from voltwarden_common.clock import time_of_day_s
from voltwarden_common.errors import RunError

_SITES_IN_A_PROCESS = 25  # at least; a process for each site would take 40 MB each
_START_S = 60.0


class LiveBench:
    def __init__(self, farm: Farm, children: list[Child]) -> None:
        self.farm = farm
        self._children = children

    async def step(self, index: int) -> State:
        for child in self._children:
            child.check()
        return await self.farm.step(index)


@asynccontextmanager
async def live_bench(
    plant: Plant, law: str, named_broker: Endpoint | None = None, folder: Path | None = None
) -> AsyncIterator[LiveBench]:
    """Ready once every gateway has reached its inverter. `folder` keeps site files and logs."""
    farm, scenario = Farm(plant), plant.scenario
    talks = any("peers" in document for document in documents_for(plant, law))
    children: list[Child] = []
    async with AsyncExitStack() as stack:
        ports = await stack.enter_async_context(farm.serving(Endpoint(LOOPBACK, 0)))
        bench = LiveBench(farm, children)
        if law not in BASELINES:
            folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            make_empty_folder(folder, "--logs")
            at = named_broker
            if talks:
                if at is None:
                    at, child = await stack.enter_async_context(
                        broker.embedded(folder / "broker.log")
                    )
                    children.append(child)
                await broker.check_reachable(at)
                if loss := scenario.peers.loss:
                    at = await stack.enter_async_context(broker.lossy(at, loss, scenario.time.seed))
            wiring = Wiring(
                urls=[f"tcp://{port}" for port in ports],
                broker=f"mqtt://{at}",
                group=f"rig-{uuid.uuid4().hex[:8]}",  # two runs may share a broker
                clock_offset_s=scenario.time.start - time_of_day_s(),
            )
            paths = write_site_files(site_documents(plant, law, wiring), folder)
            # Agents get a process of their own, as they would on a server.
            names = {site.name for site in plant.sites}
            commands = _gateways([path for path in paths if path.stem in names], folder)
            if agents := [str(path.resolve()) for path in paths if path.stem not in names]:
                commands[folder / "agents.log"] = ["edge_controller", "run", *agents]
            children += await stack.enter_async_context(running(commands))
            await _wait_for_gateways(bench)
        yield bench


def _gateways(paths: list[Path], folder: Path) -> dict[Path, list[str]]:
    count = max(2, min(len(paths) // _SITES_IN_A_PROCESS, os.cpu_count() or 2))
    return {
        folder / f"edge-controller-{k + 1}.log": ["edge_controller", "run", *map(str, share)]
        for k in range(count)
        if (share := [path.resolve() for path in paths[k::count]])
    }


async def _wait_for_gateways(bench: LiveBench) -> None:
    """Meanwhile the sun stands at its first value, and nothing is scored."""
    farm = bench.farm
    deadline_s = time.monotonic() + _START_S + 3 * farm.plant.scenario.control.period_s
    while not all(inverter.reads for inverter in farm.inverters):
        if time.monotonic() > deadline_s:
            raise RunError("The gateways did not reach every inverter. Give --logs to see why.")
        await bench.step(0)
    farm.late_steps = 0
