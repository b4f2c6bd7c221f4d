"""What one of Wang et al.'s dispatches starts from: every leader's report at one moment.

This is ours. The paper's model is its plant. A real feeder is unbalanced, has taps, and has an
aggregator's sites spread along it, so the readings must correct the model. For that the
dispatchers solve its power flow together: powers go up the tree, and voltages come down.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from edge_controller.control.gains import clip
from edge_controller.control.signals import Values
from edge_controller.laws.coordinators.admm_links import PLAUSIBLE_PU
from edge_controller.laws.coordinators.dispatcher_plan import DispatcherPlan
from edge_controller.laws.roles import Outbox


@dataclass(slots=True)
class Round:
    plan: DispatcherPlan
    number: float
    age: float  # in cycles, since the first dispatcher began it
    reports: Mapping[str, Values]  # by leader
    loads_kva: list[complex]  # of each bus
    _flows: list[complex] = field(default_factory=list)  # into each bus, as received
    model_pu: list[float] = field(default_factory=list)  # each bus's voltage, once it is known

    def sweep(self, neighbours: Mapping[str, Values]) -> None:
        """As far as what they have said allows."""
        plan = self.plan
        said = {n: m if m.get("round") == self.number else {} for n, m in neighbours.items()}
        below = {name: said[name] for name in plan.downstream if name in said}
        if not self._flows and all("drawn_p" in m and "drawn_q" in m for m in below.values()):
            self._backwards(below)
        above = said.get(plan.upstream or "", {"model_pu": plan.source_pu})
        if self._flows and not self.model_pu and "model_pu" in above:
            self._forwards(above["model_pu"])

    def say(self) -> Outbox:
        plan = self.plan
        outbox = {name: {"round": self.number, "age": self.age} for name in plan.neighbours()}
        if plan.upstream and self._flows:
            drawn = self._sent(0)
            outbox[plan.upstream] |= {"drawn_p": drawn.real, "drawn_q": drawn.imag}
        for name, line in plan.downstream.items() if self.model_pu else ():
            outbox[name]["model_pu"] = self.model_pu[line.parent - 1]
        return outbox

    def _backwards(self, below: Mapping[str, Values]) -> None:
        """Eqs. (12b) and (12c)."""
        plan = self.plan
        for bus, load_kva in zip(plan.buses, self.loads_kva, strict=True):
            report = self.reports.get(bus.leader or "")
            injected_kva = complex(report["p_kw"], report["q_kvar"]) if report else 0
            self._flows.append((load_kva - injected_kva) / plan.base_kva)
        for name, said in below.items():
            self._flows[plan.downstream[name].parent - 1] += complex(
                said["drawn_p"], said["drawn_q"]
            )
        for k, bus in reversed(list(enumerate(plan.buses))):
            self._flows[k] = self._flows[k] * PLAUSIBLE_PU / max(abs(self._flows[k]), PLAUSIBLE_PU)
            if bus.parent:
                self._flows[bus.parent - 1] += self._sent(k)

    def _forwards(self, top_pu: float) -> None:
        """Eq. (12a)."""
        for k, bus in enumerate(self.plan.buses):
            above_pu, z = self.model_pu[bus.parent - 1] if bus.parent else top_pu, self._z(k)
            drop = 2 * (z.conjugate() * self._flows[k]).real + abs(z) ** 2 * self._current2(k)
            self.model_pu.append(clip(above_pu**2 - drop, 0.25, 2.25) ** 0.5)

    def _z(self, k: int) -> complex:
        return self.plan.base_kva * complex(self.plan.buses[k].r_pu, self.plan.buses[k].x_pu)

    def _current2(self, k: int) -> float:
        """At the voltage as read, so that one sweep is enough."""
        report = self.reports.get(self.plan.buses[k].leader or "")
        v_pu = (report["v_low_pu"] + report["v_high_pu"]) / 2 if report else self.plan.source_pu
        return abs(self._flows[k] / clip(v_pu, 0.5, 1.5)) ** 2

    def _sent(self, k: int) -> complex:
        return self._flows[k] + self._z(k) * self._current2(k)
