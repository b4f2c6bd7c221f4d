"""Random faults for a long time, on four houses under `neighbour`. See `docs/test/faults.md`.

python benchmarks/soak.py                       a simulated week
python benchmarks/soak.py --live --hours 0.5    on the wall clock
"""

import asyncio
import json
import math
import random
import tempfile
from collections import Counter
from collections.abc import Awaitable, Callable
from pathlib import Path

import click
import numpy as np
import psutil

from hil_rig.benches.live.bench import live_bench
from hil_rig.benches.live.setup import Setup
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.benches.scores import TOLERANCE_PU
from sim_plant.clouds import generate_clouds
from sim_plant.farm import PTY
from sim_plant.faults.kinds import KINDS, Fault
from sim_plant.ieee1547 import VAR_MAX_PU
from sim_plant.plant import Plant, State
from sim_plant.scenario import load_scenario

DAY_S = 86400
RECOVERY_CYCLES = 30
MOST_GROWTH_MB = 2.0
# h1 is next to the source, so any cut there is for its peers. Its gateway is never restarted.
WITNESS, OTHERS, ON_RTU = "h1", ("h2", "h3", "h4"), "h3"
SPARED_BY = ("gateway-kill", "gateway-restart", "biased-reading", "wrong-sign", "other-master")


def make_plant(folder: Path, seed: int) -> Plant:
    lines = [
        "New Circuit.lane basekv=0.4157 pu=1.015 bus1=s mvasc3=1e4 mvasc1=1e4",
        "New Transformer.t phases=1 buses=[s.1 b0.1] kvs=[0.24 0.24] kvas=[500 500] xhl=0.01",
        "New RegControl.r transformer=t winding=2 vreg=120 band=2 ptratio=2",
    ]
    for name, k, length in (
        ("l1", 1, 0.1),
        ("l2", 2, 1),
        ("l3", 3, 2),
        ("tie", 3, 2),
        ("l4", 4, 1),
    ):
        lines.append(
            f"New Line.{name} phases=1 bus1=b{k - 1}.1 bus2=b{k}.1 length={length} "
            "rmatrix=[0.1] xmatrix=[0.08] cmatrix=[0]"
        )
    lines += [f"New Load.h{k} phases=1 bus1=b{k}.1 kv=0.24 kw=0.8 pf=1" for k in (1, 2, 3, 4)]
    lines += ["Set VoltageBases=[0.4157]", "CalcVoltageBases", "Set ControlMode=off"]
    (folder / "lane.dss").write_text("\n".join(lines))
    clouds, rows = generate_clouds(0, DAY_S, 120, seed), ["time_s,value"]
    for time_s in range(0, DAY_S + 1, 2):
        height = max(math.sin(2 * math.pi * (time_s / DAY_S - 0.25)), 0)
        rows.append(f"{time_s},{math.sqrt(height) * clouds.at(time_s):.4f}")
    (folder / "sun.csv").write_text("\n".join(rows))
    (folder / "soak.toml").write_text(
        'feeder.file = "lane.dss"\npv = { kva = 8.0, profile = "sun.csv", scale = 0.95 }\n'
        f'inverter.family = "mixed"\ntime = {{ start = "0:00", end = "24:00", seed = {seed} }}\n'
    )
    return Plant(load_scenario(folder / "soak.toml"))


def random_fault(kind: str, for_s: float, chance: random.Random) -> Fault:
    spec, uniform = KINDS[kind], chance.uniform
    keys: dict[str, object] = {
        "site": ON_RTU if kind == "rtu-noise" else chance.choice(OTHERS),
        "share": chance.choice((0.3, 1.0)),
        "delay_s": uniform(0.1, 8),
        "code": chance.choice((1, 2, 4, 6, 11)),
        "by_pu": uniform(-0.1, 0.1) if spec.part == "reading" else uniform(-0.03, 0.012),
        "by_s": uniform(-1e6, 1e6),
        # After a stiff grid beyond the limit, a gateway may rightly hold back for long.
        "v_pu": uniform(0.55, 0.9) if kind == "sag" else uniform(0.96, 1.04),
        "by_hz": uniform(-1, 1),
        "cap_pu": uniform(0, 0.1 if kind == "standby" else 1),
        "only": chance.choice((None, "writes", "measurements", "controls")),
        "factor": uniform(0, 1 if kind == "cloud" else 4),
        "steps": chance.choice((-3, -1, 1, 2)),
        "open": [chance.choice(("line.tie", "line.l4"))],
        "asks": chance.sample(["absorb", "inject", "curtail"], chance.randint(1, 3)),
        "for_s": uniform(0.5, 1.5) if kind == "sag" else for_s,
    }
    if kind not in (*SPARED_BY, "rtu-noise", "mqtt-partition") and chance.random() < 0.3:
        keys["site"] = "*"
    taken = {key: value for key, value in keys.items() if key in (*spec.needs, *spec.takes)}
    return Fault.model_validate({"kind": kind, **taken})


class Soak:
    def __init__(self, plant: Plant, step: Callable[[int], Awaitable[State]], first: int) -> None:
        self._plant, self._step, self._first = plant, step, first
        self.steps = self.bad_commands = self.out_at_the_end = 0
        self.recoveries: Counter[int] = Counter()
        self.slow: list[str] = []
        self.kinds: set[str] = set()

    async def run(self, steps: int, calm_s: tuple[int, int], watched: psutil.Process) -> dict:
        """Growth is from a quarter of the way, when all has been used once, to the end."""
        chance, deck, early = random.Random(self._plant.scenario.time.seed), [], None
        while self.steps < steps:
            deck = deck or chance.sample(list(KINDS), len(KINDS))
            kinds = [deck.pop(), *chance.sample(list(KINDS), chance.random() < 0.3)]
            await self._one_round(kinds, chance.randint(3, calm_s[1] // 2), chance)
            for _ in range(chance.randint(*calm_s)):
                await self._is_within_limits()
            late = watched.memory_info().rss / 2**20, watched.num_fds()
            early = early or (late if self.steps >= steps / 4 else None)
        return {
            "hours": round(self.steps / 3600, 2),
            "rounds_of_faults": self.recoveries.total(),
            "kinds": len(self.kinds),
            "out_of_limits_as_they_ended": self.out_at_the_end,
            "slowest_recovery_cycles": max(self.recoveries),
            "slow_recoveries": self.slow,
            "commands_beyond_a_limit": self.bad_commands,
            "memory_growth_mb": round(late[0] - early[0], 2),
            "open_files_growth": late[1] - early[1],
        }

    async def _one_round(self, kinds: list[str], for_s: int, chance: random.Random) -> None:
        faults = self._plant.faults
        self.kinds.update(kinds)
        cues = [faults.add(random_fault(kind, for_s, chance), "soak") for kind in kinds]
        while faults.now_s < max(cue.ends_s for cue in cues):
            await self._is_within_limits()
        cycles = within = 0
        while within < 3 and cycles < 20 * RECOVERY_CYCLES:
            within, cycles = (within + 1) * await self._is_within_limits(), cycles + 1
        self.out_at_the_end += cycles > within
        self.recoveries[cycles - within] += 1
        if cycles - within > RECOVERY_CYCLES:
            self.slow.append(f"{cycles - within} cycles at {self.steps} s after {kinds}")

    async def _is_within_limits(self) -> bool:
        state = await self._step((self._first + self.steps) % DAY_S)
        self.steps += 1
        inverters, scenario = self._plant.inverters, self._plant.scenario
        caps_pu, slack_pu = inverters.cap.values_pu, 1e-3
        self.bad_commands += bool(
            (np.abs(inverters.vars.values_pu) > VAR_MAX_PU + slack_pu).any()
            or ((caps_pu < 0) | (caps_pu > 1)).any()
            or caps_pu[0] < 1 - scenario.peers.max_curtail_pu - slack_pu
        )
        low_pu, high_pu = float(state.v_pu.min()), float(state.v_pu.max())
        limits = scenario.control
        return max(limits.v_min_pu - low_pu, high_pu - limits.v_max_pu) <= TOLERANCE_PU


async def in_memory(plant: Plant, steps: int) -> dict:
    bench = MemoryBench(plant, documents_for(plant, "neighbour"))

    async def step(index: int) -> State:
        return bench.step(index)

    return await Soak(plant, step, first=10 * 3600).run(steps, (30, 240), psutil.Process())


async def live(plant: Plant, steps: int) -> dict:
    setup = Setup(law="neighbour", on_call=True, ports={ON_RTU: PTY})
    async with live_bench(plant, setup) as bench:
        children = psutil.Process().children()
        daemon = next(c for c in children if c.cmdline()[-1].endswith(f"/{WITNESS}.toml"))
        figures = await Soak(plant, bench.step, first=11 * 3600).run(steps, (15, 30), daemon)
    return figures | {"valid": bench.farm.timing.valid}


@click.command(help=__doc__)
@click.option("--hours", type=click.FloatRange(0.01, 1e4), default=168.0)
@click.option("--live", "is_live", is_flag=True)
@click.option("--seed", type=click.IntRange(0), default=0)
def main(hours: float, is_live: bool, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        plant = make_plant(Path(folder), seed)
        figures = asyncio.run((live if is_live else in_memory)(plant, round(3600 * hours)))
    click.echo(json.dumps(figures, indent=2))
    grew = figures["memory_growth_mb"] > MOST_GROWTH_MB or figures["open_files_growth"] > 0
    failed = figures["slow_recoveries"] or figures["commands_beyond_a_limit"]
    raise SystemExit(bool(grew or failed or not figures.get("valid", True)))


if __name__ == "__main__":
    main()
