"""A site's minutes, and the two messages that carry them. `docs/reference/peers.md` has those.

A row holds counts, sums and extremes in whole numbers. So the parts of a minute, however they were
cut, add up to exactly what the whole minute gives.
"""

from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

LIMIT_BYTES = 15_000  # which leaves room for the topic in the broker's largest packet
MINUTE_MS = 60_000
LARGEST = 10**15
LONGEST_TEXT = 100

Whole = Annotated[int, Field(ge=0, le=LARGEST)]
Text = Annotated[str, Field(max_length=LONGEST_TEXT)]
Period = Annotated[float, Field(ge=1e-3, le=3600)]
Limit = Annotated[float, Field(ge=0, le=2)]


class Situation(NamedTuple):
    mode: Text
    law: Text
    period_s: Period
    v_min_pu: Limit
    v_max_pu: Limit
    utc_offset_s: Annotated[int, Field(ge=-86_400, le=86_400)]


class Voltages(NamedTuple):
    """The cycles of one minute that were in one situation."""

    minute: Whole  # of Unix time
    first_ms: Whole  # within it
    last_ms: Whole
    cycles: Whole
    measured: Whole  # those with a voltage
    over: Whole
    under: Whole
    low_sum_bp: Whole
    high_sum_bp: Whole
    lowest_bp: Whole
    highest_bp: Whole


class Unit(NamedTuple):
    name: Text
    w_max: Annotated[float, Field(ge=1, le=LARGEST)]
    period_s: Period


class Powers(NamedTuple):
    """One inverter's readings in one minute."""

    minute: Whole
    read: Whole
    held: Whole  # down, by us
    p_sum_w: Whole
    q_sum_var: Whole  # its size, whichever way
    held_p_sum_w: Whole


class _Message(BaseModel):
    """Unknown keys are passed over, so that a later version can add some."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Cursor(_Message):
    """A range of cycles, by id and not by date, so that the clock may jump."""

    first: Whole
    last: Whole
    last_ms: int = Field(ge=-LARGEST, le=LARGEST)  # that cycle's time tells histories apart
    rows_sent: Whole = 0  # if the range took more than one answer, and some is still to come


Refusal = Literal["no-inverters", "no-history", "not-shared", "unreadable"]


class Ask(_Message):
    version: Literal[1]
    after: Cursor | None

    def refused(self, refusal: Refusal) -> str:
        return Answer(version=1, after=self.after, refusal=refusal).as_json()


class Answer(_Message):
    version: Literal[1]
    after: Cursor | None  # as it was asked
    refusal: Refusal | None = None
    cursor: Cursor | None = None  # none, if there is nothing new
    anew: bool = False  # `after` is not in this history, so it starts from its first cycle
    more: bool = False
    voltages: list[tuple[Situation, list[Voltages]]] = []
    powers: list[tuple[Unit, list[Powers]]] = []

    def as_json(self) -> str:
        return self.model_dump_json(exclude_defaults=True)

    @model_validator(mode="after")
    def _adds_up(self) -> Self:
        if not all(
            row.first_ms <= row.last_ms < MINUTE_MS
            and max(row.over, row.under) <= row.measured <= row.cycles > 0
            for _, rows in self.voltages
            for row in rows
        ) or not all(row.held <= row.read > 0 for _, rows in self.powers for row in rows):
            raise ValueError("its counts contradict each other")
        return self
