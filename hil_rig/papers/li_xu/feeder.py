"""Li, Xu, Zhao and Zhang's feeder, their law on it, and the methods that they compare it with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from edge_controller.laws.coordinators.conic import Programme
from edge_controller.laws.papers.dual_ascent import DualAscent
from edge_controller.laws.roles import Inbox, SiteInputs
from hil_rig.papers.feeders import Data, balanced, mean_self, pruned, stations_at
from hil_rig.papers.flow import PowerFlow, optimal_flow
from hil_rig.papers.loop import ClosedLoop, Loop, OwnLoop, excursion_pu
from hil_rig.papers.own_law import OwnLaw
from hil_rig.papers.results import NoSolutionError
from hil_rig.planning.distributed import impedances, plan_dual_ascent
from hil_rig.planning.feeder_model import FeederModel
from hil_rig.planning.network import Array, Complex

PV_KW, _KVA, _K = 150.0, 157.5, 200.0
BAND = (0.95, 1.05)
FITTED = "The feeder was fitted to the paper's tables: mean self impedances, and loads times 1.15."
# Section V-A, on a base of 1 MVA, which the paper does not state.
_PAPERS_STEPS = {
    "curtail_cost": _K,
    "low_step_kw": 3e3,
    "high_step_kw": 50e3,
    "over_step_kw": 150e3,
    "limit_step": 0.8,
    "as_printed": True,
}
# A departure in eqs. (21c) to (21f): in the sun, 0.8 does not converge with both var limits.
SUNNY_LIMIT_STEP = 0.4
_STOP_PU = 1e-4  # section V-C
_NO_REGULATOR = (
    "batchedit regcontrol..* enabled=no",
    "batchedit transformer.reg.* enabled=no",
    "line.jumper.enabled=no",
    "new line.bypass bus1=799 bus2=799r switch=yes",
)


class Conditions(NamedTuple):
    load: float  # of the peak
    pv_kw: float  # at each bus


CASE_1, CASE_2 = Conditions(0.5, PV_KW), Conditions(1.0, 0.0)


@dataclass(frozen=True, slots=True)
class State:
    """On the AC flow."""

    cut_kw: float
    loss_kw: float
    v_pu: Array  # of every bus but the source

    @property
    def total_kw(self) -> float:
        return self.cut_kw + self.loss_kw


class AbsorbingLimitOnly(DualAscent):
    """Without eq. (21f). The paper's study of Case 1 names only the other var limit's step."""

    def measure(self, site: SiteInputs, inbox: Inbox) -> None:
        super().measure(site, inbox)
        self._omega_high = 0.0


class Feeder:
    def __init__(self, data: Data, impedance: Callable[[Complex], complex] = mean_self) -> None:
        whole = data.network("ieee37/ieee37.dss", *_NO_REGULATOR)
        self.network = balanced(pruned(whole, "799r"), impedance, load=1.15)
        self.flow = PowerFlow(self.network)
        self.stations = stations_at(self.network, [b.name for b in self.network.buses[1:]], _KVA)
        self._parts = plan_dual_ascent(FeederModel(network=self.network, stations=self.stations))

    def loop(self, now: Conditions, law: type[DualAscent] = DualAscent, **changes: float) -> Loop:
        """DIS, with the paper's parameters but for those `changes`."""
        steps = _PAPERS_STEPS | ({"limit_step": SUNNY_LIMIT_STEP} if now.pv_kw else {}) | changes
        plans = {name: part.plan.model_copy(update=steps) for name, part in self._parts.items()}
        loop = Loop(self.flow, law, self.stations, plans, sweep=True)  # eq. (24)
        self.impose(loop, now)
        return loop

    def field_loop(self, now: Conditions) -> Loop:
        """With the parameters that `plan` gives."""
        plans = {name: part.plan for name, part in self._parts.items()}
        loop = Loop(self.flow, DualAscent, self.stations, plans, sweep=True)
        self.impose(loop, now)
        return loop

    def own_loop(self, now: Conditions, law: OwnLaw) -> OwnLoop:
        loop = OwnLoop(self.flow, law, self.stations, rated_kw=PV_KW, period_s=4.0)
        self.impose(loop, now)
        return loop

    def impose(self, loop: ClosedLoop, now: Conditions) -> None:
        loop.set_conditions(now.load * self.flow.load_kva, now.pv_kw)

    def state(self, now: Conditions, output_kva: Complex) -> State:
        v_pu = self.flow.solve(np.append(0, output_kva) - now.load * self.flow.load_kva)
        return State(float((now.pv_kw - output_kva.real).sum()), self.flow.loss_kw, v_pu[1:])

    def uncontrolled(self, now: Conditions) -> State:
        return self.state(now, np.full(len(self.stations), complex(now.pv_kw)))

    def cen1(self, now: Conditions) -> State:
        """The paper tightens the limits by an unstated margin. Ours is the least that will do."""
        margin_pu = 0.0
        for _ in range(20):
            found = self.linear_optimum(now, margin_pu)
            if excursion_pu(found.v_pu) < 1e-5:
                return found
            margin_pu += excursion_pu(found.v_pu)
        raise NoSolutionError("No margin brings CEN1 within the band.")

    def linear_optimum(self, now: Conditions, margin_pu: float = 0.0) -> State:
        """Problem (17), in MW."""
        r, x = (1000 * part for part in impedances(self.network, self.stations))
        net = (now.pv_kw - now.load * self.flow.load_kva[1:]) / 1000
        count, idle_pu = len(r), 1 + r @ net.real + x @ net.imag
        effect, one = np.hstack([-r, x]), np.eye(2 * count)
        room = np.full(count, np.sqrt(_KVA**2 - now.pv_kw**2) / 1000)
        bounds = [
            *(1.05 - margin_pu - idle_pu, idle_pu - 0.95 - margin_pu),
            *(np.full(count, now.pv_kw / 1000), room, 0 * room, room),
        ]
        found = Programme(
            sparse.block_diag([(_K + 1) * r, r]),
            np.vstack([effect, -effect, one, -one]),
            np.concatenate(bounds),
        ).solve(np.concatenate([-r @ net.real, r @ net.imag]))
        if found is None:
            raise NoSolutionError("CEN1 has no solution within the voltage limits.")
        return self.state(now, now.pv_kw - 1000 * (found[:count] - 1j * found[count:]))

    def cen2(self, now: Conditions) -> State:
        has_pv, count = np.append(0.0, np.ones(len(self.stations))), len(self.stations)
        kva, load_kva = _KVA * has_pv, now.load * self.flow.load_kva
        best = optimal_flow(self.network, load_kva, now.pv_kw * has_pv, kva, kva)
        if best is None:
            raise NoSolutionError("CEN2 has no solution within the voltage limits.")
        relaxed = self.state(now, (best.p_kw + 1j * best.q_kvar)[1:])
        if excursion_pu(relaxed.v_pu) < 1e-5:
            return relaxed

        # The relaxation is not exact at an upper limit, so its answer only starts a search.
        @lru_cache(maxsize=256)
        def outcome(*shares: float) -> State:
            p, q = _KVA * np.reshape(shares, (2, -1))
            return self.state(now, p + 1j * q)

        def slack(shares: Array) -> Array:
            circle = 1 - (shares.reshape(2, -1) ** 2).sum(axis=0)
            return np.append(100 * (1.05 - outcome(*shares).v_pu), circle)

        found = minimize(
            lambda shares: outcome(*shares).total_kw / _KVA,
            np.append(best.p_kw[1:], best.q_kvar[1:]) / _KVA,
            method="SLSQP",
            bounds=[(0, now.pv_kw / _KVA)] * count + [(-1, 1)] * count,
            constraints={"type": "ineq", "fun": slack},
            options={"maxiter": 300, "eps": 1e-5, "ftol": 1e-7},
        )
        if slack(found.x).min() < -1e-3:
            raise NoSolutionError("No optimum of the AC flow was found for CEN2.")
        return outcome(*found.x)

    def droop(self, now: Conditions, full_at_pu: float = 0.05) -> list[State]:
        """The last two of 60 iterations, the one that loses more first. The slope is assumed."""
        states = [self.uncontrolled(now)]
        for _ in range(60):
            share = np.clip((1 - states[-1].v_pu) / full_at_pu, -1, 1)
            states.append(self.state(now, now.pv_kw + 1j * share * np.sqrt(_KVA**2 - now.pv_kw**2)))
        return sorted(states[-2:], key=lambda state: -state.total_kw)


feeder_of = cache(Feeder)


def state_of(loop: ClosedLoop) -> State:
    return State(loop.cut_kw, loop.loss_kw, loop.v_pu[1:])


def states(loop: ClosedLoop, iterations: int) -> list[State]:
    """At the start, and after each iteration."""
    found = [state_of(loop)]
    for _ in range(iterations):
        loop.iterate()
        found.append(state_of(loop))
    return found


def to_the_stop_rule(loop: ClosedLoop, most: int = 200) -> int:
    """The iterations until no voltage moves by the paper's tolerance."""
    for iteration in range(1, most + 1):
        before: Array = loop.v_pu
        if np.abs(loop.iterate() - before).max() < _STOP_PU:
            return iteration
    return most
