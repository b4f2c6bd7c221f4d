"""Wang et al., the upper level: least losses on the relaxed branch flow model, by ADMM.

Each bus's updates use only its own, its parent's and its children's variables, as in the paper.
They are computed for all buses at once. Bus 0 is the source, and everything is in per unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from edge_controller.laws.coordinators.conic import Array

# A bus's variables: v and l are squared, P and Q are as received, and p and q are injected.
V, L, P, Q, NET_P, NET_Q = range(6)
_NEWTON_STEPS = 6


@dataclass(frozen=True, slots=True, kw_only=True)
class Demand:
    """What one dispatch must meet, with an entry for each bus."""

    p: Array
    q_low: Array
    q_high: Array
    v_low: Array  # magnitudes; both are the source's voltage at bus 0
    v_high: Array


class BranchFlowAdmm:
    def __init__(self, parents: Sequence[int], r: Array, x: Array, rho: float) -> None:
        """`parents[i]` comes before i. The entries for bus 0 are not used."""
        self._parents, self._r, self._x, self._rho = parents, r, x, rho
        owners: list[int] = []
        blocks = []
        for bus in range(1, len(parents)):
            children = [k for k in range(1, len(parents)) if parents[k] == bus]
            owners += [*range(6 * bus, 6 * bus + 6), 6 * parents[bus] + V]
            owners += [6 * child + name for child in children for name in (L, P, Q)]
            blocks.append(self._projector(bus, children))
        self._owners = np.array(owners)  # which variable each copy is of
        self._project = sparse.block_diag(blocks, format="csr")
        self._copies = np.maximum(np.bincount(self._owners, minlength=6 * len(parents)), 1)
        self.restart()

    def restart(self) -> None:
        """Forget the warm start."""
        self.state = np.zeros((len(self._parents), 6))
        self.state[:, V] = 1
        self._y = self.state.ravel()[self._owners]
        self._u = np.zeros_like(self._y)

    def iterate(self, demand: Demand) -> float:
        """One iteration. Returns the larger of the two residuals, eq. (24)."""
        sums = np.bincount(self._owners, self._y - self._u, minlength=self._copies.size)
        weights = self._copies.reshape(-1, 6)
        target = sums.reshape(-1, 6) / weights  # eq. (21)
        target[:, L] -= self._r / (self._rho * weights[:, L])
        self.state[:, : Q + 1] = _onto_cone(target, weights, demand.v_low**2, demand.v_high**2)
        self.state[:, NET_P] = demand.p
        self.state[:, NET_Q] = np.clip(target[:, NET_Q], demand.q_low, demand.q_high)

        x, before = self.state.ravel()[self._owners], self._y
        self._y = self._project @ (x + self._u)  # eq. (22)
        self._u += x - self._y  # eq. (23), with the new y; with the old one it does not converge
        primal, dual = np.linalg.norm(x - self._y), self._rho * np.linalg.norm(self._y - before)
        return float(max(primal, dual))

    @property
    def loss(self) -> float:
        return float(self._r[1:] @ self.state[1:, L])

    @property
    def false_loss(self) -> float:
        """The loss that no real current causes. The relaxation invents it to lower the voltage."""
        v, current, p, q = self.state[1:, : Q + 1].T
        return float(self._r[1:] @ (current - (p**2 + q**2) / v))

    def _projector(self, bus: int, children: list[int]) -> Array:
        """Onto eqs. (19a) to (19c). The columns are its own six, its parent's v, its children's."""
        r, x = self._r, self._x
        rows = np.zeros((3, 7 + 3 * len(children)))
        rows[0, [V, L, P, Q, 6]] = 1, r[bus] ** 2 + x[bus] ** 2, 2 * r[bus], 2 * x[bus], -1
        rows[1, [P, NET_P]] = rows[2, [Q, NET_Q]] = 1
        for k, child in enumerate(children):
            rows[1:, 7 + 3 * k : 10 + 3 * k] = [[-r[child], -1, 0], [-x[child], 0, -1]]
        return np.eye(rows.shape[1]) - rows.T @ np.linalg.solve(rows @ rows.T, rows)


def _onto_cone(target: Array, weights: Array, v_low: Array, v_high: Array) -> Array:
    """The nearest (v, l, P, Q) with P^2 + Q^2 <= v l, by Newton's method on its multiplier."""
    v_target, l_target, w_v, w = target[:, V], target[:, L], weights[:, V], weights[:, L]
    flow2 = target[:, P] ** 2 + target[:, Q] ** 2
    price = np.zeros(len(target))
    for _ in range(_NEWTON_STEPS):
        bend = np.maximum(1 - price**2 / (w * w_v), 1e-9)
        v = np.minimum(np.maximum((v_target + price * l_target / w_v) / bend, v_low), v_high)
        current, shrink = l_target + price * v / w, w / (w + 2 * price)
        excess = flow2 * shrink**2 - v * current
        slope = (4 * flow2 * shrink**3 + v**2) / w + (v_low < v) * (v < v_high) * current**2 / w_v
        price = np.maximum(price + excess / slope, 0.0)
    return np.column_stack([v, current, target[:, P] * shrink, target[:, Q] * shrink])
