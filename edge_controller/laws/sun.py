"""What a site's output tells of the clouds. Equations are numbered as in `docs/study/laws.md`."""

from edge_controller.api import Parameters
from edge_controller.control.gains import clip, loop_delay_s

FULL_SUN_PU = 0.95

_FORGET_S = 1800.0  # for the whole rating; a shadow that lasts is taken for the weather
_SMOOTHING = 0.3  # of the loop's delay
_RIPPLE_PU = 0.002  # a slower rise, in a second and over the root of that delay, may be noise
_MARGIN_PU, _WIDEST_PU = 0.0019, 0.012  # likewise for each root second, and at most
_HAZE = 0.1  # a lighter shadow is no cloud
_CALMING_S = 40.0
_REFRESHES, _LONGEST_WAIT_S = 3, 30.0  # vars that outstay the sun pull the voltage low


class Sunshine:
    """Near 1 in the sun and near 0 under a cloud, so that a request outlasts it: eq. (8)."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self.peak_pu = 0.0

    def step(self, p_pu: float, cap_pu: float) -> float:
        p_pu, faded_pu = p_pu if p_pu > 0 else 0.0, self.peak_pu - self._period_s / _FORGET_S
        self.peak_pu = peak_pu = p_pu if p_pu > faded_pu else faded_pu
        # Neither our own cap nor the kVA circle, 0.9 at full vars, is a cloud.
        clear_pu = clip(peak_pu, 0.0, cap_pu if cap_pu < 0.9 else 0.9)
        return ((p_pu + 0.01) / (clear_pu + 0.01)) ** 6 if p_pu < clear_pu else 1.0


class CloudEdges:
    """A cloud's edge is over before a slow inverter has answered it, so prepare: eq. (9)."""

    def __init__(self, parameters: Parameters) -> None:
        delay_s, period_s = loop_delay_s(parameters), parameters.period_s
        self._cycles, self._rate = delay_s / period_s, min(period_s / (_SMOOTHING * delay_s), 1.0)
        self._ripple_pu = _RIPPLE_PU * delay_s**0.5
        self._margin_pu = min(_MARGIN_PU * delay_s**0.5, _WIDEST_PU)
        self._kept = max(1 - period_s / _CALMING_S, 0.0)
        self._p_pu: float | None = None
        self._rise_pu = self._shadow = self._ahead_pu = 0.0
        # The sun may be back long before a late reading says so, and the vars must be there.
        waits_s = min(_REFRESHES * parameters.refresh_s, _LONGEST_WAIT_S)
        self._held = 1 - period_s / max(waits_s, period_s)

    def step(self, p_pu: float, sunshine: float) -> tuple[float, float]:
        """The output one loop delay from now, and the margin to add while clouds are about."""
        before_pu, self._p_pu = p_pu if self._p_pu is None else self._p_pu, p_pu
        self._rise_pu += self._rate * ((p_pu - before_pu) * self._cycles - self._rise_pu)
        ahead_pu = p_pu
        if self._rise_pu > self._ripple_pu and p_pu < FULL_SUN_PU:
            ahead_pu = min(p_pu + self._rise_pu - self._ripple_pu, FULL_SUN_PU)
        if self._held:
            ahead_pu += self._held * max(self._ahead_pu - ahead_pu, 0.0)
            self._ahead_pu = ahead_pu
        shadow = self._shadow * self._kept
        self._shadow = shadow = shadow if shadow > 1 - sunshine else 1 - sunshine
        return ahead_pu, self._margin_pu * (shadow - _HAZE) if shadow > _HAZE else 0.0
