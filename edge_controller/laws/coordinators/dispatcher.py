"""Wang et al.: the dispatch of each aggregator's vars, for one phase of a feeder."""

import math
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from enum import Enum
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from edge_controller.api import Parameters
from edge_controller.base.fields import Name, Number, Positive, Size
from edge_controller.control.signals import Values
from edge_controller.laws.coordinators.admm import NET_Q, BranchFlowAdmm, Demand
from edge_controller.laws.coordinators.conic import Array
from edge_controller.laws.roles import CoordinatorInputs, CoordinatorLaw, Inbox, Outbox, Plan, heard

_ITERATIONS_A_CYCLE = 100  # so that the cycle keeps its time
_MOST_ITERATIONS = 4000
_FALSE_LOSS_PU = 1e-5  # 0.1 kW on 10 MVA
_SUN_MEMORY_MINUTES = 30
_SUN_GROWTH = 0.05  # of the rating; any more, and the dispatch is made again at once
_SETTLE_CYCLES = 5
_MISS_PU = 0.002
_MOST_CORRECTIONS = 3  # in a row
_REPORT = ("v_low_pu", "v_high_pu", "p_kw", "q_kvar", "available_kw", "room_kvar", "reserve_kvar")


class Bus(Plan):
    parent: int = Field(ge=0)  # its place in the list, from 1; 0 is the source
    r_pu: Size  # for each kVA
    x_pu: Size
    load_kw: Number  # at a load of 1
    load_kvar: Number
    pv_kw: Size = 0.0
    leader: Name | None = None


class DispatcherPlan(Plan):
    buses: list[Bus] = Field(min_length=1)
    source_pu: Positive
    load: Size  # what is assumed where there is neither a meter nor a forecast
    base_kva: Positive  # rho and the tolerance mean nothing without one
    rho: Positive = 1.0
    tolerance: Positive = 2e-4
    interval_s: Positive = 900.0
    settle_s: Size = 10.0  # until the readings show what a dispatch has done

    def contacts(self) -> Collection[str]:
        return [bus.leader for bus in self.buses if bus.leader]

    @model_validator(mode="after")
    def _is_a_tree(self) -> Self:
        if any(bus.parent > k for k, bus in enumerate(self.buses)):
            raise ValueError("each bus must come after its parent")
        return self


class Verdict(Enum):
    EXACT = None
    INEXACT = "vars alone cannot hold the upper limit, so the relaxed dispatch is not exact"
    INFEASIBLE = "no dispatch was found that holds the limits"


class Dispatcher(CoordinatorLaw[DispatcherPlan]):
    plan_type = DispatcherPlan

    def __init__(self, plan: DispatcherPlan, parameters: Parameters) -> None:
        super().__init__(plan, parameters)
        self._parents = [0, *(bus.parent for bus in plan.buses)]
        self._z = plan.base_kva * np.array([0, *(complex(b.r_pu, b.x_pu) for b in plan.buses)])
        self.admm = BranchFlowAdmm(self._parents, self._z.real, self._z.imag, plan.rho)
        self._leaders = {bus.leader: k for k, bus in enumerate(plan.buses, 1) if bus.leader}
        self._rated_kw = sum(bus.pv_kw for bus in plan.buses)
        self._sun: deque[tuple[int, Array]] = deque()  # the most kW and kvar in each minute
        self._work: Iterator[None] | None = None
        self._due_s = self._made_at_s = -math.inf
        self._made_for: tuple[set[str], float] = set(), 0.0
        self._cycles = self._number = self._corrections = self.iterations = 0
        self.q_kvar: dict[str, float] = {}  # by leader; empty while there is no usable dispatch
        self.verdict = Verdict.EXACT

    def step(self, inputs: CoordinatorInputs, inbox: Inbox) -> tuple[Outbox, Mapping[str, int]]:
        messages = heard(inbox, self._leaders, *_REPORT)
        self._cycles = self._cycles + 1 if messages else 0
        sunny_kw, room_kvar = self._sunniest(inputs, messages)
        leaders, planned_kw = self._made_for
        outdated = (
            messages.keys() != leaders or sunny_kw.sum() > planned_kw + _SUN_GROWTH * self._rated_kw
        )
        due = outdated or inputs.now_s >= self._due_s
        if self._work:
            self._work = self._work if next(self._work, self) is None else None
            self._made_at_s = inputs.now_s
        elif self._cycles > _SETTLE_CYCLES and (due or self._missed(inputs, messages)):
            self._corrections = 0 if due else self._corrections + 1
            self._due_s = inputs.now_s + self.plan.interval_s
            self._made_for = set(messages), float(sunny_kw.sum())
            self._work = self._from_reports(inputs, messages, sunny_kw, room_kvar)
        self.problem = self.verdict.value
        orders = {n: {"q_kvar": q, "number": float(self._number)} for n, q in self.q_kvar.items()}
        return {name: orders.get(name, {}) for name in messages}, {}

    def dispatch(
        self, pv_kw: Array, load_kva: np.ndarray, room_kvar: Array, errors_pu: Array | None = None
    ) -> Iterator[None]:
        """Solve problem (17), pausing now and then. Each array has an entry for the source too.

        `room_kvar` is net of the reserve, eq. (13), whose printed lower bound has the wrong sign.
        `errors_pu` holds how far the lowest and the highest readings lie above the model.
        """
        plan, errors = self.plan, np.zeros((2, len(pv_kw))) if errors_pu is None else errors_pu
        v_high = np.maximum(self.parameters.target_high_pu - errors[1], 0.5)
        v_low = np.clip(self.parameters.target_low_pu - errors[0], 0.5, v_high)
        v_low[0] = v_high[0] = plan.source_pu
        demand = Demand(
            p=(pv_kw - load_kva.real) / plan.base_kva,
            q_low=(-room_kvar - load_kva.imag) / plan.base_kva,
            q_high=(room_kvar - load_kva.imag) / plan.base_kva,
            v_low=v_low,
            v_high=v_high,
        )
        verdict = Verdict.INFEASIBLE
        for iteration in range(1, _MOST_ITERATIONS + 1):
            with np.errstate(all="ignore"):
                residual = self.admm.iterate(demand)
            if residual < plan.tolerance:
                verdict = (
                    Verdict.EXACT if self.admm.false_loss < _FALSE_LOSS_PU else Verdict.INEXACT
                )
                break
            if iteration % _ITERATIONS_A_CYCLE == 0:
                yield
        self.verdict, self.iterations, self._number = verdict, iteration, self._number + 1
        q_kvar = self.admm.state[:, NET_Q] * plan.base_kva + load_kva.imag
        self.q_kvar = {name: float(q_kvar[k]) for name, k in self._leaders.items()}
        if verdict is not Verdict.EXACT:  # the paper has no fallback; ours is `local`
            self.q_kvar = {}
            self.admm.restart()

    def _missed(self, inputs: CoordinatorInputs, messages: Mapping[str, Values]) -> bool:
        """A dispatch made nearer to its own result suffers less from the model's error."""
        low_pu, high_pu = (
            self.parameters.target_low_pu - _MISS_PU,
            self.parameters.target_high_pu + _MISS_PU,
        )
        settled = inputs.now_s - self._made_at_s > self.plan.settle_s
        beyond = any(n["v_low_pu"] < low_pu or n["v_high_pu"] > high_pu for n in messages.values())
        return settled and beyond and bool(self.q_kvar) and self._corrections < _MOST_CORRECTIONS

    def _sunniest(
        self, inputs: CoordinatorInputs, messages: Mapping[str, Values]
    ) -> tuple[Array, Array]:
        """A dispatch made for a cloud is worse than none when the sun returns."""
        now = np.zeros((2, len(self._parents)))
        for name, message in messages.items():
            now[:, self._leaders[name]] = (
                message["available_kw"],
                message["room_kvar"] - message["reserve_kvar"],
            )
        minute = int(inputs.now_s // 60)
        if self._sun and self._sun[-1][0] == minute:
            now = np.maximum(now, self._sun.pop()[1])
        self._sun.append((minute, now))
        while self._sun[0][0] < minute - _SUN_MEMORY_MINUTES:
            self._sun.popleft()
        reporting = np.isin(np.arange(now.shape[1]), [self._leaders[name] for name in messages])
        sunny_kw, room_kvar = (
            np.maximum(np.max([most for _, most in self._sun], axis=0), 0) * reporting
        )
        if inputs.forecast:
            pv = max(inputs.forecast(k * self.plan.interval_s / 10).pv for k in range(11))
            sunny_kw = pv * np.array([0, *(bus.pv_kw for bus in self.plan.buses)])
        return sunny_kw, room_kvar

    def _from_reports(
        self,
        inputs: CoordinatorInputs,
        messages: Mapping[str, Values],
        sunny_kw: Array,
        room_kvar: Array,
    ) -> Iterator[None]:
        plan = self.plan
        rated_kva = np.array([0, *(complex(bus.load_kw, bus.load_kvar) for bus in plan.buses)])
        load_kva = rated_kva * (inputs.forecast(0).load if inputs.forecast else plan.load)
        injected_kva = np.zeros_like(load_kva)
        for name, message in messages.items():
            injected_kva[self._leaders[name]] = complex(message["p_kw"], message["q_kvar"])
            if "load_kw" in message and "load_kvar" in message:
                load_kva[self._leaders[name]] = complex(message["load_kw"], message["load_kvar"])

        # The model is balanced and knows no taps, so the readings correct it.
        model_pu = self._voltages_pu((injected_kva - load_kva) / plan.base_kva)
        rows = [self._leaders[name] for name in messages]
        read_pu = np.array(
            [[message["v_low_pu"], message["v_high_pu"]] for message in messages.values()]
        ).T
        known_pu = np.nan_to_num(read_pu - model_pu[rows])
        # A bus with no reading gets the benefit of the doubt.
        errors_pu = np.tile([[known_pu.max()], [known_pu.min()]], len(load_kva))
        errors_pu[:, rows] = known_pu
        load_kva += rated_kva * inputs.change_in(plan.interval_s / 2).load
        return self.dispatch(sunny_kw, load_kva, room_kvar, errors_pu)

    def _voltages_pu(self, injected: np.ndarray) -> Array:
        """A backward and forward sweep."""
        v = np.full(len(injected), complex(self.plan.source_pu))
        with np.errstate(all="ignore"):
            for _ in range(10):
                current = np.conj(injected / v)
                for bus in range(len(v) - 1, 0, -1):
                    current[self._parents[bus]] += current[bus]
                for bus in range(1, len(v)):
                    v[bus] = v[self._parents[bus]] + self._z[bus] * current[bus]
        magnitudes: Array = np.abs(v)
        return magnitudes
