"""When a write to a slow inverter is worth making, and of what.

Each set-point follows the envelope of the law's wish. It takes hold at once and goes further than
asked, and it lets go only after a wait that grows as the writes run low.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass

from edge_controller.api import Parameters
from edge_controller.control.gains import clip, var_sensitivity_pu
from edge_controller.control.signals import Allowance
from edge_controller.control.write_budget import DAY_S

_HORIZON_S = 8 * 3600.0  # the part of a day in which a feeder needs steering
# Over the root of the writes to hand, so that both a step and its wait shrink as those grow.
_VAR_LEAD, _CAP_LEAD_PU = 1.7, 0.2
_WIDEST_VAR_LEAD, _WIDEST_CAP_LEAD_PU = 0.5, 0.08
# In a pace's waits.
_VARS_STAY, _HARM_COUNTS, _IDLE_CAP_STAYS = 3.0, 2.0, 8.0
_LONGEST_STAY_S, _LONGEST_LOSS_S = 7200.0, 1800.0
_BITING_PU = 0.02
_NEAR_PU = 0.025  # inside a target
_SEVERE_PU, _SEVERE_S = 0.015, 3.0  # beyond a target
_TRIP_PU = 0.045  # above the upper target, and still short of a trip
_CURVE_PU = 0.013  # above it, where volt-watt begins
_LEAST_WATT_AUTHORITY_PU = 0.06
_VARS_FROM_PU = 0.1  # of rated watts; below it an inverter has few vars to give


@dataclass(frozen=True, slots=True)
class Pace:
    wait_s: float  # between two writes, if those to hand are to last
    var_lead: float  # how much further than asked a step goes
    cap_lead_pu: float
    thrifty: bool  # the last two hours took nearly as many writes as are left


def pace_for(allowance: Allowance, now_s: float) -> Pace:
    """Yesterday's writes come back as the day goes on, so those that soon will are to hand too."""
    returning = bisect_right(allowance.written_s, now_s - DAY_S + _HORIZON_S)
    writes = max(allowance.spare + min(returning, 2 * allowance.spare), 1)
    recent = len(allowance.written_s) - bisect_right(allowance.written_s, now_s - _HORIZON_S / 4)
    return Pace(
        _HORIZON_S / writes,
        min(_VAR_LEAD / math.sqrt(writes), _WIDEST_VAR_LEAD),
        min(_CAP_LEAD_PU / math.sqrt(writes), _WIDEST_CAP_LEAD_PU),
        recent > 0.7 * writes,
    )


@dataclass(slots=True, kw_only=True)
class Moment:
    """One cycle, as one inverter has it. The settings come with it, so a reload changes them."""

    parameters: Parameters
    pace: Pace
    now_s: float
    over_pu: float  # above the upper target; negative is inside
    under_pu: float  # and below the lower one
    p_pu: float
    spare: int

    @property
    def settle_s(self) -> float:
        """Until a write shows in the readings. No passing reading lasts as long."""
        return max(self.parameters.response_s + self.parameters.period_s, 5.0)

    @property
    def watt_authority_pu(self) -> float:
        return max(self.parameters.watt_authority_pu, _LEAST_WATT_AUTHORITY_PU)

    def stay_s(self, waits: float, longest_s: float = _LONGEST_STAY_S) -> float:
        return clip(waits * self.pace.wait_s, self.settle_s, longest_s)


class _Need:
    """It must last before it earns a write. Two readings are enough if it is severe."""

    def __init__(self) -> None:
        self._since_s, self._first_pu = math.inf, 0.0

    def lasts(self, holds: bool, beyond_pu: float, at: Moment) -> bool:
        if not holds:
            self._since_s = math.inf
        elif self._since_s == math.inf:
            self._since_s, self._first_pu = at.now_s, beyond_pu
        severe = beyond_pu > _SEVERE_PU and beyond_pu != self._first_pu
        return at.now_s - self._since_s >= (_SEVERE_S if severe else at.settle_s)


class VarSteps:
    """Vars cost little, so they come early and stay through clouds."""

    def __init__(self) -> None:
        self._more, self._harm = _Need(), _Need()
        self._written_s = self._harmed_s = -math.inf
        # Held vars can take the voltage past the other limit, as under a deep cloud.
        self._safe = 0.0  # a share a little short of the one that last did so
        self._backed_off = 0.0  # the sign of those vars, until they grow again
        self._easy_s, self._most = 0.0, 0.0  # since the law last needed them, and its most since

    def wait(self, now_s: float) -> None:
        """The sign's trial must show first."""
        self._written_s = now_s

    def step(self, held: float, wish: float, at: Moment) -> float:
        """The share to hold from now on."""
        way = math.copysign(1.0, held or wish)
        size = self._size(abs(held), way * wish, way, at)
        if size == abs(held) or (size and not at.spare):  # only a release is always allowed
            return held
        self._written_s, self._easy_s = at.now_s, 0.0
        return way * size

    def _size(self, held: float, wish: float, way: float, at: Moment) -> float:
        lead, settled = at.pace.var_lead, at.now_s - self._written_s >= at.settle_s
        need_pu, harm_pu = (at.over_pu, at.under_pu) if way < 0 else (at.under_pu, at.over_pu)
        if self._harm.lasts(held > 0 and harm_pu > max(need_pu, 0), harm_pu, at) and settled:
            if not self._backed_off:
                self._safe, self._backed_off = way * max(held - lead, 0.0), way
            self._harmed_s = at.now_s
            size = held - harm_pu / var_sensitivity_pu(at.parameters) - 1.5 * lead
            return size if size > lead / 2 and at.spare else 0.0
        most = 1.0
        if at.now_s - self._harmed_s < at.stay_s(_HARM_COUNTS):
            if self._backed_off == way and need_pu < -_NEAR_PU:  # it waits for the sun to return
                most = held
            elif at.pace.thrifty and way * self._safe >= 0:  # each cloud takes two writes
                most = abs(self._safe)
        short = min(wish, most) > min(held + lead / 8, 0.99) and held < 1
        if self._more.lasts(short and at.p_pu > _VARS_FROM_PU, need_pu, at) and settled:
            self._backed_off = 0.0
            return min(1.0 if wish + 1.5 * lead > 1 else wish + lead, most)
        self._most = max(self._most, wish) if self._easy_s else wish
        enough = self._most + lead if self._most > lead / 8 else 0.0
        easy = held > 0 and (not enough or enough < held - lead / 2)
        self._easy_s = self._easy_s + at.parameters.period_s if easy else 0.0
        return enough if self._easy_s >= at.stay_s(_VARS_STAY) else held


class CapSteps:
    """A cap is a ceiling. It costs nothing under a cloud, so only its time at work counts."""

    def __init__(self) -> None:
        self._cut, self._hurry = _Need(), _Need()
        self._written_s = self._cut_s = -math.inf
        self._cuts = 0  # in quick succession
        self._lost_s = self._idle_s = 0.0
        self._mean_pu, self._cycles = 1.0, 0  # of the law's wish, while that loss grew
        self._cut_since_withdrawn = False

    def wait(self, at: Moment) -> None:
        """Vars that are on their way may do, unless a trip is near."""
        if at.over_pu < _TRIP_PU:
            self._written_s = at.now_s

    def lowest_pu(self, held_pu: float, at: Moment, spared_pu: float = 0.0) -> float:
        """As far as the site's own voltage justifies the next cut. A law must not wind past it."""
        from_pu, over_pu = min(held_pu, at.p_pu), at.over_pu - spared_pu
        if at.now_s - self._written_s < at.settle_s:
            return min(held_pu, 0.999)
        if over_pu <= 0:
            return min(held_pu, at.p_pu + _BITING_PU, 0.999)
        # Where few sites cut, a step buys less than the plan says.
        again = self._cuts if at.now_s - self._cut_s < 6 * at.settle_s else 0
        step_pu = (1 + again) * (over_pu / at.watt_authority_pu + at.pace.cap_lead_pu / 2)
        return clip(from_pu - step_pu, 0.0, 0.999)

    def step(self, held_pu: float, wish_pu: float, floor_pu: float, at: Moment) -> float:
        """The cap to hold from now on. A floor of 1 withdraws the cut."""
        withdrawn = floor_pu == 1
        self._cut_since_withdrawn &= withdrawn
        cap_pu = self._lowered(held_pu, wish_pu, floor_pu, at)
        if cap_pu < held_pu:
            again = at.now_s - self._cut_s < 6 * at.settle_s
            self._cuts, self._cut_s = min(self._cuts * again + 1, 3), at.now_s
            self._cut_since_withdrawn = withdrawn
        elif held_pu < 1:
            cap_pu = self._raised(held_pu, wish_pu, at, withdrawn)
        if cap_pu != held_pu:
            self._written_s, self._lost_s, self._idle_s = at.now_s, 0.0, 0.0
        return cap_pu

    def _lowered(self, held_pu: float, wish_pu: float, floor_pu: float, at: Moment) -> float:
        lead_pu = at.pace.cap_lead_pu
        if floor_pu == 1:  # the curve is steep, and a step all the way to it would overshoot
            wish_pu, floor_pu = max(wish_pu, self.lowest_pu(held_pu, at, _CURVE_PU)), 0.0
        # A peer's request wavers as the others raise their caps.
        slack_pu = lead_pu if held_pu < 1 and at.over_pu < 0 else lead_pu / 4
        cuts = max(wish_pu, floor_pu) < min(held_pu, at.p_pu) - slack_pu
        due = self._cut.lasts(cuts, at.over_pu, at) and at.now_s - self._written_s >= at.settle_s
        return max(wish_pu - lead_pu, floor_pu) if due and at.spare else held_pu

    def _raised(self, held_pu: float, wish_pu: float, at: Moment, withdrawn: bool) -> float:
        lead_pu, period_s = at.pace.cap_lead_pu, at.parameters.period_s
        if at.p_pu < held_pu - _BITING_PU:
            self._idle_s = self._idle_s + period_s if wish_pu >= 1 else 0.0
            return 1.0 if self._idle_s >= at.stay_s(_IDLE_CAP_STAYS) else held_pu
        self._idle_s = 0.0
        self._cycles = self._cycles + 1 if self._lost_s else 1
        self._mean_pu += (wish_pu - self._mean_pu) / min(self._cycles, at.stay_s(0.25) / period_s)
        cap_pu = 1.0 if self._mean_pu > 1 - lead_pu / 2 else self._mean_pu - lead_pu / 2
        gain_pu = cap_pu - held_pu
        worth = cap_pu == 1 or gain_pu > lead_pu / 2
        # The more it costs, the sooner it goes.
        self._lost_s = self._lost_s + period_s * max(gain_pu / lead_pu / 2, 1) if worth else 0.0
        hurry = withdrawn and not self._cut_since_withdrawn
        hurried = self._hurry.lasts(hurry and wish_pu > min(held_pu + lead_pu, 0.999), 0.0, at)
        since_s = at.now_s - self._written_s
        if hurried and since_s >= at.settle_s and (wish_pu >= 1 or since_s > 4 * at.settle_s):
            cap_pu = wish_pu
        elif self._lost_s < at.stay_s(1.0, _LONGEST_LOSS_S) or since_s < at.settle_s:
            return held_pu
        if not at.spare:
            return 1.0
        return min(cap_pu, held_pu + max((_TRIP_PU - at.over_pu) / at.watt_authority_pu, 0.2))
