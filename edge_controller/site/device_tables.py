"""The site file's tables for Modbus devices. `docs/reference/site-file.md` is their reference."""

from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, ValidationInfo, model_validator

from edge_controller.base import settings
from edge_controller.base.address import ModbusUrl, parse_modbus_url
from edge_controller.base.errors import InputError
from edge_controller.base.settings import Table
from sunspec_maps import makers
from sunspec_maps.vendors import PROFILES, Enable, Profile, VarBase, WriteOrder, profile_for

if TYPE_CHECKING:
    from sunspec_maps.makers.schema import RegisterMap

_PROFILE_NAMES = sorted({*PROFILES, *makers.NAMES})
_SIGN = "1 if its positive vars inject, or -1 if they absorb"
_ADDRESS = "a zero-based holding register, from 0 to 65535"


def _printable(name: str) -> str:
    if not name.isprintable() or not 0 < len(name) <= 64:
        raise ValueError("must be 1 to 64 printable characters")
    return name


def _known_profile(name: str) -> str:
    if name not in _PROFILE_NAMES:
        raise ValueError("there is no such profile")
    return name


def load_map(path: Path) -> "RegisterMap":
    from sunspec_maps.makers.schema import RegisterMap  # late, to spare a SunSpec site's memory

    return settings.load(path, RegisterMap)


def _map_in_file(value: object, info: ValidationInfo) -> "RegisterMap":
    try:
        return load_map(settings.beside_the_file(value, info))
    except InputError as error:
        raise ValueError(f"that map cannot be used. {str(error).rstrip('.')}") from None


class UnitSettings(Table):
    """Where a Modbus device is."""

    url: Annotated[ModbusUrl, PlainValidator(parse_modbus_url)] = Field(
        description='its address, such as "tcp://127.0.0.1:502" or "rtu:///dev/ttyUSB0?baud=9600"'
    )
    unit: int = Field(1, ge=0, le=255, description="its Modbus unit id, from 0 to 255")
    timeout_s: float | None = Field(
        None, ge=0.05, le=30, description="how long to wait for a reply, from 0.05 to 30 seconds"
    )
    request_gap_s: float | None = Field(
        None, ge=0, le=10, description="the least time between requests, from 0 to 10 seconds"
    )

    @property
    def place(self) -> tuple[str, int, int]:
        """Equal for two tables that name one device."""
        return self.url.bus, self.unit, getattr(self, "device", 1)

    def profile_for(self, manufacturer: str | None, model: str | None) -> Profile:
        """The vendor's profile, with whatever this table overrides."""
        named = PROFILES.get(getattr(self, "profile", None) or "")
        return self.overriding(named or profile_for(manufacturer, model))

    def overriding(self, profile: Profile) -> Profile:
        given = {key: value for key, value in self if value is not None}
        keys = {field.name for field in fields(Profile)} - {"name"}
        return replace(profile, **{key: given[key] for key in keys & given.keys()})

    @model_validator(mode="after")
    def _addressable(self) -> Self:
        if self.url.line and not 1 <= self.unit <= 247:
            raise ValueError(
                f"unit is {self.unit}, but on RTU 0 is a broadcast and those above 247 are "
                "reserved. Give a unit from 1 to 247."
            )
        return self


class DeviceSettings(UnitSettings):
    """A SunSpec meter or inverter, and which of its voltages count."""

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

    @model_validator(mode="after")
    def _has_a_pair(self) -> Self:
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
    refresh_s: float = Field(
        0.0, ge=0, le=60, description="the seconds between its new readings, from 0 to 60"
    )
    max_writes_per_day: int | None = Field(
        None, ge=0, le=100_000, description="the most writes in any 24 hours, such as 20"
    )
    cap_discharge: bool = Field(False, description="true if a cap may hold back its battery")
    displace_var_mode: bool = Field(False, description="true or false")
    w_max: float | None = Field(None, ge=10, le=1e9, description="its rating in watts")
    va_max: float | None = Field(None, ge=10, le=1e9, description="its rating in volt-amperes")
    profile: Annotated[str, AfterValidator(_known_profile)] | None = Field(
        None, description=f"one of {', '.join(_PROFILE_NAMES)}"
    )
    map: Annotated[Any, PlainValidator(_map_in_file)] = Field(
        None, description="a TOML file with a maker's register map, relative to this file"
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

    @property
    def register_map(self) -> "RegisterMap | None":
        """The one that this table names, if any."""
        own: RegisterMap | None = self.map
        return own or (makers.built_in(self.profile) if self.profile in makers.NAMES else None)

    @model_validator(mode="after")
    def _one_map(self) -> Self:
        if self.map and self.profile:
            raise ValueError("map and profile both say how to steer it. Keep one of the two.")
        return self


class LoadMeterSettings(DeviceSettings):
    import_sign: Literal[1, -1] = Field(1, description="1 if it reads a load as positive, or -1")


class SwitchRegisters(Table):
    position: int = Field(ge=0, le=65535, description=_ADDRESS)
    target: int = Field(ge=0, le=65535, description=_ADDRESS)
    remote: int = Field(ge=0, le=65535, description=_ADDRESS)
    local: int = Field(ge=0, le=65535, description=_ADDRESS)
    voltage: int | None = Field(None, ge=0, le=65535, description=_ADDRESS)

    @model_validator(mode="after")
    def _apart(self) -> Self:
        addresses = [address for _, address in self if address is not None]
        if len(set(addresses)) < len(addresses):
            raise ValueError("two of them have the same address. Give each its own.")
        return self


class SwitchSettings(UnitSettings):
    """A device that moves in steps."""

    name: Annotated[str, AfterValidator(_printable)] = Field(description='a name, such as "reg-1"')
    registers: SwitchRegisters = Field(
        description="{ position = 0, target = 1, remote = 2, local = 3 }, with its own addresses"
    )
    lowest: int = Field(0, ge=-100, le=100, description="its lowest position")
    highest: int = Field(1, ge=-100, le=100, description="its highest position")
    moves_per_day: int = Field(12, ge=1, le=1000, description="the most steps in any 24 hours")
    move_s: float = Field(30, ge=1, le=600, description="the most time for a step, 1 to 600 s")
    nominal_reading: float | None = Field(
        None, ge=1, le=65535, description="what its voltage register reads at 1 pu, such as 1200"
    )
    write_function: Literal[6, 16] | None = Field(None, description="a Modbus function code")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.lowest >= self.highest:
            raise ValueError("lowest is not below highest. Give the ends of its range.")
        if (self.registers.voltage is None) != (self.nominal_reading is None):
            raise ValueError("give both of registers.voltage and nominal_reading, or neither.")
        return self


class TapChangerSettings(SwitchSettings):
    lowest: int = Field(-16, ge=-100, le=100, description="its lowest position")
    highest: int = Field(16, ge=-100, le=100, description="its highest position")
    moves_per_day: int = Field(48, ge=1, le=1000, description="the most steps in any 24 hours")


class CapacitorSettings(SwitchSettings):
    reclose_s: float = Field(
        300, ge=300, le=3600, description="the time to discharge after opening, 300 to 3600 s"
    )
