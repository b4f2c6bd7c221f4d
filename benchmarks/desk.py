"""The memory bench and the planner, against OpenDSS alone and against themselves."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from benchmarks.common import SHARED, Row, python, streets
from edge_controller.laws.coordinators.dispatch import Case, Dispatch
from hil_rig.benches.runs import run_in_memory
from sim_plant.grid.feeder import Feeder
from sim_plant.ieee1547 import Array
from sim_plant.plant import Plant, State
from sim_plant.scenario import load_scenario
from tests.support.files import write_scenario

_RUNS_IN_A_COMPARISON = 13  # two baselines, seven curves, three laws and the optimum
_TURN = 60  # steps


class _Cost(NamedTuple):
    seconds: float
    peak_mb: float
    cpu_s: float  # its workers' too


def _powers(path: Path, law: str) -> list[tuple[Array, Array]]:
    """The sites' kW and kvar at each step of a run on the memory bench."""
    powers = []
    run_in_memory(Plant(load_scenario(path)), law, [lambda s: powers.append((s.p_kw, s.q_kvar))])
    return powers


def _alone_s(path: Path, powers: list[tuple[Array, Array]]) -> float:
    """The CPU that OpenDSS takes to load the feeder and solve for those powers."""
    began_s = time.process_time()
    feeder = Feeder(load_scenario(path))
    for p_kw, q_kvar in powers:
        feeder.solve(p_kw, q_kvar)
    return time.process_time() - began_s


def _against_opendss(path: Path, what: str, most: float) -> Row:
    """Both load the feeder, and OpenDSS solves for the very powers that the bench had.

    They take turns, since a shared machine's speed drifts by a third within a minute.
    """
    scenario, began_s = load_scenario(path), time.process_time()
    feeder, waiting = Feeder(scenario), []
    alone_s = time.process_time() - began_s

    def take_turn(state: State) -> None:
        nonlocal alone_s
        waiting.append(state)
        if len(waiting) == _TURN:
            turn_s = time.process_time()
            for each in waiting:
                feeder.solve(each.p_kw, each.q_kvar)
            alone_s += time.process_time() - turn_s
            waiting.clear()

    assert scenario.steps % _TURN == 0
    sites = run_in_memory(Plant(scenario), "neighbour", [take_turn]).sites
    bench_s = time.process_time() - began_s - alone_s
    detail = f"{bench_s:.1f} s against {alone_s:.1f} s; {sites} sites, {scenario.steps} steps"
    return Row(f"Memory bench / OpenDSS alone, {what}", bench_s / alone_s, most, detail)


def _child(*arguments: object) -> _Cost:
    began_s = time.monotonic()
    with python("-m", "hil_rig", *arguments) as child:
        child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, arguments
    cpu_s = usage.ru_utime + usage.ru_stime
    return _Cost(time.monotonic() - began_s, usage.ru_maxrss / 1000, cpu_s)


def _ieee8500(folder: Path, end: str) -> Path:
    return write_scenario(
        folder,
        feeder=SHARED / "feeders/ieee8500/Master.dss",
        pv={"per_load": 1.0, "share": 1000 / 1177, "cloud_s": 30},
        load={"scale": 0.3},
        time={"end": end},
    )


def ieee123(folder: Path) -> Iterator[Row]:
    yield _against_opendss(SHARED / "scenarios/ieee123.toml", "ieee123", 15)


def ieee8500(folder: Path) -> Iterator[Row]:
    path = _ieee8500(folder, "12:05:00")
    for law in ("neighbour", "coordinated"):
        seconds, peak_mb, _ = _child("plan", path, "--law", law, "--out", folder / law)
        yield Row(f"Seconds to plan {law}, IEEE 8500", seconds, 60)
        yield Row(f"MB to plan {law}, IEEE 8500", peak_mb, 2000)
    yield _against_opendss(path, "IEEE 8500", 15)


def _suburbs(substations: int) -> str:
    """A hundred buses for each, and a 230 V house on all but two."""
    cable = "r1=0.3 x1=0.1 r0=1 x0=0.4 c1=0 c0=0 units=km"
    lines = ["Set DefaultBaseFrequency=50", "New Circuit.c basekv=11 pu=1.02 bus1=m0"]
    for t in range(1, substations + 1):
        lines += [
            f"New Line.m{t} bus1=m{t - 1} bus2=m{t} length=0.005 {cable}",
            f"New Transformer.t{t} buses=[m{t} t{t}b0] conns=[delta wye] kvs=[11 0.416] "
            "kvas=[400 400] xhl=4",
        ]
        for k in range(1, 99):
            feed = f"t{t}b{0 if k % 25 == 1 else k - 1}"
            lines += [
                f"New Line.t{t}l{k} bus1={feed} bus2=t{t}b{k} length=0.015 {cable}",
                f"New Load.t{t}h{k} bus1=t{t}b{k}.{k % 3 + 1} phases=1 kv=0.23 kw=1 pf=0.95",
            ]
    return "\n".join([*lines, "Set VoltageBases=[11 0.416]", "CalcVoltageBases"])


def init(folder: Path) -> Iterator[Row]:
    def cpu_s(buses: int) -> float:
        (master := folder / f"{buses}.dss").write_text(_suburbs(buses // 100))
        return _child("init", master, "--out", folder / f"{buses}.toml").cpu_s

    small_s, large_s = cpu_s(2000), cpu_s(20_000)
    plan_s = _child("plan", folder / "20000.toml", "--law=local", "--out", folder / "sites").cpu_s
    yield Row(
        "CPU of init / plan, 20,000 buses",
        large_s / plan_s,
        3,
        f"{large_s:.1f} s against {plan_s:.1f} s",
    )
    yield Row(
        "CPU of init, 20,000 buses / 2000",
        large_s / small_s,
        12,
        f"{large_s:.1f} s against {small_s:.1f} s",
    )


def compare(folder: Path) -> Iterator[Row]:
    """The whole command, against OpenDSS alone on the scenario's steps, once for each run."""
    path = SHARED / "scenarios/street.toml"
    cpu_s = _child("compare", path, "--jobs=1", "--report", folder / "report.html").cpu_s
    powers = _powers(path, "ieee1547") * _RUNS_IN_A_COMPARISON
    alone_s = _alone_s(path, powers)
    detail = f"{cpu_s:.0f} s against {alone_s:.1f} s; {len(powers)} steps"
    yield Row("CPU of compare / OpenDSS alone, 24 houses", cpu_s / alone_s, 4.3, detail)


def coordinated(folder: Path) -> Iterator[Row]:
    """Each of the coordinator's solves in a closed loop is given to Clarabel too."""
    solve, ours_s, cold_s, gaps = Dispatch.solve, [], [], []

    def both(dispatch: Dispatch, case: Case) -> object:
        began_s = time.process_time()
        found = solve(dispatch, case)
        ours_s.append(time.process_time() - began_s)
        if len(ours_s) % 5 == 0 and found is not None:
            hessian, cost, rows, upper, lower = dispatch.problem(case)
            rows = np.vstack([np.eye(len(cost)), rows])
            bounds = np.r_[upper, -lower]
            binding = bounds < 1e29
            matrix = sparse.csc_matrix(np.vstack([rows, -rows])[binding])
            settings, cones = clarabel.DefaultSettings(), [clarabel.NonnegativeConeT(binding.sum())]
            settings.verbose, hessian = False, sparse.csc_matrix(np.triu(hessian))
            began_s = time.process_time()
            theirs = clarabel.DefaultSolver(
                hessian, cost, matrix, bounds[binding], cones, settings
            ).solve()
            cold_s.append(time.process_time() - began_s)
            gaps.append(np.abs(np.array(theirs.x[: len(found[0])]) - found[0]).max())
        return found

    Dispatch.solve = both
    try:
        run_in_memory(Plant(load_scenario(_ieee8500(folder, "12:02:00"))), "coordinated")
    finally:
        Dispatch.solve = solve
    ours_ms, cold_ms = 1000 * np.mean(ours_s), 1000 * np.mean(cold_s)
    detail = f"{ours_ms:.1f} against {cold_ms:.0f} ms; vars differ by {np.median(gaps):.1g} pu"
    yield Row(
        "A solve of coordinated / cold Clarabel, 1000 inverters", ours_ms / cold_ms, 0.1, detail
    )


def growth(folder: Path) -> Iterator[Row]:
    def run(sites: int, end: str) -> _Cost:
        return _child("run", streets(folder, sites, end=end), "--law=neighbour")

    few, many = run(100, "12:05:00"), run(1000, "12:05:00")
    yield Row(
        "Time, 1000 sites / 100",
        many.seconds / few.seconds,
        12,
        f"{many.seconds:.1f} against {few.seconds:.1f} s",
    )
    short, long = run(20, "12:20:00"), run(20, "15:20:00")
    yield Row(
        "Time, 12,000 steps / 1200",
        long.seconds / short.seconds,
        12,
        f"{long.seconds:.1f} against {short.seconds:.1f} s",
    )
    yield Row("Peak memory, 12,000 steps / 1200", long.peak_mb / short.peak_mb, 1.03)
