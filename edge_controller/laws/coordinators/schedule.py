"""Cheng et al., Appendix B: taps and capacitors over a horizon, of which one period is applied.

It is an integer quadratic programme. The relaxation is solved, and one position after another is
rounded and fixed. The paper gives no weights and no horizon, so those are ours.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import sparse

from edge_controller.base.fields import Name, Number, Positive
from edge_controller.control.signals import GridDeviceState
from edge_controller.laws.coordinators.conic import Array, Programme
from edge_controller.laws.roles import About, CoordinatorInputs, Plan

_SETTLE_CYCLES = 10  # of readings, before the first schedule


class SchedulePlan(Plan):
    """Each list holds what one unit adds to each meter's squared voltage."""

    interval_s: Annotated[Positive, About("s", "one period of the taps' schedule")]
    periods: Annotated[int, About("", "in the schedule's horizon")] = Field(ge=1, le=24)
    move_cost: Annotated[Positive, About("pu^4", "of a tap's or a capacitor's step")]
    per_step: dict[Name, list[Number]]  # by tap changer or capacitor bank
    per_load: list[Number]
    per_pv: list[Number]

    def columns(self) -> list[list[float]]:
        return [*self.per_step.values(), self.per_load, self.per_pv]


class Schedule:
    def __init__(self, plan: SchedulePlan, var_cost: float) -> None:
        self._plan, self._var_cost = plan, var_cost
        self._work: Iterator[Array] = iter(())
        self._before: Mapping[str, GridDeviceState] = {}
        self._moves: Array | None = None
        self._targets: dict[str, int] = {}
        self._due_s = -math.inf
        self._settled = 0

    def step(
        self, inputs: CoordinatorInputs, m: Array, error: Array, room: Array
    ) -> Mapping[str, int]:
        """`error` is each squared voltage less its target, with no vars. One solve a cycle."""
        plan, live = self._plan, ~np.isnan(error)
        switches = {
            name: inputs.switches[name] for name in plan.per_step if name in inputs.switches
        }
        self._settled = self._settled + 1 if switches and 2 * live.sum() >= len(live) else 0
        if self._settled < _SETTLE_CYCLES:  # half blind, so their own controls know better
            self._work, self._moves, self._targets, self._due_s = iter(()), None, {}, -math.inf
        elif (moves := next(self._work, None)) is not None:
            self._moves = moves
        elif self._moves is not None:
            first = zip(self._before.items(), self._moves[0], strict=True)
            self._targets = {name: was.position + round(move) for (name, was), move in first}
            self._moves = None
        elif inputs.now_s >= self._due_s:
            self._due_s, self._before = inputs.now_s + plan.interval_s, switches
            changes = [inputs.change_in((k + 0.5) * plan.interval_s) for k in range(plan.periods)]
            errors = error + np.array(changes) @ np.array([plan.per_load, plan.per_pv])
            per_step = np.array([plan.per_step[name] for name in switches]).T
            self._work = search(
                *(m[live], per_step[live], errors[:, live], room, list(switches.values())),
                *(plan.move_cost, self._var_cost),
            )
        return self._targets


def search(
    m: Array,
    per_step: Array,
    errors: Array,
    room: Array,
    switches: Sequence[GridDeviceState],
    move_cost: float,
    var_cost: float = 0.0,
) -> Iterator[Array]:
    """Yields each period's positions, from the present ones, after each solve. The last are whole.

    A switch moves at most one step in a period.
    """
    periods, count = len(errors), len(switches)
    effect = np.hstack([per_step, m])
    size = effect.shape[1]
    block = effect.T @ effect + np.diag([0.0] * count + [var_cost] * len(room))
    differences = sparse.eye(periods) - sparse.eye(periods, k=-1)
    moves = sparse.kron(differences, sparse.eye(count, size))
    p = sparse.kron(sparse.eye(periods), block) + move_cost * moves.T @ moves
    identity = sparse.eye(periods * size)
    high = np.tile([*(s.highest - s.position for s in switches), *room], (periods, 1)).astype(float)
    low = np.tile([*(s.lowest - s.position for s in switches), *-room], (periods, 1)).astype(float)

    def bounds() -> Array:
        return np.concatenate([high.ravel(), -low.ravel(), np.ones(2 * periods * count)])

    programme = Programme(p, sparse.vstack([identity, -identity, moves, -moves]), bounds())
    for period in range(periods):
        unfixed = list(range(count))
        while unfixed:
            solution = programme.solve((errors @ effect).ravel(), bounds())
            if solution is None:
                yield np.zeros((periods, count))
                return
            positions = solution.reshape(periods, size)[:, :count]
            # The one that is nearest to whole loses least by rounding.
            k = min(unfixed, key=lambda k: abs(positions[period, k] - round(positions[period, k])))
            unfixed.remove(k)
            positions[period, k] = low[period, k] = high[period, k] = round(positions[period, k])
            yield positions if unfixed or period + 1 < periods else positions.round()
