"""Lower the gain when set-point and voltage swing again and again, with no outside cause."""

import math
from collections import deque
from typing import Self

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit

_SWING = 0.2  # in var share; a tenth of rated watts counts the same
_LESSER_SWING = 0.06  # once the gain is down, what is left is smaller and slower
_SWINGS = 6
_UNEVEN = 1.5  # the longest round trip over the shortest; taps and clouds keep no such beat
# Of voltage in a typical swing. Loops on coupled phases keep no beat, but swing widely.
_FELT_PU, _WIDE_PU = 0.004, 0.012
_JUMP_PU = 0.015
_WEAKEST_PU = 0.5  # of voltage, for each per unit of the site's own power
_LOWEST_GAIN = 0.125
_CALM_S = 3600.0  # after which the gain doubles again


class Oscillation(Limit):
    def __init__(self, period_s: float, response_s: float) -> None:
        self._longest_swing_s = max(60 * period_s, 10 * response_s)
        self._extreme = 0.0
        self._direction = -1
        self._changed_at_s = -math.inf
        self._turns_s: deque[float] = deque(maxlen=_SWINGS)
        self._spans_pu: deque[float] = deque(maxlen=_SWINGS - 1)  # between those turns
        self._low_pu, self._high_pu = math.inf, -math.inf  # since the last
        self._highest_p_pu = 0.0
        # However wrong response_s is, an inverter has followed its cap after this long.
        self._follows_in_s = max(12 * period_s, 3 * response_s, 10.0)
        self._caps: deque[tuple[float, float]] = deque()  # rising, each with when it lapses
        self._seen: tuple[float, complex] | None = None
        self.gain = 1.0

    def take_over(self, old: Self) -> None:
        self.gain, self._changed_at_s = old.gain, old._changed_at_s

    def pauses_law(self, image: ProcessImage) -> bool:
        if image.pcc:
            self._see(image.pcc.v_high_pu, image.power_pu)
        image.gain = self.gain
        return False

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        if decision.stepped and image.pcc:
            self._step(decision, image.pcc.p_pu, image.now_s)
        return decision

    def alarms(self) -> list[Alarm]:
        return [alarm("oscillation", gain=self.gain)] if self.gain < 1 else []

    def _step(self, decision: Decision, p_pu: float, now_s: float) -> None:
        if p_pu > self._highest_p_pu:
            self._highest_p_pu = p_pu
        lowest_cap_pu, dip_pu = (
            self._lowest_cap_pu(decision.cap_pu, now_s),
            self._highest_p_pu - 0.05,
        )
        # Full vars alone can take the output down to 0.9.
        if p_pu < dip_pu and p_pu < min(lowest_cap_pu, 0.9) - 0.05:
            self._forget()

        # A cap above the output moves nothing, however it swings.
        cut_pu = self._highest_p_pu - decision.cap_pu
        effort = decision.var_share - (2 * cut_pu if cut_pu > 0 else 0.0)
        # At its own limit, a site swings its peers.
        effort += decision.request.inject - decision.request.absorb
        advance = (effort - self._extreme) * self._direction
        if advance > 0:
            self._extreme = effort
        elif advance < -(_SWING if self.gain == 1 else _LESSER_SWING):
            if self._turns_s and now_s - self._turns_s[-1] > self._longest_swing_s / self.gain:
                self._forget()
            self._extreme, self._direction = effort, -self._direction
            self._turns_s.append(now_s)
            self._spans_pu.append(self._high_pu - self._low_pu)
            self._low_pu, self._high_pu = math.inf, -math.inf

        if len(self._turns_s) == _SWINGS and self._oscillates():
            self.gain, self._changed_at_s = max(self.gain / 2, _LOWEST_GAIN), now_s
            self._forget()
        elif self.gain < 1 and now_s - self._changed_at_s > _CALM_S:
            self.gain, self._changed_at_s = self.gain * 2, now_s

    def _see(self, v_pu: float, power_pu: complex) -> None:
        """A jump that the site's own P + jQ did not make comes from outside, as from a pump."""
        (last_v_pu, last_power_pu), self._seen = self._seen or (v_pu, power_pu), (v_pu, power_pu)
        self._low_pu = v_pu if v_pu < self._low_pu else self._low_pu
        self._high_pu = v_pu if v_pu > self._high_pu else self._high_pu
        jump_pu = abs(v_pu - last_v_pu)
        if jump_pu > _JUMP_PU and jump_pu > _JUMP_PU + _WEAKEST_PU * abs(power_pu - last_power_pu):
            self._forget()

    def _lowest_cap_pu(self, cap_pu: float, now_s: float) -> float:
        caps = self._caps
        while caps and caps[-1][0] >= cap_pu:
            caps.pop()
        caps.append((cap_pu, now_s + self._follows_in_s))
        while caps[0][1] < now_s:
            caps.popleft()
        return caps[0][0]

    def _oscillates(self) -> bool:
        trips_s = [self._turns_s[k + 2] - self._turns_s[k] for k in range(_SWINGS - 2)]
        even = max(trips_s) <= _UNEVEN * min(trips_s)
        return sorted(self._spans_pu)[_SWINGS // 2 - 1] > (_FELT_PU if even else _WIDE_PU)

    def _forget(self) -> None:
        self._turns_s.clear()
        self._highest_p_pu = 0.0
