"""The scenario file. `docs/study/scenarios.md` is its reference."""

import datetime
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    PrivateAttr,
    model_validator,
)

from edge_controller.base import settings
from edge_controller.base.control_table import ControlLimits
from edge_controller.base.settings import RelativePath, Table
from edge_controller.base.tables.keys import Date, Profile
from edge_controller.base.tables.series import Series
from edge_controller.base.textfile import read_text
from sim_plant.faults.kinds import Fault
from sim_plant.meters.keys import Meters
from sim_plant.profiles.reader import read_profile
from sim_plant.vendors import VENDORS

if TYPE_CHECKING:
    from sim_plant.meters.matching import Metered, RatedLoad

_TIME_OF_DAY = "a time of day, such as 11:30:00"
_PROFILE = "a CSV file, relative to this file"
_PROFILES = 'a table of names and CSV files, such as { "h*" = "houses/*.csv" }'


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


def _vendor_or_shares(value: object) -> str | dict[str, float]:
    shares = value if isinstance(value, dict) else {value: 1.0} if isinstance(value, str) else None
    if shares is None or not shares.keys() <= VENDORS.keys():
        raise ValueError("the simulator cannot act as that")
    numbers = all(type(share) in (int, float) and share >= 0 for share in shares.values())
    if not numbers or sum(shares.values()) > 1 + 1e-9:
        raise ValueError("the shares must be numbers that add up to 1 or less")
    return value if isinstance(value, str) else shares


def _share_or_names(value: object) -> float | list[str]:
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= 1:
        return float(value)
    raise ValueError("must be a share or a list of names")


def _all_or_names(value: object) -> bool | list[str]:
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return value
    if isinstance(value, bool):
        return value
    raise ValueError("must be true, false or a list of names")


def _as_a_table(value: object) -> object:
    return value if isinstance(value, dict | Profile | Meters) else {"file": value}


def _has_a_file(profile: Profile) -> Profile:
    _is_file(profile.file)
    return profile


def _has_its_files(meters: Meters) -> Meters:
    for path in filter(None, (meters.file, meters.mapping)):
        _is_file(path)
    return meters


AnyProfile = Annotated[Profile, BeforeValidator(_as_a_table)]
ExistingProfile = Annotated[AnyProfile, AfterValidator(_has_a_file)]
ExistingMeters = Annotated[Meters, BeforeValidator(_as_a_table), AfterValidator(_has_its_files)]
ExistingFile = Annotated[RelativePath, AfterValidator(_is_file)]
TimeOfDay = Annotated[float, BeforeValidator(_seconds_from_midnight)]


class FeederSettings(Table):
    file: ExistingFile = Field(description="the OpenDSS master file, relative to this file")
    commands: list[str] = Field(
        [], description='a list of OpenDSS commands, such as ["set controlmode=off"]'
    )
    nominal_v: float | None = Field(
        None, ge=50, le=50_000, description="the customers' line-to-neutral volts, such as 230"
    )
    frequency_hz: Literal[50, 60] | None = Field(None, description="50 or 60")


class PvSettings(Table):
    per_load: float | None = Field(
        None,
        gt=0,
        le=1000,
        description="an inverter's kVA as a multiple of its load's kW, such as 3",
    )
    kva: float | None = Field(None, gt=0, le=1e5, description="the kVA at each customer")
    share: float = Field(1.0, gt=0, le=1, description="the share of customers, above 0 and up to 1")
    skip: list[str] = Field([], description='the loads that get no solar, such as ["feeder_*"]')
    sites: ExistingFile | None = Field(None, description="a CSV file with a row for each inverter")
    existing: bool = Field(False, description="true or false")
    controlled: Annotated[float | list[str], PlainValidator(_share_or_names)] = Field(
        1.0, description='a share from 0 to 1, or names such as ["h1", "s7*"]'
    )
    seed: int | None = Field(None, ge=0, description="a whole number, 0 or more")
    growth: float = Field(1.0, gt=0, le=1000, description="a multiple of every inverter's size")
    profile: ExistingProfile | None = Field(None, description=_PROFILE)
    profiles: dict[str, AnyProfile] = Field({}, description=_PROFILES)
    cloud_s: float | None = Field(
        None, ge=5, le=3600, description="the mean length of a generated cloud, 5 to 3600 seconds"
    )
    variability: float = Field(
        0.0, ge=0, le=1, description="the depth of the clouds to add to coarse data, from 0 to 1"
    )
    crossing_s: float = Field(
        0.0, ge=0, le=3600, description="the time that a cloud takes to cross, 0 to 3600 seconds"
    )
    crossing_from_deg: float = Field(
        270.0, ge=0, le=360, description="where the clouds come from: 0 is north and 90 is east"
    )
    scale: float = Field(
        1.0, ge=0, le=2, description="available power at a profile value of 1, in per unit of kVA"
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.profile is None) == (self.cloud_s is None):
            raise ValueError(
                "give exactly one of profile (a CSV file) and cloud_s (generated clouds)."
            )
        if self.variability and not (self.profile or self.profiles or self.sites):
            raise ValueError(
                "variability adds clouds to a profile, and cloud_s has its own. Remove it."
            )
        if self.per_load and self.kva:
            raise ValueError("per_load and kva both size the inverters. Keep one of the two.")
        if not (self.per_load or self.kva or self.sites or self.existing):
            raise ValueError("it places no inverter. Give per_load, kva, sites or existing = true.")
        if not (self.per_load or self.kva) and (self.skip or self.share < 1):
            raise ValueError("share and skip are for a rule. Give per_load or kva, or remove them.")
        return self


class LoadSettings(Table):
    scale: float = Field(
        1.0, ge=0, le=20, description="a multiple of the feeder's loads, such as 0.3 for 30 %"
    )
    profile: ExistingProfile | None = Field(None, description=_PROFILE)
    profiles: dict[str, AnyProfile] = Field({}, description=_PROFILES)
    shapes: Literal["daily", "yearly", "duty", "none"] | None = Field(
        None, description="the kind of the model's own load shapes to follow"
    )
    meters: ExistingMeters | None = Field(
        None, description="a file of many meters' readings, relative to this file"
    )

    @model_validator(mode="after")
    def _can_be_metered(self) -> Self:
        if self.meters and not self.scale:
            raise ValueError("scale = 0 would take the metered loads away too. Give 0.001.")
        return self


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
    vendor: Annotated[str | dict[str, float], PlainValidator(_vendor_or_shares)] = Field(
        "generic",
        description=f"one of {', '.join(VENDORS)}, or shares such as {{ huawei = 0.3 }}",
    )
    refresh_s: float | None = Field(
        None, ge=0, le=60, description="the seconds between new readings, from 0 to 60"
    )
    max_writes_per_day: int | None = Field(
        None, ge=0, le=100_000, description="for those that keep set-points in flash, such as 50"
    )
    cap_discharge: bool = Field(False, description="true if a cap may hold back a battery")

    @property
    def response_s(self) -> float:
        """Time to 90 % of a step, dead time included."""
        return self.dead_time_s + self.lag_s * math.log(10)


class BatterySettings(Table):
    share: float = Field(0.0, ge=0, le=1, description="the share of inverters, from 0 to 1")
    kwh: float | None = Field(None, ge=0.01, le=1e6, description="each one's size, such as 10")
    kw: float | None = Field(
        None, ge=0.01, le=1e5, description="the most that each takes or gives, such as 5"
    )
    charge_pu: float = Field(0.5, ge=0, le=1, description="how full they start, from 0 to 1")


class PeerSettings(Table):
    loss: float = Field(0.0, ge=0, le=1, description="the share of messages lost, from 0 to 1")
    max_curtail_pu: float = Field(
        0.5, ge=0, le=1, description="the deepest cut that peers may ask for, from 0 to 1"
    )


class PlanSettings(Table):
    """What the pilot installs beside the inverters, for the laws that can use it."""

    load_meters: bool = Field(False, description="true or false")
    switchgear: Annotated[bool | list[str] | None, PlainValidator(_all_or_names)] = Field(
        None, description='true, false, or names such as ["reg1*", "c83"]'
    )
    forecast: ExistingFile | None = Field(
        None, description="a CSV file with the columns time_s, load and pv"
    )
    interval_s: float | None = Field(
        None, ge=1, le=86400, description="the seconds between schedules or dispatches"
    )
    aggregator_size: int = Field(4, ge=1, le=40, description="a number of sites, from 1 to 40")
    model_error: float = Field(
        0.0, ge=-0.5, le=0.5, description="the planner's error in the lines' impedance, such as 0.2"
    )


class TimeSettings(Table):
    """`start` and `end` are held as seconds from midnight."""

    start: TimeOfDay = Field(description=_TIME_OF_DAY)
    end: TimeOfDay = Field(description=_TIME_OF_DAY)
    date: Date | None = Field(None, description="a date, such as 2024-06-21")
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
    battery: BatterySettings = BatterySettings()
    control: ControlLimits = ControlLimits()
    peers: PeerSettings = PeerSettings()
    plan: PlanSettings = PlanSettings()
    time: TimeSettings = Field(description="a [time] table with the keys start and end")
    fault: list[Fault] = Field(
        [], max_length=1000, description="each a [[fault]] table, in double brackets"
    )

    _path: Path = PrivateAttr(Path("scenario"))
    _series: dict[tuple[Profile, str, datetime.date | None], Series] = PrivateAttr(
        default_factory=dict
    )
    _metered: dict[tuple[Meters, datetime.date | None], "Metered"] = PrivateAttr(
        default_factory=dict
    )

    def series(self, profile: Profile, kind: str) -> Series:
        """A file is read once, for this scenario and its copies."""
        key = profile, kind, self.time.date
        if key not in self._series:
            self._series[key] = read_profile(profile, kind, self.time.date, start_s=self.time.start)
        return self._series[key]

    def metered(self, loads: Callable[[], Sequence["RatedLoad"]]) -> "Metered | None":
        """Likewise read once, and matched to the model's loads as the first plant finds them."""
        if not self.load.meters:
            return None
        from sim_plant.meters.matching import match_meters  # late, since it loads numpy

        key = self.load.meters, self.time.date
        if key not in self._metered:
            self._metered[key] = match_meters(*key, loads())
        return self._metered[key]

    def changed(self, table: str, **values: object) -> Self:
        return self.model_copy(update={table: getattr(self, table).model_copy(update=values)})

    @property
    def path(self) -> Path:
        """Where it came from, for messages."""
        return self._path

    @property
    def files(self) -> list[Path]:
        """Its own, and the tables that have been read for it."""
        mapping = self.load.meters.mapping if self.load.meters else None
        named = (self._path, self.pv.sites, self.plan.forecast, mapping)
        return [*filter(None, named), *self.profile_files]

    @property
    def profile_files(self) -> list[Path]:
        """Those that need not be read again."""
        return [key[0].file for key in self._series] + [key[0].file for key in self._metered]

    @property
    def understood(self) -> list[str]:
        """A line for each profile that has been read."""
        lines = [found.about for found in self._series.values()]
        lines += [line for found in self._metered.values() for line in found.about]
        return list(dict.fromkeys(filter(None, lines)))

    def moved(self, to: Callable[[Path], Path]) -> Self:
        """With each of its paths changed, and the profiles that it has read."""
        copy: Self = _moved(self, to)
        copy._path = to(self._path)
        copy._series = {
            (_moved(key[0], to), *key[1:]): found for key, found in self._series.items()
        }
        copy._metered = {(_moved(keys, to), day): m for (keys, day), m in self._metered.items()}
        return copy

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
    def _batteries_have_a_place(self) -> Self:
        vendor, given = self.inverter.vendor, self.battery.model_fields_set
        hybrids = any(VENDORS[n].battery for n in ([vendor] if isinstance(vendor, str) else vendor))
        if given and "share" not in given and not hybrids:
            raise ValueError(
                "[battery] gives no inverter a battery. Add share = 1 for all of them, or less."
            )
        return self

    @model_validator(mode="after")
    def _something_to_score(self) -> Self:
        length_s = self.time.end - self.time.start
        if self.steps_in(min(self.time.settle_s, length_s)) >= self.steps:
            raise ValueError(
                f"time.settle_s is {self.time.settle_s:g}, which leaves nothing of the "
                f"{length_s:g} s from start to end to score. Lower settle_s, or give a later end."
            )
        for number, fault in enumerate(self.fault, 1):
            if fault.at_s >= length_s:
                raise ValueError(
                    f"fault[{number}].at_s is {fault.at_s:g}, but the scenario lasts "
                    f"{length_s:g} s. Count the seconds from time.start."
                )
        return self


def _moved(value: Any, to: Callable[[Path], Path]) -> Any:
    if isinstance(value, Table):
        return value.model_copy(update={key: _moved(inner, to) for key, inner in value})
    if isinstance(value, dict):
        return {key: _moved(inner, to) for key, inner in value.items()}
    return to(value) if isinstance(value, Path) else value


def load_scenario(path: Path) -> Scenario:
    return parse_scenario(read_text(path, settings.LIMIT_MB), path)


def parse_scenario(text: str, path: Path) -> Scenario:
    scenario = settings.parse(text, path, Scenario)
    scenario._path = path
    return scenario
