"""Plans for Wang et al.'s two levels: aggregators, each with a leader and a dispatcher."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean

import numpy as np

from edge_controller.laws.coordinators.dispatcher_plan import Branch, Bus, DispatcherPlan
from edge_controller.laws.papers.two_level import LeaderPlan, MemberPlan
from hil_rig.planning.feeder_model import FeederModel, Part, Parts, Station
from hil_rig.planning.network import Network

_LOOP_GAIN = 0.5
_INTERVAL_S = 900.0
_MEAN_LINE_PU = 0.3  # sets the base; there, ADMM with a rho of 1 is about at its quickest
_RELAXATION = 1.7
_MEMBERS_A_PIN = 3


def plan_two_level(feeder_model: FeederModel) -> Parts:
    network = feeder_model.network
    parts: Parts = {}
    for stations in feeder_model.phases():
        phase = stations[0].node.phase
        groups = {
            feeder_model.new_name(f"leader-{phase + 1}-{number}"): group
            for number, group in enumerate(
                _aggregators(network, stations, feeder_model.aggregator_size), 1
            )
        }
        dispatchers = {
            leader: feeder_model.new_name(f"dispatcher-{phase + 1}-{number}")
            for number, leader in enumerate(groups, 1)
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
                pinned=pinned(names),
                dispatcher=dispatchers[leader],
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
        buses = reduced_buses(network, phase, at_bus, loads_at)
        whole = DispatcherPlan(
            buses=buses,
            source_pu=network.source_pu,
            load=feeder_model.load,
            base_kva=_MEAN_LINE_PU / max(fmean(math.hypot(b.r_pu, b.x_pu) for b in buses), 1e-9),
            relaxation=_RELAXATION,
            interval_s=feeder_model.interval_s or _INTERVAL_S,
            settle_s=8 * feeder_model.period_s / feeder_model.haste,
        )
        parts |= {n: Part(plan, "dispatcher") for n, plan in shared_out(whole, dispatchers).items()}
    return parts


def owners_of(buses: Sequence[Bus], dispatchers: Mapping[str, str]) -> dict[int, str]:
    """Each bus's dispatcher, by its place from 1. `dispatchers` has each leader's.

    A bus with no leader goes with its first child, or with its parent if no leader lies below it.
    So each dispatcher's buses are in one piece, and two dispatchers share at most one line.
    """
    owners = {k: dispatchers[bus.leader] for k, bus in enumerate(buses, 1) if bus.leader}
    for k, bus in reversed(list(enumerate(buses, 1))):
        if k in owners and bus.parent and not buses[bus.parent - 1].leader:
            owners[bus.parent] = owners[k]
    for k, bus in enumerate(buses, 1):
        if k not in owners:
            owners[k] = owners[bus.parent]
    return owners


def shared_out(whole: DispatcherPlan, dispatchers: Mapping[str, str]) -> dict[str, DispatcherPlan]:
    """A plan for each leader's dispatcher, with only its own part of the whole."""
    buses, owners = dict(enumerate(whole.buses, 1)), owners_of(whole.buses, dispatchers)
    plans = {}
    for name in dispatchers.values():
        own = [k for k in buses if owners[k] == name]
        places = {k: place for place, k in enumerate(own, 1)}
        shares = {
            "buses": [
                buses[k].model_copy(update={"parent": places.get(buses[k].parent, 0)}) for k in own
            ],
            "upstream": owners.get(buses[own[0]].parent),
            "downstream": {
                owners[k]: Branch(parent=places[bus.parent], r_pu=bus.r_pu, x_pu=bus.x_pu)
                for k, bus in buses.items()
                if bus.parent in places and k not in places
            },
        }
        plans[name] = DispatcherPlan.model_validate(dict(whole) | shares)
    return plans


def pinned(names: Sequence[str]) -> list[str]:
    """Evenly round the ring, and two at least, so that one can fail."""
    count = min(max(math.ceil(len(names) / _MEMBERS_A_PIN), 2), len(names))
    return [names[k * len(names) // count] for k in range(count)]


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
