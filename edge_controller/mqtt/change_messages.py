"""A change from the desk, and a site's answer. `docs/reference/peers.md` is their reference."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from edge_controller.base.fields import Name
from edge_controller.site.remote_table import Values

LIMIT_BYTES = 16_000
PART_CHARACTERS = 6000  # within that limit, even if every one needs an escape
MOST_PARTS = 500

Id = Annotated[str, Field(pattern=r"^[0-9A-Za-z-]{1,40}$")]


class Request(BaseModel):
    """An unknown key is refused, since a change must not be half understood."""

    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )

    version: Literal[1]
    id: Id
    revision: int | None = None  # from the site's answer to a dry run; None makes it one
    values: Values = Field({}, max_length=20)
    reset: bool = False
    undo: Id | None = None
    plan: str = Field("", max_length=PART_CHARACTERS)  # a part of its JSON
    part: int = Field(0, ge=0, lt=MOST_PARTS)
    parts: int = Field(1, ge=1, le=MOST_PARTS)

    @property
    def dry_run(self) -> bool:
        return self.revision is None


class Reply(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    version: Literal[1]
    site: Name
    id: Id
    dry_run: bool
    result: Literal["changed", "unchanged", "refused"]
    detail: str  # what changes, or why not
    # As they now are.
    mode: str
    revision: int
    overrides: Values
