"""What `hil-rig plan` tells a field law about the feeder. Every key can be left out."""

from typing import Annotated

from pydantic import Field

from edge_controller.api import Parameters
from edge_controller.base.fields import Name
from edge_controller.laws.roles import About, Plan

_Sensitivity = Annotated[float, Field(gt=0, le=2)]


class FieldPlan(Plan):
    var_authority_pu: Annotated[
        _Sensitivity, About("pu", "A: the var gain is its inverse, down to 0.03")
    ] = Parameters().var_authority_pu
    watt_authority_pu: Annotated[
        _Sensitivity, About("pu", "W: the cap's gain is its inverse, down to 0.06")
    ] = Parameters().watt_authority_pu
    vars_per_watt: Annotated[
        float | None, About("var share", "absorbed at rated watts, beside live regulators")
    ] = Field(None, ge=0, le=1)
    slack_pu: Annotated[float, About("pu", "allowed beyond the target")] = Field(0.0, ge=0, le=0.03)
    weights: dict[Name, Annotated[float, Field(ge=0, le=1)]] | None = None
