"""How much power a site could give. A capped inverter does not tell."""

import math
from collections import deque

from edge_controller.control.gains import loop_gain_for

_MARGIN_PU = 0.02
_CREEP_PU = 0.004  # in a cycle at a loop gain of 1; any faster, and the cap saws up and down


class AvailablePower:
    """It is the output, unless a cap or the kVA circle holds that down.

    Then it creeps up from the last one known, or a sun that rose behind a cap would go unseen.
    """

    def __init__(self, period_s: float, response_s: float) -> None:
        # The output takes this long to follow a cap that rises.
        self._caps_pu: deque[float] = deque(maxlen=math.ceil(1.5 * response_s / period_s) + 2)
        self._creep_pu = _CREEP_PU * loop_gain_for(period_s, response_s)
        self._available_pu = 0.0

    def step(self, p_pu: float, ceiling_pu: float) -> float:
        self._caps_pu.append(ceiling_pu)
        held_down = p_pu > min(self._caps_pu) - _MARGIN_PU
        self._available_pu = max(p_pu, min(self._available_pu + self._creep_pu, 1) * held_down, 0.0)
        return self._available_pu
