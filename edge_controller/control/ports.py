"""What the cycle is made of. The port for a law is in `edge_controller.api`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

from edge_controller.api import Inputs, Parameters, Request, SetPoint
from edge_controller.control.alarms import Alarm
from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.control.signals import InverterSetPoint, Position, Reading, Values


class Limit:
    """It stands between the law and the devices, and overrides the methods that it needs."""

    def pauses_law(self, image: ProcessImage) -> bool:
        """Called in every cycle, before the law, so it is also where a limit watches."""
        return False

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        return decision

    def alarms(self) -> list[Alarm]:
        return []

    def allow_for(self, refresh_s: float) -> None:
        """Before its first cycle: how much of the response time is the wait for a new reading."""

    def take_over(self, old: Self) -> None:
        """After a reload: what it has learnt, and never its settings."""


class Meter(Protocol):
    def read(self) -> Reading | None:
        """The latest reading, if it is new. It does not wait."""

    def alarms(self) -> list[Alarm]: ...


class Inverter(Meter, Protocol):
    def write(self, set_point: InverterSetPoint) -> None:
        """It only queues. The driver keeps the revert timer armed."""

    async def release(self) -> bool:
        """False if the device may hold a set-point of ours for good."""


class GridDevice(Protocol):
    """A tap changer or a capacitor bank."""

    def read(self) -> Position | None: ...

    def write(self, position: int | None) -> None:
        """None leaves it to its own control."""

    def earlier_moves_s(self) -> list[float]:
        """When it was moved before a restart."""

    def alarms(self) -> list[Alarm]: ...

    async def release(self) -> bool: ...


@dataclass(frozen=True, slots=True)
class Devices:
    inverters: Sequence[Inverter] = ()
    meter: Meter | None = None
    load_meter: Meter | None = None
    grid: Mapping[str, GridDevice] = field(default_factory=dict)

    def alarms(self) -> list[Alarm]:
        devices = (*self.inverters, self.meter, self.load_meter, *self.grid.values())
        return [alarm for device in devices if device for alarm in device.alarms()]


class Inbox(Protocol):
    def requests(self, now_s: float) -> Mapping[str, Request] | None:
        """By peer, of those that ask. None while no peer is heard."""

    def deepest_cut_pu(self) -> float:
        """That those ask for."""

    def values(self, now_s: float) -> Mapping[str, Values]:
        """The latest from each of a planned law's contacts."""

    def alarms(self) -> list[Alarm]: ...


@dataclass(frozen=True, slots=True, kw_only=True)
class PlannedInputs(Inputs):
    """A law with a plan also gets ratings, grid devices and messages."""

    image: ProcessImage
    parameters: Parameters  # with the present gain
    in_force: SetPoint | None  # None under the inverters' own settings
    active: bool  # that set-point was its own
    inbox: Mapping[str, Values]
    outbox: dict[str, Values]  # it fills this in, even when it has no orders


@dataclass(frozen=True, slots=True, kw_only=True)
class Orders(SetPoint):
    ordered_cap_pu: float = 1.0  # before its safety net
    targets: Mapping[str, int] = field(default_factory=dict)


class PlannedLaw(Protocol):
    """It lives on while it is not active, since it must go on reporting."""

    def step(self, inputs: PlannedInputs) -> Orders | None:
        """None is "no orders"."""

    def restart(self) -> None:
        """The readings have been lost."""

    def alarms(self) -> list[Alarm]: ...
