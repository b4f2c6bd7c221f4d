"""The parts that a planned law is made of. Like every law, they have no I/O and no clock.

Powers are in kW and kvar, and sensitivities in per-unit volts for each of those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

from pydantic import BaseModel, ConfigDict

from edge_controller.api import Inputs, Parameters, SetPoint
from edge_controller.control.signals import GridDeviceState, Values

Inbox = Mapping[str, Values]  # the latest from each contact that is still heard
Outbox = dict[str, dict[str, float]]  # by addressee


@dataclass(frozen=True, slots=True)
class About:
    """Annotates a plan's parameter, for the list that `hil-rig run --set` gives."""

    unit: str
    meaning: str
    law: str | None = None  # the only one that reads it, where several share the plan
    needs: str | None = None  # the switch without which it is not read


FROM_THE_FEEDER = "from the feeder"  # annotates a number that is no parameter, but part of a model


class Plan(BaseModel):
    """A site file's [plan] table: the paper's own parameters, or those for one feeder."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def contacts(self) -> Collection[str]:
        """Whose messages it reads."""
        return ()


PlanT = TypeVar("PlanT", bound=Plan)


class Role(ABC, Generic[PlanT]):
    plan_type: type[PlanT]
    fallback: ClassVar[str | None] = None
    speaks_every: ClassVar[int] = 1  # cycles

    def __init__(self, plan: PlanT, parameters: Parameters) -> None:
        self.plan = plan
        self.parameters = parameters
        self.gain = 1.0  # it is lowered when the loop oscillates, or readings are late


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
    rooms_kvar: tuple[float, float] | None = None  # to absorb and to inject, if they may differ
    load_kva: complex | None = None  # consumed; None without a load meter
    may_cut: bool = True  # False while a limit has withdrawn its cut

    @property
    def v_pu(self) -> float:
        return (self.v_low_pu + self.v_high_pu) / 2


class Order(NamedTuple):
    q_kvar: float
    cap_kw: float | None = None


class SafetyNet(Protocol):
    def step(self, inputs: Inputs, ordered: SetPoint) -> SetPoint: ...


class SiteLaw(Role[PlanT]):
    """A cycle is `measure`, `say`, `order`.

    They are apart because the papers deliver messages between them. In the field, what one site
    says reaches another in the next cycle.
    """

    fallback: ClassVar[str | None] = "local"
    taps_held = False  # by its coordinator; its safety net is made anew when that changes

    def safety_net(self, parameters: Parameters, start: SetPoint) -> SafetyNet | None:
        """What it runs beside its orders."""
        return None

    @abstractmethod
    def measure(self, site: SiteInputs, inbox: Inbox) -> None: ...

    def say(self, inbox: Inbox) -> Outbox:
        return {}

    @abstractmethod
    def order(self, site: SiteInputs, inbox: Inbox) -> Order | None:
        """None leaves the site to its fall-back."""


class Forecast(NamedTuple):
    """In per unit of the feeder's rated load and of its inverters' kVA."""

    load: float
    pv: float


@dataclass(frozen=True, slots=True, kw_only=True)
class CoordinatorInputs:
    """All that a coordinator knows first-hand in one cycle."""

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
    def step(self, inputs: CoordinatorInputs, inbox: Inbox) -> tuple[Outbox, Mapping[str, int]]:
        """Its messages, and where its grid devices should be. One left out is released."""


def heard(inbox: Inbox, names: Collection[str], *keys: str) -> dict[str, Values]:
    """The messages of those senders that hold all these keys."""
    return {n: inbox[n] for n in names if n in inbox and all(key in inbox[n] for key in keys)}


def netted(lower: float, upper: float) -> tuple[float, float]:
    """The multipliers of a lower and an upper limit, with the same difference and one at zero.

    Left to cancel each other, they take longer to drain.
    """
    both = min(lower, upper)
    return lower - both, upper - both
