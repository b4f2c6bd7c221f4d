"""Never raise power while the frequency is high: the grid has too much of it already."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.ports import Limit, ProcessImage
from edge_controller.core.sensor import ABNORMAL_HZ, HIGH_HZ, excess_hz
from edge_controller.core.signals import Reading, SetPoint

_ON_THE_CIRCLE = 0.99  # of the rated kVA, squared


class Frequency(Limit):
    def __init__(self) -> None:
        self.high = False

    def take_over(self, old: Self) -> None:
        self.high = old.high

    def pauses_law(self, image: ProcessImage) -> bool:
        over_hz = excess_hz(image.frequency_hz)
        self.high = over_hz > (HIGH_HZ / 2 if self.high else HIGH_HZ)
        return over_hz > ABNORMAL_HZ

    def hold(self, set_points: Sequence[SetPoint], image: ProcessImage) -> list[SetPoint]:
        return list(map(_no_higher, set_points, image.in_force, image.readings))

    def alarms(self) -> list[Alarm]:
        return [alarm("frequency-high")] if self.high else []


def _no_higher(wanted: SetPoint, in_force: SetPoint, reading: Reading | None) -> SetPoint:
    caps_w = [wanted.cap_w, in_force.cap_w]
    if reading and (rating := reading.rating) and rating.lowest_cap_pu < 1:
        caps_w.append(reading.own_cap_w)  # from before a restart
        p_w, q_var = reading.p_w or 0.0, reading.q_var or 0.0
        easing = abs(wanted.q_var or 0.0) < abs(in_force.q_var or 0.0)
        if easing and p_w**2 + q_var**2 > _ON_THE_CIRCLE * rating.va_max**2:
            caps_w.append(p_w)  # fewer vars would make room for watts
    return replace(wanted, cap_w=min((w for w in caps_w if w is not None), default=None))
