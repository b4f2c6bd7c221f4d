"""The site file. `docs/site-file.md` is its reference."""

import math
import re
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, PrivateAttr, model_validator

from edge_controller.laws import LAWS
from sunspec_maps.vendors import PROFILES, Enable, Profile, VarBase, WriteOrder, profile_for
from voltwarden_common import settings
from voltwarden_common.address import Endpoint, ModbusUrl, parse_broker_url, parse_modbus_url
from voltwarden_common.errors import InputError
from voltwarden_common.limits import ControlLimits
from voltwarden_common.settings import RelativePath, Table

# Site and group names become MQTT topic levels, so they hold no / + # or $.
TOPIC_NAME = re.compile(r"\w[\w .-]{0,63}")
_PERIODS_IN_A_REVERT = 3  # so that one lost write does not drop a set-point
_SIGN = "1 if its positive vars inject, or -1 if they absorb"


def _topic_name(name: str) -> str:
    if not TOPIC_NAME.fullmatch(name):
        raise ValueError("must be 1 to 64 letters, digits, spaces, dots, dashes or underscores")
    return name


def _printable(name: str) -> str:
    if not name.isprintable() or not 0 < len(name) <= 64:
        raise ValueError("must be 1 to 64 printable characters")
    return name


def _known_law(name: str) -> str:
    if name not in LAWS:
        raise ValueError("there is no such law")
    return name


def _known_profile(name: str) -> str:
    if name not in PROFILES:
        raise ValueError("there is no such profile")
    return name


TopicName = Annotated[str, AfterValidator(_topic_name)]


class ControlSettings(ControlLimits):
    law: Annotated[str, AfterValidator(_known_law)] = Field(
        "local", description=" or ".join(f'"{name}"' for name in LAWS)
    )
    mode: Literal["shadow", "control"] = Field(
        "shadow", description='"control" to steer the inverters, or "shadow" to write nothing'
    )
    revert_s: float | None = Field(
        None, ge=1, le=3600, description="how long a set-point outlives the gateway, 1 to 3600 s"
    )
    max_var_pu: float = Field(
        0.44, ge=0, le=0.6, description="the most vars to use, in per unit of kVA, from 0 to 0.6"
    )
    max_curtail_pu: float = Field(
        1.0, ge=0, le=1, description="the deepest cut, in per unit of rated watts, from 0 to 1"
    )
    ramp_pu_per_s: float = Field(
        0.25, ge=0.01, le=10, description="per unit of the rating each second, from 0.01 to 10"
    )
    dead_band_pu: float = Field(
        0.004, ge=0, le=0.05, description="the least change worth a write, from 0 to 0.05 per unit"
    )
    state_dir: RelativePath | None = Field(
        None, description="a folder that the daemon can write to"
    )

    @property
    def hold_s(self) -> float:
        """How long set-points stand without a good reading: ten cycles, within reason."""
        return min(max(10 * self.period_s, 3), max(30, 3 * self.period_s))

    @property
    def timer_s(self) -> int:
        """The revert time, in the whole seconds that an inverter takes."""
        return math.ceil(self.revert_s or max(60, _PERIODS_IN_A_REVERT * self.period_s))

    @model_validator(mode="after")
    def _outlasts_the_period(self) -> Self:
        least_s = _PERIODS_IN_A_REVERT * self.period_s
        if self.timer_s < least_s:
            raise ValueError(
                f"revert_s is {self.revert_s:g}, but period_s is {self.period_s:g}, so the "
                f"inverter could drop a set-point before the next one arrives. "
                f"Set revert_s to {math.ceil(least_s)} or more."
            )
        return self


class DeviceSettings(Table):
    """Where a meter or an inverter is, and which of its voltages count."""

    url: Annotated[ModbusUrl, PlainValidator(parse_modbus_url)] = Field(
        description='its address, such as "tcp://127.0.0.1:502" or "rtu:///dev/ttyUSB0?baud=9600"'
    )
    unit: int = Field(1, ge=0, le=255, description="its Modbus unit id, from 0 to 255")
    base: int | None = Field(
        None, ge=0, le=65530, description="the zero-based address of the SunSpec marker"
    )
    device: int = Field(
        1, ge=1, le=250, description="its place among those of its kind in the chain, from 1"
    )
    nominal_v: float = Field(
        ge=50, le=50_000, description="the nominal voltage in volts, such as 230 or 240"
    )
    voltage: Literal["line-to-neutral", "line-to-line"] = Field(
        "line-to-neutral", description="the kind of voltage that nominal_v is"
    )
    phases: list[Literal["A", "B", "C"]] | None = Field(
        None, min_length=1, max_length=3, description='the phases in use, such as ["A", "B"]'
    )
    timeout_s: float | None = Field(
        None, ge=0.05, le=30, description="how long to wait for a reply, from 0.05 to 30 seconds"
    )
    request_gap_s: float | None = Field(
        None, ge=0, le=10, description="the least time between requests, from 0 to 10 seconds"
    )

    def profile_for(self, manufacturer: str | None, model: str | None) -> Profile:
        """The vendor's profile, with whatever this table overrides."""
        given = {key: value for key, value in self if value is not None}
        chosen = PROFILES.get(given.get("profile", "")) or profile_for(manufacturer, model)
        keys = {field.name for field in fields(Profile)} - {"name"}
        return replace(chosen, **{key: given[key] for key in keys & given.keys()})

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.url.line and not 1 <= self.unit <= 247:
            raise ValueError(
                f"unit is {self.unit}, but on RTU 0 is a broadcast and those above 247 are "
                "reserved. Give a unit from 1 to 247."
            )
        if self.voltage == "line-to-line" and self.phases and len(set(self.phases)) < 2:
            raise ValueError(
                'voltage is "line-to-line", which needs two phases. Name both in phases.'
            )
        return self


class InverterSettings(DeviceSettings):
    name: Annotated[str, AfterValidator(_printable)] = Field(description='a name, such as "roof"')
    response_s: float = Field(
        5.0, ge=0, le=300, description="the seconds to 90 % of a step, from 0 to 300"
    )
    displace_var_mode: bool = Field(False, description="true or false")
    w_max: float | None = Field(None, ge=10, le=1e9, description="its rating in watts")
    va_max: float | None = Field(None, ge=10, le=1e9, description="its rating in volt-amperes")
    profile: Annotated[str, AfterValidator(_known_profile)] | None = Field(
        None, description=f"one of {', '.join(sorted(PROFILES))}"
    )
    write_function: Literal[6, 16] | None = Field(None, description="a Modbus function code")
    write_order: WriteOrder | None = Field(None, description="which is written first")
    enable: Enable | None = Field(None, description="when to write the enable register")
    var_base: VarBase | None = Field(None, description="what a var set-point is a share of")
    command_sign: Literal[1, -1] | None = Field(None, description=_SIGN)
    measured_sign: Literal[1, -1] | None = Field(None, description=_SIGN)
    write_gap_s: float | None = Field(
        None, ge=0, le=10, description="the least time between writes, from 0 to 10 seconds"
    )
    timer: bool | None = Field(None, description="true if its revert timer works, or false")


class SiteSettings(Table):
    name: TopicName = Field(description='a name that no peer has, such as "house-7"')


class PeerSettings(Table):
    url: Annotated[Endpoint, PlainValidator(parse_broker_url)] = Field(
        description='the broker, such as "mqtt://127.0.0.1:1883"'
    )
    group: TopicName = Field(
        description='one name for all sites on this phase of the feeder, such as "elm-street-a"'
    )
    max_curtail_pu: float = Field(
        0.5, ge=0, le=1, description="the deepest cut that peers may ask for, from 0 to 1"
    )


class StatusSettings(Table):
    listen: str = Field(pattern=r"^\S*:\d{1,5}$", description='host:port, such as "127.0.0.1:8080"')


class HistorySettings(Table):
    path: RelativePath = Field(description='a file name, such as "history.db"')


class SiteFile(Table):
    control: ControlSettings = ControlSettings()
    inverter: list[InverterSettings] = Field(
        min_length=1,
        max_length=1000,
        description="each inverter an [[inverter]] table, in double brackets",
    )
    meter: DeviceSettings | None = None
    site: SiteSettings | None = None
    peers: PeerSettings | None = None
    status: StatusSettings | None = None
    history: HistorySettings | None = None

    _path: Path = PrivateAttr(Path("site"))

    @property
    def name(self) -> str:
        return self.site.name if self.site else self._path.stem

    @property
    def path(self) -> Path:
        return self._path

    @property
    def state_dir(self) -> Path:
        return self.control.state_dir or self._path.parent

    @property
    def response_s(self) -> float:
        return max(inverter.response_s for inverter in self.inverter)

    def devices(self) -> dict[str, DeviceSettings]:
        """Each Modbus device, by its place in the file."""
        inverters = {f"inverter[{k}]": inverter for k, inverter in enumerate(self.inverter, 1)}
        return {**inverters, **({"meter": self.meter} if self.meter else {})}

    @property
    def group(self) -> PeerSettings | None:
        """The peers, if the law talks to them."""
        return self.peers if LAWS[self.control.law].needs_peers else None

    def unused_tables(self) -> list[str]:
        """Tables that are checked but that this version does not act on."""
        return [name for name in ("status", "history") if getattr(self, name)]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if LAWS[self.control.law].needs_peers:
            for table, keys in (("site", "name"), ("peers", "url and group")):
                if getattr(self, table) is None:
                    raise ValueError(
                        f'control.law is "{self.control.law}", which needs a [{table}] table '
                        f'with {keys}. Add it, or set law = "local".'
                    )
        names = [inverter.name for inverter in self.inverter]
        for number, name in enumerate(names):
            if name in names[:number]:
                raise ValueError(
                    f'inverter[{number + 1}].name is "{name}", like an earlier one. '
                    "Give each inverter its own name."
                )
        return self


def load_sites(paths: Sequence[Path]) -> list[SiteFile]:
    """Load the files of one process, and check that they do not get in each other's way."""
    sites = []
    owners: dict[object, str] = {}
    lines: dict[str, tuple[object, str]] = {}

    def claim(thing: object, claimant: str, fix: str) -> None:
        if thing in owners:
            raise InputError(f"{claimant} is the same as in {owners[thing]}. {fix}")
        owners[thing] = claimant

    for path in paths:
        site = settings.load(path, SiteFile)
        site._path = path
        for key, device in site.devices().items():
            line, first = lines.setdefault(device.url.bus, (device.url.line, f"{path}: {key}.url"))
            if line != device.url.line:
                raise InputError(
                    f"{path}: {key}.url names the same port as {first}, but with other settings. "
                    "Write the two URLs alike."
                )
            if device is not site.meter:
                claim(
                    (device.url.bus, device.unit, device.device),
                    f"{path}: {key}.url and unit",
                    "Two controllers would fight over it: list each inverter once.",
                )
        if peers := site.group:
            claim(
                (peers.url, peers.group, site.name),
                f"{path}: site.name",
                "Give each site in a group its own name.",
            )
        sites.append(site)
    return sites
