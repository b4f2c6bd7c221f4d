"""Tell a brief sag or swell, which is the inverter's own business, from a lasting one."""

import math
from typing import Self

from edge_controller.control.decision import Decision
from edge_controller.control.image import Pcc, ProcessImage
from edge_controller.control.ports import Limit

_CONTINUOUS_PU = (0.88, 1.10)  # IEEE 1547's range of continuous operation
_JUMP_PU = 0.05  # in one cycle; the sharpest cloud edge takes several to do that
_WEAKEST_PU = 0.5  # of voltage for each per unit of the site's own vars
# Longer than a momentary sag or swell (3 s), and time enough to act before a trip (13 s).
_BRIEF_S = 4.0


class Transient(Limit):
    def __init__(self, limits_pu: tuple[float, float], period_s: float) -> None:
        (self._min_pu, self._max_pu), self._period_s = limits_pu, period_s
        self._sag_s = self._swell_s = _BRIEF_S - period_s / 2
        # Under limits as wide as EN 50160's, a plain violation is no transient.
        self._top_pu = max(_CONTINUOUS_PU[1], self._max_pu + _JUMP_PU)
        self._bottom_pu = min(_CONTINUOUS_PU[0], self._min_pu - _JUMP_PU)
        self._calm: Pcc | None = None
        self._since_s: float | None = None
        self._calm_q_pu, self._pausing = 0.0, False

    def allow_for(self, refresh_s: float) -> None:
        """A late reading shows a brief sag until the next, and vars against it would do harm.

        To act on a brief swell does none, and a lasting one cannot wait for a second reading.
        """
        if refresh_s > self._period_s:
            self._sag_s = math.ceil(_BRIEF_S / refresh_s) * refresh_s + self._period_s / 2
            self._swell_s = self._swell_s if refresh_s < _BRIEF_S else 0.0

    def take_over(self, old: Self) -> None:
        """Or a voltage that has long been high would pass for a swell once more."""
        self._calm, self._calm_q_pu, self._since_s = old._calm, old._calm_q_pu, old._since_s

    def pauses_law(self, image: ProcessImage) -> bool:
        passing = image.pcc is not None and self._passing(
            image.pcc, image.power_pu.imag, image.now_s
        )
        # A sign test's own steps can look like a swell. It holds the law in any case.
        self._pausing = passing and not image.testing_sign
        return self._pausing

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        if self._pausing:
            decision.cause = "and holds for a brief sag or swell"
        return decision

    def _passing(self, pcc: Pcc, q_pu: float, now_s: float) -> bool:
        if (self._min_pu <= pcc.v_low_pu and pcc.v_high_pu <= self._max_pu) or not self._jumped(
            pcc, q_pu
        ):
            self._since_s = None
        elif self._since_s is None:
            self._since_s = now_s
        if self._since_s is not None:
            brief_s = self._swell_s if pcc.v_high_pu > self._max_pu else self._sag_s
            if now_s - self._since_s < brief_s:
                return True
        self._calm, self._calm_q_pu = pcc, q_pu
        return False

    def _jumped(self, pcc: Pcc, q_pu: float) -> bool:
        """Beyond a limit. A jump that the site's vars explain does not count."""
        calm, own_pu = self._calm or pcc, _WEAKEST_PU * (q_pu - self._calm_q_pu)
        high_pu = max(min(calm.v_high_pu + _JUMP_PU + max(own_pu, 0), self._top_pu), self._max_pu)
        low_pu = min(max(calm.v_low_pu - _JUMP_PU + min(own_pu, 0), self._bottom_pu), self._min_pu)
        return pcc.v_low_pu < low_pu or pcc.v_high_pu > high_pu
