"""Whether a limit that the registers show is in force. Only the measured watts can tell. No I/O."""

import math

_PLAINLY_PU = 0.05  # of rated watts; IEEE 1547 lets a power reading be that far out
_STEADY_PU = 0.02
_SLOWEST_S = 35.0  # IEEE 1547 allows 30 s to act on a new setting


class CeilingWatch:
    def __init__(self, response_s: float) -> None:
        self.patience_s = max(3 * response_s, 5.0)
        self._limit_pu: float | None = None
        self._begun = self._new = False
        self._since: tuple[float, float] | None = None  # a time, and the output then
        self.in_doubt = False

    def disproves(self, limit_pu: float | None, p_pu: float, delay_s: float, now_s: float) -> bool:
        """Whether the output has stayed plainly above it. `delay_s` is its window and its ramp."""
        if limit_pu != self._limit_pu:
            self._limit_pu, self._since, self._new = limit_pu, None, self._begun
        self._begun = True
        self.in_doubt = limit_pu is not None and p_pu > limit_pu + _PLAINLY_PU
        if not self.in_doubt:
            self._since = None
            return False
        since_s, then_pu = self._since or (now_s, math.inf)
        # Only a limit that has just come can still be pulling the output down.
        if self._since is None or (self._new and p_pu < then_pu - _STEADY_PU):
            self._since = since_s, _ = now_s, p_pu
        return now_s - since_s > max(self.patience_s, _SLOWEST_S * self._new) + delay_s * self._new
