"""When to give way to another master that keeps changing a set-point of ours. No I/O."""

import math
from collections import deque

# This many changes within that time, and we give way for a while.
_LIFTS, _LIFTS_WITHIN_S, _GIVE_WAY_S = 4, 600.0, 900.0


class Quarrel:
    def __init__(self) -> None:
        self._lifts_s: deque[float] = deque(maxlen=_LIFTS)
        self._gives_way_until_s = -math.inf

    def gives_way(self, now_s: float) -> bool:
        return now_s < self._gives_way_until_s

    def lifted(self, now_s: float) -> None:
        self._lifts_s.append(now_s)
        tried_again = now_s - self._gives_way_until_s < _LIFTS_WITHIN_S
        often = len(self._lifts_s) == _LIFTS and now_s - self._lifts_s[0] < _LIFTS_WITHIN_S
        if often or tried_again:
            self._gives_way_until_s = now_s + _GIVE_WAY_S
