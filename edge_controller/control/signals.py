"""What passes between a cycle and the devices. Generation and injected vars are positive."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

from edge_controller.api import SetPoint

IDLE = SetPoint()
NO_REQUEST = IDLE.request
FULL_VARS_FROM_PU = 0.2  # of rated watts; below it an inverter may give fewer vars

Values = Mapping[str, float]  # in a planned law's message


class State(Enum):
    RUNNING = "running"
    ASLEEP = "asleep"
    OFF_GRID = "off the grid or faulted"


# By SunSpec's name. A device that names none is judged by its readings.
_STATES: dict[str | None, State] = {
    None: State.RUNNING,
    "MPPT": State.RUNNING,
    "RUNNING": State.RUNNING,
    "THROTTLED": State.RUNNING,
    "OFF": State.ASLEEP,
    "SLEEPING": State.ASLEEP,
}


def state_named(symbol: str | None) -> State:
    return _STATES.get(symbol) or State.OFF_GRID


@dataclass(frozen=True, slots=True, kw_only=True)
class Rating:
    """An inverter's size, and how far it can be steered."""

    w_max: float
    va_max: float
    var_inject_max: float  # both are 0 where it takes no var set-point
    var_absorb_max: float
    lowest_cap_pu: float = 0.0  # 1 where it takes no cap

    def var_range(self, max_var_pu: float) -> tuple[float, float]:
        allowed_var = max_var_pu * self.va_max
        absorb_var, inject_var = self.var_absorb_max, self.var_inject_max
        return (
            -absorb_var if absorb_var < allowed_var else -allowed_var,
            inject_var if inject_var < allowed_var else allowed_var,
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Battery:
    """Behind a hybrid inverter. What it does not report is None."""

    discharging: bool | None = None
    charging_w: float | None = None  # negative while it discharges
    charge_pu: float | None = None  # the state of charge, from 0 to 1
    capacity_wh: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Allowance:
    """What is left of an inverter's write budget. Each change of its cap or its vars takes one."""

    per_day: int
    left: int
    spare: int  # for steering; the rest is held back to release it
    written_s: tuple[float, ...]  # when those of the last 24 hours were made


# Never changed once made. Frozen, it would take three times as long to make, in every cycle.
@dataclass(slots=True, kw_only=True)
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
    battery: Battery | None = None
    allowance: Allowance | None = None  # None where writes cost nothing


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
class GridDeviceState:
    """A tap changer or a capacitor bank."""

    position: int
    lowest: int  # the positions that it may be sent to; both are `position` if it must not move
    highest: int
    voltage_pu: float | None = None  # on the regulated side
