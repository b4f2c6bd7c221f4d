"""What `hil-rig plan` tells a field law about the feeder. Every key can be left out."""

from typing import Annotated

from pydantic import Field

from edge_controller.api import Reach
from edge_controller.laws.roles import Name, Plan

_Authority = Annotated[float, Field(gt=0, le=2)]


class FieldPlan(Plan):
    var_authority_pu: _Authority = Reach().var_authority_pu
    watt_authority_pu: _Authority = Reach().watt_authority_pu
    vars_per_watt: float | None = Field(None, ge=0, le=1)
    slack_pu: float = Field(0.0, ge=0, le=0.03)
    weights: dict[Name, Annotated[float, Field(ge=0, le=1)]] | None = None

    def reach(self) -> Reach:
        return Reach(
            var_authority_pu=self.var_authority_pu,
            watt_authority_pu=self.watt_authority_pu,
            vars_per_watt=self.vars_per_watt,
            slack_pu=self.slack_pu,
            weights=self.weights,
        )
