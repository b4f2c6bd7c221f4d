"""What a law is given and what it gives back. A law has no I/O and no clock."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

_WINDOW = 0.5  # with weights, a helper goes from no vars to all over this part of a request
_LEAST_AUTHORITY_PU = 0.03  # or meter noise would drive the vars


@dataclass(frozen=True, slots=True, kw_only=True)
class Reach:
    """What a site and its peers can do to each other. The defaults suit a weak street."""

    var_authority_pu: float = 0.12  # how far the group's full vars move this site's voltage
    watt_authority_pu: float = 0.12  # and its rated watts
    # Beside live regulators: the var share to absorb at rated watts, which hides clouds from them.
    vars_per_watt: float | None = None
    slack_pu: float = 0.0  # of voltage, where the source or a regulator sets it and not the group
    weights: Mapping[str, float] | None = None  # by peer: 1 if this site is its best helper

    @property
    def regulated(self) -> bool:
        return self.vars_per_watt is not None

    @property
    def window(self) -> float:
        return 1.0 if self.weights is None else _WINDOW

    def wait(self, peer: str) -> float:
        """The part of that peer's request that better helpers answer before this site does."""
        return (1 - _WINDOW) * (1 - self.weights.get(peer, 1.0)) if self.weights else 0.0


@dataclass(frozen=True, kw_only=True)
class Parameters:
    low_pu: float  # the lower limit, plus the margin
    high_pu: float  # the upper limit, less the margin
    period_s: float
    response_s: float  # of the slowest inverter: to 90 % of a step, dead time included
    lowest_cap_pu: float  # the site's own floor, so that no law winds up below it
    lowest_peer_cap_pu: float  # the floor for what peers ask
    peer_var_share: float = 1.0  # more would take watts beyond that floor, on the kVA circle
    ramp_share_per_s: float = math.inf  # how fast the guard lets the vars move
    gain: float = 1.0  # the guard lowers it when the loop oscillates
    reach: Reach = Reach()

    @cached_property
    def pace(self) -> float:
        """One period as a share of the loop's whole delay. Every gain is a multiple of it."""
        return self.gain * loop_gain_for(self.period_s, self.response_s)

    @cached_property
    def var_pace(self) -> float:
        """Var share for each per-unit volt that makes the loop's gain equal to the pace."""
        return self.pace / max(self.reach.var_authority_pu, _LEAST_AUTHORITY_PU)

    @cached_property
    def watt_pace(self) -> float:
        return self.pace / max(self.reach.watt_authority_pu, 2 * _LEAST_AUTHORITY_PU)


def loop_gain_for(period_s: float, response_s: float) -> float:
    return period_s / (max(response_s, period_s) + 2 * period_s)


@dataclass(frozen=True, slots=True, kw_only=True)
class Inputs:
    """The site, frozen for one cycle."""

    v_low_pu: float  # the lowest and highest of all its phases
    v_high_pu: float
    p_pu: float  # the output of its busiest inverter, in per unit of rated watts
    floor_pu: float = 0.0  # the lowest cap that the limits let through just now
    ceiling_pu: float = 1.0  # a limit on its output that is not the law's


@dataclass(frozen=True, slots=True, kw_only=True)
class SetPoint:
    var_share: float = 0.0  # of the site's var limit: -1 absorbs fully and +1 injects fully
    cap_pu: float = 1.0  # a ceiling on watts, since a curtailed inverter hides what is available


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    """What a site asks of its group. In every field, more is more urgent."""

    absorb: float = 0.0  # the share of the group's vars to absorb at full power
    inject: float = 0.0  # the share to inject
    curtail_pu: float = 0.0  # how far below rated watts to cap


IDLE = SetPoint()
NO_REQUEST = Request()
Heard = Mapping[str, Request]  # by peer; only those that ask for something


class Law(Protocol):
    needs_peers: ClassVar[bool]

    def __init__(self, tuning: Parameters, in_force: SetPoint) -> None:
        """`in_force` is the command that this law takes over from."""

    def step(self, view: Inputs, heard: Heard) -> tuple[SetPoint, Request]:
        """One cycle: what the site does, and what it asks of its peers."""


def clip(value: float, low: float, high: float) -> float:
    """It runs many times in each cycle, and `min` and `max` are slower."""
    value = low if value < low else value
    return high if value > high else value
