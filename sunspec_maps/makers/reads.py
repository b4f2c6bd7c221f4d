"""Read a map's registers in few requests. As in `discovery`, the reads are a generator."""

import math
import struct
from collections.abc import Generator, Iterable, Sequence
from typing import TYPE_CHECKING

from sunspec_maps.discovery import Read, Reply

if TYPE_CHECKING:
    from sunspec_maps.makers.schema import Register, RegisterMap

Counts = dict[str, float | str | None]  # by name, with no scale applied. None is absent.
Span = tuple[str, ...]  # the registers that one request reads

_FORMATS = {"u16": ">H", "i16": ">h", "u32": ">I", "i32": ">i", "f32": ">f"}
_ABSENT = {"u16": 0xFFFF, "i16": 0x7FFF, "u32": 0xFFFFFFFF, "i32": 0x7FFFFFFF}
_ABSENT_FLOAT = 1e30  # SolarEdge gives the largest float for a battery that is not there
_WIDEST_GAP = 32


class InputRead(Read):
    """By function 4, from a space of its own."""


def decode(table: "RegisterMap", register: "Register", words: Sequence[int]) -> float | str | None:
    if register.type == "text":
        text = struct.pack(f">{len(words)}H", *words).partition(b"\0")[0]
        return text.decode("ascii", "replace").strip()
    ordered = words if table.word_order == "high-first" else words[::-1]
    number: float
    (number,) = struct.unpack(_FORMATS[register.type], struct.pack(f">{len(words)}H", *ordered))
    if register.type == "f32":
        return number if math.isfinite(number) and abs(number) < _ABSENT_FLOAT else None
    if number == _ABSENT[register.type]:
        return None
    return int(number) & register.mask if register.type[0] == "u" else number


def encode(table: "RegisterMap", register: "Register", count: float) -> list[int]:
    """Raises struct.error if it does not fit."""
    data = struct.pack(_FORMATS[register.type], count if register.type == "f32" else round(count))
    words = list(struct.unpack(f">{register.size}H", data))
    return words if table.word_order == "high-first" else words[::-1]


def spans_for(table: "RegisterMap", names: Iterable[str]) -> list[Span]:
    registers = table.registers
    spans: list[Span] = []
    for name in sorted(set(names), key=lambda n: (registers[n].space, registers[n].address, n)):
        register = registers[name]
        if spans and registers[spans[-1][0]].space == register.space:
            so_far = read_for(table, spans[-1])
            near = register.address - so_far.address - so_far.size <= _WIDEST_GAP
            if near and read_for(table, (*spans[-1], name)).size <= table.link.most_registers:
                spans[-1] += (name,)
                continue
        spans.append((name,))
    return spans


def read_for(table: "RegisterMap", span: Span) -> Read:
    registers = [table.registers[name] for name in span]
    start, end = registers[0].address, max(r.address + r.size for r in registers)
    return (InputRead if registers[0].space == "input" else Read)(start, end - start)


def counts_in(table: "RegisterMap", span: Span, words: Sequence[int]) -> Counts:
    start, counts = table.registers[span[0]].address, Counts()
    for name in span:
        register = table.registers[name]
        counts[name] = decode(table, register, words[register.address - start :][: register.size])
    return counts


def survey(
    table: "RegisterMap", names: Iterable[str]
) -> Generator[Read, Reply, tuple[Counts, list[Span]]]:
    """What those registers hold, and the requests that the device was willing to answer."""
    counts, answered, spans = Counts(), [], spans_for(table, names)
    while spans:
        span = spans.pop(0)
        if (words := (yield read_for(table, span))) is not None:
            counts |= counts_in(table, span, words)
            answered.append(span)
        elif len(span) == 1:
            counts[span[0]] = None
        else:  # it may refuse a gap, or lack one of them
            spans[:0] = _halves(table, span)
    return counts, answered


def _halves(table: "RegisterMap", span: Span) -> list[Span]:
    """At the widest gap, or else in the middle."""
    registers = [table.registers[name] for name in span]

    def merit(k: int) -> tuple[int, float]:
        gap = registers[k].address - registers[k - 1].address - registers[k - 1].size
        return gap, -abs(k - len(span) / 2)

    cut = max(range(1, len(span)), key=merit)
    return [span[:cut], span[cut:]]
