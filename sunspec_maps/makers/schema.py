"""What a map holds. A field's `description` is the fix in the message for a mistake."""

import unicodedata
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator

from sunspec_maps.vendors import Profile

Ranges = tuple[tuple[float, float], ...]
Phase = Literal["A", "B", "C", "AB", "BC", "CA"]
_SIZES = {"u16": 1, "i16": 1, "u32": 2, "i32": 2, "f32": 2}
_NAME = "the name of one of [registers]"
_VALUES = "numbers and ranges, such as [0, [0x200, 0x202]]"
_WHEN = f'a table of registers, each with {_VALUES}, or text that it starts with: "SUN"'


def _ranges(value: object) -> Ranges:
    items = value if isinstance(value, list) else [value]
    pairs: list[Any] = [item if isinstance(item, list) else [item, item] for item in items]
    if not all(
        len(pair) == 2 and all(type(end) in (int, float) for end in pair) and pair[0] <= pair[1]
        for pair in pairs
    ):
        raise ValueError("must be a list of numbers, and of pairs from low to high")
    return tuple((low, high) for low, high in pairs)


def _text_or_ranges(value: object) -> str | Ranges:
    return value if isinstance(value, str) else _ranges(value)


def _printable(value: object) -> str:
    """It may have been pasted from a manual, and ends up in a terminal and in the log."""
    if not isinstance(value, str) or len(value) > 400:
        raise ValueError("must be a text of at most 400 characters")
    words = unicodedata.normalize("NFKC", value).split()
    return "".join(filter(str.isprintable, " ".join(words)))


Values = Annotated[Ranges, PlainValidator(_ranges)]
When = dict[str, Annotated[str | Ranges, PlainValidator(_text_or_ranges)]]
Text = Annotated[str, PlainValidator(_printable)]


class _Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )


class Register(_Table):
    address: int = Field(ge=0, le=0xFFFF, description="a zero-based address, from 0 to 65535")
    type: Literal["u16", "i16", "u32", "i32", "f32", "text"] = Field(
        description="one of u16, i16, u32, i32, f32 and text"
    )
    space: Literal["holding", "input"] = Field("holding", description="holding or input")
    kept: Literal["read", "volatile", "stored"] = Field(
        "read", description="read, or for one that can be written, volatile or stored"
    )
    scale: float = Field(1.0, ge=-1e6, le=1e6, description="the size of one count, such as 0.1")
    share_of: str | None = Field(None, description=_NAME)
    length: int = Field(1, ge=1, le=64, description="the registers of a text, from 1 to 64")
    mask: int = Field(0xFFFFFFFF, ge=1, description="the bits that count, such as 0x4")
    or_else: str | None = Field(None, description=_NAME)

    @property
    def size(self) -> int:
        return _SIZES.get(self.type, self.length)

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if not self.scale:
            raise ValueError("scale is 0. Give the size of one count, such as 0.1.")
        if self.address + self.size > 0x10000:
            raise ValueError("it runs past address 65535. Check its address.")
        if self.space == "input" and self.kept != "read":
            raise ValueError("an input register cannot be written. Remove kept.")
        return self


class Wiring(_Table):
    when: When = Field({}, description=_WHEN)
    phases: dict[Phase, str] = Field(
        min_length=1, description='each phase\'s register, such as { A = "volts" }'
    )


class States(_Table):
    running: Values = Field(description=_VALUES)
    asleep: Values = Field((), description=_VALUES)


class Steering(_Table):
    when: When = Field(description=_WHEN)
    otherwise: Text = Field(description="why such a device can only be monitored")


class Function(_Table):
    to: str = Field(description=_NAME)
    twins: list[str] = Field([], max_length=8, description="names of [registers]")


class Cap(Function):
    ceilings: list[str] = Field([], max_length=8, description="names of [registers]")
    switch: str | None = Field(None, description=_NAME)
    switch_on: int = Field(1, ge=0, le=0xFFFF, description="what the switch holds while it is on")


class Vars(Function):
    sign: Literal[1, -1] = Field(1, description="1 if positive vars inject, or -1")
    negative: bool = Field(True, description="false if it takes no value under 0")


class SetUp(_Table):
    of: str = Field(description=_NAME)
    wanted: Values = Field(description=_VALUES)
    text: Text = Field(description='what to tell the installer, such as "dynamic control on: 1"')
    needed_for: Literal["all", "cap", "vars", "nothing"] = Field(
        "all", description="all, cap, vars or nothing"
    )


class OwnMode(_Table):
    name: Text = Field(description='a name, such as "volt-var"')
    when: When = Field(min_length=1, description=_WHEN)


class BatteryTable(_Table):
    when: When = Field(min_length=1, description=_WHEN)
    discharging: When | None = Field(None, description=_WHEN)
    charging_w: str | None = Field(None, description=_NAME)
    charge_pu: str | None = Field(None, description=_NAME)
    capacity_wh: str | None = Field(None, description=_NAME)

    @property
    def names(self) -> list[str]:
        named = (self.charging_w, self.charge_pu, self.capacity_wh)
        return [*(self.discharging or ()), *filter(None, named)]


class Link(_Table):
    timeout_s: float = Field(3.0, ge=0.05, le=30, description="0.05 to 30 seconds")
    request_gap_s: float = Field(0.0, ge=0, le=10, description="0 to 10 seconds")
    connect_wait_s: float = Field(0.0, ge=0, le=10, description="0 to 10 seconds")
    most_registers: int = Field(125, ge=2, le=125, description="2 to 125")
    write_function: Literal[6, 16] = Field(16, description="6 or 16")
    no_permission: int | None = Field(None, ge=1, le=255, description="a Modbus exception code")


class RegisterMap(_Table):
    name: Text = Field(description='a short name, such as "acme"')
    manufacturer: Text = Field(description="the maker's name")
    note: Text = Field("", description="a sentence for scan to show")
    by_hand: list[Text] = Field([], max_length=20, description="set-up that no register shows")
    sunspec: bool = Field(False, description="true if its readings come from SunSpec models")
    word_order: Literal["high-first", "low-first"] = Field(description="high-first or low-first")
    link: Link = Field(default_factory=Link)
    registers: dict[str, Register] = Field(
        min_length=1, max_length=200, description='each as { address = 30000, type = "u16" }'
    )
    recognise: When = Field({}, description=_WHEN)
    wiring: list[Wiring] = Field([], max_length=8, description="each a [[wiring]] table")
    states: States | None = None
    steering: Steering | None = None
    cap: Cap | None = None
    vars: Vars | None = None
    set_up: list[SetUp] = Field([], max_length=50, description="each a [[set_up]] table")
    own_mode: list[OwnMode] = Field([], max_length=20, description="each an [[own_mode]] table")
    battery: list[BatteryTable] = Field([], max_length=8, description="each a [[battery]] table")

    @property
    def functions(self) -> list[Function]:
        return [function for function in (self.cap, self.vars) if function]

    @property
    def wears(self) -> bool:
        """Whether to steer it writes to flash."""
        names = [*(f.to for f in self.functions), self.cap and self.cap.switch]
        return any(self.registers[name].kept == "stored" for name in names if name)

    @property
    def profile(self) -> Profile:
        link = self.link
        return Profile(
            name=self.name,
            write_function=link.write_function,
            command_sign=self.vars.sign if self.vars else 1,
            request_gap_s=link.request_gap_s,
            connect_wait_s=link.connect_wait_s,
            timeout_s=link.timeout_s,
            timer="timer_s" in self.registers and not self.wears,
            note=self.note,
        )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        registers = self.registers
        for key, name, text in self._references():
            if name not in registers:
                raise ValueError(f"{key} names {name[:40]!r}, which is not in [registers]. Add it.")
            if (registers[name].type == "text") != text:
                want = "text" if text else "a number"
                raise ValueError(f"{key} takes {name[:40]!r} for {want}. Check its type.")
        for name, register in registers.items():
            if register.size > self.link.most_registers:
                raise ValueError(f"{name[:40]!r} is longer than link.most_registers. Shorten it.")
            if register.share_of and registers[register.share_of].share_of:
                raise ValueError(f"{name[:40]!r} is a share of a share. Name a rating in share_of.")
        if not self.sunspec and not (self.recognise and self.wiring and "p_w" in registers):
            raise ValueError(
                "it needs [recognise], a [[wiring]] table and the register p_w, so that no other "
                "device is taken for it. Add them, or set sunspec = true."
            )
        if (self.states is None) == ("state" in registers):
            raise ValueError("give both of [states] and the register state, or neither.")
        self._check_writes()
        return self

    def _check_writes(self) -> None:
        written = [*(n for f in self.functions for n in (f.to, *f.twins))]
        written += [self.cap.switch] if self.cap and self.cap.switch else []
        if len({self.registers[name].address for name in written}) < len(written):
            raise ValueError("[cap] and [vars] write to one address twice. Give each its own.")
        for name in written:
            if self.registers[name].kept == "read":
                raise ValueError(
                    f"registers.{name[:40]} is written to, so it must say where that is kept. "
                    'Give kept = "stored", or "volatile" if the maker says so.'
                )
            if self.registers[name].scale < 0:
                raise ValueError(f"registers.{name[:40]}.scale is negative. Use vars.sign.")
        if self.vars and self.vars.negative and self.registers[self.vars.to].type[0] == "u":
            raise ValueError("vars.to is unsigned. Give its type as i16, or set negative = false.")

    def _references(self) -> Iterator[tuple[str, str, bool]]:
        """Each key that names a register, that name, and whether it must be a text."""
        conditions = [("recognise", self.recognise)]
        conditions += [("steering.when", self.steering.when)] if self.steering else []
        for key in ("wiring", "own_mode", "battery"):
            conditions += [(f"{key}.when", table.when) for table in getattr(self, key)]
        for key, when in conditions:
            yield from ((key, name, isinstance(wanted, str)) for name, wanted in when.items())
        named = {
            "wiring.phases": [name for table in self.wiring for name in table.phases.values()],
            "set_up.of": [item.of for item in self.set_up],
            "battery": [name for table in self.battery for name in table.names],
            "cap": [self.cap.to, *self.cap.twins, *self.cap.ceilings] if self.cap else [],
            "cap.switch": [self.cap.switch] if self.cap and self.cap.switch else [],
            "vars": [self.vars.to, *self.vars.twins] if self.vars else [],
            "share_of": [r.share_of for r in self.registers.values() if r.share_of],
            "or_else": [r.or_else for r in self.registers.values() if r.or_else],
            "registers": [name for name in (*MEASURED, *RATINGS) if name in self.registers],
        }
        yield from ((key, name, False) for key, names in named.items() for name in names)


# Registers with these names have that meaning, and so do model, serial and timer_s.
MEASURED = ("p_w", "q_var", "frequency_hz", "state")
RATINGS = ("w_max", "va_max", "var_inject_max", "var_absorb_max", "rated_w", "timer_s")
