"""A device that a map has recognised, and what its registers mean as they were last read."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from sunspec_maps.device import Nameplate
from sunspec_maps.discovery import Read, Reply
from sunspec_maps.makers.reads import Counts, Span, survey
from sunspec_maps.makers.schema import MEASURED, RATINGS, Ranges, RegisterMap, SetUp, When
from sunspec_maps.measurements import Measurement

Group = Literal["measurements", "battery", "controls", "set-up"]  # each is read at its own pace


class Missing(NamedTuple):
    item: SetUp
    address: int
    shown: float | None

    def __str__(self) -> str:
        at = f"0x{self.address:X}" if self.address >= 0xE000 else self.address  # as in the manuals
        now = "cannot be read" if self.shown is None else f"holds {self.shown:g}"
        return f"{self.item.text} (register {at} {now})"


class BatteryState(NamedTuple):
    discharging: bool | None
    charging_w: float | None
    charge_pu: float | None
    capacity_wh: float | None


@dataclass(slots=True)
class MappedRegisters:
    table: RegisterMap
    counts: Counts
    spans: dict[Group, list[Span]]

    @property
    def model(self) -> str | None:
        model = self.counts.get("model")
        return model if isinstance(model, str | None) else f"type 0x{int(model):04X}"

    @property
    def title(self) -> str:
        return f"{self.table.manufacturer} {self.model or ''}".strip()

    def count(self, name: str) -> float | None:
        count = self.counts.get(name)
        return None if isinstance(count, str) else count

    def unit_size(self, name: str) -> float | None:
        """The watts, vars or volts in one count."""
        register = self.table.registers[name]
        if register.share_of is None:
            return register.scale
        whole = self.value(register.share_of)
        return register.scale * abs(whole) if whole else None

    def value(self, name: str) -> float | None:
        if (register := self.table.registers.get(name)) is None:
            return None
        if self.count(name) is None and register.or_else:
            name = register.or_else
        count, size = self.count(name), self.unit_size(name)
        return None if count is None or size is None else round(count * size, 6)

    def holds(self, when: When) -> bool:
        """Conditions are on counts, as the manuals give them."""
        return all(
            str(self.counts.get(name) or "").startswith(wanted)
            if isinstance(wanted, str)
            else within(self.count(name), wanted)
            for name, wanted in when.items()
        )

    def nameplate(self) -> Nameplate:
        found = {name: abs(self.value(name) or 0) or None for name in RATINGS[:4]}
        return Nameplate(**found)

    def measurement(self) -> Measurement:
        wiring = next((w.phases for w in self.table.wiring if self.holds(w.when)), {})
        volts = {p: v for p, name in wiring.items() if (v := self.value(name)) is not None}
        hz = self.value("frequency_hz")
        return Measurement(
            voltage_v={phase: v for phase, v in volts.items() if len(phase) == 1},
            voltage_ll_v={pair: v for pair, v in volts.items() if len(pair) == 2},
            p_w=self.value("p_w"),
            q_var=self.value("q_var"),
            frequency_hz=hz / 10 if hz and hz > 400 else hz,  # a dongle may give a digit more
            energy_wh=None,
            state=self._state(),
        )

    def battery(self) -> BatteryState | None:
        """All of its batteries as one."""
        there = [table for table in self.table.battery if self.holds(table.when)]
        if not there:
            return None

        def values(key: str) -> list[float]:
            names = {name for table in there if (name := getattr(table, key))}
            return [value for name in names if (value := self.value(name)) is not None]

        watts, charges, sizes = values("charging_w"), values("charge_pu"), values("capacity_wh")
        shown = [
            self.holds(when)
            for table in there
            if (when := table.discharging) and None not in map(self.count, when)
        ]
        return BatteryState(
            discharging=any(shown) or sum(watts) < 0 if shown or watts else None,
            charging_w=sum(watts) if watts else None,
            charge_pu=sum(charges) / len(charges) if charges else None,
            capacity_wh=sum(sizes) or None,
        )

    def why_monitor_only(self) -> str | None:
        """Whatever its set-up."""
        table = self.table
        if table.steering and not self.holds(table.steering.when):
            return table.steering.otherwise
        if not table.functions:
            return "its map has neither [cap] nor [vars]"
        if all(self.count(function.to) is None for function in table.functions):
            return "it does not give its control registers"
        return None

    def missing_set_up(self) -> list[Missing]:
        items = [] if self.why_monitor_only() else self.table.set_up
        return [
            Missing(item, self.table.registers[item.of].address, shown)
            for item in items
            if not within(shown := self.count(item.of), item.wanted)
            and (shown is not None or item.needed_for != "nothing")
        ]

    def own_modes(self) -> list[str]:
        return [mode.name for mode in self.table.own_mode if self.holds(mode.when)]

    def _state(self) -> str | None:
        """In SunSpec's words."""
        states, code = self.table.states, self.count("state")
        if states is None or code is None:
            return None
        if within(code, states.running):
            return "RUNNING"
        return "SLEEPING" if within(code, states.asleep) else "FAULT"


def within(count: float | None, ranges: Ranges) -> bool:
    return count is not None and any(low <= count <= high for low, high in ranges)


def recognise(table: RegisterMap) -> Generator[Read, Reply, MappedRegisters | None]:
    """By reads alone. None if the device is not of this map."""
    found = MappedRegisters(table, {}, {})
    found.counts |= (yield from survey(table, table.recognise))[0]
    if not found.holds(table.recognise):
        return None
    fixed = [name for name in (*RATINGS, "model") if name in table.registers]
    fixed += [name for battery in table.battery for name in battery.when]
    fixed += table.steering.when if table.steering else ()
    found.counts |= (yield from survey(table, set(fixed) - found.counts.keys()))[0]
    for group, names in _groups(found).items():
        counts, spans = yield from survey(table, names)
        absent = [table.registers[name].or_else for name in names if counts[name] is None]
        if stand_ins := [name for name in absent if name]:
            present = [name for name in names if counts[name] is not None]
            more, spans = yield from survey(table, present + stand_ins)
            counts |= more
        found.counts |= counts
        found.spans[group] = spans
    return found


def _groups(found: MappedRegisters) -> dict[Group, list[str]]:
    table, cap = found.table, found.table.cap
    measured = [name for name in MEASURED if name in table.registers]
    measured += [name for wiring in table.wiring for name in wiring.phases.values()]
    batteries = [battery for battery in table.battery if found.holds(battery.when)]
    groups: dict[Group, list[str]] = {
        "measurements": measured,
        "battery": [name for battery in batteries for name in battery.names],
    }
    set_up = [name for wiring in table.wiring for name in wiring.when]
    if not table.steering or found.holds(table.steering.when):
        controls = [name for function in table.functions for name in (function.to, *function.twins)]
        controls += [cap.switch] if cap and cap.switch else []
        groups["controls"] = controls
        set_up += [item.of for item in table.set_up] + (cap.ceilings if cap else [])
        set_up += [name for mode in table.own_mode for name in mode.when]
        set_up += ["timer_s"] * ("timer_s" in table.registers)
    wholes = (register.share_of for register in table.registers.values())
    set_up += [name for name in wholes if name and name not in found.counts]
    return groups | {"set-up": [name for name in set_up if name not in measured]}
