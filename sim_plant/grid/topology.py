"""Which bus feeds which, and where each lies on a map."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edge_controller.base.errors import InputError
from sim_plant.grid.admittance import branches
from sim_plant.grid.script import Script

Point = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Tree:
    """The shortest way from a source to each supplied bus. Parents come before their children."""

    parents: dict[str, str | None]
    links: list[tuple[str, str]]  # all of them, also those that close a loop

    def path(self, bus: str | None) -> list[str]:
        """From that bus up to the source."""
        found = []
        while bus is not None:
            found.append(bus)
            bus = self.parents.get(bus)
        return found


def bus_of(terminal: str) -> str:
    return terminal.partition(".")[0].lower()


def read_tree(dss: Any) -> Tree:
    touching: dict[str, dict[str, None]] = defaultdict(dict)
    for _ in branches(dss):
        _link(dss.CktElement, touching)
    buses = [bus_of(dss.CktElement.BusNames()[0]) for _ in dss.Vsources]
    parents: dict[str, str | None] = dict.fromkeys(buses)
    for bus in buses:  # it grows on the way
        for other in touching[bus]:
            if other not in parents:
                parents[other] = bus
                buses.append(other)
    return Tree(parents, [(a, b) for a in parents for b in touching[a] if a < b])


def _link(element: Any, touching: dict[str, dict[str, None]]) -> None:
    first, *others = map(bus_of, element.BusNames())
    phases = range(1, element.NumPhases() + 1)
    terminals = range(1, element.NumTerminals() + 1)
    if not any(all(element.IsOpen(terminal, phase) for phase in phases) for terminal in terminals):
        for other in others:
            touching[first][other] = touching[other][first] = None


def positions(script: Script, tree: Tree, master: Path) -> tuple[dict[str, Point], bool]:
    """Also whether they are the model's own. If it has none, it is drawn as a tree."""
    known = _coordinates(script.engine, tree)
    # Many models leave their coordinates to a separate plotting script.
    for path in () if known else sorted(master.parent.iterdir()):
        if re.search(r"(?i)(coord\w*|xy)\.(csv|dat|dss|txt)$", path.name) and not known:
            with suppress(InputError):
                script.run(f'buscoords "{path.name}"', master.parent, str(path))
            known = _coordinates(script.engine, tree)
    if not known:
        return _drawn(tree), False
    for bus in reversed(tree.parents):  # a source with no place takes that of a bus that it feeds
        if bus in known and (parent := tree.parents[bus]):
            known.setdefault(parent, known[bus])
    for bus, parent in tree.parents.items():
        known.setdefault(bus, known[parent] if parent else next(iter(known.values())))
    return known, True


def _coordinates(dss: Any, tree: Tree) -> dict[str, Point]:
    found = {}
    for bus in tree.parents:
        dss.Circuit.SetActiveBus(bus)
        if dss.Bus.Coorddefined() and (dss.Bus.X() or dss.Bus.Y()):
            found[bus] = dss.Bus.X(), dss.Bus.Y()
    return found if 10 * len(set(found.values())) > max(len(tree.parents), 10) else {}


def _drawn(tree: Tree) -> dict[str, Point]:
    """From left to right, with a row for each end of the feeder."""
    ends = dict.fromkeys(tree.parents, 0)
    for bus in reversed(tree.parents):
        ends[bus] = ends[bus] or 1
        if parent := tree.parents[bus]:
            ends[parent] += ends[bus]
    places: dict[str, Point] = {}
    next_row: dict[str | None, float] = {None: 0.0}
    for bus, parent in tree.parents.items():
        next_row[bus] = next_row[parent]
        next_row[parent] += ends[bus]
        places[bus] = places[parent][0] + 1 if parent else 0.0, -next_row[bus]
    return places
