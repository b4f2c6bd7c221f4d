"""What a simulated inverter makes of its control registers, in model 123 or 704."""

import math
from dataclasses import dataclass

from sim_plant import ieee1547
from sim_plant.plant import Plant
from sim_plant.vendors import Vendor
from sunspec_maps.codec import Block


@dataclass(frozen=True, slots=True)
class _Points:
    enable: str
    timer: str
    inputs: tuple[str, ...]  # a write to one of these changes the set-point


# Named here and not taken from the gateway's tables, so that a slip in either shows in a test.
_POINTS = {
    (123, "cap"): _Points("WMaxLim_Ena", "WMaxLimPct_RvrtTms", ("WMaxLimPct",)),
    (123, "vars"): _Points(
        "VArPct_Ena", "VArPct_RvrtTms", ("VArPct_Mod", "VArWMaxPct", "VArMaxPct", "VArAvalPct")
    ),
    (704, "cap"): _Points("WMaxLimPctEna", "WMaxLimPctRvrtTms", ("WMaxLimPct",)),
    (704, "vars"): _Points("VarSetEna", "VarSetRvrtTms", ("VarSetMod", "VarSet", "VarSetPct")),
}
# The point that each mode reads, and the per-unit size of 100 in it.
_VAR_MODES = {
    "WMax": ("VArWMaxPct", 1.0),
    "VArMax": ("VArMaxPct", ieee1547.VAR_MAX_PU),
    "VArAval": ("VArAvalPct", ieee1547.VAR_MAX_PU),
    "W_MAX_PCT": ("VarSetPct", 1.0),
    "VA_MAX_PCT": ("VarSetPct", 1.0),
    "VAR_MAX_PCT": ("VarSetPct", ieee1547.VAR_MAX_PU),
    "VAR_AVAIL_PCT": ("VarSetPct", ieee1547.VAR_MAX_PU),
}


class Commanded:
    """One function, "cap" or "vars", of inverter `k`."""

    def __init__(self, name: str, block: Block, plant: Plant, k: int, vendor: Vendor) -> None:
        self._is_cap = name == "cap"
        self._points = _POINTS[block.model.id, name]
        self._block, self._k, self._vendor = block, k, vendor
        self._va = 1000 * plant.sites[k].kva
        self._setting = plant.inverters.cap if self._is_cap else plant.inverters.vars
        self._setting.write(k, None)
        self._timing = False

    def written(self, names: set[str]) -> None:
        points, vendor = self._points, self._vendor
        if self._is_cap and vendor.cap_enable_fixed:
            self._block.set(**{points.enable: 1})
        after_pu = self._value_pu("Rvrt") if self._reverts_to_a_value() else None
        if any(name.endswith("Rvrt") for name in names):
            self._setting.revert_to(self._k, after_pu)
        triggers = (
            {points.enable} if vendor.latches else {points.enable, points.timer, *points.inputs}
        )
        if not names & triggers or not vendor.obeys:
            return
        enabled = self._block.value(points.enable) == 1
        enabled |= self._is_cap and not vendor.cap_needs_enable
        value_pu = self._value_pu("") if enabled else None
        revert_s = 0 if vendor.timer == "dead" else self._block.value(points.timer) or 0
        self._setting.write(self._k, value_pu, revert_s, after_pu)
        self._timing = value_pu is not None and revert_s > 0

    def impose(self, cap_pu: float | None) -> None:
        """The writes of a master that wants no timer, or with None those that end its limit."""
        self.requested()
        block, points = self._block, self._points
        values: dict[str, float] = {points.inputs[0]: 100, points.enable: 0}
        if cap_pu is not None:
            values = {points.timer: 0, points.inputs[0]: 100 * cap_pu, points.enable: 1}
        block.set(**{name: v for name, v in values.items() if block.value(name) is not None})
        self.written(set(values))

    def requested(self) -> None:
        """Before any request is served: show a timer that has run out."""
        if not self._timing:
            return
        block, points = self._block, self._points
        remaining_s = float(self._setting.remaining_s[self._k])
        if math.isinf(remaining_s):
            self._timing, remaining_s = False, 0
            if self._reverts_to_a_value():
                for name in points.inputs:
                    if (value := block.value(f"{name}Rvrt")) is not None:
                        block.set(**{name: value})
            elif self._vendor.shows_expiry and not (self._is_cap and self._vendor.cap_enable_fixed):
                block.set(**{points.enable: 0})
        elif self._vendor.timer == "request":
            self._setting.remaining_s[self._k] = block.value(points.timer) or math.inf
        if block.model.id == 704:
            block.set(**{points.timer.replace("Tms", "Rem"): math.ceil(remaining_s)})

    def _reverts_to_a_value(self) -> bool:
        if self._block.model.id == 704 and not self._vendor.revert_enable:
            return True
        return self._block.value(f"{self._points.enable}Rvrt") == 1

    def _value_pu(self, suffix: str) -> float | None:
        block = self._block
        if self._is_cap:
            return min((block.value(f"WMaxLimPct{suffix}") or 0) / 100, 1.0)
        mode = block.symbol(self._points.inputs[0])
        name, size_pu = (
            ("VarSet", 100 / self._va) if mode == "VARS" else _VAR_MODES.get(mode or "", ("", 0))
        )
        value = block.value(name + suffix)
        return None if value is None else self._vendor.command_sign * value / 100 * size_pu
