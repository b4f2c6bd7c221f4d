"""Never raise power while the frequency is high: the grid has too much of it already."""

from typing import Self

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.control.plausibility import ABNORMAL_HZ, HIGH_HZ, excess_hz
from edge_controller.control.ports import Limit
from edge_controller.control.signals import InverterSetPoint, Reading

_ON_THE_CIRCLE = 0.99  # of the rated kVA, squared


class Frequency(Limit):
    """It decides whether the frequency is high, and pauses the law if it is abnormal."""

    def __init__(self) -> None:
        self._high = self._abnormal = False

    def take_over(self, old: Self) -> None:
        self._high = old._high

    def pauses_law(self, image: ProcessImage) -> bool:
        over_hz = excess_hz(image.frequency_hz)
        self._high = image.frequency_high = over_hz > (HIGH_HZ / 2 if self._high else HIGH_HZ)
        self._abnormal = over_hz > ABNORMAL_HZ
        return self._abnormal

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        if self._abnormal and not decision.cause and not image.blind:
            decision.cause = "and holds while the frequency is high"
        return decision

    def alarms(self) -> list[Alarm]:
        return [alarm("frequency-high")] if self._high else []


class NoRise(Limit):
    """It comes after all that could raise an inverter's cap. Only the operator overrides it."""

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        if image.frequency_high and not image.stopping:
            decision.set_points = [
                _no_higher(wanted, inverter.set_point, inverter.reading)
                for wanted, inverter in zip(decision.set_points, image.inverters, strict=True)
            ]
        return decision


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
