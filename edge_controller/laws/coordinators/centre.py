"""Cheng, Wang, Guo and Zhang, "Online Voltage Control for Unbalanced Distribution Networks Using
Projected Newton Method": the central agent, with each of the paper's three methods.

The squared voltages are v = M q + c, and it minimises |v - target|^2 / 2 + var_cost |q|^2 / 2.
The paper has no var cost, and without one meter errors turn into opposing vars. It meters every
node, and in the field only sites are metered.
"""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from edge_controller.api import Parameters
from edge_controller.base.fields import Name, Number, Positive, Size
from edge_controller.laws.coordinators.conic import Array
from edge_controller.laws.coordinators.schedule import Schedule, SchedulePlan
from edge_controller.laws.roles import (
    FROM_THE_FEEDER,
    About,
    CoordinatorInputs,
    CoordinatorLaw,
    Inbox,
    Outbox,
    Plan,
    heard,
)

_NEWTON = "projected-newton"
_NEAR_A_LIMIT_PU = 0.001  # epsilon in eq. (22)
_MOST_TRIES = 30


class CentrePlan(Plan):
    meters: list[Name] = Field(min_length=1)
    inverters: list[Name] = Field(min_length=1)
    base_kva: Annotated[Positive, FROM_THE_FEEDER]
    sensitivity: list[list[Number]]  # M, in that base: a row for each meter
    target_pu: Annotated[Positive, About("pu", "the voltage that it aims at")] = 1.0
    var_cost: Annotated[Size, About("", "the weight of |q|^2 in the cost; the paper has 0")]
    step: Annotated[Positive, About("", "a gradient step, or where the line search starts")]
    filter_gain: Annotated[
        float | None, About("", "how fast c follows the readings; none is the paper's way")
    ] = Field(None, gt=0, le=1)
    # The planner does not write these two, which are the paper's.
    armijo: Annotated[
        float, About("", "delta: the share of its promise that a step must gain", _NEWTON)
    ] = Field(0.1, gt=0, lt=0.5, exclude=True)
    shrink: Annotated[
        float, About("", "beta: the line search's next step over its last", _NEWTON)
    ] = Field(0.5, gt=0, lt=1, exclude=True)
    schedule: SchedulePlan | None = None

    def contacts(self) -> Collection[str]:
        return self.meters

    @model_validator(mode="after")
    def _fits(self) -> Self:
        rows = len(self.meters)
        if [len(row) for row in self.sensitivity] != [len(self.inverters)] * rows:
            raise ValueError("sensitivity needs a row for each meter, a column for each inverter")
        if self.schedule and {len(column) for column in self.schedule.columns()} != {rows}:
            raise ValueError("each list in schedule needs an entry for each meter")
        return self


class Centre(CoordinatorLaw[CentrePlan]):
    plan_type = CentrePlan

    def __init__(self, plan: CentrePlan, parameters: Parameters) -> None:
        super().__init__(plan, parameters)
        self._m = np.array(plan.sensitivity)
        self._q = np.zeros(len(plan.inverters))
        self._c = np.full(len(plan.meters), np.nan)
        self._live = np.zeros(len(plan.meters), dtype=bool)
        self._schedule = Schedule(plan.schedule, plan.var_cost) if plan.schedule else None

    def step(self, inputs: CoordinatorInputs, inbox: Inbox) -> tuple[Outbox, Mapping[str, int]]:
        plan = self.plan
        messages = heard(inbox, plan.meters, "v_pu", "q_kvar", "room_kvar")
        messages = {
            name: message for name, message in messages.items() if 0.5 < message["v_pu"] < 1.5
        }

        def column(names: list[str], key: str, missing: float) -> Array:
            return np.array(
                [messages[name][key] if name in messages else missing for name in names]
            )

        room_kvar = np.maximum(column(plan.inverters, "room_kvar", 0.0), 0.0)
        v_pu = column(plan.meters, "v_pu", np.nan)
        q_kvar = self.iterate(v_pu, column(plan.inverters, "q_kvar", 0.0), room_kvar)
        orders = zip(plan.inverters, q_kvar.tolist(), strict=True)
        outbox = {name: {"q_kvar": q} for name, q in orders if name in messages}
        if not self._schedule:
            return outbox, {}
        error = self._c - plan.target_pu**2
        return outbox, self._schedule.step(inputs, self._m, error, room_kvar / plan.base_kva)

    def iterate(self, v_pu: Array, q_kvar: Array, room_kvar: Array) -> Array:
        """One cycle, from readings to set-points. A meter that is silent is NaN."""
        plan, room = self.plan, room_kvar / self.plan.base_kva
        q = np.clip(self._q, -room, room)
        # Eq. (8) gives c from every load. Voltages and vars that were read together give it too.
        # In the field it is filtered, since the paper's raw readings oscillate when they are late.
        c = v_pu**2 - self._m @ (q_kvar / plan.base_kva if plan.filter_gain else q)
        self._c = np.where(np.isnan(self._c), c, self._c + (plan.filter_gain or 1) * (c - self._c))
        live = ~np.isnan(self._c)
        if not live.any():
            return np.zeros(len(q))
        if (live != self._live).any():
            self._live, self._rows = live, self._m[live]
            self._hessian = self._rows.T @ self._rows + plan.var_cost * np.eye(len(q))
        residual = self._rows @ q + self._c[live] - plan.target_pu**2
        # Eq. (16a) lacks the transpose, which matters because M is not symmetric.
        self._q = self._descend(q, self._rows.T @ residual + plan.var_cost * q, room)
        return self._q * plan.base_kva

    @abstractmethod
    def _descend(self, q: Array, gradient: Array, room: Array) -> Array: ...


class Gradient(Centre):
    def _descend(self, q: Array, gradient: Array, room: Array) -> Array:
        return np.clip(q - self.plan.step * gradient, -room, room)  # eq. (15)


class ScaledGradient(Centre):
    def _descend(self, q: Array, gradient: Array, room: Array) -> Array:
        scale = np.maximum(self._hessian.diagonal(), 1e-300)
        direction: Array = gradient / scale  # eq. (18)
        return np.clip(q - self.plan.step * direction, -room, room)  # eq. (17)


class ProjectedNewton(Centre):
    def _descend(self, q: Array, gradient: Array, room: Array) -> Array:
        """Algorithm 1."""
        plan, hessian = self.plan, self._hessian
        near = np.minimum(_NEAR_A_LIMIT_PU, np.abs(q - np.clip(q - gradient, -room, room)))
        held = ((q <= near - room) & (gradient > 0)) | ((q >= room - near) & (gradient < 0))
        free = ~held & (room > 0)  # eq. (21)
        direction = gradient / np.maximum(hessian.diagonal(), 1e-300)  # eqs. (24) and (25)
        try:
            direction[free] = np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        except np.linalg.LinAlgError:
            return q
        # The paper's search starts at beta, so it never takes a full step, and it has no last try.
        for tries in range(_MOST_TRIES):
            step = plan.step * plan.shrink**tries
            move = np.clip(q - step * direction, -room, room) - q
            gained = -gradient @ move - move @ hessian @ move / 2
            promised = step * gradient[free] @ direction[free] - gradient[~free] @ move[~free]
            if gained >= plan.armijo * promised:
                moved: Array = q + move
                return moved
        return q
