"""Notice vars that move the voltage the wrong way.

Watching alone cannot prove it: a droop that follows a rising source looks just the same. So a
suspicion starts a trial while the law is held: the vars go down a little, then further, back
up, and down again. Taking vars away is harmless if their sign is wrong. If it is right, the voltage
says so during the first small step, and the trial ends at once.

A wrong sign can also drive the cap so low that the inverter has no vars left to show it. So a cap
that stays that low earns a trial too, and is lifted a little for it.
"""

import math
from dataclasses import dataclass
from typing import Self

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.gains import clip
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit

_MOVING_SHARE = 0.008  # in one cycle
_TELLING_SHARE = 0.18  # over a run of cycles
_TELLING_PU = 0.002  # of voltage: three times the noise in the difference of two readings
_GLARING_PU = 0.015  # more than a tap or two explain
_SUN_PU = 0.02  # of watts; a larger change may be what moved the voltage
_CIRCLE_PU = 0.1  # of watts that full vars take, growing with their square
_CIRCLE_FROM_PU = 0.85
_NUDGE_SHARE = 0.2
_TRIAL_SHARE = (0.3, 0.55)  # the size of a step: what the ramp allows in three cycles, within these
_TRIAL_STEPS = 3
_ALIKE = 2.5  # the most by which the steps' effects may differ
_REST_S = {"cleared": 600.0, "unclear": 30.0}
_STARVED_PU = 0.2  # of rated watts; below it an inverter need not give full vars
_FED_PU = 0.25
_STARVED_S, _STARVED_REST_S = 15.0, 3600.0


@dataclass(slots=True)
class Sample:
    v_pu: float
    p_pu: float
    var_share: float  # in force when it was taken
    cap_pu: float = 1.0


def _sun_pu(before: Sample, after: Sample) -> float:
    """The change in watts that means sun. On the kVA circle, the vars move them too."""
    on_circle = min(before.p_pu, after.p_pu) > _CIRCLE_FROM_PU
    return _SUN_PU + on_circle * _CIRCLE_PU * abs(after.var_share**2 - before.var_share**2)


def _way(before: Sample, after: Sample) -> int:
    """1 if the voltage followed the vars, -1 if it went against them, 0 if we cannot tell."""
    dv_pu, d_share = after.v_pu - before.v_pu, after.var_share - before.var_share
    follows = dv_pu * d_share > 0
    sun_pu = _sun_pu(before, after) if follows else _SUN_PU
    if abs(dv_pu) < _TELLING_PU or (after.p_pu - before.p_pu) * math.copysign(1, dv_pu) > sun_pu:
        return 0
    return 1 if follows else -1


@dataclass(slots=True)
class _Trial:
    shares: list[float]  # the step in force comes first
    step_from: Sample
    step_ends_s: float
    slopes: list[float]  # of the steps that went the wrong way
    floor_pu: float = 0.0  # for the cap
    waiting: bool = False  # for the watts to rise to that


class Trials:
    def __init__(self, period_s: float, response_s: float, ramp_share_per_s: float) -> None:
        self._step_share = clip(3 * period_s * ramp_share_per_s, *_TRIAL_SHARE)
        self._period_s, self._ramp_share_per_s = period_s, ramp_share_per_s
        self._step_s = (math.ceil(response_s / period_s) + 0.5) * period_s
        self._moving_share = _MOVING_SHARE * min(period_s, 1)
        self._last: Sample | None = None
        self._run_from: Sample | None = None
        self._steady_s = 0.0
        self._mean_p_pu: float | None = None
        self.seen_right = False
        self._rest_until_s = -math.inf
        # A step in the grid can clear a trial by chance. So strong evidence, or any that comes as
        # the vars return, earns another without the rest.
        self._doubt = False
        self._returning_until_s = self._retry_from_s = -math.inf
        self._starved_s, self._starved_rest_until_s = 0.0, -math.inf
        self._trial: _Trial | None = None
        self.wrong = False  # for good: only a changed site file can mend it

    def step(self, sample: Sample, now_s: float) -> float | None:
        """The var share that a trial needs in this cycle, or None to let the law act."""
        last, self._last = self._last or sample, sample
        trial = self._trial
        if trial and trial.waiting:
            if now_s >= trial.step_ends_s:
                self._trial = self._trial_from(sample, now_s, trial.floor_pu)
        elif trial:
            self._judge(trial, last, sample, now_s)
        elif not self.wrong and self._starved(sample, now_s):
            # About the vars that it gives now, so that the voltage moves little.
            size = max(abs(sample.var_share) * sample.p_pu / _STARVED_PU, self._step_share)
            ends_s = now_s + 2 * self._step_s + 1 / self._ramp_share_per_s
            self._trial = _Trial([-min(size, 1.0)], sample, ends_s, [], _FED_PU, waiting=True)
        elif not self.wrong and self._due(last, sample, now_s):
            self._trial = self._trial_from(sample, now_s)
        return self._trial.shares[0] if self._trial else None

    @property
    def floor_pu(self) -> float:
        """The lowest cap at which the trial can work."""
        return self._trial.floor_pu if self._trial else 0.0

    @property
    def on_trial(self) -> bool:
        return self._trial is not None

    def interrupt(self) -> None:
        self._last = self._run_from = self._trial = None
        self._steady_s = 0.0

    def _trial_from(self, sample: Sample, now_s: float, floor_pu: float = 0.0) -> _Trial:
        size = abs(sample.var_share)
        nudged = [size - _NUDGE_SHARE] if size > 2 * _NUDGE_SHARE else []
        low = max(min(size, *nudged, 1.0) - self._step_share, 0.0)
        sizes = [*nudged, low, low + self._step_share, low]
        shares = [math.copysign(size, sample.var_share) for size in sizes]
        return _Trial(shares, sample, now_s + self._step_s, [], floor_pu)

    def _starved(self, sample: Sample, now_s: float) -> bool:
        if sample.cap_pu > _FED_PU:
            self._starved_s = 0.0
        elif sample.cap_pu - _SUN_PU < sample.p_pu < _STARVED_PU and sample.var_share < 0:
            self._starved_s += self._period_s
        return self._starved_s > _STARVED_S and now_s >= self._starved_rest_until_s

    def _due(self, last: Sample, sample: Sample, now_s: float) -> bool:
        due = self._suspect(last, sample, now_s) and now_s >= self._rest_until_s
        mean_pu = sample.p_pu if self._mean_p_pu is None else self._mean_p_pu
        self._mean_p_pu = mean_pu + self._period_s / self._step_s * (sample.p_pu - mean_pu)
        if sample.p_pu > self._mean_p_pu + _SUN_PU:  # a rising sun needs the vars, and hides them
            return False
        if due or not self._doubt or now_s < self._retry_from_s:
            return due
        self._retry_from_s = now_s + _REST_S["unclear"]
        return abs(sample.var_share) > _TELLING_SHARE

    def _suspect(self, last: Sample, sample: Sample, now_s: float) -> bool:
        moved = sample.var_share - last.var_share
        # A run starts where the vars begin to move, which is after the tap change that moves them.
        start = self._run_from
        if start is None or abs(moved) < self._moving_share:
            start = sample
        elif moved * (last.var_share - start.var_share) < 0:
            start = last
        self._run_from = start
        way = _way(start, sample) if abs(sample.var_share - start.var_share) > _TELLING_SHARE else 0
        self.seen_right |= way > 0
        telling = now_s < self._returning_until_s or abs(sample.v_pu - start.v_pu) > _GLARING_PU
        self._doubt = way <= 0 and (self._doubt or (way < 0 and telling))

        # Vars that reached their limit while the sun moved have shown nothing either way.
        steady = abs(sample.p_pu - last.p_pu) < _SUN_PU / 2 and abs(sample.var_share) > 0.9
        self._steady_s = self._steady_s + self._period_s if steady else 0.0
        unproven = not self.seen_right and self._steady_s > self._step_s
        return unproven or (way < 0 and abs(sample.var_share) > _TELLING_SHARE)

    def _judge(self, trial: _Trial, last: Sample, sample: Sample, now_s: float) -> None:
        before = trial.step_from
        dv_pu, d_share = sample.v_pu - before.v_pu, sample.var_share - before.var_share
        # Whatever the cause, a voltage that gets worse without the vars needs them back.
        worse = not trial.slopes and dv_pu * d_share > 0 and abs(dv_pu) >= _TELLING_PU
        if sample.var_share != last.var_share:  # the ramp is still on its way
            trial.step_ends_s = now_s + self._step_s - self._period_s
        if now_s < trial.step_ends_s and not worse:
            return
        way, steady = _way(before, sample), abs(sample.p_pu - before.p_pu) < _SUN_PU
        settled = abs(sample.v_pu - last.v_pu) < max(abs(dv_pu) / 2, _TELLING_PU)
        nudge = len(trial.shares) > _TRIAL_STEPS
        # A cap that was still on its way down spoils the nudge, but not the steps after it.
        fell = sample.p_pu < before.p_pu and abs(sample.p_pu - last.p_pu) < _SUN_PU / 2
        calm = fell or abs(sample.p_pu - before.p_pu) < _sun_pu(before, sample)
        against = bool(d_share) and way < 0 and settled
        if against:
            trial.slopes.append(abs(dv_pu / d_share))
        if len(trial.slopes) == _TRIAL_STEPS:
            self.wrong = max(trial.slopes) < _ALIKE * min(trial.slopes)
        elif against or (nudge and calm and not worse and not way):
            trial.step_from, trial.step_ends_s = sample, now_s + self._step_s
            del trial.shares[0]
            return
        cleared = not trial.slopes and (way > 0 or (steady and not way))
        self.seen_right |= cleared
        self._doubt &= not cleared
        self._rest_until_s = now_s + _REST_S["cleared" if cleared else "unclear"]
        if trial.floor_pu:
            self._starved_s = 0.0
            self._starved_rest_until_s = now_s + (
                _STARVED_REST_S if cleared else _REST_S["unclear"]
            )
        self._returning_until_s = now_s + 2 * self._step_s
        # Or the next trial would take this one's last step for its own first.
        self._retry_from_s = max(self._retry_from_s, self._returning_until_s)
        self.interrupt()
        self._last = self._run_from = sample


class SignTest(Limit):
    """It must come after every other limit that can pause the law."""

    def __init__(self, period_s: float, response_s: float, ramp_share_per_s: float) -> None:
        self._trials = Trials(period_s, response_s, ramp_share_per_s)
        self._share: float | None = None
        self._refresh_s = 0.0

    def allow_for(self, refresh_s: float) -> None:
        self._refresh_s = refresh_s

    def take_over(self, old: Self) -> None:
        self._trials.wrong = old._trials.wrong
        self.trust_like(old)

    def trust_like(self, old: Self) -> None:
        """A sign that is known to be right needs no trial, which would move the voltage."""
        hasty = old._refresh_s < self._refresh_s  # its trials ended before a new reading came
        self._trials.seen_right = old._trials.seen_right and not (old._trials.wrong or hasty)

    def pauses_law(self, image: ProcessImage) -> bool:
        trials, pcc, self._share = self._trials, image.pcc, None
        if pcc and not image.paused:
            share = None  # the largest
            for inverter in image.inverters:
                if inverter.set_point.q_var is not None:
                    larger = share is None or abs(inverter.var_share) > abs(share)
                    share = inverter.var_share if larger else share
            if share is not None and not image.shadow:
                v_pu = (pcc.v_low_pu + pcc.v_high_pu) / 2
                self._share = trials.step(Sample(v_pu, pcc.p_pu, share, image.cap_pu), image.now_s)
        elif pcc or image.blind:
            trials.interrupt()
        image.testing_sign, image.vars_allowed = trials.on_trial, not trials.wrong
        return self._share is not None

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        if self._share is not None:
            decision.var_share, decision.acts = self._share, True
            decision.cap_pu = max(decision.cap_pu, self._trials.floor_pu)
            decision.cause = "to test the sign of its vars"
        return decision

    def alarms(self) -> list[Alarm]:
        return [alarm("var-sign-wrong")] if self._trials.wrong else []
