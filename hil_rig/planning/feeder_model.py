"""What a planner is given, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from edge_controller.laws.roles import Plan
from hil_rig.planning.network import Network, Node

_SHORT = 1e-3  # of the median branch; two sites this close are electrically one


@dataclass(slots=True)
class Station:
    """The inverters at one node. They are one site, since two there would be singular."""

    name: str
    node: Node
    kva: float
    inverters: list[int] = field(default_factory=list)  # in the plant's order


@dataclass(frozen=True, slots=True, kw_only=True)
class GridDevice:
    """A tap changer or a capacitor bank."""

    name: str
    bus: int
    phases: list[int]
    tap_pu: float = 0.0  # of one step
    step_kvar: float = 0.0


@dataclass(frozen=True, slots=True, kw_only=True)
class FeederModel:
    network: Network
    stations: list[Station]
    switchgear: Sequence[GridDevice] = ()
    low_pu: float = 0.95
    high_pu: float = 1.05
    period_s: float = 1.0
    haste: float = 1.0  # below 1 where the inverters are slow beside the period
    load: float = 1.0  # in per unit of the rated loads
    interval_s: float | None = None
    aggregator_size: int = 4

    def phases(self) -> list[list[Station]]:
        groups = [[s for s in self.stations if s.node.phase == phase] for phase in range(3)]
        return [group for group in groups if group]

    def new_name(self, wanted: str) -> str:
        """For an agent, apart from every site's."""
        taken = {station.name for station in self.stations}
        while wanted in taken:
            wanted += "_"
        return wanted


@dataclass(frozen=True, slots=True)
class Part:
    """One role's plan."""

    plan: Plan
    role: str = "site"
    switchgear: Sequence[str] = ()
    inverters: Sequence[int] = ()  # in the plant's order
    group: str = ""  # where the law talks within a part of the feeder


Parts = dict[str, Part]  # by site name


def merge_stations(
    network: Network, inverters: Mapping[int, tuple[str, Node, float]]
) -> list[Station]:
    sizes = np.array([np.abs(bus.z.diagonal()).max() for bus in network.buses])
    short = sizes <= _SHORT * np.median(sizes)
    stations: dict[Node, Station] = {}
    for k, (name, node, kva) in inverters.items():
        top = next((bus for bus in network.path(node.bus) if not short[bus]), 0)
        station = stations.setdefault(Node(top, node.phase), Station(name, node, 0.0))
        station.kva += kva
        station.inverters.append(k)
    return list(stations.values())
