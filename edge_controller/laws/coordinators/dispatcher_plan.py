"""Wang et al.: what one dispatcher knows of a feeder's phase."""

from collections.abc import Collection
from typing import Annotated, Self

from pydantic import Field, model_validator

from edge_controller.base.fields import Name, Number, Positive, Size
from edge_controller.laws.roles import FROM_THE_FEEDER, About, Plan


class Branch(Plan):
    parent: int = Field(ge=0)  # its place in the list of buses, from 1; 0 lies above them all
    r_pu: Size  # for each kVA
    x_pu: Size


class Bus(Branch):
    load_kw: Number  # at a load of 1
    load_kvar: Number
    pv_kw: Size = 0.0
    leader: Name | None = None


class DispatcherPlan(Plan):
    """Its own buses, and the lines that leave them. In the first release it had every bus."""

    buses: list[Bus] = Field(min_length=1)
    upstream: Name | None = None  # the dispatcher above its first bus, if that is not the source
    downstream: dict[Name, Branch] = Field(default_factory=dict)
    source_pu: Annotated[Positive, FROM_THE_FEEDER]
    load: Annotated[Size, About("pu", "assumed where there is no meter or forecast")]
    base_kva: Annotated[Positive, About("kVA", "the base of rho and the tolerance")]
    rho: Annotated[Positive, About("pu", "ADMM's penalty")] = 1.0
    relaxation: Annotated[float, About("", "ADMM's; the paper has 1")] = Field(1.0, gt=0, lt=2)
    tolerance: Annotated[Positive, About("pu", "of ADMM's residuals")] = 2e-4
    interval_s: Annotated[Positive, About("s", "between dispatches")] = 900.0
    settle_s: Annotated[Size, About("s", "until the readings show a dispatch")] = 10.0

    def contacts(self) -> Collection[str]:
        return [*(bus.leader for bus in self.buses if bus.leader), *self.neighbours()]

    def neighbours(self) -> list[str]:
        return [*filter(None, [self.upstream]), *self.downstream]

    def branches(self) -> list[Branch]:
        """The line into each of its buses, and then that to each dispatcher downstream."""
        return [*self.buses, *self.downstream.values()]

    @model_validator(mode="after")
    def _is_a_tree(self) -> Self:
        if any(bus.parent > k for k, bus in enumerate(self.buses)):
            raise ValueError("each bus must come after its parent")
        if self.upstream and not all(bus.parent for bus in self.buses[1:]):
            raise ValueError("with an upstream dispatcher, only the first bus may have parent 0")
        if not all(0 < line.parent <= len(self.buses) for line in self.downstream.values()):
            raise ValueError("each line in downstream must have one of the buses as its parent")
        if self.upstream in self.downstream:
            raise ValueError("no dispatcher can be both upstream and downstream")
        return self
