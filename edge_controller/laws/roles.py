"""The parts that a planned law is made of. Like every law, they have no I/O and no clock.

Powers are in kW and kvar, and sensitivities in per-unit volts for each of those.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Generic, NamedTuple, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from edge_controller.api import Parameters

Values = Mapping[str, float]
Inbox = Mapping[str, Values]  # the latest from each contact that is still heard
Outbox = dict[str, dict[str, float]]  # by addressee

LARGEST = 1e12  # of any number in a plan or a note, so that no product of a few overflows
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Positive = Annotated[float, Field(ge=1 / LARGEST**2, le=LARGEST)]
Size = Annotated[float, Field(ge=0, le=LARGEST)]
# Site and group names become MQTT topic levels, so they hold no / + # or $.
NAME = re.compile(r"\w[\w .-]{0,63}")


def _name(name: str) -> str:
    """As a Field's pattern, this would take 6 MB."""
    if not NAME.fullmatch(name):
        raise ValueError("must be 1 to 64 letters, digits, spaces, dots, dashes or underscores")
    return name


Name = Annotated[str, AfterValidator(_name)]


class Plan(BaseModel):
    """A site file's [plan] table: the paper's own parameters, or those for one feeder."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def contacts(self) -> Collection[str]:
        """Whose notes it reads."""
        return ()


PlanT = TypeVar("PlanT", bound=Plan)


class Role(ABC, Generic[PlanT]):
    plan_type: type[PlanT]

    def __init__(self, plan: PlanT, parameters: Parameters) -> None:
        self.plan = plan
        self.parameters = parameters
        self.gain = 1.0  # the guard lowers it when the loop oscillates


@dataclass(frozen=True, slots=True, kw_only=True)
class SiteInputs:
    """All that a site knows of itself in one cycle."""

    v_low_pu: float
    v_high_pu: float
    kva: float
    p_kw: float
    q_kvar: float
    room_kvar: float  # the vars that it can give just now, either way
    available_kw: float  # an estimate while the site is capped
    load_kva: complex | None = None  # consumed; None without a load meter
    may_cut: bool = True  # False while a limit has withdrawn its cut

    @property
    def v_pu(self) -> float:
        return (self.v_low_pu + self.v_high_pu) / 2


class Order(NamedTuple):
    q_kvar: float
    cap_kw: float | None = None


class SiteLaw(Role[PlanT]):
    """A cycle is `measure`, `say`, `order`.

    They are apart because the papers deliver messages between them. In the field, what one site
    says reaches another in the next cycle.
    """

    @abstractmethod
    def measure(self, site: SiteInputs, inbox: Inbox) -> None: ...

    def say(self, inbox: Inbox) -> Outbox:
        return {}

    @abstractmethod
    def order(self, site: SiteInputs, inbox: Inbox) -> Order | None:
        """None steps down to `local`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class GridDeviceState:
    """A tap changer or a capacitor bank."""

    position: int
    lowest: int  # the positions that it may be sent to; both are `position` if it must not move
    highest: int
    voltage_pu: float | None = None  # on the regulated side


class Forecast(NamedTuple):
    """In per unit of the feeder's rated load and of its inverters' kVA."""

    load: float
    pv: float


@dataclass(frozen=True, slots=True, kw_only=True)
class CoordinatorInputs:
    """All that an agent knows first-hand in one cycle."""

    now_s: float
    voltage_pu: float | None = None  # from its own meter
    switches: Mapping[str, GridDeviceState] = field(default_factory=dict)  # those that answer
    forecast: Callable[[float], Forecast] | None = None  # for so many seconds from now

    def change_in(self, seconds: float) -> Forecast:
        """With no forecast, things are expected to stay as they are."""
        if self.forecast is None:
            return Forecast(0.0, 0.0)
        now, then = self.forecast(0), self.forecast(seconds)
        return Forecast(then.load - now.load, then.pv - now.pv)


class CoordinatorLaw(Role[PlanT]):
    """A role with no inverter of its own."""

    problem: str | None = None  # for the log

    @abstractmethod
    def step(self, desk: CoordinatorInputs, inbox: Inbox) -> tuple[Outbox, Mapping[str, int]]:
        """Its notes, and where its switches should be. One left out returns to its own control."""


def heard(inbox: Inbox, names: Collection[str], *keys: str) -> dict[str, Values]:
    """The notes of those senders that hold all these keys."""
    return {n: inbox[n] for n in names if n in inbox and all(key in inbox[n] for key in keys)}


def netted(lower: float, upper: float) -> tuple[float, float]:
    """The multipliers of a lower and an upper limit, with the same difference and one at zero.

    Left to cancel each other, they take longer to drain.
    """
    both = min(lower, upper)
    return lower - both, upper - both
