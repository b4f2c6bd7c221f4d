"""Per-unit values against the time of day."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Series:
    times_s: Sequence[float]  # from midnight, rising
    values_pu: Sequence[float]
    about: str = field(default="", compare=False)  # one line on how its file was understood

    def at(self, time_s: float) -> float:
        """Linear between samples. Outside their span, the nearest one."""
        after = bisect.bisect(self.times_s, time_s)
        if after in (0, len(self.times_s)):
            return self.values_pu[max(after - 1, 0)]
        start_s, end_s = self.times_s[after - 1 : after + 1]
        first, last = self.values_pu[after - 1 : after + 1]
        return first + (last - first) * (time_s - start_s) / (end_s - start_s)

    def sun_at(self, time_s: float) -> float:
        """A record of sunshine leaves out the night."""
        return self.at(time_s) if self.times_s[0] <= time_s <= self.times_s[-1] else 0.0

    def shines_between(self, start_s: float, end_s: float) -> bool:
        within = slice(bisect.bisect(self.times_s, start_s), bisect.bisect(self.times_s, end_s))
        return any((self.sun_at(start_s), self.sun_at(end_s), *self.values_pu[within]))
