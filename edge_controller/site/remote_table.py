"""The [remote] table: which keys the operator may change from the desk, and how far."""

import json
import zlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from edge_controller.base.settings import Table
from edge_controller.laws import LAWS

CHOICES = ("mode", "law")
NUMBERS = ("v_min_pu", "v_max_pu", "margin_pu", "max_energy_loss_pct")
CONTROL_KEYS = (*CHOICES, *NUMBERS)
KEYS = (*CONTROL_KEYS, "plan")

Values = dict[str, str | float | None]  # by those keys, with a digest for the plan
Range = Annotated[list[float], Field(min_length=2, max_length=2)]


class RemoteSettings(Table):
    """A key that is left out cannot be changed."""

    mode: list[Literal["shadow", "control"]] | None = Field(
        None, description='the modes that the operator may set, such as ["shadow", "control"]'
    )
    law: list[str] | None = Field(
        None, description='the built-in laws that the operator may set: ["local", "neighbour"]'
    )
    v_min_pu: Range | None = Field(None, description="its lowest and highest, such as [0.94, 0.96]")
    v_max_pu: Range | None = Field(None, description="its lowest and highest, such as [1.04, 1.06]")
    margin_pu: Range | None = Field(None, description="its lowest and highest, such as [0, 0.01]")
    max_energy_loss_pct: Range | None = Field(
        None, description="its lowest and highest, such as [0, 10]"
    )
    plan: bool = Field(False, description="true to take a new [plan] table from the operator")

    def objection(self, key: str, value: object) -> str | None:
        """Why that key may not be set to that."""
        allowed = getattr(self, key) if key in KEYS else None
        if not allowed:
            return f"Its file does not let the desk change {key}. Add that to [remote]."
        if key in CHOICES and value not in allowed:
            return f"{key} is {value!r:.64}, but its file allows only: {', '.join(allowed)}."
        if key in NUMBERS and not (isinstance(value, float) and allowed[0] <= value <= allowed[1]):
            return f"{key} is {value!r:.64}, but its file allows {allowed[0]:g} to {allowed[1]:g}."
        return None

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if not set(self.law or ()) <= set(LAWS):
            raise ValueError(
                f"law may list only built-in laws, since a message must not name code to run. "
                f"Choose among: {', '.join(LAWS)}."
            )
        for key in NUMBERS:
            if (bounds := getattr(self, key)) and bounds[0] > bounds[1]:
                raise ValueError(f"{key} starts with its highest. Swap the two.")
        return self


def values_of(control: Table, plan: Mapping[str, Any] | None) -> Values:
    """What a site reports of its settings, and what the desk compares that with."""
    return {key: getattr(control, key) for key in CONTROL_KEYS} | {"plan": digest_of(plan)}


def differences(before: Values, after: Values) -> str:
    def shown(value: str | float | None) -> str:
        return f"{value:g}" if isinstance(value, float) else value or "none"

    changed = [key for key in KEYS if before[key] != after[key]]
    return ", ".join(f"{key} from {shown(before[key])} to {shown(after[key])}" for key in changed)


def digest_of(plan: Mapping[str, Any] | None) -> str | None:
    """It tells plans apart, and proves nothing."""
    if plan is None:
        return None
    return f"{zlib.crc32(json.dumps(plan, sort_keys=True).encode()):08x}"
