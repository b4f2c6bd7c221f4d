"""What a law has decided, on its way through the limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from edge_controller.api import Request
from edge_controller.control.signals import NO_REQUEST, RELEASED, InverterSetPoint, Rating, Values

_NOTHING: Mapping[str, Any] = MappingProxyType({})


@dataclass(slots=True)
class Move:
    """One inverter's part, in vars and watts. None leaves that function to its own settings."""

    index: int
    rating: Rating
    wanted_var: float | None
    low_var: float
    high_var: float
    wanted_w: float | None
    low_w: float
    next_var: float = 0.0  # as far as the ramp lets it go in this cycle
    next_w: float = 0.0


class Decision:
    __slots__ = (
        *("law", "var_share", "cap_pu", "request", "shared_cap_pu", "outbox", "targets"),
        *("floor_pu", "stepped", "acts", "speaks", "writes", "cause", "moves", "set_points"),
    )

    def __init__(
        self,
        law: str | None = None,  # the active one; None is the inverters' own settings
        var_share: float = 0.0,
        cap_pu: float = 1.0,
        request: Request = NO_REQUEST,
        stepped: bool = False,  # a law ran in this cycle, and was not held
    ) -> None:
        self.law, self.var_share, self.cap_pu, self.request = law, var_share, cap_pu, request
        self.stepped = self.speaks = stepped
        self.acts = stepped  # the inverters are to move; otherwise their set-points stay
        self.shared_cap_pu = 1.0  # what peers or a coordinator ask for
        self.floor_pu = 0.0  # the lowest cap that the limits let through; 1 withdraws the cut
        self.outbox: Mapping[str, Values] = _NOTHING  # a planned law's, by addressee
        self.targets: Mapping[str, int] = _NOTHING  # a grid device that is left out is released
        self.cause = ""  # of a limit's own doing, in words that repeat
        self.moves: Sequence[Move] = ()
        self.set_points: list[InverterSetPoint] = []
        self.writes = True

    @property
    def written(self) -> Sequence[InverterSetPoint]:
        return self.set_points if self.writes else [RELEASED] * len(self.set_points)

    @property
    def applied_var_share(self) -> float:
        """Or 0, if no inverter takes it."""
        return self.var_share if any(s.q_var is not None for s in self.set_points) else 0.0

    @property
    def applied_cap_pu(self) -> float:
        for set_point in self.set_points:
            if set_point.cap_w is not None:
                return self.cap_pu
        return 1.0
