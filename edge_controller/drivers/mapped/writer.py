"""Keep a mapped inverter's registers in line with its set-point, beside its other masters.

`docs/reference/maps.md` has the rules. Registers are read just before each write, and whatever is
about to change is in the state file first. No stored setting is ever written.
"""

import asyncio
import math
import struct
import time
from collections import Counter
from dataclasses import dataclass

from edge_controller.control.signals import InverterSetPoint
from edge_controller.control.write_budget import HELD_BACK
from edge_controller.drivers.ceiling import CeilingWatch
from edge_controller.drivers.mapped.budget_file import BudgetFile
from edge_controller.drivers.mapped.function import MappedFunction, Plan
from edge_controller.drivers.mapped.ownership import News
from edge_controller.drivers.mapped.scanned import MappedDevice
from edge_controller.drivers.modbus.bus import TransportError
from edge_controller.drivers.modbus.unit import BusyError, RefusedError
from edge_controller.drivers.sunspec.writer import REFRESHES_IN_A_REVERT
from edge_controller.site.device_tables import InverterSettings
from edge_controller.site.file import SiteFile
from edge_controller.site.state_file import StateFileError, device_state_file, load_held, part_of
from sunspec_maps.controls import Write
from sunspec_maps.makers.reads import encode
from sunspec_maps.makers.schema import RegisterMap

_LOOK_CYCLES = 2
_STORED_LOOK_S = 3.0  # makers rule out frequent reads of stored settings
_SET_UP_S, _STORED_SET_UP_S = 10.0, 60.0
_LAG_S, _STORED_LAG_S = 1.2, 12.0  # by which a read-back may trail a write
_RETRY_S = 5.0  # after a failure; on a budget it then grows fourfold each time
_LONGEST_RETRY_S = 3600.0
_LINGER_S = 600.0  # in the state file, so that passing clouds do not wear the card
_RELEASE_WAITS_S = (0.3, 1.2, 1.2, 2.0, 3.0, 3.0, 0.0)

Failure = (TransportError, RefusedError, StateFileError)


@dataclass(slots=True)
class _Health:
    failures: int = 0  # in a row
    retry_at_s: float = -math.inf
    problem: Exception | None = None
    releasing: bool = False  # that was the last try. A first release does not wait.


class MappedWriter:
    """It outlasts a scan."""

    def __init__(self, site: SiteFile, inverter: InverterSettings, table: RegisterMap) -> None:
        self.table, self._file = table, device_state_file(site, "held", inverter)
        self._unsaved: Exception | None = None
        self._saved, self._unreadable = load_held(self._file)
        lag_s = (_STORED_LAG_S if table.wears else _LAG_S) + inverter.refresh_s
        self.functions = {
            name: MappedFunction(function, part_of(self._saved, f"map.{name}"), lag_s)
            for name, function in (("cap", table.cap), ("vars", table.vars))
            if function
        }
        self._health = {function: _Health() for function in self.functions.values()}
        self.ceiling = CeilingWatch(inverter.response_s + inverter.refresh_s)
        self.writes = (
            BudgetFile(device_state_file(site, "writes", inverter), 0) if table.wears else None
        )
        self.no_permission = False
        self._lock = asyncio.Lock()
        self._looked_at_s = self._set_up_at_s = self._held_at_s = -math.inf
        self.retune(site, inverter)

    def retune(self, site: SiteFile, inverter: InverterSettings) -> None:
        self.period_s = site.control.period_s
        if self.writes:
            self.writes.budget.per_day = inverter.max_writes_per_day or 0

    def attach(self, device: MappedDevice) -> None:
        """After a scan, which has read every register."""
        self._device, rating = device, device.rating
        for function in self.functions.values():
            function.attach(device.registers, rating.w_max if rating else 1.0)
            if not self.writes:  # it may have restarted, and still show our value
                function.owned.value = None
        if self.writes:
            self.writes.load()
        self._set_up_at_s, self.no_permission = time.monotonic(), False
        self._observe()

    @property
    def timer_s(self) -> float | None:
        """The device's own time-out, if it has one."""
        return self._device.registers.value("timer_s") or None

    @property
    def holding(self) -> bool:
        return any(f.owned and not f.owned.inherited for f in self.functions.values())

    @property
    def owes(self) -> bool:
        return any(f.owned or f.switch_found is not None for f in self.functions.values())

    def rests(self, function: MappedFunction) -> bool:
        """After failures that cost writes, so that the law does not count on it meanwhile."""
        health = self._health[function]
        return bool(self.writes) and health.failures > 1 and time.monotonic() < health.retry_at_s

    def problems(self) -> list[Exception]:
        problems = [self._unreadable, self._unsaved, self.writes and self.writes.problem]
        for health in self._health.values():
            passing = isinstance(health.problem, TransportError) and health.failures < 3
            problems.append(None if passing else health.problem)
        return list({str(problem): problem for problem in problems if problem}.values())

    async def watch(self, always: bool) -> None:
        """It writes nothing."""
        async with self._lock:
            if time.monotonic() - self._set_up_at_s > (
                _STORED_SET_UP_S if self.writes else _SET_UP_S
            ):
                self._set_up_at_s = time.monotonic()
                await self._device.refresh("set-up")
            if always and self._look_is_due():
                await self._look()

    async def apply(self, set_point: InverterSetPoint, asleep: bool) -> None:
        """Called every cycle. Most calls write nothing."""
        sign, q_var = self._device.unit.profile.command_sign, set_point.q_var
        amounts = {"cap": set_point.cap_w, "vars": q_var and q_var * sign}
        async with self._lock:
            failure, looked = None, False
            for name, function in self.functions.items():
                due = self._due(function, amounts[name])
                if not looked and (due or (not asleep and self._look_is_due())):
                    await self._look()
                    looked, due = True, self._due(function, amounts[name])
                try:
                    if due:
                        await self._write(function, due)
                    elif not function.owned and not function.plan(amounts[name], time.monotonic()):
                        self._forget_problem(function)
                except Failure as error:
                    self._failed(function, error)
                    failure = error if isinstance(error, TransportError) else failure
            if looked:
                await self._tidy()
            if failure:
                raise failure

    async def release(self, everything: bool) -> None:
        """Put back all that is ours, until the inverter shows it. Or clear anybody's too."""
        if self._unreadable and not everything:
            raise RefusedError(str(self._unreadable))
        failure: Exception = RefusedError("it does not keep what is written")
        tries: Counter[str] = Counter()  # by register
        taken: set[str] = set()
        waits_s = list(_RELEASE_WAITS_S)
        while waits_s:
            before = len(taken)
            try:
                await self._look()
                if not (writes := self._to_release(everything)):
                    if any(f.owned and f.hidden for f in self.functions.values()):
                        raise RefusedError("it does not show the controls that we wrote to")
                    self._unreadable = None
                    return await self._try_to_save(force=everything)
                for function, name, raw in writes:
                    if self._may_put_back(name in taken, tries[name]):
                        tries[name] += 1
                        failure = await self._put_back(function, name, raw, taken) or failure
            except TransportError as error:
                if not tries and not isinstance(error, BusyError):
                    raise
                failure = error
            if len(taken) == before:
                await asyncio.sleep(waits_s.pop(0))
        await self._try_to_save()
        raise RefusedError(str(failure))

    def _to_release(self, everything: bool) -> list[tuple[MappedFunction, str, int]]:
        writes = []
        for function in self.functions.values():
            to, plan = function.table.to, function.plan(None, time.monotonic())
            if everything and not function.needs_switch:
                own = [(function, name, function.idle(name)) for name in function.not_idle()]
                if not own and not function.hidden:
                    function.owned.drop()
            else:
                own = [(function, to, plan.raw)] if plan else []
            if function.switch and function.switch_found is not None and not own:
                if function.standing():  # the switch now serves their limit
                    function.switch_found = None
                else:
                    own = [(function, function.switch, function.switch_found)]
            writes += own
        return writes

    def _may_put_back(self, taken: bool, tries: int) -> bool:
        """On a budget, a write that was taken gets time to show. A first try is always made."""
        if not self.writes or not tries:
            return True
        return not taken and tries < HELD_BACK and self.writes.allowance().left > 0

    async def _put_back(
        self, function: MappedFunction, name: str, raw: int, taken: set[str]
    ) -> Exception | None:
        if name == function.table.to and function.owned:
            function.intend(raw, time.monotonic())
            await self._try_to_save()
        try:
            await self._send(name, function.count(name, raw), releasing=True)
        except (TransportError, RefusedError) as error:
            return error
        taken.add(name)
        if name == function.switch:
            function.switched_at_s = -math.inf
        return None

    def _look_is_due(self) -> bool:
        settled = all(f.owned.confirmed or not f.owned for f in self.functions.values())
        every_s = (_LOOK_CYCLES - 0.5) * self.period_s
        every_s = max(every_s, _STORED_LOOK_S) if self.writes and settled else every_s
        return time.monotonic() - self._looked_at_s > every_s

    async def _look(self) -> None:
        await self._device.refresh("controls")
        self._observe()

    def _observe(self) -> None:
        self._looked_at_s = now_s = time.monotonic()
        for function in self.functions.values():
            owned, timer_s = function.owned, self.timer_s
            lapsed = bool(timer_s and now_s > owned.written_at_s + timer_s)
            owned.value = None if lapsed else owned.value
            news = function.observe(now_s)
            if news is News.NOT_KEPT and not lapsed:
                problem = RefusedError(f"it does not keep what is written to {function.table.to}")
                self._failed(function, problem)
            elif owned.confirmed:
                self._health[function] = _Health()

    def _due(self, function: MappedFunction, amount: float | None) -> Plan | None:
        now_s, owned, health = time.monotonic(), function.owned, self._health[function]
        # To put back a limit that proves unreal would make it real.
        unsure = function.is_cap and self.ceiling.in_doubt and not owned
        plan = function.plan(None if unsure else amount, now_s)
        if plan is None or self._unreadable:
            return None
        if now_s < health.retry_at_s and (health.releasing or not plan.releases):
            return None
        if self.writes:
            return plan if plan.raw != owned.value and self._affords(function, plan) else None
        # Half a period early, so that jitter does not put a refresh off by a whole cycle.
        refresh_s = (self.timer_s or math.inf) / REFRESHES_IN_A_REVERT - self.period_s / 2
        stale = not plan.releases and now_s - owned.written_at_s >= refresh_s
        return plan if plan.raw != owned.value or stale else None

    def _affords(self, function: MappedFunction, plan: Plan) -> bool:
        assert self.writes
        allowance = self.writes.allowance()
        if not plan.releases:
            return self.writes.readable and allowance.spare > function.needs_switch
        # Only failed writes can use up what was held back, and a cap must not stand for a day.
        last_s = max(allowance.written_s, default=-math.inf)
        overdue = time.monotonic() - last_s > _LONGEST_RETRY_S
        return allowance.left > 0 or overdue or not self._health[function].releasing

    async def _write(self, function: MappedFunction, plan: Plan) -> None:
        owned, to = function.owned, function.table.to
        switches = function.needs_switch and not plan.releases
        self._health[function].releasing = plan.releases
        function.intend(plan.raw, time.monotonic())
        if switches:
            function.switching_on(time.monotonic())
        # Vars that lapse by themselves cost nobody anything, so a full disk need not stop them.
        harmless = plan.releases or not (function.is_cap or self.writes or not self.timer_s)
        await self._try_to_save(linger=True)
        try:
            if self._unsaved and not harmless:
                raise self._unsaved
            await self._send(to, function.count(to, plan.raw), plan.releases)
        except (RefusedError, StateFileError):
            owned.retract()
            raise
        if switches and self.table.cap and function.switch:
            await self._send(function.switch, self.table.cap.switch_on, releasing=False)
            function.switched_on()
        owned.value = plan.raw

    async def _send(self, name: str, count: float, releasing: bool) -> None:
        register, unit = self.table.registers[name], self._device.unit
        try:
            write = Write(name, register.address, encode(self.table, register, count))
        except (struct.error, OverflowError):
            raise RefusedError(f"{count:g} does not fit its register {name}") from None
        if self.writes:
            await self.writes.spend(releasing)
        try:
            await unit.write(write, one_request=bool(self.writes))
        except RefusedError as error:
            if error.code is None or error.code != self.table.link.no_permission:
                raise
            self.no_permission = True
            raise RefusedError(
                "it gives no permission to write. This link may need an installer's login"
            ) from None

    def _failed(self, function: MappedFunction, error: Exception) -> None:
        health = self._health[function]
        health.failures, health.problem = health.failures + 1, error
        if self.writes and not isinstance(error, StateFileError):
            wait_s = min(_RETRY_S * 4 ** min(health.failures - 1, 10), _LONGEST_RETRY_S)
        else:
            wait_s = 0.0 if isinstance(error, TransportError) else _RETRY_S
        health.retry_at_s = time.monotonic() + wait_s

    def _forget_problem(self, function: MappedFunction) -> None:
        """Nothing is asked of it now. While it rests, that is because of the problem."""
        health = self._health[function]
        over = time.monotonic() > health.retry_at_s + _LINGER_S * bool(self.writes)
        if over and not self.no_permission:
            health.problem = None

    async def _tidy(self) -> None:
        now_s = time.monotonic()
        self._held_at_s = now_s if self.owes else self._held_at_s
        await self._try_to_save(linger=now_s - self._held_at_s < _LINGER_S)

    async def _try_to_save(self, linger: bool = False, force: bool = False) -> None:
        """What was put back lingers in the file if it is small, since it may be taken again."""
        entries: dict[str, int] = {}
        for name, function in self.functions.items():
            own = function.entries(with_values=bool(self.writes))
            if not own and linger and not self.writes and not function.standing():
                own = part_of(self._saved, f"map.{name}")
            entries |= {f"map.{name}.{key}": raw for key, raw in own.items()}
        try:
            changed = entries != self._saved or (entries and not self._file.path.exists())
            if (changed or force) and not self._unreadable:
                await asyncio.to_thread(self._file.save, entries)
            self._saved, self._unsaved = entries, None
        except StateFileError as error:
            self._unsaved = error
