"""What a law is given and what it gives back. A law has no I/O and no clock."""

from dataclasses import dataclass
from typing import ClassVar, Protocol


@dataclass(frozen=True, slots=True, kw_only=True)
class Tuning:
    low_pu: float  # the lower limit, plus the margin
    high_pu: float  # the upper limit, less the margin
    period_s: float
    response_s: float  # of the slowest inverter: to 90 % of a step, dead time included
    lowest_cap_pu: float  # the site's own floor, so that no law winds up below it
    lowest_peer_cap_pu: float  # the floor for what peers ask
    gain: float = 1.0  # the guard lowers it when the loop oscillates

    @property
    def pace(self) -> float:
        """One period as a share of the loop's whole delay. Every gain is a multiple of it."""
        return self.gain * pace_for(self.period_s, self.response_s)


def pace_for(period_s: float, response_s: float) -> float:
    return period_s / (max(response_s, period_s) + 2 * period_s)


@dataclass(frozen=True, slots=True, kw_only=True)
class View:
    """The site, frozen for one cycle."""

    v_low_pu: float  # the lowest and highest of all its phases
    v_high_pu: float
    p_pu: float  # the output of its busiest inverter, in per unit of rated watts


@dataclass(frozen=True, slots=True, kw_only=True)
class Command:
    var_share: float = 0.0  # of the site's var limit: -1 absorbs fully and +1 injects fully
    cap_pu: float = 1.0  # a ceiling on watts, since a curtailed inverter hides what is available


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    """What a site asks of its group. In every field, more is more urgent."""

    absorb: float = 0.0  # the var share to absorb at full power
    inject: float = 0.0  # the var share to inject
    curtail_pu: float = 0.0  # how far below rated watts to cap


NO_COMMAND = Command()
NO_REQUEST = Request()


class Law(Protocol):
    needs_peers: ClassVar[bool]

    def __init__(self, tuning: Tuning, in_force: Command) -> None:
        """`in_force` is the command that this law takes over from."""

    def step(self, view: View, heard: Request) -> tuple[Command, Request]:
        """One cycle. `heard` holds the largest of the peers' requests."""


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
