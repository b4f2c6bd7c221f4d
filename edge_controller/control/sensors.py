"""From a cycle's readings to the process image. Only what is plausible gets in."""

import math
from collections.abc import Sequence
from dataclasses import replace

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.image import InverterImage, Pcc, ProcessImage, Readings
from edge_controller.control.plausibility import ASLEEP, Sensor
from edge_controller.control.signals import RELEASED, Reading, State

_TIMED_FROM_PU = 0.02  # of rated watts; below it a new reading often equals the last


class Sensors:
    def __init__(
        self,
        names: Sequence[str],
        *,
        has_meter: bool,
        period_s: float,
        response_s: float,
        hold_s: float,
        shadow: bool,
    ) -> None:
        self.image = ProcessImage(inverters=[InverterImage(name) for name in names], shadow=shadow)
        self._sensors = [Sensor(period_s, response_s, hold_s) for _ in names]
        self._meter = Sensor(period_s, response_s, hold_s) if has_meter else None
        self._voltmeters = [self._meter] if self._meter else self._sensors
        # A slow device's last reading still counts, or the voltage would flicker between devices.
        self._recent_s, self._hold_s = hold_s / 3 + period_s, hold_s
        self._commanded_pu = 0j  # the cap where it bites, and the vars
        self._frequency_at_s = 0.0
        self.refresh_s = 0.0  # the longest that has been seen, where the site file gives less
        self._longest_given_s = 0.0

    def expect(self, refreshes_s: Sequence[float]) -> None:
        """What the site file gives for each inverter. The longest covers a late meter too."""
        for sensor, refresh_s in zip(self._sensors, refreshes_s, strict=True):
            sensor.given_refresh_s = refresh_s
        self._longest_given_s = max(refreshes_s, default=0.0)

    def take_over(self, old: "Sensors", earlier: Sequence[tuple[int, int, bool]]) -> None:
        """`earlier` has each inverter's place now and then, and whether its table is unchanged."""
        image, steers = self.image, not self.image.shadow and not old.image.shadow
        for now, then, unchanged in earlier:
            inverter, was = image.inverters[now], old.image.inverters[then]
            self._sensors[now].take_over(old._sensors[then])
            inverter.reading, inverter.vars_reversed = was.reading, was.vars_reversed and unchanged
            if steers:
                inverter.set_point, inverter.var_share = was.set_point, was.var_share
        if self._meter and old._meter:
            self._meter.take_over(old._meter)
        image.power_pu, image.frequency_hz = old.image.power_pu, old.image.frequency_hz
        self._frequency_at_s, self.refresh_s = old._frequency_at_s, old.refresh_s
        if steers:
            image.last, image.cap_pu = old.image.last, old.image.cap_pu
            self._commanded_pu = old._commanded_pu

    def freeze(self, readings: Readings, now_s: float, time_of_day_s: float) -> ProcessImage:
        image, meter = self.image, self._meter
        image.now_s, image.time_of_day_s, image.readings = now_s, time_of_day_s, readings
        before_pu, commanded_pu = image.power_pu, self._commanded_pu
        fresh, blind, power, total_va, self.refresh_s = False, True, 0j, 0.0, 0.0
        for index, reading in enumerate(readings.inverters):
            inverter, sensor = image.inverters[index], self._sensors[index]
            if now_s >= sensor.pace.due_s:
                self._time(sensor, reading, now_s)
            if reading and meter:  # its own voltage is not needed, so it cannot be at fault
                reading = replace(reading, voltages_pu=())
            inverter.fresh = sensor.take(reading, now_s, before_pu, commanded_pu)
            inverter.reading, inverter.doubted = (good := sensor.good), sensor.problem is not None
            fresh, blind = fresh or inverter.fresh, blind and good is None
            if good and good.rating:
                power += (good.p_w or 0.0) + 1j * (good.q_var or 0.0)
                total_va += good.rating.va_max
        if meter:
            if now_s >= meter.pace.due_s:
                self._time(meter, readings.meter, now_s)
            fresh = meter.take(readings.meter, now_s, before_pu, commanded_pu) and not blind
            image.meter, blind = meter.good, blind or meter.good is None
        image.pcc = self._pcc(now_s) if fresh else None
        image.blind, image.power_pu = blind, power / total_va if total_va else 0j
        image.starting = blind and not any(s and s.has_failed for s in (*self._sensors, meter))
        image.paused = image.pcc is None and bool(image.inverters)
        image.load = readings.load_meter or image.load
        self._take_frequency(readings, now_s)
        return image

    def remember(self, decision: Decision) -> None:
        """What is in force, for the next cycle."""
        image, commanded, total_va = self.image, 0j, 0.0
        image.last, image.cap_pu = decision, 1.0
        for index, set_point in enumerate(decision.set_points):
            inverter, cap_w = image.inverters[index], set_point.cap_w
            inverter.set_point = set_point
            if not decision.writes:
                continue
            if cap_w is not None:
                image.cap_pu = decision.cap_pu
            if (good := inverter.reading) and (rating := good.rating):
                p_w, cap_w = good.p_w or 0.0, rating.w_max if cap_w is None else cap_w
                commanded += (cap_w if cap_w < p_w else p_w) + 1j * (set_point.q_var or 0.0)
                total_va += rating.va_max
        self._commanded_pu = commanded / total_va if total_va else 0j

    def alarms(self) -> list[Alarm]:
        alarms = []
        if (meter := self._meter) and meter.good is None and meter.problem:
            alarms.append(
                alarm("bad-reading", device="The meter", fate="not believed", reason=meter.problem)
            )
        for inverter, sensor in zip(self.image.inverters, self._sensors, strict=True):
            if sensor.good is None and sensor.problem not in (None, ASLEEP):
                device, held = f'Inverter "{inverter.name}"', inverter.set_point != RELEASED
                fate = "kept as it was for now" if held else "left to its own settings"
                alarms.append(alarm("bad-reading", device=device, fate=fate, reason=sensor.problem))
        return alarms + self._late_alarms() if self.refresh_s else alarms

    def _late_alarms(self) -> list[Alarm]:
        devices = [
            (sensor, f'Inverter "{inverter.name}"', "its table")
            for inverter, sensor in zip(self.image.inverters, self._sensors, strict=True)
        ]
        if self._meter:
            devices.append((self._meter, "The meter", "an inverter's table"))
        return [
            alarm("late-readings", device=device, seconds=sensor.pace.seen_s, table=table)
            for sensor, device, table in devices
            if sensor.pace.is_longer(sensor.pace.seen_s, self._given_s(sensor))
        ]

    def _time(self, sensor: Sensor, reading: Reading | None, now_s: float) -> None:
        pace = sensor.pace
        if reading and reading.state is State.RUNNING:  # asleep, a device may well be slower
            rating = reading.rating
            if not rating or abs(reading.p_w or 0.0) > _TIMED_FROM_PU * rating.w_max:
                pace.see(reading, now_s)
        if pace.delay_s > self.refresh_s and pace.is_longer(pace.delay_s, self._given_s(sensor)):
            self.refresh_s = pace.delay_s

    def _given_s(self, sensor: Sensor) -> float:
        return self._longest_given_s if sensor is self._meter else sensor.given_refresh_s

    def _pcc(self, now_s: float) -> Pcc | None:
        low_pu, high_pu, since_s = math.inf, -math.inf, now_s - self._recent_s
        for sensor in self._voltmeters:
            recent = sensor.good_at_s >= since_s or sensor.good_at_s >= since_s - sensor.refresh_s
            if sensor.good and not sensor.problem and recent:
                for v_pu in sensor.good.voltages_pu:
                    if v_pu is not None:
                        low_pu = v_pu if v_pu < low_pu else low_pu
                        high_pu = v_pu if v_pu > high_pu else high_pu
        if low_pu > high_pu:
            return None
        busiest = None  # among those that a cap can move, if there are any
        for inverter in self.image.inverters:
            if (good := inverter.reading) and (rating := good.rating) and good.p_w is not None:
                movable = rating.lowest_cap_pu < 1 and not inverter.ignores_cap
                ceiling_pu = 1.0 if good.ceiling_w is None else good.ceiling_w / rating.w_max
                found = movable, good.p_w / rating.w_max, ceiling_pu
                busiest = found if busiest is None or found > busiest else busiest
        _, p_pu, ceiling_pu = busiest or (False, 1.0, 1.0)
        return Pcc(low_pu, high_pu, p_pu, ceiling_pu)

    def _take_frequency(self, readings: Readings, now_s: float) -> None:
        """The highest that any device reports, believed or not: it only ever holds power down."""
        highest_hz = None
        for reading in (*readings.inverters, readings.meter):
            if reading and (hz := reading.frequency_hz) and (highest_hz is None or hz > highest_hz):
                highest_hz = hz
        if highest_hz or now_s - self._frequency_at_s > self._hold_s + self._slowest_s():
            self.image.frequency_hz, self._frequency_at_s = highest_hz, now_s

    def _slowest_s(self) -> float:
        return max((sensor.refresh_s for sensor in self._voltmeters), default=0.0)
