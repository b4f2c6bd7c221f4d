"""Wang, Zhao, Ju, Xu and Wang on the 33 and 69-bus feeders.

`docs/research/papers/wang.md` gives the set-up.
"""

from collections.abc import Iterator, Sequence
from statistics import median

import numpy as np

from edge_controller.control.signals import Values
from edge_controller.laws.coordinators.dispatcher import Dispatcher, DispatcherPlan, Verdict
from edge_controller.laws.papers.two_level import Leader, LeaderPlan, Member
from edge_controller.laws.roles import CoordinatorInputs, SiteInputs
from hil_rig.papers.feeders import Data, baran_wu
from hil_rig.papers.flow import PowerFlow, optimal_flow
from hil_rig.papers.loop import excursion_pu, limits, load_shape, sun_shape, wander
from hil_rig.papers.results import SAMPLED, UNREACHED, Figure, Plot, Result
from hil_rig.planning.aggregators import reduced_buses, ring
from hil_rig.planning.network import Array, Node

_KVA = 550.0
_SITES = {
    33: (9, 13, 17, 21, 24, 27, 30, 33),
    69: (9, 12, 17, 21, 27, 34, 45, 48, 50, 54, 59, 61, 62, 64, 65),
}
_ASSUMED = "The aggregators' buses and the profiles are assumed."


class _Aggregator:
    """A ring of members under a leader, at 80 % power. Each exchange takes one iteration."""

    def __init__(self, kva: Sequence[float], pinned: Sequence[int]) -> None:
        self.names = [f"pv{k}" for k in range(len(kva))]
        self.rooms_kvar = dict(zip(self.names, 0.6 * np.array(kva), strict=True))
        self._members = {
            n: Member(plan, limits()) for n, plan in ring(self.names, "leader").items()
        }
        plan = LeaderPlan(
            members=self.names,
            pinned=[self.names[k] for k in pinned],
            dispatcher="d",
            droop_kvar=1.0,
        )
        self._leader = Leader(plan, limits())
        self._inboxes: dict[str, dict[str, Values]] = {n: {} for n in ("leader", "d", *self.names)}
        self.iterate()  # so that they have met
        self._inboxes["leader"]["d"] = {"q_kvar": 165.0, "number": 1}

    def iterate(self, unplugged: str = "") -> Array:
        inboxes = self._inboxes
        for inbox in inboxes.values():
            inbox.pop(unplugged, None)
        self._deliver("leader", self._leader.step(CoordinatorInputs(now_s=0), inboxes["leader"])[0])
        q_kvar, outboxes = [], {}
        for name, member in self._members.items():
            room_kvar, order = self.rooms_kvar[name], None
            if name != unplugged:
                site = SiteInputs(
                    v_low_pu=1,
                    v_high_pu=1,
                    kva=1,
                    p_kw=0,
                    q_kvar=0,
                    room_kvar=room_kvar,
                    available_kw=0,
                )
                member.measure(site, inboxes[name])
                outboxes[name], order = member.say(inboxes[name]), member.order(site, inboxes[name])
            q_kvar.append(order.q_kvar if order else 0.0)
        for name, outbox in outboxes.items():
            self._deliver(name, outbox)
        return np.array(q_kvar)

    def _deliver(self, sender: str, outbox: dict[str, dict[str, float]]) -> None:
        for name, words in outbox.items():
            self._inboxes[name][sender] = words


def consensus(_: Data) -> Iterator[Result]:
    ten = [40.0, 50, 55, 60, 70] * 2
    for kva, targets in ((ten, (312, 114, 14)), ([size / 2 for size in ten] * 2, (955, 312, 14))):
        count, case = len(kva), f"An aggregator of {len(kva)}"
        pins = {"one pinned": [0], "two pinned": [0, count // 2], "all pinned": list(range(count))}
        for (name, pinned), target in zip(pins.items(), targets, strict=True):
            aggregator = _Aggregator(kva, pinned)
            history = np.array([aggregator.iterate() for _ in range(1200)])
            unsettled = (np.abs(history / (0.3 * np.array(kva)) - 1) > 0.02).any(axis=1)
            iterations = np.flatnonzero(unsettled)[-1] + 2
            published, note = ("under 100", UNREACHED) if count == 10 else ("not given", "")
            note = f"The graph is assumed to be a ring. {note}".strip()
            yield Figure(case, f"iterations to settle, {name}", iterations, published, note).near(
                target, 10
            )

    aggregator, case = _Aggregator(ten, [0, 5]), "Plugging out and in"
    spells = [[aggregator.iterate(unplugged) for _ in range(600)] for unplugged in ("", "pv9", "")]
    for name, spell in zip(("one of ten unplugged", "plugged in again"), spells[1:], strict=True):
        yield Figure(case, f"kvar in all, {name}", spell[-1].sum(), "the same 165").near(165, 1)
    yield Plot(case, "Iteration", "kvar", {"each inverter": np.concatenate(spells)})


class _Feeder:
    def __init__(self, data: Data, size: int, rho: float = 1.0) -> None:
        network = baran_wu(data, size)
        self.flow = PowerFlow(network)
        self._at = {str(number): network.index(str(number)) for number in _SITES[size]}
        self._has_pv = np.isin(range(size), list(self._at.values())).astype(np.float64)
        loads_kva = dict(enumerate(self.flow.load_kva[1:], 1))
        buses = reduced_buses(
            network, 0, {k: (name, _KVA) for name, k in self._at.items()}, loads_kva
        )
        plan = DispatcherPlan(buses=buses, source_pu=1.0, load=1.0, base_kva=10_000.0, rho=rho)
        self.dispatcher = Dispatcher(plan, limits())
        self._leaders = {}
        for name, k in self._at.items():
            x = network.sensitivity([Node(k, 0)], [Node(k, 0)]).imag.item()
            leader = LeaderPlan(members=[], pinned=[], dispatcher="d", droop_kvar=1 / (size * x))
            self._leaders[name] = Leader(leader, limits())
        self._q_kvar = np.zeros(size)

    def room_kvar(self, pv_kw: float) -> Array:
        """Net of the droop's reserve."""
        room_kvar, whole_kvar = np.zeros(len(self._has_pv)), np.sqrt(_KVA**2 - pv_kw**2)
        for name, k in self._at.items():
            room_kvar[k] = whole_kvar - self._leaders[name].reserve_kvar(whole_kvar)
        return room_kvar

    def dispatch(self, load: float, pv_kw: float) -> dict[str, float]:
        load_kva = load * self.flow.load_kva
        list(self.dispatcher.dispatch(pv_kw * self._has_pv, load_kva, self.room_kvar(pv_kw)))
        return self.dispatcher.q_kvar

    def best_loss_kw(self, load: float, pv_kw: float) -> float:
        load_kva = load * self.flow.load_kva
        best = optimal_flow(
            self.flow.network, load_kva, pv_kw * self._has_pv, self.room_kvar(pv_kw)
        )
        assert best is not None
        return best.loss_kw

    def run(self, load: float, pv_kw: float, dispatch_kvar: dict[str, float], droops: int) -> Array:
        """The voltages after that many steps of the leaders' droops, with ideal aggregators."""
        injected_kva = pv_kw * self._has_pv - load * self.flow.load_kva
        q_kvar = np.zeros(len(injected_kva))
        q_kvar[list(self._at.values())] = [dispatch_kvar.get(name, 0.0) for name in self._at]
        for _ in range(droops):
            v_pu = self.flow.solve(injected_kva + 1j * q_kvar)
            for name, k in self._at.items():
                q_kvar[k] = self._leaders[name].droop_kvar(
                    dispatch_kvar.get(name, 0.0), v_pu[k], v_pu[k], np.sqrt(_KVA**2 - pv_kw**2)
                )
        return self.flow.solve(injected_kva + 1j * q_kvar)


def days(data: Data) -> Iterator[Result]:
    # The paper's MWh, a second implementation's, the least saving, and bounds on ADMM's median.
    for size, published, targets, saving, warm in (
        (33, (3.36, 2.65, 1.68), (1.711, 1.674, 1.021), 35, 300),
        (69, (3.1, 2.8, 2.16), (2.249, 2.191, 1.630), 25, 800),
    ):
        feeder, case, hours = _Feeder(data, size), f"{size}-bus, a day", np.arange(0, 24, 0.25)
        ways = ("no control", "droop alone", "two-level")
        losses_kw: dict[str, list[float]] = {way: [] for way in ways}
        extremes: dict[str, list[list[float]]] = {way: [] for way in ways}
        iterations = []
        for load, pv_kw in zip(load_shape(hours), 440 * sun_shape(hours), strict=True):
            dispatches: list[dict[str, float]] = [{}, {}, feeder.dispatch(load, pv_kw)]
            iterations.append(feeder.dispatcher.iterations)
            for way, dispatch_kvar, droops in zip(ways, dispatches, (0, 5, 5), strict=True):
                v_pu = feeder.run(load, pv_kw, dispatch_kvar, droops)
                losses_kw[way].append(feeder.flow.loss_kw)
                extremes[way].append([v_pu.min(), v_pu.max()])
        mwh, note = [sum(losses_kw[way]) / 4000 for way in ways], f"{_ASSUMED} {UNREACHED}"
        for way, ours, figure, target in zip(ways, mwh, published, targets, strict=True):
            yield Figure(case, f"{way}: MWh lost", ours, str(figure), note).near(target, 2)
        saved = [[100 * (1 - value / row[0]) for value in row[1:]] for row in (mwh, published)]
        yield Figure(case, "droop alone: % saved", saved[0][0], f"{saved[1][0]:.0f}", note).within(
            3, 3
        )
        yield Figure(case, "two-level: % saved", saved[0][1], f"{saved[1][1]:.0f}", note).at_least(
            saving
        )
        outside_pu = excursion_pu(np.array(extremes["two-level"]))
        yield Figure(case, "two-level: pu outside the band", outside_pu, "0").at_most(0.001)
        yield Figure(case, "ADMM, warm: median iterations", median(iterations)).at_most(warm)
        yield Plot(f"{case}: losses", "Hour", "kW", losses_kw, hours)
        del extremes["droop alone"]
        yield Plot(case, "Hour", "Lowest and highest (pu)", extremes, hours, (0.95, 1.05))


def admm(data: Data) -> Iterator[Result]:
    note = f"{SAMPLED} every 2 hours. On an assumed 10 MVA, with rho 1 and a tolerance of 2e-4."
    for size, published, most, percent in ((33, "691", 700, 1), (69, "786", 2000, 3)):
        feeder, case = _Feeder(data, size), f"{size}-bus, ADMM from cold"
        iterations, gaps, outside_pu = [], [], []
        for hour in range(0, 24, 2):
            conditions = load_shape(hour), 440 * sun_shape(hour)
            feeder.dispatcher.admm.restart()
            outside_pu.append(
                excursion_pu(feeder.run(*conditions, feeder.dispatch(*conditions), 0))
            )
            iterations.append(feeder.dispatcher.iterations)
            gaps.append(100 * abs(feeder.flow.loss_kw / feeder.best_loss_kw(*conditions) - 1))
        yield Figure(case, "most iterations", max(iterations), published, note).at_most(most)
        yield Figure(case, "% of loss from the central optimum", max(gaps), "0").at_most(percent)
        yield Figure(case, "pu outside the band", max(outside_pu), "0").at_most(0.0015)

    counts = []
    for rho in (1.0, 2.5, 5.0, 7.5):
        feeder = _Feeder(data, 33, rho)
        feeder.dispatch(load_shape(9.5), 440 * sun_shape(9.5))
        counts.append(feeder.dispatcher.iterations)
    rise = float(min(np.diff(counts)))
    yield Figure(
        "33-bus, ADMM", "least rise in iterations as rho grows", rise, "it rises"
    ).at_least(1)

    fallbacks = 0
    for size, load, pv_kw in ((69, 0.1, 549.0), (33, 2.0, 0.0)):  # too much sun, and too much load
        feeder = _Feeder(data, size)
        fallbacks += not feeder.dispatch(load, pv_kw) and feeder.dispatcher.verdict != Verdict.EXACT
    yield Figure(
        "Beyond the limits", "of 2 hopeless dispatches, those withheld", fallbacks
    ).at_least(2)


def cloudy_hour(data: Data) -> Iterator[Result]:
    clouds = np.clip(0.75 + 0.3 * wander(np.random.default_rng(0), 3600, 1, 60)[:, 0], 0.2, 1)
    note = f"{_ASSUMED} The aggregators follow their leaders at once."
    for case, size, load, peak_kw, clear_sky in (
        ("33-bus, a mild hour", 33, 0.6, 440.0, False),
        ("33-bus, a hard hour", 33, 0.4, 522.0, True),
        ("69-bus, an hour", 69, 0.6, 440.0, True),
    ):
        feeder, lines = _Feeder(data, size), {}
        for way in ("dispatch for the present sun", "dispatch for a clear sky")[: 1 + clear_sky]:
            history = []
            for second, pv_kw in enumerate(peak_kw * clouds):
                if second % 900 == 0:
                    dispatch_kvar = feeder.dispatch(load, peak_kw if "clear" in way else pv_kw)
                history.append(feeder.run(load, pv_kw, dispatch_kvar, droops=1))
            lines[way] = np.max(history, axis=1)
        printed_pu = lines["dispatch for the present sun"].max()
        because = f" Not reproduced with the present sun, which gives {printed_pu:.3f} pu."
        because *= clear_sky
        outside_pu = excursion_pu(np.array(history))
        yield Figure(case, f"{way}: pu outside the band", outside_pu, "0", note + because).at_most(
            0.001
        )
        yield Plot(case, "Second", "Highest voltage (pu)", lines, limits=(1.05,))
