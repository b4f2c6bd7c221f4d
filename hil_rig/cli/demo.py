"""Four copies of one street under the same clouds, each with its own law, live and side by side."""

import asyncio
from contextlib import AsyncExitStack
from pathlib import Path

from matplotlib.figure import Figure
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from edge_controller.fleet.page import fleet_page
from hil_rig.benches.baselines import plant_for
from hil_rig.benches.live.bench import live_bench
from hil_rig.benches.live.setup import Setup
from hil_rig.benches.outputs import writing
from hil_rig.benches.scores import Scorer
from hil_rig.cli.terminal import score_table
from sim_plant.plant import State
from sim_plant.scenario import Scenario, load_scenario

SCENARIO = Path(__file__).parents[1] / "data" / "demo.toml"
_COLOURS = {"none": "#8c8c8c", "ieee1547": "#e69f00", "local": "#0072b2", "neighbour": "#009e73"}
_BARS = "▁▂▃▄▅▆▇█"
_BAR_SPAN_PU = (1.0, 1.11)


async def demo(picture: Path) -> None:
    scenario, console = load_scenario(SCENARIO), Console(highlight=False)
    plants = {law: plant_for(scenario, law) for law in _COLOURS}
    history: dict[str, list[State]] = {law: [] for law in plants}
    console.print(
        f"Starting {len(plants)} copies of a street of {len(plants['none'].sites)} solar houses. "
        f"The limit is {scenario.control.v_max_pu} pu."
    )
    async with AsyncExitStack() as stack:
        benches = [
            await stack.enter_async_context(live_bench(plant, Setup(law=law)))
            for law, plant in plants.items()
        ]
        assert benches[-1].broker
        url = await stack.enter_async_context(fleet_page(f"mqtt://{benches[-1].broker.at}"))
        console.print(f"While it runs, the fleet under neighbour is at {url}", soft_wrap=True)
        with Live(console=console, auto_refresh=False, transient=True) as live:
            for index in range(scenario.steps):
                states = await asyncio.gather(*(bench.step(index) for bench in benches))
                now = dict(zip(plants, states, strict=True))
                for law, state in now.items():
                    history[law].append(state)
                if console.is_terminal:
                    live.update(_street_view(now, scenario, console.encoding), refresh=True)
                elif index % scenario.steps_in(5) == 0:
                    voltages = (f"{law} {state.v_pu.max():.3f}" for law, state in now.items())
                    console.print(f"{index * scenario.step_s:3.0f} s  {'  '.join(voltages)}")

    scorers = {law: Scorer(scenario, law, len(plants[law].sites)) for law in plants}
    for law, scorer in scorers.items():
        for state in history[law]:
            scorer.add(state)
    console.print(score_table([scorer.scores() for scorer in scorers.values()]))
    _draw(history, scenario, picture)
    console.print(f"Saved the picture as {picture}", markup=False, soft_wrap=True)


def _street_view(now: dict[str, State], scenario: Scenario, encoding: str) -> Table:
    first = next(iter(now.values()))
    elapsed_s, length_s = first.time_s - scenario.time.start, scenario.steps * scenario.step_s
    table = Table("law", "voltage, house by house", "highest", "solar", box=None)
    table.caption = f"{elapsed_s:.0f} of {length_s:.0f} s. Red is over the limit."
    bars, (low_pu, high_pu) = _BARS if encoding.startswith("utf") else "._-=+*%#", _BAR_SPAN_PU
    for law, state in now.items():
        houses = Text()
        for v_pu in state.v_pu:
            level = int(len(bars) * (v_pu - low_pu) / (high_pu - low_pu))
            over = v_pu > scenario.control.v_max_pu
            houses.append(bars[min(max(level, 0), len(bars) - 1)], "red" if over else "green")
        table.add_row(law, houses, f"{state.v_pu.max():.3f} pu", f"{state.p_kw.sum():3.0f} kW")
    return table


def _draw(history: dict[str, list[State]], scenario: Scenario, path: Path) -> None:
    figure = Figure(figsize=(8, 4.6), dpi=110, layout="constrained")
    voltage, power = figure.subplots(2, sharex=True, height_ratios=(3, 1.3))
    for law, states in history.items():
        times_s = [state.time_s - scenario.time.start for state in states]
        voltage.plot(
            times_s, [state.v_pu.max() for state in states], color=_COLOURS[law], label=law
        )
        power.plot(times_s, [state.p_kw.sum() for state in states], color=_COLOURS[law])
    voltage.axhline(scenario.control.v_max_pu, color="black", ls="--", lw=1, label="limit")
    voltage.set_ylabel("Highest voltage (pu)")
    voltage.legend(ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    power.set(xlabel="Time (s)", ylabel="Solar (kW)", ylim=(0, None))
    for axes in (voltage, power):
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0)
    with writing(path, "--png"):
        figure.savefig(path, format="png")
