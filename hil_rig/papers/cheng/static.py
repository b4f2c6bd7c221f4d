"""Section V-B, with steady loads: Table II, and Figs. 4 to 6."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from edge_controller.control.signals import GridDeviceState
from edge_controller.laws.coordinators.schedule import search
from hil_rig.papers.cheng.feeder import (
    ASSUMED,
    BASE_KVA,
    FIELD_FORM,
    LOAD_KVA,
    METHODS,
    NEWTON,
    PRINTED_METHODS,
    Feeder,
    centre_for,
    cost,
)
from hil_rig.papers.feeders import Data
from hil_rig.papers.results import (
    Measurement,
    Panel,
    PaperFigure,
    Result,
    at_least,
    at_most,
    near,
    within,
)
from hil_rig.planning.network import Array, Complex, Network, Node

_CASE = "IEEE 123, static"
_PV_KW, _ROOM_KVAR, _STEPS, _STEPS_SHOWN = 20.0, 50.0, 200, 60
_PRINTED_STEPS = dict(zip(PRINTED_METHODS, (46, 25, 5), strict=True))
_UNSTATED = "The paper gives no stop rule, and its other solar buses are only in Fig. 3."
_REVERSED = (
    "With the phases' rotation reversed in eq. (3a), the open loop costs about what the paper "
    "prints, while feedback hides the error. That is a guess at the cause, one of two tried."
)


class _Run(NamedTuple):
    """With a row for the start, and one for each step."""

    v_pu: Array
    q_kvar: Array
    costs: Array


def _run(feeder: Feeder, method: str) -> _Run:
    centre, room_kvar = centre_for(method, feeder.m), np.full(len(feeder.inverters), _ROOM_KVAR)
    q_kvar, rows = 0 * room_kvar, []
    for _ in range(_STEPS):
        v_pu = feeder.voltages_pu(1, _PV_KW, q_kvar)
        rows.append((v_pu, q_kvar, cost(v_pu)))
        q_kvar = centre.iterate(v_pu, q_kvar, room_kvar)
    return _Run(*map(np.array, zip(*rows, strict=True)))


def _open_loop_cost(feeder: Feeder, sensitivity: Complex) -> float:
    """Problem (11), with c by eq. (8)."""
    injected_kva = np.full(len(feeder.meters), -LOAD_KVA)
    injected_kva[feeder.rows] += _PV_KW
    m, room = 2 * BASE_KVA * sensitivity.imag[:, feeder.rows], _ROOM_KVAR / BASE_KVA
    best = lsq_linear(
        m, -2 * (sensitivity @ injected_kva.conj()).real, (-room, room), method="bvls"
    )
    return cost(feeder.voltages_pu(1, _PV_KW, BASE_KVA * best.x))


def static(data: Data) -> Iterator[Result]:
    feeder = Feeder(data)
    runs = {method: _run(feeder, method) for method in METHODS}
    best, start = min(run.costs.min() for run in runs.values()), runs[NEWTON].costs[0]

    def steps(method: str, percent: float) -> int:
        return int(np.argmax(np.append(runs[method].costs, 0) <= best + percent / 100 * start))

    def converged(method: str) -> Measurement:
        note = (
            f"{ASSUMED} Converged is our rule: within 0.5 % of the starting cost from the best. "
            f"1 % gives {steps(method, 1)}, and 0.2 % gives {steps(method, 0.2)}."
        )
        return Measurement(_CASE, f"{method}: steps to converge", steps(method, 0.5), note)

    def cost_there(method: str) -> Measurement:
        step = _PRINTED_STEPS[method]
        return Measurement(
            _CASE, f"{method}: cost at step {step}", runs[method].costs[step], ASSUMED
        )

    yield converged("gradient").differs(46, _UNSTATED, within(41, 1))
    yield converged("scaled-gradient").matches(25)
    yield converged(NEWTON).matches(5)
    yield converged(FIELD_FORM).ours(at_most(3))
    sites = "The cost after a number of steps depends on the solar buses, which only Fig. 3 has."
    yield cost_there("gradient").differs(0.0013, sites, near(0.0005, 5))
    yield cost_there("scaled-gradient").matches(0.0007, percent=15)
    yield cost_there(NEWTON).differs(
        0.0005, f"{sites} Here it falls to 0.0002 in one more step.", near(0.00062, 5)
    )
    sensitivity = feeder.network.sensitivity(feeder.meters, feeder.meters)
    as_printed = Measurement(_CASE, "open-loop optimum: cost", _open_loop_cost(feeder, sensitivity))
    cause = f"The linear model, as printed, is too good to cost that much. {_REVERSED}"
    yield as_printed.differs(0.0015, cause, near(0.000105, 5))
    quantity, reversed_cost = (
        "open loop, rotation reversed: cost",
        _open_loop_cost(feeder, sensitivity.T),
    )
    yield Measurement(_CASE, quantity, reversed_cost, _REVERSED).ours(near(0.00141, 5))
    newton = runs[NEWTON]
    yield Measurement(_CASE, f"{NEWTON}: cost at step 15", newton.costs[15]).ours(at_most(0.00015))
    furthest = Measurement(_CASE, f"{NEWTON}: pu from 1", np.abs(newton.v_pu[-1] - 1).max())
    yield furthest.agrees("close to 1", at_most(0.005))

    costs = {method: runs[method].costs[: _STEPS_SHOWN + 1] for method in PRINTED_METHODS}
    voltages = feeder.at_named_buses(newton.v_pu[:21, feeder.rows])
    vars_kvar = feeder.at_named_buses(newton.q_kvar[:21])
    for number, title, panel in (
        (4, "How the three methods converge", Panel("Cost h", costs, log=True)),
        (5, "Phase a's voltages under projected Newton", Panel("Voltage (pu)", voltages)),
        (
            6,
            "Phase a's vars under projected Newton",
            Panel("Injected kvar", vars_kvar, limits=[_ROOM_KVAR]),
        ),
    ):
        x = np.arange(len(next(iter(panel.series.values()))))
        yield PaperFigure(
            number=number, title=title, caption=ASSUMED, x_label="Step", x=x, panels=[panel]
        )


def field_conditions(data: Data) -> Iterator[Result]:
    """Noise, bias, readings a cycle old, a lag, and every line 20 % wrong at most."""
    feeder, results = Feeder(data), {}
    room_kvar = np.full(len(feeder.inverters), 50.0)
    for method in (NEWTON, FIELD_FORM):
        records = []
        for random in map(np.random.default_rng, range(5)):
            wrong = [
                replace(bus, z=bus.z * random.uniform(0.8, 1.2)) for bus in feeder.network.buses
            ]
            centre = centre_for(method, feeder.sensitivity(Network(wrong)), filter_gain=0.5)
            bias = random.uniform(-0.003, 0.003, len(feeder.meters))
            q_kvar = order_kvar = 0 * room_kvar
            read = feeder.voltages_pu(1, 20, q_kvar), q_kvar
            for cycle in range(250):
                v_pu, before_kvar = feeder.voltages_pu(1, 20, q_kvar), order_kvar
                order_kvar = centre.iterate(*read, room_kvar)
                read = v_pu * random.normal(1 + bias, 0.001), random.normal(q_kvar, 0.25)
                if cycle >= 100:
                    jitter = np.mean((order_kvar - before_kvar) ** 2)
                    records.append([cost(v_pu), -q_kvar[q_kvar < 0].sum(), jitter])
                q_kvar = q_kvar + 0.63 * (order_kvar - q_kvar)
        results[method] = np.mean(records, axis=0)
    case, (mean_cost, opposing_kvar, jitter) = "IEEE 123, field conditions", results[FIELD_FORM]
    yield Measurement(case, "field form: cost", mean_cost).ours(at_most(0.0005))
    yield Measurement(case, "field form: opposing kvar", opposing_kvar).ours(at_most(20))
    yield Measurement(case, "field form: jitter in kvar", np.sqrt(jitter)).ours(at_most(1.5))
    ratio = results[NEWTON][0] / mean_cost
    yield Measurement(case, "cost as printed over the field form's", ratio).ours(at_least(10))


def appendix_b(data: Data) -> Iterator[Result]:
    """A tap on each phase at the source, and 50 kvar capacitor steps, with no sun."""
    feeder, case = Feeder(data), "IEEE 123, Appendix B"
    network, meters = feeder.network, feeder.meters
    banks = [*((83, phase, 4) for phase in range(3)), (88, 0, 1), (90, 1, 1), (92, 2, 1)]
    nodes = [Node(network.index(str(bus)), phase) for bus, phase, _ in banks]
    taps = 2 * 0.00625 * np.equal.outer([node.phase for node in meters], range(3))
    per_step = np.hstack([taps, 2 * 50 * network.sensitivity(meters, nodes).imag])
    switches = [GridDeviceState(position=0, lowest=-16, highest=16)] * 3
    switches += [GridDeviceState(position=0, lowest=0, highest=steps) for *_, steps in banks]
    per_load = -2 * (network.sensitivity(meters, meters).sum(axis=1) * LOAD_KVA.conjugate()).real
    errors = np.outer([1.5, 1.7, 1.7, 1.6], per_load)
    room = np.full(len(feeder.inverters), 0.5)

    def total_cost(positions: Array) -> float:
        total = 0.001 * (np.diff(positions, axis=0, prepend=0) ** 2).sum() / 2
        for error in errors + positions @ per_step.T:
            best = lsq_linear(feeder.m, -error, (-room, room), method="bvls")
            total += best.cost
        return float(total)

    *_, positions = search(feeder.m, per_step, errors, room, switches, 0.001)
    note = "On the linear model. The paper gives no weights or result."
    yield Measurement(case, "cost with no moves", total_cost(0 * positions), note).ours(
        near(0.091, 5)
    )
    yield Measurement(case, "cost as scheduled", total_cost(positions), note).ours(at_most(0.0096))


def own_law(data: Data) -> Iterator[Result]:
    assert data.law
    feeder = Feeder(data)
    sites, newton = feeder.own_sites(data.law, _PV_KW, _ROOM_KVAR), _run(feeder, NEWTON)
    output_kva, costs = sites.output_kva(_PV_KW), []
    for _ in range(_STEPS):
        v_pu = feeder.voltages_pu(1, output_kva.real, output_kva.imag)
        costs.append(cost(v_pu))
        output_kva = sites.step(v_pu[feeder.rows], _PV_KW)
    note = "The paper aims at 1 pu. A law that aims at the band has nothing to do here."
    yield sites.row(
        _CASE, f"cost after {_STEPS} steps", costs[-1], (NEWTON, newton.costs[-1]), note
    )
    yield PaperFigure(
        number="own-law",
        title="Your law with steady loads",
        caption=f"{ASSUMED} {note}",
        x_label="Step",
        x=np.arange(_STEPS),
        panels=[Panel("Cost h", {data.law.name: costs, NEWTON: newton.costs}, log=True)],
    )
