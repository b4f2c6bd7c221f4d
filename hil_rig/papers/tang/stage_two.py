"""The second stage: the inverters' vars, and what momentum does for them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from edge_controller.laws.roles import Plan
from hil_rig.papers.feeders import Data
from hil_rig.papers.flow import PowerFlow
from hil_rig.papers.loop import Loop, excursion_pu, first_within, stays_within
from hil_rig.papers.results import Measurement, Panel, PaperFigure, Result, at_most, near
from hil_rig.papers.tang.feeders import ieee34
from hil_rig.planning.distributed import plan_accelerated_dual
from hil_rig.planning.feeder_model import FeederModel

LAW = "accelerated-dual"
INTERVAL_CYCLES = 3000  # of 100 ms, in five minutes
PAPERS_STEP = "The paper's step and slack, on an assumed base of 100 MVA."
_BASE_KVA = 1e5  # unstated; the paper's step of 1e-4 oscillates on 1 and 10 MVA


def field_plans(feeder_model: FeederModel) -> dict[str, Plan]:
    """With twice the field's steps, since the links are ideal."""
    parts = plan_accelerated_dual(replace(feeder_model, switchgear=[], haste=2))
    return {name: part.plan for name, part in parts.items()}


def papers_plans(feeder_model: FeederModel, momentum: bool = True) -> dict[str, Plan]:
    papers = {
        "voltage_step_kvar": 1e-4 * _BASE_KVA,
        "limit_step_pu": 1e-4 / _BASE_KVA,
        "slack_pu": 1 / (100 * _BASE_KVA),
        "most_kvar": 1e9,
        "momentum": momentum,
        "as_printed": True,
    }
    return {n: plan.model_copy(update=papers) for n, plan in field_plans(feeder_model).items()}


def acceleration(data: Data) -> Iterator[Result]:
    """The paper only cites this comparison, so the disturbance is ours."""
    feeder_model, histories = ieee34(data), {}
    flow = PowerFlow(feeder_model.network)
    flow.set_ratios({feeder_model.network.index("800"): 1.03})
    for name, momentum in (("with momentum", True), ("without", False)):
        loop = Loop(flow, LAW, feeder_model.stations, papers_plans(feeder_model, momentum))
        loop.set_conditions(0.14 * flow.load_kva, 36.0)
        histories[name] = loop.run(INTERVAL_CYCLES)
    case, (fast_pu, slow_pu) = "IEEE 34, stage 2 alone", histories.values()
    note = f"{PAPERS_STEP} It starts at {fast_pu[0].max():.3f} pu. In band allows 0.001 pu."
    touches, stays = int(first_within(fast_pu)), stays_within(fast_pu)
    rings = f"{note} It then rings, and is up to {excursion_pu(fast_pu[touches:]):.3f} pu outside."
    quantity = "with momentum: cycles until it first touches the band"
    yield Measurement(case, quantity, touches, rings).ours(near(558, 5))
    cut_off = (
        f"{note} The run without momentum is cut off at {INTERVAL_CYCLES} cycles, "
        f"{excursion_pu(slow_pu[-1]):.4f} pu outside. The paper only cites this comparison."
    )
    quantity = "with momentum: cycles until it stays in band"
    sooner = at_most(min(stays_within(slow_pu) - 1, INTERVAL_CYCLES))
    yield Measurement(case, quantity, stays, cut_off).agrees("sooner than without", sooner)
    highest = {name: history.max(axis=1) for name, history in histories.items()}
    yield PaperFigure(
        number="momentum",
        title="Stage 2 with and without momentum, IEEE 34",
        caption=f"The paper has no such figure. {PAPERS_STEP}",
        x_label="Cycle of 100 ms",
        x=np.arange(len(fast_pu)),
        panels=[Panel("Highest voltage (pu)", highest, limits=[1.05])],
    )
