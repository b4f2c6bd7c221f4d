"""What peers say to each other. `docs/reference/peers.md` is its reference."""

from abc import abstractmethod
from functools import cached_property
from typing import Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from edge_controller.api import Request
from edge_controller.base.fields import Name, Number
from edge_controller.control.signals import NO_REQUEST

LIMIT_BYTES = 2048
Kind = TypeVar("Kind", bound="Envelope")


class Envelope(BaseModel):
    """Unknown keys are passed over, so that a later version can add some."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    version: Literal[1]
    site: Name
    period_s: float = Field(ge=0.02, le=60)
    shadow: bool
    # The sender numbers its messages within each run, so that a replay shows.
    run: str | None = Field(None, max_length=32)
    count: int = Field(0, ge=0, lt=2**53)

    @property
    @abstractmethod
    def topic(self) -> str:
        """Below the group's own. It ends in the sender's name."""


class Message(Envelope):
    """A request to the whole group, under `neighbour`."""

    absorb: float = Field(ge=0, le=5)
    inject: float = Field(ge=0, le=1)
    curtail_pu: float = Field(ge=0, le=1)

    @property
    def topic(self) -> str:
        return f"request/{self.site}"

    @cached_property
    def request(self) -> Request:
        if not (self.absorb or self.inject or self.curtail_pu):
            return NO_REQUEST
        return Request(absorb=self.absorb, inject=self.inject, curtail_pu=self.curtail_pu)


class RoleMessage(Envelope):
    """From one role of a planned law to another."""

    to: Name
    law: str
    values: dict[str, Number]

    @property
    def topic(self) -> str:
        return f"to/{self.to}/{self.site}"


def parse(payload: bytes, kind: type[Kind]) -> Kind | None:
    """The message, or None for anything that is not one."""
    if len(payload) > LIMIT_BYTES:
        return None
    try:
        return kind.model_validate_json(payload)
    except ValidationError:
        return None
