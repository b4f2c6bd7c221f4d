"""What a probe wrote and read, and when. `docs/reference/dumps.md` gives the format.

A trace has numbers and the model's name, and no other text, so none can give a site away.
"""

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, model_validator

from sunspec_maps.discovery import MOST_REGISTERS
from sunspec_maps.runs import Runs, from_runs, to_runs

HOLDING, INPUT = 3, 4  # the spaces of registers, by the function that reads each
Place = tuple[int, int]  # a space and an address
IDLE_POLLS = 2  # a probe heeds none of its first readings, so a replay can tell it from a scan

_Word = Annotated[int, Field(ge=0, le=0xFFFF)]
_Seconds = Annotated[float, Field(ge=0, le=1e6)]


def _number(value: object) -> float | None:
    if value is None or isinstance(value, int) or (type(value) is float and math.isfinite(value)):
        return value
    raise ValueError("it must be a number, true, false or null")


_Name = Annotated[str, Field(pattern="^[a-z_]{1,30}$")]
_Numbers = dict[_Name, Annotated[Any, PlainValidator(_number)]]


class Exchange(NamedTuple):
    """One request as it was on the wire."""

    ended_s: float
    took_s: float
    function: int
    address: int
    size: int
    registers: list[int]  # those written, or those read
    exception: int | None  # 0 where no reply came


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, frozen=True)


class Request(_Strict):
    at_s: _Seconds  # when it ended, from the start of the trace
    took_s: _Seconds
    function: Literal[3, 4, 6, 16]
    address: _Word
    count: int = Field(ge=1, le=MOST_REGISTERS)
    written: list[_Word] = []
    changed: Runs = {}  # what a read showed that was not last read or written there
    exception: int | None = Field(None, ge=0, le=255)

    @property
    def is_write(self) -> bool:
        return self.function not in (HOLDING, INPUT)

    @property
    def places(self) -> list[Place]:
        return places(self.function, self.address, self.count)

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if len(self.written) != self.count * self.is_write:
            raise ValueError("written does not fit function and count")
        asked = range(self.address, self.address + self.count * (not self.is_write))
        if not all(address in asked for address in from_runs(self.changed, "changed")):
            raise ValueError("changed has a register that was not read")
        return self


class Trace(_Strict):
    version: Literal[1]
    device: str = Field(max_length=1000)
    unit_id: int = Field(ge=0, le=255)
    settings: _Numbers  # those of the site file that shape a probe
    findings: _Numbers
    requests: list[Request] = Field(min_length=1)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        times_s = [request.at_s for request in self.requests]
        if times_s != sorted(times_s):
            raise ValueError("the requests are not in the order of their at_s")
        return self

    def to_document(self) -> dict[str, Any]:
        return self.model_dump(exclude_defaults=True)


def from_document(document: object) -> Trace:
    """Raises ValueError with the key and the fix."""
    try:
        return Trace.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(repr(part)[:40].strip("'") for part in ("trace", *first["loc"]))
        problem = first["msg"].removeprefix("Value error, ")
        raise ValueError(
            f"{key}: {problem}. Give the file as edge-controller probe --trace saved it"
        ) from None


def places(function: int, address: int, count: int) -> list[Place]:
    space = INPUT if function == INPUT else HOLDING
    return [(space, at) for at in range(address, address + count)]


def requests_of(exchanges: Iterable[Exchange], harmless: Container[Place]) -> Iterator[Request]:
    """Any register that is not known to be harmless reads 0."""
    known: dict[Place, int] = {}
    start_s = None
    for each in exchanges:
        start_s = each.ended_s if start_s is None else start_s
        is_write = each.function not in (HOLDING, INPUT)
        pairs = zip(places(each.function, each.address, each.size), each.registers, strict=False)
        words = {place: word if is_write or place in harmless else 0 for place, word in pairs}
        yield Request.model_validate(
            {
                "at_s": round(each.ended_s - start_s, 3),
                "took_s": round(each.took_s, 3),
                "function": each.function,
                "address": each.address,
                "count": each.size,
                "written": each.registers if is_write else [],
                "changed": {} if is_write else _changed(known, words),
                "exception": each.exception,
            }
        )
        if each.exception is None:
            known |= words


def _changed(known: Mapping[Place, int], words: Mapping[Place, int]) -> Runs:
    return to_runs({place[1]: word for place, word in words.items() if known.get(place) != word})
