"""Take a change through the fleet: check it everywhere, then make it stage by stage."""

import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from edge_controller.base.errors import InputError, RunError
from edge_controller.base.text import printable, some
from edge_controller.fleet.changing import Change, Exchange, standing
from edge_controller.fleet.connection import Connection, connection_to
from edge_controller.fleet.desk import Desk, Event
from edge_controller.fleet.overview import Fleet, natural
from edge_controller.fleet.roll import Roll
from edge_controller.mqtt import topics
from edge_controller.mqtt.change_messages import Reply
from edge_controller.telemetry.summary import Summary

_REVOKED = "It hears no change, and may be steering. Once it is off, run edge-controller forget."
_SILENT = "It is off, is too old a release, or the broker keeps the change from it."


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    sites: Sequence[str] = ()  # with no groups either, it is for all
    groups: Sequence[str] = ()
    dry_run: bool = False
    partial: bool = False
    stages: Sequence[str] = ()
    watch_s: float = 0.0
    ignore: Collection[str] = ()
    wait_s: float = 5.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    site: str
    result: str  # as an Event's, or "ready" after the check, "silent", "revoked" or "holding"
    detail: str = ""

    @property
    def ok(self) -> bool:
        return self.result in ("ready", "changed", "unchanged")


def parse_stages(text: str) -> list[str]:
    stages = [stage.replace(" ", "") for stage in text.split(",")]
    if not all(re.fullmatch(r"[1-9][0-9]{0,5}|(100|[1-9][0-9]?)%", stage) for stage in stages):
        raise InputError(
            "--stages is not a list of counts and shares. Give how many sites have the change "
            "after each stage, such as 1,10%,50%."
        )
    return stages


def in_stages(sites: Sequence[str], stages: Sequence[str]) -> list[Sequence[str]]:
    """The last stage takes the rest."""
    ends = {math.ceil(len(sites) * int(s[:-1]) / 100) if "%" in s else int(s) for s in stages}
    cuts = sorted({0, len(sites), *(end for end in ends if end < len(sites))})
    return [sites[start:end] for start, end in itertools.pairwise(cuts)]


class Rollout:
    """However `run` ends, `outcomes` says where each site stands."""

    def __init__(
        self, desk: Desk, change: Change, options: Options, say: Callable[[str], None]
    ) -> None:
        self._desk, self._change, self._options, self._say = desk, change, options, say
        self._roll, self._exchange = Roll(desk), Exchange(change)
        self._fleet = Fleet(self._roll.known)
        self._groups = {name: site.group for name, site in self._roll.planned.sites.items()}
        self._usual: dict[str, set[str]] = {}  # each site's alarms before the change
        self._steering: set[str] = set()  # before it
        self.outcomes: dict[str, Outcome] = {}

    async def run(self) -> None:
        """It raises RunError if it halts."""
        options, listeners = self._options, {topics.EVERY_ANSWER: self._exchange.hear}
        if self._roll.problem and not options.sites:
            raise InputError(self._roll.problem)
        async with connection_to(self._desk.settings, self._fleet, False, listeners) as connection:
            if options.stages or not options.sites or options.groups:
                await self._roll.call(connection, options.wait_s)
            # What came up after an earlier try began may be the change's doing.
            began_s = min((e.time.timestamp() for e in self._change.earlier), default=math.inf)
            self._usual = {n: _codes(s, began_s) for n, (s, _) in self._fleet.summaries.items()}
            ready = await self._check(connection, self._chosen())
            stages = [] if options.dry_run else in_stages(ready, options.stages)
            if options.stages and stages and (done := sorted(self._changed(), key=natural)):
                self._say(f"Changed before: {some(done)}. Watching for {options.watch_s:g} s.")
                await self._watch(connection, done, last=False)
            for number, stage in enumerate(stages, 1):
                await self._make(connection, stage)
                if options.stages:
                    self._say(
                        f"Stage {number} of {len(stages)}: {some(stage)}. "
                        f"Watching for {options.watch_s:g} s."
                    )
                    await self._watch(connection, stage, last=number == len(stages))

    def _chosen(self) -> list[str]:
        """Group by group, so that neighbours change together. A coordinator sways all: last."""
        self._groups |= self._fleet.groups
        options, groups, plans = self._options, self._groups, self._change.plans
        names = set(self._roll.names(self._fleet))
        for group in set(options.groups) - {groups.get(name) for name in names}:
            known = some(sorted({groups[name] for name in names if name in groups})) or "none"
            raise InputError(f"There is no group {printable(group)[:64]!r}. There are: {known}.")
        if options.sites or options.groups:
            names = {*options.sites, *(n for n in names if groups.get(n) in options.groups)}
        for name in names.intersection(self._roll.planned.revoked):
            names.remove(name)
            # It has left the fleet, and matters only to one who wants to know that none steers.
            if name in options.sites or self._change.values.get("mode") == "shadow":
                self.outcomes[name] = Outcome(site=name, result="revoked", detail=_REVOKED)
        if not names:
            raise RunError("No site is planned or has been heard.")
        if plans is not None and (unplanned := sorted(names - plans.keys(), key=natural)):
            raise InputError(f"The plan has nothing for {some(unplanned)}. Leave those out.")
        heard = self._fleet.summaries
        last = {name for name, (summary, _) in heard.items() if summary.nominal_v is None}
        return sorted(names, key=lambda n: (n in last, natural(groups.get(n, "")), natural(n)))

    def _changed(self) -> set[str]:
        before = standing(self._change.earlier).get(self._change.id, set())
        return {
            name
            for name, outcome in self.outcomes.items()
            if outcome.result == "changed" or (outcome.result == "unchanged" and name in before)
        }

    async def _check(self, connection: Connection, sites: Sequence[str]) -> list[str]:
        replies = await self._exchange.ask(connection, sites, True, self._options.wait_s)
        for site in sites:
            self._note(site, replies.get(site), "ready")
        self._steering = {site for site, reply in replies.items() if reply.mode == "control"}
        ready = [site for site in sites if self.outcomes[site].result == "ready"]
        if self._options.dry_run:
            return ready
        self._record([site for site in replies if site not in ready], replies)
        if not self._options.partial and not all(self.outcomes[site].ok for site in sites):
            raise RunError(
                "Nothing was changed, since not every site passed the check."
                + " --partial goes on without those." * bool(ready)
            )
        return ready

    async def _make(self, connection: Connection, stage: Sequence[str]) -> None:
        checked = {site: self.outcomes[site].detail for site in stage}
        sent = {site: Outcome(site=site, result="sent", detail=checked[site]) for site in stage}
        self._record(stage, {}, sent)  # first, so that no change goes unrecorded
        self.outcomes |= sent
        replies = await self._exchange.ask(connection, stage, False, self._options.wait_s)
        for site in replies:
            self._note(site, replies[site], "changed", checked[site])
        self._record(list(replies), replies)
        if let_go := [s for s in replies if s in self._steering and replies[s].mode == "shadow"]:
            await self._see_released(connection, let_go)
        if self._options.stages and (failed := [s for s in stage if not self.outcomes[s].ok]):
            raise RunError(f"Halted: {some(failed)} did not confirm the change.")

    async def _see_released(self, connection: Connection, sites: Sequence[str]) -> None:
        heard = self._fleet.summaries

        def holding() -> list[str]:
            return [
                site
                for site in sites
                if site not in heard or heard[site][0].holding or heard[site][0].mode == "control"
            ]

        heard.clear()
        await connection.call_the_roll()
        await connection.listen(self._options.wait_s, lambda: not holding())
        for site in holding():
            self.outcomes[site] = replace(self.outcomes[site], result="holding")

    async def _watch(self, connection: Connection, stage: Sequence[str], last: bool) -> None:
        options, heard = self._options, self._fleet.summaries
        changed = sorted(self._changed(), key=natural)
        news: dict[str, str] = {}

        def alarmed(summary: Summary | None = None) -> bool:
            if summary and (summary.site in self._usual or summary.site in changed):
                usual = {*self._usual.get(summary.site, ()), *options.ignore}
                if codes := _codes(summary) - usual:
                    news[summary.site] = ", ".join(sorted(codes))
            return bool(news)

        connection.on_summary = alarmed
        if not await connection.listen(options.watch_s, alarmed):
            heard.clear()
            await self._roll.call(connection, options.wait_s, {*changed, *self._usual})
        if news:
            raised = some([f"{name} ({printable(news[name])[:200]})" for name in news])
            raise RunError(f"Halted on new alarms: {raised}. --ignore CODE lets one pass.")
        if silent := [name for name in changed if name not in heard]:
            raise RunError(f"Halted: {some(silent)} fell silent after the change.")
        if not last and all(heard[name][0].asleep or heard[name][0].stops for name in stage):
            raise RunError("Halted: that stage is asleep or stopped, so it has proved nothing.")

    def _note(self, site: str, reply: Reply | None, success: str, detail: str = "") -> None:
        if reply is None:
            self.outcomes[site] = Outcome(site=site, result="silent", detail=_SILENT)
        else:
            result = success if reply.result == "changed" else reply.result
            detail = printable(reply.detail)[:1000] or detail
            self.outcomes[site] = Outcome(site=site, result=result, detail=detail)

    def _record(
        self,
        sites: Sequence[str],
        replies: dict[str, Reply],
        outcomes: dict[str, Outcome] | None = None,
    ) -> None:
        change = self._change
        events = [
            Event(
                site=site,
                group=self._groups.get(site),
                change=change.id,
                undoes=change.undo,
                command=change.command,
                result=replies[site].result if site in replies else "sent",
                asked=change.asked_of(site),
                overrides=replies[site].overrides if site in replies else None,
                detail=(outcomes or self.outcomes)[site].detail,
            )
            for site in sites
        ]
        try:
            self._desk.record(events)
        except OSError as error:
            raise RunError(
                f"Halted: {error.filename or self._desk.folder} cannot be written "
                f"({error.strerror}), and a change must be recorded. Check that folder."
            ) from None


def _codes(summary: Summary, before_unix_s: float = math.inf) -> set[str]:
    """Notices are no trouble. A gateway of the first release sends only texts."""
    if not summary.alarm_details:
        return set(summary.alarm_codes or summary.alarms)
    alarms = (alarm for alarm in summary.alarm_details if alarm.since_unix_s < before_unix_s)
    return {alarm.code for alarm in alarms if alarm.severity != "notice"}
