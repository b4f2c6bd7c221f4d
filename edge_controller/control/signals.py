"""What passes between the core and the devices. Generation and injected vars are positive."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum


class State(Enum):
    RUNNING = "running"
    ASLEEP = "asleep"
    OFF_GRID = "off the grid or faulted"


def state_named(symbol: str | None) -> State:
    """From SunSpec's name for it. A device that names none is judged by its readings."""
    if symbol in (None, "MPPT", "RUNNING", "THROTTLED"):
        return State.RUNNING
    return State.ASLEEP if symbol in ("OFF", "SLEEPING") else State.OFF_GRID


@dataclass(frozen=True, slots=True, kw_only=True)
class Rating:
    """An inverter's size, and how far it can be steered."""

    w_max: float
    va_max: float
    var_inject_max: float  # both are 0 where it takes no var set-point
    var_absorb_max: float
    lowest_cap_pu: float = 0.0  # 1 where it takes no cap


@dataclass(frozen=True, slots=True, kw_only=True)
class Reading:
    """What one device reported at one time. What it did not report is None, never zero."""

    taken_at_s: float  # monotonic clock, so a time correction cannot age it
    voltages_pu: tuple[float | None, ...]  # of the site's chosen phases
    p_w: float | None = None
    q_var: float | None = None
    frequency_hz: float | None = None
    energy_wh: float | None = None  # only as a sign of life
    state: State = State.RUNNING
    rating: Rating | None = None  # None for a meter, or an inverter of unknown size
    ceiling_w: float | None = None  # another master's limit
    own_cap_w: float | None = None  # one that an earlier run of ours left in force


@dataclass(frozen=True, slots=True, kw_only=True)
class InverterSetPoint:
    """None leaves that function to the inverter's own settings."""

    q_var: float | None = None
    cap_w: float | None = None


RELEASED = InverterSetPoint()


@dataclass(frozen=True, slots=True, kw_only=True)
class Position:
    """What a tap changer or a capacitor bank reported."""

    step: int
    local: bool  # its own switch says that a crew has it
    voltage_pu: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class OldInputs:
    """What has come in since the last cycle. A device that sent nothing new is None or absent."""

    now_s: float
    inverters: Sequence[Reading | None] = ()
    meter: Reading | None = None
    load_meter: Reading | None = None
    positions: Mapping[str, Position] = field(default_factory=dict)
    time_of_day_s: float = 0.0
    share_left: float | None = None  # of the last command, while the site lets go over a ramp
