"""Where the inverters go: on the model's own PV systems, as a file lists them, or by rule."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from edge_controller.base.errors import InputError
from sim_plant.grid.terminals import Terminal, Terminals
from sim_plant.grid.topology import bus_of
from sim_plant.scenario import Scenario
from sim_plant.site_list import Listed, read_site_list


@dataclass(frozen=True, slots=True, kw_only=True)
class Customer:
    """One load, or all those on the legs of one split-phase service."""

    name: str
    kw: float
    loads: tuple[str, ...]
    terminals: Sequence[Terminal]


@dataclass(frozen=True, slots=True, kw_only=True)
class Site:
    """One single-phase inverter."""

    name: str
    terminal: Terminal
    kva: float
    array_pu: float = 1.0  # its panels' rating, in per unit of its kVA
    controlled: bool = True
    profile: Path | None = None

    @property
    def node(self) -> str:
        return self.terminal.node


def find_customers(dss: Any, terminals: Terminals) -> list[Customer]:
    loads = [(load.Name(), load.kW(), *_connection(dss)) for load in dss.Loads if load.kW() > 0]
    customers: dict[object, Customer] = {}
    for name, kw, bus, conductors, phases in loads:
        if not (served := terminals.serving(bus, conductors, phases)):
            continue  # it has no supply
        key = served[0] if [served[0].nodes] == [terminals.legs(bus)] * len(served) else name
        first = customers.get(key) or Customer(name=name, kw=0, loads=(), terminals=served)
        customers[key] = replace(first, kw=first.kw + kw, loads=(*first.loads, name))
    return list(customers.values())


def unsupplied_loads(dss: Any, terminals: Terminals) -> list[str]:
    """Those with no voltage across one of their phases."""
    found = []
    for load in dss.Loads:
        bus, conductors, phases = _connection(dss)
        live = terminals.nodes(bus)
        if phases == 1:
            supplied = terminals.windings.share(bus, *conductors[:2]) > 0.3
        else:
            supplied = all(node in live for node in conductors[:phases] if node) and bool(live)
        if not supplied:
            found.append(load.Name())
    return found


def place_sites(
    dss: Any, scenario: Scenario, terminals: Terminals, customers: list[Customer]
) -> list[Site]:
    pv = scenario.pv
    random = np.random.default_rng([scenario.time.seed if pv.seed is None else pv.seed, 2])
    placed = list(_existing(dss, terminals)) if pv.existing else []
    for listed in read_site_list(pv.sites) if pv.sites else ():
        placed.append(_listed(listed, terminals, customers))
    if pv.per_load or pv.kva:
        taken = {site.terminal.bus for sites in placed for site in sites}
        names = [[*c.loads, c.terminals[0].bus] for c in customers]
        skipped = matching(pv.skip, names, f"{scenario.path}: pv.skip", "load or bus")
        free = [c for k, c in enumerate(customers) if k not in skipped]
        for customer in _share(
            [c for c in free if c.terminals[0].bus not in taken], pv.share, random
        ):
            kva = pv.kva or (pv.per_load or 0) * customer.kw
            placed.append(_on_each(customer.name, customer.terminals, kva))
    if not any(placed):
        raise InputError(
            f"{scenario.path}: [pv] places no inverter on feeder.file. It needs a supplied load "
            "with kW above zero that pv.skip leaves, or for pv.existing a PVSystem."
        )

    sites = _named([replace(s, kva=s.kva * pv.growth) for group in placed for s in group])
    if isinstance(pv.controlled, list):
        names = [[site.name, site.terminal.bus] for site in sites]
        chosen = matching(pv.controlled, names, f"{scenario.path}: pv.controlled", "site or bus")
    else:
        chosen = set(_share(list(range(len(sites))), pv.controlled, random))
    return [replace(s, controlled=s.controlled and k in chosen) for k, s in enumerate(sites)]


def matching(patterns: Iterable[str], names: list[list[str]], key: str, what: str) -> set[int]:
    """The items that have a name like one of those patterns, in any letter case."""
    found: set[int] = set()
    for pattern in patterns:
        lower = pattern.lower()
        hits = {
            k
            for k, aliases in enumerate(names)
            if any(name == lower or fnmatchcase(name, lower) for name in aliases)
        }
        if not hits:
            raise InputError(f"{key}: no {what} is called {pattern!r}. Correct it, or remove it.")
        found |= hits
    return found


def _share(items: list[Any], share: float, random: np.random.Generator) -> list[Any]:
    """A larger share keeps those of a smaller one."""
    count = max(round(share * len(items)), share > 0)
    return [items[k] for k in sorted(random.permutation(len(items))[:count])]


def _connection(dss: Any) -> tuple[str, list[int], int]:
    element = dss.CktElement
    return bus_of(element.BusNames()[0]), list(element.NodeOrder()), element.NumPhases()


def _on_each(name: str, terminals: Sequence[Terminal], kva: float, **more: Any) -> list[Site]:
    return [
        Site(
            name=name[:48] + (f"-{terminal.nodes[0]}" if len(terminals) > 1 else ""),
            terminal=terminal,
            kva=kva / len(terminals),
            **more,
        )
        for terminal in terminals
    ]


def _existing(dss: Any, terminals: Terminals) -> Iterator[list[Site]]:
    """Each takes the place of a PVSystem, and of the controls on it."""
    systems = [(pv.Name(), pv.kVARated(), pv.Pmpp(), _connection(dss)) for pv in dss.PVsystems]
    for kind in ("invcontrol", "expcontrol", "pvsystem"):
        dss.Text.Command(f"batchedit {kind}..* enabled=no")
    for name, kva, array_kw, connection in systems:
        if kva > 0:
            yield _on_each(name, terminals.serving(*connection), kva, array_pu=array_kw / kva)


def _listed(listed: Listed, terminals: Terminals, customers: list[Customer]) -> list[Site]:
    bus, *written = listed.place.lower().split(".")
    nodes, live = [int(n) if n.isdecimal() else -1 for n in written], terminals.nodes(bus)
    served: Sequence[Terminal] = []
    if listed.on_a_load:
        name = listed.place.lower().removeprefix("load.")
        served = next((c.terminals for c in customers if name in c.loads), [])
    elif (phases := [node for node in nodes if node] or live) and set(phases) <= set(live):
        if len(phases) == 2 and nodes and phases[0] != phases[1]:
            served = [terminals.between(bus, *phases)]
        else:
            served = terminals.serving(bus, list(dict.fromkeys(phases)), len(phases))
    if not served:
        what = "load" if listed.on_a_load else "bus and nodes"
        raise InputError(
            f"{listed.where}: the feeder supplies no {what} {listed.place!r}. "
            "Name it as the model does."
        )
    name = listed.name or listed.place
    return _on_each(name, served, listed.kva, controlled=listed.controlled, profile=listed.profile)


def plain_name(name: str) -> str:
    return re.sub(r"[^a-z0-9_-]", "_", name.lower()).lstrip("_-") or "load"


def _named(sites: list[Site]) -> list[Site]:
    """A name goes into topics, file names and CSV cells, so it is plain, and no other's."""
    named: dict[str, Site] = {}
    for site in sites:
        name = plain = plain_name(site.name)
        count = 1
        while name in named:
            name = f"{plain}_{(count := count + 1)}"
        named[name] = replace(site, name=name)
    return list(named.values())
