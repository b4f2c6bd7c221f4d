"""The life of a pilot, act by act. Each is judged by the plant, and not by the desk's word."""

import asyncio
import json
import re
import signal
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from edge_controller.base.errors import RunError
from hil_rig.benches.scores import Scorer, Scores
from hil_rig.rehearsal.stage import OPERATOR, Stage
from sim_plant.plant import State

STOP_TARGET_CYCLES = 2
REPORT = "pilot.html"
_BROKER_AWAY_S = 5.0
_CALM_STEPS = 10


@dataclass(frozen=True, slots=True)
class Result:
    said: str
    figures: dict[str, float] = field(default_factory=dict)


class Acts:
    """Each raises RunError if the pilot does not do what it should."""

    def __init__(self, stage: Stage, hold_s: float, per_process: int) -> None:
        self._stage, self._hold_s, self._per_process = stage, hold_s, per_process
        self._stolen, *self._others = stage.names
        self._period_s = stage.plant.scenario.control.period_s

    def in_order(self) -> dict[str, Callable[[], Awaitable[Result]]]:
        return {
            "enrol": self._enrol,
            "shadow": self._shadow,
            "staged control": self._control,
            "broker restart": self._restart,
            "revoked gateway": self._revoke,
            "stop": self._stop,
            "report": self._report,
        }

    async def _enrol(self) -> Result:
        stage, others, size = self._stage, self._others, self._per_process
        await stage.start_farm()
        await stage.command(
            *("hil-rig", "plan", "scenario.toml", "--law=neighbour", "--inventory=sites.csv"),
            *(f"--broker=mqtts://{stage.broker_at}", "--remote", "--out=pilot"),
        )
        await stage.start_broker()
        shares = [[self._stolen], *(others[k : k + size] for k in range(0, len(others), size))]
        await stage.start_gateways(shares)
        await stage.until_heard(stage.names, "shadow")
        log = (await stage.start_desk()).log
        await stage.until(lambda: "http://" in log.read_text(), "The fleet page did not start")
        stage.tell(f"  The fleet page is at {re.findall(r'http://[^ /]+', log.read_text())[0]}/")
        return Result(
            f"{len(stage.names)} sites in {len(shares)} processes answer over TLS.",
            {"sites": len(stage.names), "processes": len(shares)},
        )

    async def _shadow(self) -> Result:
        scores = self._scores(await self._stage.watch(self._hold_s))
        _expect(not self._stage.writes(), "An inverter was written to in shadow.")
        _expect(scores.over_pct == 100, "The voltage is within limits, so control proves nothing.")
        return Result(
            f"Nothing is written, and the voltage stands at {scores.peak_pu:.3f} pu.",
            {"peak_pu": scores.peak_pu},
        )

    async def _control(self) -> Result:
        stage, words = self._stage, ("edge-controller", "set", OPERATOR, "mode=control", "--all")
        await stage.command(*words, "--dry-run", "--wait=60")
        _expect(not stage.writes(), "A dry run reached an inverter.")
        watch_s = max(round(self._hold_s / 6), 1)
        await stage.command(*words, "--stages=1,10%,50%", f"--watch={watch_s}", "--wait=60")
        await self._calm()
        before, began_s = stage.broker_usage(), time.monotonic()
        scores = self._scores(await stage.watch(self._hold_s))
        after, took_s = stage.broker_usage(), time.monotonic() - began_s
        _expect(not scores.over_pct, f"The voltage was over for {scores.over_pct:.0f} % of it.")
        figures = {
            "peak_pu": scores.peak_pu,
            "worst_site_curtailed_pct": scores.worst_site_curtailed_pct,
            "broker_cpu_pct": round(100 * (after.cpu_s - before.cpu_s) / took_s, 2),
            "broker_mb": round(after.peak_mb, 1),
            "broker_in_kb_per_s": round((after.bytes_in - before.bytes_in) / 1000 / took_s, 1),
            "broker_out_kb_per_s": round((after.bytes_out - before.bytes_out) / 1000 / took_s, 1),
        }
        said = (
            "The voltage is held at {peak_pu:.3f} pu, and the worst site is curtailed by "
            "{worst_site_curtailed_pct:.1f} %. The broker takes {broker_cpu_pct:.1f} % of a core "
            "and {broker_mb:.0f} MB, with {broker_in_kb_per_s:g} kB/s in and "
            "{broker_out_kb_per_s:g} kB/s out."
        )
        return Result(said.format(**figures), figures)

    async def _restart(self) -> Result:
        stage, first = self._stage, len(self._stage.states)
        stage.broker.end(signal.SIGKILL)
        await stage.watch(_BROKER_AWAY_S)
        await stage.broker.stop()
        stage.broker.start()
        began_s = time.monotonic()
        await stage.until(stage.broker_listens, "The broker did not start again")
        await stage.until_heard(stage.names, "control")
        back_s = time.monotonic() - began_s
        await self._calm()
        scores = self._scores(stage.states[first:])
        return Result(
            f"Killed for {_BROKER_AWAY_S:g} s. Every site is heard under its own law "
            f"{back_s:.0f} s after its return. The voltage reaches {scores.peak_pu:.3f} pu.",
            {"back_s": round(back_s, 1), "peak_pu": scores.peak_pu, "over_pct": scores.over_pct},
        )

    async def _revoke(self) -> Result:
        stage, stolen = self._stage, self._stolen
        await stage.command("hil-rig", "plan", "--update", "--revoke", stolen, "--out=pilot")
        stage.broker.reload()
        log = stage.gateways[stolen].log
        await stage.until(
            lambda: "refuses the login" in log.read_text(), f"{stolen} was not refused"
        )
        words = "edge-controller", "stop", OPERATOR, "--all", "--dry-run", "--wait=60", "--json"
        rows = (await stage.command(*words, statuses=(1,)))["sites"]
        _expect(
            [r["site"] for r in rows if not r["ok"]] == [stolen], f"A stop would miss {stolen}."
        )
        await stage.gateways[stolen].stop()
        await stage.command("edge-controller", "forget", OPERATOR, stolen)
        return Result(
            f"The broker refuses {stolen}, and a stop names it until it is off and forgotten."
        )

    async def _stop(self) -> Result:
        stage = self._stage
        await self._calm()
        _expect(steered := stage.steered(), "No inverter is steered, so a stop proves nothing.")
        words = "edge-controller", "stop", OPERATOR, "--all", "--wait=60", "--json"
        typed_s, stopping = time.time(), asyncio.create_task(stage.command(*words))
        try:
            await stage.until(lambda: stopping.done() or not stage.steered(), "No release came")
            released_s, left = time.time(), stage.steered()
            confirmed = len((await stopping)["sites"])
        finally:
            stopping.cancel()
        _expect(not left, f"The stop was confirmed while {left} inverters were still steered.")
        _expect(confirmed == len(self._others), f"Only {confirmed} sites confirmed the stop.")
        writes, scores = stage.writes(), self._scores(await stage.watch(10 * self._period_s))
        _expect(stage.writes() == writes, "An inverter was written to after the stop.")
        _expect(scores.over_pct, "The voltage did not return to where it was.")
        note = next((stage.folder / "gateways" / self._others[0]).glob("stop-*.json"))
        sent_s = json.loads(note.read_text())["entries"]["all"] / 1000
        cycles = (released_s - typed_s) / self._period_s
        return Result(
            f"The last of {steered} inverters is released {released_s - typed_s:.2f} s after the "
            f"command starts, and {released_s - sent_s:.2f} s after its order leaves. That is "
            f"{cycles:.2f} cycles, {'within' if cycles <= STOP_TARGET_CYCLES else 'OVER'} the "
            f"target of {STOP_TARGET_CYCLES}.",
            {
                "steered": steered,
                "from_command_s": round(released_s - typed_s, 3),
                "from_order_s": round(released_s - sent_s, 3),
                "cycles": round(cycles, 2),
            },
        )

    async def _report(self) -> Result:
        stage = self._stage
        await stage.watch(65 - time.time() % 60)  # a gateway sends only whole minutes
        words = "hil-rig", "evaluate", OPERATOR, f"--report={REPORT}", "--json"
        reported = {site["site"] for site in (await stage.command(*words))["sites"]}
        _expect(reported >= set(self._others), f"The report has only {len(reported)} sites.")
        return Result(
            f"{len(reported)} sites are in {stage.folder / REPORT}.", {"sites": len(reported)}
        )

    async def _calm(self) -> None:
        states, first = self._stage.states, len(self._stage.states)
        await self._stage.until(
            lambda: (
                len(states) >= first + _CALM_STEPS
                and not self._scores(states[-_CALM_STEPS:]).over_pct
            ),
            "The voltage did not come within its limit",
        )

    def _scores(self, states: Sequence[State]) -> Scores:
        scorer = Scorer(self._stage.plant.scenario, "neighbour", len(self._stage.names))
        for state in states:
            scorer.add(state)
        return scorer.scores()


def _expect(holds: object, failure: str) -> None:
    if not holds:
        raise RunError(failure)
