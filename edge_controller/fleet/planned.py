"""What `hil-rig plan` tells the desk, in `planned.json` beside the operator's file."""

from typing import Any, Literal

from pydantic import BaseModel

from edge_controller.base.fields import Name
from edge_controller.site.remote_table import Values

FILE_NAME = "planned.json"


class PlannedSite(BaseModel):
    group: Name
    values: Values
    plan: dict[str, Any] | None  # its [plan] table


class Planned(BaseModel):
    version: Literal[1] = 1
    sites: dict[Name, PlannedSite] = {}
    revoked: list[Name] = []
