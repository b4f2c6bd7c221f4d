"""Plans for Wang et al.'s two levels: aggregators with their leaders, and a dispatcher a phase."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from edge_controller.laws.coordinators.dispatcher import Bus, DispatcherPlan
from edge_controller.laws.papers.two_level import LeaderPlan, MemberPlan
from hil_rig.planning.feeder_model import FeederModel, Part, Parts, Station
from hil_rig.planning.network import Network

_LOOP_GAIN = 0.5
_INTERVAL_S = 900.0
_BASE = 2.5  # times the phase's load or solar; ADMM's rho of 1 suits that


def plan_two_level(feeder_model: FeederModel) -> Parts:
    network = feeder_model.network
    parts: Parts = {}
    for stations in feeder_model.phases():
        phase = stations[0].node.phase
        dispatcher = feeder_model.new_name(f"dispatcher-{phase + 1}")
        groups = {
            feeder_model.new_name(f"leader-{phase + 1}-{number}"): group
            for number, group in enumerate(
                _aggregators(network, stations, feeder_model.aggregator_size), 1
            )
        }
        # Each aggregator stands in the model at its middle site, with all its sites' loads.
        middles = {leader: group[len(group) // 2].node for leader, group in groups.items()}
        totals = network.sensitivity(list(middles.values()), list(middles.values())).imag.sum(
            axis=1
        )
        for (leader, group), total in zip(groups.items(), totals.tolist(), strict=True):
            names = [station.name for station in group]
            parts |= {name: Part(plan) for name, plan in ring(names, leader).items()}
            plan = LeaderPlan(
                members=names,
                pinned=names,  # with one pinned, ten members take 312 cycles to settle
                dispatcher=dispatcher,
                droop_kvar=feeder_model.haste * _LOOP_GAIN / max(total, 1e-9),
                patience_s=25 * feeder_model.period_s / feeder_model.haste,
            )
            parts[leader] = Part(plan, "leader")
        loads_kva = {
            n: complex(network.loads_kva([s.node for s in g]).sum()) for n, g in groups.items()
        }
        pv_kw = {leader: sum(station.kva for station in group) for leader, group in groups.items()}
        at_bus = {node.bus: (leader, pv_kw[leader]) for leader, node in middles.items()}
        loads_at = {middles[leader].bus: kva for leader, kva in loads_kva.items()}
        dispatch = DispatcherPlan(
            buses=reduced_buses(network, phase, at_bus, loads_at),
            source_pu=network.source_pu,
            load=feeder_model.load,
            base_kva=_BASE
            * max(sum(pv_kw.values()), abs(sum(loads_kva.values())) * feeder_model.load),
            interval_s=feeder_model.interval_s or _INTERVAL_S,
            settle_s=8 * feeder_model.period_s / feeder_model.haste,
        )
        parts[dispatcher] = Part(dispatch, "dispatcher")
    return parts


def ring(names: Sequence[str], leader: str) -> dict[str, MemberPlan]:
    return {
        name: MemberPlan(
            leader=leader,
            neighbours=sorted({names[k - 1], names[(k + 1) % len(names)]} - {name}),
            step=0.25,
        )
        for k, name in enumerate(names)
    }


def reduced_buses(
    network: Network,
    phase: int,
    aggregators: Mapping[int, tuple[str, float]],
    loads_kva: Mapping[int, complex],
) -> list[Bus]:
    """The balanced tree through those buses and the junctions between them."""
    wanted = aggregators.keys() | loads_kva.keys()
    used = {bus for end in wanted for bus in network.path(end)}
    branches = Counter(network.buses[bus].parent for bus in used)
    places, buses = {-1: 0}, []
    for bus in sorted(b for b in used if b in wanted or branches[b] > 1):
        path = network.path(bus)
        top = next((k for k in path if k in places), -1)
        z = sum(_balanced(network.buses[k].z, phase) for k in path if k > top)
        leader, pv_kw = aggregators.get(bus, (None, 0.0))
        load_kva = complex(loads_kva.get(bus, 0))
        buses.append(
            Bus(
                parent=places[top],
                r_pu=max(float(z.real), 0.0),
                x_pu=max(float(z.imag), 0.0),
                load_kw=load_kva.real,
                load_kvar=load_kva.imag,
                pv_kw=pv_kw,
                leader=leader,
            )
        )
        places[bus] = len(buses)
    return buses


def _balanced(z: np.ndarray, phase: int) -> complex:
    """Self less mutual impedance: what a phase sees when the others carry the same."""
    return complex(z[phase, phase] - (z[phase].sum() - z[phase, phase]) / 2)


def _aggregators(network: Network, stations: Sequence[Station], size: int) -> list[list[Station]]:
    """Sites that follow each other on a walk down the tree, in groups of nearly one size."""
    ordered = sorted(stations, key=lambda station: network.path(station.node.bus)[::-1])
    count = math.ceil(len(ordered) / size)
    return [
        ordered[k * len(ordered) // count : (k + 1) * len(ordered) // count] for k in range(count)
    ]
