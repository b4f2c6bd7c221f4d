"""The AC power flow of a radial network with constant-power loads, and its optimum."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from edge_controller.laws.coordinators.conic import Programme
from hil_rig.planning.network import Array, Complex, Network
from sim_plant.grid.feeder import PowerFlowError


class PowerFlow:
    """A fixed point of V = V0 + Z conj(S / V). Arrays have an entry for each of `nodes`."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.nodes = network.nodes(range(len(network.buses)))
        self.load_kva = network.loads_kva(self.nodes)
        self._z = network.sensitivity(self.nodes, self.nodes)
        self._ratios = np.ones(len(self.nodes))
        self._v = np.ones(len(self.nodes), dtype=complex)
        self.loss_kw = 0.0

    def set_ratios(self, ratios: Mapping[int, float]) -> None:
        """Ideal tap changers that feed those buses, in a balanced network."""
        incidence = self.network.incidence(self.nodes)
        self._ratios = np.exp(incidence[:, list(ratios)] @ np.log(list(ratios.values())))
        z = np.array([bus.z[0, 0] for bus in self.network.buses]) / self._ratios**2
        self._z = (incidence * z) @ incidence.T  # referred to the source's side

    def solve(self, injected_kva: Complex) -> Array:
        """The voltage magnitudes."""
        v = self._v  # kept only if it converges, so that a failure does not spoil the next case
        for _ in range(200 * bool(np.isfinite(injected_kva).all())):
            current = np.conj(injected_kva / v)
            rise = self._z @ current
            before, v = v, self.network.source_pu + rise
            if np.abs(v - before).max() < 1e-11:
                self._v, self.loss_kw = v, float(np.vdot(current, rise).real)
                return np.abs(v) * self._ratios
        raise PowerFlowError("The power flow did not converge.")


@dataclass(frozen=True, slots=True, kw_only=True)
class Optimum:
    p_kw: Array  # of each bus's inverters
    q_kvar: Array
    loss_kw: float  # as the relaxation has it


def optimal_flow(
    network: Network, load_kva: Complex, pv_kw: Array, room_kvar: Array, kva: Array | None = None
) -> Optimum | None:
    """Least loss within 0.95 to 1.05 pu, on the relaxed branch flow model of a balanced network.

    Given `kva`, it may curtail, a kW of which counts as a kW of loss.
    """
    count, base = len(network.buses), 1000.0
    z = base * np.array([bus.z[0, 0] for bus in network.buses])
    r, x, one = sparse.diags(z.real), sparse.diags(z.imag), sparse.eye(count, format="csr")
    parents = [bus.parent for bus in network.buses[1:]]
    up = sparse.csr_matrix((np.ones(count - 1), (range(1, count), parents)), shape=(count, count))
    # Each of these picks one kind of variable. The flows are as received.
    v, current, p, q, pv, var = (
        sparse.eye(count, 6 * count, k * count, format="csr") for k in range(6)
    )
    equalities = [
        (
            v - up @ v + 2 * (r @ p + x @ q) + (r @ r + x @ x) @ current,
            network.source_pu**2 * one[0].toarray()[0],
        ),
        (p - up.T @ (p + r @ current) + pv, load_kva.real / base),
        (q - up.T @ (q + x @ current) + var, load_kva.imag / base),
    ]
    least_kw = pv_kw if kva is None else 0 * pv_kw
    inequalities = [
        (v, np.full(count, 1.05**2)),
        (-v, np.full(count, -(0.95**2))),
        (pv, pv_kw / base),
        (-pv, -least_kw / base),
        (var, room_kvar / base),
        (-var, room_kvar / base),
    ]
    # P^2 + Q^2 <= v l, and the kVA circle. The source's own bus has no branch.
    cones = [
        (-sparse.vstack([v[k] + current[k], v[k] - current[k], 2 * p[k], 2 * q[k]]), np.zeros(4))
        for k in range(1, count)
    ]
    cones += [
        (-sparse.vstack([0 * v[k], pv[k], var[k]]), np.array([rating / base, 0, 0]))
        for k, rating in enumerate([] if kva is None else kva)
    ]
    rows, bounds = zip(*equalities, *inequalities, *cones, strict=True)
    programme = Programme(
        sparse.csc_matrix((6 * count, 6 * count)),
        sparse.vstack(rows),
        np.concatenate(bounds),
        equalities=3 * count,
        cones=[len(bound) for _, bound in cones],
    )
    found = programme.solve(current.T @ z.real - pv.T @ np.ones(count))
    if found is None:
        return None
    loss_kw = base * float(z.real @ (current @ found))
    return Optimum(p_kw=base * (pv @ found), q_kvar=base * (var @ found), loss_kw=loss_kw)
