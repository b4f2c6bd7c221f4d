"""Whose value a set-point register holds, and what it held before ours. No I/O.

It is ours from just before we write it until it is seen to hold something else. So a write that
was never confirmed still counts.
"""

import math
from collections import deque
from enum import Enum, auto

_REMEMBERED = 32  # values, any of which a late read-back may show
_SAVED = 3


class News(Enum):
    NONE = auto()
    CHANGED = auto()  # by another master, or by a restart
    NOT_KEPT = auto()  # our last write never showed


def is_marked(raw: int, whole: float) -> bool:
    """People write round numbers. We never do where the steps are fine enough."""
    if whole < 200:
        return True
    return abs(raw) % 10 == 7 if whole >= 2000 else raw % 5 != 0


class Ownership:
    def __init__(self, saved: dict[str, int], lag_s: float) -> None:
        """`saved` is what `entries` gave in an earlier run. A read-back may be `lag_s` late."""
        self._lag_s = lag_s
        self.found = saved.get("found")  # what to put back; None while it is not ours
        self.inherited = self.found is not None
        self.written = deque((saved[k] for k in map(str, range(_SAVED)) if k in saved), _REMEMBERED)
        self.written_at_s = -math.inf
        self.value: int | None = None  # ours, while there is no need to write it again
        self._last_shown: int | None = None  # how the device shows that one
        self._seen = self._echoes = self._fresh = False
        self.rounds = bool(saved.get("rounds"))  # it does not read back exactly what is written

    def __bool__(self) -> bool:
        return self.found is not None

    @property
    def confirmed(self) -> bool:
        """Our last write has shown in a read-back."""
        return self._last_shown is not None

    def intend(self, raw: int, found: int, now_s: float) -> None:
        """Before a write. Save the `entries` on disk between the two."""
        self._fresh = self.found is None
        if self._fresh:
            self.found, self._seen = found, False
            self.written.clear()
        self.written.append(raw)
        self.value = self._last_shown = None
        self.written_at_s, self.inherited = now_s, False

    def retract(self) -> None:
        """The value just intended was refused, or never sent."""
        self.written.pop()
        if not self.written and self._fresh:
            self.drop()
        self.inherited = self.found is not None and not self.written

    def drop(self) -> None:
        self.found = self.value = None
        self.inherited = False

    def observe(self, shown: int, whole: float, near: float, now_s: float) -> News:
        """`whole` is the rating in counts. A device that rounds may be `near` counts out."""
        if self.found is None:
            return News.NONE
        if self.inherited:
            if shown == self.found or not self._was_ours(shown, whole, near):
                self.drop()
            return News.NONE
        last, lagging = self.written[-1], now_s < self.written_at_s + self._lag_s
        earlier = shown in self.written or (shown == self.found and not self._seen)
        rounded = not self._echoes and self._last_shown is None and abs(shown - last) <= near
        if shown in (last, self._last_shown) or (rounded and not earlier):
            self._echoes |= shown == last != self.found and is_marked(last, whole)
            self.rounds |= shown != last
            self._seen, self._last_shown = True, shown
            if shown not in self.written:
                self.written.appendleft(shown)
            if last == self.found:
                self.drop()
            return News.NONE
        if earlier and self._last_shown is None and (lagging or rounded):
            return News.NONE
        news = News.NOT_KEPT if earlier and self._last_shown is None else News.CHANGED
        returning, self.value = last == self.found, None
        if shown == self.found or not earlier:
            self.drop()
        return News.NONE if returning and news is News.CHANGED else news

    def entries(self, with_values: bool) -> dict[str, int]:
        """For the state file. Values that change in every cycle are told by their mark instead."""
        if self.found is None:
            return {}
        values = list(self.written)[-_SAVED:] if with_values else []
        entries = {"found": self.found} | {str(k): raw for k, raw in enumerate(values)}
        return entries | ({"rounds": 1} if self.rounds else {})

    def _was_ours(self, shown: int, whole: float, near: float) -> bool:
        if not self.written:
            return self.rounds or is_marked(shown, whole)
        return any(abs(shown - raw) <= near * self.rounds for raw in self.written)
