"""One law on one scenario, on either bench."""

from collections.abc import Callable, Sequence

from hil_rig.benches.live.bench import live_bench
from hil_rig.benches.live.setup import Setup
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.benches.scores import Scorer, Scores
from sim_plant.plant import Plant, State
from sim_plant.timing import Timing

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
    plant: Plant, setup: Setup, watchers: Sequence[Watcher] = ()
) -> tuple[Scores, Timing]:
    scorer = Scorer(plant.scenario, setup.law, len(plant.sites))
    async with live_bench(plant, setup) as bench:
        for index in range(plant.scenario.steps):
            state = await bench.step(index)
            for watcher in (scorer.add, *watchers):
                watcher(state)
        bench.finish()
    return scorer.scores(), bench.farm.timing
