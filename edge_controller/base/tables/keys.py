"""A profile's keys in a scenario. `docs/study/profiles.md` is their reference."""

import datetime
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from edge_controller.base.settings import RelativePath, Table
from edge_controller.base.tables.stamps import DAY_S
from edge_controller.base.tables.units import unit_in


def _known_unit(text: str) -> str:
    if not unit_in(text):
        raise ValueError("that is no unit of power, energy or sunlight")
    return text


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("there is no such time zone") from None
    return name


def _a_date(value: object) -> object:
    return datetime.date.fromisoformat(value) if isinstance(value, str) else value


def _as_text(value: object) -> object:
    return str(value) if type(value) is int else value


Date = Annotated[datetime.date, BeforeValidator(_a_date)]


class Profile(Table):
    """A file, and the answers to whatever it leaves open."""

    file: RelativePath = Field(description="a table or a weather file, relative to this file")
    column: Annotated[str, BeforeValidator(_as_text)] | None = Field(
        None, description="the name or number of the column of values, or a sensor's name"
    )
    sheet: str | None = Field(None, description="the name of a workbook's sheet")
    unit: Annotated[str, AfterValidator(_known_unit)] | None = Field(
        None, description="the values' unit, such as W, kWh, W/m2 or pu"
    )
    cumulative: bool | None = Field(
        None, description="true if the values are a counter's readings, or false"
    )
    peak: float | None = Field(None, gt=0, description="the value that counts as 1 per unit")
    decimal: Literal[".", ","] | None = Field(None, description='the decimal mark, "." or ","')
    dates: Literal["day-first", "month-first"] | None = Field(
        None, description='the order in its dates, "day-first" or "month-first"'
    )
    step_s: float | None = Field(
        None, ge=0.001, le=DAY_S, description="the seconds between the rows of a file with no times"
    )
    shift_h: float | None = Field(
        None, ge=-24, le=24, description="the hours to add to the file's times"
    )
    zone: Annotated[str, AfterValidator(_known_zone)] | None = Field(
        None, description="the time zone to turn its times into, such as Australia/Sydney"
    )
    date: Date | None = Field(None, description="the day to take, such as 2024-06-21")

    @model_validator(mode="after")
    def _one_way_to_move(self) -> Self:
        if self.zone and self.shift_h is not None:
            raise ValueError("zone and shift_h both move its times. Keep one of the two.")
        return self
