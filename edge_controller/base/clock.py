"""A fixed grid on the monotonic clock, and the time of day."""

import asyncio
import math
import time


def time_of_day_s() -> float:
    """From local midnight."""
    now = time.localtime()
    return 3600 * now.tm_hour + 60 * now.tm_min + now.tm_sec


class Grid:
    """Ticks at whole multiples of the period, plus a phase, so that delays never add up."""

    def __init__(self, period_s: float, phase_s: float = 0.0) -> None:
        self.period_s = period_s
        self._phase_s = phase_s
        self._tick: int | None = None

    async def wait(self) -> int:
        """Sleep until the next tick that is still ahead. Returns how many were missed."""
        ahead = math.floor((time.monotonic() - self._phase_s) / self.period_s) + 1
        due = ahead if self._tick is None else self._tick + 1
        self._tick = max(ahead, due)
        await asyncio.sleep(self._tick * self.period_s + self._phase_s - time.monotonic())
        return self._tick - due
