"""What the field laws have in common. Equations are numbered as in `docs/study/laws.md`."""

import math
from collections import deque

from edge_controller.api import Inputs, Parameters
from edge_controller.control.gains import clip, loop_gain_for

# A cap above the present output does nothing, so curtailment starts just above the output.
CAP_HEADROOM_PU = 0.02
# And it never runs further below the output than this, so an ignored cap does not wind up.
CAP_LEAD_PU = 0.2
# How fast vars and the cap pass from one law or peer to another, in a cycle at a loop gain of 1.
HANDOVER_SHARE = 0.2
HANDOVER_PU = 0.05

_NOISE_PU = 0.001  # a rise in one second that meter noise alone can cause
_SUN_NOISE_PU = 0.002  # likewise, of the output


class LookAhead:
    """How far beyond each target the voltage is about to be, eq. (1).

    A cloud edge is over before a law that waits for the violation has caught up. It looks
    ahead only while the sun moves, since to chase its own steps unsettles a loop with dead time.
    """

    def __init__(self, parameters: Parameters, horizon_s: float) -> None:
        self._parameters = parameters
        # An inverter that answers within a cycle would have the law chase its own last step.
        beyond_a_cycle_s = max(parameters.response_s - parameters.period_s, 0.0)
        self._horizon_s = min(horizon_s, 1.5 * parameters.response_s, 2.5 * beyond_a_cycle_s)
        # A slope over less than a second would be mostly noise.
        cycles = math.ceil(1 / parameters.period_s)
        self._scale = self._horizon_s / (cycles * parameters.period_s)
        self._recent: deque[Inputs] = deque(maxlen=cycles + 1)
        self._mean_p_pu: float | None = None  # over two of the loop's delays
        self._kept = 1 - loop_gain_for(parameters.period_s, parameters.response_s) / 2
        self.sun_rises = False

    def step(self, inputs: Inputs) -> tuple[float, float]:
        """Above the upper target and below the lower one; negative means inside."""
        self._recent.append(inputs)
        before, p_pu = self._recent[0], inputs.p_pu
        sun_pu = 0.0 if self._mean_p_pu is None else p_pu - self._mean_p_pu
        self._mean_p_pu = p_pu - self._kept * sun_pu
        self.sun_rises, rise_pu, fall_pu = sun_pu > _SUN_NOISE_PU, 0.0, 0.0
        if self.sun_rises:
            rise_pu = self._scale * max(inputs.v_high_pu - before.v_high_pu - _NOISE_PU, 0.0)
        elif sun_pu < -_SUN_NOISE_PU:
            fall_pu = self._scale * max(before.v_low_pu - inputs.v_low_pu - _NOISE_PU, 0.0)
        return (
            inputs.v_high_pu + rise_pu - self._parameters.target_high_pu,
            self._parameters.target_low_pu - inputs.v_low_pu + fall_pu,
        )


def ramped(share: float, wanted: float, parameters: Parameters) -> float:
    """How far the ramp lets a var share move in one cycle. Watts must wait for that."""
    step = parameters.ramp_share_per_s * parameters.period_s
    return clip(wanted, share - step, share + step)
