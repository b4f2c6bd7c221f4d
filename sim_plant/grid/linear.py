"""How the sites' voltages and the network's losses answer to the inverters' power.

It comes from the admittance matrix, so it holds for loops, delta systems and split-phase services.
Loads and inverters are taken to keep their power, and the taps to stand still.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sim_plant.grid.admittance import admittance, branches, factorised
from sim_plant.grid.feeder import Feeder, node_volts, terminal_rows

Complex = NDArray[np.complex128]


class Linear:
    """About the feeder's last solution. In each result, a kW is real and a kvar is imaginary."""

    def __init__(self, feeder: Feeder, power_kva: Complex) -> None:
        self._feeder, self._dss = feeder, feeder.engine
        dss, self._count = feeder.engine, len(feeder.sites)
        self._base_v = np.array([site.terminal.base_v for site in feeder.sites])
        rows = terminal_rows(dss, feeder.terminals)
        nodes = sparse.eye(dss.Circuit.NumNodes() + 1, format="csr")
        self._across = (nodes[rows[0]] - nodes[rows[1]])[:, :-1]
        self._at_sites = self._across[: self._count]
        movable = [f"transformer.{control.Transformer()}" for control in dss.RegControls]
        self._movable = sorted({*movable, *(f"capacitor.{c.Name()}" for c in dss.Capacitors)})
        self._still = admittance(dss, branches(dss)) - self._moving()
        self._sources = admittance(dss, dss.Vsources)
        self.move(power_kva)

    def move(self, power_kva: Complex) -> None:
        """To a new solution, in which the inverters give that power."""
        network = self._still + self._moving()
        self._conductance = (network + network.conj().T) / 2
        terminals = self._feeder.terminals
        # Several inverters on one terminal share its load.
        drawn_kva = {terminal: self._feeder.drawn_kva(terminal) for terminal in terminals}
        net_kva = -np.array([drawn_kva.pop(terminal, 0j) for terminal in terminals])
        net_kva[: self._count] += power_kva
        # Y dV + E conj(dV) = dI, since a current gives way as its voltage rises.
        gives_way = (1000 * net_kva / (self._across @ node_volts(self._dss)[:-1]) ** 2).conj()
        e, y = self._across.T @ sparse.diags(gives_way) @ self._across, network + self._sources
        self._lu = factorised(sparse.bmat([[y, e], [e.conj(), y.conj()]]))

    def response(self, outputs: Any) -> Complex:
        """Of Re(outputs @ node volts), in a row for each output and a column for each site."""
        weights = np.atleast_2d(outputs.toarray() if sparse.issparse(outputs) else outputs).T
        per_amp = self._lu.solve(np.vstack([weights, weights.conj()]), "T")[: len(weights)]
        found: Complex = 1000 * (self._at_sites @ per_amp).T / self._site_volts().conj()
        return found

    def voltage(self) -> Complex:
        """Per-unit volts at each site (rows) for each kW and kvar at each site (columns)."""
        volts = self._site_volts()
        along = sparse.diags(volts.conj() / np.abs(volts) / self._base_v) @ self._at_sites
        blocks = range(0, self._count, 100)  # so that a large feeder takes little memory
        return np.vstack([self.response(along[k : k + 100]) for k in blocks])

    def loss(self) -> Complex:
        """The kW of loss for each kW and kvar at each site."""
        currents = self._conductance @ node_volts(self._dss)[:-1]
        found: Complex = self.response(2 * currents.conj() / 1000)[0]
        return found

    def loss_curvature(self, moves_kva: Complex) -> NDArray[np.float64]:
        """The Hessian of the loss in kW, along those moves. Each is a column of sites' powers."""
        amps = self._at_sites.T @ (1000 * moves_kva / self._site_volts()[:, None]).conj()
        volts = self._lu.solve(np.vstack([amps, amps.conj()]))[: len(amps)]
        found: NDArray[np.float64] = 2 * (volts.conj().T @ (self._conductance @ volts)).real / 1000
        return (found + found.T) / 2

    def _site_volts(self) -> Complex:
        volts: Complex = self._at_sites @ node_volts(self._dss)[:-1]
        return volts

    def _moving(self) -> Any:
        return admittance(self._dss, map(self._dss.Circuit.SetActiveElement, self._movable))
