"""Section V-B: how fast each level converges. Figs. 8 and 9, and Table I."""

import math
import random
from collections.abc import Iterator
from functools import partial

import numpy as np

from edge_controller.control.signals import Values
from edge_controller.laws.coordinators.admm_links import LinkedAdmm
from edge_controller.laws.coordinators.dispatcher_plan import DispatcherPlan
from hil_rig.papers.feeders import Data
from hil_rig.papers.loop import load_shape, sun_shape
from hil_rig.papers.results import (
    Measurement,
    NoSolutionError,
    Panel,
    PaperFigure,
    Result,
    at_least,
    at_most,
    near,
)
from hil_rig.papers.wang.aggregator import TEN_KVA, TWENTY_KVA, Aggregator
from hil_rig.papers.wang.feeder import BASE_KVA, KVA, PEAK_KW, TOLERANCE, Feeder
from hil_rig.planning.aggregators import owners_of, reduced_buses, shared_out
from hil_rig.planning.network import Array

_ASKED_KVAR, _SUN = 165.0, 0.8
_RING = "The graph is assumed to be a ring. Settled means that each member is within 2 %."
_PINNING = "The count depends on the graph and on who hears the leader, which only Fig. 6 shows."
_RHOS = (200, 500, 750, 1000, 1500)
_PAPERS_TOLERANCE, _PAPERS_MOST = 2e-3, 2000
_TABLE_1 = {33: (691, 705, 890, 1238, None), 69: (786, 795, 962, 1350, None)}
_RECORDED = {33: (90, 218, 225, 448, 690), 69: (491, 925, 1295, 1482, None)}
_HALF_PAST_NINE = float(load_shape(9.5)), float(PEAK_KW * sun_shape(9.5))
_TABLE_NOTE = "From cold at 09:30, to the paper's tolerance, on 10 MVA with rho 1 for its 200."
_NO_BASE = "The paper gives no base, unit of loss or hour, and the count depends on each."


def consensus(_: Data) -> Iterator[Result]:
    def history(aggregator: Aggregator, count: int, unplugged: str = "") -> Array:
        exchange = partial(aggregator.exchange, _ASKED_KVAR, _SUN, unplugged=unplugged)
        return np.array([exchange() for _ in range(count)])

    def settling(aggregator: Aggregator, count: int) -> tuple[Measurement, Array]:
        q_kvar = history(aggregator, count)
        wanted_kvar = _ASKED_KVAR * np.array(aggregator.kva) / KVA  # eq. (7)
        unsettled = np.flatnonzero((np.abs(q_kvar / wanted_kvar - 1) > 0.02).any(axis=1))
        case = f"An aggregator of {len(aggregator.kva)}"
        quantity = f"iterations to settle, {len(aggregator.pinned)} pinned"
        return Measurement(case, quantity, int(unsettled[-1]) + 1, _RING), q_kvar

    claim, ten = "within 100", Aggregator(TEN_KVA)
    one, one_kvar = settling(Aggregator(TEN_KVA, pins=[0]), 500)
    yield one.differs(claim, _PINNING, near(304, 5))
    yield settling(Aggregator(TEN_KVA, pins=[0, 5]), 300)[0].differs(claim, _PINNING, near(110, 5))
    planned, planned_kvar = settling(ten, 500)
    yield planned.agrees(claim, at_most(100))
    spread = 100 * np.ptp(planned_kvar[-1] / TEN_KVA) / (_ASKED_KVAR / KVA)
    shares = Measurement(planned.case, "% between the members' shares", spread)
    yield shares.agrees("in proportion to capacity", at_most(0.1))
    yield settling(Aggregator(TWENTY_KVA, pins=[0, 10]), 500)[0].ours(near(304, 5))
    yield settling(Aggregator(TWENTY_KVA), 200)[0].ours(at_most(100))
    for name, unplugged in (("one of ten unplugged", "PV-10"), ("plugged in again", "")):
        total_kvar = history(ten, 200, unplugged)[-1].sum()
        measured = Measurement("Plugging out and in", f"kvar in all, {name}", total_kvar)
        yield measured.agrees("the total stays the same", near(_ASKED_KVAR, 1))
    yield PaperFigure(
        number=8,
        title="Ten inverters share 165 kvar",
        caption=f"The inverters' sizes are assumed; two have each. {_RING} {_PINNING}",
        x_label="Iteration",
        x=np.arange(350),
        panels=[
            Panel("kvar", dict(zip(ten.names, q_kvar[:350].T, strict=True)), title=title)
            for title, q_kvar in (("Four pinned", planned_kvar), ("One pinned", one_kvar))
        ],
    )


def admm(data: Data) -> Iterator[Result]:
    for size, printed in _TABLE_1.items():
        case, counts = f"{size}-bus, Table I", []
        for rho, said, recorded in zip(_RHOS, printed, _RECORDED[size], strict=True):
            feeder = Feeder(data, size, rho / _RHOS[0])
            counts.append(
                len(feeder.converge(*_HALF_PAST_NINE, _PAPERS_TOLERANCE, _PAPERS_MOST + 1))
            )
            measured = Measurement(case, f"iterations, rho {rho}", counts[-1], _TABLE_NOTE)
            if recorded is None:
                yield measured.agrees("over 2000", at_least(_PAPERS_MOST + 1))
            else:
                yield measured.differs(said or "over 2000", _NO_BASE, near(recorded, 5))
        rise = Measurement(case, "least rise in iterations as rho grows", int(min(np.diff(counts))))
        yield rise.agrees("a smaller rho is faster", at_least(1))
    for size, percent in ((33, 1), (69, 3)):
        gap = partial(_worst_gap_pct, Feeder(data, size))
        note = f"The worst of 09:30 and 19:00, at a tolerance of {TOLERANCE:g}."
        measured = Measurement.of(f"{size}-bus, ADMM", "% of loss from the optimum", gap, note)
        yield measured.agrees("the same as a central solver", at_most(percent))
    residuals = Feeder(data, 33).converge(*_HALF_PAST_NINE, 0, 700)
    yield PaperFigure(
        number=9,
        title="The residuals of ADMM on the 33-bus feeder",
        caption="From cold at 09:30, on an assumed 10 MVA with rho 1. Dashed: Table I's tolerance.",
        x_label="Iteration",
        x=np.arange(1, len(residuals) + 1),
        panels=[
            Panel(
                "Residual (pu)",
                {"primal, r": residuals[:, 0], "dual, s": residuals[:, 1]},
                limits=[_PAPERS_TOLERANCE],
                log=True,
            )
        ],
    )


def _worst_gap_pct(feeder: Feeder) -> float:
    gaps = []
    for now in (_HALF_PAST_NINE, (float(load_shape(19)), 0.0)):
        best_kw = feeder.best_loss_kw(*now)
        feeder.solve(*now, feeder.dispatch(*now))
        gaps.append(100 * abs(feeder.flow.loss_kw / best_kw - 1))
    return max(gaps)


def lossy_links(data: Data) -> Iterator[Result]:
    """As in the field: a dispatcher for each aggregator, and one exchange a cycle."""
    feeder, case = Feeder(data, 33), "33-bus, a dispatcher for each aggregator"
    for loss, recorded in ((0.0, 508), (0.3, 1179)):
        cycles, loss_kw = _dispatch_over_links(feeder, loss)
        note = f"From cold at 09:30, with {100 * loss:.0f} % of messages lost."
        yield Measurement(case, f"exchanges, {100 * loss:.0f} % lost", cycles, note).ours(
            near(recorded, 10)
        )

    def gap_pct() -> float:
        if math.isnan(loss_kw):
            raise NoSolutionError("The dispatchers did not agree.")
        return 100 * abs(loss_kw / feeder.best_loss_kw(*_HALF_PAST_NINE) - 1)

    yield Measurement.of(case, "% of loss from the optimum", gap_pct, note).ours(at_most(1))


def _dispatch_over_links(feeder: Feeder, loss: float) -> tuple[int, float]:
    """The exchanges until each has heard that it has converged, and the kW then lost."""
    network, load_kva = feeder.network, _HALF_PAST_NINE[0] * feeder.flow.load_kva
    aggregators = {k: (name, KVA) for k, name in zip(feeder.buses, feeder.names, strict=True)}
    buses = reduced_buses(network, 0, aggregators, dict(enumerate(load_kva[1:], 1)))
    whole = DispatcherPlan(buses=buses, source_pu=1.0, load=1.0, base_kva=BASE_KVA, relaxation=1.7)
    names = {name: name for name in feeder.names}
    parts = {name: LinkedAdmm(plan) for name, plan in shared_out(whole, names).items()}
    waiting = {name: iter(part.agents) for name, part in parts.items()}
    agents = {k: next(waiting[name]) for k, name in sorted(owners_of(buses, names).items())}
    for k, demand in enumerate(feeder.demands(*_HALF_PAST_NINE), 1):
        agents[k].demand = demand
    inboxes: dict[str, dict[str, Values]] = {name: {} for name in parts}
    chance = random.Random(0)
    for cycle in range(4 * _PAPERS_MOST):
        for name, part in parts.items():
            for to, values in part.say().items():
                if not cycle or chance.random() >= loss:
                    inboxes[to][name] = values
        for name, part in parts.items():
            part.step(part.neighbours(inboxes[name]))
        if all(max(part.primal, part.dual) < TOLERANCE for part in parts.values()):
            net_kvar = BASE_KVA * np.array([agents[k].q for k in feeder.buses])
            feeder.solve(*_HALF_PAST_NINE, net_kvar + load_kva.imag[feeder.buses])
            return cycle + 1, feeder.flow.loss_kw
    return cycle + 1, math.nan
