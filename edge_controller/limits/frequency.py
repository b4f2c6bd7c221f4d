"""Never raise power while the frequency is high: the grid has too much of it already."""

from collections.abc import Sequence
from typing import Self

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.ports import Limit, ProcessImage
from edge_controller.control.sensor import ABNORMAL_HZ, HIGH_HZ, excess_hz
from edge_controller.control.signals import InverterSetPoint, Reading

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

    def hold(
        self, set_points: Sequence[InverterSetPoint], image: ProcessImage
    ) -> list[InverterSetPoint]:
        return list(map(_no_higher, set_points, image.in_force, image.readings))

    def alarms(self) -> list[Alarm]:
        return [alarm("frequency-high")] if self.high else []


def _no_higher(
    wanted: InverterSetPoint, in_force: InverterSetPoint, reading: Reading | None
) -> InverterSetPoint:
    caps_w, q_var = [wanted.cap_w, in_force.cap_w], wanted.q_var
    if reading and (rating := reading.rating):
        caps_w.append(reading.own_cap_w)
        va_squared = (reading.p_w or 0.0) ** 2 + (reading.q_var or 0.0) ** 2
        if q_var is not None and va_squared > _ON_THE_CIRCLE * rating.va_max**2:
            q_var = max(q_var, in_force.q_var or 0.0, key=abs)  # fewer would make room for watts
    return InverterSetPoint(
        q_var=q_var, cap_w=min((w for w in caps_w if w is not None), default=None)
    )
