"""Run the cases: side by side on farms of their own, or in turn on one for an external gateway."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from edge_controller.base.errors import RunError
from hil_rig.accept import control_cases, device_cases, fault_cases, moves, sharing_cases
from hil_rig.accept.abilities import why_not
from hil_rig.accept.moves import Case
from hil_rig.accept.trial import WRITES_PER_DAY, Outcome, Trial
from hil_rig.benches.house import HOUSE, house_scenario
from hil_rig.benches.live.bench import LiveBench, live_bench
from hil_rig.benches.live.setup import Setup
from sim_plant.farm import PTY, Port
from sim_plant.plant import Plant
from sim_plant.timing import Timing
from sim_plant.vendors import VENDORS, Vendor

# Last, since a gateway may rightly keep its vars off, or its hands off the watts, afterwards.
_LAST = (fault_cases.WRONG_SIGN, *sharing_cases.LAST_CASES)
_FIRST = (*control_cases.CASES, *fault_cases.CASES, *sharing_cases.CASES, *device_cases.CASES)
CASES = {case.name: case for case in (*_FIRST, *_LAST)}


@dataclass(frozen=True, slots=True, kw_only=True)
class Candidate:
    """The gateway under test. With neither a port nor a command, it is our daemon."""

    period_s: float
    vendor: Vendor = VENDORS["generic"]  # of the inverter that it steers
    external: Port | None = None
    command: Sequence[str] = ()
    rtu: bool = False  # it is served on a pty
    wait_s: float = 600.0

    def lacks(self, case: Case) -> str | None:
        """Why the case cannot be put to it."""
        on_rtu = self.rtu or bool(self.external and self.external.line)
        ours = not self.external and not self.command
        talks = any(key in word for word in self.command for key in ("{broker}", "{site_file}"))
        if not case.suits(self.vendor):
            return f"It is about a habit that {self.vendor.name} does not have."
        if case.needs in ("process", "python", "site-file") and self.external:
            return "The rig cannot reach into an external gateway."
        if case.farm and self.external:
            return "It needs an inverter of its own, and an external gateway stays with one."
        if case.needs == "site-file" and not (ours or "{site_file}" in " ".join(self.command)):
            return "The gateway does not read the site file."
        if case.needs == "peers" and not (ours or talks):
            return "The gateway is not known to talk to peers."
        if case.needs == "rtu" and not (ours or on_rtu):
            return "The gateway is not on RTU."
        return "The gateway is on RTU." if case.needs == "tcp" and on_rtu else None


def outcomes_before(cases: Sequence[Case], candidate: Candidate) -> dict[str, Outcome]:
    """Each case is skipped, beyond the inverter, or unfinished."""
    outcomes = {}
    for case in cases:
        skipped = candidate.lacks(case)
        unable = next(filter(None, (why_not(candidate.vendor, each) for each in case.asks)), None)
        outcomes[case.name] = Outcome(
            case.name, case.about, skipped=skipped, unable=unable, finished=bool(skipped or unable)
        )
    return outcomes


async def run_suite(
    outcomes: dict[str, Outcome],
    candidate: Candidate,
    jobs: int,
    logs: Path,
    tell: Callable[[str], None],
) -> None:
    """An outcome is replaced as its case ends, so the caller has them however the run ends."""
    cases = [CASES[name] for name, outcome in outcomes.items() if not outcome.finished]
    slots, starting = asyncio.Semaphore(jobs), asyncio.Lock()

    async def play(case: Case, bench: LiveBench) -> None:
        outcomes[case.name] = await _play(case, bench)
        tell(f"{case.name}: {outcomes[case.name].verdict}")

    async def on_its_own_farm(case: Case) -> None:
        async with slots, AsyncExitStack() as stack:
            async with starting:  # one start at a time leaves a core for the plants
                bench = await stack.enter_async_context(_bench(case, candidate, logs, tell))
            await play(case, bench)

    if candidate.external and cases:
        async with _bench(cases[0], candidate, logs, tell) as bench:
            for case in cases:
                await play(case, bench)
    elif cases:
        try:
            async with asyncio.TaskGroup() as tasks:
                for case in sorted(
                    cases, key=lambda case: not (case.long or case.needs == "process")
                ):
                    tasks.create_task(on_its_own_farm(case))
        except ExceptionGroup as errors:  # a gateway that cannot start would fail every case
            raise errors.exceptions[0] from None


def _bench(
    case: Case, candidate: Candidate, logs: Path, tell: Callable[[str], None]
) -> AbstractAsyncContextManager[LiveBench]:
    peers = case.needs == "peers"
    setup = Setup(law="neighbour" if peers else "local", on_call=True, folder=logs / case.name)
    if candidate.external:
        setup = replace(setup, external=[HOUSE], ports={HOUSE: candidate.external}, folder=None)
        setup = replace(setup, wait_s=candidate.wait_s, tell=tell)
    elif candidate.rtu or case.needs == "rtu":
        setup = replace(setup, ports={HOUSE: PTY})
    if candidate.command:
        setup = replace(setup, commands={HOUSE: candidate.command})
    scenario = house_scenario(candidate.period_s, peers).changed(
        "inverter", vendor=candidate.vendor.name, max_writes_per_day=WRITES_PER_DAY
    )
    scenario = scenario.changed("battery", charge_pu=1.0)  # so a hybrid's sun goes to the grid
    return live_bench(Plant(case.farm(scenario) if case.farm else scenario, curves=False), setup)


async def _play(case: Case, bench: LiveBench) -> Outcome:
    outcome = Outcome(case.name, case.about)
    if case.needs == "python" and not all(gateway.clock_can_jump for gateway in bench.gateways):
        outcome.skipped = "The rig can shift the clock of a Python program only."
        return outcome
    trial, bench.farm.timing = Trial(bench, outcome), Timing()
    try:
        await moves.come_to_rest(trial)
        await case.play(trial)
    except RunError as error:
        trial.at_most("crashes", 1, 0, str(error))
    trial.finish()
    if not bench.farm.timing.valid:
        outcome.error = bench.farm.timing.complaint
    return outcome
