"""One law on one scenario, on either bench."""

from collections.abc import Callable, Sequence
from pathlib import Path

from hil_rig.benches.live import live_bench
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.scores import Scorer, Scores
from sim_plant.plant import Plant, State
from voltwarden_common.address import Endpoint

Watcher = Callable[[State], None]


def run_in_memory(plant: Plant, law: str, watchers: Sequence[Watcher] = ()) -> Scores:
    bench = MemoryBench(plant, documents_for(plant, law))
    scorer = Scorer(plant.scenario, law, len(plant.sites))
    for index in range(plant.scenario.steps):
        state = bench.step(index)
        for watcher in (scorer.add, *watchers):
            watcher(state)
    return scorer.scores()


async def run_live(
    plant: Plant,
    law: str,
    watchers: Sequence[Watcher] = (),
    broker: Endpoint | None = None,
    folder: Path | None = None,
) -> tuple[Scores, int]:
    """Also returns how many of the plant's steps came late."""
    scorer = Scorer(plant.scenario, law, len(plant.sites))
    async with live_bench(plant, law, broker, folder) as bench:
        for index in range(plant.scenario.steps):
            state = await bench.step(index)
            for watcher in (scorer.add, *watchers):
                watcher(state)
    return scorer.scores(), bench.farm.late_steps
