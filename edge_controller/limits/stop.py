"""The operator's stops. One is for the whole fleet and one for this site, and either holds it."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit

LONGEST_RAMP_S = 3600


class Order(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    version: Literal[1]
    stop: bool  # or else resume
    ramp_s: float = Field(0.0, ge=0, le=LONGEST_RAMP_S)
    issued_ms: int = Field(ge=0, lt=2**53)  # Unix time, which only puts orders in sequence


class Stops:
    def __init__(self, in_force: dict[str, int]) -> None:
        self.in_force = in_force  # when each was issued, by scope: "all" or "site"
        self._ramp = 0.0, 0.0, 0.0  # the share that it starts from, its start and its end

    def hear(self, scope: str, order: Order, now_s: float) -> bool:
        """Whether anything changed. A stop is always obeyed, and a resume only if it is newer."""
        before = dict(self.in_force)
        if order.stop and order.issued_ms != before.get(scope):
            ends_s = min(now_s + order.ramp_s, self._ramp[2]) if before else now_s + order.ramp_s
            self._ramp = self.share(now_s), now_s, ends_s
            self.in_force = before | {scope: max(order.issued_ms, before.get(scope, 0))}
        elif not order.stop and order.issued_ms > before.get(scope, order.issued_ms):
            self.in_force = {key: issued for key, issued in before.items() if key != scope}
        return self.in_force != before

    def share(self, now_s: float) -> float:
        """How much of its last command the site may still give."""
        share, starts_s, ends_s = self._ramp
        if not self.in_force:
            return 1.0
        return share * (ends_s - now_s) / (ends_s - starts_s) if starts_s <= now_s < ends_s else 0.0


class Stop(Limit):
    """A site that steers under a stop is on its ramp: the law is held, and its set-point fades."""

    def __init__(self, stops: Stops) -> None:
        self._stops, self._share_left = stops, 1.0

    def take_over(self, old: Self) -> None:
        self._share_left = old._share_left

    def pauses_law(self, image: ProcessImage) -> bool:
        image.stopping = bool(self._stops.in_force)
        return image.stopping

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        if not image.stopping:
            self._share_left = 1.0
            return decision
        decision.speaks = False
        if image.pcc:
            share = self._stops.share(image.now_s)
            kept, self._share_left = min(share / self._share_left, 1.0), max(share, 1e-9)
            decision.var_share *= kept
            decision.cap_pu = 1 - kept * (1 - decision.cap_pu)
            decision.acts, decision.cause = True, "and is letting go"
        return decision
