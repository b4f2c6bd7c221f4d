"""Model layouts, taken from the SunSpec Alliance's definitions that pysunspec2 carries."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

COMMON = 1
# In order of preference. Integers come before floats, whose word order some devices let vary.
INVERTER_MODELS = (701, 103, 102, 101, 113, 112, 111)
METER_MODELS = (203, 204, 202, 201, 213, 214, 212, 211)
CONTROL_MODELS = (704, 123)
CURVE_MODELS = (126, 131, 132, 705, 706, 712)  # only the points before the curves are read
STORAGE_MODELS = (124, 713, 714, 802)
DC_PORTS = 16  # of model 714's, so many are read: "Prt1.DCW" and so on
KNOWN_MODELS = frozenset(
    (COMMON, 120, 121, 122, 702, *INVERTER_MODELS, *METER_MODELS, *CONTROL_MODELS, *CURVE_MODELS)
).union(STORAGE_MODELS)


@dataclass(frozen=True, slots=True)
class Point:
    name: str  # "Group.Name" inside a nested group
    offset: int  # from the model's id register
    size: int  # in registers
    end: int  # the offset after its last
    type: str
    scale_factor: str | None  # the name of the point that holds it
    writable: bool
    symbols: Mapping[str, int]  # an enumeration's values, or a bit field's bit numbers


@dataclass(frozen=True, slots=True)
class Model:
    id: int
    points: Mapping[str, Point]  # in register order
    size: int  # in registers, with the id and length


@cache
def model(model_id: int) -> Model:
    """The layout of one of KNOWN_MODELS, up to its first repeating group other than DC ports."""
    if model_id not in KNOWN_MODELS:
        raise KeyError(f"SunSpec model {model_id} is not supported")
    source = resources.files("sunspec2") / "models" / "json" / f"model_{model_id}.json"
    points: dict[str, Point] = {}
    offset = 0
    for name, entry in _entries(json.loads(source.read_bytes())["group"], prefix=""):
        points[name] = Point(
            name=name,
            offset=offset,
            size=entry["size"],
            end=offset + entry["size"],
            type=entry["type"],
            scale_factor=entry.get("sf"),
            writable=entry.get("access") == "RW",
            # Model 111's definition has a stray "gg" before each of its states.
            symbols={s["name"].removeprefix("gg"): s["value"] for s in entry.get("symbols", ())},
        )
        offset += entry["size"]
    return Model(model_id, points, offset)


def _entries(group: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    for entry in group["points"]:
        yield prefix + entry["name"], entry
    for inner in group.get("groups", ()):
        if inner.get("count") == "NPrt":
            for number in range(1, DC_PORTS + 1):
                yield from _entries(inner, f"{prefix}{inner['name']}{number}.")
        if "count" in inner:
            return
        yield from _entries(inner, f"{prefix}{inner['name']}.")
