"""One case as it runs: what it can do to the bench, and the record that it leaves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from hil_rig.accept.abilities import Ability, why_not
from hil_rig.benches.house import HOUSE
from hil_rig.benches.live.bench import LiveBench
from sim_plant.devices.native.inverter import NativeInverter
from sim_plant.faults.board import Cue
from sim_plant.faults.kinds import Fault
from sim_plant.vendors import Vendor

# IEEE 1547.1 passes one and a half times the accuracy that IEEE 1547 requires of a measurement.
V_TOLERANCE_PU = 1.5 * 0.01
POWER_TOLERANCE_PU = 1.5 * 0.05
_DWELL_CYCLES = 3
# A case lasts minutes, so an inverter that keeps its set-points in flash gets a write every 8.64 s.
WRITES_PER_DAY = 10_000
_WRITES_WAITED_FOR = 4  # the vars and the cap, on and off


def cycle_s(period_s: float, refresh_s: float) -> float:
    """It is no less than a second, as time-outs do not shrink, plus a late reading's mean age."""
    return max(period_s, 1.0) + refresh_s / 2


def writes_wait_s(vendor: Vendor) -> float:
    """What each time allowed gains, so that a gateway can spread its writes over the day."""
    return vendor.flash * _WRITES_WAITED_FOR * 86400 / WRITES_PER_DAY


class Sample(NamedTuple):
    time_s: float  # from the start of the case
    v_pu: float
    q_pu: float
    cut_pu: float  # with a battery's discharge that is held back
    limit_pu: float  # whoever wrote it; 1 where none is enabled


@dataclass(frozen=True, slots=True, kw_only=True)
class Row:
    case: str
    quantity: str
    expected: float
    tolerance: str  # "at most" or "at least"
    measured: float
    ok: bool
    note: str = ""


@dataclass(slots=True)
class Outcome:
    case: str
    about: str
    rows: list[Row] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    faults: list[tuple[str, float, float]] = field(default_factory=list)  # kind, from and to
    skipped: str | None = None
    unable: str | None = None  # what the inverter cannot do of it
    error: str | None = None  # why it has no verdict
    seconds: float = 0.0
    finished: bool = True

    @property
    def verdict(self) -> str:
        if not self.finished:
            return "unfinished"
        if self.skipped or self.error:
            return "skipped" if self.skipped else "invalid"
        if not all(row.ok for row in self.rows):
            return "failed"
        return "unable" if self.unable else "passed"


class Trial:
    """It sees the house's true state, and nothing of the gateway."""

    def __init__(self, bench: LiveBench, outcome: Outcome) -> None:
        self.bench, self.plant, self.outcome = bench, bench.plant, outcome
        self._k = [site.name for site in self.plant.sites].index(HOUSE)
        control = self.plant.scenario.control
        self.high_pu = control.v_max_pu + V_TOLERANCE_PU
        self.low_pu = control.v_min_pu - V_TOLERANCE_PU
        self.inverter = bench.farm.inverters[self._k]
        self.period_s = control.period_s
        self.refresh_s = refresh_s = float(self.plant.refresh.every_s[self._k])
        self.cycle_s = cycle_s(control.period_s, refresh_s)  # for the times allowed
        self.beat_s = control.period_s + refresh_s / 2  # for how long a fault lasts
        self._set_up_writes = self.inverter.set_up_writes.copy()
        self._began_s = self.plant.faults.now_s
        self._cues: list[Cue] = []

    @property
    def now(self) -> Sample:
        state, k, kva = self.plant.state, self._k, float(self.plant.kva[self._k])
        cap = self.plant.inverters.cap
        blocked_kw = state.storage.blocked_kw[k] if state.storage else 0.0
        return Sample(
            time_s=self.plant.faults.now_s - self._began_s,
            v_pu=float(state.v_pu[k]),
            q_pu=float(state.q_kvar[k]) / kva,
            cut_pu=float(state.available_kw[k] - state.p_kw[k] + blocked_kw) / kva,
            limit_pu=float(cap.values_pu[k]) if cap.enabled(k) else 1.0,
        )

    @property
    def sun_pu(self) -> float:
        return float(self.plant.state.available_kw[self._k] / self.plant.kva[self._k])

    @property
    def discharge_pu(self) -> float:
        storage = self.plant.state.storage
        return float(-storage.charging_kw[self._k] / self.plant.kva[self._k]) if storage else 0.0

    def timer_would_lift(self, limit_pu: float) -> bool:
        """Model 123's ends any limit. A maker's own may leave one in another register."""
        running = math.isfinite(self.plant.inverters.cap.remaining_s[self._k])
        inverter = self.inverter
        return running and (
            not isinstance(inverter, NativeInverter) or inverter.lapses_to_pu > limit_pu
        )

    def allowed_s(self, cycles: float) -> float:
        return cycles * self.cycle_s + writes_wait_s(self.inverter.vendor)

    def can(self, ability: Ability) -> bool:
        """If the inverter cannot, the case goes on without that part, and is no pass."""
        if reason := why_not(self.inverter.vendor, ability):
            self.cannot(reason)
        return not reason

    def cannot(self, reason: str) -> None:
        self.outcome.unable = reason

    @property
    def free_v_pu(self) -> float:
        """What the voltage would be just now with no vars and no curtailment."""
        return float(self.plant.free_v_pu[self._k])

    def within_limits(self, sample: Sample) -> bool:
        return self.low_pu <= sample.v_pu <= self.high_pu

    def timers_s(self) -> list[float]:
        """What is left of the revert time of each set-point in force."""
        settings = (self.plant.inverters.vars, self.plant.inverters.cap)
        return [float(s.remaining_s[self._k]) for s in settings if s.enabled(self._k)]

    def inject(self, kind: str, **keys: object) -> Cue:
        cue = self.plant.faults.add(Fault.model_validate({"kind": kind, **keys}), self.outcome.case)
        self._cues.append(cue)
        return cue

    def end(self, cue: Cue) -> None:
        self.plant.faults.end(cue)

    def push(self, to_pu: float) -> Cue:
        """Step the source to take the house that far, with or without its present set-points."""
        steps_pu = to_pu - self.now.v_pu, to_pu - self.free_v_pu
        return self.inject("source-step", by_pu=max(steps_pu, key=abs))

    async def watch(self, seconds: float) -> list[Sample]:
        steps = max(self.plant.scenario.steps_in(seconds), 1)
        return [await self._step() for _ in range(steps)]

    async def until(self, holds: Callable[[Sample], bool], most_s: float) -> float:
        """The seconds until it holds and goes on holding. Above `most_s`, it never did."""
        began_s, since_s = self.now.time_s, None
        while True:
            sample = await self._step()
            if not holds(sample):
                since_s = None
                if sample.time_s - began_s > most_s + 1e-6:
                    return sample.time_s - began_s
            elif since_s is None:
                since_s = sample.time_s
            elif sample.time_s - since_s >= max((_DWELL_CYCLES - 1) * self.period_s, 1) - 1e-6:
                return since_s - began_s

    async def expect(self, quantity: str, holds: Callable[[Sample], bool], most_s: float) -> None:
        taken_s = await self.until(holds, most_s)
        gave_up = "It had not happened by then." * (taken_s > most_s + 1e-6)
        self.at_most(f"{quantity} (s)", taken_s, most_s, gave_up)

    def at_most(self, quantity: str, measured: float, most: float, note: str = "") -> None:
        self._add(quantity, measured, most, "at most", measured <= most + 1e-6, note)

    def at_least(self, quantity: str, measured: float, least: float) -> None:
        self._add(quantity, measured, least, "at least", measured >= least - 1e-6, "")

    def finish(self) -> None:
        if isinstance(self.inverter, NativeInverter):
            written = self.inverter.set_up_writes - self._set_up_writes
            self.at_most("writes to its stored set-up", written.total(), 0, ", ".join(written))
        for cue in self._cues:
            self.end(cue)
            span_s = cue.starts_s - self._began_s, cue.ends_s - self._began_s
            self.outcome.faults.append((cue.fault.kind, *span_s))
        self.outcome.seconds = round(self.now.time_s, 3)

    def _add(
        self, quantity: str, measured: float, bound: float, tolerance: str, ok: bool, note: str
    ) -> None:
        row = Row(
            case=self.outcome.case,
            quantity=quantity,
            expected=round(bound, 4),
            tolerance=tolerance,
            measured=round(measured, 4) + 0.0,
            ok=ok,
            note=note,
        )
        self.outcome.rows.append(row)

    async def _step(self) -> Sample:
        await self.bench.step(0)
        self.outcome.samples.append(self.now)
        return self.now
