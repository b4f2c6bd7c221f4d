"""Li, Qu and Dahleh on the SCE 56-bus feeder. `docs/research/papers/li-qu.md` gives the set-up."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge_controller.laws.coordinators.conic import Programme
from edge_controller.laws.papers.li_qu import LiQuPlan
from hil_rig.papers.cases import Case
from hil_rig.papers.feeders import Data, from_tables, stations_at
from hil_rig.papers.flow import PowerFlow
from hil_rig.papers.loop import ClosedLoop, Loop, OwnLoop, excursion_pu, stays_within
from hil_rig.papers.results import (
    Measurement,
    NoSolutionError,
    Panel,
    PaperFigure,
    Result,
    at_least,
    at_most,
    near,
    within,
)
from hil_rig.planning.distributed import impedances
from hil_rig.planning.network import Array, Complex

_CONTROLLED = ("19", "21", "30", "45", "53")
_NO_LIMIT_KVA = 1e6
_OWN_KVA = 2500.0  # a user's law gives a share of its var limit, so it needs one
_LAWS = {"local-integral": "eq. (6)", "local-dual": "eq. (11)"}
_STEPS, _DRAWN = 300, 41
_BAND = (0.95, 1.05)
_ASSUMED = "The paper prints no result, load level or step, so the loads and the step are assumed."
_STAYS = "Steps count until the controlled buses stay within 0.001 pu of the band."


class _Scenario(NamedTuple):
    name: str
    figure: int
    title: str
    loads: str
    mvar: tuple[float, float]  # that a second implementation of each law ends with


_LOW = _Scenario(
    "A, low voltage", 6, "Heavy loads, no sun", "peak load, capacitors off", (0.461, 0.422)
)
_HIGH = _Scenario(
    "B, high voltage", 7, "Moderate loads, full sun", "30 % load, capacitors on", (0.622, 0.594)
)
_BOTH = _Scenario(
    "C, both at once",
    8,
    "Heavy loads, full sun",
    "six times the peak load at buses 7 to 19 and 10 % elsewhere, three capacitors on",
    (2.325, 2.316),
)


class _Run(NamedTuple):
    """At the controlled buses, with a row for the start and one for each step."""

    v_pu: Array
    q_kvar: Array

    @property
    def mvar(self) -> float:
        return float(np.abs(self.q_kvar[-1]).sum() / 1000)


class _Feeder:
    def __init__(self, data: Data) -> None:
        rows = data.table("sce56/buses.csv", "bus", "peak_load_mva", "pv_mw")
        lagging = 1000 * complex(0.9, math.sqrt(1 - 0.9**2))
        loads_kva = {int(bus): mva * lagging for bus, mva, _ in rows}
        self.flow = PowerFlow(from_tables(data, "sce56", loads_kva))
        self.stations = stations_at(self.flow.network, _CONTROLLED, _NO_LIMIT_KVA)
        self.x = 2 * impedances(self.flow.network, self.stations)[1]
        # Epsilon in eqs. (6) and (11) is at Theorem 7's bound. Theorem 6's is needlessly slow.
        self.plan = LiQuPlan(step_kvar=float(1 / np.linalg.eigvalsh(self.x)[-1]))

    def loop(self, law: str) -> Loop:
        return Loop(self.flow, law, self.stations, dict.fromkeys(_CONTROLLED, self.plan))

    def load_kva(self, scenario: _Scenario) -> Complex:
        """Net of the 5 MW of solar and the capacitors, which are fixed vars."""
        peak_kva = self.flow.load_kva
        numbers = np.array([int(bus.name) for bus in self.flow.network.buses])
        solar_kw = 5000 * (numbers == 45)
        heavy = np.where((numbers >= 7) & (numbers <= 19), 6, 0.1)
        loads_kva: dict[_Scenario, Complex] = {
            _LOW: peak_kva,
            _HIGH: 0.3 * peak_kva - solar_kw - 600j * np.isin(numbers, (19, 21, 30, 53)),
            _BOTH: heavy * peak_kva - solar_kw - 600j * np.isin(numbers, (21, 30, 53)),
        }
        return loads_kva[scenario]

    def run(self, loop: ClosedLoop, scenario: _Scenario) -> _Run:
        v_pu, q_kvar = [loop.set_conditions(self.load_kva(scenario), 0.0)], [loop.q_kvar]
        for _ in range(_STEPS):
            v_pu.append(loop.iterate())
            q_kvar.append(loop.q_kvar)
        return _Run(np.array(v_pu)[:, loop.buses], np.array(q_kvar))

    def gap_to_optimum_mvar(self, run: _Run) -> float:
        """Problem (12), linearised where the law ended."""
        idle_pu2, scaled = run.v_pu[-1] ** 2 - self.x @ run.q_kvar[-1], 1000 * self.x
        bounds = np.concatenate([1.05**2 - idle_pu2, idle_pu2 - 0.95**2])
        best = Programme(scaled, np.vstack([scaled, -scaled]), bounds).solve(0 * idle_pu2)
        if best is None:
            raise NoSolutionError("Problem (12) has no solution.")
        return float(np.abs(best - run.q_kvar[-1] / 1000).max())

    def droop_pu(self, scenario: _Scenario) -> Array:
        """Eq. (5), at rest."""
        load_kva, buses = self.load_kva(scenario), [s.node.bus for s in self.stations]
        q_kvar = np.zeros(len(load_kva))
        for _ in range(100):
            v_pu = self.flow.solve(1j * q_kvar - load_kva)[buses]
            q_kvar[buses] += (self.plan.step_kvar * (1 - v_pu**2) - q_kvar[buses]) / 2
        return v_pu


def _both_laws(feeder: _Feeder, scenario: _Scenario) -> Iterator[Result]:
    case, runs = scenario.name, {law: feeder.run(feeder.loop(law), scenario) for law in _LAWS}
    for (law, run), mvar in zip(runs.items(), scenario.mvar, strict=True):
        steps = Measurement(case, f"{law}: steps to the band", stays_within(run.v_pu), _STAYS)
        yield steps.agrees("very fast", at_most(10 if scenario is _LOW else 20))
        yield Measurement(case, f"{law}: Mvar", run.mvar, _ASSUMED).ours(near(mvar, 3))
    integral, dual = runs.values()
    more = stays_within(dual.v_pu) - stays_within(integral.v_pu)
    note = f"{_STAYS} Its vars go on shifting for longer, to the bus that needs the fewest."
    yield Measurement(case, "steps that local-dual takes more", more, note).agrees(
        "more", at_least(1)
    )
    yield Measurement(
        case, "vars of local-dual over local-integral", dual.mvar / integral.mvar
    ).agrees("fewer", at_most(0.999))
    yield Measurement.of(
        case, "local-dual: Mvar from least q'Xq", lambda: feeder.gap_to_optimum_mvar(dual)
    ).agrees("it minimises that", at_most(0.001))

    panels = []
    for law, run in runs.items():
        voltages, injected = (
            {f"bus {bus}": y for bus, y in zip(_CONTROLLED, part[:_DRAWN].T, strict=True)}
            for part in (run.v_pu, run.q_kvar / 1000)
        )
        title = f"{law}, {_LAWS[law]}"
        panels += [
            Panel("Voltage (pu)", voltages, title=title, limits=_BAND),
            Panel("Injected (Mvar)", injected, title=title),
        ]
    yield PaperFigure(
        number=scenario.figure,
        title=scenario.title,
        caption=f"The five controlled buses. Assumed: {scenario.loads}, a power factor of 0.9, "
        "and a step of 1 over the largest eigenvalue of X.",
        x_label="Step",
        x=np.arange(_DRAWN),
        panels=panels,
    )


def low_voltage(data: Data) -> Iterator[Result]:
    feeder = _Feeder(data)
    yield from _both_laws(feeder, _LOW)
    feeder.run(loop := feeder.loop("local-dual"), _LOW)
    note = "The laws hold only the buses that they measure."
    yield Measurement(
        _LOW.name, "local-dual: lowest voltage of any bus", loop.v_pu.min(), note
    ).ours(within(0.946, 0.001))


def high_voltage(data: Data) -> Iterator[Result]:
    yield from _both_laws(_Feeder(data), _HIGH)


def both_at_once(data: Data) -> Iterator[Result]:
    feeder = _Feeder(data)
    yield from _both_laws(feeder, _BOTH)
    note = "One droop, with the laws' step as its slope, and no dead band or var limit."
    yield Measurement(
        _BOTH.name, "a fixed droop: pu outside the band", excursion_pu(feeder.droop_pu(_BOTH)), note
    ).agrees("not enough", at_least(0.005))


def own_law(data: Data) -> Iterator[Result]:
    assert data.law
    feeder, panels = _Feeder(data), []
    stations = [replace(station, kva=_OWN_KVA) for station in feeder.stations]
    note = (
        f"After {_STEPS} steps. Each site has {_OWN_KVA / 1000:g} Mvar and no watts to cut; "
        "the paper's have no var limit."
    )
    for scenario in (_LOW, _HIGH, _BOTH):
        loop = OwnLoop(feeder.flow, data.law, stations)
        runs = feeder.run(loop, scenario), feeder.run(feeder.loop("local-dual"), scenario)
        results: dict[str, list[float]] = {
            "pu outside the band": [excursion_pu(run.v_pu[-1]) for run in runs],
            "steps to the band": [stays_within(run.v_pu) for run in runs],
            "Mvar": [run.mvar for run in runs],
        }
        for quantity, (own, papers) in results.items():
            never = quantity.startswith("steps") and own > _STEPS
            remark = f"It has not settled within the band in {_STEPS} steps." if never else note
            yield loop.sites.row(scenario.name, quantity, own, ("local-dual", papers), remark)
        series = {
            name: {"lowest": run.v_pu[:61].min(axis=1), "highest": run.v_pu[:61].max(axis=1)}
            for name, run in zip((data.law.name, "local-dual"), runs, strict=True)
        }
        panels.append(Panel("Voltage (pu)", series, title=scenario.name, limits=_BAND))
    yield PaperFigure(
        number="own-law",
        title=f"{data.law.name} beside local-dual",
        caption="The lowest and highest of the controlled buses, in the cases of Figs. 6 to 8.",
        x_label="Step",
        x=np.arange(61),
        panels=panels,
    )


CASES = (Case(low_voltage), Case(high_voltage), Case(both_at_once), Case(own_law, own_law=True))
