"""Li, Qu and Dahleh on the SCE 56-bus feeder. `docs/research/papers/li-qu.md` gives the set-up."""

import math
from collections.abc import Iterator

import numpy as np

from edge_controller.laws.coordinators.conic import Programme
from edge_controller.laws.papers.li_qu import LiQuPlan
from hil_rig.papers.feeders import Data, from_tables, stations_at
from hil_rig.papers.flow import PowerFlow
from hil_rig.papers.loop import Loop, excursion_pu, first_within
from hil_rig.papers.results import Figure, Plot, Result
from hil_rig.planning.distributed import impedances
from hil_rig.planning.network import Array, Complex

_CONTROLLED = ("19", "21", "30", "45", "53")
_NO_LIMIT_KVA = 1e6
_ASSUMED = (
    "The paper gives only plots, so the loads are assumed and the figure is a second "
    "implementation's."
)
# The most steps, and the Mvar that eq. (6) and eq. (11) end with.
_TARGETS = {
    "A, low voltage": (10, 0.461, 0.422),
    "B, high voltage": (20, 0.622, 0.594),
    "C, both at once": (20, 2.325, 2.316),
}


def cases(data: Data) -> Iterator[Result]:
    rows = data.table("sce56/buses.csv", "bus", "peak_load_mva", "pv_mw")
    lagging = 1000 * complex(0.9, math.sqrt(1 - 0.9**2))
    flow = PowerFlow(from_tables(data, "sce56", {int(bus): mva * lagging for bus, mva, _ in rows}))
    stations = stations_at(flow.network, _CONTROLLED, _NO_LIMIT_KVA)
    x = 2 * impedances(flow.network, stations)[1]
    plan = LiQuPlan(step_kvar=float(1 / np.linalg.eigvalsh(x)[-1]))

    for (case, (most_steps, *targets_mvar)), load_kva in zip(
        _TARGETS.items(), _loads(flow), strict=True
    ):
        used_mvar, lines = [], {}
        for law, target_mvar in zip(("local-integral", "local-dual"), targets_mvar, strict=True):
            loop = Loop(flow, law, stations, dict.fromkeys(_CONTROLLED, plan))
            loop.set_conditions(load_kva, 0.0)
            history_pu = loop.run(300)[:, loop.buses]
            lines[law] = history_pu[:21]
            used_mvar.append(np.abs(loop.q_kvar).sum() / 1000)
            steps = first_within(history_pu)
            yield Figure(case, f"{law}: steps to the band", steps, "very fast").at_most(most_steps)
            yield Figure(case, f"{law}: Mvar", used_mvar[-1], note=_ASSUMED).near(target_mvar, 3)
        ratio = used_mvar[1] / used_mvar[0]
        yield Figure(case, "vars of local-dual over local-integral", ratio, "fewer").at_most(1)
        if case.startswith("A"):
            gap_mvar = _gap_to_optimum_kvar(x, loop) / 1000
            yield Figure(case, "local-dual: Mvar from least q'Xq", gap_mvar, "0").at_most(0.001)
        if case.startswith("C"):
            left_pu = excursion_pu(_droop(flow, load_kva, loop.buses, plan.step_kvar))
            note = "The droop is as steep as is stable, and has no dead band and no var limit."
            yield Figure(
                case, "a fixed droop: pu outside the band", left_pu, "fails", note
            ).at_least(0.005)
        yield Plot(f"Case {case}", "Step", "Controlled buses (pu)", lines, limits=(0.95, 1.05))


def _loads(flow: PowerFlow) -> Iterator[Complex]:
    """Net of the 5 MW of solar and the capacitors, which are fixed vars."""
    numbers = np.array([int(bus.name) for bus in flow.network.buses])
    solar_kw = 5000 * (numbers == 45)
    yield flow.load_kva
    yield 0.3 * flow.load_kva - solar_kw - 600j * np.isin(numbers, (19, 21, 30, 53))
    heavy = np.where((numbers >= 7) & (numbers <= 19), 6, 0.1)
    yield heavy * flow.load_kva - solar_kw - 600j * np.isin(numbers, (21, 30, 53))


def _gap_to_optimum_kvar(x: Array, loop: Loop) -> float:
    """Problem (12), linearised where the law ended."""
    idle_pu2, scaled = loop.v_pu[loop.buses] ** 2 - x @ loop.q_kvar, 1000 * x
    bounds = np.concatenate([1.05**2 - idle_pu2, idle_pu2 - 0.95**2])
    best_mvar = Programme(scaled, np.vstack([scaled, -scaled]), bounds).solve(np.zeros(len(x)))
    assert best_mvar is not None
    return float(np.abs(1000 * best_mvar - loop.q_kvar).max())


def _droop(flow: PowerFlow, load_kva: Complex, buses: list[int], slope_kvar: float) -> Array:
    """Eq. (5), at rest."""
    q_kvar = np.zeros(len(load_kva))
    for _ in range(100):
        v_pu = flow.solve(1j * q_kvar - load_kva)[buses]
        q_kvar[buses] += (slope_kvar * (1 - v_pu**2) - q_kvar[buses]) / 2
    return v_pu
