"""The scenario's `load.meters`."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from edge_controller.base.settings import RelativePath, Table
from edge_controller.base.tables.keys import Date


def _known_unit(unit: str) -> str:
    if not re.fullmatch("[km]?wh?", unit.lower()):
        raise ValueError("that is no unit of power or energy")
    return unit


class Meters(Table):
    """A file of readings, and the answers to whatever it leaves open."""

    file: RelativePath = Field(description="a file of meter, time and kW or kWh, or a NEM12 file")
    mapping: RelativePath | None = Field(
        None, description="a CSV file with the columns meter and load"
    )
    sheet: str | None = Field(None, description="the name of a workbook's sheet")
    column: str | None = Field(None, description="the name of the column of values")
    meter_column: str | None = Field(None, description="the name of the column of meters")
    time_column: str | None = Field(None, description="the name of the column of times")
    channel: str | None = Field(None, description='the one channel to take, such as "E1"')
    unit: Annotated[str, AfterValidator(_known_unit)] | None = Field(
        None, description='the unit of the values, such as "kW" or "kWh"'
    )
    cumulative: bool | None = Field(None, description="true for counters, or false")
    export: bool | None = Field(None, description="true to count it as negative load, or false")
    decimal: Literal[".", ","] | None = Field(None, description='"." or ","')
    dates: Literal["day-first", "month-first"] | None = Field(
        None, description='"day-first" or "month-first"'
    )
    step_s: float | None = Field(
        None, ge=0.001, le=86400, description="the seconds that each reading of energy covers"
    )
    shift_h: float | None = Field(
        None, ge=-24, le=24, description="the hours to add to the file's times"
    )
    zone: str | None = Field(
        None, description="the time zone to turn its times into, such as Australia/Sydney"
    )
    date: Date | None = Field(None, description="the day to take, such as 2024-06-21")
    scale: float = Field(1.0, ge=0, le=20, description="a multiple of every meter's kW")

    @model_validator(mode="after")
    def _one_way_to_move(self) -> Self:
        if self.zone and self.shift_h is not None:
            raise ValueError("give at most one of zone and shift_h, since both move its times.")
        return self
