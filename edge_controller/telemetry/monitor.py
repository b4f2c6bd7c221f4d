"""The latest of what a site knows, and whether it is healthy. Other threads only read it."""

import math
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from edge_controller.control.alarms import alarm
from edge_controller.control.modes import Mode
from edge_controller.control.signals import Reading, State
from edge_controller.site.file import SiteFile
from edge_controller.telemetry.alarm_clock import AlarmClock, Standing
from edge_controller.telemetry.record import Record
from edge_controller.telemetry.release_estimate import Span, let_go_pu

_PATIENCE = 15  # cycles
_LONGEST_NIGHT_S = 20 * 3600
_DUSK_PU = 0.02  # of rated watts; many inverters leave the bus without saying that they sleep
_ESTIMATE_STAYS_S = 30.0  # after a release, until the measured voltage tells
_RECENT_S, _RECENT_POINTS = 600.0, 300


class Point(NamedTuple):
    at_s: float
    span_pu: Span | None
    p_kw: float | None
    q_kvar: float | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Snapshot:
    site: SiteFile
    cycled_at_s: float
    seen_at_s: float  # the last believable voltage
    record: Record | None = None
    readings: Mapping[str, Reading] = field(default_factory=dict)  # each inverter's last
    ran_at_s: Mapping[str, float] = field(default_factory=dict)  # each one's last, or our start
    voltage_pu: Span | None = None
    let_go_pu: Span | None = None
    unhealthy: Sequence[Standing] = ()  # as of that cycle, as an alarm for the summary

    def fresh(self, name: str) -> Reading | None:
        reading = self.readings.get(name)
        stale = reading and self.cycled_at_s - reading.taken_at_s > self.site.control.hold_s
        return None if stale else reading

    def power(self) -> tuple[float | None, float | None]:
        """The kW and kvar of the inverters that answer."""
        readings = [reading for name in self.readings if (reading := self.fresh(name))]
        return _total_k([r.p_w for r in readings]), _total_k([r.q_var for r in readings])

    @property
    def asleep(self) -> bool:
        """One that has never answered may be asleep too, if the others are."""
        return bool(self.readings) and all(map(self._is_dark, self.readings))

    def health_problem(self, now_s: float) -> str | None:
        patience_s = _PATIENCE * self.site.control.period_s
        if now_s - self.cycled_at_s > patience_s:
            return "The cycle is stuck."
        for name, reading in self.readings.items():
            if reading.state is State.ASLEEP and not self._is_dark(name):
                return f'Inverter "{name}" has been off for longer than any night.'
        if self.site.inverter and now_s - self.seen_at_s > patience_s and not self.asleep:
            return "The voltage cannot be read."
        if self.record and not self.record.hears_the_stop:
            return "The operator's stop cannot be heard."
        return None

    def _is_dark(self, name: str) -> bool:
        reading = self.readings[name]
        night_s = self.cycled_at_s - self.ran_at_s.get(name, reading.taken_at_s)
        age_s = self.cycled_at_s - reading.taken_at_s
        faint = reading.rating is not None and (reading.p_w or 0) < _DUSK_PU * reading.rating.w_max
        left_at_dusk = (
            faint and reading.state is State.RUNNING and age_s > self.site.control.period_s
        )
        return night_s < _LONGEST_NIGHT_S and (reading.state is State.ASLEEP or left_at_dusk)


class Monitor:
    def __init__(self, site: SiteFile) -> None:
        now_s = time.monotonic()
        self.state = Snapshot(site=site, cycled_at_s=now_s, seen_at_s=now_s)
        self.recent: deque[Point] = deque(maxlen=_RECENT_POINTS)
        self._steered_at_s, self._clock = -math.inf, AlarmClock()

    def take(self, record: Record) -> None:
        before, now_s, pcc = self.state, record.now_s, record.pcc
        readings = {
            table.name: reading
            for table, new in zip(record.site.inverter, record.readings.inverters, strict=True)
            if (reading := new or before.readings.get(table.name))
        }
        ran_at_s = {t.name: before.ran_at_s.get(t.name, now_s) for t in record.site.inverter}
        ran_at_s |= {name: r.taken_at_s for name, r in readings.items() if r.state is State.RUNNING}
        # Waking takes a scan, so the patience starts anew at dawn.
        seen_at_s = now_s if pcc or before.asleep else before.seen_at_s
        estimate_pu = before.let_go_pu if now_s - self._steered_at_s < _ESTIMATE_STAYS_S else None
        if record.mode is Mode.CONTROL and pcc:
            self._steered_at_s, estimate_pu = now_s, let_go_pu(record)
        held = pcc is None and record.decision.law is not None
        self.state = Snapshot(
            site=record.site,
            cycled_at_s=now_s,
            seen_at_s=seen_at_s,
            record=record,
            readings=readings,
            ran_at_s=ran_at_s,
            voltage_pu=before.voltage_pu if held else record.voltage_pu,
            let_go_pu=estimate_pu,
        )
        reason = self.state.health_problem(now_s)
        alarms = [alarm("unhealthy", reason=reason)] if reason else []
        if unhealthy := self._clock.date(alarms, record.unix_s):
            self.state = replace(self.state, unhealthy=unhealthy)
        self._remember(now_s, self.state.voltage_pu)

    def _remember(self, now_s: float, span_pu: Span | None) -> None:
        """Each point keeps the voltage's extremes over its stretch, and the power at its start."""
        if not self.recent or now_s - self.recent[-1].at_s >= _RECENT_S / _RECENT_POINTS:
            self.recent.append(Point(now_s, span_pu, *self.state.power()))
        elif span_pu:
            at_s, before_pu, p_kw, q_kvar = self.recent[-1]
            low_pu, high_pu = before_pu or span_pu
            span_pu = min(low_pu, span_pu[0]), max(high_pu, span_pu[1])
            self.recent[-1] = Point(at_s, span_pu, p_kw, q_kvar)


def _total_k(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(sum(known) / 1000, 3) if known else None
