"""Site laws in closed loop under the papers' conditions: exact meters and instant inverters."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from edge_controller.api import Parameters
from edge_controller.control.signals import Values
from edge_controller.laws import role_class
from edge_controller.laws.roles import Order, Plan, SiteInputs, SiteLaw
from hil_rig.papers.flow import PowerFlow
from hil_rig.papers.own_law import OwnLaw, OwnSites
from hil_rig.planning.feeder_model import Station
from hil_rig.planning.network import Array, Complex


def limits(margin_pu: float = 0.0) -> Parameters:
    return Parameters(
        target_low_pu=0.95 + margin_pu,
        target_high_pu=1.05 - margin_pu,
        period_s=1.0,
        response_s=0.0,
        lowest_cap_pu=0.0,
        lowest_peer_cap_pu=0.0,
    )


def excursion_pu(v_pu: Array) -> float:
    """How far the worst voltage lies outside 0.95 to 1.05."""
    return float(max(np.max(v_pu) - 1.05, 0.95 - np.min(v_pu), 0.0))


def load_shape(hours: Any) -> Any:
    """Assumed, like the sun's: the papers give their profiles only as pictures."""
    return np.interp(hours, (0, 4, 7, 9, 16, 19, 21, 24), (0.5, 0.4, 0.6, 0.6, 0.65, 1, 0.95, 0.5))


def sun_shape(hours: Any) -> Any:
    return np.sin(np.pi * np.clip((hours - 6) / 13, 0, 1)) ** 2


def wander(random: np.random.Generator, steps: int, count: int, steps_to_forget: float) -> Array:
    """Noise of unit variance that is correlated in time, with a row for each step."""
    keep = math.exp(-1 / steps_to_forget)
    noise = random.normal(size=(steps, count))
    for k in range(1, steps):
        noise[k] = keep * noise[k - 1] + math.sqrt(1 - keep**2) * noise[k]
    return noise


class ClosedLoop(ABC):
    """Sites on a balanced network."""

    def __init__(self, flow: PowerFlow, stations: Sequence[Station]) -> None:
        self.flow = flow
        self.buses = [station.node.bus for station in stations]
        self._kva = np.array([station.kva for station in stations])

    def set_conditions(self, load_kva: Complex, pv_kw: Array | float) -> Array:
        self._load_kva, self._pv_kw = load_kva, np.broadcast_to(pv_kw, len(self.buses))
        return self._solve()

    @abstractmethod
    def iterate(self) -> Array:
        """One cycle of every site, and then the voltages."""

    def run(self, iterations: int) -> Array:
        """The voltages, with a row for the start and one for each iteration."""
        return np.array([self.v_pu, *(self.iterate() for _ in range(iterations))])

    @property
    def waste_kw(self) -> float:
        return self.loss_kw + self.cut_kw

    @property
    def cut_kw(self) -> float:
        return float((self._pv_kw - self.p_kw).sum())

    @abstractmethod
    def _output_kva(self) -> Complex: ...

    def _solve(self) -> Array:
        output_kva, injected_kva = self._output_kva(), -self._load_kva
        self.p_kw, self.q_kvar = output_kva.real, output_kva.imag
        injected_kva[self.buses] += output_kva
        self.v_pu = self.flow.solve(injected_kva)
        self.loss_kw = self.flow.loss_kw  # since loops may share a flow
        return self.v_pu


class Loop(ClosedLoop):
    """A paper's law, by its name or its class. Messages arrive within the iteration.

    With `sweep`, the sites speak in turn from the last to the first, so that a sum travels from
    the leaves to the root.
    """

    def __init__(
        self,
        flow: PowerFlow,
        law: str | type[SiteLaw[Any]],
        stations: Sequence[Station],
        plans: Mapping[str, Plan],
        sweep: bool = False,
        margin_pu: float = 0.0,
    ) -> None:
        super().__init__(flow, stations)
        self._sweep = sweep
        kind = role_class(law, "site") if isinstance(law, str) else law
        self._laws: dict[str, SiteLaw[Any]] = {}
        for station in stations:
            role = kind(plans[station.name], limits(margin_pu))
            assert isinstance(role, SiteLaw)
            self._laws[station.name] = role
        self._inboxes: dict[str, dict[str, Values]] = {name: {} for name in self._laws}
        self._links = [(name, to) for name in self._laws for to in plans[name].contacts()]
        self._orders = [Order(0.0)] * len(stations)
        self._loss, self._random = 0.0, random.Random(0)

    def lose_messages(self, probability: float, seed: int) -> None:
        """A site then goes by the last that it heard: at first, its neighbour's starting values."""
        self._exchange(lost=())
        self._loss, self._random = probability, random.Random(seed)

    def iterate(self) -> Array:
        columns = (
            *(self.v_pu[self.buses], self._kva, self.p_kw, self.q_kvar),
            *(self._room_kvar, self._pv_kw, self._load_kva[self.buses]),
        )
        sites = [
            SiteInputs(
                v_low_pu=v_pu,
                v_high_pu=v_pu,
                kva=kva,
                p_kw=p_kw,
                q_kvar=q_kvar,
                room_kvar=room_kvar,
                available_kw=pv_kw,
                load_kva=load_kva,
            )
            # As plain floats, on which the laws run twice as fast.
            for v_pu, kva, p_kw, q_kvar, room_kvar, pv_kw, load_kva in zip(
                *(column.tolist() for column in columns), strict=True
            )
        ]
        laws, inboxes = self._laws, self._inboxes
        for (name, law), site in zip(laws.items(), sites, strict=True):
            law.measure(site, inboxes[name])
        self._exchange(
            {k for k in self._links if self._loss and self._random.random() < self._loss}
        )
        orders = [law.order(s, inboxes[n]) for (n, law), s in zip(laws.items(), sites, strict=True)]
        self._orders = [new or old for new, old in zip(orders, self._orders, strict=True)]
        return self._solve()

    def _exchange(self, lost: Collection[tuple[str, str]]) -> None:
        laws, inboxes = self._laws, self._inboxes
        said = ((name, laws[name].say(inboxes[name])) for name in reversed(laws))
        for name, outbox in said if self._sweep else list(said):
            for to, message in outbox.items():
                if to in inboxes and (name, to) not in lost:
                    inboxes[to][name] = message

    def _output_kva(self) -> Complex:
        caps_kw = [math.inf if order.cap_kw is None else order.cap_kw for order in self._orders]
        p_kw = np.minimum(self._pv_kw, caps_kw)
        self._room_kvar = np.sqrt(np.maximum(self._kva**2 - p_kw**2, 0))
        q_kvar = np.clip([o.q_kvar for o in self._orders], -self._room_kvar, self._room_kvar)
        output_kva: Complex = p_kw + 1j * q_kvar
        return output_kva


class OwnLoop(ClosedLoop):
    """A user's law. `sites.row` gives its rows."""

    def __init__(
        self,
        flow: PowerFlow,
        law: OwnLaw,
        stations: Sequence[Station],
        rated_kw: float | None = None,
        period_s: float = 1.0,
    ) -> None:
        super().__init__(flow, stations)
        nodes = [station.node for station in stations]
        sensitivity = flow.network.sensitivity(nodes, nodes)
        self.sites = OwnSites(law, self._kva, sensitivity, rated_kw=rated_kw, period_s=period_s)

    def iterate(self) -> Array:
        self.sites.step(self.v_pu[self.buses], self._pv_kw)
        return self._solve()

    def _output_kva(self) -> Complex:
        return self.sites.output_kva(self._pv_kw)


def first_within(history_pu: Array, slack_pu: float = 0.001) -> float:
    """The first iteration that is within the band. Beyond the last, if none is."""
    inside = [excursion_pu(v_pu) <= slack_pu for v_pu in history_pu]
    return inside.index(True) if any(inside) else len(inside)


def stays_within(history_pu: Array, slack_pu: float = 0.001) -> int:
    """The iteration from which it stays within the band. Beyond the last, if it ends outside."""
    outside = [k for k, v_pu in enumerate(history_pu) if excursion_pu(v_pu) > slack_pu]
    return outside[-1] + 1 if outside else 0
