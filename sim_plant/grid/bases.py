"""Each customer's nominal voltage, which is the base of its per-unit values.

It is the load's own kV where the serving winding agrees with that, and else the winding's.
`docs/study/feeders.md` has the whole rule. Volts are from line to neutral unless said otherwise.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from sim_plant.grid.script import Script
from sim_plant.grid.windings import ROOT_3, Rating, Windings

_AGREES = (0.95, 1.10)  # the winding's volts over the load's
_SAME = 0.005  # a bus's own base stands if it is this close
_ROUNDING = 0.001  # and one that we worked out, only as 240.18 V does for 240 V
_NEAR = 1.15  # feeder.nominal_v reaches 250 V from 220 V, and not 277 V from 240 V


@dataclass(slots=True)
class Corrections:
    """Where the model and the bases disagreed. Elements are named with their class."""

    buses: int = 0  # whose base was replaced
    rerated: list[str] = field(default_factory=list)
    half_connected: list[str] = field(default_factory=list)  # in delta, from one phase to ground
    overridden: bool = False  # by feeder.nominal_v, anywhere


class Bases:
    def __init__(self, script: Script, windings: Windings, nominal_v: float | None) -> None:
        dss = script.engine
        self._dss, self._windings, self._nominal_v = dss, windings, nominal_v
        self._written = script.names_bases
        self._same = _SAME if self._written else _ROUNDING
        self._overridden = False
        self._loads = self._ratings(dss.Loads)
        zones = windings.zones
        # Of several loads in one place, the largest of those that agree with the winding.
        ranked = sorted((self._agrees(load), kw, k) for k, (_, kw, load) in enumerate(self._loads))
        self._own_v: dict[tuple[str, int | None], float] = {}  # by bus and node, and by bus
        served: dict[str, Counter[float]] = defaultdict(Counter)
        for agrees, _, k in ranked:
            load = self._loads[k][2]
            volts = self._to_neutral(load) if agrees else zones[load.bus].rated_v
            self._own_v[load.bus, load.wires[0]] = self._own_v[load.bus, None] = volts
            served[zones[load.bus].served_from][volts] += 1
        self._usual_v = {head: found.most_common(1)[0][0] for head, found in served.items()}
        everywhere: Counter[float] = Counter()
        for found in served.values():
            everywhere.update(found)
        fed: dict[str, Counter[float]] = defaultdict(Counter)
        for primary in windings.primaries:
            fed[zones[primary.bus].served_from][self._to_neutral(primary)] += 1
        for head in {zone.served_from for zone in zones.values()} - served.keys():
            others = (volts for volts, _ in (*everywhere.most_common(), *fed[head].most_common()))
            rated_v = zones[head].rated_v
            self._usual_v[head] = next((v for v in others if _agree(rated_v, v)), rated_v)

    def across(self, bus: str, first: int, second: int) -> float:
        """The base between two wires."""
        span, found_v = self._windings.span(bus, first, second), self._found_v(bus, first)
        if given_v := self._given_v(bus, found_v):
            self._overridden = True
            return span * given_v
        # A 240 V service is written with a base of 208 V by some, and of 240 V by others.
        bus_v = self._bus_v(bus)
        written = (bus_v * ratio for ratio in (span, 1.0, ROOT_3, ROOT_3 / 2))
        base_v = span * found_v
        return next((v for v in written if abs(v / base_v - 1) <= self._same), base_v)

    def correct_model(self) -> Corrections:
        """So that whatever reads a bus's base gets this one, and each load draws what it says."""
        dss, done = self._dss, Corrections(overridden=self._overridden)
        for bus, zone in self._windings.zones.items():
            base_v, bus_v = self._base_v(bus, None), self._bus_v(bus)
            if abs(bus_v / base_v - 1) > self._same:
                dss.Text.Command(f'setkvbase bus="{bus}" kvln={base_v / 1000}')
                across_legs = (
                    abs(bus_v * ROOT_3 / 2 / base_v - 1) <= self._same
                )  # which is no mistake
                done.buses += self._written and not (across_legs and zone.split)
        # Outside vminpu to vmaxpu of its own kV, OpenDSS turns each of these into an impedance.
        for name, _, rating in (
            *self._loads,
            *self._ratings(dss.PVsystems),
            *self._ratings(dss.Generators),
        ):
            base_v, own_v = self._base_v(rating.bus, rating.wires[0]), self._to_neutral(rating)
            if self._agrees(rating) or _agree(base_v, own_v):
                continue
            if rating.is_delta and not rating.wires[1] and _agree(ROOT_3 * base_v, own_v):
                done.half_connected.append(name)  # its kV is right, and its other phase unknown
            elif abs(self._windings.share(rating.bus, *rating.wires) - 1) < 0.2:
                dss.Circuit.SetActiveElement(name)
                dss.Properties.Value("kv", str(rating.kv * base_v / own_v))
                done.rerated.append(name)
        return done

    def _ratings(self, kind: Iterable[Any]) -> list[tuple[str, float, Rating]]:
        """The name, kW and rating of each that has a supply."""
        element, value, found = self._dss.CktElement, self._dss.Properties.Value, []
        for each in kind:
            wiring = element.BusNames()[0], element.NodeOrder(), element.NumPhases()
            kv, is_delta = float(value("kv")), value("conn").lower() in ("delta", "ll")
            rating = Rating.of(*wiring, kv or 1e-6, is_delta)
            if self._windings.share(rating.bus, *rating.wires) > 0.3:
                found.append((element.Name(), each.kW(), rating))
        return found

    def _base_v(self, bus: str, node: int | None) -> float:
        found_v = self._found_v(bus, node)
        return self._given_v(bus, found_v) or found_v

    def _found_v(self, bus: str, node: int | None) -> float:
        own_v = self._own_v.get((bus, node)) or self._own_v.get((bus, None))
        return own_v or self._usual_v[self._windings.zones[bus].served_from]

    def _given_v(self, bus: str, found_v: float) -> float | None:
        """What feeder.nominal_v makes of it. Where the lines are the supply, it may be theirs."""
        if not self._nominal_v:
            return None
        zone = self._windings.zones[bus]
        for span in (1.0, 2.0 if zone.split else ROOT_3):
            given_v = self._nominal_v / span
            near = any(
                abs(math.log(v / given_v)) < math.log(_NEAR) for v in (found_v, zone.rated_v)
            )
            if near and (span != ROOT_3 or self._windings.floats(bus)):
                return given_v
        return None

    def _agrees(self, load: Rating) -> bool:
        return _agree(self._windings.zones[load.bus].rated_v, self._to_neutral(load))

    def _to_neutral(self, rating: Rating) -> float:
        return rating.volts / self._windings.span(rating.bus, *rating.wires)

    def _bus_v(self, bus: str) -> float:
        self._dss.Circuit.SetActiveBus(bus)
        return float(1000 * self._dss.Bus.kVBase())


def _agree(winding_v: float, load_v: float) -> bool:
    return _AGREES[0] <= round(winding_v / load_v, 9) <= _AGREES[1]
