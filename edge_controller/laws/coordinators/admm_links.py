"""One dispatcher's share of ADMM, over links that are slow, lose messages and break.

An iteration takes two exchanges. A dispatcher makes each half only when its neighbours have made
the one before, and every message holds both halves. So the iterates are those of a perfect
network: a lost message only delays them.
"""

import math
from collections.abc import Mapping

from edge_controller.control.gains import clip
from edge_controller.control.signals import Values
from edge_controller.laws.coordinators.admm import NO_FLOW, Line, Tuning, agents_of, iterate
from edge_controller.laws.coordinators.dispatcher_plan import DispatcherPlan
from edge_controller.laws.roles import Inbox, Outbox, heard

_FLOW, _FLOW_COPY = ("l", "p", "q"), ("l_copy", "p_copy", "q_copy")
_UPWARDS, _DOWNWARDS = ("half", *_FLOW, "v_copy"), ("half", "v", *_FLOW_COPY)
_HALVES = 1000  # they are counted round and round
_ITERATIONS_ALONE = 100  # in a cycle, so that it keeps its time
_VIOLATION_COST = 0.5  # well above what vars cost, so that they are spent first
PLAUSIBLE_PU = 10.0


class LinkedAdmm:
    def __init__(self, plan: DispatcherPlan) -> None:
        self._plan, branches = plan, plan.branches()
        lines = [Line(plan.base_kva * complex(b.r_pu, b.x_pu), plan.source_pu**2) for b in branches]
        tuning = Tuning(rho=plan.rho, relaxation=plan.relaxation, violation_cost=_VIOLATION_COST)
        self.agents = agents_of([b.parent for b in branches], lines, tuning, len(plan.buses))
        self._top = lines[0]
        self._below = dict(zip(plan.downstream, lines[len(plan.buses) :], strict=True))
        self._half = 0
        self._sums: tuple[float, float] | None = None  # of eq. (24), here and below
        self.primal = self.dual = math.inf  # the residuals of the whole phase, as last heard

    def neighbours(self, inbox: Inbox) -> dict[str, Values]:
        """Those that it hears."""
        above = heard(inbox, [self._plan.upstream or ""], *_DOWNWARDS)
        return above | heard(inbox, self._below, *_UPWARDS)

    def step(self, neighbours: Mapping[str, Values]) -> None:
        above = neighbours.get(self._plan.upstream or "")
        below = {name: neighbours[name] for name in self._below if name in neighbours}
        if above and self._lead(above) not in (-1, 0, 1):  # after a restart, or a silence
            self._half = int(above["half"]) % _HALVES
        if all(self._lead(message) in (0, 1) for message in neighbours.values()):
            self._hear(above, below)
            self._advance(alone=not neighbours)
        self._add_up(above, below)

    def say(self) -> Outbox:
        outbox: Outbox = {}
        if self._plan.upstream:
            values = (self._half, *self._top.flow, self._top.v_copy or 0.0)
            said = outbox[self._plan.upstream] = dict(zip(_UPWARDS, values, strict=True))
            if self._sums:
                said["primal2"], said["dual2"] = self._sums
        for name, line in self._below.items():
            values = (self._half, line.v, *(line.flow_copy or NO_FLOW))
            outbox[name] = dict(zip(_DOWNWARDS, values, strict=True))
            if self.primal + self.dual < math.inf:
                outbox[name] |= {"primal": self.primal, "dual": self.dual}
        return outbox

    def _lead(self, message: Values) -> int:
        """By how many halves its sender is ahead."""
        return (int(message["half"]) - self._half + 1) % _HALVES - 1

    def _hear(self, above: Values | None, below: Mapping[str, Values]) -> None:
        """What lies beyond a silent neighbour is left out, and the readings make up for it."""
        self._top.v = _plausible(above, "v")[0] if above else self._plan.source_pu**2
        self._top.flow_copy = _plausible(above, *_FLOW_COPY) if above else None
        for name, line in self._below.items():
            message = below.get(name)
            line.flow = _plausible(message, *_FLOW) if message else NO_FLOW
            line.v_copy = _plausible(message, "v_copy")[0] if message else None

    def _advance(self, alone: bool) -> None:
        if alone:
            for _ in range(_ITERATIONS_ALONE):
                if max(iterate(self.agents)) < self._plan.tolerance:
                    break
            return
        for agent in self.agents:
            if self._half % 2:
                agent.update_y()
            else:
                agent.update_x()
        self._half = (self._half + 1) % _HALVES

    def _add_up(self, above: Values | None, below: Mapping[str, Values]) -> None:
        """The paper does not say who sums eq. (24). Here it goes up the tree, and comes back."""
        primal2 = sum(agent.primal2 for agent in self.agents)
        dual2 = sum(agent.dual2 for agent in self.agents)
        primal2 += sum(abs(message.get("primal2", math.inf)) for message in below.values())
        dual2 += sum(abs(message.get("dual2", math.inf)) for message in below.values())
        self._sums = (primal2, dual2) if primal2 + dual2 < math.inf else None
        self.primal = above.get("primal", math.inf) if above else math.sqrt(primal2)
        self.dual = above.get("dual", math.inf) if above else math.sqrt(dual2)


def _plausible(message: Values, *keys: str) -> list[float]:
    return [clip(message[key], -PLAUSIBLE_PU, PLAUSIBLE_PU) for key in keys]
