"""Which faults are in force. It counts the plant's steps, so both benches keep the same time."""

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from edge_controller.base.errors import InputError
from sim_plant.faults.kinds import Fault

_EPSILON_S = 1e-6  # steps of 0.1 s do not add up exactly


@dataclass(eq=False, slots=True)
class Cue:
    """One fault, placed in time."""

    fault: Fault
    source: str  # for messages
    starts_s: float
    ends_s: float
    hits: int = 0  # the requests or messages that it has spoilt or made

    def covers(self, name: str) -> bool:
        pattern = self.fault.site.lower()
        return name.lower() == pattern or fnmatchcase(name.lower(), pattern)


class Board:
    def __init__(self, sites: Sequence[str], seed: int) -> None:
        self._sites, self._seed = sites, seed
        self._waiting: list[Cue] = []
        self._streams: dict[str, random.Random] = {}
        self._checks: list[Callable[[Cue], None]] = []
        self.now_s = 0.0
        self.paused = False  # while a bench waits for its gateways
        self.active: list[Cue] = []
        # In the latest step. Each cue is in force for one step at least.
        self.begun: list[Cue] = []
        self.ended: list[Cue] = []
        self.require(self._names_a_site)

    @property
    def cues(self) -> list[Cue]:
        return [*self.active, *self._waiting]

    def require(self, check: Callable[[Cue], None]) -> None:
        """`check` raises ValueError for a fault that cannot be made, now or when one is added."""
        self._checks.append(check)
        for cue in self.cues:
            _apply(check, cue)

    def add(self, fault: Fault, source: str) -> Cue:
        """Its `at_s` counts from the next step."""
        starts_s = self.now_s + fault.at_s
        cue = Cue(fault, source, starts_s, starts_s + fault.lasts_s)
        for check in self._checks:
            _apply(check, cue)
        self._waiting.append(cue)
        return cue

    def end(self, cue: Cue) -> None:
        cue.ends_s = min(cue.ends_s, self.now_s)
        if cue in self._waiting:
            self._waiting.remove(cue)

    def advance(self, step_s: float) -> None:
        if self.paused:
            return
        now_s = self.now_s + _EPSILON_S
        self.ended = [cue for cue in self.active if cue.ends_s <= now_s]
        self.begun = [cue for cue in self._waiting if cue.starts_s <= now_s]
        if self.begun or self.ended:
            self._waiting = [cue for cue in self._waiting if cue.starts_s > now_s]
            self.active = [cue for cue in self.active if cue.ends_s > now_s] + self.begun
        self.now_s = round(self.now_s + step_s, 6)

    def of(self, kind: str, *names: str) -> Iterator[Cue]:
        """Those in force: on any of the names, if some are given."""
        for cue in self.active:
            if cue.fault.kind == kind and (not names or any(map(cue.covers, names))):
                yield cue

    def on(self, kind: str, *names: str) -> bool:
        return next(self.of(kind, *names), None) is not None

    def strikes(self, kind: str, *names: str, subject: str | None = None) -> Fault | None:
        """Draw whether it hits one request or message. With no `subject`, it is about all."""
        for cue in self.of(kind, *names):
            if cue.hits == cue.fault.times or (subject and cue.fault.only not in (None, subject)):
                continue
            if self.chance(kind, *names).random() < cue.fault.share:
                cue.hits += 1
                return cue.fault
        return None

    def chance(self, *purpose: str) -> random.Random:
        """A stream for each purpose, so that the order of others' requests changes no draw."""
        key = "/".join((str(self._seed), *purpose))
        if key not in self._streams:
            self._streams[key] = random.Random(key)
        return self._streams[key]

    def _names_a_site(self, cue: Cue) -> None:
        if cue.fault.part not in ("mqtt", "gateway"):  # those may name a coordinator
            check_names(cue, self._sites)


def check_names(cue: Cue, names: Iterable[str]) -> None:
    known = list(names)
    if not any(map(cue.covers, known)):
        raise ValueError(
            f"site is {cue.fault.site[:64]!r}, which matches nothing that it can strike. "
            f"Give a name such as {', '.join(known[:3])}"
        )


def _apply(check: Callable[[Cue], None], cue: Cue) -> None:
    try:
        check(cue)
    except ValueError as error:
        raise InputError(f"{cue.source}: {error}.") from None
