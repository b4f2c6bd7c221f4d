"""The process image: all that a site believes in one cycle. It is refreshed in place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from edge_controller.control.decision import Decision
from edge_controller.control.signals import (
    RELEASED,
    GridDeviceState,
    InverterSetPoint,
    Position,
    Reading,
)


@dataclass(slots=True)
class Readings:
    """What has come in since the last cycle. A device that sent nothing new is None or absent."""

    inverters: Sequence[Reading | None] = ()
    meter: Reading | None = None
    load_meter: Reading | None = None
    positions: Mapping[str, Position] = field(default_factory=dict)


@dataclass(slots=True)
class Pcc:
    """The point of common coupling, over all its phases."""

    v_low_pu: float
    v_high_pu: float
    p_pu: float  # of the busiest inverter
    ceiling_pu: float = 1.0  # another master's limit on that one


@dataclass(slots=True)
class InverterImage:
    name: str
    reading: Reading | None = None  # the latest believable one, while it is recent
    fresh: bool = False  # it came in this cycle
    doubted: bool = False  # a later one was not believable
    set_point: InverterSetPoint = RELEASED  # as last decided, in shadow too
    var_share: float = 0.0  # of that set-point, which the ramp may hold back
    # What the limits have found out.
    ignores_cap: bool = False
    vars_reversed: bool = False  # for good: only a changed site file can mend it


@dataclass(slots=True, kw_only=True)
class ProcessImage:
    inverters: list[InverterImage]
    shadow: bool = False
    now_s: float = 0.0
    time_of_day_s: float = 0.0
    readings: Readings = field(default_factory=Readings)
    pcc: Pcc | None = None  # None without a fresh reading that can be believed
    blind: bool = True  # and without a recent one
    starting: bool = False  # blind only because a first reading has yet to come
    power_pu: complex = 0j  # P + jQ over the site's kVA
    frequency_hz: float | None = None
    meter: Reading | None = None  # the latest believable one
    load: Reading | None = None
    last: Decision = field(default_factory=Decision)
    cap_pu: float = 1.0  # in force
    paused: bool = False  # by the want of a reading, or by a limit
    # What the limits have found out.
    gain: float = 1.0
    vars_allowed: bool = True
    testing_sign: bool = False
    frequency_high: bool = False
    stopping: bool = False
    unwished_pu: float = 0.0  # how much higher the voltage would be if slow inverters did as asked
    grid_devices: Mapping[str, GridDeviceState] = field(default_factory=dict)  # those that answer
