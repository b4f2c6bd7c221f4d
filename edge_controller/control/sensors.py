"""From a cycle's readings to the process image. Only what is plausible gets in."""

from collections.abc import Sequence
from dataclasses import replace

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.image import InverterImage, Pcc, ProcessImage, Readings
from edge_controller.control.plausibility import ASLEEP, Sensor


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
        self._period_s, self._hold_s = period_s, hold_s
        self._frequency_at_s = 0.0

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
        self._frequency_at_s = old._frequency_at_s
        if steers:
            image.last, image.cap_pu = old.image.last, old.image.cap_pu

    def freeze(self, readings: Readings, now_s: float, time_of_day_s: float) -> ProcessImage:
        image, meter = self.image, self._meter
        image.now_s, image.time_of_day_s, image.readings = now_s, time_of_day_s, readings
        measured_pu, commanded_pu = image.power_pu, 0j if image.shadow else self._commanded_pu()
        fresh, blind = False, True
        for inverter, sensor, reading in zip(
            image.inverters, self._sensors, readings.inverters, strict=True
        ):
            if reading and meter:  # its own voltage is not needed, so it cannot be at fault
                reading = replace(reading, voltages_pu=())
            inverter.fresh = sensor.take(reading, now_s, measured_pu, commanded_pu)
            inverter.reading, inverter.doubted = sensor.good, sensor.problem is not None
            fresh, blind = fresh or inverter.fresh, blind and sensor.good is None
        if meter:
            fresh = meter.take(readings.meter, now_s, measured_pu, commanded_pu) and not blind
            image.meter, blind = meter.good, blind or meter.good is None
        image.pcc = self._pcc(now_s) if fresh else None
        image.blind, image.power_pu = blind, self._measured_pu()
        image.paused = image.pcc is None and bool(image.inverters)
        image.load = readings.load_meter or image.load
        self._take_frequency(readings, now_s)
        return image

    def remember(self, decision: Decision) -> None:
        """What is in force, for the next cycle."""
        image = self.image
        image.last, image.cap_pu = decision, 1.0 if image.shadow else decision.applied_cap_pu
        for inverter, set_point in zip(image.inverters, decision.set_points, strict=True):
            inverter.set_point = set_point

    def alarms(self) -> list[Alarm]:
        alarms = []
        if (meter := self._meter) and meter.good is None and meter.problem:
            alarms.append(
                alarm("bad-reading", device="The meter", fate="not believed", reason=meter.problem)
            )
        for inverter, sensor in zip(self.image.inverters, self._sensors, strict=True):
            if sensor.good is None and sensor.problem not in (None, ASLEEP):
                device, fate = f'Inverter "{inverter.name}"', "left to its own settings"
                alarms.append(alarm("bad-reading", device=device, fate=fate, reason=sensor.problem))
        return alarms

    def _pcc(self, now_s: float) -> Pcc | None:
        # A slow device's last reading still counts, or the voltage would flicker between devices.
        recent_s = now_s - self._hold_s / 3 - self._period_s
        voltages_pu = [
            v_pu
            for sensor in ([self._meter] if self._meter else self._sensors)
            if sensor.good and not sensor.problem and sensor.good_at_s >= recent_s
            for v_pu in sensor.good.voltages_pu
            if v_pu is not None
        ]
        return Pcc(min(voltages_pu), max(voltages_pu), *self._busiest_pu()) if voltages_pu else None

    def _busiest_pu(self) -> tuple[float, float]:
        """Its output and its ceiling, among those that a cap can move if there are any."""
        outputs = [
            (
                good.rating.lowest_cap_pu < 1 and not inverter.ignores_cap,
                p_w / good.rating.w_max,
                1.0 if good.ceiling_w is None else good.ceiling_w / good.rating.w_max,
            )
            for inverter in self.image.inverters
            if (good := inverter.reading) and good.rating and (p_w := good.p_w) is not None
        ]
        return max(outputs)[1:] if outputs else (1.0, 1.0)

    def _measured_pu(self) -> complex:
        total, total_va = 0j, 0.0
        for inverter in self.image.inverters:
            if (good := inverter.reading) and good.rating:
                total += complex(good.p_w or 0, good.q_var or 0)
                total_va += good.rating.va_max
        return total / total_va if total_va else 0j

    def _commanded_pu(self) -> complex:
        """The cap where it bites, and the vars."""
        total, total_va = 0j, 0.0
        for inverter in self.image.inverters:
            if (good := inverter.reading) and good.rating:
                set_point = inverter.set_point
                cap_w = good.rating.w_max if set_point.cap_w is None else set_point.cap_w
                total += complex(min(cap_w, good.p_w or 0), set_point.q_var or 0)
                total_va += good.rating.va_max
        return total / total_va if total_va else 0j

    def _take_frequency(self, readings: Readings, now_s: float) -> None:
        """The highest that any device reports, believed or not: it only ever holds power down."""
        highest_hz = None
        for reading in (*readings.inverters, readings.meter):
            if reading and (hz := reading.frequency_hz) and (highest_hz is None or hz > highest_hz):
                highest_hz = hz
        if highest_hz or now_s - self._frequency_at_s > self._hold_s:
            self.image.frequency_hz, self._frequency_at_s = highest_hz, now_s
