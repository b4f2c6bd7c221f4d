"""One control function, the cap or the vars: take it, keep it, and put it back as it was."""

import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable

from edge_controller.drivers.modbus.bus import TransportError
from edge_controller.drivers.modbus.unit import RefusedError, Unit
from edge_controller.drivers.quarrel import Quarrel
from edge_controller.drivers.sunspec.ownership import LAG_S, Ownership
from sunspec_maps.controls import Channel, Registers

_SETTING_TRIES = 2  # a setting may be kept in flash, so one that will not stick is given up
_REFUSED_S = 5.0

Step = Callable[[], Awaitable[None]]


class Output:
    """It outlasts a new scan."""

    def __init__(self, saved: dict[str, int]) -> None:
        self.owned = Ownership(saved)
        self.value: int | None = None  # as last confirmed
        self.written_at_s = self.returned_at_s = self.retry_at_s = -math.inf
        self.timed = False  # the revert timer would undo our value
        self.problem: Exception | None = None
        self._tries: Counter[str] = Counter()  # by point, since it last read right
        self._retry_setting_at_s: dict[str, float] = {}
        self._refused: set[str] = set()
        self._quarrel = Quarrel()

    def rescanned(self) -> None:
        """The inverter may have restarted, so everything is written afresh."""
        self.value = None
        self._tries.clear()

    @property
    def gives_way(self) -> bool:
        return self._quarrel.gives_way(time.monotonic())

    @property
    def stuck(self) -> list[str]:
        """The settings that it refuses, or does not keep."""
        lost = {name for name, count in self._tries.items() if count > _SETTING_TRIES}
        return sorted(lost | self._refused)

    def standing(self, channel: Channel) -> Registers | None:
        """Another master's command, if one is enabled and real."""
        theirs, function = self.owned.theirs, channel.function
        if not theirs.get(function.enable) or self.owned.phantom is not None:
            return None
        other_mode = function.mode in theirs and theirs[function.mode] != channel.mode_raw
        return theirs if other_mode or not channel.is_idle(theirs[channel.value_point]) else None

    def observe(self, channel: Channel) -> None:
        now_s, held = time.monotonic(), self.value
        changed = self.owned.observe(channel, now_s)
        shown = self.owned.shown
        if changed or not self.owned.owns(channel.value_point):
            self.value = None
        if not changed or held is None:
            return
        if channel.is_cap and shown[channel.function.enable] and shown[channel.value_point] < held:
            return  # they want less than we do, which is no quarrel
        self._quarrel.lifted(now_s)

    async def command(
        self, unit: Unit, channel: Channel, raw: int, revert_s: int, save: Step, look: Step
    ) -> None:
        """The registers must just have been read. `save` and `look` save and read them anew."""
        standing = self.standing(channel)
        if not await self._set_up(unit, channel, revert_s, save, look):
            return
        if self.standing(channel) != standing:  # it came while we were setting up
            return
        value, enable, owned = channel.value_point, channel.function.enable, self.owned
        enabled, now_s = bool(owned.shown[enable]), time.monotonic()
        owned.intend(channel, value, raw, now_s)
        owned.intend(channel, enable, 1, now_s)
        await save()
        self.value = None
        for name, number in channel.command(raw, enabled, may_lapse=standing is None):
            try:
                await unit.write(channel.write(name, number))
            except RefusedError:
                if name == value or not enabled:  # some have an enable that is fixed at 1
                    raise
        self.value, self.written_at_s = raw, now_s

    def needs_set_up(self, channel: Channel, revert_s: int) -> bool:
        return any(map(self._may_try, self._wrong(channel, revert_s)))

    async def hand_back(self, unit: Unit, channel: Channel, for_good: bool) -> None:
        """Write back what was found. One failed write does not keep the rest from being tried."""
        owned, value, enable = self.owned, channel.value_point, channel.function.enable
        found, failure = owned.found, None
        if channel.is_cap and channel.profile.keep_cap_enabled and not for_good:
            if found.pop(enable, None) is not None and value in found:
                found[value] = channel.idle
        elif owned.theirs[enable] and channel.profile.enable != "once" and owned.phantom is None:
            found.setdefault(enable, 1)  # on some, that is what applies the value and the timer
        settings = [name for name in reversed(channel.setting_points) if name in found]
        # Our timer must not end their limit, and a value that they had disabled must not act.
        order = [*settings, value, enable] if owned.theirs[enable] else [enable, value, *settings]
        self.value, self.returned_at_s = None, time.monotonic()
        for name in (name for name in order if name in found):
            if owned.owns(name):
                owned.give_back(name)
            try:
                await unit.write(channel.write(name, found[name]))
            except (TransportError, RefusedError) as error:
                if name == enable and not found[name] and value in found:
                    found[value] = channel.idle
                failure = failure or (error if owned.owns(name) else None)
            else:
                if name == value and owned.phantom is not None:  # no read-back will show it
                    owned.drop(name)
        if failure:
            raise failure

    def _wrong(self, channel: Channel, revert_s: int) -> Registers:
        standing, function = self.standing(channel), channel.function
        wanted = channel.settings(revert_s, standing)
        if {function.revert_enable, channel.revert_point} & set(self.stuck):
            wanted[function.timer] = 0  # there is no telling what it would revert to
        shown = self.owned.shown
        self.timed = channel.has_timer and bool(shown.get(function.timer))
        wrong = {name: raw for name, raw in wanted.items() if shown.get(name, raw) != raw}
        for name in wanted.keys() - wrong.keys():
            self._tries.pop(name, None)
            self._retry_setting_at_s.pop(name, None)
            self._refused.discard(name)
        return wrong

    def _may_try(self, name: str) -> bool:
        due = time.monotonic() >= self._retry_setting_at_s.get(name, -math.inf)
        return due and self._tries[name] <= _SETTING_TRIES

    async def _set_up(
        self, unit: Unit, channel: Channel, revert_s: int, save: Step, look: Step
    ) -> bool:
        """Returns whether it is safe to command a value."""
        function, now_s = channel.function, time.monotonic()
        vital = {function.mode, function.revert_enable, channel.revert_point}
        # The timer is armed only once it is certain what that leads to.
        for with_timer in (False, True):
            wrong = self._wrong(channel, revert_s)
            if with_timer and (wrong.keys() & vital) - set(self.stuck):
                return False
            due = [n for n in wrong if (n == function.timer) == with_timer and self._may_try(n)]
            for name in due:
                self.owned.intend(channel, name, wrong[name], now_s)
            for name in due:
                await save()
                await self._set(unit, channel, name, wrong[name])
            if due:
                await look()
        return function.mode not in self._wrong(channel, revert_s)

    async def _set(self, unit: Unit, channel: Channel, name: str, raw: int) -> None:
        try:
            if self._tries[name] < _SETTING_TRIES:
                await unit.write(channel.write(name, raw))
            self._tries[name] += 1
            self._retry_setting_at_s[name] = time.monotonic() + LAG_S
        except RefusedError:
            self._refused.add(name)
            self._retry_setting_at_s[name] = time.monotonic() + _REFUSED_S
