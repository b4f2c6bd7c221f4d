"""One space of registers: what may be read, and the settings that may be written."""

import math
import struct
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from sim_plant.modbus.protocol import ILLEGAL_ADDRESS, RefusalError

Type = Literal["u16", "i16", "u32", "i32", "f32"]
_FORMATS = {"u16": ">H", "i16": ">h", "u32": ">I", "i32": ">i", "f32": ">f"}


class Setting(NamedTuple):
    name: str
    address: int
    type: Type
    # A set-point is volatile or in flash. The set-up, and the commands, are the installer's.
    kept: Literal["volatile", "flash", "set-up"]
    delivered: float = 0
    lowest: float = 0
    highest: float = math.inf
    choices: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return _size_of(self.type)

    def takes(self, value: float) -> bool:
        return value in self.choices if self.choices else self.lowest <= value <= self.highest


class Bank:
    def __init__(
        self, spans: Iterable[tuple[int, int]], low_word_first: bool, blank: int = 0
    ) -> None:
        """Each span is a first and a last address. What is not put there reads as `blank`."""
        self._words = {at: blank for first, last in spans for at in range(first, last + 1)}
        self._order = -1 if low_word_first else 1

    def read(self, address: int, count: int) -> list[int]:
        try:
            return [self._words[at] for at in range(address, address + count)]
        except KeyError:
            raise RefusalError(ILLEGAL_ADDRESS) from None

    def get(self, address: int, kind: Type) -> float:
        return self.decode(kind, self.read(address, _size_of(kind)))

    def put(self, address: int, kind: Type, *values: float) -> None:
        """One after another. A whole number that does not fit stops at the end of its range."""
        size = _size_of(kind)
        for n, value in enumerate(values):
            data = struct.pack(_FORMATS[kind], value if kind == "f32" else _fitted(value, kind))
            words = struct.unpack(f">{size}H", data)[:: self._order]
            self._words.update(enumerate(words, address + n * size))

    def put_text(self, address: int, size: int, text: str) -> None:
        words = struct.unpack(f">{size}H", text.encode()[: 2 * size].ljust(2 * size, b"\0"))
        self._words.update(enumerate(words, address))

    def decode(self, kind: Type, words: Sequence[int]) -> float:
        data = struct.pack(f">{len(words)}H", *words[:: self._order])
        value: float = struct.unpack(_FORMATS[kind], data)[0]
        return value


def overlaps(address: int, count: int, first: int, last: int) -> bool:
    return address <= last and first < address + count


def _size_of(kind: Type) -> int:
    return int(kind[1:]) // 16


def _fitted(value: float, kind: Type) -> int:
    span = 1 << int(kind[1:])
    lowest = -span // 2 if kind[0] == "i" else 0
    return min(max(round(value), lowest), lowest + span - 1)
