"""The writes that command vars and cap watts, through model 123 or 704."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from sunspec_maps.codec import Block
from sunspec_maps.device import Device, Nameplate
from sunspec_maps.models import CONTROL_MODELS
from sunspec_maps.vendors import Profile, VarBase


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


@dataclass(frozen=True, slots=True, kw_only=True)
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
    def reads_in_force(self) -> bool:
        """Whether the registers show something that a release would undo."""
        idle = self.is_cap and (self.block.value(self._value_point) or 0) >= 100
        return self.reads_enabled and not idle

    def set_up(self, revert_s: int) -> list[Write]:
        """The settings that differ from what we need. Others may be read-only or kept in flash."""
        function = self.function
        wanted: dict[str | None, float | str] = {
            **dict.fromkeys(function.delays, 0),
            function.revert_enable: "DISABLED",
            function.timer: revert_s,
            function.priority: "REACTIVE",
            function.mode: self.mode or 0,
        }
        return [
            self._write(name, value)
            for name, value in wanted.items()
            if name
            and self.block.value(name) is not None
            and self.block.raw(name) != self.block.encode(name, value)
        ]

    def undo_set_up(self, before: Block) -> list[Write]:
        """The writes that put the settings back as they were."""
        f = self.function
        return [
            Write(name, before.address_of(name), before.raw(name))
            for name in (*f.delays, f.revert_enable, f.timer, f.priority, f.mode)
            if name and before.value(name) is not None and before.raw(name) != self.block.raw(name)
        ]

    def value(self, amount: float) -> Write:
        size = unit_size(self.mode, self.nameplate, absorbing=amount < 0)
        assert size  # or there would be no channel
        number = amount / size * (1 if self.is_cap else self.profile.command_sign)
        return self._write(self._value_point, number if self.mode == "VARS" else _percent(number))

    def command(self, value: Write, first: bool) -> list[Write]:
        """A value with its enable. `first` is for a function that is not enabled yet."""
        enable = [self._write(self.function.enable, "ENABLED")]
        if self.profile.enable == "once" and not first:
            enable = []
        elif self.profile.enable == "toggle" and not first:
            enable.insert(0, self._write(self.function.enable, "DISABLED"))
        return [value, *enable] if self.profile.write_order == "value-first" else [*enable, value]

    def release(self) -> list[Write]:
        """Hand the function back. The idle value covers devices that ignore the enable."""
        idle = self._write(self._value_point, 100 if self.is_cap else 0)
        if self.is_cap and self.profile.keep_cap_enabled:
            return [idle]
        return [idle, self._write(self.function.enable, "DISABLED")]

    @property
    def _value_point(self) -> str:
        return self.function.values[self.mode]

    def _write(self, name: str, value: float | str) -> Write:
        return Write(name, self.block.address_of(name), self.block.encode(name, value))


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
