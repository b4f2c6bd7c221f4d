"""Make one step of a probe, and watch the inverter answer it."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

from edge_controller.cli.recording import RecordedUnit
from edge_controller.cli.refresh import Renewals, shown
from edge_controller.cli.step_response import Step
from edge_controller.control.plausibility import HIGH_HZ, excess_hz, problem_with
from edge_controller.control.signals import InverterSetPoint, Reading
from edge_controller.drivers.mapped.connection import MappedConnection
from edge_controller.drivers.mapped.writer import MappedWriter
from edge_controller.drivers.modbus.unit import BusyError
from edge_controller.drivers.sunspec.connection import SunSpecConnection
from edge_controller.drivers.sunspec.scanned import ScannedDevice
from sunspec_maps.trace import IDLE_POLLS

VOLTAGE_PU = (0.88, 1.15)
_SAMPLE_S = 0.1
_SHORTEST_S = 4.0  # of a step, beyond the time between two readings
_PATIENCE_S = 35.0  # IEEE 1547 allows 30 s to act on a setting
_LONGEST_S = 90.0
_ENOUGH_GAPS = ((1.5, 8), (12.0, 3), (_PATIENCE_S, 2), (65.0, 0))  # after so many seconds, so many

Inverter = SunSpecConnection | MappedConnection
Quantity = Callable[[Reading], float]


class ProbeError(Exception):
    """The probe cannot go on."""


class Stepper:
    def __init__(self, unit: RecordedUnit, inverter: Inverter, meter: ScannedDevice | None) -> None:
        self.unit, self.inverter, self._meter = unit, inverter, meter
        self.nominal_v = (meter or inverter).settings.nominal_v
        self.renewals = Renewals()
        self.set_point = InverterSetPoint()
        self._applied_s = -math.inf
        self._apply_took_s = self._write_took_s = self.read_took_s = 0.0

    @property
    def refresh_s(self) -> float:
        return self.renewals.every_s or 0.0

    async def first_reading(self) -> Reading:
        for _ in range(IDLE_POLLS):
            await self.inverter.read()
        return await self.read()

    async def watch_the_refresh(self) -> None:
        """It writes nothing."""
        began_s, renewals = time.monotonic(), self.renewals
        while True:
            await asyncio.sleep(_SAMPLE_S)
            elapsed_s = (await self.read()).taken_at_s - began_s
            if any(elapsed_s > s and len(renewals.gaps) >= gaps for s, gaps in _ENOUGH_GAPS):
                return
            if elapsed_s > _PATIENCE_S and not renewals.changes:
                return  # the steps will make it move

    async def hold(
        self,
        set_point: InverterSetPoint,
        quantity: Quantity,
        size: float,
        lead_s: float | None = None,
        at_rest: int = 2,
    ) -> tuple[Step, list[Reading]]:
        """Command, and watch until the quantity has moved by about `size` and come to rest.

        The command goes out `lead_s` ahead of a renewal, and the readings are renewed `at_rest`
        times once it is there. Returns the step, and those readings.
        """
        before = await (self.read() if lead_s is None else self._wait_for(lead_s))
        step = Step(quantity(before), await self._command(set_point), [], [])
        readings: list[Reading] = []
        while True:
            self._check()
            await asyncio.sleep(_SAMPLE_S)
            reading = await self.read()
            step.reads_s.append(reading.taken_at_s)
            step.values.append(quantity(reading))
            if not readings or _evidence(reading) != _evidence(readings[-1]):
                readings.append(reading)  # a repeated sample is no new evidence
            blind = quantity is vars_of and reading.q_var is None
            if (rest_s := self._at_rest_since(step, size, blind, at_rest)) is not None:
                return step, [r for r in readings if r.taken_at_s >= rest_s] or readings[-1:]
            await self._keep_up()

    async def fall_silent(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        self.renewals.interrupted()

    async def read(self) -> Reading:
        """The inverter's power with the site's voltage. One bad sample is passed over."""
        for _ in range(3):
            began_s = time.monotonic()
            reading = self.inverter.see(await self.inverter.read())
            reading = replace(reading, taken_at_s=self._power_read_s() or reading.taken_at_s)
            self.renewals.see(reading)
            if self._meter:
                reading = replace(reading, voltages_pu=(await self._meter.read()).voltages_pu)
            self.read_took_s = time.monotonic() - began_s
            if not (problem := problem_with(reading)):
                break
            await asyncio.sleep(_SAMPLE_S)
        else:
            raise ProbeError(problem)
        if excess_hz(reading.frequency_hz) > HIGH_HZ:
            raise ProbeError("the grid's frequency is high")
        if not VOLTAGE_PU[0] < voltage_pu_of(reading) < VOLTAGE_PU[1]:
            raise ProbeError(f"its voltage is at {voltage_pu_of(reading):.2f} pu")
        return reading

    def _power_read_s(self) -> float | None:
        """A map's reading may take several requests, and each of them seconds."""
        inverter = self.inverter
        if not isinstance(inverter, MappedConnection) or inverter.device.sunspec:
            return None
        latest = zip(
            inverter.registers.spans["measurements"][::-1],
            reversed(self.unit.exchanges),
            strict=False,
        )
        return next((exchange.ended_s for span, exchange in latest if "p_w" in span), None)

    def _at_rest_since(self, step: Step, size: float, blind: bool, at_rest: int) -> float | None:
        """None while the step must go on."""
        refresh_s, now_s = self.refresh_s, step.reads_s[-1]
        elapsed_s, renewing_s = now_s - step.commanded_s, (at_rest - 0.8) * refresh_s
        middle_s = now_s - elapsed_s / 2
        if elapsed_s < _SHORTEST_S + refresh_s or len(step.values) < 2 * at_rest:
            return None
        if elapsed_s > _LONGEST_S + (at_rest + 1) * refresh_s:
            return middle_s
        if not size:
            still = abs(step.change) < 0.02 * self._size_va or step.is_settled(refresh_s)
            return middle_s if still else None
        if abs(step.change) <= size / 4:
            patience_s = 2 * (_SHORTEST_S + renewing_s) if blind else _PATIENCE_S + refresh_s
            return middle_s if elapsed_s > patience_s else None
        if step.is_settled(refresh_s) and now_s - step.arrived_s() >= renewing_s:
            return max(step.arrived_s(), middle_s - renewing_s)
        return None

    @property
    def _size_va(self) -> float:
        return self.inverter.rating.va_max if self.inverter.rating else 0.0

    async def _wait_for(self, lead_s: float) -> Reading:
        """Until a command would arrive that long ahead of a renewal."""
        reading = await self.read()
        due_s = self.renewals.next_before_s(lead_s + self._write_took_s, time.monotonic())
        while due_s - time.monotonic() > 2 * _SAMPLE_S + self.read_took_s:
            await asyncio.sleep(_SAMPLE_S)
            reading = await self.read()
            if due_s - time.monotonic() > self._apply_took_s:
                await self._keep_up()
        await asyncio.sleep(max(due_s - time.monotonic(), 0))
        return reading

    async def _command(self, set_point: InverterSetPoint) -> float:
        """When it arrived."""
        self.set_point, began_s = set_point, time.monotonic()
        await self._apply()
        commanded_s = max(self.unit.changed_s, began_s)
        self._write_took_s = commanded_s - began_s
        self.renewals.commanded(commanded_s)
        return commanded_s

    def _check(self) -> None:
        if problems := self.inverter.problems():
            raise ProbeError(problems[0])
        if self.inverter.gives_way:
            raise ProbeError("another master keeps changing its set-points")
        if self.set_point.q_var and (barred := self.inverter.vars_barred()):
            raise ProbeError(barred)

    async def _keep_up(self) -> None:
        """A device that replies slowly must spend most of its time on our reads."""
        writer = self.inverter.writer
        timer_s = writer.timer_s if isinstance(writer, MappedWriter) else writer.revert_s
        pause_s = min(8 * self.read_took_s, (timer_s or math.inf) / 6)
        if time.monotonic() - self._applied_s >= pause_s:
            await self._apply()

    async def _apply(self) -> None:
        began_s = time.monotonic()
        with suppress(BusyError):  # it becomes a problem if it lasts
            await self.inverter.apply(self.set_point)
        self._applied_s = time.monotonic()
        self._apply_took_s = self._applied_s - began_s


def vars_of(reading: Reading) -> float:
    return reading.q_var or 0.0


def watts_of(reading: Reading) -> float:
    return reading.p_w or 0.0


def voltage_pu_of(reading: Reading) -> float:
    return fmean(v_pu for v_pu in reading.voltages_pu if v_pu is not None)


def _evidence(reading: Reading) -> tuple[object, ...]:
    return *shown(reading), reading.energy_wh
