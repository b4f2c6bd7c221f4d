"""The cap or the vars of a mapped inverter, beside other masters: what to write next. No I/O.

A twin is another register for the same thing, and of the two the one that was written last holds.
"""

import math
from typing import NamedTuple

from edge_controller.drivers.mapped.ownership import News, Ownership, is_marked
from edge_controller.drivers.quarrel import Quarrel
from edge_controller.site.state_file import part_of
from sunspec_maps.makers.device import MappedRegisters
from sunspec_maps.makers.schema import Cap, Function

_ROUNDING_W, _ROUNDING_PU = 100.0, 0.01  # the most by which a device may round a set-point
_NO_LIMIT_PU = 0.995


class Plan(NamedTuple):
    raw: int
    releases: bool


class MappedFunction:
    """It outlasts a scan. Amounts are watts or vars, with the device's own sign."""

    def __init__(self, table: Function, saved: dict[str, int], lag_s: float) -> None:
        self.table, self.is_cap, self._lag_s = table, isinstance(table, Cap), lag_s
        self.owned, self.quarrel = Ownership(saved, lag_s), Quarrel()
        self._twins = part_of(saved, "twin")  # those that hold another master's value
        self._unreal = part_of(saved, "unreal")  # values that read as a command, and are none
        self._apart = bool(saved.get("apart"))  # its twins have been seen not to follow our value
        self._unreal_ceilings: dict[str, float | None] = {}
        self.switch_found = saved.get("switch")  # while we have switched the limit on
        self.switched_at_s = -math.inf
        self._shown: dict[str, int] = {}
        self._switch_off = False

    def attach(self, registers: MappedRegisters, w_max: float) -> None:
        self._registers, self._w_max = registers, w_max

    @property
    def switch(self) -> str | None:
        return self.table.switch if isinstance(self.table, Cap) else None

    @property
    def needs_switch(self) -> bool:
        return self._switch_off

    @property
    def hidden(self) -> bool:
        return self.table.to not in self._shown

    @property
    def shown_amount(self) -> float:
        return self._amount(self.table.to, self._shown[self.table.to])

    def observe(self, now_s: float) -> News:
        """Take the registers as they have just been read."""
        to, owned, before = self.table.to, self.owned, self._shown
        self._shown = shown = {
            name: round(count * self._fineness(name))
            for name in (to, *self.table.twins)
            if (count := self._registers.count(name)) is not None and self._size(name)
        }
        if to not in shown:
            return News.NONE
        held, was_ours = owned.value, bool(owned)
        news = owned.observe(shown[to], self._w_max / self._size(to), self._near(to), now_s)
        looser = not self.is_cap or held is None or shown[to] > held
        self._unreal = {n: raw for n, raw in self._unreal.items() if shown.get(n) == raw}
        lagging = now_s < owned.written_at_s + self._lag_s
        may_mirror = was_ours and not self._apart and (lagging or shown[to] != before.get(to))
        if owned and owned.confirmed and not lagging and shown == before:
            self._apart |= not any(map(self._mirrors, shown.keys() - {to}))
        for name in shown.keys() - {to}:
            raw, theirs = shown[name], self._twins.get(name)
            if raw in (theirs, before.get(name)):
                continue
            self._twins.pop(name, None)
            stands = not self.is_idle(name, raw) and name not in self._unreal
            if stands and not (may_mirror and self._mirrors(name)):
                self._twins[name] = raw
            if owned.value is not None and (theirs is not None or name in self._twins):
                looser = not self.is_cap or self._amount(name, raw) > self.shown_amount
                owned.value, news = None, News.CHANGED
        if self._observe_switch(now_s) and owned.value is not None:
            owned.value, news, looser = None, News.CHANGED, True
        if news is News.CHANGED and looser:  # to want less than we do is no quarrel
            self.quarrel.lifted(now_s)
        return news

    def standing(self) -> dict[str, float]:
        """Other masters' commands, by register."""
        to = self.table.to
        if to not in self._shown or self._switch_off:
            return {}
        raws = self._twins | {to: self._shown[to] if self.owned.found is None else self.owned.found}
        return {
            name: self._amount(name, raw)
            for name, raw in raws.items()
            if not self.is_idle(name, raw) and self._unreal.get(name) != raw
        }

    def limits_w(self) -> dict[str, float]:
        """Of a cap: those, and the limits that act beside it whatever we write."""
        limits_w, registers = self.standing(), self._registers
        for name in self.table.ceilings if isinstance(self.table, Cap) else ():
            watts = registers.value(name)
            doubted = self._unreal_ceilings.get(name) == watts
            if watts is not None and watts < _NO_LIMIT_PU * self._w_max and not doubted:
                limits_w[name] = watts
        return limits_w

    def disbelieve(self, name: str) -> None:
        """The output has shown that this limit is not in force."""
        if name in self._shown:
            self._unreal[name] = self._shown[name]
        else:
            self._unreal_ceilings[name] = self._registers.value(name)
        self._twins.pop(name, None)

    def plan(self, amount: float | None, now_s: float) -> Plan | None:
        """What its register should hold. None asks for nothing of ours."""
        to, found, standing = self.table.to, self.owned.found, self.standing()
        if to not in self._shown:
            return None
        if amount is not None and not self.quarrel.gives_way(now_s):
            raw = self._raw_for(amount)
            limits_w = self.limits_w().values() if self.is_cap else ()
            below = all(self._amount(to, raw) < limit_w for limit_w in limits_w)
            if below and not self.is_idle(to, raw):
                return Plan(raw, releases=False)
        if found is None:
            return None
        twins = [amount for name, amount in standing.items() if name != to]
        if twins and not self.is_cap:
            return None  # even a 0 would end their command
        if twins and (limit := math.floor(min(twins) / self._size(to))) < found:
            # More would lift their limit. Ours is put back once theirs has ended.
            return Plan(limit, releases=True) if self._shown[to] < limit else None
        return Plan(found, releases=True)

    def intend(self, raw: int, now_s: float) -> None:
        to = self.table.to
        if self._switch_off:  # what the registers hold was not in force, and must not come to be
            self._unreal = dict(self._shown)
            self._twins.clear()
        self.owned.intend(raw, self.idle(to) if to in self._unreal else self._shown[to], now_s)

    def switching_on(self, now_s: float) -> None:
        if self.switch_found is None:
            self.switch_found = int(self._registers.count(self.switch or "") or 0)
        self.switched_at_s = now_s

    def switched_on(self) -> None:
        self._switch_off = False

    def idle(self, name: str) -> int:
        if not self.is_cap:
            return 0
        registers = self._registers
        whole = registers.value(registers.table.registers[name].share_of or "w_max") or self._w_max
        return round(whole / self._size(name))

    def is_idle(self, name: str, raw: int) -> bool:
        if not self.is_cap:
            return raw == 0
        rated_w = self._registers.value("rated_w")
        full = (
            name != self.table.to and rated_w and self._amount(name, raw) >= _NO_LIMIT_PU * rated_w
        )
        return raw >= self.idle(name) or bool(full)

    def not_idle(self) -> list[str]:
        return [name for name, raw in self._shown.items() if not self.is_idle(name, raw)]

    def count(self, name: str, raw: int) -> float:
        return raw / self._fineness(name)

    def entries(self, with_values: bool) -> dict[str, int]:
        entries = self.owned.entries(with_values)
        if entries:
            entries |= {"apart": 1} if self._apart and self.table.twins else {}
            entries |= {f"twin.{name}": raw for name, raw in self._twins.items()}
            entries |= {f"unreal.{name}": raw for name, raw in self._unreal.items()}
        return entries | ({} if self.switch_found is None else {"switch": self.switch_found})

    def _observe_switch(self, now_s: float) -> bool:
        """Whether somebody has switched it off."""
        if not isinstance(table := self.table, Cap) or not table.switch:
            return False
        count, was_off = self._registers.count(table.switch), self._switch_off
        if count is not None and now_s > self.switched_at_s + self._lag_s:
            self._switch_off = count != table.switch_on
            self.switch_found = None if self._switch_off else self.switch_found
        return self._switch_off and not was_off

    def _mirrors(self, name: str) -> bool:
        """Some devices show one limit in each of its registers."""
        to, amount = self.table.to, self._amount(name, self._shown[name])
        slack = self._near(to) * self._size(to) * self.owned.rounds + self._size(name)
        return abs(self.shown_amount - amount) <= slack

    def _raw_for(self, amount: float) -> int:
        """The nearest marked value on the gentle side."""
        size = self._size(self.table.to)
        raw = round(amount / size)
        while not is_marked(raw, self._w_max / size) and (raw or self.is_cap):
            raw += 1 if self.is_cap or raw < 0 else -1
        return max(raw, 1) if self.is_cap else raw

    def _fineness(self, name: str) -> int:
        """A float is kept as a whole number of hundredths."""
        return 100 if self._registers.table.registers[name].type == "f32" else 1

    def _size(self, name: str) -> float:
        return (self._registers.unit_size(name) or 0.0) / self._fineness(name)

    def _amount(self, name: str, raw: int) -> float:
        return raw * self._size(name)

    def _near(self, name: str) -> float:
        return max(_ROUNDING_W, _ROUNDING_PU * self._w_max) / self._size(name)
