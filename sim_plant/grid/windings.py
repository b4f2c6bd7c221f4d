"""Which winding serves each bus, and what it is rated for between any two wires there."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from sim_plant.grid.idle import Idle, source_v
from sim_plant.grid.topology import Tree, bus_of

ROOT_3 = math.sqrt(3)
_FLOATING = 10  # times the impedance between two phases
_REGULATED = 0.11  # the most that a regulator moves the voltage by


@dataclass(frozen=True, slots=True, kw_only=True)
class Rating:
    """Of a winding or a load: the volts that it is made for across its first two wires."""

    bus: str
    wires: tuple[int, int]
    volts: float
    kv: float  # as the model writes it
    is_delta: bool

    @classmethod
    def of(cls, bus: str, nodes: list[int], phases: int, kv: float, is_delta: bool) -> "Rating":
        """With several phases, OpenDSS takes kV as between those of a three-phase system."""
        wye = phases > 1 and not is_delta
        wires = nodes[0], [*nodes, 0][phases if wye else 1]
        volts = 1000 * kv / (ROOT_3 if wye else 1)
        return cls(bus=bus_of(bus), wires=wires, volts=volts, kv=kv, is_delta=is_delta)


@dataclass(frozen=True, slots=True, kw_only=True)
class Zone:
    """The buses that lines join to one winding."""

    head: str  # the winding's bus
    served_from: str  # the same, but for any regulators on the way
    rated_v: float  # line to neutral
    idle_v: float  # the same with no load, taps included
    split: bool  # its lines are in antiphase
    grounded: bool  # for certain


class Windings:
    def __init__(self, dss: Any, tree: Tree, idle: Idle) -> None:
        self._idle = idle
        self._floats: dict[str, bool] = {}  # by zone
        self.zones: dict[str, Zone] = {}  # by bus
        self.primaries: list[Rating] = []  # of the transformers that change the level
        for source in dss.Vsources:
            bus, volts = bus_of(dss.CktElement.BusNames()[0]), source_v(source)
            nodes = dss.CktElement.NodeOrder()
            wires = nodes[0], nodes[source.Phases()]
            zone = self._zone(Rating(bus=bus, wires=wires, volts=volts, kv=0, is_delta=False), True)
            self.zones.setdefault(bus, replace(zone, grounded=self._is_stiff(bus)))
        links: dict[tuple[str, str], tuple[Rating, Rating]] = {}
        autos = set()  # an autotransformer can be written as two windings on one bus
        for windings in _transformers(dss):
            if len({winding.bus for winding in windings}) == 1:
                autos.add(windings[0].bus)
            for pair in ((a, b) for a in windings for b in windings if a.bus != b.bus):
                links.setdefault((pair[0].bus, pair[1].bus), pair)
        for bus, parent in tree.parents.items():
            if parent is None:
                continue
            if (parent, bus) in links:
                self.zones[bus] = self._behind(*links[parent, bus])
            else:
                zone = self.zones[parent]
                self.zones[bus] = self._stepped(zone, bus) if parent in autos else zone

    def span(self, bus: str, first: int, second: int) -> float:
        """The rated volts between two wires, over those from line to neutral."""
        zone, live = self.zones[bus], self._idle.nodes(bus)
        if first in live and second in live:
            return 2.0 if zone.split else ROOT_3
        # A delta's high leg, or one that is grounded at a corner.
        return ROOT_3 if abs(self._idle.at(bus, first, second)) > 1.45 * zone.idle_v else 1.0

    def share(self, bus: str, first: int, second: int) -> float:
        """What those wires have with no load, over what they should. It is about 1."""
        if not self._idle.nodes(bus):
            return 0.0
        volts = abs(self._idle.at(bus, first, second))
        return volts / self.span(bus, first, second) / self.zones[bus].idle_v

    def floats(self, bus: str) -> bool:
        """A three-wire system has no path to ground that could carry an inverter's current."""
        if len(self._idle.nodes(bus)) < 2 or (zone := self.zones[bus]).grounded:
            return False
        if zone.head in self._floats:
            return self._floats[zone.head]
        ratio = self._idle.ground_ratio(bus)
        if not _FLOATING / 3 < ratio < 3 * _FLOATING:  # so its neighbours' is beyond doubt too
            self._floats[zone.head] = ratio > _FLOATING
        return ratio > _FLOATING

    def _is_stiff(self, bus: str) -> bool:
        return len(self._idle.nodes(bus)) < 2 or self._idle.ground_ratio(bus) < _FLOATING / 3

    def _behind(self, primary: Rating, secondary: Rating) -> Zone:
        above = self.zones[primary.bus]
        grounded = not secondary.wires[1] and (
            primary.is_delta or (above.grounded and not primary.wires[1])
        )
        if not math.isclose(primary.kv, secondary.kv, rel_tol=1e-3):
            self.primaries.append(primary)
            return self._zone(secondary, grounded)
        # A regulator hands on the level above it, whatever it is rated for itself.
        fed_v = above.rated_v * self.span(primary.bus, *primary.wires)
        zone = self._zone(
            replace(secondary, volts=secondary.volts * fed_v / primary.volts), grounded
        )
        same = math.isclose(zone.rated_v, above.rated_v)
        return replace(zone, served_from=above.served_from) if same else zone

    def _zone(self, winding: Rating, grounded: bool) -> Zone:
        bus, split = winding.bus, self._idle.legs(winding.bus) is not None
        between_lines = set(winding.wires) <= set(self._idle.nodes(bus))
        span = (2.0 if split else ROOT_3) if between_lines else 1.0
        rated_v, idle_v = winding.volts / span, abs(self._idle.at(bus, *winding.wires)) / span
        return Zone(
            head=bus,
            served_from=bus,
            rated_v=rated_v,
            idle_v=idle_v if idle_v > 0.3 * rated_v else rated_v,
            split=split,
            grounded=grounded,
        )

    def _stepped(self, zone: Zone, bus: str) -> Zone:
        """Behind windings whose ratio shows only in the voltage."""
        nodes = self._idle.nodes(bus)
        ratio = abs(self._idle.at(bus, nodes[0])) / zone.idle_v if nodes else 1.0
        if abs(ratio - 1) < _REGULATED or not zone.grounded:
            return zone
        rated_v, idle_v = ratio * zone.rated_v, ratio * zone.idle_v
        return replace(zone, head=bus, served_from=bus, rated_v=rated_v, idle_v=idle_v)


def _transformers(dss: Any) -> Iterator[list[Rating]]:
    element = dss.CktElement

    def rating(k: int, kv: float, is_delta: bool, wires: int | None = None) -> Rating:
        nodes = element.NodeOrder()[k * element.NumConductors() :][:wires]
        return Rating.of(element.BusNames()[k], nodes, element.NumPhases(), kv, is_delta)

    for transformer in dss.Transformers:
        windings = []
        for k in range(transformer.NumWindings()):
            transformer.Wdg(k + 1)
            windings.append(rating(k, transformer.kV(), bool(transformer.IsDelta())))
        yield windings
    dss.Circuit.SetActiveClass("autotrans")
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"autotrans.{name}")
        if element.Enabled():
            kvs, kinds = (_listed(dss.Properties.Value(key)) for key in ("kvs", "conns"))
            # A series winding's kV is that from its phases to ground.
            yield [
                rating(
                    k, float(kv), kind == "delta", None if kind == "delta" else element.NumPhases()
                )
                for k, (kv, kind) in enumerate(zip(kvs, kinds, strict=True))
            ]


def _listed(value: str) -> list[str]:
    return value.strip("[] ").replace(",", " ").lower().split()
