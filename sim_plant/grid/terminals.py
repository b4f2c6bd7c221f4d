"""How a single-phase inverter is connected at a bus, judged from the feeder with no load on it."""

import cmath
import math
from dataclasses import dataclass

from sim_plant.grid.bases import Bases
from sim_plant.grid.idle import Idle
from sim_plant.grid.script import Script
from sim_plant.grid.topology import Tree
from sim_plant.grid.windings import Windings

_PHASES = ("1", "12", "2", "23", "3", "31")  # by angle, in steps of 30 degrees, whatever the sign
_METERED_V = (50, 50_000)  # what a site file takes
_BEHIND_A_TRANSFORMER_V = 240.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Terminal:
    bus: str
    nodes: tuple[int, int]  # the second is 0 for the ground
    base_v: float  # the customer's nominal voltage between them
    phase: str  # of the three-phase line that feeds it: "1", or "12" between two

    @property
    def node(self) -> str:
        return ".".join([self.bus, *(str(node) for node in self.nodes if node)])

    @property
    def round_base_v(self) -> float:
        """As people say it: 416 V between phases is 240 V, not 240.18 V."""
        whole_v = float(round(self.base_v))
        return whole_v if abs(whole_v / self.base_v - 1) < 0.001 else round(self.base_v, 1)

    @property
    def nominal_v(self) -> float:
        """What an inverter here reports at 1 pu, and its site file says."""
        low_v, high_v = _METERED_V
        return self.round_base_v if low_v <= self.base_v <= high_v else _BEHIND_A_TRANSFORMER_V


class Terminals:
    def __init__(self, script: Script, tree: Tree, nominal_v: float | None = None) -> None:
        self.idle = idle = Idle(script.engine, tree)
        self.windings = Windings(script.engine, tree, idle)
        self.bases = Bases(script, self.windings, nominal_v)
        self.nodes, self.legs = idle.nodes, idle.legs
        self._trunks: dict[str | None, str | None] = {None: None}  # the three-phase bus above each
        for bus, parent in tree.parents.items():
            three_phase = all(idle.at(bus, node) for node in (1, 2, 3)) and not idle.legs(bus)
            self._trunks[bus] = bus if three_phase else self._trunks[parent]

    def serving(self, bus: str, conductors: list[int], phases: int) -> list[Terminal]:
        """One for each phase of a load or a PV system with those conductors."""
        live = self.nodes(bus)
        used = [node for node in conductors[:phases] if node in live]
        legs = self.legs(bus)
        if legs and used and set(conductors) & set(live) <= set(legs):
            return [self.between(bus, *legs)]
        neutral = conductors[phases] if len(conductors) > phases else 0
        # A neutral wire carries the current, however poorly it is earthed.
        wired = self.idle.is_neutral(bus, neutral)
        if not used or (not legs and (wired or not self.windings.floats(bus))):
            # A load between two phases of a grounded system gets its inverter on the first.
            return [self.between(bus, node, 0 if neutral in live else neutral) for node in used]
        ring = [node for node in conductors if node in live]
        ring = ring if len(ring) > 1 else [*ring, *(node for node in live if node not in ring)]
        return [self.between(bus, a, b) for a, b in zip(used, [*ring[1:], ring[0]], strict=False)]

    def between(self, bus: str, first: int, second: int) -> Terminal:
        volts, trunk = self.idle.at(bus, first, second), self._trunks[bus]
        angle = cmath.phase(volts / self.idle.at(trunk, 1)) if trunk else 0.0
        phase = _PHASES[round(math.degrees(angle) / 30) % 6]
        base_v = self.bases.across(bus, first, second)
        return Terminal(bus=bus, nodes=(first, second), base_v=base_v, phase=phase)
