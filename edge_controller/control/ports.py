"""What a limit is given, and what it may change."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from edge_controller.api import Inputs
from edge_controller.control.alarms import Alarm
from edge_controller.control.signals import InverterSetPoint, Reading


@dataclass(slots=True, kw_only=True)
class ProcessImage:
    """All that is believed in one cycle."""

    now_s: float
    time_of_day_s: float
    view: Inputs | None  # None without a fresh reading
    readings: Sequence[Reading | None]  # each inverter's last believable one, while it is recent
    frequency_hz: float | None
    in_force: Sequence[InverterSetPoint]  # for each inverter
    cap_pu: float  # in force


@dataclass(slots=True, kw_only=True)
class Draft:
    """The law's set-point, on its way through the limits."""

    cap_pu: float
    shared_cap_pu: float = 1.0  # what peers or a coordinator ask for
    floor_pu: float = 0.0  # the lowest cap that the limits let through; 1 withdraws the cut


class Limit:
    """A limit overrides what it needs."""

    def pauses_law(self, image: ProcessImage) -> bool:
        return False

    def apply(self, decision: Draft, image: ProcessImage) -> Draft:
        return decision

    def alarms(self) -> list[Alarm]:
        return []

    def take_over(self, old: Self) -> None:
        """After a reload: what it has learnt, and never its settings."""
