"""Wang et al., the upper level: least losses on the relaxed branch flow model, by ADMM.

Each bus has an agent, which knows its own demand and the lines that end at it. Of the rest of the
feeder it learns only what its parent and its children say (Fig. 4). Everything is in per unit: v
and l are the squares of the voltage and the current, P and Q flow in from the parent as received,
and p and q are injected. The paper's q absorbs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Flow = Sequence[float]  # l, P and Q
NO_FLOW = (0.0, 0.0, 0.0)
_LEAST_V, _MOST_V = 0.25, 4.0  # whatever a violation costs
_NEWTON_STEPS = 60
_ON_THE_CONE = 1e-9


@dataclass(slots=True)
class Line:
    """A line's impedance, and the latest messages between the agents at its two ends.

    A copy is sent less its scaled multiplier, which is all that eq. (21) needs of the two. It is
    None where nobody holds one: at the source, or beyond an agent that has fallen silent.
    """

    z: complex
    v: float = 1.0  # from the parent, after its x-update
    flow: Flow = NO_FLOW  # from the child, after its x-update
    flow_copy: Flow | None = None  # from the parent, after its y-update
    v_copy: float | None = None  # from the child, after its y-update


@dataclass(frozen=True, slots=True, kw_only=True)
class Demand:
    """What a dispatch must meet at one bus."""

    p: float
    q_low: float
    q_high: float
    v_low_pu: float  # magnitudes
    v_high_pu: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Tuning:
    """The defaults are the paper's method."""

    rho: float
    # Above 1, the y-update overshoots (Boyd et al., section 3.4.3), which saves exchanges.
    relaxation: float = 1.0
    # Of v beyond its limits, in loss. With a finite one, eq. (19f) always leaves a solution.
    violation_cost: float = math.inf


class BusAgent:
    def __init__(self, up: Line, down: Sequence[Line], tuning: Tuning) -> None:
        self._up, self._down, self._tuning = up, down, tuning
        self.demand = Demand(p=0.0, q_low=0.0, q_high=0.0, v_low_pu=0.5, v_high_pu=1.5)
        # Eqs. (19a) to (19c), over the copies of eq. (18): its own v, l, P, Q, p and q, its
        # parent's v, and each child's l, P and Q.
        r, x = up.z.real, up.z.imag
        rows = np.zeros((3, 7 + 3 * len(down)))
        rows[0, :7] = 1, r * r + x * x, 2 * r, 2 * x, 0, 0, -1
        rows[1, [2, 4]] = rows[2, [3, 5]] = 1
        for k, line in enumerate(down):
            rows[1:, 7 + 3 * k : 10 + 3 * k] = [[-line.z.real, -1, 0], [-line.z.imag, 0, -1]]
        self._step = _y_step(rows, tuning.relaxation)
        self._x = [1.0, 0.0, 0.0, 0.0, 0.0, 0.0]
        self._y = [*self._x, 1.0, *NO_FLOW * len(down)]
        self._y_and_u = self._y + [0.0] * len(self._y)
        self._cone_price = 0.0
        self.primal2 = self.dual2 = math.inf  # its terms of the two sums in eq. (24)
        self._send_copies(self._y)

    @property
    def q(self) -> float:
        return self._x[5]

    @property
    def false_loss(self) -> float:
        """The loss that no real current causes. The relaxation invents it to lower the voltage."""
        v, current, p, q = self._x[:4]
        return self._up.z.real * (current - (p * p + q * q) / v)

    def update_x(self) -> None:
        """Eq. (21): the point within its limits that is nearest to the copies of its variables."""
        up, demand, (v, current, p, q, _, net_q) = self._up, self.demand, self._own_copy
        v_copies = flow_copies = 1
        for line in self._down:
            if line.v_copy is not None:
                v += line.v_copy
                v_copies += 1
        current -= up.z.real / self._tuning.rho  # the loss, eq. (16)
        if copy := up.flow_copy:
            current, p, q, flow_copies = (
                (current + copy[0]) / 2,
                (p + copy[1]) / 2,
                (q + copy[2]) / 2,
                2,
            )
        v, current, shrink = self._onto_cone(
            v / v_copies, current, p * p + q * q, v_copies, flow_copies
        )
        low, high = demand.q_low, demand.q_high
        net_q = low if net_q < low else high if net_q > high else net_q
        up.flow = current, p * shrink, q * shrink
        self._x = [v, *up.flow, demand.p, net_q]
        for line in self._down:
            line.v = v

    def update_y(self) -> None:
        """Eqs. (22) and (23), and its terms of eq. (24).

        As printed, eqs. (23) and (24a) take the old y, with which it does not converge, and
        eq. (24b) is zero.
        """
        x = [*self._x, self._up.v]
        for line in self._down:
            x += line.flow
        count, before = len(x), self._y
        found = self._step.dot(x + self._y_and_u).tolist()
        self._y, self._y_and_u = found[:count], found[: 2 * count]
        self.primal2 = math.dist(x, self._y) ** 2
        self.dual2 = (self._tuning.rho * math.dist(self._y, before)) ** 2
        self._send_copies(found[2 * count :])

    def _send_copies(self, copies: list[float]) -> None:
        self._own_copy, self._up.v_copy, at = copies[:6], copies[6], 7
        for line in self._down:
            line.flow_copy = copies[at : at + 3]
            at += 3

    def _onto_cone(
        self, v_aim: float, l_aim: float, flow2: float, w_v: int, w: int
    ) -> tuple[float, float, float]:
        """The nearest v and l with P^2 + Q^2 <= v l, eq. (19d), and the factor on P and Q.

        By Newton's method on the cone's multiplier, from the last one and within a bracket.
        """
        low, high = self.demand.v_low_pu**2, self.demand.v_high_pu**2
        price, give = self._cone_price, self._tuning.violation_cost / (self._tuning.rho * w_v)
        least, most = -1.0, math.inf
        for _ in range(_NEWTON_STEPS):
            bend = 1 - price * price / (w * w_v)
            bend = bend if bend > 1e-9 else 1e-9
            v = (v_aim + price * l_aim / w_v) / bend
            if v > high:  # eq. (19f)
                v = min(max(v - give / bend, high), _MOST_V)
            elif v < low:
                v = max(min(v + give / bend, low), _LEAST_V)
            current, shrink = l_aim + price * v / w, w / (w + 2 * price)
            shrunk2 = flow2 * shrink * shrink
            excess = shrunk2 - v * current
            if excess < _ON_THE_CONE and (excess > -_ON_THE_CONE or not price):
                break
            slope = (4 * shrunk2 * shrink + v * v) / w
            if v not in (low, high, _LEAST_V, _MOST_V):
                slope += (current + price * v / w) ** 2 / (w_v * bend)
            least, most = (price, most) if excess > 0 else (least, price)
            price += excess / slope
            price = price if price > 0 else 0.0
            if not least < price < most and most < math.inf:
                price = (max(least, 0.0) + most) / 2
        self._cone_price = price
        return v, current, shrink


def _y_step(rows: np.ndarray, relaxation: float) -> np.ndarray:
    """The matrix that takes x, y and u to the new y, u and y - u. u is the multiplier over rho."""
    one = np.eye(rows.shape[1])
    aim = np.hstack([relaxation * one, (1 - relaxation) * one, one])
    u = rows.T @ np.linalg.solve(rows @ rows.T, rows) @ aim  # eq. (23)
    y = aim - u  # eq. (22): the nearest point at which the rows are zero
    return np.vstack([y, u, y - u])


def agents_of(
    parents: Sequence[int], lines: Sequence[Line], tuning: Tuning, count: int
) -> list[BusAgent]:
    """For the ends of the first `count` lines. Each parent is a line's place from 1, or 0."""
    down: list[list[Line]] = [[] for _ in range(count + 1)]
    for parent, line in zip(parents, lines, strict=True):
        down[parent].append(line)
    return [BusAgent(lines[k], down[k + 1], tuning) for k in range(count)]


def iterate(agents: Sequence[BusAgent]) -> tuple[float, float]:
    """One iteration of agents whose messages arrive at once. The two residuals, eq. (24)."""
    for agent in agents:
        agent.update_x()
    primal2 = dual2 = 0.0
    for agent in agents:
        agent.update_y()
        primal2 += agent.primal2
        dual2 += agent.dual2
    return math.sqrt(primal2), math.sqrt(dual2)
