"""Any feeder, with its sensitivities from the admittance matrix: meshed, delta or split-phase.

They hold for the feeder with no load and no shunt capacitors, as the papers' linear models do. So
R and X are symmetric, and their inverses link only neighbours.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from hil_rig.planning.network import Array, Bus, Complex, Network, Node, TapChanger
from hil_rig.planning.opendss import UnplannableError
from hil_rig.planning.switchgear import switch_name
from sim_plant.grid.admittance import admittance, branches, factorised, node_rows
from sim_plant.grid.feeder import Feeder, node_volts, terminal_rows
from sim_plant.grid.placement import Customer
from sim_plant.grid.switchgear import find_switchgear
from sim_plant.grid.terminals import Terminal
from sim_plant.grid.topology import bus_of

_LEAST_SHARE = 0.01  # of an impedance that is resistance, or reactance
_STIFF = 1e6  # times a node's own admittance, to hold its voltage
_FLOATING = 10  # times the impedance between two phases
_BLOCK = 100  # columns at once, so that a large feeder takes little memory


class AdmittanceNetwork(Network):
    """`buses` is the shortest way from a source to each bus. It gives an order, and no model."""

    def __init__(self, model: Feeder) -> None:
        self._model, dss = model, model.engine
        self._solve()
        sources = admittance(dss, dss.Vsources)
        self._y = admittance(dss, (_ for _ in branches(dss) if not _is_shunt(dss))) + sources
        self._lu = factorised(self._y)
        self._volts = np.r_[self._lu.solve(sources @ node_volts(dss)[:-1]), 0]  # the ground last
        self._rows: dict[str, dict[int, int]] = {}  # by bus, and then by node
        for name, row in node_rows(dss).items():
            bus, _, node = name.rpartition(".")
            self._rows.setdefault(bus, {})[int(node)] = row
        self._places = {bus: k for k, bus in enumerate(model.tree.parents)}
        super().__init__([self._bus(bus, parent) for bus, parent in model.tree.parents.items()])

        self._across: dict[Node, tuple[int, int, float]] = {}  # two rows, and the base in volts
        terminals = model.terminals
        for terminal, (a, b) in zip(terminals, terminal_rows(dss, terminals).T, strict=True):
            self._across.setdefault(self.node_at(terminal), (a, b, terminal.base_v))
        for customer in model.customers:
            self._add_loads(customer)

    def node_at(self, terminal: Terminal) -> Node:
        """Between two phases, it goes by the first."""
        return Node(self._places[terminal.bus], int(terminal.phase[0]) - 1)

    def sensitivity(
        self, rows: Sequence[Node], columns: Sequence[Node], below: int = -1
    ) -> Complex:
        lu = self._lu
        if below >= 0:
            held = np.zeros(len(self._volts) - 1)
            held[[*self._rows[self.buses[below].name].values()]] = _STIFF
            lu = factorised(self._y + sparse.diags(held * self._y.diagonal()))
        left, right = self._ports(rows).conj(), self._ports(columns).T.tocsc()
        found = np.zeros((len(rows), len(columns)), dtype=complex)
        for k in range(0, len(columns), _BLOCK):
            found[:, k : k + _BLOCK] = 1000 * left @ lu.solve(right[:, k : k + _BLOCK].toarray())
        return found

    def impedances(self, nodes: Sequence[Node]) -> tuple[Array, Array]:
        z = self.sensitivity(nodes, nodes)
        r, x = ((part + part.T) / 2 for part in (z.real, z.imag))
        both = r + x + 1e-9 * np.diag(np.abs(z.diagonal()))
        try:
            shares, modes = eigh(r, both)
        except np.linalg.LinAlgError:
            raise UnplannableError("vars do not raise the voltage at all its sites") from None
        # Each mode is one branch, where the feeder is radial.
        modes, shares = both @ modes, shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        return modes * shares @ modes.T, modes * (1 - shares) @ modes.T

    def is_bypassed(self, bus: int) -> bool:
        below = {self.buses[bus].name}
        for name, parent in self._model.tree.parents.items():
            if parent in below:
                below.add(name)
        return sum((a in below) != (b in below) for a, b in self._model.tree.links) > 1

    def per_tap(self, changer: TapChanger, nodes: Sequence[Node]) -> Array:
        """From two power flows, since a loop or an open delta shares a step out."""
        model = self._model
        switch = next(s for s in find_switchgear(model) if switch_name(s) == changer.name)
        firsts, seconds, bases_v = map(np.array, zip(*map(self._port, nodes), strict=True))
        position, volts_pu = switch.position, []
        for at in (position + 1, position):
            switch.move_to(at)
            self._solve()
            volts = node_volts(model.engine)
            volts_pu.append(np.abs(volts[firsts] - volts[seconds]) / bases_v)
        found: Array = volts_pu[0] - volts_pu[1]
        return found

    def _add_loads(self, customer: Customer) -> None:
        dss = self._model.engine
        for name in customer.loads:
            dss.Loads.Name(name)
            nodes = [*map(self.node_at, customer.terminals)]
            wires = {*dss.CktElement.NodeOrder()} & {1, 2, 3}
            # A load between two phases of a grounded system has a terminal on only one.
            if not customer.terminals[0].nodes[1] and len(wires) > len(nodes):
                nodes = [Node(nodes[0].bus, wire - 1) for wire in wires]
            each_kva = complex(dss.Loads.kW(), dss.Loads.kvar()) / len(nodes)
            for bus, phase in nodes:
                self.buses[bus].phases[phase + 1] = phase
                self.buses[bus].load_kva[phase] += each_kva

    def _solve(self) -> None:
        zero = np.zeros(len(self._model.sites))
        self._model.solve(zero, zero, controls=False)

    def _ports(self, nodes: Sequence[Node]) -> Any:
        """A row for each, with the amperes that a watt there gives to its two conductors."""
        firsts, seconds, bases_v = map(np.array, zip(*map(self._port, nodes), strict=True))
        volts = self._volts[firsts] - self._volts[seconds]
        each = sparse.eye(len(self._volts), format="csr")
        amps = sparse.diags(np.exp(1j * np.angle(volts)) / bases_v)
        return (amps @ (each[firsts] - each[seconds]))[:, :-1]

    def _port(self, node: Node) -> tuple[int, int, float]:
        """Where there is no customer, as at a regulator, its idle voltage is its base."""
        if node not in self._across:
            rows = [*self._rows[self.buses[node.bus].name].values()][:3]
            first = self._rows[self.buses[node.bus].name].get(node.phase + 1, rows[0])
            second = rows[(rows.index(first) + 1) % len(rows)]
            amps = np.zeros((len(self._volts) - 1, 2), dtype=complex)
            amps[first], amps[second, 1] = 1, -1
            ohms = self._lu.solve(amps)
            between_ohm = abs(ohms[first, 1] - ohms[second, 1])
            if second == first or abs(ohms[first, 0]) < _FLOATING * between_ohm:
                second = -1
            self._across[node] = first, second, abs(self._volts[first] - self._volts[second])
        return self._across[node]

    def _bus(self, name: str, parent: str | None) -> Bus:
        """Its z is rough, and only tells a closed switch from a line."""
        z = np.inf
        if parent:
            own, above = ([*self._rows[bus].values()] for bus in (name, parent))
            siemens = np.abs(self._y[:, own[0]].toarray()[above]).max()
            z = 1000 / max(siemens * abs(self._volts[own[0]] * self._volts[above[0]]), 1e-9)
        place = self._places[parent] if parent else -1
        return Bus(name=name, parent=place, z=np.full((3, 3), z, dtype=complex), phases={})


def _is_shunt(dss: Any) -> bool:
    element = dss.CktElement
    return element.Name().lower().startswith("capacitor.") and (
        len(set(map(bus_of, element.BusNames()))) == 1
    )
