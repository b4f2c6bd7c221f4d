"""Tell a brief sag or swell, which is the inverter's own business, from a lasting one."""

from edge_controller.api import Inputs
from edge_controller.base.control_table import ControlLimits

_CONTINUOUS_PU = (0.88, 1.10)  # IEEE 1547's range of continuous operation
_JUMP_PU = 0.05  # in one cycle; the sharpest cloud edge takes several to do that
_WEAKEST_PU = 0.5  # of voltage for each per unit of the site's own vars
# Longer than a momentary sag or swell (3 s), and time enough to act before a trip (13 s).
_BRIEF_S = 4.0


class Transients:
    def __init__(self, limits: ControlLimits) -> None:
        self._limits = limits
        self._calm: Inputs | None = None
        self._since_s: float | None = None
        self._calm_q_pu = 0.0

    def passing(self, view: Inputs, q_pu: float, now_s: float) -> bool:
        """Whether the laws should stand still. A jump that the site's vars explain is no cause."""
        limits, calm = self._limits, self._calm or view
        # Under limits as wide as EN 50160's, a plain violation is no transient.
        top_pu = max(_CONTINUOUS_PU[1], limits.v_max_pu + _JUMP_PU)
        bottom_pu = min(_CONTINUOUS_PU[0], limits.v_min_pu - _JUMP_PU)
        own_pu = _WEAKEST_PU * (q_pu - self._calm_q_pu)
        high_pu = max(min(calm.v_high_pu + _JUMP_PU + max(own_pu, 0), top_pu), limits.v_max_pu)
        low_pu = min(max(calm.v_low_pu - _JUMP_PU + min(own_pu, 0), bottom_pu), limits.v_min_pu)
        if low_pu <= view.v_low_pu and view.v_high_pu <= high_pu:
            self._since_s = None
        elif self._since_s is None:
            self._since_s = now_s
        if self._since_s is not None and now_s - self._since_s < _BRIEF_S - limits.period_s / 2:
            return True
        self._calm, self._calm_q_pu = view, q_pu
        return False
