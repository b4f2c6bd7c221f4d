"""How a row of inverters turns sun, voltage and set-points into power. All in per unit of kVA."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from sim_plant import ieee1547
from sim_plant.ieee1547 import Array
from sim_plant.scenario import InverterSettings

RESTART_S = 2.0  # out of standby
_LN_10 = math.log(10)  # time constants in a response to 90 %


class RemoteSetting:
    """One set-point on each inverter, with its revert timer and dead time. NaN is "disabled"."""

    def __init__(self, count: int, dead_steps: float) -> None:
        self._value = np.full(count, np.nan)
        self._after = np.full(count, np.nan)
        self.remaining_s = np.full(count, np.inf)
        self.deaf, self.timer_runs = np.zeros(count, bool), np.ones(count, bool)
        self._older_share = dead_steps % 1
        depth = math.floor(dead_steps) + 2
        self._history = deque([self._value.copy()] * depth, maxlen=depth)

    def write(
        self, k: int, value_pu: float | None, revert_s: float = 0, after_pu: float | None = None
    ) -> None:
        """Hold `value_pu` for `revert_s` (0 is for ever), then `after_pu`. None disables."""
        if self.deaf[k]:
            return
        self._value[k] = np.nan if value_pu is None else value_pu
        self._after[k] = np.nan if after_pu is None else after_pu
        self.remaining_s[k] = revert_s if revert_s and value_pu is not None else np.inf

    def revert_to(self, k: int, after_pu: float | None) -> None:
        if not self.deaf[k]:
            self._after[k] = np.nan if after_pu is None else after_pu

    def clear(self, which: np.ndarray) -> None:
        self._value[which], self.remaining_s[which] = np.nan, np.inf

    @property
    def values_pu(self) -> Array:
        return self._value.copy()

    def enabled(self, k: int) -> bool:
        return not math.isnan(self._value[k])

    def advance(self, step_s: float) -> list[tuple[Array, float]]:
        """The values that act during this step, each with its share of the step in seconds."""
        self._history.append(self._value.copy())
        self.remaining_s -= step_s * self.timer_runs
        expired = self.remaining_s < 1e-6
        if np.count_nonzero(expired):
            self._value[expired] = self._after[expired]
            self.remaining_s[expired] = np.inf
        older_s = self._older_share * step_s
        newer = self._history[1], step_s - older_s
        return [(self._history[0], older_s), newer] if older_s else [newer]


class Standby:
    """Some inverters switch off under a low limit, and take time to start again."""

    def __init__(self, count: int) -> None:
        # The limits under which it does so: by its make, and by a fault.
        self._habit_pu, self._fault_pu = np.zeros(count), np.zeros(count)
        self._in_use = False  # most plants can skip the work
        self.on = np.zeros(count, bool)
        self._left_s = np.zeros(count)

    def by_habit(self, k: int, under_pu: float) -> None:
        self._habit_pu[k] = under_pu
        self._in_use |= under_pu > 0

    def by_fault(self, under_pu: Array) -> None:
        self._fault_pu = under_pu
        self._in_use |= bool(under_pu.any())

    def advance(self, limit_pu: Array, step_s: float) -> None:
        if self._in_use:
            under = limit_pu < np.maximum(self._habit_pu, self._fault_pu)
            self.on = under | (self._left_s > 1e-6)
            self._left_s = np.where(under, RESTART_S, self._left_s - step_s)


class Inverters:
    """Set-points are followed with a dead time and a lag. A passing cloud acts at once."""

    def __init__(self, count: int, settings: InverterSettings, step_s: float) -> None:
        self._settings = settings
        self._step_s = step_s
        self.vars = RemoteSetting(count, settings.dead_time_s / step_s)
        self.cap = RemoteSetting(count, settings.dead_time_s / step_s)
        # Another master's limit, where there are no registers for it to write to. NaN is none.
        self.ceiling_pu = np.full(count, np.nan)
        self.export_cap_pu = np.ones(count)  # its own, which any enabled limit outranks
        self.standby = Standby(count)
        self.protection = ieee1547.Protection(count)
        self._curves = [(ieee1547.DEFAULT_CURVES, np.ones(count, bool))]  # each with who has it
        self.volt_var_on = np.full(count, settings.curves)
        self.volt_watt_on = np.full(count, settings.curves)
        self.var_per_watt = np.full(count, np.nan)  # a fixed power factor, where one is on
        self.connected = np.ones(count, dtype=bool)
        self.stopped = np.zeros(count, dtype=bool)  # by a fault
        self.var_sign = np.ones(count)  # of what it makes of a set-point
        self._q_pu = np.zeros(count)
        self._cap_pu = np.ones(count)
        self._volt_watt_pu = np.ones(count)

    def retune(self, curves: ieee1547.Curves, which: Sequence[bool]) -> None:
        """The others keep the curves that they have."""
        chosen = np.array(which, bool)
        groups = [*((old, have & ~chosen) for old, have in self._curves), (curves, chosen)]
        self._curves = [(each, have) for each, have in groups if have.any()]

    def advance(self, v_pu: Array, available_pu: Array) -> tuple[Array, Array]:
        """P and Q at the end of a step that began at the voltage `v_pu`."""
        settings, step_s = self._settings, self._step_s
        if settings.trips:
            self.protection.advance(v_pu, step_s)

        for cap_pu, span_s in self.cap.advance(step_s):
            limit_pu = np.fmin(cap_pu, self.ceiling_pu)
            wanted_pu = np.where(np.isnan(limit_pu), self.export_cap_pu, limit_pu)
            self._cap_pu = _follow(self._cap_pu, wanted_pu, span_s, settings.lag_s)
        self.standby.advance(limit_pu, step_s)
        for curves, have in self._curves:
            wanted_pu = np.where(self.volt_watt_on, np.interp(v_pu, *curves.volt_watt), 1.0)
            lag_s = curves.watt_response_s / _LN_10
            next_pu = _follow(self._volt_watt_pu, wanted_pu, step_s, lag_s)
            np.copyto(self._volt_watt_pu, next_pu, where=have)
        p_pu = np.minimum(np.minimum(available_pu, self._cap_pu), self._volt_watt_pu)
        p_pu = np.minimum(p_pu, self.protection.ramp_pu)
        p_pu *= self.connected & ~(self.stopped | self.standby.on)

        for q_pu, span_s in self.vars.advance(step_s):
            self._q_pu = self._next_q_pu(v_pu, p_pu, q_pu, span_s)
        capability_pu = ieee1547.var_capability_pu(p_pu)
        q_pu = self._q_pu.clip(-capability_pu, capability_pu)
        # Vars have priority inside the kVA circle.
        return np.minimum(p_pu, np.sqrt(1 - q_pu**2)), q_pu

    def _next_q_pu(self, v_pu: Array, p_pu: Array, set_pu: Array, span_s: float) -> Array:
        """The var modes exclude each other, and here a set-point comes first and the curve last."""
        fixed_pu = np.where(np.isnan(set_pu), self.var_per_watt * p_pu, self.var_sign * set_pu)
        free = np.isnan(fixed_pu)
        fixed_pu[free] = 0.0
        wanted_pu = np.minimum(np.maximum(fixed_pu, -ieee1547.VAR_MAX_PU), ieee1547.VAR_MAX_PU)
        q_pu = _follow(self._q_pu, wanted_pu, span_s, self._settings.lag_s)
        if np.count_nonzero(on_curve := free & self.volt_var_on):
            for curves, have in self._curves:
                curve_pu = np.interp(v_pu, *curves.volt_var)
                lag_s = curves.var_response_s / _LN_10
                q_pu = np.where(on_curve & have, _follow(self._q_pu, curve_pu, span_s, lag_s), q_pu)
        return q_pu


def _follow(value: Array, target: Array, span_s: float, lag_s: float) -> Array:
    """A first-order lag, exact for a target that stands still over the span."""
    return target + (value - target) * (math.exp(-span_s / lag_s) if lag_s else 0.0)
