"""A `[[fault]]` table. `docs/test/faults.md` is its reference."""

import difflib
import math
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field, model_validator

from edge_controller.base.settings import Table

Part = Literal["modbus", "inverter", "reading", "mqtt", "grid", "gateway"]
Subject = Literal["writes", "measurements", "controls"]  # of a Modbus request


@dataclass(frozen=True, slots=True)
class Kind:
    part: Part
    needs: tuple[str, ...] = ()
    takes: tuple[str, ...] = ("site", "for_s")
    lasts_s: float = math.inf  # where for_s is left out


_SOME = ("site", "for_s", "share")
_EVERYWHERE = ("for_s",)
KINDS = {
    "modbus-delay": Kind("modbus", ("delay_s",), _SOME),
    "modbus-silence": Kind("modbus", (), _SOME),
    "modbus-drop": Kind("modbus", (), _SOME),
    "modbus-exception": Kind("modbus", (), (*_SOME, "code", "only", "times")),
    "modbus-late": Kind("modbus", ("delay_s",), _SOME),
    "modbus-garble": Kind("modbus", (), _SOME),
    "modbus-one-client": Kind("modbus"),
    "modbus-warm-up": Kind("modbus", ("delay_s",)),
    "modbus-deaf": Kind("modbus"),
    "rtu-noise": Kind("modbus", (), _SOME),
    "inverter-reboot": Kind("inverter", lasts_s=10.0),
    "inverter-trip": Kind("inverter"),
    "inverter-sleep": Kind("inverter"),
    "ignored-writes": Kind("inverter"),
    "wrong-sign": Kind("inverter"),
    "dead-timer": Kind("inverter"),
    "other-master": Kind("inverter", ("cap_pu",), ("site", "for_s", "every_s")),
    "export-cap": Kind("inverter", ("cap_pu",)),
    "standby": Kind("inverter", (), ("site", "for_s", "cap_pu")),
    "cloud": Kind("inverter", ("factor",)),
    "frozen-reading": Kind("reading"),
    "biased-reading": Kind("reading", ("by_pu",)),
    "zero-reading": Kind("reading"),
    "broker-restart": Kind("mqtt", (), _EVERYWHERE, lasts_s=5.0),
    "broker-refusal": Kind("mqtt", (), _EVERYWHERE),
    "broker-slow": Kind("mqtt", ("delay_s",), _EVERYWHERE),
    "mqtt-loss": Kind("mqtt", (), _SOME),
    "mqtt-delay": Kind("mqtt", ("delay_s",), _SOME),
    "mqtt-duplicates": Kind("mqtt", (), _SOME),
    "mqtt-partition": Kind("mqtt", ("site",)),
    "peer-nonsense": Kind("mqtt", (), _EVERYWHERE),
    "peer-greedy": Kind("mqtt", (), (*_EVERYWHERE, "asks")),
    "load-step": Kind("grid", ("factor",), _EVERYWHERE),
    "source-step": Kind("grid", ("by_pu",), _EVERYWHERE),
    "sag": Kind("grid", ("v_pu",), _EVERYWHERE, lasts_s=1.0),
    "stiff-grid": Kind("grid", ("v_pu",)),
    "frequency": Kind("grid", ("by_hz",), _EVERYWHERE),
    "tap-move": Kind("grid", ("steps",), ("name", "for_s")),
    "switch": Kind("grid", (), ("open", "close", "for_s")),
    "gateway-kill": Kind("gateway"),
    "gateway-freeze": Kind("gateway"),
    "gateway-restart": Kind("gateway", lasts_s=0.0),
    "clock-jump": Kind("gateway", ("by_s",)),
}
_ELEMENTS = 'a list of OpenDSS elements, such as ["line.sw5"]'


class Fault(Table):
    kind: str = Field(description='a kind of fault, such as "modbus-silence"')
    at_s: float = Field(0.0, ge=0, description="the seconds from time.start")
    for_s: float | None = Field(None, gt=0, description="how many seconds it lasts")
    site: str = Field("*", description='a site\'s name, or a pattern such as "h1*"')
    share: float = Field(1.0, gt=0, le=1, description="the share that it hits, above 0 and up to 1")
    delay_s: float = Field(0.0, gt=0, le=600, description="a delay of up to 600 seconds")
    code: int = Field(4, ge=1, le=255, description="a Modbus exception code, such as 6 for busy")
    only: Subject | None = Field(None, description='"writes", "measurements" or "controls"')
    times: int | None = Field(None, ge=1, description="how many requests it hits, 1 or more")
    cap_pu: float = Field(0.01, ge=0, le=1, description="a share of the rating, such as 0.7")
    every_s: float | None = Field(None, gt=0, description="the seconds between its writes")
    by_hz: float = Field(0.0, ge=-10, le=10, description="a change in hertz, such as 0.6")
    by_pu: float = Field(0.0, ge=-0.5, le=0.5, description="a change in per unit, such as 0.03")
    by_s: float = Field(0.0, ge=-1e9, le=1e9, description="a change in seconds, such as -3600")
    v_pu: float = Field(1.0, ge=0.05, le=1.3, description="a voltage in per unit, such as 0.6")
    factor: float = Field(1.0, ge=0, le=20, description="a multiple, such as 0.5")
    name: str | None = Field(None, description="the name of a RegControl in the model")
    steps: int = Field(0, ge=-64, le=64, description="a number of taps, such as 3 or -3")
    open: list[str] = Field([], description=_ELEMENTS)
    close: list[str] = Field([], description=_ELEMENTS)
    asks: list[Literal["absorb", "inject", "curtail"]] = Field(
        ["absorb", "inject", "curtail"], description='some of "absorb", "inject" and "curtail"'
    )

    @property
    def part(self) -> Part:
        return KINDS[self.kind].part

    @property
    def lasts_s(self) -> float:
        return self.for_s or KINDS[self.kind].lasts_s

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if self.kind not in KINDS:
            near = difflib.get_close_matches(self.kind.lower(), KINDS, n=1)
            fix = f'Did you mean "{near[0]}"?' if near else f"Give one of: {', '.join(KINDS)}."
            raise ValueError(f"there is no kind {self.kind[:40]!r}. {fix}")
        kind, given = KINDS[self.kind], self.model_fields_set
        for key in set(kind.needs) - given:
            meaning = type(self).model_fields[key].description
            raise ValueError(f"{self.kind} needs {key}. Give {meaning}.")
        for key in sorted(given - {"kind", "at_s", *kind.needs, *kind.takes}):
            keys = ", ".join(("at_s", *kind.needs, *kind.takes))
            raise ValueError(f"{self.kind} takes no {key}. Remove it; its keys are {keys}.")
        if self.kind == "switch" and not (self.open or self.close):
            raise ValueError(f"switch needs open or close. Give {_ELEMENTS}.")
        return self
