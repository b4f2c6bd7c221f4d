"""A device's whole map as a JSON document. `docs/reference/dumps.md` gives the format.

Only what is known to be harmless is kept. Any other register could identify the unit or the site.
"""

import re
from collections.abc import Generator, Iterable
from dataclasses import dataclass, field
from typing import Any

from sunspec_maps import trace as traces
from sunspec_maps.device import Device
from sunspec_maps.discovery import MOST_REGISTERS, Chain, Read, Reply
from sunspec_maps.makers.device import MappedRegisters
from sunspec_maps.makers.schema import Register
from sunspec_maps.models import COMMON, Point
from sunspec_maps.runs import Registers, from_runs, to_runs
from sunspec_maps.trace import HOLDING, INPUT, Exchange, Place, Trace, places

VERSION = 2
LIMIT_MB = 20
_SERIAL_NUMBER = "SN0000000001"
_SHORTEST_SERIAL = 6  # a shorter one could match a measurement by chance
_NAMES = ("Mn", "Md", "Vr")
# Lifetime counters, clocks and dates, and the port's id and the heartbeats, which count too.
_TELLING = re.compile(r"WH|(Tot|Act|DC)(Wh|VAh|VArh|Varh).*|Tms|NCyc|WarrDt|ID|(Ctrl)?Hb")
_PLAIN_CURVES = (705, 706, 712)  # numbers only; those of the older models have names


@dataclass(frozen=True, slots=True)
class Dump:
    unit: int
    holding: Registers
    inputs: Registers = field(default_factory=dict)
    trace: Trace | None = None


def read_map(chain: Chain) -> Generator[Read, Reply, Registers]:
    """Every register that can be read, by address, with nothing that identifies the unit."""
    registers = dict(enumerate((yield Read(chain.base, 2)) or [], chain.base))
    harmless = {address for _, address in harmless_in(chain.devices)}
    address = chain.base + 2
    for device in chain.devices:
        for model_id in device.model_ids:
            header = yield Read(address, 2)
            if header is None:
                return _without_serial_numbers(registers, chain)
            registers |= dict(enumerate(header, address))
            body = range(address + 2, min(address + 2 + header[1], chain.end))
            # The walk has read what we know of the model, between its points.
            block = device.blocks.get(model_id)
            known = block.registers[2:] if block and block.address == address else []
            registers |= dict.fromkeys(body, 0)
            registers |= {at: w for at, w in enumerate(known, body.start) if at in harmless}
            for start in body[len(known) :: MOST_REGISTERS] if model_id in _PLAIN_CURVES else ():
                reply = yield Read(start, min(MOST_REGISTERS, body.stop - start))
                registers |= dict(enumerate(reply or [], start))
            address = body.stop
    if address + 2 <= 0x10000:
        registers |= dict(enumerate((yield Read(address, 2)) or [], address))
    return _without_serial_numbers(registers, chain)


def harmless_in(devices: Iterable[Device]) -> set[Place]:
    """The registers of the known models that say nothing of which unit this is."""
    return {
        (HOLDING, block.address + offset)
        for device in devices
        for block in device.blocks.values()
        for point in block.model.points.values()
        if _is_harmless(point)
        for offset in range(point.offset, min(point.end, len(block.registers)))
    }


def harmless_by_map(found: MappedRegisters) -> set[Place]:
    """The numbers that a map has a use for."""
    registers = [found.table.registers[name] for name in found.counts if name != "serial"]
    return {place for each in registers if each.type != "text" for place in _places_of(each)}


def read_by_map(
    found: MappedRegisters, exchanges: Iterable[Exchange]
) -> tuple[Registers, Registers]:
    """The holding and the input registers that a scan read for that map. Those between read 0."""
    table, shown = found.table, dict[Place, int]()
    named = {place for name in found.counts for place in _places_of(table.registers[name])}
    for each in exchanges:
        asked = places(each.function, each.address, each.size)
        if asked[0] in named:
            shown |= dict(zip(asked, each.registers, strict=False))
    harmless = harmless_by_map(found)
    words = {place: word * (place in harmless) for place, word in shown.items()}
    for name, text in found.counts.items():
        if isinstance(text, str):
            # Of any text but the model's name, only the start that recognises it.
            start = text if name == "model" else table.recognise.get(name)
            data = start.encode("ascii", "replace") if isinstance(start, str) else b""
            for k, place in enumerate(_places_of(table.registers[name])):
                words[place] = int.from_bytes(data[2 * k : 2 * k + 2].ljust(2, b"\0"))
    holding, inputs = (
        {at: word for (of, at), word in words.items() if of == space} for space in (HOLDING, INPUT)
    )
    return holding, inputs


def title_of(device: Device) -> str:
    serial = device.identity("SN") or ""
    long_enough = len(serial) >= _SHORTEST_SERIAL
    return device.title.replace(serial, "0" * len(serial)) if long_enough else device.title


def _places_of(register: Register) -> list[Place]:
    return places(INPUT if register.space == "input" else HOLDING, register.address, register.size)


def _is_harmless(point: Point) -> bool:
    name = point.name.rpartition(".")[2]
    if point.type == "string":
        return name in _NAMES
    telling = point.type.startswith("acc") or _TELLING.fullmatch(name)
    return point.offset == 0 or name.endswith("_SF") or not telling


def _without_serial_numbers(registers: Registers, chain: Chain) -> Registers:
    """Model 1 gets a neutral number. Where a name repeats the real one, that becomes zeros."""
    addresses = sorted(registers)
    data = b"".join(registers[address].to_bytes(2) for address in addresses)
    for device in chain.devices:
        if len(serial := (device.identity("SN") or "").encode()) >= _SHORTEST_SERIAL:
            data = data.replace(serial, b"0" * len(serial))
    clean = {at: int.from_bytes(data[2 * k : 2 * k + 2]) for k, at in enumerate(addresses)}
    for device in chain.devices:
        if common := device.blocks.get(COMMON):
            neutral = common.encode("SN", _SERIAL_NUMBER)[: len(common.raw("SN"))]
            clean |= dict(enumerate(neutral, common.address_of("SN")))
    return clean


def to_document(dump: Dump, description: str) -> dict[str, Any]:
    document = {
        "version": VERSION,
        "device": description,
        "unit_id": dump.unit,
        "registers": to_runs(dump.holding),
        "input_registers": to_runs(dump.inputs),
    }
    return document | ({"trace": dump.trace.to_document()} if dump.trace else {})


def from_document(document: object) -> Dump:
    """Raises ValueError with the key and the fix."""
    document = document if isinstance(document, dict) else {}
    if "requests" in document and "registers" not in document:
        raise ValueError(
            "this is a trace with no registers. Put it into a dump with edge-controller scan "
            "--dump DUMP.json --trace"
        )
    if document.get("version", 1) not in (1, VERSION):
        raise ValueError(
            f"version is not the number 1 or {VERSION}. A higher one needs a newer Voltwarden"
        )
    holding = from_runs(document.get("registers"), "registers")
    inputs = from_runs(document.get("input_registers", {}), "input_registers")
    unit = document.get("unit_id", 1)
    if type(unit) is not int or not 0 <= unit <= 255:
        raise ValueError("unit_id is not a Modbus unit id. Give a whole number from 0 to 255")
    if not holding and not inputs:
        raise ValueError("registers is empty. Save the dump again with edge-controller scan --dump")
    trace = document.get("trace")
    return Dump(unit, holding, inputs, None if trace is None else traces.from_document(trace))
