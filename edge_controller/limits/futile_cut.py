"""Withdraw a cut that does not move the voltage, or cannot bring it within its limit.

A site sees what the whole group's cuts buy, since they all answer the same voltage. It judges from
means over windows. Clouds and taps can mislead it, so the withdrawal is a test too: if the voltage
then rises as it would where cuts work, the cut comes back at once.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from edge_controller.api import Parameters
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.gains import is_regulated
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit

# Of voltage for each per unit of watts. The volt-watt curve gives all the watts for 0.04.
WORTHWHILE_PU = 0.04
_STIFF_PU = 0.005
_NOISE_PU = 0.001
# Of rated watts.
_BITING_PU = 0.03
_RESTING_PU = 0.02
_TELLING_PU = 0.05
_DEEP_PU = 0.25
_SUNNY = 0.8  # of the output before the cut
# In windows.
_STALLS = 2
_MEASURING = 5
_CALM = 3

_REST_S = (900.0, 7200.0)  # it doubles with each failure
_PATIENCE_S = 45.0  # with a cut that is known to work, since regulators take that long to settle
_ALARM_STAYS_S = 60.0


class _Point(NamedTuple):
    v_pu: float
    p_pu: float


@dataclass(slots=True)
class _Cut:
    top: _Point  # the highest voltage and output since it began
    lowest_v_pu: float = math.inf
    worked: bool = False  # it has brought the voltage to the target
    stalls: int = 0
    short_since_s: float = math.inf


@dataclass(slots=True)
class _Rest:
    began: _Point
    top_p_pu: float
    reach_pu: float  # the output that another try could get down to
    earliest_s: float
    latest_s: float
    windows: int = 0
    calm: int = 0
    sensitivity_pu: float = 0.0


class FutileCut(Limit):
    def __init__(
        self, parameters: Parameters, limit_pu: float, planned_pu: float | None, in_group: bool
    ) -> None:
        """`planned_pu` is how far the plan says that the group's watts move this voltage."""
        self._limit_pu = limit_pu + parameters.slack_pu + _NOISE_PU / 2
        self._target_pu = parameters.target_high_pu + parameters.slack_pu
        self._agreed_pu = parameters.lowest_cap_pu
        self._group_floor_pu = parameters.lowest_peer_cap_pu if in_group else -math.inf
        self._cycles = math.ceil(
            max(4.0, 1.5 * (parameters.response_s + parameters.period_s)) / parameters.period_s
        )
        self._planned = (planned_pu or 0.0) >= WORTHWHILE_PU
        self._tap_is_cheaper = is_regulated(parameters) and not self._planned
        self._proved = False  # by a withdrawal
        self._count, self._sum_v_pu, self._sum_p_pu = 0, 0.0, 0.0
        self._last: _Point | None = None
        self._cut: _Cut | None = None
        self._rest: _Rest | None = None
        self._failures = 0
        self._beyond = False
        self._beyond_until_s = -math.inf

    def take_over(self, old: Self) -> None:
        if (old._limit_pu, old._agreed_pu) == (self._limit_pu, self._agreed_pu):
            self._rest, self._failures, self._proved = old._rest, old._failures, old._proved
            self._beyond_until_s = old._beyond_until_s

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        self._beyond &= decision.law is not None
        if not decision.stepped or (pcc := image.pcc) is None:
            return decision
        if self._rest:
            if mean := self._window(pcc.v_high_pu, pcc.p_pu):
                self._watch_rest(self._rest, mean, image.now_s)
        elif decision.floor_pu < 1 and 1 > image.cap_pu < pcc.p_pu + _BITING_PU:
            self._watch_cut(_Point(pcc.v_high_pu, pcc.p_pu), image)
        elif self._cut:
            self._start_anew()
        if self._rest:
            decision.cap_pu = decision.floor_pu = 1.0
        self._beyond = image.now_s < self._beyond_until_s
        return decision

    def alarms(self) -> list[Alarm]:
        return [alarm("cause-upstream")] if self._rest and self._beyond else []

    def _start_anew(self) -> None:
        self._cut = self._last = None
        self._count, self._sum_v_pu, self._sum_p_pu = 0, 0.0, 0.0

    def _window(self, v_pu: float, p_pu: float) -> _Point | None:
        """The means, at the end of each."""
        self._count += 1
        self._sum_v_pu += v_pu
        self._sum_p_pu += p_pu
        if self._count < self._cycles:
            return None
        mean = _Point(self._sum_v_pu / self._count, self._sum_p_pu / self._count)
        self._count, self._sum_v_pu, self._sum_p_pu = 0, 0.0, 0.0
        return mean

    def _watch_cut(self, now: _Point, image: ProcessImage) -> None:
        cut = self._cut = self._cut or _Cut(_Point(0.0, now.p_pu))
        if (mean := self._window(*now)) is None:
            return
        last, self._last = self._last, mean
        cut.top = _Point(max(cut.top.v_pu, mean.v_pu), max(cut.top.p_pu, mean.p_pu))
        cut.lowest_v_pu = min(cut.lowest_v_pu, mean.v_pu)
        cut.worked |= mean.v_pu <= self._target_pu and cut.top.p_pu - mean.p_pu > _TELLING_PU
        floor_pu = max(self._agreed_pu, _lowest_cap_pu(image))
        stalled = last is not None and _at_best_pu(last, mean, floor_pu) > self._target_pu
        cut.stalls = cut.stalls + 1 if stalled or self._too_dear(mean) else 0
        if cut.stalls < _STALLS:
            cut.short_since_s = math.inf
            return
        if not self._moves(cut, mean, floor_pu):
            self._withdraw(cut, mean, floor_pu, image.now_s)
        elif self._agreed_pu > 0 or not self._falls_short(cut, mean, floor_pu):
            cut.short_since_s = math.inf  # or its owner has agreed to that cost
        elif image.now_s - cut.short_since_s > _PATIENCE_S * self._trusted:
            spent = self._is_spent(mean, floor_pu)
            self._withdraw(cut, mean, mean.p_pu if spent else floor_pu, image.now_s)
        else:
            cut.short_since_s = min(cut.short_since_s, image.now_s)

    @property
    def _trusted(self) -> bool:
        return self._planned or self._proved or bool(self._cut and self._cut.worked)

    def _moves(self, cut: _Cut, now: _Point, floor_pu: float) -> bool:
        """Taps and the rising sun can hide that, so only a flat voltage refutes a trusted cut."""
        depth_pu = cut.top.p_pu - now.p_pu
        at_floor = now.p_pu < floor_pu + _RESTING_PU
        if self._trusted:
            still = cut.top.v_pu - cut.lowest_v_pu < _NOISE_PU  # which tells sooner
            tells = depth_pu > (1.5 if still else 2) * _DEEP_PU or (
                at_floor and not self._agreed_pu
            )
        else:
            tells = depth_pu > _TELLING_PU or at_floor
        moved_pu = cut.top.v_pu - (cut.lowest_v_pu if self._trusted else now.v_pu)
        return not tells or moved_pu > max(_STIFF_PU * depth_pu, _NOISE_PU)

    def _falls_short(self, cut: _Cut, now: _Point, floor_pu: float) -> bool:
        beyond = now.v_pu > self._limit_pu
        if self._is_spent(now, floor_pu):
            off_target = not self._trusted and now.v_pu > self._target_pu + _NOISE_PU
            return beyond or off_target or self._too_dear(now)
        return beyond and not self._trusted and cut.top.p_pu - now.p_pu > _DEEP_PU

    def _is_spent(self, now: _Point, floor_pu: float) -> bool:
        return now.p_pu < max(floor_pu, self._group_floor_pu) + _RESTING_PU

    def _too_dear(self, now: _Point) -> bool:
        """The group gives all that it may for this site's sake, where a tap or two would do."""
        asking = now.v_pu > self._target_pu - 2 * _NOISE_PU
        return self._tap_is_cheaper and asking and self._is_spent(now, 0.0)

    def _withdraw(self, cut: _Cut, now: _Point, reach_pu: float, now_s: float) -> None:
        rest_s = min(_REST_S[0] * 2**self._failures, _REST_S[1])
        earliest_s = now_s + (rest_s / 8 if self._failures else 0.0)
        self._rest = _Rest(now, cut.top.p_pu, reach_pu, earliest_s, now_s + rest_s)
        self._failures, self._proved = min(self._failures + 1, 10), False
        self._start_anew()

    def _watch_rest(self, rest: _Rest, now: _Point, now_s: float) -> None:
        rest.windows += 1
        risen_pu, given_pu = now.v_pu - rest.began.v_pu, now.p_pu - rest.began.p_pu
        if rest.windows <= _MEASURING and given_pu > _TELLING_PU:
            rest.sensitivity_pu = risen_pu / given_pu if risen_pu > _NOISE_PU else 0.0
        calm = now.v_pu < self._target_pu and now.p_pu > _SUNNY * rest.top_p_pu
        rest.calm = rest.calm + 1 if calm else 0
        if beyond := now.v_pu > self._limit_pu:
            self._beyond_until_s = now_s + _ALARM_STAYS_S
        if rest.calm >= _CALM:  # the cause has gone
            self._rest, self._failures = None, 0
        elif beyond and now_s >= rest.earliest_s and self._would_work(rest, now):
            self._rest, self._proved = None, True
        elif now_s >= rest.latest_s:
            self._rest = None

    def _would_work(self, rest: _Rest, now: _Point) -> bool:
        sensitivity_pu = rest.sensitivity_pu
        if self._agreed_pu > 0:
            return sensitivity_pu > _STIFF_PU
        if self._tap_is_cheaper and rest.reach_pu == rest.began.p_pu:
            return False
        enough_pu = self._limit_pu if sensitivity_pu >= WORTHWHILE_PU else self._target_pu
        return now.v_pu - sensitivity_pu * (now.p_pu - rest.reach_pu) < enough_pu


def _at_best_pu(last: _Point, now: _Point, floor_pu: float) -> float:
    """Where the voltage would end if the cut went on to the floor, buying what it buys now."""
    fallen_pu = last.p_pu - now.p_pu
    if fallen_pu < _RESTING_PU:
        return min(last.v_pu, now.v_pu, 2 * now.v_pu - last.v_pu)
    return now.v_pu - max(last.v_pu - now.v_pu, 0.0) / fallen_pu * max(now.p_pu - floor_pu, 0.0)


def _lowest_cap_pu(image: ProcessImage) -> float:
    lowest_pu = (r.rating.lowest_cap_pu for i in image.inverters if (r := i.reading) and r.rating)
    return max((cap_pu for cap_pu in lowest_pu if cap_pu < 1), default=0.0)
