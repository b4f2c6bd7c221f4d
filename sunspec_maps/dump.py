"""A device's whole map as a JSON document. `docs/reference/devices.md` gives the format."""

from collections.abc import Generator
from typing import Any

from sunspec_maps.discovery import MOST_REGISTERS, Chain, Read, Reply
from sunspec_maps.models import COMMON

_SERIAL_NUMBER = "SN0000000001"
# Models 10 to 19 hold MAC and IP addresses, and some hold passwords.
_NETWORK_MODELS = range(10, 20)


def read_map(chain: Chain) -> Generator[Read, Reply, dict[int, int]]:
    """Every register that can be read, by address, with nothing that identifies the unit."""
    registers = dict(enumerate((yield Read(chain.base, 2)) or [], chain.base))
    address = chain.base + 2
    for device in chain.devices:
        for model_id in device.model_ids:
            header = yield Read(address, 2)
            if header is None:
                return _without_serial_numbers(registers, chain)
            registers |= dict(enumerate(header, address))
            body = range(address + 2, min(address + 2 + header[1], chain.end))
            if model_id in _NETWORK_MODELS:
                registers |= dict.fromkeys(body, 0)
            else:
                # The walk has read what we know of the model, between its points.
                block = device.blocks.get(model_id)
                known = block.registers[2:] if block and block.address == address else []
                registers |= dict(enumerate(known, body.start))
                for start in body[len(known) :: MOST_REGISTERS]:
                    reply = yield Read(start, min(MOST_REGISTERS, body.stop - start))
                    registers |= dict(enumerate(reply or [], start))
            address = body.stop
    if address + 2 <= 0x10000:
        registers |= dict(enumerate((yield Read(address, 2)) or [], address))
    return _without_serial_numbers(registers, chain)


def _without_serial_numbers(registers: dict[int, int], chain: Chain) -> dict[int, int]:
    """Model 1 gets a neutral number. Where a vendor repeats the real one, it becomes zeros."""
    addresses = sorted(registers)
    data = b"".join(registers[address].to_bytes(2) for address in addresses)
    for device in chain.devices:
        serial = (device.identity("SN") or "").encode()
        if len(serial) >= 6:  # a shorter one could match a measurement by chance
            data = data.replace(serial, b"0" * len(serial))
    clean = {at: int.from_bytes(data[2 * k : 2 * k + 2]) for k, at in enumerate(addresses)}
    for device in chain.devices:
        if common := device.blocks.get(COMMON):
            neutral = common.encode("SN", _SERIAL_NUMBER)[: len(common.raw("SN"))]
            clean |= dict(enumerate(neutral, common.address_of("SN")))
    return clean


def to_document(registers: dict[int, int], unit: int, description: str) -> dict[str, Any]:
    runs: dict[str, list[int]] = {}
    run: list[int] = []
    for address in sorted(registers):
        if address - 1 not in registers:
            run = runs[str(address)] = []
        run.append(registers[address])
    return {"device": description, "unit_id": unit, "registers": runs}


def from_document(document: object) -> tuple[int, dict[int, int]]:
    """The unit id and the registers. Raises ValueError with the key and the fix."""
    if not isinstance(document, dict) or not isinstance(document.get("registers"), dict):
        raise ValueError('registers is missing. Give {"40000": [21365, 28243, ...]}')
    unit = document.get("unit_id", 1)
    if type(unit) is not int or not 0 <= unit <= 255:
        raise ValueError("unit_id is not a Modbus unit id. Give a whole number from 0 to 255")
    registers: dict[int, int] = {}
    for start, words in document["registers"].items():
        key = f"registers[{start[:20]!r}]"
        if not isinstance(words, list) or any(type(w) is not int or w >> 16 for w in words):
            raise ValueError(f"{key} is not a list of registers. Give whole numbers, 0 to 65535")
        if not start.isdecimal() or len(start) > 5 or int(start) + len(words) > 0x10000:
            raise ValueError(f"{key} is outside the map. Give a start address from 0 to 65535")
        registers |= dict(enumerate(words, int(start)))
    if not registers:
        raise ValueError("registers is empty. Save the dump again with edge-controller scan --dump")
    return unit, registers
