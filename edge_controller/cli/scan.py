"""Look at a SunSpec device without writing to it."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from edge_controller.base.address import ModbusUrl
from edge_controller.base.errors import RunError
from edge_controller.base.text import printable
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.unit import Unit
from edge_controller.drivers.sunspec.scanned import NOT_SUNSPEC, completed, walk_chain
from sunspec_maps import dump, own_modes
from sunspec_maps.controls import Channel, controls
from sunspec_maps.device import Device
from sunspec_maps.discovery import BASES, Chain
from sunspec_maps.measurements import Measurement, measure
from sunspec_maps.models import CONTROL_MODELS
from sunspec_maps.vendors import GENERIC, Profile, profile_for

_NOTHING = Measurement(
    voltage_v={},
    voltage_ll_v={},
    p_w=None,
    q_var=None,
    frequency_hz=None,
    energy_wh=None,
    state=None,
)


@dataclass(frozen=True, slots=True)
class Scanned:
    unit: int
    chain: Chain
    registers: dict[int, int] | None  # the whole map, if it was asked for


async def scan(
    url: ModbusUrl, units: Sequence[int], base: int | None, whole_map: bool
) -> list[Scanned]:
    found = []
    for number in units:
        with closing(Buses()) as buses:
            unit = Unit(buses.to(url), number, GENERIC)
            try:
                chain = await walk_chain(unit, BASES if base is None else [base], profile_for)
                registers = await unit.follow(dump.read_map(chain)) if whole_map else None
            except TransportError as error:
                raise RunError(f"{url}, unit {number}: {error}. {_fix(str(error))}") from None
        found.append(Scanned(number, chain, registers))
    return found


def _fix(problem: str) -> str:
    if problem == NOT_SUNSPEC:
        return "Give --unit, or --base if its manual names another base address."
    if "serial port" in problem:
        return "Check the URL, that you may open the port, and that nothing else has it open."
    return (
        "Check the URL and --unit (126 for SMA, 71 for Kostal), that Modbus is switched on in the "
        "device, and that nothing else is connected to it."
    )


def measurement_of(device: Device) -> Measurement:
    block = device.measurement_block(device.kind)
    return measure(block) if block else _NOTHING


def as_json(unit: int, device: Device) -> dict[str, Any]:
    found, nameplate = measurement_of(device), device.nameplate()
    return {
        "unit": unit,
        "kind": device.kind,
        "manufacturer": device.identity("Mn"),
        "model": device.identity("Md"),
        "models": device.model_ids,
        "voltage_v": list(found.voltage_v.values()),
        "voltage_ll_v": list(found.voltage_ll_v.values()),
        "p_w": found.p_w,
        "q_var": found.q_var,
        "w_max": nameplate.w_max,
        "va_max": nameplate.va_max,
        "controls": sorted(set(CONTROL_MODELS) & set(device.model_ids)),
    }


def as_text(unit: int, base: int, device: Device) -> str:
    found, nameplate = measurement_of(device), device.nameplate()
    volts = [f"{name} {v:g} V" for name, v in (found.voltage_v | found.voltage_ll_v).items()]
    rows = {
        "Models": " ".join(map(str, device.model_ids)),
        "Voltage": ", ".join(volts) or "not reported",
        "Power": f"{_amount(found.p_w, 'W')}, {_amount(found.q_var, 'var')}",
    }
    if device.kind == "inverter":
        rows["State"] = (found.state or "not reported").lower()
        rows["Rating"] = f"{_amount(nameplate.w_max, 'W')}, {_amount(nameplate.va_max, 'VA')}"
        rows |= _abilities(device, profile_for(device.identity("Mn"), device.identity("Md")))
    lines = [f"  {name:<11}{text}" for name, text in rows.items()]
    return "\n".join(
        [f"{printable(device.title)}: {device.kind}, unit {unit}, base {base}", *lines]
    )


def _abilities(device: Device, profile: Profile) -> dict[str, str]:
    nameplate = completed(device.nameplate())
    offered = controls(device, nameplate, profile)
    if not set(CONTROL_MODELS) & device.blocks.keys():
        why_not = "it has neither model 123 nor 704"
    elif not profile.writable:
        why_not = "its profile is for reading only"
    elif not nameplate.w_max:
        why_not = "it reports no rating: give w_max in the site file"
    else:
        why_not = "it does not implement the points for it"
    rows = {
        "Vars": _ability(offered.vars, why_not),
        "Watt cap": _ability(offered.cap, why_not),
    }
    if not offered.channels:
        rows["Control"] = "none: it can only be monitored"
    modes = own_modes.switched_on(device, own_modes.VAR_MODES + own_modes.WATT_MODES)
    rows["Own modes"] = ", ".join(own_modes.names(modes)) or "none is on"
    rows["Profile"] = f"{profile.name}. {profile.note}".strip(". ")
    return rows


def _ability(channel: Channel | None, why_not: str) -> str:
    if channel is None:
        return f"cannot be set: {why_not}"
    timer = "with a revert timer" if channel.has_timer else "with no revert timer"
    point = channel.function.values[channel.mode]
    return f"can be set through model {channel.block.model.id} ({point}), {timer}"


def _amount(value: float | None, unit: str) -> str:
    return f"{unit} not reported" if value is None else f"{value:.7g} {unit}"
