"""The writes that command vars and cap watts, through model 123 or 704."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from sunspec_maps.codec import Block, decode, encode
from sunspec_maps.device import Device, Nameplate
from sunspec_maps.models import CONTROL_MODELS
from sunspec_maps.vendors import Profile, VarBase

Registers = dict[str, int]  # by point, with no scale factor applied


class Write(NamedTuple):
    point: str
    address: int
    registers: list[int]


@dataclass(frozen=True, slots=True, kw_only=True)
class Function:
    """The points of one control function."""

    enable: str
    timer: str
    revert_enable: str | None = None  # what `enable` becomes when the timer runs out
    delays: tuple[str, ...] = ()  # a random wait before a value applies, and its ramp time
    priority: str | None = None
    mode: str | None = None
    values: Mapping[str | None, str]  # the point that each mode reads, best mode first


CAP = {
    123: Function(
        enable="WMaxLim_Ena",
        timer="WMaxLimPct_RvrtTms",
        delays=("WMaxLimPct_WinTms", "WMaxLimPct_RmpTms"),
        values={None: "WMaxLimPct"},
    ),
    704: Function(
        enable="WMaxLimPctEna",
        timer="WMaxLimPctRvrtTms",
        revert_enable="WMaxLimPctEnaRvrt",
        values={None: "WMaxLimPct"},
    ),
}
VARS = {
    123: Function(
        enable="VArPct_Ena",
        timer="VArPct_RvrtTms",
        delays=("VArPct_WinTms", "VArPct_RmpTms"),
        mode="VArPct_Mod",
        values={"WMax": "VArWMaxPct", "VArMax": "VArMaxPct"},
    ),
    704: Function(
        enable="VarSetEna",
        timer="VarSetRvrtTms",
        revert_enable="VarSetEnaRvrt",
        priority="VarSetPri",
        mode="VarSetMod",
        values={
            "VARS": "VarSet",
            "W_MAX_PCT": "VarSetPct",
            "VAR_MAX_PCT": "VarSetPct",
            "VA_MAX_PCT": "VarSetPct",
        },
    ),
}
_BASES: dict[str | None, VarBase] = {
    None: "w_max",
    "WMax": "w_max",
    "W_MAX_PCT": "w_max",
    "VArMax": "var_max",
    "VAR_MAX_PCT": "var_max",
    "VA_MAX_PCT": "va_max",
    "VARS": "vars",
}


def unit_size(mode: str | None, nameplate: Nameplate, absorbing: bool) -> float | None:
    """The watts or vars in one unit of the value point, or None if the nameplate does not say."""
    hundred = {
        "vars": 100.0,
        "var_max": nameplate.var_absorb_max if absorbing else nameplate.var_inject_max,
        "va_max": nameplate.va_max,
        "w_max": nameplate.w_max,
    }.get(_BASES.get(mode, ""))
    return hundred / 100 if hundred else None


@dataclass(frozen=True, kw_only=True)
class Channel:
    """One function of one device, in the mode that we drive it in. Amounts are watts or vars."""

    block: Block
    function: Function
    mode: str | None
    nameplate: Nameplate
    profile: Profile

    @property
    def is_cap(self) -> bool:
        return self.function.mode is None

    @property
    def has_timer(self) -> bool:
        return self.profile.timer and self.block.value(self.function.timer) is not None

    @property
    def reads_enabled(self) -> bool:
        return self.block.symbol(self.function.enable) == "ENABLED"

    @property
    def value_point(self) -> str:
        return self.function.values[self.mode]

    @property
    def revert_point(self) -> str | None:
        """What the value point becomes when the timer runs out."""
        return f"{self.value_point}Rvrt" if self.function.revert_enable else None

    @cached_property
    def setting_points(self) -> list[str]:
        """Those that it implements, in the order in which to set them."""
        f = self.function
        names = (*f.delays, f.priority, f.mode, self.revert_point, f.revert_enable, f.timer)
        return [name for name in names if name and self.block.value(name) is not None]

    @property
    def is_whole(self) -> bool:
        """Whether the registers at hand still hold all that they did."""
        names = (self.value_point, self.function.enable, *self.setting_points)
        return all(self.block.value(name) is not None for name in names)

    @cached_property
    def idle(self) -> int:
        return self._raw(self.value_point, 100 if self.is_cap else 0)

    @property
    def mode_raw(self) -> int | None:
        mode = self.function.mode
        return self._raw(mode, self.mode) if mode and self.mode else None

    @property
    def delay_s(self) -> float:
        return sum(self.block.value(name) or 0 for name in self.function.delays)

    def read(self) -> Registers:
        names = (self.value_point, self.function.enable, *self.setting_points)
        return {name: self._number(name, self.block.raw(name)) for name in names}

    def percent(self, raw: int) -> float:
        """Of a cap."""
        return 100 * raw / self.idle

    def is_idle(self, raw: int) -> bool:
        return raw >= self.idle if self.is_cap else raw == 0

    def raw_for(self, amount: float) -> int:
        """The nearest marked value on the gentle side."""
        size = unit_size(self.mode, self.nameplate, absorbing=amount < 0)
        assert size  # or there would be no channel
        number = amount / size * (1 if self.is_cap else self.profile.command_sign)
        raw = self._raw(self.value_point, number if self.mode == "VARS" else _percent(number))
        fine = self._is_fine
        while not self._is_marked(raw, fine):
            raw += 1 if self.is_cap or raw < 0 else -1
        return min(raw, self.idle) if self.is_cap else raw

    def is_marked(self, raw: int) -> bool:
        """People write round numbers. We never do, so that ours can be told after a crash."""
        return self._is_marked(raw, self._is_fine)

    def is_near(self, raw: int, written: int) -> bool:
        """As it would be on a device that keeps only whole percents."""
        return self.mode != "VARS" and abs(raw - written) <= self._raw(self.value_point, 1)

    def settings(self, revert_s: int, standing: Registers | None) -> Registers:
        """What we need. `standing` is another master's command, to return to after our death."""
        f, revert = self.function, self.revert_point
        if standing and f.mode in standing and standing[f.mode] != self.mode_raw:
            standing = None  # its value would mean something else in our mode
        # Where the timer can only disable, it would lift their limit.
        lifts = standing and self.is_cap and revert not in self.setting_points
        wanted: dict[str | None, int | str | None] = {
            **dict.fromkeys(f.delays, 0),
            revert: standing[self.value_point] if standing else self.idle,
            f.revert_enable: int(bool(standing)),
            f.timer: 0 if lifts else revert_s,
            f.priority: f.priority and self._raw(f.priority, "REACTIVE"),
            f.mode: self.mode_raw,
        }
        return {name: int(wanted[name] or 0) for name in self.setting_points}

    def command(self, raw: int, enabled: bool, may_lapse: bool) -> list[tuple[str, int]]:
        """A value with its enable, by point. `may_lapse` allows a moment with no limit."""
        value, enable = [(self.value_point, raw)], [(self.function.enable, 1)]
        if self.profile.enable == "once" and enabled:
            enable = []
        elif self.profile.enable == "toggle" and enabled and may_lapse:
            enable.insert(0, (self.function.enable, 0))
        return value + enable if self.profile.write_order == "value-first" else enable + value

    def clear(self) -> list[Write]:
        """End anybody's command. The idle value covers devices that ignore the enable."""
        idle = self.write(self.value_point, self.idle)
        if self.is_cap and self.profile.keep_cap_enabled:
            return [idle]
        return [idle, self.write(self.function.enable, 0)]

    def write(self, name: str, raw: int) -> Write:
        return Write(name, self.block.address_of(name), encode(self.block.model.points[name], raw))

    @property
    def _is_fine(self) -> bool:
        return self.mode != "VARS" and self._raw(self.value_point, 1) >= 100

    def _is_marked(self, raw: int, fine: bool) -> bool:
        if raw == 0:
            return not self.is_cap
        return abs(raw) % 10 == 7 if fine else raw % 5 != 0

    def _raw(self, name: str, value: float | str) -> int:
        return self._number(name, self.block.encode(name, value))

    def _number(self, name: str, registers: list[int]) -> int:
        return int(decode(self.block.model.points[name], registers) or 0)


def _percent(number: float) -> float:
    return min(max(number, -100.0), 100.0)


class Controls(NamedTuple):
    """What a device can be told. Both channels go through the one model."""

    vars: Channel | None = None
    cap: Channel | None = None

    @property
    def channels(self) -> list[Channel]:
        return [channel for channel in self if channel]


def controls(device: Device, nameplate: Nameplate, profile: Profile) -> Controls:
    """The channels of the control model that can do most on this device."""
    options = [
        Controls(
            _channel(block, VARS[model_id], nameplate, profile),
            _channel(block, CAP[model_id], nameplate, profile),
        )
        for model_id in CONTROL_MODELS
        if profile.writable and (block := device.blocks.get(model_id))
    ]
    return max(
        options,
        key=lambda option: (len(option.channels), sum(c.has_timer for c in option.channels)),
        default=Controls(),
    )


def _channel(
    block: Block, function: Function, nameplate: Nameplate, profile: Profile
) -> Channel | None:
    if block.value(function.enable) is None:
        return None
    usable = [
        mode
        for mode, name in function.values.items()
        if block.value(name) is not None
        and unit_size(mode, nameplate, absorbing=True)
        and unit_size(mode, nameplate, absorbing=False)
        and _holds_a_percentage(block, mode, name)
    ]
    if not usable:
        return None
    # The profile's base, or else the mode that is set already, since that may be read-only.
    present = block.symbol(function.mode) if function.mode else None
    mode = max(usable, key=lambda mode: (_BASES[mode] == profile.var_base, mode == present))
    return Channel(block=block, function=function, mode=mode, nameplate=nameplate, profile=profile)


def _holds_a_percentage(block: Block, mode: str | None, name: str) -> bool:
    """A wild scale factor would round every set-point to nothing, or overflow."""
    factor = block.value(block.model.points[name].scale_factor or "")
    return factor is not None and (mode == "VARS" or -2 <= factor <= 0)
