"""What a scanned inverter can be told, and how. No site file has a say in it."""

from dataclasses import dataclass, field, replace

from edge_controller.drivers.sunspec.scanned import completed
from sunspec_maps import own_modes
from sunspec_maps.controls import Channel, controls
from sunspec_maps.device import Device, Nameplate
from sunspec_maps.makers.device import MappedRegisters, Missing
from sunspec_maps.makers.schema import Function, Vars
from sunspec_maps.models import CONTROL_MODELS
from sunspec_maps.vendors import Profile, profile_for

_NO_MODEL = "it has neither model 123 nor 704"
_NO_RATING = "it reports no rating: give w_max in the site file"


@dataclass(frozen=True, slots=True, kw_only=True)
class Ability:
    """Of its vars, or of its cap."""

    through: str | None = None  # None if it has no such function
    why_not: str | None = None  # None if it can be steered as it is set up
    kept: str | None = None  # volatile or stored, where a map says
    timer: bool = False
    timer_s: float | None = None  # where the time is the device's own, and not ours to set
    only: str | None = None  # absorb or inject
    needs_budget: bool = False
    needs_probe: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class Abilities:
    vars: Ability
    cap: Ability
    own_modes: list[str]
    profile: Profile
    missing: list[Missing] = field(default_factory=list)
    by_hand: list[str] = field(default_factory=list)


def by_sunspec(device: Device) -> Abilities:
    profile = profile_for(device.identity("Mn"), device.identity("Md"))
    nameplate = completed(device.nameplate())
    offered = controls(device, nameplate, profile)
    if not set(CONTROL_MODELS) & device.blocks.keys():
        why_not = _NO_MODEL
    elif not profile.writable:
        why_not = "its profile is for reading only"
    elif not nameplate.w_max:
        why_not = _NO_RATING
    else:
        why_not = "it does not implement the points for it"
    modes = own_modes.switched_on(device, own_modes.VAR_MODES + own_modes.WATT_MODES)
    return Abilities(
        vars=_of_channel(offered.vars, why_not),
        cap=_of_channel(offered.cap, why_not),
        own_modes=own_modes.names(modes),
        profile=profile,
    )


def by_map(registers: MappedRegisters, nameplate: Nameplate, sunspec: Device | None) -> Abilities:
    table = registers.table
    why_not = registers.why_monitor_only() or (None if completed(nameplate).w_max else _NO_RATING)
    if why_not and sunspec and not set(CONTROL_MODELS) & sunspec.blocks.keys():
        why_not = f"{_NO_MODEL}, and {why_not}"
    return Abilities(
        vars=_of_function(registers, "vars", table.vars, why_not),
        cap=_of_function(registers, "cap", table.cap, why_not),
        own_modes=registers.own_modes(),
        profile=table.profile,
        missing=registers.missing_set_up(),
        by_hand=[] if why_not else table.by_hand,
    )


def _of_channel(channel: Channel | None, why_not: str) -> Ability:
    if channel is None:
        return Ability(why_not=why_not)
    through = f"model {channel.block.model.id} ({channel.value_point})"
    return Ability(through=through, timer=channel.has_timer)


def _of_function(
    registers: MappedRegisters, name: str, function: Function | None, why_not: str | None
) -> Ability:
    if why_not or not function:
        return Ability(why_not=why_not or f"its map has no [{name}]")
    table = registers.table
    register = table.registers[function.to]
    at = f"0x{register.address:X}" if register.address >= 0xE000 else register.address
    if registers.count(function.to) is None:
        return Ability(why_not=f"it does not give register {at}")
    lacking = any(each.item.needed_for in ("all", name) for each in registers.missing_set_up())
    timer_s = (registers.value("timer_s") or None) if table.profile.timer else None
    ability = Ability(
        through=f"register {at}",
        why_not="its set-up is incomplete" if lacking else None,
        kept=register.kept,
        timer=bool(timer_s),
        timer_s=timer_s,
        needs_budget=table.wears,
    )
    if not isinstance(function, Vars):
        return ability
    only = None if function.negative else "inject" if function.sign > 0 else "absorb"
    return replace(ability, only=only, needs_probe=table.wears)
