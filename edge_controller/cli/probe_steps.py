"""The steps of a probe on one inverter, and what each of them shows."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

from edge_controller.base.cli import finish
from edge_controller.cli.probe_budget import VAR_WRITES, Writes, plan_writes, require_set_up
from edge_controller.cli.probe_report import Findings
from edge_controller.cli.step_response import Level, Rise, Step, volts_per_var
from edge_controller.cli.stepper import ProbeError, Stepper, vars_of, voltage_pu_of, watts_of
from edge_controller.control.plausibility import HIGH_HZ, excess_hz
from edge_controller.control.signals import InverterSetPoint, Reading
from edge_controller.drivers.mapped.connection import MappedConnection
from edge_controller.drivers.modbus.bus import TransportError
from edge_controller.drivers.modbus.unit import RefusedError
from edge_controller.drivers.sunspec import var_modes
from edge_controller.site.device_tables import InverterSettings
from edge_controller.site.file import SiteFile

VAR_STEP_PU = 0.2
WATT_STEP_PU = 0.08  # it takes two
LEAST_POWER_PU = 0.1  # below it an inverter need not give the var step
_VAR_STEPS = (VAR_WRITES[0], 8)  # it goes beyond the first while the voltage or the rise is unclear
_HIGH_FREQUENCY_S = 900
_LONGEST_REFRESH_S = 60.0  # that a site file takes
_LONGEST_TIMER_S = 300.0  # of a device's own, to wait for
_SLOW_READING_S = 1.5
_REPLIES = 20  # in our short timer, so that a slow device can be kept from running out


class Steps:
    def __init__(
        self,
        site: SiteFile,
        settings: InverterSettings,
        stepper: Stepper,
        found: Findings,
        say: Callable[[str], None],
    ) -> None:
        self._control, self._stepper, self._found, self._say = site.control, stepper, found, say
        self._settings = settings
        self._inverter = inverter = stepper.inverter
        self._mapped = inverter if isinstance(inverter, MappedConnection) else None
        if self._mapped:
            found.missing_set_up = self._mapped.missing_set_up()
            require_set_up(self._mapped)
        rating = inverter.rating
        if not rating or (rating.lowest_cap_pu >= 1 and not any(rating.var_range(1.0))):
            raise ProbeError("it can only be monitored: edge-controller scan says why")
        self._rating = rating
        self._writes: Writes | None = None  # on a budget
        self._step_var = 0.0

    async def run(self) -> None:
        stepper, found = self._stepper, self._found
        await self._inverter.watch(always=True)
        first = await stepper.first_reading()
        if watts_of(first) < LEAST_POWER_PU * self._rating.w_max:
            raise ProbeError(f"it gives under {LEAST_POWER_PU:.0%} of its watts: wait for sun")
        self._step_var, tries_cap = self._var_step_from(first), self._may_cap(first)
        if self._mapped and (budget := self._mapped.writer.writes):
            self._writes = plan_writes(self._mapped, budget, bool(self._step_var), tries_cap)
            self._say(str(self._writes))
        self._say("timing its readings")
        await stepper.watch_the_refresh()
        try:
            if self._step_var:
                await self._step_vars()
            if tries_cap:
                await self._step_watts()
            await self._test_timer()
        except ProbeError:
            await self._sit_out_high_frequency()
            raise
        finally:
            every_s = stepper.renewals.every_s
            found.refresh_s = every_s and min(round(every_s, 1), _LONGEST_REFRESH_S)
            await finish(self._restore())
        self._conclude()

    def _var_step_from(self, first: Reading) -> float:
        """Towards nominal voltage, if it can go that way. 0 if its vars cannot be tried."""
        absorb_var, inject_var = self._rating.var_range(min(VAR_STEP_PU, self._control.max_var_pu))
        reason = self._inverter.vars_barred()
        if self._mapped and self._mapped.missing_set_up("vars"):
            reason = reason or "their set-up is incomplete"
        if self._mapped and self._mapped.foreign_vars:  # between our steps it would stand again
            reason = reason or "another master's var set-point is on"
        if not absorb_var and not inject_var:
            reason = reason or "it takes no var set-point, or max_var_pu is 0"
        if reason:
            self._found.warnings.append(f"Vars were not tried, because {reason}.")
            return 0.0
        return (
            absorb_var
            if (voltage_pu_of(first) > 1 and absorb_var) or not inject_var
            else inject_var
        )

    def _may_cap(self, reading: Reading) -> bool:
        rating, reason = self._rating, None
        lowest_pu = max(rating.lowest_cap_pu, 1 - self._control.max_curtail_pu, LEAST_POWER_PU)
        if watts_of(reading) / rating.w_max - 2 * WATT_STEP_PU < lowest_pu:
            reason = "it takes none, max_curtail_pu leaves no room, or there is too little sun"
        elif self._mapped and self._mapped.missing_set_up("cap"):
            reason = "its set-up is incomplete"
        elif reading.battery and not self._settings.cap_discharge:
            reason = "it could hold back the battery, and cap_discharge is not set"
        if reason:
            self._found.warnings.append(f"The watt cap was not tried: {reason}.")
        return not reason

    async def _step_vars(self) -> None:
        stepper, found, step_var = self._stepper, self._found, self._step_var
        self._say("stepping vars")
        await stepper.hold(InverterSetPoint(q_var=0.0), vars_of, 0.0)
        least, most = _VAR_STEPS[0], self._writes.var_steps if self._writes else _VAR_STEPS[1]
        steps: list[Step] = []
        levels: list[Level] = []
        slope, rise, clear = None, Rise([], stepper.renewals), False
        while len(steps) < (least if clear else most) or len(steps) % 2:
            q_var = 0.0 if len(steps) % 2 else step_var
            step, readings = await stepper.hold(
                InverterSetPoint(q_var=q_var), vars_of, abs(step_var), rise.least_known_s, at_rest=3
            )
            reported = readings[-1].q_var is not None
            if reported and abs(step.change) < abs(step_var) / 4:
                found.obeys_vars = None if steps else False
                found.warnings += ["The sun faded during the var steps. Probe again."] * bool(steps)
                stepper.set_point = InverterSetPoint()
                return
            steps.append(step)
            levels += [self._level(reading, q_var) for reading in readings]
            slope = volts_per_var(levels) if len(steps) >= least else None
            rise = Rise(steps, stepper.renewals) if reported else rise
            clear = slope is not None and (rise.is_known or not reported or not stepper.refresh_s)
        found.obeys_vars = True if reported or slope else None
        found.timing = rise.timing() if reported else None
        self._judge_vars(slope, steps[0].change / step_var if reported else None)

    def _judge_vars(self, slope: float | None, reported_ratio: float | None) -> None:
        found, profile, ratio = self._found, self._inverter.unit.profile, reported_ratio or 1.0
        if not 0.75 < abs(ratio) < 1.25:
            found.warnings.append(
                f"It gave {abs(ratio):.0%} of the vars asked for. Check var_base and its ratings."
            )
        if not slope:
            found.warnings.append(
                "The voltage did not answer clearly, so the signs are unproven. The grid is stiff "
                "here, or the sky is changing: probe again under a steady one."
                + " One sign is wrong: it reports the opposite of its command."
                * (ratio < 0)
            )
            return
        found.volts_per_kvar = 1000 * abs(slope / ratio)
        found.command_sign = profile.command_sign * _sign(slope)
        if reported_ratio:
            found.measured_sign = profile.measured_sign * _sign(slope * ratio)
        table = self._mapped.registers.table.vars if self._mapped else None
        if table and not table.negative and found.command_sign == 1:
            found.warnings.append(
                "Its var set-point can only inject, so it cannot lower a voltage."
            )

    async def _step_watts(self) -> None:
        stepper, found, reading = self._stepper, self._found, await self._stepper.read()
        if not self._may_cap(reading):
            return
        self._say("stepping watts")
        size_w, p_w = WATT_STEP_PU * self._rating.w_max, watts_of(reading)
        slower_s = found.timing.response_s + 1 if found.timing else None
        # The first step only makes the cap bite, so that the second starts from a known place.
        steps = [(p_w - size_w, None)] * (not self._writes)
        lead_s = slower_s + 0.5 if slower_s else stepper.refresh_s / 2
        for cap_w, aim_s in (*steps, (p_w - 2 * size_w, lead_s)):
            set_point = replace(stepper.set_point, cap_w=cap_w)
            step, _ = await stepper.hold(set_point, watts_of, size_w, aim_s)
            if abs(step.after - cap_w) > size_w / 2:
                found.obeys_cap = False if step.after > cap_w else None
                if found.obeys_cap is None:
                    found.warnings.append("The sun faded during the watt steps. Probe again.")
                return
        found.obeys_cap = True
        if abs(step.change) > size_w / 4:
            rise = Rise([step], stepper.renewals)
            if slower_s is None or (steps and rise.between_s(0.9)[0] > slower_s):
                found.timing = rise.timing()  # one step is rough, so it must be clearly slower

    async def _test_timer(self) -> None:
        stepper, found = self._stepper, self._found
        if not found.timing or not (timer_s := self._armed_timer_s()):
            return
        self._say(f"waiting {timer_s:g} s for the revert timer")
        tries_vars = found.obeys_vars and (await stepper.read()).q_var is not None
        q_var = self._step_var if tries_vars else None
        # Under another master's limit, a timer that ran out could lift that too.
        tries_cap = found.obeys_cap and self._inverter.ceiling_pu is None
        cap_w = stepper.set_point.cap_w if tries_cap else None
        set_point = InverterSetPoint(q_var=q_var, cap_w=cap_w)
        _, held = await stepper.hold(set_point, vars_of, abs(q_var or 0))
        # In silence, as a dead gateway would be: on some devices any request restarts the timer.
        await stepper.fall_silent(timer_s + 2 * found.timing.response_s + stepper.refresh_s + 1)
        after, verdicts = await stepper.read(), []
        if q_var and watts_of(after) >= LEAST_POWER_PU * self._rating.w_max:
            verdicts.append(abs(vars_of(after) - vars_of(held[-1])) > abs(q_var) / 2)
        slack_w = WATT_STEP_PU * self._rating.w_max / 4
        if cap_w and watts_of(after) > cap_w - slack_w:  # under a cloud, nothing shows
            verdicts.append(watts_of(after) > cap_w + slack_w)
        found.timer_works = all(verdicts) if verdicts else None

    def _armed_timer_s(self) -> float | None:
        """None if there is none to wait for."""
        inverter, found = self._inverter, self._found
        if isinstance(inverter, MappedConnection):
            timer_s = inverter.writer.timer_s
            if self._writes or not timer_s:  # to keep one from running out would spend the budget
                found.timer_works = False
                return None
            if timer_s > _LONGEST_TIMER_S:
                found.warnings.append(
                    f"Its time-out of {timer_s:g} s was not waited for. A set-point outlives a "
                    "dead gateway by that long: have the installer set 60."
                )
                return None
            return timer_s
        if any(c.block.value(c.function.timer) is None for c in inverter.device.controls.channels):
            found.timer_works = False
            return None
        reply_s = fmean(exchange.took_s for exchange in self._stepper.unit.exchanges)
        inverter.writer.revert_s = math.ceil(max(3 * self._control.period_s, 3, _REPLIES * reply_s))
        inverter.writer.attach()
        return inverter.writer.revert_s

    def _level(self, reading: Reading, q_var: float) -> Level:
        voltage_v = voltage_pu_of(reading) * self._stepper.nominal_v
        return Level(reading.taken_at_s, q_var, watts_of(reading) / self._rating.w_max, voltage_v)

    async def _sit_out_high_frequency(self) -> None:
        """To let go of the cap would raise the power. Ctrl-C overrides that."""
        inverter, set_point = self._inverter, self._stepper.set_point
        with suppress(TransportError):
            for second in range(_HIGH_FREQUENCY_S if set_point.cap_w else 0):
                if excess_hz((await inverter.read()).frequency_hz) <= HIGH_HZ:
                    return
                if not second:
                    self._say("holding the cap while the frequency is high")
                await inverter.apply(set_point)
                await asyncio.sleep(1)

    async def _restore(self) -> None:
        self._say("restoring")
        inverter = self._inverter
        try:
            await inverter.release()
            if not isinstance(inverter, MappedConnection):
                await var_modes.refresh(inverter.device)
        except (TransportError, RefusedError) as error:
            warning = f"It was not restored, because {error}. Run edge-controller release --force."
            self._found.warnings.append(warning)
            self._say(warning.rstrip("."))
            raise
        finally:
            self._found.writes = inverter.unit.writes if self._writes else None

    def _conclude(self) -> None:
        found = self._found
        if found.timing and (took_s := self._stepper.read_took_s) > _SLOW_READING_S:
            found.warnings.append(
                f"Each reading takes it {took_s:.0f} s, so response_s may be out by that much."
            )
        found.falls_back_to = self._inverter.own_modes()
        if not any(name.startswith("volt") for name in found.falls_back_to):
            found.warnings.append(
                "When released it does no voltage control that its registers show."
                if self._mapped
                else "When released it does no voltage control at all, which is the factory "
                "setting. Ask the utility whether its volt-var and volt-watt curves should be on."
            )
        if found.timer_works is False:
            found.warnings.append(
                "It has no working revert timer, so a set-point outlives a dead gateway. "
                "Have the service run edge-controller release whenever the daemon ends."
            )
        if False in (found.obeys_vars, found.obeys_cap):
            by_hand = self._mapped.registers.table.by_hand if self._mapped else []
            found.failure = (
                "it acknowledges commands and does not obey them. Allow control over Modbus in "
                "its own interface, and check that nothing else commands it."
            ) + "".join(f" {step}" for step in by_hand)


def _sign(number: float) -> int:
    return 1 if number > 0 else -1
