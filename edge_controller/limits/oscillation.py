"""Lower the gain when set-point and voltage swing again and again, with no outside cause."""

import math
from array import array
from collections import deque
from typing import NamedTuple, Self

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit
from edge_controller.control.swings import noise_pu, smoothed, swings

_SWING = 0.2  # in var share; a tenth of rated watts counts the same
_LESSER_SWING = 0.06  # once the gain is down, what is left is smaller and slower
_TURNS, _UNEVEN_TURNS = 6, 9  # clouds and taps can make a few wide swings by chance
_UNEVEN = 1.5  # the longest round trip over the shortest; taps and clouds keep no such beat
# Of voltage in a typical swing. Loops on coupled phases keep no beat, but swing widely.
_FELT_PU, _WIDE_PU = 0.004, 0.012
_ABOVE_NOISE = 5.0  # standard deviations
_KEPT = 1024  # readings, at least
_JUMP_PU = 0.015
_WEAKEST_PU = 0.5  # of voltage, for each per unit of the site's own power
_LOWEST_GAIN = 0.125
_CALM_S = 3600.0  # after which the gain doubles again


class _Turn(NamedTuple):
    at_s: float
    readings: int  # until then


class Oscillation(Limit):
    def __init__(self, period_s: float, response_s: float) -> None:
        self._longest_swing_s = max(60 * period_s, 10 * response_s)
        self._extreme = 0.0
        self._direction = -1
        self._changed_at_s = -math.inf
        self._readings_pu, self._count = array("f"), 0
        self._turns: deque[_Turn] = deque(maxlen=_UNEVEN_TURNS)
        self._highest_p_pu, self._withdrawn = 0.0, False
        # However wrong response_s is, an inverter has followed its cap after this long.
        self._follows_in_s = max(12 * period_s, 3 * response_s, 25.0)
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
            # In shadow there is no loop, so whatever swings comes from outside.
            turned = not image.shadow and self._turned(decision, image.pcc.p_pu, image.now_s)
            if turned and self._oscillates():
                self.gain, self._changed_at_s = max(self.gain / 2, _LOWEST_GAIN), image.now_s
                self._forget()
            elif self.gain < 1 and image.now_s - self._changed_at_s > _CALM_S:
                self.gain, self._changed_at_s = self.gain * 2, image.now_s
        return decision

    def alarms(self) -> list[Alarm]:
        return [alarm("oscillation", gain=self.gain)] if self.gain < 1 else []

    def _turned(self, decision: Decision, p_pu: float, now_s: float) -> bool:
        if self._withdrawn != (decision.floor_pu == 1):  # a limit's step, and none of the law's
            self._withdrawn = not self._withdrawn
            self._forget()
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
            if self._turns and now_s - self._turns[-1].at_s > self._longest_swing_s / self.gain:
                self._forget()
            self._extreme, self._direction = effort, -self._direction
            self._turns.append(_Turn(now_s, self._count))
            return True
        return False

    def _see(self, v_pu: float, power_pu: complex) -> None:
        """A jump that the site's own P + jQ did not make comes from outside, as from a pump."""
        (last_v_pu, last_power_pu), self._seen = self._seen or (v_pu, power_pu), (v_pu, power_pu)
        self._readings_pu.append(v_pu)
        self._count += 1
        if len(self._readings_pu) > 2 * _KEPT:
            del self._readings_pu[:-_KEPT]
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
        times_s = [turn.at_s for turn in self._turns][-_TURNS:]
        if len(times_s) < _TURNS:
            return False
        trips_s = [b - a for a, b in zip(times_s, times_s[2:], strict=False)]
        if max(trips_s) <= _UNEVEN * min(trips_s) and self._voltage_swung(_TURNS, _FELT_PU):
            return True
        return len(self._turns) == _UNEVEN_TURNS and self._voltage_swung(_UNEVEN_TURNS, _WIDE_PU)

    def _voltage_swung(self, turns: int, least_pu: float) -> bool:
        """To and fro, over those turns. Its mere range would count noise and steps."""
        readings_pu = self._readings_pu[self._turns[-turns].readings - self._count - 1 :]
        width = max(len(readings_pu) // (3 * (turns - 1)), 1)  # a third of a swing
        least_pu = max(least_pu, _ABOVE_NOISE * noise_pu(self._readings_pu))
        return swings(smoothed(readings_pu, width), least_pu) >= turns - 2

    def _forget(self) -> None:
        self._turns.clear()
        self._highest_p_pu = 0.0
