"""The scenario file. `docs/scenarios.md` is its reference."""

import datetime
import math
import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from sim_plant.devices.vendors import VENDORS
from voltwarden_common import settings
from voltwarden_common.limits import ControlLimits
from voltwarden_common.settings import RelativePath, Table

# Every inverter reports on this base, as if behind an ideal service transformer.
NOMINAL_V = 240.0
_TIME_OF_DAY = "a time of day, such as 11:30:00"


def _is_file(path: Path) -> Path:
    try:
        if path.is_file():
            return path
    except OSError as error:
        raise ValueError(f"{path} cannot be opened ({error.strerror})") from None
    raise ValueError(f"there is no file {path}")


def _seconds_from_midnight(value: object) -> float:
    if isinstance(value, datetime.time):
        return value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6
    parts = isinstance(value, str) and re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5]\d))?", value)
    if (
        not parts
        or (seconds := int(parts[1]) * 3600 + int(parts[2]) * 60 + int(parts[3] or 0)) > 86400
    ):
        raise ValueError("must be a time of day")
    return seconds


def _known_vendor(name: str) -> str:
    if name not in VENDORS:
        raise ValueError("the simulator cannot act as that")
    return name


ExistingFile = Annotated[RelativePath, AfterValidator(_is_file)]
TimeOfDay = Annotated[float, BeforeValidator(_seconds_from_midnight)]


class FeederSettings(Table):
    file: ExistingFile = Field(description="the OpenDSS master file, relative to this file")
    commands: list[str] = Field(
        [], description='a list of OpenDSS commands, such as ["set controlmode=off"]'
    )


class PvSettings(Table):
    per_load: float = Field(
        gt=0, le=1000, description="each inverter's kVA as a multiple of its load's kW, such as 3"
    )
    profile: ExistingFile | None = Field(
        None, description="a CSV file of available power, relative to this file"
    )
    cloud_s: float | None = Field(
        None, ge=5, le=3600, description="the mean length of a generated cloud, 5 to 3600 seconds"
    )
    scale: float = Field(
        1.0, ge=0, le=2, description="available power at a profile value of 1, in per unit of kVA"
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.profile is None) == (self.cloud_s is None):
            raise ValueError(
                "give exactly one of profile (a CSV file) and cloud_s (generated clouds)."
            )
        return self


class LoadSettings(Table):
    scale: float = Field(
        1.0, ge=0, le=20, description="a multiple of the feeder's loads, such as 0.3 for 30 %"
    )
    profile: ExistingFile | None = Field(
        None, description="a CSV file of a further multiple, relative to this file"
    )


class InverterSettings(Table):
    lag_s: float = Field(1.0, ge=0, le=60, description="a time constant from 0 to 60 seconds")
    dead_time_s: float = Field(0.0, ge=0, le=60, description="a delay from 0 to 60 seconds")
    noise_pu: float = Field(
        0.0005, ge=0, le=0.05, description="a standard deviation in per unit, such as 0.0005"
    )
    bias_pu: float = Field(
        0.0, ge=0, le=0.05, description="the largest voltage error in per unit, such as 0.003"
    )
    trips: bool = Field(True, description="true or false")
    curves: bool = Field(False, description="true or false")
    family: Literal["1xx", "7xx", "mixed"] = Field("1xx", description="the SunSpec model family")
    vendor: Annotated[str, AfterValidator(_known_vendor)] = Field(
        "generic", description=f"one of {', '.join(VENDORS)}"
    )

    @property
    def response_s(self) -> float:
        """Time to 90 % of a step, dead time included."""
        return self.dead_time_s + self.lag_s * math.log(10)


class PeerSettings(Table):
    loss: float = Field(0.0, ge=0, le=1, description="the share of messages lost, from 0 to 1")


class PlanSettings(Table):
    """What the pilot installs beside the inverters, for the laws that can use it."""

    load_meters: bool = Field(False, description="true or false")
    switchgear: bool | None = Field(None, description="true or false")
    forecast: ExistingFile | None = Field(
        None, description="a CSV file with the columns time_s, load and pv"
    )
    interval_s: float | None = Field(
        None, ge=1, le=86400, description="the seconds between schedules or dispatches"
    )
    aggregator_size: int = Field(4, ge=1, le=40, description="a number of sites, from 1 to 40")


class TimeSettings(Table):
    """`start` and `end` are held as seconds from midnight."""

    start: TimeOfDay = Field(description=_TIME_OF_DAY)
    end: TimeOfDay = Field(description=_TIME_OF_DAY)
    settle_s: float = Field(0.0, ge=0, description="the seconds at the start that are not scored")
    seed: int = Field(0, ge=0, description="a whole number, 0 or more")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end is not after start. Give a later end on the same day.")
        return self


class Scenario(Table):
    feeder: FeederSettings = Field(description="a [feeder] table with the key file")
    pv: PvSettings = Field(description="a [pv] table with the keys per_load and profile")
    load: LoadSettings = LoadSettings()
    inverter: InverterSettings = InverterSettings()
    control: ControlLimits = ControlLimits()
    peers: PeerSettings = PeerSettings()
    plan: PlanSettings = PlanSettings()
    time: TimeSettings = Field(description="a [time] table with the keys start and end")

    _path: Path = PrivateAttr(Path("scenario"))

    @property
    def path(self) -> Path:
        """Where it came from, for messages."""
        return self._path

    @property
    def steps_per_cycle(self) -> int:
        """The plant steps at least once a second, and a whole number of times in a period."""
        return math.ceil(self.control.period_s)

    @property
    def step_s(self) -> float:
        return self.control.period_s / self.steps_per_cycle

    def steps_in(self, seconds: float) -> int:
        return math.ceil(round(seconds / self.step_s, 6))

    @property
    def steps(self) -> int:
        return self.steps_in(self.time.end - self.time.start)

    @model_validator(mode="after")
    def _something_to_score(self) -> Self:
        length_s = self.time.end - self.time.start
        if self.steps_in(min(self.time.settle_s, length_s)) >= self.steps:
            raise ValueError(
                f"time.settle_s is {self.time.settle_s:g}, which leaves nothing of the "
                f"{length_s:g} s from start to end to score. Lower settle_s, or give a later end."
            )
        return self


def load_scenario(path: Path) -> Scenario:
    scenario = settings.load(path, Scenario)
    scenario._path = path
    return scenario
