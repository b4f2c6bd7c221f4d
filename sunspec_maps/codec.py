"""Registers to values and back (SunSpec Device Information Model Specification 1.2.1)."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from sunspec_maps.models import Model, Point, model

_SIGNED_TYPES = ("int", "sunssf", "pad")
# The types of one register, and whether each is signed.
_WORDS = {"int16": True, "sunssf": True, "uint16": False, "enum16": False, "bitfield16": False}
_SCALE_FACTORS = range(-10, 11)


class EncodingError(ValueError):
    """A value does not fit its point, or the point has no scale factor."""


def not_implemented(point: Point) -> list[int]:
    """The registers that say "no value" for this point's type."""
    if point.type.startswith(_SIGNED_TYPES):
        return [0x8000] + [0] * (point.size - 1)
    if point.type == "float32":
        return [0x7FC0, 0]
    return [0 if point.type.startswith(("acc", "string")) else 0xFFFF] * point.size


def decode(point: Point, registers: Sequence[int]) -> float | None:
    """A point's number before scaling, or None where the device has none just now."""
    if len(registers) != point.size:
        return None
    if point.type in _WORDS:  # nearly all are, and a cycle decodes dozens for each inverter
        word, signed = registers[0], _WORDS[point.type]
        if word == (0x8000 if signed else 0xFFFF):
            return None
        return word - 0x10000 if signed and word > 0x8000 else word
    if list(registers) == not_implemented(point):
        return None
    data = _to_bytes(registers)
    if point.type == "float32":
        number: float = struct.unpack(">f", data)[0]
        # Seven digits are all that it holds, so 247.4 does not come out as 247.39999.
        return float(f"{number:.7g}") if math.isfinite(number) else None
    return int.from_bytes(data, signed=point.type.startswith(_SIGNED_TYPES))


def encode(point: Point, number: float) -> list[int]:
    """The registers for a number that is already scaled. It never wraps or becomes "no value"."""
    try:
        if point.type == "float32":
            data = struct.pack(">f", number)
        else:
            signed = point.type.startswith(_SIGNED_TYPES)
            data = round(number).to_bytes(2 * point.size, signed=signed)
    except (OverflowError, ValueError):
        raise EncodingError(f"{number:g} does not fit {point.name} ({point.type})") from None
    registers = _to_registers(data)
    # An accumulator's zero is also its "no value", and every counter starts there.
    if decode(point, registers) is None and not point.type.startswith("acc"):
        raise EncodingError(f'{number:g} would read as "not implemented" in {point.name}')
    return registers


def scale_factor_for(largest: float) -> int:
    """The finest scale factor with which `largest` still fits a signed 16-bit point."""
    return next(factor for factor in _SCALE_FACTORS if abs(largest) / 10.0**factor <= 0x7FFF)


@dataclass(slots=True)
class Block:
    """One model's registers, from its id register on.

    A point that the model lacks, or that lies beyond the registers at hand, has no value.
    """

    model: Model
    address: int  # of the id register, zero-based as on the wire
    registers: list[int]

    @classmethod
    def blank(cls, model_id: int, address: int = 0) -> Self:
        """A block with its header filled in and every point not implemented."""
        layout = model(model_id)
        registers = [word for point in layout.points.values() for word in not_implemented(point)]
        registers[:2] = model_id, layout.size - 2
        return cls(layout, address, registers)

    def value(self, name: str) -> float | None:
        """A point's number in its own unit, with its scale factor applied."""
        point = self.model.points.get(name)
        if point is None:
            return None
        number = decode(point, self.registers[point.offset : point.end])
        if number is None or point.scale_factor is None:
            return number
        factor = self._scale_factor(point)
        if factor is None:
            return None
        # Dividing keeps 2405 with factor -1 at exactly 240.5.
        return number * 10.0**factor if factor >= 0 else number / 10.0**-factor

    def symbol(self, name: str) -> str | None:
        """The name of an enumeration's value."""
        number = self.value(name)
        if number is None:
            return None
        symbols = self.model.points[name].symbols
        return next((symbol for symbol in symbols if symbols[symbol] == number), None)

    def raw(self, name: str) -> list[int]:
        point = self.model.points[name]
        return self.registers[point.offset : point.end]

    def address_of(self, name: str) -> int:
        return self.address + self.model.points[name].offset

    def text(self, name: str) -> str | None:
        return _to_bytes(self.raw(name)).split(b"\0")[0].decode(errors="replace").strip() or None

    def encode(self, name: str, value: float | str) -> list[int]:
        """The registers that give a point this number, symbol or text."""
        point = self.model.points[name]
        if isinstance(value, str):
            if point.type != "string":
                return encode(point, point.symbols[value])
            if len(value.encode()) > 2 * point.size:
                raise EncodingError(f"{value!r} is too long for {name}")
            return _to_registers(value.encode().ljust(2 * point.size, b"\0"))
        factor = 0 if point.scale_factor is None else self._scale_factor(point)
        if factor is None:
            raise EncodingError(f"{name} has no valid scale factor in {point.scale_factor}")
        return encode(point, value / 10.0**factor)

    def set(self, **values: float | str) -> None:
        """Store values in the order given, so name a scale factor before its points."""
        for name, value in values.items():
            point = self.model.points[name]
            self.registers[point.offset : point.end] = self.encode(name, value)

    def _scale_factor(self, point: Point) -> int | None:
        factor = self.value(point.scale_factor or "")
        return int(factor) if factor is not None and factor in _SCALE_FACTORS else None


def _to_bytes(registers: Sequence[int]) -> bytes:
    return struct.pack(f">{len(registers)}H", *registers)


def _to_registers(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))
