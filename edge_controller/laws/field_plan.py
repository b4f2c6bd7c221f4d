"""What `hil-rig plan` tells a field law about the feeder. Every key can be left out."""

from typing import Annotated

from pydantic import Field

from edge_controller.api import Parameters
from edge_controller.base.fields import Name
from edge_controller.laws.roles import Plan

_Sensitivity = Annotated[float, Field(gt=0, le=2)]


class FieldPlan(Plan):
    var_authority_pu: _Sensitivity = Parameters().var_authority_pu
    watt_authority_pu: _Sensitivity = Parameters().watt_authority_pu
    vars_per_watt: float | None = Field(None, ge=0, le=1)
    slack_pu: float = Field(0.0, ge=0, le=0.03)
    weights: dict[Name, Annotated[float, Field(ge=0, le=1)]] | None = None
