"""Cheng, Wang, Guo and Zhang on the IEEE 123 and 8500-node feeders.

`docs/research/papers/cheng.md` gives the set-up.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from edge_controller.control.signals import GridDeviceState
from edge_controller.laws import role_class
from edge_controller.laws.coordinators.centre import Centre, CentrePlan
from edge_controller.laws.coordinators.schedule import search
from hil_rig.papers import feeders
from hil_rig.papers.feeders import Data
from hil_rig.papers.flow import PowerFlow
from hil_rig.papers.loop import excursion_pu, limits, load_shape, sun_shape, wander
from hil_rig.papers.results import SAMPLED, UNREACHED, Figure, Plot, Result
from hil_rig.planning.central import largest_eigenvalue, step_for
from hil_rig.planning.network import Array, Network, Node
from sim_plant.grid.feeder import PowerFlowError

_BASE_KVA = 100.0
_LOAD_KVA = complex(6, 3)
_PV_BUSES = ("9", "14", "18", "29", "51", "86", "95", "35", "47", "57", "66", "76", "83", "105")
_ASSUMED = "The paper names the first seven solar buses; the other seven are assumed."
_METHODS = ("gradient", "scaled-gradient", "projected-newton", "field form")


def _centre(method: str, m: Array, filter_gain: float = 1.0) -> Centre:
    """The paper's parameters, or for "field form" the ones that `plan` gives projected-newton."""
    field = method == "field form"
    law = "projected-newton" if field else method
    printed_steps = {"gradient": 1.0, "projected-newton": 0.5}
    plan = CentrePlan(
        meters=[f"m{k}" for k in range(m.shape[0])],
        inverters=[f"i{k}" for k in range(m.shape[1])],
        base_kva=_BASE_KVA,
        sensitivity=m.tolist(),
        var_cost=0.003 * largest_eigenvalue(m) if field else 0.0,
        step=printed_steps.get(method) or step_for(law, m, 0.0),
        filter_gain=filter_gain if field else None,
    )
    centre = role_class(law, "centre")(plan, limits())
    assert isinstance(centre, Centre)
    return centre


def _h(v_pu: Array) -> float:
    """Eq. (10)."""
    return float(((v_pu**2 - 1) ** 2).sum() / 2)


class _Feeder:
    def __init__(self, data: Data) -> None:
        self.network = feeders.ieee123(data, regulators=False)
        self.flow = PowerFlow(self.network)
        self.meters = self.flow.nodes[3:]  # all but the source's
        self.inverters = self.network.nodes([self.network.index(name) for name in _PV_BUSES])
        self.rows = [self.meters.index(node) for node in self.inverters]
        self.m = self.sensitivity(self.network)

    def sensitivity(self, network: Network) -> Array:
        return 2 * _BASE_KVA * network.sensitivity(self.meters, self.inverters).imag

    def voltages_pu(self, load: Any, p_kw: Any, q_kvar: Any) -> Array:
        injected_kva = np.full(len(self.meters), -_LOAD_KVA) * load
        injected_kva[self.rows] += p_kw + 1j * q_kvar
        return self.flow.solve(np.append(np.zeros(3), injected_kva))[3:]


_feeder = cache(_Feeder)


def static(data: Data) -> Iterator[Result]:
    feeder, case = _feeder(data), "IEEE 123, static"
    room_kvar, costs, ends_pu = np.full(len(feeder.inverters), 50.0), {}, {}
    for method in _METHODS:
        centre, q_kvar, history = _centre(method, feeder.m), 0 * room_kvar, []
        for _ in range(200):
            ends_pu[method] = feeder.voltages_pu(1, 20, q_kvar)
            history.append(_h(ends_pu[method]))
            q_kvar = centre.iterate(ends_pu[method], q_kvar, room_kvar)
        costs[method] = np.array(history)
    enough = min(history.min() for history in costs.values()) + 0.005 * costs["gradient"][0]
    steps = {method: int(np.argmax(np.append(h, 0) <= enough)) for method, h in costs.items()}

    def figure(method: str, published: str = "not given") -> Figure:
        note = f"{_ASSUMED} Converged means within 0.5 % of the starting cost from the best."
        return Figure(case, f"{method}: steps to converge", steps[method], published, note)

    yield figure("gradient", "46").within(45, 10)
    yield figure("scaled-gradient", "25").within(27.5, 7.5)
    yield figure("projected-newton", "5").at_most(7)
    yield figure("field form").at_most(3)
    for method, published in zip(_METHODS, ("0.0013", "0.0007", "0.0005"), strict=False):
        cost = costs[method][min(steps[method], 199)]
        yield Figure(case, f"{method}: cost at that step", cost, published).at_most(0.0013)
    newton = "projected-newton"
    yield Figure(case, f"{newton}: cost at step 15", costs[newton][15]).at_most(0.00015)
    furthest_pu = np.abs(ends_pu[newton] - 1).max()
    yield Figure(case, f"{newton}: pu from 1", furthest_pu, "close").at_most(0.005)
    injected_kva = np.full(len(feeder.meters), -_LOAD_KVA)
    injected_kva[feeder.rows] += 20
    linear = feeder.network.sensitivity(feeder.meters, feeder.meters) @ injected_kva.conj()
    best = lsq_linear(feeder.m, -2 * linear.real, (-0.5, 0.5), method="bvls")  # with c by eq. (8)
    cost = _h(feeder.voltages_pu(1, 20, _BASE_KVA * best.x))
    yield Figure(case, "open-loop optimum: cost", cost, "0.0015", UNREACHED).near(0.0001, 10)
    yield Plot(case, "Step", "Cost h", {name: h[:61] for name, h in costs.items()}, log=True)


def field_conditions(data: Data) -> Iterator[Result]:
    """Noise, bias, readings a cycle old, a lag, and every line 20 % wrong at most."""
    feeder, results = _feeder(data), {}
    room_kvar = np.full(len(feeder.inverters), 50.0)
    for method in _METHODS[2:]:
        records = []
        for random in map(np.random.default_rng, range(5)):
            wrong = [
                replace(bus, z=bus.z * random.uniform(0.8, 1.2)) for bus in feeder.network.buses
            ]
            centre = _centre(method, feeder.sensitivity(Network(wrong)), filter_gain=0.5)
            bias = random.uniform(-0.003, 0.003, len(feeder.meters))
            q_kvar = order_kvar = 0 * room_kvar
            read = feeder.voltages_pu(1, 20, q_kvar), q_kvar
            for cycle in range(250):
                v_pu, before_kvar = feeder.voltages_pu(1, 20, q_kvar), order_kvar
                order_kvar = centre.iterate(*read, room_kvar)
                read = v_pu * random.normal(1 + bias, 0.001), random.normal(q_kvar, 0.25)
                if cycle >= 100:
                    jitter = np.mean((order_kvar - before_kvar) ** 2)
                    records.append([_h(v_pu), -q_kvar[q_kvar < 0].sum(), jitter])
                q_kvar = q_kvar + 0.63 * (order_kvar - q_kvar)
        results[method] = np.mean(records, axis=0)
    case, (cost, opposing_kvar, jitter) = "IEEE 123, field conditions", results["field form"]
    yield Figure(case, "field form: cost", cost).at_most(0.0005)
    yield Figure(case, "field form: opposing kvar", opposing_kvar).at_most(20)
    yield Figure(case, "field form: jitter in kvar", np.sqrt(jitter)).at_most(1.5)
    ratio = results["projected-newton"][0] / cost
    yield Figure(case, "cost as printed over the field form's", ratio).at_least(1)


def day(data: Data) -> Iterator[Result]:
    feeder, case, random = _feeder(data), "IEEE 123, a day", np.random.default_rng(0)
    hours = np.arange(0, 24, 30 / 3600)
    noise = 0.02 * wander(random, len(hours), 1, 10) + 0.1 * wander(
        random, len(hours), len(feeder.meters), 10
    )
    loads = 1.7 * load_shape(hours)[:, None] * (1 + noise)
    clouds = np.clip(0.85 + 0.2 * wander(random, len(hours), 1, 4)[:, 0], 0.2, 1)
    suns_kw = 40 * sun_shape(hours) * clouds
    days = {
        "no control": np.array(
            [feeder.voltages_pu(*now, 0) for now in zip(loads, suns_kw, strict=True)]
        )
    }
    for method in _METHODS:
        centre, q_kvar, history = (
            _centre(method, feeder.m, 0.5),
            np.zeros(len(feeder.inverters)),
            [],
        )
        for load, p_kw in zip(loads, suns_kw, strict=True):
            room_kvar = np.full(len(q_kvar), np.sqrt(50**2 - p_kw**2))
            q_kvar = np.clip(q_kvar, -room_kvar, room_kvar)
            for _ in range(5):
                v_pu = feeder.voltages_pu(load, p_kw, q_kvar)
                q_kvar = centre.iterate(v_pu, q_kvar, room_kvar)
            history.append(v_pu)
        days[method] = np.array(history)
    note = f"{SAMPLED} every 30 s, with five cycles each, on assumed profiles."
    yield Figure(
        case, "no control: lowest voltage", days["no control"].min(), "under 0.95", note
    ).at_most(0.95)
    outside_pu = max(excursion_pu(days[method]) for method in _METHODS)
    yield Figure(case, "every method: pu outside the band", outside_pu, "0", note).at_most(0)
    costs = [_h(days[method]) for method in _METHODS[:3]]
    spread, note_too = 100 * (max(costs) / min(costs) - 1), f"{note} {UNREACHED}"
    yield Figure(
        case, "% between the methods' costs", spread, "Newton is lowest", note_too
    ).at_most(5)
    midday = days["field form"][(hours >= 9) & (hours < 15)]
    yield Figure(
        case, "field form: mean cost, 9 to 15 h", _h(midday) / len(midday), note=note
    ).at_most(0.0005)
    lines = {
        name: np.c_[days[name].min(axis=1), days[name].max(axis=1)]
        for name in ("no control", _METHODS[2])
    }
    yield Plot(case, "Hour", "Lowest and highest (pu)", lines, hours, (0.95, 1.05))


def appendix_b(data: Data) -> Iterator[Result]:
    """A tap on each phase at the source, and 50 kvar capacitor steps, with no sun."""
    feeder, case = _feeder(data), "IEEE 123, Appendix B"
    network, meters = feeder.network, feeder.meters
    banks = [*((83, phase, 4) for phase in range(3)), (88, 0, 1), (90, 1, 1), (92, 2, 1)]
    nodes = [Node(network.index(str(bus)), phase) for bus, phase, _ in banks]
    taps = 2 * 0.00625 * np.equal.outer([node.phase for node in meters], range(3))
    per_step = np.hstack([taps, 2 * 50 * network.sensitivity(meters, nodes).imag])
    switches = [GridDeviceState(position=0, lowest=-16, highest=16)] * 3
    switches += [GridDeviceState(position=0, lowest=0, highest=steps) for *_, steps in banks]
    per_load = -2 * (network.sensitivity(meters, meters).sum(axis=1) * _LOAD_KVA.conjugate()).real
    errors = np.outer([1.5, 1.7, 1.7, 1.6], per_load)
    room = np.full(len(feeder.inverters), 0.5)

    def cost(positions: Array) -> float:
        total = 0.001 * (np.diff(positions, axis=0, prepend=0) ** 2).sum() / 2
        for error in errors + positions @ per_step.T:
            best = lsq_linear(feeder.m, -error, (-room, room), method="bvls")
            total += best.cost
        return float(total)

    *_, positions = search(feeder.m, per_step, errors, room, switches, 0.001)
    note = "The paper gives no weights or result. The figure is a second implementation's."
    yield Figure(case, "cost with no moves", cost(0 * positions), note=note).near(0.091, 5)
    yield Figure(case, "cost as scheduled", cost(positions), note=note).at_most(0.0096)


def large_feeder(data: Data) -> Iterator[Result]:
    settle = ("set maxcontroliter=100 tolerance=1e-7 loadmult=0.5", "solve", "set controlmode=off")
    dss = data.circuit("ieee8500/Master.dss", *settle, "set loadmult=0.75")
    names, volts = np.array(dss.Circuit.AllNodeNames()), np.array(dss.Circuit.AllBusVMag())
    live = sorted(names[(volts > 5000) & (volts < 9000)])
    for k, name in enumerate(live[::38][:100]):
        dss.Text.Command(
            f"new generator.g{k} bus1={name} phases=1 kv=7.2 kw=0 kvar=0 vminpu=0.5 vmaxpu=1.5"
        )
    rows = np.isin(names, live)

    def voltages_pu(q_kvar: Array) -> Array:
        for k, kvar in enumerate(q_kvar.tolist(), 1):
            dss.Generators.Idx(k)
            dss.Generators.kvar(kvar)
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            raise PowerFlowError("The power flow of IEEE 8500 did not converge.")
        v_pu: Array = np.array(dss.Circuit.AllBusMagPu())[rows]
        return v_pu

    start_pu = voltages_pu(np.zeros(100))
    m = np.array([voltages_pu(q) ** 2 - start_pu**2 for q in 20 * np.eye(100)]).T * _BASE_KVA / 20
    case, note = "IEEE 8500", "Assumed: 75 % load, frozen taps, and 100 inverters of 100 kvar."
    yield Figure(
        case, "no control: pu outside the band", excursion_pu(start_pu), note=note
    ).at_least(0.01)
    lines = {"no control": np.sort(start_pu)}
    for method in _METHODS[2:]:
        centre, q_kvar, v_pu = _centre(method, m), np.zeros(100), start_pu
        for _ in range(5):
            q_kvar = centre.iterate(v_pu, q_kvar, np.full(100, 100.0))
            v_pu = voltages_pu(q_kvar)
        lines[method] = np.sort(v_pu)
        yield Figure(
            case, f"{method}: pu outside after 5 steps", excursion_pu(v_pu), "0", note
        ).at_most(0)
    yield Plot(case, "Node, by voltage", "Voltage (pu)", lines, limits=(0.95, 1.05))
