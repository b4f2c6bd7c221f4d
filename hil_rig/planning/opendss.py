"""Read the tree out of a circuit that OpenDSS has loaded."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil_rig.planning.network import Bus, Complex, Network
from sim_plant.grid.idle import source_v


class UnplannableError(Exception):
    """The feeder is not one that this law can serve. The text says why."""

    def __init__(self, reason: str, others: str = "local, neighbour and coordinated") -> None:
        super().__init__(reason)
        self.others = others  # the laws that can


class NotRadialError(UnplannableError):
    pass


@dataclass(frozen=True, slots=True)
class _Element:
    name: str
    buses: list[str]
    nodes: list[list[int]]  # at each terminal, without ground
    z: Complex  # between its phases, in the order of its nodes; a line's is in ohms
    rated_v: list[float]  # of a transformer's windings, from line to neutral


def read_network(dss: Any) -> Network:
    """From a circuit that has been solved. Line charging, capacitors and taps are left out.

    The bases follow from the source by the transformers' ratings, since a bus's own may be wrong.
    """
    sources = [dss.CktElement.BusNames()[0] for _ in dss.Vsources]
    if len(sources) != 1:
        raise NotRadialError(f"it has {len(sources)} sources")
    dss.Vsources.First()
    source = _line(dss)
    network = Network([], float(dss.Vsources.PU()))
    z, base_v = np.zeros((3, 3), dtype=complex), source_v(dss.Vsources)
    z[: len(source.z), : len(source.z)] = 1000 * source.z / base_v**2
    phases = {node: node - 1 for node in source.nodes[0]}
    network.buses.append(Bus(name=source.buses[0], parent=-1, z=z, phases=phases, base_v=base_v))

    touching: dict[str, dict[str, list[_Element]]] = defaultdict(lambda: defaultdict(list))
    for element in _elements(dss):
        for here in set(element.buses):
            for there in sorted(set(element.buses) - {here}):
                if element.buses[0] in (here, there):  # a third winding hangs from the first
                    touching[here][there].append(element)
    seen = {source.buses[0]}
    for k, bus in enumerate(network.buses):  # it grows on the way
        for there, elements in touching[bus.name].items():
            if k and there == network.buses[bus.parent].name:
                continue
            if there in seen:
                raise NotRadialError(f"it is meshed: {elements[0].name} closes a loop")
            seen.add(there)
            network.buses.append(_fed_bus(there, k, bus, elements))
    _add_loads(dss, network)
    return network


def _fed_bus(name: str, parent: int, upstream: Bus, elements: list[_Element]) -> Bus:
    phases: dict[int, int] = {}
    y, base_v, first = np.zeros((3, 3), dtype=complex), upstream.base_v, elements[0]
    if first.rated_v:
        near_v, far_v = (first.rated_v[first.buses.index(bus)] for bus in (upstream.name, name))
        base_v *= far_v / near_v
    for element in elements:
        z = element.z if element.rated_v else 1000 * element.z / base_v**2
        near = element.nodes[element.buses.index(upstream.name)]
        own = [upstream.phases.get(node) for node in near[: len(element.z)]]
        live = [k for k, phase in enumerate(own) if phase is not None]
        fed = [phase for phase in own if phase is not None]
        for bus, nodes in zip(element.buses, element.nodes, strict=True):
            if bus == name and len(element.z) == 1 and fed:  # both legs of a split-phase secondary
                phases = dict.fromkeys(nodes, fed[0]) | phases
            elif bus == name:
                phases |= {nodes[k]: phase for k, phase in zip(live, fed, strict=True)}
        if len(set(fed)) == len(fed):
            y[np.ix_(fed, fed)] += np.linalg.inv(z[np.ix_(live, live)])
        else:  # a secondary's two legs, which one phase feeds in opposite senses
            y[fed[0], fed[0]] += 2 / (z[0, 0] - z[0, 1])
    z, used = np.zeros((3, 3), dtype=complex), np.flatnonzero(y.diagonal())
    z[np.ix_(used, used)] = np.linalg.inv(y[np.ix_(used, used)])
    return Bus(name=name, parent=parent, z=z, phases=phases, base_v=base_v)


def _elements(dss: Any) -> list[_Element]:
    found = []
    for kind in (dss.Lines, dss.Reactors, dss.Transformers):
        for _ in kind:
            element = dss.CktElement
            terminals = range(1, element.NumTerminals() + 1)
            phases = range(1, element.NumPhases() + 1)
            if not any(all(element.IsOpen(t, phase) for phase in phases) for t in terminals):
                found.append(_transformer(dss) if kind is dss.Transformers else _line(dss))
    return found


def _terminals(dss: Any) -> tuple[str, list[str], list[list[int]]]:
    element = dss.CktElement
    rows = np.reshape(element.NodeOrder(), (element.NumTerminals(), -1)).tolist()
    buses = [name.partition(".")[0].lower() for name in element.BusNames()]
    return element.Name(), buses, [[node for node in row if node] for row in rows]


def _line(dss: Any) -> _Element:
    name, buses, nodes = _terminals(dss)
    count = dss.CktElement.NumConductors()
    y = np.array(dss.CktElement.YPrim()).view(complex).reshape(2 * count, 2 * count)
    ohms = np.linalg.pinv(-y[:count, count:])[:3, :3]
    return _Element(name, buses, nodes, ohms, [])


def _transformer(dss: Any) -> _Element:
    name, buses, nodes = _terminals(dss)
    transformer, count = dss.Transformers, dss.CktElement.NumPhases()
    resistances_pct: list[float] = []
    rated_v: list[float] = []
    for winding in range(transformer.NumWindings(), 0, -1):
        transformer.Wdg(winding)
        resistances_pct.insert(0, transformer.R())
        between_phases = count > 1 or len({*nodes[winding - 1]} & {1, 2, 3}) > 1
        rated_v.insert(0, 1000 * transformer.kV() / (math.sqrt(3) if between_phases else 1))
    z_pct = complex(sum(resistances_pct[:2]), transformer.Xhl())
    z = np.eye(count) * z_pct / 100 / (transformer.kVA() / count)
    return _Element(name, buses, nodes, z, rated_v)


def _add_loads(dss: Any, network: Network) -> None:
    buses = {bus.name: bus for bus in network.buses}
    for load in dss.Loads:
        _, (name,), (nodes,) = _terminals(dss)
        if name not in buses or not set(nodes) <= buses[name].phases.keys():
            raise UnplannableError(f"load {load.Name()} is not connected to the source")
        for node in nodes:
            buses[name].load_kva[buses[name].phases[node]] += complex(load.kW(), load.kvar()) / len(
                nodes
            )
