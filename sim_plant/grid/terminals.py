"""How a single-phase inverter is connected at a bus, judged from the feeder with no load on it."""

import cmath
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim_plant.grid.admittance import admittance, branches, factorised, node_rows
from sim_plant.grid.topology import Tree

_ROOT_3 = math.sqrt(3)
_PHASES = ("1", "12", "2", "23", "3", "31")  # by angle, in steps of 30 degrees, whatever the sign
_FLOATING = 10  # times the impedance between two phases


@dataclass(frozen=True, slots=True, kw_only=True)
class Terminal:
    bus: str
    nodes: tuple[int, int]  # the second is 0 for the ground
    base_v: float
    phase: str  # of the three-phase line that feeds it: "1", or "12" between two

    @property
    def node(self) -> str:
        return ".".join([self.bus, *(str(node) for node in self.nodes if node)])


class Terminals:
    def __init__(self, dss: Any, tree: Tree) -> None:
        self._dss, self._tree = dss, tree
        dss.Solution.BuildYMatrix(2, True)
        self._rows = node_rows(dss)
        sources = admittance(dss, dss.Vsources)
        self._lu = factorised(admittance(dss, branches(dss)) + sources)
        driven = np.zeros(len(self._rows) + 1, dtype=complex)
        for source in dss.Vsources:
            count = source.Phases()
            volts = 1000 * source.BasekV() / (2 * math.sin(math.pi / count) if count > 1 else 1)
            angles = np.radians(source.AngleDeg() - 360 / count * np.arange(count))
            driven[dss.CktElement.NodeRef()[:count]] = volts * np.exp(1j * angles)
        self._volts = self._lu.solve(sources @ driven[1:])

    def nodes(self, bus: str) -> list[int]:
        """Those that are live."""
        if bus not in self._tree.parents:
            return []
        self._dss.Circuit.SetActiveBus(bus)
        sizes = {node: abs(self._at(bus, node)) for node in sorted(self._dss.Bus.Nodes())}
        return [node for node, size in sizes.items() if size > max(0.3 * max(sizes.values()), 1)]

    def legs(self, bus: str) -> tuple[int, int] | None:
        """The two halves of a split-phase service."""
        nodes = self.nodes(bus)
        for a, b in ((a, b) for a in nodes for b in nodes if a < b):
            if abs(cmath.phase(self._at(bus, a) / self._at(bus, b))) > math.radians(165):
                return a, b
        return None

    def floats(self, bus: str) -> bool:
        """A three-wire system has no path to ground that could carry an inverter's current."""
        nodes = self.nodes(bus)
        if len(nodes) < 2:
            return False
        a, b = (self._rows[f"{bus}.{node}"] for node in nodes[:2])
        currents = np.zeros((len(self._rows), 2), dtype=complex)
        currents[a], currents[b, 1] = 1, -1
        volts = self._lu.solve(currents)
        return bool(abs(volts[a, 0]) > _FLOATING * abs(volts[a, 1] - volts[b, 1]))

    def serving(self, bus: str, conductors: list[int], phases: int) -> list[Terminal]:
        """One for each phase of a load or a PV system with those conductors."""
        live = self.nodes(bus)
        used = [node for node in conductors[:phases] if node in live]
        legs = self.legs(bus)
        if legs and used and set(conductors) & set(live) <= set(legs):
            return [self.between(bus, *legs)]
        if not used or not (legs or self.floats(bus)):
            # A load between two phases of a grounded system gets its inverter on the first.
            neutral = conductors[phases] if len(conductors) > phases else 0
            return [self.between(bus, node, 0 if neutral in live else neutral) for node in used]
        ring = [node for node in conductors if node in live]
        ring = ring if len(ring) > 1 else [*ring, *(node for node in live if node not in ring)]
        return [self.between(bus, a, b) for a, b in zip(used, [*ring[1:], ring[0]], strict=False)]

    def between(self, bus: str, first: int, second: int) -> Terminal:
        volts = self._at(bus, first) - self._at(bus, second)
        self._dss.Circuit.SetActiveBus(bus)
        base_v = 1000 * self._dss.Bus.kVBase()
        # A 240 V service is written with a base of 208 V by some, and of 240 V by others.
        split = {first, second} == set(self.legs(bus) or ())
        ratios = (
            (_ROOT_3, 2.0) if split else (_ROOT_3 / 2, 1.0, _ROOT_3) if second else (1, _ROOT_3)
        )
        if self.legs(bus) and not second:
            ratios = (_ROOT_3 / 2, 1.0)
        # The taps may have lifted the idle voltage, but seldom lowered it.
        base_v *= min(ratios, key=lambda ratio: abs(1.01 * ratio * base_v - abs(volts)))
        trunk = next((b for b in self._tree.path(bus) if self._is_three_phase(b)), None)
        angle = cmath.phase(volts / self._at(trunk, 1)) if trunk else 0.0
        phase = _PHASES[round(math.degrees(angle) / 30) % 6]
        return Terminal(bus=bus, nodes=(first, second), base_v=base_v, phase=phase)

    def _is_three_phase(self, bus: str) -> bool:
        return all(self._at(bus, node) for node in (1, 2, 3)) and not self.legs(bus)

    def _at(self, bus: str, node: int) -> complex:
        row = self._rows.get(f"{bus}.{node}")
        return 0j if row is None else complex(self._volts[row])
