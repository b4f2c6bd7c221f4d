"""The figures in `docs/pilot/few-writes.md`: python -m benchmarks.few_writes [CASE ...]

A case is a baseline, or LAW:SHARE:WRITES. So neighbour:0.33:50 has a third of its inverters on 50
writes a day, and neighbour:0 has none. A whole day takes minutes for each.
"""

import argparse
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks.common import SHARED
from edge_controller.control.swings import swings
from hil_rig.benches.baselines import plant_for
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.benches.scores import Scorer
from sim_plant.scenario import Scenario, parse_scenario

DAY = SHARED / "scenarios/field/street-day.toml"
_STREETS = ("0", "1:50", "1:20", "0.33:50", "0.67:50")
CASES = ["none", "ieee1547", *(f"{law}:{s}" for law in ("neighbour", "local") for s in _STREETS)]
COLUMNS = (
    *("Case", "Over %", "Under %", "Peak", "Trips", "Energy lost %", "Worst site %", "kvarh"),
    *("Line loss kWh", "Waste kW", "Most writes", "Swings an hour", "Alarms"),
)
# Hunting is a swing of the highest voltage while the sun is bright and steady. Loads make some too.
_SWING_PU, _WINDOW_S, _BRIGHT_PU, _STEADY_PU = 0.005, 300, 0.5, 0.03


def scenario_for(path: Path, case: str, changes: list[str]) -> Scenario:
    document = tomllib.loads(path.read_text(encoding="utf-8"))
    _, share, writes = [*case.split(":"), "0", "0"][:3]
    if half := float(share) / 2:
        inverter = document.setdefault("inverter", {})
        inverter |= {"vendor": {"huawei": half, "sungrow": half}, "max_writes_per_day": int(writes)}
    for table, keys in (item for change in changes for item in tomllib.loads(change).items()):
        document.setdefault(table, {}).update(keys)
    return parse_scenario(tomli_w.dumps(document), path)


def swings_an_hour(highest_pu: list[float], sun_pu: list[float], step_s: float) -> float:
    size = round(_WINDOW_S / step_s)
    counts = [
        swings(iter(highest_pu[start : start + size]), _SWING_PU)
        for start in range(size, len(sun_pu) - size + 1, size)
        if min(sun := sun_pu[start : start + size]) > max(_BRIGHT_PU, max(sun) - _STEADY_PU)
    ]
    return 3600 / _WINDOW_S * sum(counts) / len(counts) if counts else np.nan


def row(scenario: Scenario, case: str) -> list[str]:
    law = case.partition(":")[0]
    plant = plant_for(scenario, law)
    bench = MemoryBench(plant, documents_for(plant, law))
    scorer, hours = Scorer(scenario, law, len(plant.sites)), scenario.step_s / 3600
    highest_pu, sun_pu, alarmed = [], [], set()
    trips, kvarh, loss_kwh, tripped = 0, 0.0, 0.0, plant.inverters.protection.tripped.copy()
    for index in range(scenario.steps):
        scorer.add(state := bench.step(index))
        highest_pu.append(state.v_pu.max())
        sun_pu.append(state.available_kw.sum() / plant.kva.sum())
        was, tripped = tripped, plant.inverters.protection.tripped.copy()
        trips += np.count_nonzero(tripped & ~was)
        kvarh += np.abs(state.q_kvar).sum() * hours
        loss_kwh += state.loss_kw * hours
        if index % 30 == 0:
            alarmed |= {(a.code, n) for n, g in bench.gateways.items() for a in g.site.alarms()}
    scores = scorer.scores()
    writes = [inverter.writes for k, inverter in bench.inverters.items() if plant.vendors[k].flash]
    alarms = Counter(code for code, _ in sorted(alarmed) if code != "no-revert-timer")
    return [
        f"`{case}`",
        *(f"{scores.over_pct:.1f}", f"{scores.under_pct:.1f}", f"{scores.peak_pu:.3f}", str(trips)),
        *(f"{scores.curtailed_pct:.1f}", f"{scores.worst_site_curtailed_pct:.1f}"),
        *(f"{kvarh:.0f}", f"{loss_kwh:.1f}", f"{scores.waste_kw:.1f}"),
        str(max(writes, default="")),
        f"{swings_an_hour(highest_pu, sun_pu, scenario.step_s):.0f}",
        ", ".join(f"`{code}` at {sites}" for code, sites in alarms.items()),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE")
    parser.add_argument("--scenario", type=Path, default=DAY)
    parser.add_argument("--set", action="append", default=[], help="such as time.end=12:00:00")
    arguments = parser.parse_args()
    print("|", " | ".join(COLUMNS), "|\n|---|" + "--:|" * (len(COLUMNS) - 2) + "---|")
    for case in arguments.cases:
        scenario = scenario_for(arguments.scenario, case, arguments.set)
        print("|", " | ".join(row(scenario, case)), "|", flush=True)


if __name__ == "__main__":
    main()
