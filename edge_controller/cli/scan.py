"""Find out what is on a Modbus unit, by reads alone."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

from edge_controller.base.address import ModbusUrl
from edge_controller.base.errors import RunError
from edge_controller.cli.recording import RecordedUnit
from edge_controller.cli.scan_report import Found
from edge_controller.drivers.identify import NOT_OF_THE_MAP, UNKNOWN, look_up
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.sunspec.scanned import NOT_SUNSPEC
from edge_controller.site.device_tables import InverterSettings
from sunspec_maps.device import Device
from sunspec_maps.discovery import Chain
from sunspec_maps.dump import Dump, read_by_map, read_map
from sunspec_maps.makers.device import MappedRegisters
from sunspec_maps.makers.schema import RegisterMap
from sunspec_maps.vendors import GENERIC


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
    settings = InverterSettings.model_construct(
        name="", url=url, nominal_v=0, base=base, map=own_map
    )
    for number in units:
        with closing(Buses()) as buses:
            unit = RecordedUnit(buses.to(url), number, GENERIC)
            try:
                chain, mapped = await look_up(unit, settings)
                whole = await _dump(unit, chain, mapped) if whole_map else None
            except TransportError as error:
                raise RunError(f"{url}, unit {number}: {error}. {_fix(str(error))}") from None
        devices = chain.devices if chain else [Device()]
        # A map's registers are those of the unit's first inverter.
        first = next((d for d in devices if d.kind == "inverter"), devices[0])
        each = [Found(number, chain, d, mapped if d is first else None) for d in devices]
        found.append(Scanned(each, whole))
    return found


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
    if problem == NOT_OF_THE_MAP:
        return "Check --unit, and the map's [recognise] table and word_order."
    if "serial port" in problem:
        return "Check the URL, that you may open the port, and that nothing else has it open."
    return (
        "Check the URL and --unit (126 for SMA, 71 for Kostal), that Modbus is switched on in the "
        "device, and that nothing else is connected to it."
    )
