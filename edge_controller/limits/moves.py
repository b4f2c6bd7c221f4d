"""Between a coordinator and its taps and capacitor banks: one step at a time, and not too many."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Protocol, Self

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit
from edge_controller.control.signals import GridDeviceState, Position

DAY_S = 86400.0
_STUCK_S = 3600.0  # for which a device that failed to move is left to its own control


class Travel(Protocol):
    """From the device's table. A capacitor bank's also has `reclose_s`."""

    @property
    def lowest(self) -> int: ...
    @property
    def highest(self) -> int: ...
    @property
    def moves_per_day(self) -> int: ...
    @property
    def move_s(self) -> float: ...


class MoveLimit:
    def __init__(self, settings: Travel, hold_s: float) -> None:
        self._settings, self._hold_s = settings, hold_s
        self._reclose_s = getattr(settings, "reclose_s", 0.0)
        self._reading: Position | None = None
        self._read_at_s = self._stuck_until_s = -math.inf
        self._opened_at_s = math.inf
        self._moving: tuple[int, float] | None = None  # where to, and by when
        self.moves_s: deque[float] = deque()  # when each step of the last day was ordered
        self.problem: str | None = None

    def take_over(self, old: "MoveLimit") -> None:
        self._reading, self._read_at_s = old._reading, old._read_at_s
        self._opened_at_s, self._stuck_until_s = old._opened_at_s, old._stuck_until_s
        self._moving, self.moves_s = old._moving, old.moves_s

    def take(self, reading: Position | None, now_s: float) -> GridDeviceState | None:
        """What the coordinator may know and ask. None while the device cannot be read."""
        if reading:
            # It may have opened at any time that we were not looking.
            if self._reading is None or reading.step < self._reading.step:
                self._opened_at_s = now_s
            self._reading, self._read_at_s = reading, now_s
        if now_s - self._read_at_s > self._hold_s:
            self._reading = self._moving = self.problem = None
        if self._reading is None:
            return None
        step, settings = self._reading.step, self._settings
        if self._moving and (step == self._moving[0] or self._reading.local):
            self._moving = None
        elif self._moving and now_s > self._moving[1]:
            self._moving, self._stuck_until_s = None, now_s + _STUCK_S
        while self.moves_s and self.moves_s[0] < now_s - DAY_S:
            self.moves_s.popleft()

        self.problem = self._problem(self._reading, now_s)
        moves = 0 if self.problem else settings.moves_per_day - len(self.moves_s)
        closes = now_s - self._opened_at_s >= self._reclose_s
        voltage_pu = self._reading.voltage_pu
        return GridDeviceState(
            position=step,
            lowest=min(max(settings.lowest, step - moves), step),
            highest=max(min(settings.highest, step + moves * closes), step),
            voltage_pu=voltage_pu if voltage_pu and 0.7 < voltage_pu < 1.3 else None,
        )

    def target(
        self, switch: GridDeviceState | None, wanted: int | None, now_s: float
    ) -> int | None:
        """The position to write. None leaves the device to its own control."""
        if switch is None or wanted is None or self.problem:
            self._moving = None
            return None
        if self._moving:
            return self._moving[0]
        wanted = min(max(wanted, switch.lowest), switch.highest)
        if wanted == switch.position or now_s > self._read_at_s:  # no step on an old reading
            return switch.position
        step = switch.position + (1 if wanted > switch.position else -1)
        self._moving = step, now_s + self._settings.move_s
        self.moves_s.append(now_s)
        return step

    def _problem(self, reading: Position, now_s: float) -> str | None:
        settings = self._settings
        if reading.local:
            return "it is set to local"
        if not settings.lowest <= reading.step <= settings.highest:
            return "its position is out of range: check registers, lowest and highest"
        if now_s < self._stuck_until_s:
            return "it did not reach the position that it was sent to"
        if len(self.moves_s) >= settings.moves_per_day and not self._moving:
            return "it has used up moves_per_day"
        return None


class Moves(Limit):
    def __init__(self, devices: Mapping[str, MoveLimit]) -> None:
        self.devices = devices

    def take_over(self, old: Self) -> None:
        for name in self.devices.keys() & old.devices.keys():
            self.devices[name].take_over(old.devices[name])

    def pauses_law(self, image: ProcessImage) -> bool:
        positions = image.readings.positions
        image.grid_devices = {
            name: state
            for name, limit in self.devices.items()
            if (state := limit.take(positions.get(name), image.now_s))
        }
        return False

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        states, wanted = image.grid_devices, decision.targets
        decision.targets = {
            name: target
            for name, limit in self.devices.items()
            if (target := limit.target(states.get(name), wanted.get(name), image.now_s)) is not None
        }
        return decision

    def alarms(self) -> list[Alarm]:
        return [
            alarm("grid-device-released", device=name, reason=limit.problem)
            for name, limit in self.devices.items()
            if limit.problem
        ]
