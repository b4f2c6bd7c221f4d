"""Give each load its meters' kW, and list what is left over."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from edge_controller.base.errors import InputError
from edge_controller.base.text import printable, some
from sim_plant.meters.keys import Meters
from sim_plant.meters.mapping import read_mapping
from sim_plant.meters.power import Curve, added
from sim_plant.meters.read import MeterDay, read_meters
from sim_plant.meters.store import folded

_ABSURD = 100  # times the rated kW; watts taken for kW give some hundreds
_TINY = 0.001  # and kW taken for watts give less than this


@dataclass(frozen=True, slots=True)
class RatedLoad:
    name: str
    bus: str
    kw: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Metered:
    levels: dict[str, Curve]  # by load, as multiples of its rated kW
    rated_kw: dict[str, float]  # of those loads
    unmatched_meters: list[str]
    unmatched_loads: list[str]
    about: list[str]  # how the file was understood, and how it was matched


def match_meters(keys: Meters, day: date | None, loads: Sequence[RatedLoad]) -> Metered:
    """The meters on one load add up. One on several loads, or on a bus, is shared by their kW."""
    read = read_meters(keys, day)
    served, absent = _served(keys, read, loads)
    shares = defaultdict(list)
    for meter, own in served.items():
        curve, rated_kw = read.kw[meter], sum(load.kw for load in own)
        for load in own:
            shares[load].append(Curve(curve.times_s, keys.scale * curve.values / rated_kw))
    levels = {load.name: added(curves) for load, curves in shares.items()}
    _check(keys, read, loads, levels)
    meters = [meter for meter in read.kw if meter not in served]
    others = [load.name for load in loads if load.name not in levels]
    idle = [load.name for load in loads if load.kw <= 0]
    lists = {
        "Meters that match no load": meters,
        "Meters with no reading on that day": [*read.silent, *absent],
        "Loads with no meter": others,
        "Of those, loads that take none until the model gives them some kW": idle,
    }
    matched = f"{keys.file.name}: {len(levels):,} of the {len(loads):,} loads follow a meter."
    left = [f"{said} ({len(names):,}): {some(names)}." for said, names in lists.items() if names]
    return Metered(
        levels=levels,
        rated_kw={load.name: load.kw for load in shares},
        unmatched_meters=[*meters, *read.silent, *absent],
        unmatched_loads=others,
        about=[read.about, printable(" ".join([matched, *left]))],
    )


class _Names:
    """Finds a name in any letter case, and after a spreadsheet has dropped its leading zeros."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = set(names)
        self._bare: dict[str, str | None] = {}
        for name in self._names:
            if name.isdecimal():
                self._bare[name.lstrip("0")] = None if name.lstrip("0") in self._bare else name

    def find(self, written: str) -> str | None:
        name = folded(written)
        if name in self._names:
            return name
        return self._bare.get(name.removesuffix(".0").lstrip("0")) if name else None


def _served(
    keys: Meters, read: MeterDay, loads: Sequence[RatedLoad]
) -> tuple[dict[str, list[RatedLoad]], list[str]]:
    """Each meter's loads; and the mapping's meters on this feeder that the file lacks."""
    by_name, by_bus = {load.name: load for load in loads}, defaultdict(list)
    for load in loads:
        by_bus[load.bus].append(load)
    meters, names, buses = _Names([*read.kw, *read.silent]), _Names(by_name), _Names(by_bus)

    def loads_at(place: str, bus_first: bool = False) -> list[RatedLoad]:
        name = names.find(place.lower().removeprefix("load."))
        bus = buses.find(place) or buses.find(place.partition(".")[0])
        found = [by_name[name]] if name and not (bus and bus_first) else by_bus.get(bus or "", [])
        return [load for load in found if load.kw > 0]

    served: dict[str, dict[RatedLoad, None]] = defaultdict(dict)
    absent: dict[str, None] = {}
    pairs, on_buses = (
        read_mapping(keys.mapping, meters.find, loads_at) if keys.mapping else ([], False)
    )
    for written, place in pairs:
        if meter := meters.find(written):
            served[meter] |= dict.fromkeys(loads_at(place, on_buses))
        elif loads_at(place, on_buses):
            absent[written.lower()] = None
    mapped = {load for own in served.values() for load in own}
    for meter in read.kw.keys() - served.keys():
        served[meter] = dict.fromkeys(load for load in loads_at(meter) if load not in mapped)
    return {meter: [*served[meter]] for meter in read.kw if served[meter]}, [*absent]


def _check(
    keys: Meters, read: MeterDay, loads: Sequence[RatedLoad], levels: dict[str, Curve]
) -> None:
    if not levels:
        meters, names = (printable(some(each)) for each in ([*read.kw], [x.name for x in loads]))
        raise InputError(
            f"{keys.file}: none of its meters ({meters}) matches a load ({names}). Give "
            "load.meters a mapping: a CSV file with the columns meter and load."
        )
    times = float(np.median([np.abs(level.values).mean() for level in levels.values()]))
    if (times > _ABSURD or 0 < times < _TINY) and not (keys.unit and keys.cumulative is not None):
        raise InputError(
            f"{keys.file}: the usual meter draws {times:.4g} times its load's rated kW. Give "
            "both unit and cumulative, to say what the values are."
        )
