"""The count of writes to an inverter that may keep its set-points in flash."""

from collections import deque
from collections.abc import Iterable

from edge_controller.control.signals import Allowance

DAY_S = 86400.0
HELD_BACK = 3  # to release the cap and the vars, and for a limit switch or a second try


class WriteBudget:
    """At most `per_day` requests in any 24 hours. Only a release may spend the last few."""

    def __init__(self, per_day: int, written_s: Iterable[float] = ()) -> None:
        self.per_day = per_day
        self._written_s = deque(sorted(written_s))

    def left(self, now_s: float) -> int:
        while self._written_s and self._written_s[0] <= now_s - DAY_S:
            self._written_s.popleft()
        return max(self.per_day - len(self._written_s), 0)

    def allows(self, now_s: float, releasing: bool) -> bool:
        return self.left(now_s) > (0 if releasing else HELD_BACK)

    def spend(self, now_s: float) -> None:
        self._written_s.append(now_s)

    def allowance(self, now_s: float) -> Allowance:
        left = self.left(now_s)
        return Allowance(
            per_day=self.per_day,
            left=left,
            spare=max(left - HELD_BACK, 0),
            written_s=tuple(self._written_s),
        )
