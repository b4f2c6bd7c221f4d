"""What a cycle ends in, at a site or an agent, and the parameters that both start from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from edge_controller.api import IDLE, Inputs, Parameters, SetPoint
from edge_controller.control.signals import InverterSetPoint
from edge_controller.peers.messages import Envelope, Message
from edge_controller.site.file import SiteFile


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """In shadow mode, every set-point is released and there are no targets."""

    messages: Sequence[Envelope]
    law: str | None  # the rung of the ladder; None is the inverters' own settings
    set_points: Sequence[InverterSetPoint] = ()  # for each inverter
    targets: Mapping[str, int] = field(default_factory=dict)  # a switch left out is released
    command: SetPoint = IDLE
    view: Inputs | None = None  # None when no fresh reading could be believed
    cause: str = ""  # of the command, in words that repeat
    peers: Mapping[str, tuple[Message, float]] = field(default_factory=dict)  # the last, and when
    lost_kwh: float = 0.0  # today, to our set-points
    available_kwh: float = 0.0


def tuning_for(site: SiteFile) -> Parameters:
    control = site.control
    floor_pu = 1 - site.peers.max_curtail_pu if site.peers else 1.0
    room_pu = math.sqrt(1 - floor_pu**2) if site.group else 1.0
    return Parameters(
        low_pu=control.v_min_pu + control.margin_pu,
        high_pu=control.v_max_pu - control.margin_pu,
        period_s=control.period_s,
        response_s=site.response_s,
        lowest_cap_pu=1 - control.max_curtail_pu,
        lowest_peer_cap_pu=floor_pu,
        peer_var_share=room_pu / max(control.max_var_pu, room_pu, 1e-9),
        ramp_share_per_s=control.ramp_pu_per_s / (control.max_var_pu or 1),
        reach=site.reach,
    )
