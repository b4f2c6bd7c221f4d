"""Notice a slow inverter's wrong var sign from its own steps, since a trial takes five writes.

Steps that the voltage goes against may only be chasing a rising source. So they earn one release,
and the proof is that the voltage gets better without the vars, and worse as they return.
"""

import math
from dataclasses import dataclass

from edge_controller.limits.slow_steps import Moment

_TELLING_PU = 0.002  # of voltage
_SUN_PU = 0.03  # of watts; a larger change may be what moved the voltage
_CIRCLE_FROM_PU, _CIRCLE_PU = 0.85, 0.1  # the watts that full vars can take
_TELLING_SHARE = 0.15
_REST_S = 3600.0


@dataclass(frozen=True, slots=True)
class _Step:
    by: float
    before: Moment
    trial: bool


class SlowSign:
    def __init__(self) -> None:
        self._step: _Step | None = None
        self._against = 0.0  # the share by which steps in a row have gone the wrong way
        self._rest_until_s = -math.inf
        self._better_without = False
        self.wrong = False

    def wants_release(self, held: float, at: Moment) -> bool:
        if (step := self._step) and at.now_s - step.before.now_s >= step.before.settle_s:
            self._step = None
            self._judge(step, at)
        due = self._against > min(abs(held), 0.5) - 1e-9 and at.now_s >= self._rest_until_s
        needed = (at.over_pu if held < 0 else at.under_pu) > 0
        return bool(held) and due and needed and not self._step

    def stepped(self, by: float, at: Moment, trial: bool) -> None:
        self._step = _Step(by, at, trial)
        if trial:
            self._against, self._rest_until_s = 0.0, at.now_s + _REST_S

    def _judge(self, step: _Step, at: Moment) -> None:
        before, confirms, self._better_without = step.before, self._better_without, False
        risen_pu, more_pu = at.over_pu - before.over_pu, at.p_pu - before.p_pu
        if risen_pu * step.by > 0 and abs(risen_pu) > _TELLING_PU:
            self._against = 0.0
            return
        circle_pu = _CIRCLE_PU * (min(at.p_pu, before.p_pu) > _CIRCLE_FROM_PU)
        sun = more_pu * risen_pu > 0 and abs(more_pu) > _SUN_PU
        late = at.now_s - before.now_s > 2 * before.settle_s
        if abs(risen_pu) <= _TELLING_PU or sun or late or abs(more_pu) > _SUN_PU + circle_pu:
            return
        if step.trial:
            self._better_without = abs(step.by) > _TELLING_SHARE
        else:
            self.wrong |= confirms and abs(step.by) > _TELLING_SHARE
            self._against += abs(step.by)
