"""Find out what is on a Modbus unit, by reads alone: SunSpec first, and then the makers' maps."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from edge_controller.drivers.modbus.bus import SilenceError, TransportError
from edge_controller.drivers.modbus.unit import Unit
from edge_controller.drivers.sunspec.scanned import (
    NOT_SUNSPEC,
    ScannedDevice,
    device_in,
    walk_chain,
)
from edge_controller.site.device_tables import InverterSettings
from sunspec_maps import makers
from sunspec_maps.discovery import BASES, Chain, Read

if TYPE_CHECKING:
    from edge_controller.drivers.mapped.scanned import MappedDevice
    from sunspec_maps.makers.device import MappedRegisters
    from sunspec_maps.makers.schema import RegisterMap

UNKNOWN = f"{NOT_SUNSPEC}, nor a Huawei or a Sungrow"
NOT_OF_THE_MAP = "it does not hold what its map recognises it by"
_BUSY_S, _RETRY_S = 30.0, 2.0  # a Huawei may take 15 s for a reply, and may owe us two


class Identity(NamedTuple):
    chain: Chain | None
    registers: "MappedRegisters | None"  # of the unit's first inverter


async def look_up(
    unit: Unit,
    settings: InverterSettings,
    bases: Sequence[int] = BASES,
    patient: bool = True,
    despite_silence: bool = True,
    known: "RegisterMap | None" = None,
) -> Identity:
    """A map that the table names is the only one tried. One that is `known` is tried first."""
    named = settings.register_map
    first = named or (None if settings.profile else known)
    if first and not first.sunspec:
        if registers := await _recognised(unit, settings, first):
            return Identity(None, registers)
        if named:
            raise TransportError(NOT_OF_THE_MAP)
    try:
        bases = bases if settings.base is None else [settings.base]
        chain = await walk_chain(unit, bases, settings.profile_for, patient)
    except TransportError as error:
        slow = despite_silence and _may_be_busy(unit)
        if named or settings.profile or not (slow or str(error) == NOT_SUNSPEC):
            raise
        return Identity(None, await _by_any_map(unit, settings, error))
    # A profile that writes nothing through SunSpec leaves that to the map of its name.
    table = named or (None if unit.profile.writable else makers.built_in(unit.profile.name))
    if not table or settings.device > 1 or all(d.kind != "inverter" for d in chain.devices):
        return Identity(chain, None)
    faltered = unit.faltered
    if not (registers := await _recognised(unit, settings, table, Read(chain.base, 2))):
        raise TransportError(NOT_OF_THE_MAP)
    unit.faltered |= faltered
    return Identity(chain, registers)


def inverter_in(
    identity: Identity, unit: Unit, settings: InverterSettings
) -> "ScannedDevice | MappedDevice":
    chain, registers = identity
    sunspec = device_in(chain, unit, settings) if chain else None
    if registers is None:
        assert sunspec
        return sunspec
    from edge_controller.drivers.mapped.scanned import MappedDevice

    unit.profile = settings.overriding(registers.table.profile)
    return MappedDevice(
        unit=unit, settings=settings, registers=registers, sunspec=sunspec, cut_short=unit.faltered
    )


async def identify(unit: Unit, settings: InverterSettings) -> "ScannedDevice | MappedDevice":
    return inverter_in(await look_up(unit, settings), unit, settings)


async def _by_any_map(
    unit: Unit, settings: InverterSettings, why: TransportError
) -> "MappedRegisters":
    for table in (table for table in map(makers.built_in, makers.NAMES) if not table.sunspec):
        with suppress(SilenceError):  # some devices refuse so
            if registers := await _once_it_is_free(unit, settings, table):
                return registers
    raise TransportError(UNKNOWN) if str(why) == NOT_SUNSPEC else why


async def _once_it_is_free(
    unit: Unit, settings: InverterSettings, table: "RegisterMap"
) -> "MappedRegisters | None":
    """A slow device takes no new connection until it has answered what we gave up on."""
    while True:
        try:
            return await _recognised(unit, settings, table)
        except TransportError as error:
            if isinstance(error, SilenceError) or not _may_be_busy(unit):
                raise
        await asyncio.sleep(_RETRY_S)


def _may_be_busy(unit: Unit) -> bool:
    return time.monotonic() < unit.silent_at_s + _BUSY_S


async def _recognised(
    unit: Unit, settings: InverterSettings, table: "RegisterMap", answered: Read | None = None
) -> "MappedRegisters | None":
    """At the map's pace, which the unit keeps if the device is of that map."""
    from sunspec_maps.makers.device import recognise  # late, to spare a SunSpec site's memory

    before, unit.profile, found = unit.profile, settings.overriding(table.profile), None
    try:
        found = await unit.follow(recognise(table), answered)
    finally:
        unit.profile = unit.profile if found else before
    return found
