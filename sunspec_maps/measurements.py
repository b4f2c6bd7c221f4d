"""Voltage, power and state from any inverter or meter model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from sunspec_maps.codec import Block

# The families spell the same quantity differently. A model has at most one spelling of each.
TO_NEUTRAL = {"A": ("PhVphA", "VL1"), "B": ("PhVphB", "VL2"), "C": ("PhVphC", "VL3")}
LINE_TO_LINE = {
    "AB": ("PPVphAB", "PhVphAB", "VL1L2"),
    "BC": ("PPVphBC", "PhVphBC", "VL2L3"),
    "CA": ("PPVphCA", "PhVphCA", "VL3L1"),
}
VARS = ("VAr", "VAR", "Var")
ENERGY = ("WH", "TotWhInj", "TotWhExp")
_MEASURED = frozenset(
    (
        *(name for names in (TO_NEUTRAL | LINE_TO_LINE).values() for name in names),
        *(*VARS, *ENERGY, "LNV", "LLV", "W", "Hz", "St", "InvSt", "ConnSt"),
    )
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Measurement:
    """With the device's own signs. What it does not report is None or absent, never zero."""

    voltage_v: dict[str, float]  # to neutral, by phase
    voltage_ll_v: dict[str, float]  # by pair of phases
    p_w: float | None
    q_var: float | None
    frequency_hz: float | None
    energy_wh: float | None
    state: str | None  # the model's own symbol, such as "SLEEPING", or "DISCONNECTED"


def measure(block: Block) -> Measurement:
    return Measurement(
        # Model 701 may give only its averages.
        voltage_v=_by_phase(block, TO_NEUTRAL) or _by_phase(block, {"A": ("LNV",)}),
        voltage_ll_v=_by_phase(block, LINE_TO_LINE) or _by_phase(block, {"AB": ("LLV",)}),
        p_w=block.value("W"),
        q_var=_first(block, VARS),
        frequency_hz=block.value("Hz"),
        energy_wh=_first(block, ENERGY),
        state=_state(block),
    )


def measurement_size(block: Block) -> int:
    """How many registers, from the id on, hold all that `measure` needs.

    They fit one request, which matters: a scale factor can change between two.
    """
    points = block.model.points
    measured = [points[name] for name in _MEASURED & points.keys()]
    factors = [points[point.scale_factor] for point in measured if point.scale_factor]
    return min(max(point.end for point in measured + factors), len(block.registers))


def phase_count(block: Block) -> int:
    """How many phases the model says that there are. Unused ones may read 0 V all the same."""
    if block.model.id == 701:
        return {"SINGLE_PHASE": 1, "SPLIT_PHASE": 2}.get(block.symbol("ACType") or "", 3)
    return min(block.model.id % 10, 3)


def _state(block: Block) -> str | None:
    if block.model.id != 701:
        # Fronius uses codes beyond the model's own for an inverter that it cannot reach.
        return block.symbol("St") or ("FAULT" if block.value("St") else None)
    state = block.symbol("InvSt") or ("OFF" if block.symbol("St") == "OFF" else None)
    connected = block.symbol("ConnSt") != "DISCONNECTED"
    return state if connected or state in ("OFF", "SLEEPING", "FAULT") else "DISCONNECTED"


def _by_phase(block: Block, spellings: Mapping[str, Iterable[str]]) -> dict[str, float]:
    values = {phase: _first(block, names) for phase, names in spellings.items()}
    # No RMS voltage is negative: that is a signed point that has overflowed.
    return {phase: value for phase, value in values.items() if value is not None and value >= 0}


def _first(block: Block, names: Iterable[str]) -> float | None:
    for name in names:
        if name in block.model.points:
            return block.value(name)
    return None
