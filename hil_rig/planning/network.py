"""A radial feeder as a tree of series impedances, and what follows from that.

Impedances are in per-unit volts for each kVA on one phase. A balanced network uses only the first
phase, with three-phase powers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
PHASORS = np.exp(-2j * np.pi / 3 * np.arange(3))


class Node(NamedTuple):
    bus: int
    phase: int  # from 0


class TapChanger(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def bus(self) -> int: ...
    @property
    def phases(self) -> Sequence[int]: ...
    @property
    def tap_pu(self) -> float: ...


@dataclass(slots=True, kw_only=True)
class Bus:
    name: str
    parent: int  # -1 for the source's own bus; a parent comes before its children
    z: Complex  # 3 by 3, of the branch from the parent
    phases: dict[int, int]  # the feeder's phase, by OpenDSS's node number here
    load_kva: Complex = field(default_factory=lambda: np.zeros(3, dtype=complex))  # rated
    base_v: float = 0.0  # line to neutral, if it was read from a circuit


@dataclass(slots=True)
class Network:
    buses: list[Bus]
    source_pu: float = 1.0

    def index(self, name: str) -> int:
        return next(k for k, bus in enumerate(self.buses) if bus.name == name)

    def path(self, bus: int) -> list[int]:
        """From that bus up to the source."""
        found = []
        while bus >= 0:
            found.append(bus)
            bus = self.buses[bus].parent
        return found

    def nodes(self, buses: Sequence[int]) -> list[Node]:
        return [
            Node(k, phase) for k in buses for phase in sorted(set(self.buses[k].phases.values()))
        ]

    def loads_kva(self, nodes: Sequence[Node]) -> Complex:
        return np.array([self.buses[bus].load_kva[phase] for bus, phase in nodes], dtype=complex)

    def incidence(self, nodes: Sequence[Node]) -> Array:
        """1 where a node is fed through a bus's branch."""
        found = np.zeros((len(nodes), len(self.buses)))
        for row, node in enumerate(nodes):
            found[row, self.path(node.bus)] = 1
        return found

    def impedances(self, nodes: Sequence[Node]) -> tuple[Array, Array]:
        """R and X among nodes of one phase. Leaving the other buses out is the Kron reduction."""
        incidence = self.incidence(nodes)
        z = np.array([bus.z[nodes[0].phase, nodes[0].phase] for bus in self.buses])
        # A branch with no resistance, or no reactance, would make its matrix singular.
        least = np.maximum(0.01 * np.abs(z), 1e-6 * np.abs(z).mean())
        r, x = ((incidence * np.maximum(part, least)) @ incidence.T for part in (z.real, z.imag))
        return r, x

    def is_bypassed(self, bus: int) -> bool:
        """Whether the buses below it have another way to a source."""
        return False

    def per_tap(self, changer: TapChanger, nodes: Sequence[Node]) -> Array:
        """The per-unit volts that one step adds at each node."""
        below = [changer.bus in self.path(n.bus) and n.phase in changer.phases for n in nodes]
        return changer.tap_pu * np.array(below, dtype=np.float64)

    def sensitivity(
        self, rows: Sequence[Node], columns: Sequence[Node], below: int = -1
    ) -> Complex:
        """dV/dP + j dV/dQ, from the branches that two nodes share (Cheng et al., eq. 7).

        With `below`, that bus's voltage is held.
        """
        z = np.array([bus.z for bus in self.buses])
        z[self.path(below)] = 0
        left, right = self.incidence(rows), self.incidence(columns)
        row_phases, column_phases = ([node.phase for node in nodes] for nodes in (rows, columns))
        found = np.zeros((len(rows), len(columns)), dtype=complex)
        for a in set(row_phases):
            for b in set(column_phases):
                i, k = np.equal(row_phases, a), np.equal(column_phases, b)
                shared = (left[i] * z[:, a, b]) @ right[k].T
                found[np.ix_(i, k)] = shared * PHASORS[a].conjugate() * PHASORS[b]
        return found
