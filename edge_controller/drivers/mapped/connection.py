"""An inverter that a maker's map steers: what it can be told just now, and why no more."""

import math
import time
from dataclasses import replace

from edge_controller.base.text import printable
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.signals import InverterSetPoint, Rating, Reading, State
from edge_controller.control.write_budget import HELD_BACK
from edge_controller.drivers.mapped.scanned import MappedDevice
from edge_controller.drivers.mapped.writer import MappedWriter
from edge_controller.drivers.sunspec.connection import RESCAN_S, RESCAN_SOON_S
from edge_controller.drivers.sunspec.writer import REFRESHES_IN_A_REVERT


class MappedConnection:
    def __init__(self, device: MappedDevice, writer: MappedWriter, proving: bool) -> None:
        """`proving` allows vars whose sign is not yet known."""
        self.device, self.writer, self._proving = device, writer, proving
        self.unit, self.settings, self.registers = device.unit, device.settings, device.registers
        self.base = device.sunspec.base if device.sunspec else None
        self._cap, self._vars = writer.functions.get("cap"), writer.functions.get("vars")
        self.on_a_budget = writer.writes is not None
        self._steerable: Rating | None = None
        writer.attach(device)

    @property
    def rating(self) -> Rating | None:
        return self.device.rating

    @property
    def rescan_s(self) -> float:
        registers, cut_short = self.registers, self.device.cut_short
        lacking = bool(self._why_monitor_only())
        lacking |= any(missing.shown is None for missing in registers.missing_set_up())
        lacking |= not self.device.sunspec and registers.value("p_w") is None
        if lacking and cut_short:
            return RESCAN_SOON_S
        return RESCAN_S if lacking or cut_short else math.inf

    @property
    def described(self) -> str:
        rating, table = self.rating, self.registers.table
        text = f"{printable(self.device.title)}, by the map {table.name}"
        if why_not := self._why_monitor_only():
            return f"{text}; it can only be monitored, because {why_not}"
        assert rating
        takes = ["vars"] * any(rating.var_range(1.0)) + ["a cap"] * (rating.lowest_cap_pu < 1)
        return (
            f"{text}; it takes {' and '.join(takes) or 'nothing yet'}" + " in flash" * table.wears
        )

    @property
    def timed(self) -> bool:
        """Whether a set-point would lapse soon after the gateway's death."""
        return self.unit.profile.timer and not self.writer.writes and bool(self.writer.timer_s)

    @property
    def outlives_us(self) -> bool:
        return self.writer.owes and not self.timed

    @property
    def ceiling_pu(self) -> float | None:
        limits_w, rating = self._limits_w(), self.rating
        return min(limits_w.values()) / rating.w_max if limits_w and rating else None

    @property
    def foreign_vars(self) -> bool:
        return bool(self._vars and self._vars.standing())

    @property
    def gives_way(self) -> bool:
        return any(f.quarrel.gives_way(time.monotonic()) for f in self.writer.functions.values())

    def own_modes(self) -> list[str]:
        return self.registers.own_modes()

    def problems(self) -> list[Exception]:
        return self.writer.problems()

    def missing_set_up(self, *needed_for: str) -> list[str]:
        """For the installer. With no arguments, also what is only advice."""
        wanted = needed_for or ("all", "cap", "vars", "nothing")
        missing = [str(m) for m in self.registers.missing_set_up() if m.item.needed_for in wanted]
        timer_s, least_s = self.writer.timer_s, REFRESHES_IN_A_REVERT * self.writer.period_s
        if "all" in wanted and timer_s and timer_s < least_s - 1e-9 and not self.writer.writes:
            missing.append(f"a time-out of three periods, {least_s:g} s (it is {timer_s:g} s)")
        return missing

    @property
    def lacks_budget(self) -> bool:
        writes = self.writer.writes
        return bool(writes and writes.budget.per_day <= HELD_BACK)

    @property
    def sign_unproven(self) -> bool:
        """With no timer and few writes, a wrong sign would stand for too long."""
        return bool(self.writer.writes) and self.settings.command_sign is None and not self._proving

    def vars_barred(self) -> str | None:
        """Why another mode or master keeps us from its vars, if so."""
        if modes := self.own_modes():
            return (
                f"its own {' and '.join(modes)} mode is on, which may be the utility's order. If "
                "the utility agrees, have the installer switch that off"
            )
        standing = self._vars.standing() if self._vars else {}
        if self._vars and standing.keys() - {self._vars.table.to}:
            return "another master's var set-point is on, in a register that we cannot share"
        if standing and not self.settings.displace_var_mode:
            return (
                "another master's var set-point is on, which may be the utility's order. If the "
                "utility agrees, set displace_var_mode = true"
            )
        return None

    async def read(self) -> Reading:
        return await self.device.read()

    async def watch(self, always: bool) -> None:
        await self.writer.watch(always)

    def see(self, reading: Reading) -> Reading:
        rating, cap, writer = self._what_it_takes(), self._cap, self.writer
        allowance = writer.writes.allowance() if writer.writes and not self.lacks_budget else None
        reading = replace(reading, rating=rating, allowance=allowance)
        if not cap or not rating or reading.state is not State.RUNNING:
            return reading
        limits_w, limit_pu = self._limits_w(), self.ceiling_pu
        p_pu = (reading.p_w or 0.0) / rating.w_max
        if writer.ceiling.disproves(limit_pu, p_pu, 0.0, time.monotonic()):
            name = min(limits_w, key=limits_w.__getitem__)
            if name != cap.table.to or not cap.owned:
                cap.disbelieve(name)
        if limit_pu is not None and not writer.ceiling.in_doubt:
            reading.ceiling_w = limit_pu * rating.w_max
        if cap.owned.inherited and cap.not_idle() and not cap.needs_switch:
            reading.own_cap_w = cap.shown_amount
        return reading

    async def apply(self, set_point: InverterSetPoint, asleep: bool = False) -> None:
        """What it cannot be told just now is released."""
        q_var = cap_w = None
        if rating := self._what_it_takes():
            low_var, high_var = rating.var_range(math.inf)
            q_var = set_point.q_var and min(max(set_point.q_var, low_var), high_var)
            if set_point.cap_w is not None and rating.lowest_cap_pu < 1:
                cap_w = max(set_point.cap_w, rating.lowest_cap_pu * rating.w_max)
        await self.writer.apply(InverterSetPoint(q_var=q_var, cap_w=cap_w), asleep)

    async def release(self, everything: bool = False) -> None:
        await self.writer.release(everything)

    def alarms(self, device: str, writes: bool) -> list[Alarm]:
        if self._why_monitor_only():
            return [alarm("monitor-only", device=device)] * writes
        alarms, writer, rating = [], self.writer, self.rating
        effects = {"all": "is only read", "cap": "gets no cap", "vars": "gets no var set-point"}
        for needed_for, effect in effects.items():
            if missing := "; ".join(self.missing_set_up(needed_for)):
                alarms.append(
                    alarm("set-up-missing", device=device, effect=effect, missing=missing)
                )
        if self.lacks_budget:
            return [*alarms, alarm("no-write-budget", device=device)]
        if self.missing_set_up("all"):
            return alarms
        if writes and not self.timed:
            alarms.append(alarm("no-revert-timer", device=device))
        if writer.writes and not writer.writes.allowance().spare:
            alarms.append(alarm("writes-spent", device=device))
        if rating and any(rating.var_range(1.0)) and not self.missing_set_up("vars"):
            if barred := self.vars_barred():
                alarms.append(alarm("var-mode-conflict", device=device, reason=barred))
            elif self.sign_unproven:
                alarms.append(alarm("var-sign-unproven", device=device))
        for function in writer.functions.values():
            if function.quarrel.gives_way(time.monotonic()):
                what = "cap" if function.is_cap else "var set-point"
                alarms.append(alarm("other-master", device=device, what=what))
        return alarms

    def _why_monitor_only(self) -> str | None:
        no_rating = None if self.rating else "it reports no rating: give w_max in the site file"
        return self.registers.why_monitor_only() or no_rating

    def _limits_w(self) -> dict[str, float]:
        return self._cap.limits_w() if self._cap else {}

    def _what_it_takes(self) -> Rating | None:
        if not (rating := self.rating):
            return None
        writer, now_s = self.writer, time.monotonic()
        open_to_us = not (self.lacks_budget or writer.no_permission)
        takes = {
            name: open_to_us
            and not self.missing_set_up("all", name)
            and not (function.quarrel.gives_way(now_s) or writer.rests(function))
            for name, function in writer.functions.items()
        }
        if not takes.get("vars") or self.sign_unproven or self.vars_barred():
            rating = replace(rating, var_inject_max=0.0, var_absorb_max=0.0)
        if not takes.get("cap"):
            rating = replace(rating, lowest_cap_pu=1.0)
        if rating != self._steerable:  # the limits work out their bounds anew for each new one
            self._steerable = rating
        return self._steerable
