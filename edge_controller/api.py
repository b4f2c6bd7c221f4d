"""All that a control law needs. `docs/research/your-own-law.md` is its guide.

Generation and injected vars are positive. The data classes may gain fields.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

__all__ = ["Inputs", "Law", "Parameters", "Request", "SetPoint"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Parameters:
    """Fixed for the life of a law object. The defaults suit a weak street."""

    period_s: float = 1.0
    response_s: float = 5.0  # until 90 % of a step shows in the slowest inverter's readings
    refresh_s: float = 0.0  # between new readings, which repeat meanwhile; part of response_s
    target_low_pu: float = 0.953  # the lower limit, plus the margin
    target_high_pu: float = 1.047  # the upper limit, less the margin
    gain: float = 1.0  # less after an oscillation: scale your gains by it
    ramp_share_per_s: float = math.inf  # how fast the limits let the var share move
    lowest_cap_pu: float = 0.0  # and how low they let the cap go
    lowest_peer_cap_pu: float = 0.0  # how far to go for peers alone; the law keeps to these two
    peer_var_share: float = 1.0
    var_authority_pu: float = 0.12  # how far the group's full vars move this site's voltage
    watt_authority_pu: float = 0.12  # and its rated watts
    slack_pu: float = 0.0  # of voltage, where the source or a regulator sets it and not the group
    # Beside live regulators: the var share to absorb at rated watts, which hides clouds from them.
    vars_per_watt: float | None = None
    weights: Mapping[str, float] | None = None  # by peer: 1 if this site is its best helper
    options: Mapping[str, float | str | bool] = field(default_factory=dict)  # [control.options]


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    """What a site asks of its group. In every field, more is more urgent."""

    absorb: float = 0.0  # 0 to 5: the share of the group's vars to absorb at full power
    inject: float = 0.0  # 0 to 1: the share to inject
    curtail_pu: float = 0.0  # 0 to 1: how far below rated watts to cap


@dataclass(frozen=True, slots=True, kw_only=True)
class Inputs:
    """The site, frozen for one cycle."""

    v_low_pu: float  # the lowest and highest of all its phases
    v_high_pu: float
    p_pu: float  # the output of its busiest inverter, over its rated watts
    requests: Mapping[str, Request] = field(default_factory=dict)  # by peer, of those that ask
    # So that a law need not wind up against them:
    floor_pu: float = 0.0  # the lowest cap that the limits let through just now
    ceiling_pu: float = 1.0  # a limit on the output that is not the law's


@dataclass(frozen=True, slots=True, kw_only=True)
class SetPoint:
    var_share: float = 0.0  # of the site's var limit: -1 absorbs fully, and 1 injects fully
    cap_pu: float = 1.0  # 0 to 1 of rated watts; a ceiling, since a cut hides what is available
    request: Request = Request()  # sent to the peers if the law uses them


class Law(Protocol):
    """To inherit from it is optional, and so are the two attributes."""

    uses_peers: ClassVar[bool] = False  # True: the fall-back runs while no peer is heard
    fallback: ClassVar[str | None] = "local"  # None is the inverter's own settings

    def __init__(self, parameters: Parameters, start: SetPoint) -> None:
        """`start` is the set-point in force."""

    def step(self, inputs: Inputs) -> SetPoint:
        """One cycle. It must not wait."""
