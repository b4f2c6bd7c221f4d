"""The energy that our set-points cost a site. A held inverter does not tell what it could give."""

import math
from typing import Self

from edge_controller.control.gains import clip
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit
from edge_controller.control.signals import InverterSetPoint, Rating, Reading
from edge_controller.limits.charging import TRICKLE_PU, Charging, may_charge

METHOD = (
    "While an inverter is at our cap, or at its kVA limit with our vars, it is taken to have the "
    "most that it has lately given, plus the rise of a clear sky since then. If the sun was still "
    "coming out when it was held, it is taken to have 95 % of its rating. That errs high. "
    "What goes into a battery is not lost."
)

# Of rated watts.
_AT_CAP_PU = 0.01
_MOVE_PU = 0.02
_BRIGHT_PU = 0.95
_ON_THE_CIRCLE = 0.99  # of the rated kVA, squared
_STEADY_S = 20.0  # with no move
_FORGET_S = 7200.0  # for the whole rating, while nothing holds the inverter down
_NOON_S = 12.5 * 3600  # between winter and summer time
_DAY_S = 86400.0


def _clear_sky_pu(time_of_day_s: float) -> float:
    return max(math.cos(2 * math.pi * (time_of_day_s - _NOON_S) / _DAY_S), 0.0)


class _Sun:
    """What one inverter could give, in per unit of its rating."""

    def __init__(self) -> None:
        self.held_until_s = -math.inf
        self.charging = Charging()
        self._seen_pu = self._seen_at_s = 0.0  # its recent peak, and that time of day
        self._hidden = False  # the output was still rising to that peak
        self._level_pu, self._level_since_s = math.nan, -math.inf
        self._rising_until_s = -math.inf

    def free(self, p_pu: float, now_s: float, time_of_day_s: float, span_s: float) -> None:
        if not abs(p_pu - self._level_pu) < _MOVE_PU:
            if p_pu > self._level_pu and now_s - self._level_since_s < 2 * _STEADY_S:
                self._rising_until_s = now_s + _STEADY_S
            self._level_pu, self._level_since_s = p_pu, now_s
        faded_pu = self._seen_pu - span_s / _FORGET_S
        self._seen_pu = p_pu if p_pu > faded_pu else faded_pu
        self._seen_at_s = time_of_day_s
        if p_pu > self._seen_pu - _MOVE_PU:
            if now_s < self._rising_until_s:
                self._hidden |= p_pu == self._seen_pu
            elif now_s - self._level_since_s > _STEADY_S:
                self._hidden = False

    def hide(self) -> None:
        """There is more than shows."""
        self._hidden = True

    def held(self, p_pu: float, now_s: float, time_of_day_s: float) -> float:
        if p_pu > self._seen_pu:
            self._hidden |= now_s < self._rising_until_s or p_pu > self._seen_pu + _MOVE_PU
            self._seen_pu, self._seen_at_s = p_pu, time_of_day_s
        self._level_pu, self._level_since_s = p_pu, now_s
        risen_pu = max(_clear_sky_pu(time_of_day_s) - _clear_sky_pu(self._seen_at_s), 0.0)
        return min(max(self._seen_pu + risen_pu, _BRIGHT_PU * self._hidden), 1.0)


class EnergyAccount(Limit):
    """It limits nothing itself. The budget and the status read it."""

    def __init__(self, period_s: float, response_s: float) -> None:
        self._period_s, self._response_s = period_s, response_s
        self._suns: list[_Sun] = []
        self._time_of_day_s = 0.0
        self._counted_at_s = math.inf
        self.lost_kwh = self.available_kwh = 0.0  # today
        self.rated_kw = 0.0

    def take_over(self, old: Self) -> None:
        self._suns, self._time_of_day_s = old._suns, old._time_of_day_s
        self.lost_kwh, self.available_kwh = old.lost_kwh, old.available_kwh

    def pauses_law(self, image: ProcessImage) -> bool:
        now_s, time_of_day_s, inverters = image.now_s, image.time_of_day_s, image.inverters
        if time_of_day_s < self._time_of_day_s - _DAY_S / 2:  # midnight, and not a clock's step
            self.lost_kwh = self.available_kwh = 0.0
        if len(self._suns) != len(inverters):
            self._suns = [_Sun() for _ in inverters]
        # A late cycle counts in full, and an outage does not.
        span_s = clip(now_s - self._counted_at_s, 0.0, 10 * self._period_s)
        self._time_of_day_s, self._counted_at_s, self.rated_kw = time_of_day_s, now_s, 0.0
        for index, inverter in enumerate(inverters):
            reading, sun = inverter.reading, self._suns[index]
            if not reading or not (rating := reading.rating) or (p_w := reading.p_w) is None:
                continue
            w_max, stored_w, stored_unseen = rating.w_max, 0.0, False
            held = not image.shadow and self._is_held(
                sun, reading, rating, inverter.set_point, now_s
            )
            if battery := reading.battery:
                stored_w = battery.charging_w or 0.0
                stored_unseen = battery.charging_w is None and may_charge(battery, w_max)
                room = sun.charging.has_room(p_w / w_max, stored_w / w_max, battery.charge_pu)
                discharges = stored_w < -TRICKLE_PU * w_max if stored_w else battery.discharging
                held = held and not (room or stored_unseen or discharges)
                # From here on it is the sun that is used. A discharge of unknown size leaves none.
                p_w = 0.0 if discharges and not stored_w else max(p_w + stored_w, 0.0)
            available_w = p_w
            if not held:
                sun.free(p_w / w_max, now_s, time_of_day_s, span_s)
                if stored_unseen:
                    sun.hide()
            else:
                # What another master's limit takes is not our cost.
                most_w = math.inf if reading.ceiling_w is None else reading.ceiling_w + stored_w
                available_w = max(
                    min(w_max * sun.held(p_w / w_max, now_s, time_of_day_s), most_w), p_w
                )
                self.lost_kwh += (available_w - p_w) * span_s / 3.6e6
            if available_w > 0:
                self.available_kwh += available_w * span_s / 3.6e6
            self.rated_kw += w_max / 1000
        return False

    def _is_held(
        self, sun: _Sun, reading: Reading, rating: Rating, set_point: InverterSetPoint, now_s: float
    ) -> bool:
        p_w, q_var, cap_w = reading.p_w or 0.0, reading.q_var or 0.0, set_point.cap_w
        if cap_w is not None and p_w > cap_w - _AT_CAP_PU * rating.w_max:
            sun.held_until_s = now_s + self._response_s  # the output trails a cap that rises
        if now_s <= sun.held_until_s or not set_point.q_var:
            return now_s <= sun.held_until_s
        return p_w * p_w + q_var * q_var > _ON_THE_CIRCLE * rating.va_max * rating.va_max
