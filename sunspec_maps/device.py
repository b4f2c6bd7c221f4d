"""A discovered device: who it is, where it measures and what it is rated for."""

from dataclasses import dataclass, field
from typing import Literal

from sunspec_maps.codec import Block
from sunspec_maps.measurements import measure
from sunspec_maps.models import COMMON, INVERTER_MODELS, METER_MODELS

Kind = Literal["inverter", "meter", "other"]
_MEASURING_MODELS = {"inverter": INVERTER_MODELS, "meter": METER_MODELS}


@dataclass(frozen=True, slots=True, kw_only=True)
class Nameplate:
    """Magnitudes: the installer's setting where there is one, else the rating."""

    w_max: float | None
    va_max: float | None
    var_inject_max: float | None
    var_absorb_max: float | None


@dataclass(slots=True)
class Device:
    model_ids: list[int] = field(default_factory=list)  # in chain order, unknown ones included
    blocks: dict[int, Block] = field(default_factory=dict)  # the known models, by id

    @property
    def kind(self) -> Kind:
        if self.measurement_block("inverter"):
            return "inverter"
        return "meter" if self.measurement_block("meter") else "other"

    @property
    def title(self) -> str:
        return f"{self.identity('Mn') or ''} {self.identity('Md') or ''}".strip() or "unnamed"

    def identity(self, name: Literal["Mn", "Md", "SN"]) -> str | None:
        """The manufacturer, the model or the serial number."""
        return self.blocks[COMMON].text(name) if COMMON in self.blocks else None

    def measurement_block(self, kind: Kind) -> Block | None:
        """Of that kind's models, the first that reports a voltage. An inverter may have a meter."""
        blocks = [self.blocks[key] for key in _MEASURING_MODELS.get(kind, ()) if key in self.blocks]
        return max(blocks, key=_reports_voltage, default=None)

    def nameplate(self) -> Nameplate:
        return Nameplate(
            w_max=self._first("WMax", "WMax", "WMaxRtg", "WRtg"),
            va_max=self._first("VAMax", "VAMax", "VAMaxRtg", "VARtg"),
            var_inject_max=self._first("VarMaxInj", "VArMaxQ1", "VarMaxInjRtg", "VArRtgQ1"),
            var_absorb_max=self._first("VarMaxAbs", "VArMaxQ4", "VarMaxAbsRtg", "VArRtgQ4"),
        )

    def _first(self, *names: str) -> float | None:
        """The first value among a setting in 702, one in 121, a rating in 702 and one in 120."""
        for model_id, name in zip((702, 121, 702, 120), names, strict=True):
            value = self.blocks[model_id].value(name) if model_id in self.blocks else None
            if value is not None:
                return abs(value)  # vendors disagree on the sign of quadrant 4
        return None


def _reports_voltage(block: Block) -> bool:
    measurement = measure(block)
    return any((measurement.voltage_v | measurement.voltage_ll_v).values())
