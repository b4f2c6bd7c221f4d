"""The [control] keys that a site file and a scenario file have in common."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from edge_controller.base.settings import Table

_NARROWEST_BAND_PU = 0.01  # between the two targets; any less and meter noise spans it
_VOLT_WATT_PU = (1.06, 0.04)  # its start and its width
_STANDARDS = {
    "ansi-c84.1": (0.95, 1.05),  # service voltage, range A
    "ansi-c84.1-b": (0.917, 1.058),
    "en-50160": (0.9, 1.1),
}


class ControlLimits(Table):
    standard: Literal["ansi-c84.1", "ansi-c84.1-b", "en-50160"] | None = Field(
        None, description="the standard that gives v_min_pu and v_max_pu their defaults"
    )
    period_s: float = Field(
        1.0, ge=0.02, le=60, description="the seconds between cycles, from 0.02 to 60"
    )
    v_min_pu: float = Field(
        0.95,
        ge=0.8,
        le=1.2,
        description="the limit in per unit, not volts or percent: 228 V on a 240 V supply is 0.95",
    )
    v_max_pu: float = Field(
        1.05,
        ge=0.8,
        le=1.2,
        description="the limit in per unit, not volts or percent: 252 V on a 240 V supply is 1.05",
    )
    margin_pu: float = Field(
        0.003,
        ge=0,
        le=0.03,
        description="how far inside the limits to aim, in per unit, from 0 to 0.03",
    )
    max_energy_loss_pct: float | None = Field(
        None, ge=0, le=100, description="the most of a day's energy to give up, from 0 to 100 %"
    )
    volt_watt_pu: list[Annotated[float, Field(ge=1, le=1.3)]] | None = Field(
        None,
        min_length=2,
        max_length=2,
        description="the voltages for full power and for none, such as [1.06, 1.10]",
    )
    options: dict[str, bool | float | str] | None = Field(
        None, description="a [control.options] table of numbers, text and true or false"
    )

    @property
    def volt_watt_curve_pu(self) -> tuple[float, float]:
        """IEEE 1547's default, moved up if it would begin within the limits."""
        start_pu = max(_VOLT_WATT_PU[0], self.v_max_pu + 0.01)
        start_pu, end_pu = self.volt_watt_pu or (start_pu, start_pu + _VOLT_WATT_PU[1])
        return start_pu, end_pu

    @model_validator(mode="before")
    @classmethod
    def _from_the_standard(cls, table: Any) -> Any:
        if isinstance(table, dict) and (limits := _STANDARDS.get(str(table.get("standard")))):
            return {"v_min_pu": limits[0], "v_max_pu": limits[1]} | table
        return table

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        least_pu = _NARROWEST_BAND_PU + 2 * self.margin_pu
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError(
                f"v_min_pu is {self.v_min_pu:g}, which is not below v_max_pu "
                f"({self.v_max_pu:g}). Swap them, or lower v_min_pu."
            )
        if self.v_max_pu - self.v_min_pu < least_pu - 1e-9:
            raise ValueError(
                f"v_min_pu and v_max_pu leave no room to control in. "
                f"Set them at least {least_pu:g} apart, or lower margin_pu."
            )
        if self.volt_watt_pu and self.volt_watt_pu[1] - self.volt_watt_pu[0] < 0.01 - 1e-9:
            raise ValueError(
                "volt_watt_pu does not rise by 0.01 or more. Give the voltage for full power "
                "first, such as [1.06, 1.10]."
            )
        return self
