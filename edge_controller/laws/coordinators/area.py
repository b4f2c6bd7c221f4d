"""Tang, Hill and Liu, the first stage: the controller of the area below one tap changer.

Areas form a tree, where the paper has a chain.
In each round, neighbours agree by ADMM on how much the voltage at their boundary will change, one
iteration for each exchange of messages. n is the ratio, downstream over upstream.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from edge_controller.api import Parameters
from edge_controller.base.fields import Name, Number, Positive
from edge_controller.control.signals import GridDeviceState, Values
from edge_controller.laws.coordinators.conic import Array, Programme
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

_SETTLE_CYCLES = 5  # so that the first round finds the neighbours
_ROUND = ("round", "iteration", "copy", "before")


class Child(Plan):
    """What the child area's injection does to each row."""

    per_kw: list[Number]
    per_kvar: list[Number]


class AreaPlan(Plan):
    """Each list has a row for each site, and then one for each child's boundary."""

    parent: Name | None = None
    children: dict[Name, Child]
    sites: list[Name]
    per_load: list[Number]  # what one unit of the area's own load does to the voltage
    per_pv: list[Number]
    load_kw: Annotated[Number, FROM_THE_FEEDER]
    load_kvar: Annotated[Number, FROM_THE_FEEDER]
    pv_kw: Annotated[Number, FROM_THE_FEEDER]
    tap_pu: Annotated[Positive, FROM_THE_FEEDER]
    # Narrower than the limits, to cover the model's error.
    low_pu: Annotated[Positive, About("pu", "the lower limit for the taps")]
    high_pu: Annotated[Positive, About("pu", "the upper limit for the taps")]
    interval_s: Annotated[Positive, About("s", "between two rounds of ADMM")]
    iterations: Annotated[int, About("", "of ADMM in a round")] = Field(ge=1, le=1000)
    # The planner does not write these two.
    rho: Annotated[Positive, About("", "ADMM's penalty, between areas")] = Field(1.0, exclude=True)
    violation_cost: Annotated[
        Positive, About("", "of an excursion, beside 1 for a change of ratio")
    ] = Field(1000.0, exclude=True)

    def contacts(self) -> Collection[str]:
        return [*self.sites, *self.children, *filter(None, [self.parent])]

    @model_validator(mode="after")
    def _fits(self) -> Self:
        lists = [self.per_load, self.per_pv]
        lists += [rows for child in self.children.values() for rows in dict(child).values()]
        if {len(rows) for rows in lists} != {len(self.sites) + len(self.children)}:
            raise ValueError("each list needs an entry for each site and child")
        if self.low_pu >= self.high_pu:
            raise ValueError("low_pu must be below high_pu")
        return self


@dataclass(slots=True)
class _Boundary:
    """Our copy of the change there is `along` @ (dn, upstream change) + `drift`."""

    along: Array
    drift: float
    agreed: float = 0.0
    price: float = 0.0
    copy: float = 0.0
    before: float = 0.0  # for a neighbour that is one iteration behind


@dataclass(slots=True)
class Round:
    """Problem (7) for one area, from the readings at the round's start."""

    number: float
    switches: Mapping[str, GridDeviceState]
    ratio_range: tuple[float, float]  # of dn
    shift: Array  # what dn and the upstream change add to every voltage, eq. (5)
    v_pu: Array  # as expected if neither moves
    boundaries: dict[str, _Boundary]
    iteration: int = 0
    dn: float = 0.0
    remainder: float | None = None  # what rounding left for the areas below
    programme: Programme | None = field(default=None, repr=False)


class Area(CoordinatorLaw[AreaPlan]):
    plan_type = AreaPlan

    def __init__(self, plan: AreaPlan, parameters: Parameters) -> None:
        super().__init__(plan, parameters)
        self.round: Round | None = None
        self._targets: dict[str, int] = {}
        self._due_s = -math.inf
        self._cycles = 0

    def step(self, inputs: CoordinatorInputs, inbox: Inbox) -> tuple[Outbox, Mapping[str, int]]:
        plan = self.plan
        self._cycles += 1
        parent = inbox.get(plan.parent or "")
        if parent is not None:
            if "round" in parent and (not self.round or self.round.number != parent["round"]):
                self._begin(parent["round"], inputs, inbox)
        elif (
            inputs.now_s >= self._due_s and self._cycles > _SETTLE_CYCLES
        ):  # it is the head for now
            self._begin(inputs.now_s, inputs, inbox)
        if self.round:
            self._iterate(self.round, inbox)
            self._finish(self.round, parent)
        if self._blind(inbox):
            self._targets = {}
        return self._say(inputs, inbox), self._targets

    def _blind(self, inbox: Inbox) -> bool:
        return 2 * len(heard(inbox, self.plan.sites, "v_pu")) < len(self.plan.sites)

    def _begin(self, number: float, inputs: CoordinatorInputs, inbox: Inbox) -> None:
        """Problem (6) over one step, as the paper's cases set Nc = Np = 1.

        Eq. (6a) sums from 0 to Nc, and the paper's forecast looks 10 minutes ahead, so it can also
        be read as two steps of 5 minutes.
        """
        plan, change = self.plan, inputs.change_in(self.plan.interval_s)
        self._due_s = inputs.now_s + plan.interval_s
        drift = change.load * np.array(plan.per_load) + change.pv * np.array(plan.per_pv)
        # The paper leaves out what the areas below will draw through this one.
        for name, message in heard(inbox, plan.children, "dp_kw", "dq_kvar").items():
            drift += message["dp_kw"] * np.array(plan.children[name].per_kw)
            drift += message["dq_kvar"] * np.array(plan.children[name].per_kvar)

        # The paper's feeder is balanced, with one ratio for each area. So a bank moves as one.
        switches = {} if self._blind(inbox) else inputs.switches
        ratio = 1 + plan.tap_pu * fmean([s.position for s in inputs.switches.values()] or [0])
        heads_pu = [s.voltage_pu for s in inputs.switches.values() if s.voltage_pu]
        shift = np.array([fmean(heads_pu or [ratio]) / ratio, ratio])
        sites = heard(inbox, plan.sites, "v_pu")
        v_pu = [sites[n]["v_pu"] + drift[k] for k, n in enumerate(plan.sites) if n in sites]
        boundaries = {
            name: _Boundary(shift, drift[k])
            for k, name in enumerate(plan.children, len(plan.sites))
            if name in inbox
        }
        if plan.parent and plan.parent in inbox:
            boundaries[plan.parent] = _Boundary(np.array([0.0, 1.0]), 0.0)
        down = max((s.lowest - s.position for s in switches.values()), default=0)
        up = min((s.highest - s.position for s in switches.values()), default=0)
        ratio_range = down * plan.tap_pu, up * plan.tap_pu
        v_pu = [v for v in v_pu + heads_pu if 0.5 < v < 1.5]
        self.round = Round(number, switches, ratio_range, shift, np.array(v_pu), boundaries)

    def _iterate(self, now: Round, inbox: Inbox) -> None:
        """The paper iterates until it converges, but that test needs a sum over all areas."""
        if now.iteration >= self.plan.iterations:
            return
        if gone := now.boundaries.keys() - inbox.keys():
            now.boundaries = {n: b for n, b in now.boundaries.items() if n not in gone}
            now.programme = None
        if now.iteration:
            messages = heard(inbox, now.boundaries, *_ROUND)
            copies = {name: _copy_for(now, message) for name, message in messages.items()}
            if any(copies.get(name) is None for name in now.boundaries):
                return
            for name, boundary in now.boundaries.items():
                boundary.agreed = (boundary.copy + (copies[name] or 0.0)) / 2  # eq. (9)
                boundary.price += self.plan.rho * (boundary.copy - boundary.agreed)  # eq. (10)

        now.programme = now.programme or self._programme(now)
        linear = np.zeros(2 + len(now.v_pu))  # eq. (8)
        for boundary in now.boundaries.values():
            pull = boundary.price + self.plan.rho * (boundary.drift - boundary.agreed)
            linear[:2] += pull * boundary.along
        solution = now.programme.solve(linear)
        ours = np.zeros(2) if solution is None else solution[:2]
        for boundary in now.boundaries.values():
            boundary.before = boundary.copy
            boundary.copy = float(boundary.along @ ours + boundary.drift)
        now.dn, now.iteration = float(ours[0]), now.iteration + 1

    def _programme(self, now: Round) -> Programme:
        """In dn, the upstream change, and each voltage's excursion."""
        count = len(now.v_pu)
        p = np.diag([1.0, 0.0, *[self.plan.violation_cost] * count])
        for boundary in now.boundaries.values():
            p[:2, :2] += self.plan.rho * np.outer(boundary.along, boundary.along)
        shifts, own = np.tile(now.shift, (count, 1)), np.eye(2, 2 + count)
        a = np.vstack([np.c_[shifts, -np.eye(count)], np.c_[-shifts, -np.eye(count)], own, -own])
        upstream = 1.0 if self.plan.parent in now.boundaries else 0.0
        limits = [now.ratio_range[1], upstream, -now.ratio_range[0], upstream]
        b = np.concatenate([self.plan.high_pu - now.v_pu, now.v_pu - self.plan.low_pu, limits])
        return Programme(p, a, b)

    def _finish(self, now: Round, parent: Values | None) -> None:
        """The paper rounds each ratio alone, which can lose a move spread over taps in series.

        Here they are rounded from the head down, and each passes on its remainder.
        """
        if now.iteration < self.plan.iterations or now.remainder is not None:
            return
        if parent is not None and (parent.get("round") != now.number or "remainder" not in parent):
            return
        wanted = now.dn + (parent["remainder"] if parent else 0.0)
        steps = round(float(np.clip(wanted, *now.ratio_range)) / self.plan.tap_pu)
        now.remainder = wanted - steps * self.plan.tap_pu
        self._targets = {name: switch.position + steps for name, switch in now.switches.items()}

    def _say(self, inputs: CoordinatorInputs, inbox: Inbox) -> Outbox:
        plan, now = self.plan, self.round
        outbox: Outbox = {name: {} for name in plan.contacts()}  # an empty message says "alive"
        if plan.parent:
            change = inputs.change_in(plan.interval_s)
            below = heard(inbox, plan.children, "dp_kw", "dq_kvar").values()
            dp_kw = change.pv * plan.pv_kw - change.load * plan.load_kw
            outbox[plan.parent] = {
                "dp_kw": dp_kw + sum(message["dp_kw"] for message in below),
                "dq_kvar": -change.load * plan.load_kvar
                + sum(message["dq_kvar"] for message in below),
            }
        for name, boundary in now.boundaries.items() if now else ():
            assert now
            values = (now.number, now.iteration, boundary.copy, boundary.before)
            outbox[name] |= dict(zip(_ROUND, values, strict=True))
            if now.remainder is not None:
                outbox[name]["remainder"] = now.remainder
        return outbox


def _copy_for(now: Round, message: Values) -> float | None:
    """The neighbour's copy from our iteration, if it has got there."""
    key = {now.iteration: "copy", now.iteration + 1: "before"}.get(round(message["iteration"]))
    return message[key] if key and message["round"] == now.number else None
