"""One aggregator: the daemon's own leader and members, with messages only along their graph."""

import math
from collections.abc import Sequence

import numpy as np

from edge_controller.control.signals import Values
from edge_controller.laws.papers.two_level import Leader, LeaderPlan, Member
from edge_controller.laws.roles import CoordinatorInputs, Outbox, SiteInputs
from hil_rig.papers.loop import limits
from hil_rig.planning.aggregators import pinned, ring
from hil_rig.planning.network import Array

# Assumed, like the ring: Fig. 6 has them. Each adds up to 550 kVA.
TEN_KVA = (40.0, 50.0, 55.0, 60.0, 70.0) * 2
TWENTY_KVA = tuple(kva / 2 for kva in TEN_KVA) * 2


class Aggregator:
    def __init__(
        self, kva: Sequence[float], droop_kvar: float = 1.0, pins: Sequence[int] | None = None
    ) -> None:
        """With no `pins`, the members that hear the leader are those that `plan` would choose."""
        self.kva, self.names = kva, [f"PV-{k}" for k in range(1, len(kva) + 1)]
        plans = ring(self.names, "leader")
        self._members = {name: Member(plan, limits()) for name, plan in plans.items()}
        self.pinned = pinned(self.names) if pins is None else [self.names[k] for k in pins]
        plan = LeaderPlan(
            members=self.names, pinned=self.pinned, dispatcher="dispatcher", droop_kvar=droop_kvar
        )
        self._leader = Leader(plan, limits())
        self._inboxes: dict[str, dict[str, Values]] = {n: {} for n in ("leader", *self.names)}

    def exchange(
        self, dispatch_kvar: float, sun: float, v_pu: float = 1.0, unplugged: str = ""
    ) -> Array:
        """Each member's kvar after one more exchange. `sun` is xi, its power over its kVA."""
        inboxes = self._inboxes
        inboxes["leader"]["dispatcher"] = {"q_kvar": dispatch_kvar, "number": 1}
        for inbox in inboxes.values() if unplugged else ():
            inbox.pop(unplugged, None)
        inputs = CoordinatorInputs(now_s=0, voltage_pu=v_pu)
        self._deliver("leader", self._leader.step(inputs, inboxes["leader"])[0])
        q_kvar, outboxes = np.zeros(len(self.kva)), {}
        for k, (name, member) in enumerate(self._members.items()):
            if name == unplugged:
                continue
            site = SiteInputs(
                v_low_pu=v_pu,
                v_high_pu=v_pu,
                kva=self.kva[k],
                p_kw=sun * self.kva[k],
                q_kvar=0,
                # Eq. (10) lacks the square, which its own example of 330 kvar has.
                room_kvar=self.kva[k] * math.sqrt(1 - sun**2),
                available_kw=sun * self.kva[k],
            )
            member.measure(site, inboxes[name])
            outboxes[name], order = member.say(inboxes[name]), member.order(site, inboxes[name])
            q_kvar[k] = order.q_kvar if order else 0.0
        for name, outbox in outboxes.items():
            self._deliver(name, outbox)
        return q_kvar

    def _deliver(self, sender: str, outbox: Outbox) -> None:
        for name, values in outbox.items():
            if name in self._members or (name == "leader" and sender in self.pinned):
                self._inboxes[name][sender] = values
