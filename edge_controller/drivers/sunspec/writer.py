"""Keep one inverter's registers in line with its set-point, beside its other masters.

`docs/pilot/sharing.md` has the rules. Registers are read just before each write, and whatever is
about to change is in the state file first.
"""

import asyncio
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from edge_controller.control.signals import InverterSetPoint, Reading, State
from edge_controller.drivers.ceiling import CeilingWatch
from edge_controller.drivers.modbus.bus import TransportError
from edge_controller.drivers.modbus.unit import RefusedError
from edge_controller.drivers.sunspec.output import Output
from edge_controller.drivers.sunspec.ownership import LAG_S
from edge_controller.drivers.sunspec.scanned import MovedError, ScannedDevice
from edge_controller.drivers.sunspec.var_modes import VarModes
from edge_controller.site.device_tables import InverterSettings
from edge_controller.site.file import SiteFile
from edge_controller.site.state_file import StateFileError, device_state_file, load_held, part_of
from sunspec_maps.codec import EncodingError
from sunspec_maps.controls import Channel
from sunspec_maps.discovery import Read, reread

REFRESHES_IN_A_REVERT = 3
_LOOK_CYCLES = 2
_RETRY_S = 5.0  # after a refusal
_MODE_RETRY_S = 300.0
_LINGER_S = 600.0  # in the state file, so that passing clouds do not wear the card
_RELEASE_WAITS_S = (0.0, 0.3, LAG_S, LAG_S, 2.0)
_RELEASE_S = 8.0  # after which no new try begins

Failure = (TransportError, RefusedError, EncodingError, StateFileError)


class SetPointWriter:
    def __init__(self, site: SiteFile, inverter: InverterSettings) -> None:
        self._file = device_state_file(site, "held", inverter)
        self._unsaved: Exception | None = None
        self._saved, self._unreadable = load_held(self._file)
        self._outputs = {name: Output(part_of(self._saved, name)) for name in ("cap", "vars")}
        self.modes = VarModes(device_state_file(site, "displaced", inverter))
        self._ceiling = CeilingWatch(inverter.response_s + inverter.refresh_s)
        self._lock = asyncio.Lock()
        self._looked_at_s = self._held_at_s = self._mode_stuck_at_s = -math.inf
        self._wire_failures = 0
        self._wire_problem: Exception | None = None
        self.retune(site, inverter)

    def retune(self, site: SiteFile, inverter: InverterSettings) -> None:
        self.revert_s, self._period_s = site.control.timer_s, site.control.period_s
        self.modes.may_displace = inverter.displace_var_mode

    def attach(self) -> None:
        """After a scan."""
        self._looked_at_s = -math.inf
        self.modes.rescanned()
        for output in self._outputs.values():
            output.rescanned()

    @property
    def holding(self) -> bool:
        """This run has changed something that it has yet to put back."""
        return self.modes.displaced or any(out.owned.taken for out in self._outputs.values())

    @property
    def owes(self) -> bool:
        """This run or an earlier one."""
        return self.modes.displaced or any(out.owned for out in self._outputs.values())

    @property
    def noted(self) -> bool:
        """The state file has entries for a maker's map, which only a scan can tell more of."""
        return any(key.startswith("map.") for key in self._saved)

    def untimed(self, driver: ScannedDevice) -> list[Channel]:
        """The functions whose value of ours would outlive us."""
        return [
            c for c, out in self._pairs(driver) if out.owned.owns(c.value_point) and not out.timed
        ]

    def gives_way(self, channel: Channel) -> bool:
        return self._outputs["cap" if channel.is_cap else "vars"].gives_way

    def ceiling_pu(self, driver: ScannedDevice) -> float | None:
        """Another master's limit, as the registers last showed it."""
        cap = driver.controls.cap
        standing = cap and self._outputs["cap"].standing(cap)
        return cap.percent(standing[cap.value_point]) / 100 if cap and standing else None

    def foreign_vars(self, driver: ScannedDevice) -> bool:
        channel = driver.controls.vars
        return bool(channel and self._outputs["vars"].standing(channel))

    def vars_barred(self, driver: ScannedDevice) -> str | None:
        """Why no var set-point may be written, if so."""
        if self.foreign_vars(driver) and not self.modes.may_displace:
            return (
                "another master's var set-point is on, which may be the utility's order. If the "
                "utility agrees, set displace_var_mode = true"
            )
        if time.monotonic() - self._mode_stuck_at_s < _MODE_RETRY_S:
            return "it stays in a var mode that we do not drive. Change that in its own interface"
        return self.modes.barred(driver)

    def problems(self) -> list[Exception]:
        problems = [self._unreadable, self._unsaved, self.modes.problem]
        problems.append(self._wire_problem if self._wire_failures > 2 else None)
        for output in self._outputs.values():
            problems.append(output.problem)
            if (stuck := ", ".join(output.stuck)) and not output.problem:
                problems.append(RefusedError(f"it does not keep what is written to {stuck}"))
        return list({str(problem): problem for problem in problems if problem}.values())

    def see(self, driver: ScannedDevice, reading: Reading) -> Reading:
        """Weigh another master's limit against the watts, and add what the registers show."""
        cap, output = driver.controls.cap, self._outputs["cap"]
        if not cap or not reading.rating or reading.state is not State.RUNNING:
            return reading
        w_max, owned, limit_pu = reading.rating.w_max, output.owned, self.ceiling_pu(driver)
        p_pu, ours = (reading.p_w or 0.0) / w_max, owned.owns(cap.value_point)
        if self._ceiling.disproves(limit_pu, p_pu, cap.delay_s, time.monotonic()) and not ours:
            owned.phantom = owned.shown[cap.value_point]
        if limit_pu is not None and not self._ceiling.in_doubt:
            reading = replace(reading, ceiling_w=limit_pu * w_max)
        if ours and not owned.taken and owned.phantom is None and cap.reads_enabled:
            own_cap_w = cap.percent(owned.shown[cap.value_point]) / 100 * w_max
            reading = replace(reading, own_cap_w=own_cap_w)
        return reading

    async def watch(self, driver: ScannedDevice, always: bool) -> None:
        """Read the controls after a scan, or `always` when that is due. It writes nothing."""
        if self._looked_at_s == -math.inf or (always and self._look_is_due()):
            async with self._lock:
                await self._look(driver)

    async def apply(
        self, driver: ScannedDevice, set_point: InverterSetPoint, asleep: bool = False
    ) -> None:
        """Called every cycle. Most calls write nothing."""
        async with self._lock:
            try:
                await self._apply(driver, set_point, asleep)
            except MovedError:
                raise
            except TransportError as error:
                self._wire_failures, self._wire_problem = self._wire_failures + 1, error
                raise

    async def release(self, driver: ScannedDevice, everything: bool = False) -> None:
        """Put back all that is ours, until the inverter shows it. Or clear anybody's too."""
        if self._unreadable and not everything:
            raise RefusedError(str(self._unreadable))
        began_s, failure = time.monotonic(), None
        for wait_s in _RELEASE_WAITS_S:
            await asyncio.sleep(wait_s)
            try:
                return await self._release(driver, everything)
            except MovedError:
                raise
            except Failure as error:
                failure = error
            if time.monotonic() - began_s > _RELEASE_S:
                break
        raise RefusedError(str(failure))

    @property
    def _refresh_s(self) -> float:
        """Half a period early, so that jitter does not put a refresh off by a whole cycle."""
        return self.revert_s / REFRESHES_IN_A_REVERT - self._period_s / 2

    def _pairs(self, driver: ScannedDevice) -> Iterator[tuple[Channel, Output]]:
        for name, output in self._outputs.items():
            if channel := getattr(driver.controls, name):
                yield channel, output

    def _look_is_due(self) -> bool:
        return time.monotonic() - self._looked_at_s > (_LOOK_CYCLES - 0.5) * self._period_s

    async def _look(self, driver: ScannedDevice) -> None:
        """It also shows that the map has not moved, or a write could hit any setting."""
        if not (channels := driver.controls.channels):
            return
        block, unit = channels[0].block, driver.unit
        registers = await unit.read(Read(block.address, len(block.registers)))
        if registers is None and (again := await unit.follow(reread(block))):
            registers = again.registers
        if registers is not None and registers[:2] != block.registers[:2]:
            raise MovedError
        before, block.registers[:] = block.registers.copy(), registers or []
        if registers != before and not (registers and all(c.is_whole for c in channels)):
            block.registers[:] = before
            raise (
                MovedError
                if registers is None
                else TransportError("it refuses to give its controls")
            )
        self._looked_at_s = time.monotonic()
        for channel, output in self._pairs(driver):
            output.observe(channel)

    async def _save(self, driver: ScannedDevice, linger: bool = True) -> None:
        entries = {key: raw for key, raw in self._saved.items() if not _steers(driver, key)}
        for channel, output in self._pairs(driver):
            name, own = "cap" if channel.is_cap else "vars", output.owned.entries(channel, linger)
            entries |= {f"{name}.{key}": raw for key, raw in own.items()}
        if entries != self._saved or (entries and not self._file.path.exists()):
            await asyncio.to_thread(self._file.save, entries)
            self._saved = entries

    async def _apply(
        self, driver: ScannedDevice, set_point: InverterSetPoint, asleep: bool
    ) -> None:
        now_s = time.monotonic()
        await self.modes.before(driver, set_point, asleep, self._refresh_s + _RETRY_S)
        failure, looked = None, False
        for channel, output in self._pairs(driver):
            if now_s < output.retry_at_s or self._unreadable:
                continue
            due = self._is_due(driver, channel, output, set_point)
            stale = due and (not looked or bool(driver.unit.profile.write_gap_s))
            if stale:
                await driver.unit.wait_to_write()
            if stale or (not looked and not asleep and self._look_is_due()):
                await self._look(driver)
                looked, due = True, self._is_due(driver, channel, output, set_point)
            try:
                if due:
                    await self._write(driver, channel, output, set_point)
                    self._wire_failures, output.problem = 0, None
                elif not output.owned and self._raw(driver, channel, output, set_point) is None:
                    output.problem = None
            except MovedError:
                raise
            except TransportError as error:
                failure = error
            except Failure as error:
                output.problem, output.retry_at_s = error, now_s + _RETRY_S
        vars_held = self._outputs["vars"].value is not None
        await self.modes.after(driver, set_point, asleep, vars_held)
        if failure:
            raise failure
        if looked:
            await self._tidy(driver)

    async def _tidy(self, driver: ScannedDevice) -> None:
        now_s = time.monotonic()
        if self._outputs["cap"].owned:
            self._held_at_s = now_s
        if not self.owes:
            self._wire_failures = 0
        await self._try_to_save(driver, linger=now_s - self._held_at_s < _LINGER_S)

    async def _try_to_save(self, driver: ScannedDevice, linger: bool = True) -> None:
        try:
            await self._save(driver, linger)
            self._unsaved = None
        except StateFileError as error:
            self._unsaved = error

    def _raw(
        self, driver: ScannedDevice, channel: Channel, output: Output, set_point: InverterSetPoint
    ) -> int | None:
        """What its value point should hold. None leaves the function to others."""
        amount = set_point.cap_w if channel.is_cap else set_point.q_var
        if amount is None or output.gives_way:
            return None
        raw = channel.raw_for(amount)
        if not channel.is_cap:
            return None if self.vars_barred(driver) else raw
        limit_pu = self.ceiling_pu(driver)
        if limit_pu is None:
            return None if channel.is_idle(raw) else raw
        # To put back a limit that proves unreal would make it real.
        unsure = self._ceiling.in_doubt and not output.owned.owns(channel.value_point)
        return None if unsure or channel.percent(raw) >= 100 * limit_pu else raw

    def _is_due(
        self, driver: ScannedDevice, channel: Channel, output: Output, wanted: InverterSetPoint
    ) -> bool:
        now_s, owned = time.monotonic(), output.owned
        if (raw := self._raw(driver, channel, output, wanted)) is None:
            kept = {channel.function.enable} if channel.profile.keep_cap_enabled else set()
            owed = owned.found.keys() - (kept if channel.is_cap else set())
            return bool(owed) and (output.value is not None or now_s > output.returned_at_s + LAG_S)
        if raw != output.value or now_s - output.written_at_s >= self._refresh_s:
            return True
        return output.needs_set_up(channel, self.revert_s)

    async def _write(
        self, driver: ScannedDevice, channel: Channel, output: Output, set_point: InverterSetPoint
    ) -> None:
        if (raw := self._raw(driver, channel, output, set_point)) is None:
            await output.hand_back(driver.unit, channel, for_good=False)
            return
        # Vars that lapse by themselves cost nobody anything, so a full disk need not stop them.
        harmless = not channel.is_cap and channel.has_timer and not output.standing(channel)
        save = partial(self._try_to_save if harmless else self._save, driver)
        await output.command(
            driver.unit, channel, raw, self.revert_s, save, partial(self._look, driver)
        )
        if channel.function.mode in output.stuck:
            self._mode_stuck_at_s = time.monotonic()

    async def _release(self, driver: ScannedDevice, everything: bool) -> None:
        failures: list[Exception] = []
        if self.owes or everything:
            await driver.unit.wait_to_write()
        await self._look(driver)
        for channel, output in self._pairs(driver):
            try:
                if output.owned:
                    await output.hand_back(driver.unit, channel, for_good=True)
                if everything:
                    await _clear(driver, channel)
            except Failure as error:
                failures.append(error)
        try:
            await self.modes.restore(driver)
        except Failure as error:
            failures.append(error)
        if failures:
            raise failures[0]
        await self._look(driver)
        for name, output in self._outputs.items():
            if (channel := getattr(driver.controls, name)) is None and output.owned:
                raise RefusedError(
                    "it does not show the controls that we wrote to. It may be asleep"
                )
            if output.owned:
                raise RefusedError(f"it does not keep what is written to {min(output.owned.found)}")
            # Some always read 0 %, so only another value proves anything.
            theirs = output.standing(channel) if everything and channel else None
            if theirs and theirs[channel.value_point]:
                raise RefusedError(f"it does not keep what is written to {channel.value_point}")
        if self._saved or self._unreadable:
            await asyncio.to_thread(self._file.save, {})
        self._saved, self._unreadable = {}, None


async def _clear(driver: ScannedDevice, channel: Channel) -> None:
    """Either write alone makes it idle."""
    writes, refusals = channel.clear(), []
    for write in writes:
        try:
            await driver.unit.write(write)
        except RefusedError as error:
            refusals.append(error)
    if len(refusals) == len(writes):
        raise refusals[0]


def _steers(driver: ScannedDevice, key: str) -> bool:
    """Whether this scan found the function that the entry is for."""
    return getattr(driver.controls, key.partition(".")[0], None) is not None
