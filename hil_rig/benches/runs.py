"""One law on one scenario, on either bench."""

from collections.abc import Callable, Sequence

from edge_controller.base.errors import RunError
from hil_rig.benches.live.bench import live_bench
from hil_rig.benches.live.setup import Setup
from hil_rig.benches.live.tally import tallying
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.benches.scores import Scorer, Scores
from hil_rig.benches.tally import Tally
from hil_rig.planning.site_files import Edit, from_anywhere
from sim_plant.plant import Plant, State
from sim_plant.timing import Timing

Watcher = Callable[[State], None]
Record = Callable[[State, Tally], None]  # a watcher of the gateways too


def run_in_memory(
    plant: Plant,
    law: str,
    watchers: Sequence[Watcher] = (),
    failures: list[str] | None = None,
    record: Record | None = None,
    edit: Edit = lambda documents: None,
) -> Scores:
    """`failures` gets a line for each site whose law fails. Without it, that is an error."""
    edit(documents := documents_for(plant, law))
    bench = MemoryBench(plant, documents)
    scorer = Scorer(plant.scenario, law, len(plant.sites))
    for index in range(plant.scenario.steps):
        state = bench.step(index)
        for watcher in (scorer.add, *watchers):
            watcher(state)
        if record:
            record(state, bench)
    _report(law, bench.law_failures(), failures)
    return scorer.scores()


async def run_live(
    plant: Plant,
    setup: Setup,
    watchers: Sequence[Watcher] = (),
    failures: list[str] | None = None,
    record: Record | None = None,
) -> tuple[Scores, Timing]:
    scorer = Scorer(plant.scenario, setup.law, len(plant.sites))
    async with live_bench(plant, setup) as bench, tallying(bench) as tally:
        for index in range(plant.scenario.steps):
            state = await bench.step(index)
            for watcher in (scorer.add, *watchers):
                watcher(state)
            if record:
                record(state, tally)
        bench.finish()
        _report(setup.law, bench.law_failures(), failures)
    return scorer.scores(), bench.farm.timing


def _report(law: str, lines: list[str], failures: list[str] | None) -> None:
    found = [line.replace(from_anywhere(law), law) for line in lines]
    if failures is not None:
        failures += found
    elif found:
        raise RunError(found[0])
