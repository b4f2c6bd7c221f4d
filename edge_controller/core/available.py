"""How much power a site could give. A capped inverter does not tell."""

import math
from collections import deque

_MARGIN_PU = 0.02


class AvailablePower:
    """It is the output, unless a cap or the kVA circle holds that down; then the last one known.

    A sun that rises behind a cap goes unseen. The voltage then stays low, so the law lifts the cap.
    """

    def __init__(self, period_s: float, response_s: float) -> None:
        # The output takes this long to follow a cap that rises.
        self._caps_pu: deque[float] = deque(maxlen=math.ceil(1.5 * response_s / period_s) + 2)
        self._available_pu = 0.0

    def step(self, p_pu: float, ceiling_pu: float) -> float:
        self._caps_pu.append(ceiling_pu)
        held_down = p_pu > min(self._caps_pu) - _MARGIN_PU
        self._available_pu = max(p_pu, self._available_pu * held_down, 0.0)
        return self._available_pu
