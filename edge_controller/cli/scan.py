"""Find out what is on a Modbus unit, by reads alone."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

from edge_controller.base.address import ModbusUrl
from edge_controller.base.errors import RunError
from edge_controller.cli.recording import RecordedUnit
from edge_controller.cli.scan_report import Found
from edge_controller.drivers.connection import UNKNOWN
from edge_controller.drivers.mapped.scanned import recognised
from edge_controller.drivers.modbus.bus import Buses, SilenceError, TransportError
from edge_controller.drivers.modbus.unit import Unit
from edge_controller.drivers.sunspec.scanned import NOT_SUNSPEC, walk_chain
from sunspec_maps import makers
from sunspec_maps.device import Device
from sunspec_maps.discovery import BASES, Chain
from sunspec_maps.dump import Dump, read_by_map, read_map
from sunspec_maps.makers.device import MappedRegisters
from sunspec_maps.makers.schema import RegisterMap
from sunspec_maps.vendors import GENERIC, profile_for

_SLOWEST_S = 15.0  # that a Huawei may take to reply
_NOT_OF_THE_MAP = "it does not hold what that map recognises it by"


@dataclass(frozen=True, slots=True)
class Scanned:
    devices: list[Found]
    dump: Dump | None  # the whole map, if it was asked for


async def scan(
    url: ModbusUrl,
    units: Sequence[int],
    base: int | None,
    whole_map: bool,
    own_map: RegisterMap | None = None,
) -> list[Scanned]:
    found = []
    for number in units:
        with closing(Buses()) as buses:
            unit = RecordedUnit(buses.to(url), number, GENERIC)
            try:
                chain, mapped = await _identify(unit, base, own_map)
                whole = await _dump(unit, chain, mapped) if whole_map else None
            except TransportError as error:
                raise RunError(f"{url}, unit {number}: {error}. {_fix(str(error))}") from None
        devices = chain.devices if chain else [Device()]
        # A map's registers are those of the unit's first inverter.
        first = next((d for d in devices if d.kind == "inverter"), devices[0])
        each = [Found(number, chain, d, mapped if d is first else None) for d in devices]
        found.append(Scanned(each, whole))
    return found


async def _identify(
    unit: RecordedUnit, base: int | None, own_map: RegisterMap | None
) -> tuple[Chain | None, MappedRegisters | None]:
    """In the daemon's order: a map that is named, then SunSpec, then the other makers' maps."""
    chain = None
    if not own_map or own_map.sunspec:
        try:
            chain = await walk_chain(unit, BASES if base is None else [base], profile_for)
        except TransportError as error:
            unanswered = [each for each in unit.exchanges if each.took_s >= GENERIC.timeout_s]
            silent = isinstance(error, SilenceError)
            if own_map or not (silent or unanswered or str(error) == NOT_SUNSPEC):
                raise
            if unanswered and not silent:  # a slow one takes no new connection until it is done
                await asyncio.sleep(unanswered[-1].ended_s + _SLOWEST_S - time.monotonic())
            return None, await _by_any_map(unit, error)
    table = own_map or (None if unit.profile.writable else makers.built_in(unit.profile.name))
    mapped = None
    if table and (not chain or any(device.kind == "inverter" for device in chain.devices)):
        mapped = await recognised(unit, table, table.profile, chain.base if chain else None)
    if own_map and not mapped:
        raise TransportError(_NOT_OF_THE_MAP)
    return chain, mapped


async def _by_any_map(unit: Unit, why: TransportError) -> MappedRegisters:
    for table in map(makers.built_in, makers.NAMES):
        with suppress(SilenceError):  # some devices refuse so
            if not table.sunspec and (mapped := await recognised(unit, table, table.profile)):
                return mapped
    raise TransportError(UNKNOWN) if str(why) == NOT_SUNSPEC else why


async def _dump(unit: RecordedUnit, chain: Chain | None, mapped: MappedRegisters | None) -> Dump:
    holding, inputs = read_by_map(mapped, unit.exchanges) if mapped else ({}, {})
    if chain:  # a map may name a register in a model that we do not know, and so blank
        models = await unit.follow(read_map(chain))
        holding = {at: models.get(at) or holding.get(at, 0) for at in models | holding}
    return Dump(unit.number, holding, inputs)


def _fix(problem: str) -> str:
    if problem == UNKNOWN:
        return (
            "Give --unit, --base if its manual names another base address, or --map for another "
            "maker's registers."
        )
    if problem == NOT_SUNSPEC:
        return "Give --unit, or --base if its manual names another base address."
    if problem == _NOT_OF_THE_MAP:
        return "Check --unit, and the map's [recognise] table and word_order."
    if "serial port" in problem:
        return "Check the URL, that you may open the port, and that nothing else has it open."
    return (
        "Check the URL and --unit (126 for SMA, 71 for Kostal), that Modbus is switched on in the "
        "device, and that nothing else is connected to it."
    )
