"""What peers say to each other. `docs/peers.md` is its reference."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from edge_controller.laws.interface import Request
from edge_controller.site import TopicName

LIMIT_BYTES = 2048


class Message(BaseModel):
    """Unknown keys are passed over, so that a later version can add some."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    version: Literal[1]
    site: TopicName
    period_s: float = Field(ge=0.02, le=60)
    shadow: bool
    absorb: float = Field(ge=0, le=3)
    inject: float = Field(ge=0, le=1)
    curtail_pu: float = Field(ge=0, le=1)

    @property
    def request(self) -> Request:
        return Request(absorb=self.absorb, inject=self.inject, curtail_pu=self.curtail_pu)


def parse(payload: bytes) -> Message | None:
    """The message, or None for anything that is not one."""
    if len(payload) > LIMIT_BYTES:
        return None
    try:
        return Message.model_validate_json(payload)
    except ValidationError:
        return None
