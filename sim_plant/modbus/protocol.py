"""Modbus requests to replies, for function codes 3, 4, 6 and 16."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Protocol

from sunspec_maps.discovery import MOST_REGISTERS

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
_NO_SUCH_UNIT = 11


class RefusalError(Exception):
    """Answer with this Modbus exception code, or with None not at all."""

    def __init__(self, code: int | None) -> None:
        self.code = code


class Unit(Protocol):
    """One that also has `read_input(address, count)` answers function 4."""

    def read(self, address: int, count: int) -> list[int]: ...

    def write(self, address: int, registers: list[int], function: int) -> None: ...


class Proxy(ABC):
    """A unit that is somewhere else."""

    @abstractmethod
    async def forward(self, request: bytes) -> bytes | None: ...


class Mapped(ABC):
    """A unit that knows what its registers are for."""

    @abstractmethod
    def subject_at(self, address: int, count: int) -> str: ...

    def input_subject_at(self, address: int, count: int) -> str:
        return "other"


Units = Mapping[int, Unit | Proxy]


async def answer(units: Units, number: int, request: bytes, serial: bool) -> bytes | None:
    """The reply to one request, both from the function code on."""
    try:
        if (unit := units.get(number)) is None:
            raise RefusalError(None if serial else _NO_SUCH_UNIT)
        return await unit.forward(request) if isinstance(unit, Proxy) else _serve(unit, request)
    except RefusalError as refusal:
        return None if refusal.code is None else refusal_of(request, refusal.code)


def subject_of(unit: Unit | Proxy | None, request: bytes) -> str:
    """What the request is about, in the words of a fault's `only`, or "other"."""
    if request[0] in (6, 16):
        return "writes"
    if isinstance(unit, Mapped) and len(request) >= 5:
        subject_at = unit.input_subject_at if request[0] == 4 else unit.subject_at
        return subject_at(*struct.unpack_from(">HH", request, 1))
    return "other"


def refusal_of(request: bytes, code: int) -> bytes:
    return bytes([request[0] | 0x80, code])


def _serve(unit: Unit, request: bytes) -> bytes:
    function = request[0]
    read = {3: unit.read, 4: getattr(unit, "read_input", None)}.get(function)
    if not read and function not in (6, 16):
        raise RefusalError(ILLEGAL_FUNCTION)
    if len(request) < 5:
        raise RefusalError(ILLEGAL_VALUE)
    address, count = struct.unpack_from(">HH", request, 1)
    if function == 6:
        unit.write(address, [count], function)
        return request[:5]
    if not 1 <= count <= MOST_REGISTERS or (function == 16 and len(request) != 6 + 2 * count):
        raise RefusalError(ILLEGAL_VALUE)
    if read:
        return struct.pack(f">BB{count}H", function, 2 * count, *read(address, count))
    unit.write(address, list(struct.unpack_from(f">{count}H", request, 6)), function)
    return request[:5]
