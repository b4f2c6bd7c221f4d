"""A bench with plain blocking calls, for tests. The pytest plugin hands these out."""

import asyncio
import itertools
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

import numpy as np

from edge_controller.base import settings
from edge_controller.base.errors import InputError, RunError
from edge_controller.site.law_loader import find_chain
from hil_rig.benches.baselines import ALL_LAWS, plant_for
from hil_rig.benches.house import house_scenario, with_inverter
from hil_rig.benches.live.bench import LiveBench, live_bench
from hil_rig.benches.live.setup import Setup
from hil_rig.benches.memory import MemoryBench, documents_for
from sim_plant.farm import PTY
from sim_plant.faults.board import Cue
from sim_plant.faults.kinds import Fault
from sim_plant.plant import Plant, State
from sim_plant.scenario import load_scenario

T = TypeVar("T")


class Record:
    """True values. Each is an array of steps by sites."""

    def __init__(self, states: Sequence[State]) -> None:
        self.v_pu, self.p_kw, self.q_kvar, self.available_kw = (
            np.array([getattr(state, name) for state in states])
            for name in ("v_pu", "p_kw", "q_kvar", "available_kw")
        )
        self.curtailed_kw = self.available_kw - self.p_kw


class TestFarm(ABC):
    __test__ = False  # for pytest

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._has = {"gateway": False, "mqtt": False}
        self.sites = [site.name for site in plant.sites]
        self.vendors = dict(zip(self.sites, (v.name for v in plant.vendors), strict=True))
        self.urls: dict[str, str] = {}

    @property
    def flash_writes(self) -> dict[str, int]:
        """By site: the write requests so far that its inverter has stored."""
        raise InputError('flash_writes: the memory bench has no registers. Give bench="live".')

    def inject(self, kind: str, **keys: object) -> Cue:
        """With the keys of a [[fault]] table. It begins at the next step."""
        fault = settings.check({"kind": kind, **keys}, "inject", Fault)
        if not self._has.get(fault.part, True):
            fix = 'law="neighbour"' if fault.part == "mqtt" else "a law or a command"
            raise InputError(f"inject: {kind} has nothing to strike. Start the farm with {fix}.")
        return self._between_steps(lambda: self._plant.faults.add(fault, "inject"))

    def clear(self, fault: Cue) -> None:
        self._between_steps(lambda: self._plant.faults.end(fault))

    def run(self, seconds: float) -> Record:
        """Let that much time pass, and return its record."""
        if not seconds > 0:
            raise InputError(f"run: seconds is {seconds}. Give more than 0.")
        return Record(self._next(max(self._plant.scenario.steps_in(seconds), 1)))

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _next(self, steps: int) -> list[State]: ...

    @abstractmethod
    def _between_steps(self, action: Callable[[], T]) -> T: ...


class MemoryFarm(TestFarm):
    def __init__(self, bench: MemoryBench) -> None:
        super().__init__(bench.plant)
        self._bench, self._indices = bench, itertools.count()
        self._has["gateway"] = bool(bench.gateways)
        self._has["mqtt"] = any(gateway.inbox.boxes for gateway in bench.gateways.values())

    def close(self) -> None:
        """It holds no socket and no process."""

    def _next(self, steps: int) -> list[State]:
        last = self._plant.scenario.steps - 1
        return [self._bench.step(min(k, last)) for k in itertools.islice(self._indices, steps)]

    def _between_steps(self, action: Callable[[], T]) -> T:
        return action()


class LiveFarm(TestFarm):
    """It keeps to the clock in a thread of its own, whatever the test does meanwhile."""

    def __init__(self, plant: Plant, setup: Setup) -> None:
        super().__init__(plant)
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._states: queue.SimpleQueue[State | None] = queue.SimpleQueue()
        self._wanted = 0
        self._error: Exception | None = None
        ready: Future[LiveBench] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(setup, ready)), daemon=True
        )
        self._thread.start()
        self._bench = ready.result()
        self.urls = self._bench.urls
        self._has = {"gateway": bool(self._bench.gateways), "mqtt": bool(self._bench.broker)}

    @property
    def flash_writes(self) -> dict[str, int]:
        return self._bench.farm.flash_writes

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _next(self, steps: int) -> list[State]:
        with self._lock:
            self._wanted = steps
        found = (None if self._error else self._states.get() for _ in range(steps))
        states = list(itertools.takewhile(bool, found))
        if self._error:
            raise self._error
        if not self._bench.farm.timing.valid:
            raise RunError(self._bench.farm.timing.complaint)
        return [state for state in states if state]

    def _between_steps(self, action: Callable[[], T]) -> T:
        done: Future[T] = Future()

        def act() -> None:
            try:
                done.set_result(action())
            except Exception as error:  # it is raised again in the test's thread
                done.set_exception(error)

        if self._error:
            raise self._error
        self._loop.call_soon_threadsafe(act)
        return done.result(timeout=60)

    async def _serve(self, setup: Setup, ready: "Future[LiveBench]") -> None:
        self._loop, last = asyncio.get_running_loop(), self._plant.scenario.steps - 1
        try:
            async with live_bench(self._plant, setup) as bench:
                ready.set_result(bench)
                for index in itertools.takewhile(self._goes_on, itertools.count()):
                    state = await bench.step(min(index, last))
                    with self._lock:
                        if self._wanted:
                            self._wanted -= 1
                            self._states.put(state)
        except Exception as error:  # likewise
            self._error = error
            self._states.put(None)
            if not ready.done():
                ready.set_exception(error)

    def _goes_on(self, _: int) -> bool:
        return not self._closing.is_set()


def start_farm(
    path: str | Path | None,
    command: Sequence[str],
    law: str | None,
    site: str | None,
    period_s: float | None,
    rtu: bool,
    bench: str,
    logs: Path,
    inverter: Mapping[str, object] | None = None,
) -> TestFarm:
    """`inverter` has keys that replace those of the scenario's table."""
    law = law or ("local" if command else "none")
    if law not in ALL_LAWS:
        find_chain(law, Path())  # a user's own, or else an error
    if bench not in ("live", "memory") or (bench == "memory" and (command or rtu)):
        raise InputError('Give bench="live", or bench="memory" with no command and no rtu.')
    if path and period_s is not None:
        raise InputError(f"{path} sets its own control.period_s. Leave out period_s.")
    if path:
        # A test chooses what it judges, so it gets the scenario's sun from the first step.
        scenario = load_scenario(Path(path)).changed("time", settle_s=0.0)
    else:
        scenario = house_scenario(period_s or 1.0, with_a_peer=law in ("neighbour", "coordinated"))
    plant = plant_for(with_inverter(scenario, inverter or {}, "inverter_farm"), law)
    if bench == "memory":
        return MemoryFarm(MemoryBench(plant, documents_for(plant, law)))
    site = site or plant.sites[0].name
    setup = Setup(
        law=law,
        folder=logs,
        ports={site: PTY} if rtu else {},
        commands={site: command} if command else {},
        on_call=True,
    )
    return LiveFarm(plant, setup)
