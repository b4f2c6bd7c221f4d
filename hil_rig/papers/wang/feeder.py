"""A Baran and Wu feeder with its aggregators, and the daemon's own ADMM agent at every bus."""

import math
from collections.abc import Iterable

import numpy as np

from edge_controller.laws.coordinators.admm import Demand, Line, Tuning, agents_of, iterate
from edge_controller.laws.papers.aggregation import Capacity
from edge_controller.laws.papers.two_level import Leader, LeaderPlan
from hil_rig.papers.feeders import Data, baran_wu
from hil_rig.papers.flow import PowerFlow, optimal_flow
from hil_rig.papers.loop import limits
from hil_rig.papers.results import NoSolutionError
from hil_rig.planning.network import Array, Node

KVA = 550.0
PEAK_KW = 440.0
BASE_KVA = 10_000.0  # the paper gives none
TOLERANCE = 2e-4  # at the paper's 2e-3, this base leaves the voltage 0.005 pu out
BAND = (0.95, 1.05)
ASSUMED = "The aggregators' buses and the profiles are assumed."
DROOP_ALONE = "Where no dispatch holds the limits, the droop runs alone."
_SITES = {
    33: (9, 13, 17, 21, 24, 27, 30, 33),
    69: (9, 12, 17, 21, 27, 34, 45, 48, 50, 54, 59, 61, 62, 64, 65),
}
_MOST_ITERATIONS = 4000
_FALSE_LOSS_KW = 0.1


class Feeder:
    """`load` is a share of the published loads, and `pv_kw` is each aggregator's."""

    def __init__(self, data: Data, size: int, rho: float = 1.0) -> None:
        self.network, self._rho = baran_wu(data, size), rho
        self.flow = PowerFlow(self.network)
        self.names = [str(number) for number in _SITES[size]]
        self.buses = [self.network.index(name) for name in self.names]
        self.leaders = []
        for k in self.buses:
            x = self.network.sensitivity([Node(k, 0)], [Node(k, 0)]).imag.item()
            gain = 1 / (size * x)  # Remark 1
            plan = LeaderPlan(members=[], pinned=[], dispatcher="dispatcher", droop_kvar=gain)
            self.leaders.append(Leader(plan, limits()))
        self._start_cold()

    def _start_cold(self) -> None:
        buses = self.network.buses[1:]
        lines = [Line(BASE_KVA * complex(bus.z[0, 0])) for bus in buses]
        self._agents = agents_of(
            [b.parent for b in buses], lines, Tuning(rho=self._rho), len(lines)
        )

    def demands(self, load: float, pv_kw: float) -> list[Demand]:
        """For each bus but the source's."""
        injected = (self._at_sites(pv_kw) - load * self.flow.load_kva) / BASE_KVA
        rooms = self._room_kvar(pv_kw) / BASE_KVA
        return [
            Demand(
                p=s.real,
                q_low=s.imag - room,
                q_high=s.imag + room,
                v_low_pu=BAND[0],
                v_high_pu=BAND[1],
            )
            for s, room in zip(injected[1:].tolist(), rooms[1:].tolist(), strict=True)
        ]

    def converge(self, load: float, pv_kw: float, tolerance: float, most: int) -> Array:
        """Both residuals of each iteration, from where the last dispatch ended."""
        for agent, demand in zip(self._agents, self.demands(load, pv_kw), strict=True):
            agent.demand = demand
        residuals = [iterate(self._agents)]
        while len(residuals) < most and max(residuals[-1]) >= tolerance:
            residuals.append(iterate(self._agents))
        return np.array(residuals)

    def dispatch(self, load: float, pv_kw: float) -> Array:
        """Each aggregator's kvar. Raises NoSolutionError, for which the paper has no remedy."""
        residuals = self.converge(load, pv_kw, TOLERANCE, _MOST_ITERATIONS)
        false_loss_kw = BASE_KVA * sum(agent.false_loss for agent in self._agents)
        if residuals[-1].max() >= TOLERANCE or false_loss_kw > _FALSE_LOSS_KW:
            self._start_cold()
            raise _hopeless(load, pv_kw)
        net_kvar = BASE_KVA * np.array([self._agents[k - 1].q for k in self.buses])
        q_kvar: Array = net_kvar + load * self.flow.load_kva.imag[self.buses]
        return q_kvar

    def dispatches(self, conditions: Iterable[tuple[float, float]]) -> tuple[list[Array], str]:
        """One with no solution leaves the droop alone. The text is the first one's reason."""
        found, failures = [], []
        for now in conditions:
            try:
                found.append(self.dispatch(*now))
            except NoSolutionError as error:
                found.append(np.zeros(len(self.buses)))
                failures.append(str(error))
        return found, failures[0] if failures else ""

    def best_loss_kw(self, load: float, pv_kw: float) -> float:
        """Problem (17), solved in one place."""
        load_kva = load * self.flow.load_kva
        best = optimal_flow(self.network, load_kva, self._at_sites(pv_kw), self._room_kvar(pv_kw))
        if best is None:
            raise _hopeless(load, pv_kw)
        return best.loss_kw

    def solve(self, load: float, pv_kw: float, q_kvar: Array) -> Array:
        injected_kva = -load * self.flow.load_kva
        injected_kva[self.buses] += pv_kw + 1j * q_kvar
        return self.flow.solve(injected_kva)

    def drooped_kvar(self, dispatch_kvar: Array, pv_kw: float, v_pu: Array) -> Array:
        """What each leader asks of its members at those voltages."""
        room = _capacity(pv_kw)
        each = zip(self.leaders, dispatch_kvar.tolist(), v_pu[self.buses].tolist(), strict=True)
        return np.array([leader.droop_kvar(q_kvar, v, v, room) for leader, q_kvar, v in each])

    def by_bus(self, v_pu: Array) -> dict[str, Array]:
        """The columns of a history, in the order of their numbers."""
        columns = {bus.name: v_pu[:, k] for k, bus in enumerate(self.network.buses)}
        return {name: columns[name] for name in sorted(columns, key=int)}

    def by_aggregator(self, q_kvar: Array) -> dict[str, Array]:
        return {f"bus {name}": q_kvar[:, k] for k, name in enumerate(self.names)}

    def _room_kvar(self, pv_kw: float) -> Array:
        """Net of the droop's reserve, eq. (13)."""
        room = _capacity(pv_kw)
        return self._at_sites(np.array([min(room) - x.reserve_kvar(room) for x in self.leaders]))

    def _at_sites(self, values: Array | float) -> Array:
        found = np.zeros(len(self.network.buses))
        found[self.buses] = values
        return found


def _capacity(pv_kw: float) -> Capacity:
    """Eq. (9)."""
    room_kvar = math.sqrt(KVA**2 - pv_kw**2)
    return Capacity(room_kvar, room_kvar)


def _hopeless(load: float, pv_kw: float) -> NoSolutionError:
    return NoSolutionError(
        f"No dispatch holds the limits at {100 * load:.0f} % load and {pv_kw:.0f} kW of sun at "
        "each aggregator."
    )
