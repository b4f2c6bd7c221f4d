"""Wang et al.: one aggregator's dispatcher, which solves problem (17) with its neighbours.

Any of them may begin a round, which gives every bus a new demand. ADMM runs on through the rounds,
so each starts warm. The paper waits for it to converge, at ten exchanges a second. Here there is
one a cycle, so the leaders follow the iterates once these have first come near a solution.
"""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from edge_controller.api import Parameters
from edge_controller.control.gains import clip
from edge_controller.control.signals import Values
from edge_controller.laws.coordinators.admm import Demand
from edge_controller.laws.coordinators.admm_links import PLAUSIBLE_PU, LinkedAdmm
from edge_controller.laws.coordinators.conic import Array
from edge_controller.laws.coordinators.dispatch_round import Round
from edge_controller.laws.coordinators.dispatcher_plan import DispatcherPlan
from edge_controller.laws.papers.aggregation import REPORT
from edge_controller.laws.roles import CoordinatorInputs, CoordinatorLaw, Inbox, Outbox, heard

_NEAR = 10  # times the tolerance
_PATIENCE_CYCLES = 900  # for ADMM to come that near
_SUN_MEMORY_MINUTES = 30
_SUN_GROWTH = 0.05  # of the rating; any more, and the dispatch is made again at once
_SETTLE_CYCLES = 5
_REPORTS_KEPT = 60  # cycles, for the news of a round to cross the feeder
_MISS_PU = 0.002
_NEWS = 0.02  # of the rating: a change in the vars that is worth a new number


class Dispatcher(CoordinatorLaw[DispatcherPlan]):
    plan_type = DispatcherPlan

    def __init__(self, plan: DispatcherPlan, parameters: Parameters) -> None:
        super().__init__(plan, parameters)
        self.admm = LinkedAdmm(plan)
        self._leaders = {bus.leader: k for k, bus in enumerate(plan.buses) if bus.leader}
        self._rated_kw = np.array([bus.pv_kw for bus in plan.buses])
        self._rated_kva = [complex(bus.load_kw, bus.load_kvar) for bus in plan.buses]
        self._sun: deque[tuple[int, Array]] = deque()  # the most kW and kvar in each minute
        self._reports: deque[Mapping[str, Values]] = deque(maxlen=_REPORTS_KEPT)
        self._round: Round | None = None
        self._due_s = self._made_at_s = -math.inf
        self._made_for: tuple[set[str], float] = set(), 0.0
        self._cycles = self._cycles_adrift = self._number = 0
        self._numbered: tuple[float, Mapping[str, float]] = -math.inf, {}  # when, and at what
        self._load_kvar: list[float] = []  # in each bus's demand
        self.q_kvar: dict[str, float] = {}  # by leader; empty while there is no usable dispatch

    def step(self, inputs: CoordinatorInputs, inbox: Inbox) -> tuple[Outbox, Mapping[str, int]]:
        reports = heard(inbox, self._leaders, *REPORT, "room_kvar", "reserve_kvar")
        neighbours = self.admm.neighbours(inbox)
        self._reports.append(reports)
        self._cycles = self._cycles + 1 if reports or neighbours else 0
        sunniest = self._sunniest(inputs, reports)
        self._keep_rounds(inputs, neighbours, float(sunniest[0].sum()))
        if (now := self._round) and not now.model_pu:
            now.sweep(neighbours)
            if now.model_pu:
                self._set_demands(now, inputs, sunniest)
        if self._load_kvar:
            self.admm.step(neighbours)
            self._follow(inputs.now_s)
        outbox = self.admm.say()
        for name, values in now.say().items() if now else ():
            outbox[name] |= values
        orders = {n: {"q_kvar": q, "number": float(self._number)} for n, q in self.q_kvar.items()}
        return outbox | {name: orders.get(name, {}) for name in reports}, {}

    def _keep_rounds(
        self, inputs: CoordinatorInputs, neighbours: Mapping[str, Values], sunny_kw: float
    ) -> None:
        """Join the youngest round, or begin one if there is cause."""
        now, contacts = self._round, {*self._reports[-1], *neighbours}
        if now:
            now.age += 1
        rounds = heard(neighbours, neighbours, "round", "age").values()
        youngest = min(((max(m["age"], 0) + 1, -m["round"]) for m in rounds), default=None)
        if youngest and (
            not now or (-youngest[1] != now.number and youngest < (now.age, -now.number))
        ):
            age, number = youngest[0], -youngest[1]
        elif self._cycles > _SETTLE_CYCLES and self._has_cause(inputs.now_s, contacts, sunny_kw):
            age, number = 0.0, (now.number + 1) % 1e6 if now else 1.0
        else:
            return
        # A round that began before this dispatcher can remember is no use, so it gives way soon.
        self._due_s = inputs.now_s + self.plan.interval_s * (age < len(self._reports))
        self._made_for = contacts, sunny_kw
        reports = self._reports[max(len(self._reports) - 1 - int(age), 0)]
        self._round = Round(self.plan, number, age, reports, self._loads_kva(inputs, reports))

    def _has_cause(self, now_s: float, contacts: set[str], sunny_kw: float) -> bool:
        known, planned_kw = self._made_for
        now = self._round
        if now and contacts == known and not now.model_pu and now.age < 3 * _REPORTS_KEPT:
            return False  # let that one finish
        outgrown = sunny_kw > planned_kw + _SUN_GROWTH * self._rated_kw.sum()
        return contacts != known or outgrown or now_s >= self._due_s or self._missed(now_s)

    def _missed(self, now_s: float) -> bool:
        """A dispatch made nearer to its own result suffers less from the model's error."""
        low_pu = self.parameters.target_low_pu - _MISS_PU
        high_pu = self.parameters.target_high_pu + _MISS_PU
        reports = self._reports[-1].values()
        beyond = any(r["v_low_pu"] < low_pu or r["v_high_pu"] > high_pu for r in reports)
        return beyond and bool(self.q_kvar) and now_s - self._made_at_s > self.plan.settle_s

    def _loads_kva(self, inputs: CoordinatorInputs, reports: Mapping[str, Values]) -> list[complex]:
        load = inputs.forecast(0).load if inputs.forecast else self.plan.load
        loads_kva = [load * kva for kva in self._rated_kva]
        for name, report in heard(reports, self._leaders, "load_kw", "load_kvar").items():
            loads_kva[self._leaders[name]] = complex(report["load_kw"], report["load_kvar"])
        return loads_kva

    def _sunniest(self, inputs: CoordinatorInputs, reports: Mapping[str, Values]) -> Array:
        """Each bus's kW, and the kvar that it can absorb and inject net of the reserve, eq. (13).

        The paper takes the present sun. A dispatch made for a cloud is worse than none when the
        sun returns. As printed, the lower bound of eq. (13) has the reserve's sign wrong.
        """
        now = np.zeros((3, len(self._rated_kw)))
        reporting = np.zeros(len(self._rated_kw))
        for name, report in reports.items():
            room_kvar, reserve_kvar = report["room_kvar"], report["reserve_kvar"]
            reporting[self._leaders[name]] = 1
            now[:, self._leaders[name]] = (
                report["available_kw"],
                report.get("absorb_kvar", room_kvar) - reserve_kvar,
                report.get("inject_kvar", room_kvar) - reserve_kvar,
            )
        # A wild report would be remembered for long.
        now = np.minimum(now, np.where(self._rated_kw > 0, self._rated_kw, np.inf))
        minute = int(inputs.now_s // 60)
        if self._sun and self._sun[-1][0] == minute:
            now = np.maximum(now, self._sun.pop()[1])
        self._sun.append((minute, now))
        while self._sun[0][0] < minute - _SUN_MEMORY_MINUTES:
            self._sun.popleft()
        most: Array = np.maximum(np.max([most for _, most in self._sun], axis=0), 0) * reporting
        if inputs.forecast:
            pv = max(inputs.forecast(k * self.plan.interval_s / 10).pv for k in range(11))
            most[0] = pv * self._rated_kw
        return most

    def _set_demands(self, now: Round, inputs: CoordinatorInputs, sunniest: Array) -> None:
        plan, growth = self.plan, inputs.change_in(self.plan.interval_s / 2).load
        self._load_kvar = []
        for k, (sun_kw, absorb_kvar, inject_kvar) in enumerate(sunniest.T.tolist()):
            # It must last until the sun's growth has brought another.
            pv_kw = max(sun_kw, min(sun_kw * (1 + 2 * _SUN_GROWTH), plan.buses[k].pv_kw))
            load_kva = now.loads_kva[k] + growth * self._rated_kva[k]
            self._load_kvar.append(load_kva.imag)
            low_pu, high_pu = 0.5, 1.5  # a bus with no reading gets the benefit of the doubt
            if report := now.reports.get(plan.buses[k].leader or ""):
                # Eq. (14), moved by as much as the readings lie off the model.
                high_pu = self.parameters.target_high_pu + now.model_pu[k] - report["v_high_pu"]
                low_pu = self.parameters.target_low_pu + now.model_pu[k] - report["v_low_pu"]
            high_pu = clip(high_pu, 0.5, 1.5)
            p, q_low, q_high = (
                clip(kw / plan.base_kva, -PLAUSIBLE_PU, PLAUSIBLE_PU)
                for kw in (
                    pv_kw - load_kva.real,
                    -absorb_kvar - load_kva.imag,
                    inject_kvar - load_kva.imag,
                )
            )
            self.admm.agents[k].demand = Demand(
                p=p,
                q_low=q_low,
                q_high=q_high,
                v_low_pu=clip(low_pu, 0.5, high_pu),
                v_high_pu=high_pu,
            )
        self._made_at_s = inputs.now_s

    def _follow(self, now_s: float) -> None:
        # Where a limit cannot be held, the primal residual stays up long after the vars settle.
        near = max(self.admm.dual, self.admm.primal / _NEAR) < _NEAR * self.plan.tolerance
        self._cycles_adrift = 0 if near else self._cycles_adrift + 1
        lost = self._cycles_adrift > _PATIENCE_CYCLES
        self.problem = "the dispatchers have not agreed on a dispatch" if lost else None
        following = near or (bool(self.q_kvar) and not lost)
        self.q_kvar = {
            name: self.admm.agents[k].q * self.plan.base_kva + self._load_kvar[k]
            for name, k in self._leaders.items()
            if following
        }
        # A leader that has given up on one dispatch tries the next number, so each must be news.
        at_s, before = self._numbered
        moved_kvar = sum(abs(q - before.get(name, 0.0)) for name, q in self.q_kvar.items())
        is_news = moved_kvar > _NEWS * self._rated_kw.sum() or now_s - at_s > self.plan.interval_s
        if near and is_news and now_s - self._made_at_s > self.plan.settle_s:
            self._number, self._numbered = self._number + 1, (now_s, self.q_kvar)
