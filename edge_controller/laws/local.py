"""The `local` law: a filtered droop for vars, then an integrator on the watt cap.

`docs/laws.md` gives the equations, numbered as here, and why the gains are what they are.
"""

from typing import ClassVar

from edge_controller.laws.common import CAP_HEADROOM_PU, CAP_LEAD_PU, LookAhead
from edge_controller.laws.interface import NO_REQUEST, Command, Request, Tuning, View, clip

_HORIZON_S = 2.0
_DROOP_WIDTH_PU = 0.022
_DROOP_END_PU = 0.003  # inside the target, so that vars are spent before watts are touched
_VAR_GAIN = 18.0  # var share per per-unit volt, at a pace of 1
_CAP_GAIN = 12.0  # per-unit watts per per-unit volt, at a pace of 1
_RELEASE = 0.5  # letting go more slowly than taking hold damps a loop with dead time
_VARS_SPENT = 0.9


class Local:
    needs_peers: ClassVar[bool] = False

    def __init__(self, tuning: Tuning, in_force: Command) -> None:
        self._tuning = tuning
        self._ahead = LookAhead(tuning, _HORIZON_S)
        self._var_share = in_force.var_share
        self._cap_pu = in_force.cap_pu
        # In a narrow band the two droops meet in the middle and do not overlap.
        self._width_pu = min(_DROOP_WIDTH_PU, (tuning.high_pu - tuning.low_pu) / 2 - _DROOP_END_PU)

    def step(self, view: View, heard: Request) -> tuple[Command, Request]:
        pace = self._tuning.pace
        over_pu, under_pu = self._ahead.step(view)

        droop = self._droop(under_pu) - self._droop(over_pu)  # eq. (2)
        rate = _VAR_GAIN * pace * self._width_pu
        if self._var_share < droop <= 0 or 0 <= droop < self._var_share:
            rate *= _RELEASE
        self._var_share = clip(self._var_share + rate * (droop - self._var_share), -1, 1)  # eq. (3)

        cap_pu = self._cap_pu  # eq. (4)
        if over_pu < 0:
            cap_pu -= _RELEASE * _CAP_GAIN * pace * over_pu
        elif self._var_share <= -_VARS_SPENT and under_pu < 0:  # or it harms a low phase
            wanted_pu = min(cap_pu, view.p_pu + CAP_HEADROOM_PU) - _CAP_GAIN * pace * over_pu
            cap_pu = min(cap_pu, max(wanted_pu, view.p_pu - CAP_LEAD_PU))
        self._cap_pu = clip(cap_pu, self._tuning.lowest_cap_pu, 1)
        return Command(var_share=self._var_share, cap_pu=self._cap_pu), NO_REQUEST

    def _droop(self, beyond_pu: float) -> float:
        """It goes on past 1, so that a large violation is answered sooner."""
        return max(1 + (beyond_pu + _DROOP_END_PU) / self._width_pu, 0.0)
