"""What `local` and `neighbour` both do. Equations are numbered as in `docs/laws.md`."""

import math
from collections import deque

from edge_controller.laws.interface import Tuning, View

# A cap above the present output does nothing, so curtailment starts just above the output.
CAP_HEADROOM_PU = 0.02
# And it never runs further below the output than this, so an ignored cap does not wind up.
CAP_LEAD_PU = 0.2
# How fast vars and the cap pass from one law or peer to another, in a cycle at a pace of 1.
HANDOVER_SHARE = 0.2
HANDOVER_PU = 0.05

_NOISE_PU = 0.001  # a rise in one second that meter noise alone can cause


class LookAhead:
    """How far beyond each target the voltage is about to be, eq. (1).

    A cloud edge is over before a law that waits for the violation has caught up.
    """

    def __init__(self, tuning: Tuning, horizon_s: float) -> None:
        self._tuning = tuning
        # An inverter that answers at once would have the law chase its own last step.
        self._horizon_s = min(horizon_s, 1.5 * tuning.response_s)
        # A slope over less than a second would be mostly noise.
        cycles = math.ceil(1 / tuning.period_s)
        self._span_s = cycles * tuning.period_s
        self._views: deque[View] = deque(maxlen=cycles + 1)

    def step(self, view: View) -> tuple[float, float]:
        """Above the upper target and below the lower one; negative means inside."""
        self._views.append(view)
        before = self._views[0]
        scale = self._horizon_s / self._span_s
        rise_pu = scale * max(view.v_high_pu - before.v_high_pu - _NOISE_PU, 0.0)
        fall_pu = scale * max(before.v_low_pu - view.v_low_pu - _NOISE_PU, 0.0)
        return (
            view.v_high_pu + rise_pu - self._tuning.high_pu,
            self._tuning.low_pu - view.v_low_pu + fall_pu,
        )
