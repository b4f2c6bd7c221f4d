"""Keep one inverter's registers in line with its set-point, with as few writes as are safe."""

import math
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from edge_controller.core.signals import SetPoint
from edge_controller.links import var_modes
from edge_controller.links.driver import Driver, MovedError
from edge_controller.links.journal import Journal, JournalError
from edge_controller.links.unit import RefusedError
from sunspec_maps import own_modes
from sunspec_maps.codec import EncodingError
from sunspec_maps.controls import Channel, Write
from sunspec_maps.discovery import Read, reread

REFRESHES_IN_A_REVERT = 3
_AUDIT_CYCLES = 10
_RETRY_S = 5.0  # after a refusal
_SETTING_TRIES = 2  # a setting may be kept in flash, so one that will not stick is given up
_MODE_RETRY_S = 3600.0  # likewise
_RESTORE_RETRY_S = 300.0


@dataclass(slots=True)
class _Output:
    """What we know of one function. It outlasts a new scan."""

    ours: bool = False  # something that we wrote may be in force
    leftover: bool = False  # something was in force before we came
    value: Write | None = None
    written_at_s: float = -math.inf
    audited_at_s: float = -math.inf
    retry_at_s: float = -math.inf
    problem: str | None = None
    tries: Counter[str] = field(default_factory=Counter)  # by point, since it last read right


class Steering:
    def __init__(self, journal: Journal, displace: bool, revert_s: int, period_s: float) -> None:
        self._journal = journal
        self._outputs = {"cap": _Output(), "vars": _Output()}
        self.retune(displace, revert_s, period_s)
        self._modes_read_at_s = self._modes_retry_at_s = self._restore_at_s = -math.inf
        self._restore_problem: str | None = None
        self._modes_problem: str | None = None
        self._may_have_displaced = True  # an earlier run may have, and crashed
        self._displaced = self._attached = False

    def retune(self, displace: bool, revert_s: int, period_s: float) -> None:
        self._displace, self.revert_s, self._period_s = displace, revert_s, period_s
        self._audit_s = max(_AUDIT_CYCLES * period_s, 1.5)  # a read-back may lag by a second
        for output in self._outputs.values():
            output.audited_at_s = -math.inf

    def attach(self, driver: Driver) -> None:
        """After a scan. The inverter may have restarted, so everything is written afresh."""
        for channel, output in self._pairs(driver):
            output.leftover |= channel.reads_in_force and not self._attached
            output.value, output.audited_at_s = None, -math.inf
            output.tries.clear()
        self._attached = self._attached or bool(driver.controls.channels)
        self._modes_read_at_s = time.monotonic()

    @property
    def holds_something(self) -> bool:
        return self._displaced or any(output.ours for output in self._outputs.values())

    def ends_by_itself(self, driver: Driver) -> bool:
        """Whether the inverter's timers undo all that we did."""
        timed = all(channel.has_timer or not out.ours for channel, out in self._pairs(driver))
        return timed and not self._displaced

    def vars_barred(self, driver: Driver) -> str | None:
        """Why no var set-point may be written, if so."""
        modes = own_modes.switched_on(driver.device, own_modes.VAR_MODES)
        if not modes or not driver.controls.vars:
            return None
        if not self._displace:
            return (
                f"its own {' and '.join(own_modes.names(modes))} mode is on, which may be the "
                "utility's order. If the utility agrees, set displace_var_mode = true"
            )
        return self._modes_problem if time.monotonic() < self._modes_retry_at_s else None

    def problems(self) -> list[str]:
        problems = [self._restore_problem, *(output.problem for output in self._outputs.values())]
        for output in self._outputs.values():
            stuck = [point for point, count in output.tries.items() if count > _SETTING_TRIES]
            if stuck:
                problems.append(f"it does not keep what is written to {', '.join(stuck)}")
        return [problem for problem in problems if problem]

    async def apply(self, driver: Driver, set_point: SetPoint, asleep: bool = False) -> None:
        """Called every cycle. Most calls write nothing."""
        if not asleep and time.monotonic() - self._modes_read_at_s > self._refresh_s + _RETRY_S:
            await var_modes.refresh(driver)
            self._modes_read_at_s = time.monotonic()
        if not asleep and not self._displace:  # a crashed run may have been allowed to
            await self._try_to_restore(driver)
        elif set_point.q_var is not None:
            await self._make_way(driver)
        q_var = None if self.vars_barred(driver) else set_point.q_var
        checked = False
        for channel, output in self._pairs(driver):
            amount = set_point.cap_w if channel.is_cap else q_var
            if time.monotonic() < output.retry_at_s:
                continue
            try:
                if amount is not None:
                    checked |= await self._command(driver, channel, output, amount, checked)
                elif output.ours or (output.leftover and not asleep):
                    await self._release(driver, channel, output)
            except (RefusedError, EncodingError) as error:
                output.problem, output.value = str(error), None
                output.retry_at_s = time.monotonic() + _RETRY_S
        if q_var is None and (self._displaced or not asleep):
            await self._try_to_restore(driver)

    async def release(self, driver: Driver, everything: bool = False) -> None:
        """Hand back what we hold, or everything. One refusal does not keep the rest from it."""
        refusal: Exception | None = None
        for channel, output in self._pairs(driver):
            try:
                if output.ours or everything:
                    await self._release(driver, channel, output)
            except (RefusedError, EncodingError) as error:
                refusal = error
        try:
            await self._restore(driver)
        except (RefusedError, JournalError) as error:
            refusal = error
        if refusal:
            raise RefusedError(str(refusal))

    @property
    def _refresh_s(self) -> float:
        """Half a period early, so that jitter does not put a refresh off by a whole cycle."""
        return self.revert_s / REFRESHES_IN_A_REVERT - self._period_s / 2

    def _pairs(self, driver: Driver) -> Iterable[tuple[Channel, _Output]]:
        for name, output in self._outputs.items():
            if channel := getattr(driver.controls, name):
                yield channel, output

    async def _command(
        self, driver: Driver, channel: Channel, output: _Output, amount: float, checked: bool
    ) -> bool:
        """Returns whether the model's place was checked, which holds for the other channel too."""
        now_s, first, audited = time.monotonic(), False, False
        if now_s - output.audited_at_s >= self._audit_s:
            first = await self._audit(driver, channel, output)
            audited = True
        value = channel.value(amount)
        if value == output.value and now_s - output.written_at_s < self._refresh_s:
            return audited
        if not (checked or audited):
            await _check_place(driver, channel)
        output.ours, output.value = True, None
        for write in channel.command(value, first):
            await driver.unit.write(write)
        output.value, output.written_at_s, output.problem = value, now_s, None
        if audited:
            output.audited_at_s = now_s
        return True

    async def _audit(self, driver: Driver, channel: Channel, output: _Output) -> bool:
        """Mend the settings, which a restart resets. Returns whether to write the enable."""
        block = await driver.unit.follow(reread(channel.block))
        if block is None:
            raise MovedError
        channel.block.registers[:] = block.registers
        wrong = channel.set_up(self.revert_s)
        points = [write.point for write in wrong]
        if not channel.reads_enabled:
            points.append(channel.function.enable)
        output.tries = Counter({point: output.tries[point] + 1 for point in points})
        for write in wrong:
            if output.tries[write.point] <= _SETTING_TRIES:
                with suppress(RefusedError):  # the next audit finds it still wrong, and says so
                    await driver.unit.write(write)
        if any(count <= _SETTING_TRIES for count in output.tries.values()):
            output.value = None
        elif output.value is not None:
            output.audited_at_s = time.monotonic()
        return 0 < output.tries[channel.function.enable] <= _SETTING_TRIES

    async def _release(self, driver: Driver, channel: Channel, output: _Output) -> None:
        await _check_place(driver, channel)
        output.value, output.audited_at_s = None, -math.inf
        refusals = []
        for write in channel.release():
            try:
                await driver.unit.write(write)
            except RefusedError as error:
                refusals.append(error)
        if len(refusals) == len(channel.release()):  # either write alone makes it idle
            raise refusals[0]
        output.ours = output.leftover = False
        output.problem = None
        output.tries.clear()

    async def _make_way(self, driver: Driver) -> None:
        modes = own_modes.switched_on(driver.device, own_modes.VAR_MODES)
        if not modes or self.vars_barred(driver):
            return
        if self._displaced and self._outputs["vars"].value:  # and not by a restart
            self._modes_problem = "its own var mode was switched on again, and is left on"
            self._modes_retry_at_s = time.monotonic() + _MODE_RETRY_S
            return
        self._may_have_displaced = True
        try:
            await var_modes.displace(driver, self._journal)
            self._displaced, self._modes_problem = True, None
        except (RefusedError, JournalError) as error:
            self._modes_problem = str(error)
            self._modes_retry_at_s = time.monotonic() + _MODE_RETRY_S

    async def _try_to_restore(self, driver: Driver) -> None:
        if time.monotonic() >= self._restore_at_s:
            try:
                await self._restore(driver)
            except (RefusedError, JournalError) as error:
                self._restore_problem = str(error)
                self._restore_at_s = time.monotonic() + _RESTORE_RETRY_S

    async def _restore(self, driver: Driver) -> None:
        if not self._may_have_displaced or not driver.controls.channels:
            return
        await var_modes.restore(driver, self._journal)
        self._may_have_displaced = self._displaced = False
        self._restore_problem = None


async def _check_place(driver: Driver, channel: Channel) -> None:
    """A map can move, and a write to the old address could then hit any setting."""
    block = channel.block
    if await driver.unit.read(Read(block.address, 2)) != block.registers[:2]:
        raise MovedError
