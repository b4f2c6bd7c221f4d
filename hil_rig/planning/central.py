"""Plans for Cheng et al.'s three methods: the sensitivity matrix, and steps that suit it."""

from collections.abc import Sequence

import numpy as np

from edge_controller.laws.coordinators.centre import CentrePlan
from edge_controller.laws.coordinators.schedule import SchedulePlan
from edge_controller.laws.papers.follower import FollowerPlan
from hil_rig.planning.feeder_model import FeederModel, Part, Parts
from hil_rig.planning.network import Array, Node
from hil_rig.planning.opendss import UnplannableError

MOST_SITES = 500  # the matrix must fit a site file, and its Newton step a cycle
_VAR_COST = 0.003  # of the Hessian's largest eigenvalue
_INTERVAL_S = 900.0
_PERIODS = 4
_MOVE_COST_A_METER = 1e-5


def plan_centre(feeder_model: FeederModel, law: str) -> Parts:
    stations = feeder_model.stations
    if len(stations) > MOST_SITES:
        raise UnplannableError(f"it has {len(stations)} sites, and one centre takes {MOST_SITES}")
    nodes, names = [s.node for s in stations], [s.name for s in stations]
    base_kva = float(np.mean([station.kva for station in stations]))
    m = 2 * base_kva * feeder_model.network.sensitivity(nodes, nodes).imag
    var_cost = _VAR_COST * largest_eigenvalue(m)
    plan = CentrePlan(
        meters=names,
        inverters=names,
        base_kva=base_kva,
        sensitivity=[[float(f"{value:.5g}") for value in row] for row in m],
        target_pu=(feeder_model.low_pu + feeder_model.high_pu) / 2,
        var_cost=var_cost,
        step=step_for(law, m, var_cost),
        filter_gain=0.5 * feeder_model.haste,
        schedule=plan_schedule(feeder_model, nodes) if feeder_model.switchgear else None,
    )
    centre = feeder_model.new_name("centre")
    parts = {name: Part(FollowerPlan(centre=centre)) for name in names}
    return parts | {
        centre: Part(plan, "centre", [device.name for device in feeder_model.switchgear])
    }


def largest_eigenvalue(m: Array) -> float:
    """Of M'M."""
    return float(np.linalg.norm(m, 2) ** 2)


def step_for(law: str, m: Array, var_cost: float) -> float:
    """Half of what would diverge. The paper gives none for the scaled method."""
    if law == "projected-newton":
        return 1.0
    hessian = m.T @ m + var_cost * np.eye(m.shape[1])
    scale = np.sqrt(hessian.diagonal()) if law == "scaled-gradient" else np.ones(len(hessian))
    return float(1 / np.linalg.eigvalsh(hessian / np.outer(scale, scale))[-1])


def plan_schedule(feeder_model: FeederModel, meters: Sequence[Node]) -> SchedulePlan:
    network = feeder_model.network
    per_step = {}
    for device in feeder_model.switchgear:
        if device.tap_pu:  # eq. (44)
            per_step[device.name] = 2 * network.per_tap(device, meters)
        else:
            each = network.sensitivity(meters, [Node(device.bus, phase) for phase in device.phases])
            per_step[device.name] = 2 * device.step_kvar * each.imag.mean(axis=1)
    loaded = [n for n in network.nodes(range(len(network.buses))) if network.loads_kva([n])[0]]
    per_load = -2 * (network.sensitivity(meters, loaded) @ network.loads_kva(loaded).conj()).real
    per_kw = (
        2 * network.sensitivity(meters, [station.node for station in feeder_model.stations]).real
    )
    return SchedulePlan(
        interval_s=feeder_model.interval_s or _INTERVAL_S,
        periods=_PERIODS,
        move_cost=_MOVE_COST_A_METER * len(meters),
        per_step={name: column.tolist() for name, column in per_step.items()},
        per_load=per_load.tolist(),
        per_pv=(per_kw @ [station.kva for station in feeder_model.stations]).tolist(),
    )
