"""The paper's IEEE 123, and the daemon's own centre with the paper's parameters."""

from typing import Any

import numpy as np

from edge_controller.laws import role_class
from edge_controller.laws.coordinators.centre import Centre, CentrePlan
from hil_rig.papers import feeders
from hil_rig.papers.feeders import Data
from hil_rig.papers.flow import PowerFlow
from hil_rig.papers.loop import limits
from hil_rig.papers.own_law import OwnLaw, OwnSites
from hil_rig.planning.central import largest_eigenvalue, step_for
from hil_rig.planning.network import Array, Network

BASE_KVA = 100.0
LOAD_KVA = complex(6, 3)
BAND = (0.95, 1.05)
NEWTON, FIELD_FORM = "projected-newton", "field form"
PRINTED_METHODS = ("gradient", "scaled-gradient", NEWTON)
METHODS = (*PRINTED_METHODS, FIELD_FORM)
ASSUMED = "The paper names seven solar buses; seven more are assumed."
_NAMED_BUSES = ("9", "14", "18", "29", "51", "86", "95")
_PV_BUSES = (*_NAMED_BUSES, "35", "47", "57", "66", "76", "83", "105")


def centre_for(method: str, m: Array, filter_gain: float = 1.0) -> Centre:
    """The paper's parameters, or for "field form" the ones that `plan` gives projected-newton."""
    field = method == FIELD_FORM
    law = NEWTON if field else method
    printed_steps = {"gradient": 1.0, NEWTON: 0.5}
    plan = CentrePlan(
        meters=[f"m{k}" for k in range(m.shape[0])],
        inverters=[f"i{k}" for k in range(m.shape[1])],
        base_kva=BASE_KVA,
        sensitivity=m.tolist(),
        var_cost=0.003 * largest_eigenvalue(m) if field else 0.0,
        step=printed_steps.get(method) or step_for(law, m, 0.0),
        filter_gain=filter_gain if field else None,
    )
    centre = role_class(law, "centre")(plan, limits())
    assert isinstance(centre, Centre)
    return centre


def cost(v_pu: Array) -> float:
    """Eq. (10)."""
    return float(((v_pu**2 - 1) ** 2).sum() / 2)


class Feeder:
    def __init__(self, data: Data) -> None:
        self.network = feeders.ieee123(data, regulators=False)
        self.flow = PowerFlow(self.network)
        self.meters = self.flow.nodes[3:]  # all but the source's
        self.inverters = self.network.nodes([self.network.index(name) for name in _PV_BUSES])
        self.rows = [self.meters.index(node) for node in self.inverters]
        self.m = self.sensitivity(self.network)

    def sensitivity(self, network: Network) -> Array:
        return 2 * BASE_KVA * network.sensitivity(self.meters, self.inverters).imag

    def voltages_pu(self, load: Any, p_kw: Any, q_kvar: Any) -> Array:
        injected_kva = np.full(len(self.meters), -LOAD_KVA) * load
        injected_kva[self.rows] += p_kw + 1j * q_kvar
        return self.flow.solve(np.append(np.zeros(3), injected_kva))[3:]

    def at_named_buses(self, history: Array) -> dict[str, Array]:
        """Phase a of each, from a column for each inverter."""
        names = [self.network.buses[bus].name if not phase else "" for bus, phase in self.inverters]
        return {f"bus {name}": history[:, names.index(name)] for name in _NAMED_BUSES}

    def on_phase_a(self, v_pu: Array) -> dict[str, Array]:
        return {
            self.network.buses[bus].name: v_pu[:, k]
            for k, (bus, phase) in enumerate(self.meters)
            if not phase
        }

    def own_sites(self, law: OwnLaw, rated_kw: float, limit_kvar: float | None) -> OwnSites:
        """Each inverter is a site, and has those on its phase as peers."""
        return OwnSites(
            law,
            np.full(len(self.inverters), 50.0),
            self.network.sensitivity(self.inverters, self.inverters),
            rated_kw=rated_kw,
            limit_kvar=limit_kvar,
            groups=[node.phase for node in self.inverters],
            period_s=2.0,
        )
