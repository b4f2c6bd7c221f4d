"""How often a device has something new to say, from the readings themselves.

Late registers repeat a reading exactly and then change all together, and slow replies leave
cycles with none. Either way, the gaps between new readings are all long. A steady grid makes long
gaps too, but there one quantity changes at a time, and lost polls leave short gaps among the long.
"""

import math
from collections import deque
from operator import ne
from typing import NamedTuple

from edge_controller.control.signals import Reading

_LONGEST_S = 60.0  # as for refresh_s
_SHORTEST_S = 1.4  # the gains have margin enough for less
_LEAST_GAPS, _LEAST_CYCLES = 3, 30  # in a run of long gaps
_KEPT = 15
_REST_CYCLES = 20  # for which a prompt device need not be timed
_LONGER = 1.25  # than was known, so that jitter is no news
_SHORTER, _RECOVERED = 0.6, 100  # that many shorter gaps in a row overrule what was seen


class _Gap(NamedTuple):
    lasted_s: float
    unanswered: bool  # and not filled with repeats
    tells: bool


class Pace:
    def __init__(self, period_s: float) -> None:
        self._period_s, self._long_s = period_s, max(1.5 * period_s, _SHORTEST_S)
        self._values: tuple[object, ...] = ()
        self._changed_at_s = self._answered_at_s = -math.inf
        self._run: deque[_Gap] = deque(maxlen=_KEPT)
        self._shorter = 0
        self.due_s = -math.inf  # when it next wants a reading
        self.known = False  # it has been seen to be prompt, or late
        self.seen_s = 0.0  # between new readings; 0 if it is prompt
        self.delay_s = 0.0  # that this adds to the loop

    def take_over(self, old: "Pace") -> None:
        self.known, self.seen_s, self.delay_s = old.known, old.seen_s, old.delay_s

    def is_longer(self, gap_s: float, than_s: float) -> bool:
        return gap_s > _LONGER * than_s + self._period_s / 2

    def see(self, reading: Reading, now_s: float) -> None:
        # Not the energy: at low power it ticks at an even beat.
        values = reading.voltages_pu, reading.p_w, reading.q_var, reading.frequency_hz
        if not self._values:  # of unknown age, so no gap counts from it
            self._values = values
        elif values != self._values:
            gap_s = now_s - self._changed_at_s
            if gap_s < self._long_s:
                self.known = True
                self._run.clear()
                if not self.seen_s:
                    self._values, self._changed_at_s = (), -math.inf
                    self.due_s = now_s + _REST_CYCLES * self._period_s
                    return
            elif gap_s < math.inf:
                unanswered = self._answered_at_s == self._changed_at_s
                together = sum(map(ne, values, self._values)) > 1
                self._run.append(_Gap(gap_s, unanswered, unanswered or together))
                if self.is_longer(self._typical_s(), self.seen_s):
                    self._conclude()
            if self.seen_s:
                self._shorter = self._shorter + 1 if gap_s < _SHORTER * self.seen_s else 0
                if self._shorter >= _RECOVERED:
                    self._conclude()
            self._values, self._changed_at_s = values, now_s
        self._answered_at_s = now_s

    def _conclude(self) -> None:
        self.known, self.seen_s, self._shorter = True, self._typical_s(), 0
        # Where replies are slow, a set-point waits as long again for its turn.
        slow = 2 * sum(gap.unanswered for gap in self._run) > len(self._run)
        self.delay_s = self.seen_s * (2 if slow else 1)

    def _typical_s(self) -> float:
        """The median gap, or 0 if the run is too short to tell. An outage is only one gap."""
        count = len(self._run)
        if count < _LEAST_GAPS or 2 * sum(gap.tells for gap in self._run) <= count:
            return 0.0
        gap_s = sorted(self._run)[(count - 1) // 2].lasted_s
        lasted = count == _KEPT or count * gap_s > (_LEAST_CYCLES - 0.5) * self._period_s
        return min(round(gap_s, 1), _LONGEST_S) if lasted else 0.0
