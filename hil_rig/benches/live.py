"""Real edge-controller processes against the farm, over Modbus and MQTT, on the wall clock."""

import os
import tempfile
import time
import uuid
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import tomli_w

from edge_controller.laws import LAWS
from hil_rig.benches import broker
from hil_rig.benches.processes import Child, running
from hil_rig.wiring import BASELINES, site_document
from sim_plant.farm import LOOPBACK, Farm
from sim_plant.plant import Plant, State
from voltwarden_common.address import Endpoint
from voltwarden_common.errors import InputError, RunError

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
    children: list[Child] = []
    async with AsyncExitStack() as stack:
        inverters = await stack.enter_async_context(farm.serving(Endpoint(LOOPBACK, 0)))
        bench = LiveBench(farm, children)
        if law not in BASELINES:
            folder = _made(folder or Path(stack.enter_context(tempfile.TemporaryDirectory())))
            at = named_broker
            if LAWS[law].needs_peers:
                if at is None:
                    at, child = await stack.enter_async_context(
                        broker.embedded(folder / "broker.log")
                    )
                    children.append(child)
                await broker.check_reachable(at)
                if loss := scenario.peers.loss:
                    at = await stack.enter_async_context(broker.lossy(at, loss, scenario.time.seed))
            paths = _write_site_files(plant, law, inverters, at, folder)
            children += await stack.enter_async_context(running(_gateways(paths, folder)))
            await _wait_for_gateways(bench)
        yield bench


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Give --logs a new folder.")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give --logs another folder.") from None
    return folder


def _write_site_files(
    plant: Plant, law: str, inverters: list[Endpoint], at: Endpoint | None, folder: Path
) -> list[Path]:
    feeder = f"rig-{uuid.uuid4().hex[:8]}"  # two runs may share a broker
    paths = [folder / f"{site.name}.toml" for site in plant.sites]
    for path, site, inverter in zip(paths, plant.sites, inverters, strict=True):
        document = site_document(
            plant.scenario, site, law, f"tcp://{inverter}", f"mqtt://{at}", feeder
        )
        path.write_text(tomli_w.dumps(document))
    return paths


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
