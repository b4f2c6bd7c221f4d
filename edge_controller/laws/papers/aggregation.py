"""Wang et al., section III-B: how an aggregator's members share its vars, as neighbours only.

The paper's q absorbs. Here, as everywhere, it injects.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from edge_controller.control.gains import clip
from edge_controller.control.signals import Values
from edge_controller.laws.roles import Inbox, Outbox, heard

MOST_HOPS = 25  # from a pinned member; without a leader the count climbs past it
REPORT = ("v_low_pu", "v_high_pu", "p_kw", "q_kvar", "available_kw")
_SUMS = ("p_kw", "q_kvar", "available_kw", "load_kw", "load_kvar")
_RETRACTIONS = 11  # a message that is not replaced stands for ten more cycles


class Capacity(NamedTuple):
    """The lower and the upper var limit, both as sizes."""

    absorb_kvar: float
    inject_kvar: float


class _Average:
    """Eq. (5), for one of the two limits.

    As printed it integrates the capacity, and diverges: it needs the capacity's change. Here each
    link has a state. Capacity only moves along links, so the average stays exact through lost
    messages, and when a member leaves.
    """

    def __init__(self) -> None:
        self.rho_kvar: float | None = None
        self.flows_kvar: dict[str, float] = {}

    def update(self, own_kvar: float, said: Mapping[str, tuple[float, float]], step: float) -> None:
        """Each neighbour has said its rho, and its end of the link's state."""
        rho_kvar = own_kvar if self.rho_kvar is None else self.rho_kvar
        self.flows_kvar = {
            name: (self.flows_kvar.get(name, 0.0) - flow) / 2 + step * (rho - rho_kvar)
            for name, (rho, flow) in said.items()
        }
        self.rho_kvar = own_kvar + sum(self.flows_kvar.values())


class Consensus:
    """One member's part. The paper gives no discrete step, and one of 1 diverges."""

    def __init__(self, leader: str, neighbours: Collection[str], step: float) -> None:
        self._leader, self._neighbours, self._step = leader, neighbours, step
        self._mu_kvar, self._hops = 0.0, float(MOST_HOPS)
        self._upper, self._lower = _Average(), _Average()

    def update(self, capacity: Capacity, inbox: Inbox, gain: float = 1.0) -> None:
        messages = heard(inbox, self._neighbours, "mu", "rho", "flow", "hops")
        pinned = heard(inbox, [self._leader], "mu")
        # A leader with no orders says what they would be, so that they can begin at once.
        aims = [inbox.get(self._leader, {}).get(key) for key in ("mu", "standby")]
        aims += [message["mu"] for message in messages.values()]
        pull_kvar = sum(aim - self._mu_kvar for aim in aims if aim is not None)
        self._mu_kvar += gain * self._step * pull_kvar  # eq. (4)
        self._hops = 0.0 if pinned else _one_further([m["hops"] for m in messages.values()])
        upper = {name: (m["rho"], m["flow"]) for name, m in messages.items()}
        # A gateway of the first release has one estimate for both limits.
        lower = {
            name: (m.get("rho_low", m["rho"]), m.get("flow_low", m["flow"]))
            for name, m in messages.items()
        }
        self._upper.update(capacity.inject_kvar, upper, self._step)
        self._lower.update(capacity.absorb_kvar, lower, self._step)

    @property
    def estimates(self) -> dict[str, float]:
        return {"rho": self._upper.rho_kvar or 0.0, "rho_low": self._lower.rho_kvar or 0.0}

    def say(self) -> Outbox:
        state = self.estimates | {"mu": self._mu_kvar, "hops": self._hops}
        upper, lower = self._upper.flows_kvar, self._lower.flows_kvar
        return {
            name: state | {"flow": upper.get(name, 0.0), "flow_low": lower.get(name, 0.0)}
            for name in self._neighbours
        }

    def q_kvar(self, capacity: Capacity) -> float | None:
        """Eq. (6), or None with no way to a leader. The share is clipped while rho settles."""
        if self._hops >= MOST_HOPS:
            return None
        injects = self._mu_kvar > 0
        rho_kvar = (self._upper if injects else self._lower).rho_kvar or 0.0
        share = clip(self._mu_kvar / max(rho_kvar, 1e-9), -1, 1)
        return share * (capacity.inject_kvar if injects else capacity.absorb_kvar)


class Relay:
    """Passes reports from neighbour to neighbour up to the leader, adding them on the way.

    This is ours. The paper's leader has a meter, and is given the number of members, M in eqs. (3)
    and (11), which changes when one is unplugged. A member with no such way reports to the leader
    itself, as all did in the first release. The news that the leader has no orders goes back down
    the same way, which is quicker than counting hops.
    """

    def __init__(self, leader: str, neighbours: Collection[str]) -> None:
        self._leader, self._neighbours = leader, neighbours
        self._retractions = 0
        self.idle = False  # the leader has no orders

    def say(self, own: Values, inbox: Inbox) -> Outbox:
        depths = {n: m["depth"] for n, m in heard(inbox, self._neighbours, "depth").items()}
        pinned = heard(inbox, [self._leader], "relay").get(self._leader)
        depth = 0.0 if pinned else _one_further(depths.values())
        nearest = min(depths, key=depths.__getitem__) if 0 < depth < MOST_HOPS else None
        self.idle = "mu" not in pinned if pinned else bool(nearest and "idle" in inbox[nearest])
        further = [name for name in depths if depths[name] == depth + 1]
        report = combined([own, *heard(inbox, further, *REPORT).values()])
        state = {"depth": depth, "idle": 1.0} if self.idle else {"depth": depth}
        outbox = {name: dict(state) for name in self._neighbours}
        if nearest:
            outbox[nearest] |= report
            if self._retractions:  # or the leader would count it twice
                outbox[self._leader], self._retractions = {}, self._retractions - 1
        else:
            outbox[self._leader], self._retractions = report, _RETRACTIONS
        return outbox


def combined(reports: Collection[Values]) -> dict[str, float]:
    """One report for them all. It has a load only if each has."""
    sums = {k: sum(r[k] for r in reports) for k in _SUMS if all(k in r for r in reports)}
    return sums | {
        "count": sum(max(report.get("count", 1.0), 1.0) for report in reports),
        "v_low_pu": min(report["v_low_pu"] for report in reports),
        "v_high_pu": max(report["v_high_pu"] for report in reports),
    }


def _one_further(hops: Collection[float]) -> float:
    return min(max(min(hops, default=MOST_HOPS), 0) + 1, MOST_HOPS)
