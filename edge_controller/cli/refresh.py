"""How often a device renews its readings, from when they are seen to change."""

import cmath
import math
from bisect import bisect_right
from itertools import pairwise
from statistics import fmean, median
from typing import NamedTuple

from edge_controller.control.signals import Reading

_LEAST_S = 0.3  # any faster cannot be told from the polling
_COARSE = 0.08  # polls that are this share of a turn apart
_LATEST = 40  # changes, over which even a wandering clock keeps its beat
_NEIGHBOURS = 3  # the renewals on either side that help to time one


class _Change(NamedTuple):
    after_s: float  # the last poll that gave the old reading
    by_s: float  # the first that gave the new one

    @property
    def at_s(self) -> float:
        return (self.after_s + self.by_s) / 2


class Renewals:
    def __init__(self) -> None:
        self.changes: list[_Change] = []
        self.gaps: list[tuple[_Change, _Change]] = []  # with no command between the two
        # 0 if it is as fast as we can ask. None while its readings have hardly changed.
        self.every_s: float | None = None
        self._last: Reading | None = None
        self._commanded_s = -math.inf

    def see(self, reading: Reading) -> None:
        last, self._last = self._last, reading
        if last and shown(last) != shown(reading):
            change = _Change(last.taken_at_s, reading.taken_at_s)
            if self.changes and self.changes[-1].by_s > self._commanded_s:
                self.gaps.append((self.changes[-1], change))
            self.changes.append(change)
            self.every_s = _period_s(self.gaps, self.changes) if self.gaps else None

    def commanded(self, now_s: float) -> None:
        """A quiet device changes only when it is told to, which is no sign of its own pace."""
        self._commanded_s = now_s

    def interrupted(self) -> None:
        """What changed while nobody looked says nothing of when."""
        self._last = None

    def measured_at_s(self, reads_s: list[float]) -> list[float]:
        """When the device measured what it showed at each of those times."""
        if not (every_s := self.every_s):
            return reads_s
        seen_s, times_s = [change.by_s for change in self.changes], []
        for read_s in reads_s:
            k = max(bisect_right(seen_s, read_s) - 1, 0)
            unseen = math.floor((read_s - seen_s[k]) / every_s - 0.1)  # brought the same numbers
            times_s.append(self._time_of(k, every_s) + every_s * max(unseen, 0))
        return times_s

    def next_before_s(self, lead_s: float, now_s: float) -> float:
        """The first time from now on that is `lead_s` ahead of a renewal."""
        if not (every_s := self.every_s):
            return now_s
        return now_s + (self._time_of(len(self.changes) - 1, every_s) - lead_s - now_s) % every_s

    def _time_of(self, k: int, every_s: float) -> float:
        """Slow polls bound one renewal loosely. Its neighbours, whole turns away, narrow that."""
        after_s, by_s = own = self.changes[k]
        for other in self.changes[max(k - _NEIGHBOURS, 0) : k + _NEIGHBOURS + 1]:
            shift_s = every_s * round((own.at_s - other.at_s) / every_s)
            both = max(after_s, other.after_s + shift_s), min(by_s, other.by_s + shift_s)
            if both[0] < both[1]:
                after_s, by_s = both
        return (after_s + by_s) / 2


def _period_s(gaps: list[tuple[_Change, _Change]], changes: list[_Change]) -> float:
    if sum(a.by_s == b.after_s for a, b in gaps) > len(gaps) / 2:
        return 0.0
    # A renewal may bring the same numbers again, so a gap is one turn or several.
    gaps_s = sorted(b.at_s - a.at_s for a, b in gaps)
    short_s, poll_s = gaps_s[len(gaps_s) // 5], median(b.by_s - b.after_s for _, b in gaps)
    every_s = fmean(gap_s for gap_s in gaps_s if gap_s <= short_s + max(short_s / 2, poll_s))
    # Counted in turns, all the gaps serve, and the error of each is taken back by the next.
    all_s = [b.at_s - a.at_s for a, b in pairwise(changes)]
    for _ in range(2):
        near_s = [gap_s for gap_s in all_s if gap_s < 3.5 * every_s]
        every_s = sum(near_s) / sum(max(round(gap_s / every_s), 1) for gap_s in near_s)
    if every_s < _LEAST_S:
        return 0.0
    return (
        _most_regular_s(every_s, changes) if poll_s > max(_COARSE * every_s, _LEAST_S) else every_s
    )


def _most_regular_s(about_s: float, changes: list[_Change]) -> float:
    """Where polls are so far apart that turns may be miscounted: the peak of a periodogram."""
    # One that was seen late, behind our own writes, says little.
    points = [(1 / (c.by_s - c.after_s), c.at_s) for c in changes[-_LATEST:]]

    def regularity(every_s: float) -> float:
        return abs(sum(cmath.rect(weight, math.tau * at_s / every_s) for weight, at_s in points))

    return max((about_s * 1.003**k for k in range(-80, 81)), key=regularity)


def shown(reading: Reading) -> tuple[object, ...]:
    """What control goes by. Other registers may be renewed at another pace."""
    return reading.voltages_pu, reading.p_w, reading.q_var
