"""A probe's trace, played as a tape: the registers change when they did on the real device."""

import math
import time
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, field
from statistics import quantiles

from sunspec_maps.runs import Registers, from_runs
from sunspec_maps.trace import IDLE_POLLS, Place, Request, Trace, places


@dataclass(slots=True)
class _Passage:
    """From one write that changed something to the next."""

    cue: Request | None
    start_s: float
    changes: list[tuple[float, Place, int]] = field(default_factory=list)


class Tape:
    """It starts once the readings are polled, and waits at each new command until that is given."""

    def __init__(self, trace: Trace, spaces: dict[int, Registers]) -> None:
        """`spaces` hold the dump's registers, and it changes them in place."""
        self._spaces, self._snapshot = spaces, deepcopy(spaces)
        requests = trace.requests
        reads = [r for r in requests if not r.is_write and r.exception is None]
        self._traced = {place for request in requests for place in request.places}
        self._poll = Counter(map(_asked, reads)).most_common(1)[0][0] if reads else None
        polls_s = [r.at_s for r in reads if _asked(r) == self._poll][: IDLE_POLLS + 1]
        self._passages = _passages(requests, polls_s[-1] if polls_s else 0.0)
        taken = {(r.function, r.address) for r in requests if r.exception is None}
        self._refusals: dict[tuple[int, int], int] = {
            (r.function, r.address): r.exception
            for r in requests
            if r.is_write and r.exception and (r.function, r.address) not in taken
        }
        # The shorter times are the device's own. The longer ones include the gateway's pauses.
        self.reply_s = quantiles([r.took_s for r in reads], n=10)[0] if len(reads) > 1 else 0.0
        self._rewind()

    def _rewind(self) -> None:
        self._passage = self._change = self._polls = 0
        self._began_s: float | None = None  # of this passage
        self._written: dict[int, list[int]] = {}

    def refusal_of(self, function: int, address: int) -> int | None:
        return self._refusals.get((function, address))

    def reading(self, function: int, address: int, count: int) -> None:
        if not self._traced.issuperset(places(function, address, count)):  # a new client's scan
            if self._began_s is not None:
                for space, registers in self._spaces.items():
                    registers.update(self._snapshot[space])
                self._rewind()
            self._polls = 0
        self._polls += (function, address, count) == self._poll
        if self._began_s is None and self._polls > IDLE_POLLS:
            self._began_s = time.monotonic()
        self._play()

    def writing(self, address: int, registers: list[int]) -> None:
        """A command that the trace does not have next moves nothing."""
        self._play()
        is_new, self._written[address] = self._written.get(address) != registers, registers
        following = self._passages[self._passage + 1 : self._passage + 2]
        if is_new and any(each.cue and each.cue.address == address for each in following):
            self._play_to(math.inf)
            self._passage, self._change, self._began_s = self._passage + 1, 0, time.monotonic()

    def _play(self) -> None:
        if self._began_s is not None:
            self._play_to(self._passages[self._passage].start_s + time.monotonic() - self._began_s)

    def _play_to(self, time_s: float) -> None:
        changes = self._passages[self._passage].changes
        while self._change < len(changes) and changes[self._change][0] <= time_s:
            _, (space, address), word = changes[self._change]
            self._spaces[space][address] = word
            self._change += 1


def _passages(requests: list[Request], start_s: float) -> list[_Passage]:
    passages, written = [_Passage(None, start_s)], dict[int, list[int]]()
    read_s: dict[Place, float] = {}
    for request in (request for request in requests if request.exception is None):
        if request.is_write:
            if written.get(request.address) != request.written:
                passages.append(_Passage(request, request.at_s))
            written[request.address] = request.written
        for address, word in from_runs(request.changed, "changed").items():
            [place] = places(request.function, address, 1)
            # It changed at some time since it was last seen.
            at_s = (read_s.get(place, -math.inf) + request.at_s) / 2
            passages[-1].changes.append((at_s, place, word))
        read_s |= dict.fromkeys(request.places, request.at_s)
    for passage in passages:
        passage.changes.sort()
    return passages


def _asked(request: Request) -> tuple[int, int, int]:
    return request.function, request.address, request.count
