"""The feeder with no load on it, which shows how each bus is wired."""

import cmath
import itertools
import math
from collections import defaultdict
from typing import Any

import numpy as np

from edge_controller.base.errors import InputError
from edge_controller.base.text import printable, some
from sim_plant.grid.admittance import admittance, branches, factorised, node_rows
from sim_plant.grid.topology import Tree

_CUT_OFF_OHM = 1000  # to ground; a neutral has far less


class Idle:
    def __init__(self, dss: Any, tree: Tree) -> None:
        dss.Solution.BuildYMatrix(2, True)
        self._rows = node_rows(dss)
        sources = admittance(dss, dss.Vsources)
        network = admittance(dss, branches(dss)) + sources
        if not np.isfinite(network.data).all():
            names = [dss.CktElement.Name() for _ in branches(dss) if not _is_finite(dss)]
            raise InputError(
                f"The model's {printable(some(names)) or 'source'} cannot be solved for. "
                "Give each a kV, a kVA and an impedance above zero."
            )
        self._lu, self._wired = factorised(network), network.diagonal() != 0
        driven = np.zeros(len(self._rows) + 1, dtype=complex)
        for source in dss.Vsources:
            count = source.Phases()
            angles = np.radians(source.AngleDeg() - 360 / count * np.arange(count))
            driven[dss.CktElement.NodeRef()[:count]] = source_v(source) * np.exp(1j * angles)
        solved = self._lu.solve(sources @ driven[1:]).tolist()
        self._volts: dict[str, dict[int, complex]] = defaultdict(dict)
        for name, row in self._rows.items():
            bus, _, node = name.rpartition(".")
            self._volts[bus][int(node)] = solved[row]
        self._live = {bus: _live(self._volts[bus]) for bus in tree.parents}
        self._legs = {bus: _legs(self._volts[bus], live) for bus, live in self._live.items()}

    def at(self, bus: str, first: int, second: int = 0) -> complex:
        """The volts between two nodes."""
        volts = self._volts.get(bus, {})
        return volts.get(first, 0j) - volts.get(second, 0j)

    def nodes(self, bus: str) -> list[int]:
        """Those that are live."""
        return self._live.get(bus, [])

    def is_neutral(self, bus: str, node: int) -> bool:
        """A wire of the network that is not live, and not a load's own star point."""
        row = self._rows.get(f"{bus}.{node}")
        return row is not None and node not in self.nodes(bus) and bool(self._wired[row])

    def legs(self, bus: str) -> tuple[int, int] | None:
        """The two halves of a split-phase service."""
        return self._legs.get(bus)

    def ground_ratio(self, bus: str) -> float:
        """The impedance to ground, over that between two phases. It costs a solution."""
        a, b = (self._rows[f"{bus}.{node}"] for node in self.nodes(bus)[:2])
        currents = np.zeros((len(self._rows), 2), dtype=complex)
        currents[a], currents[b, 1] = 1, -1
        volts = self._lu.solve(currents)
        return float(abs(volts[a, 0]) / abs(volts[a, 1] - volts[b, 1]))

    def dead(self) -> list[str]:
        """The nodes with no path to a source."""
        cut_off = [name for name in self._rows if not self.nodes(name.rpartition(".")[0])]
        quiet = [
            f"{bus}.{node}"
            for bus, live in self._live.items()
            for node in self._volts[bus]
            if live and node <= 3 and node not in live
        ]
        amps = np.zeros(len(self._rows), dtype=complex)
        amps[[self._rows[name] for name in quiet]] = max(len(quiet), 1) ** -0.5  # they add up
        ohms = np.abs(self._lu.solve(amps))
        return cut_off + [name for name in quiet if ohms[self._rows[name]] > _CUT_OFF_OHM]


def source_v(source: Any) -> float:
    """Of each of its phases, at 1 pu."""
    count = source.Phases()
    return float(1000 * source.BasekV() / (2 * math.sin(math.pi / count) if count > 1 else 1))


def _is_finite(dss: Any) -> bool:
    return bool(np.isfinite(dss.CktElement.YPrim()).all())


def _legs(volts: dict[int, complex], live: list[int]) -> tuple[int, int] | None:
    for a, b in itertools.combinations(live, 2):
        if abs(cmath.phase(volts[a] / volts[b])) > math.radians(165):
            return a, b
    return None


def _live(volts: dict[int, complex]) -> list[int]:
    least_v = max(0.3 * max(map(abs, volts.values()), default=0), 1)
    return sorted(node for node, each in volts.items() if abs(each) > least_v)
