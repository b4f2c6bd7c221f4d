"""The desk's end of a change: ask each site, and ask again until it answers."""

import json
import secrets
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from pydantic import ValidationError

from edge_controller.base.errors import InputError
from edge_controller.fleet.connection import Connection
from edge_controller.fleet.desk import Event
from edge_controller.mqtt import topics
from edge_controller.mqtt.change_messages import (
    LIMIT_BYTES,
    MOST_PARTS,
    PART_CHARACTERS,
    Reply,
    Request,
)
from edge_controller.site.changes import Plan
from edge_controller.site.remote_table import Values, digest_of

_AGAIN_S = 2.0  # and twice as long each time


def _new_id() -> str:
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Change:
    values: Values = field(default_factory=dict)
    plans: Mapping[str, Plan] | None = None  # by site
    reset: bool = False
    undo: str | None = None  # an earlier change's id
    id: str = field(default_factory=_new_id)
    command: str = ""
    earlier: Sequence[Event] = ()  # of its earlier tries

    def after(self, events: Sequence[Event], whom: Sequence[Sequence[str]]) -> "Change":
        """The same command again goes on with the same change, so that one undo takes it all."""
        asked = {"values": self.values, "plans": self.plans, "reset": self.reset, "whom": whom}
        command = str(digest_of(asked))
        if not events or events[-1].command != command:
            return replace(self, command=command)
        earlier = [event for event in events if event.change == events[-1].change]
        return replace(self, command=command, id=events[-1].change, earlier=earlier)

    def asked_of(self, site: str) -> Values:
        return self.values | ({"plan": digest_of(self.plans[site])} if self.plans else {})

    def requests(self, site: str, revision: int | None) -> list[Request]:
        """A plan goes in parts, since a broker limits the size of a message."""
        text = json.dumps(self.plans[site], separators=(",", ":")) if self.plans else ""
        parts = [text[k : k + PART_CHARACTERS] for k in range(0, len(text) or 1, PART_CHARACTERS)]
        if len(parts) > MOST_PARTS:
            raise InputError(
                f"The plan of {site} is over {MOST_PARTS * PART_CHARACTERS // 10**6} MB. Install "
                "its new bundle, and leave it out here."
            )
        first = Request(
            version=1,
            id=self.id,
            revision=revision,
            values=self.values,
            reset=self.reset,
            undo=self.undo,
            parts=len(parts),
        )
        return [first.model_copy(update={"plan": part, "part": k}) for k, part in enumerate(parts)]


class Exchange:
    def __init__(self, change: Change) -> None:
        self._change = change
        self._replies: dict[bool, dict[str, Reply]] = {True: {}, False: {}}  # by dry_run

    def hear(self, site: str, payload: bytes) -> None:
        try:
            reply = Reply.model_validate_json(payload[:LIMIT_BYTES])
        except ValidationError:
            return
        if (reply.site, reply.id) == (site, self._change.id):
            self._replies[reply.dry_run].setdefault(site, reply)

    async def ask(
        self, connection: Connection, sites: Sequence[str], dry_run: bool, wait_s: float
    ) -> dict[str, Reply]:
        """A real one must follow a dry run, whose answer it quotes."""
        replies, checks = self._replies[dry_run], self._replies[True]
        ends_s, again_s = time.monotonic() + wait_s, _AGAIN_S
        while missing := [site for site in sites if site not in replies]:
            for site in missing:
                for request in self._change.requests(
                    site, None if dry_run else checks[site].revision
                ):
                    await connection.send(topics.change_of(site), request.model_dump_json())
            left_s = ends_s - time.monotonic()
            await connection.listen(min(again_s, left_s), lambda: replies.keys() >= set(sites))
            if left_s <= again_s:
                break
            again_s *= 2
        return {site: replies[site] for site in sites if site in replies}


def standing(events: Iterable[Event]) -> dict[str, set[str]]:
    """Where each change may still be in force, from the oldest. Silence counts as a yes."""
    made: defaultdict[str, set[str]] = defaultdict(set)
    unconfirmed: defaultdict[str, set[str]] = defaultdict(set)
    for event in events:
        if event.undoes:
            if event.result in ("changed", "unchanged"):
                made[event.undoes].discard(event.site)
                unconfirmed[event.undoes].discard(event.site)
        elif event.result == "sent":
            unconfirmed[event.change].add(event.site)
        elif event.result == "changed":
            made[event.change].add(event.site)
        elif event.result == "refused":
            unconfirmed[event.change].discard(event.site)
    return {id_: sites for id_ in unconfirmed if (sites := unconfirmed[id_] | made[id_])}
