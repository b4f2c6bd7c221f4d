"""The table in `docs/pilot/late-readings.md`: python -m benchmarks.late"""

from typing import NamedTuple

from benchmarks.common import SHARED
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.benches.scores import Scorer
from sim_plant.faults.kinds import Fault
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario

SCENARIOS = ("street", "field/street-homes", "ieee123")
WINDOW = {"start": 11 * 3600 + 57 * 60, "end": 12 * 3600 + 8 * 60}  # cloudy


class Case(NamedTuple):
    words: str
    refresh_s: float = 0.0
    told: bool = True
    reply_s: float = 0.0
    period_s: float = 1.0
    scenarios: int = 3  # the first so many; the last is large, and a short period takes long


PROMPT, LATE = Case("prompt"), Case("10 s", 10)
CASES = (
    *(PROMPT, Case("2 s", 2, scenarios=2), Case("5 s", 5, scenarios=2), LATE),
    Case("10 s, not in the file", 10, told=False),
    Case("replies take 5 s, not in the file", reply_s=5, scenarios=2),
    Case("10 s, not in the file, period 5 s", 10, told=False, period_s=5, scenarios=2),
    Case("10 s, not in the file, period 0.2 s", 10, told=False, period_s=0.2, scenarios=1),
)
ROWS = (
    ("ieee1547", Case("its own")),
    *((law, case) for law in ("local", "neighbour") for case in CASES),
    *(("coordinated", case._replace(scenarios=2)) for case in (PROMPT, LATE)),
)


def cell(name: str, law: str, case: Case) -> str:
    """Time out of limits, the peak, the energy lost, and any alarm after the settling time."""
    scenario = load_scenario(SHARED / "scenarios" / f"{name}.toml").changed("time", **WINDOW)
    scenario = scenario.changed("inverter", refresh_s=case.refresh_s)
    scenario = scenario.changed("control", period_s=case.period_s)
    plant = Plant(scenario, curves=law == "ieee1547" or None)
    if case.reply_s:
        plant.faults.add(Fault(kind="modbus-delay", delay_s=case.reply_s), "late")
    documents = documents_for(plant, law)
    for document in () if case.told else documents:
        for table in document.get("inverter", ()):
            del table["refresh_s"]
    bench, scorer = MemoryBench(plant, documents), Scorer(scenario, law, len(plant.sites))
    codes = set()
    for index in range(scenario.steps):
        scorer.add(bench.step(index))
        if index % scenario.steps_in(5) == 0 and bench.now_s >= scenario.time.settle_s:
            alarms = (a for gateway in bench.gateways.values() for a in gateway.site.alarms())
            codes |= {alarm.code for alarm in alarms if alarm.severity != "notice"}
    scores = scorer.scores()
    out_pct = scores.over_pct + scores.under_pct
    figures = f"{out_pct:.1f} / {scores.peak_pu:.3f} / {scores.curtailed_pct:.1f}"
    return " ".join([figures, *(f"`{code}`" for code in sorted(codes))])


if __name__ == "__main__":
    print("| Law | Readings |", " | ".join(f"`{name}`" for name in SCENARIOS), "|")
    print("|---|---|" + "--:|" * len(SCENARIOS))
    for law, case in ROWS:
        names = SCENARIOS[: case.scenarios]
        cells = [cell(name, law, case) if name in names else "" for name in SCENARIOS]
        print(f"| `{law}` | {case.words} |", " | ".join(cells), "|", flush=True)
