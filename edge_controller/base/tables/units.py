"""The unit in a column's name, or behind a number."""

import re
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache


class Measure(Enum):
    PER_UNIT = "per unit"
    POWER = "power"
    ENERGY = "energy"
    IRRADIANCE = "irradiance"
    IRRADIATION = "irradiation"


@dataclass(frozen=True, slots=True)
class Unit:
    measure: Measure
    symbol: str
    size: float  # in per unit, W, Wh, W/m² or Wh/m²


_PER_M2 = r" ?(per )?(sq ?m|m ?[2²]?)"
# The first that fits counts. A small m is mega, since no roof is metered in milliwatts.
_UNITS = (
    (r"%|percent\w*|pct", Unit(Measure.PER_UNIT, "%", 0.01)),
    (r"pu|p u|per unit", Unit(Measure.PER_UNIT, "pu", 1.0)),
    (rf"wh{_PER_M2}", Unit(Measure.IRRADIATION, "Wh/m²", 1.0)),
    (rf"kwh{_PER_M2}", Unit(Measure.IRRADIATION, "kWh/m²", 1e3)),
    (rf"j{_PER_M2}", Unit(Measure.IRRADIATION, "J/m²", 1 / 3600)),
    (rf"kj{_PER_M2}", Unit(Measure.IRRADIATION, "kJ/m²", 1e3 / 3600)),
    (rf"mj{_PER_M2}", Unit(Measure.IRRADIATION, "MJ/m²", 1e6 / 3600)),
    (r"j ?cm ?[2²]?", Unit(Measure.IRRADIATION, "J/cm²", 1e4 / 3600)),
    (rf"(w|watts?){_PER_M2}", Unit(Measure.IRRADIANCE, "W/m²", 1.0)),
    (rf"kw{_PER_M2}", Unit(Measure.IRRADIANCE, "kW/m²", 1e3)),
    (r"wh|watt ?hours?", Unit(Measure.ENERGY, "Wh", 1.0)),
    (r"kwh|kilowatt ?hours?", Unit(Measure.ENERGY, "kWh", 1e3)),
    (r"mwh", Unit(Measure.ENERGY, "MWh", 1e6)),
    (r"w|va|watts?", Unit(Measure.POWER, "W", 1.0)),
    (r"kw|kva|kilowatts?", Unit(Measure.POWER, "kW", 1e3)),
    (r"mw|mva", Unit(Measure.POWER, "MW", 1e6)),
)
_SECONDS_IN = (
    (r"ms|milliseconds?", 0.001),
    (r"s|secs?|seconds?", 1.0),
    (r"mins?|minutes?", 60.0),
    (r"h|hrs?|hours?", 3600.0),
)


def words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+|%", name.lower()))


def seconds_in(name: str) -> float | None:
    """The unit of time that a column's name gives."""
    found = (s for pattern, s in _SECONDS_IN if re.search(rf"\b({pattern})\b", words(name)))
    return next(found, None)


@lru_cache(maxsize=256)
def unit_in(name: str) -> Unit | None:
    """One in brackets comes first, as in `5 kW roof (Wh)`."""
    for text in (*reversed(re.findall(r"[(\[]([^()\[\]]*)", name)), name):
        for pattern, unit in _UNITS:
            if re.search(rf"(^| )({pattern})( |$)", words(text)):
                return unit
    return None
