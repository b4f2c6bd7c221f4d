"""Settings that make room at midday and spare the evening, by least squares on the tap model."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from hil_rig.study.advice.levels import VAR_SHARE, Levels
from hil_rig.study.advice.linear import BOTTOM, TOP, TapModel
from hil_rig.study.advice.settings import OFF_LOAD_STEP_PU, Settings
from hil_rig.study.advice.snapshots import Condition, Snapshots, with_commands
from sim_plant.ieee1547 import Array

# The conditions at midday: under the default volt-var curve, with many vars, and with none.
_SUN, _CLOUD, _MANY_VARS, *_NO_VARS = range(6)
# What a per-unit beyond a limit counts for.
_HARM, _STEADY, _CLOUD_EDGE, _NEEDS_VARS = 30.0, 1.0, 0.4, 0.3
# In the same measure: a tap step for each cloud, and a step into the last of a regulator's range.
_TAP_STEP_PU, _END_STEP_PU = 3e-4, 5e-3
_CHANGE = np.array([0.02, 0.2, 0.02, 0.01])  # for 1 pu of set-point, band, R and X
_MOST_VREG_CHANGE_PU, _MOST_R_PU = 0.06, 0.1
_NARROWEST_BAND_STEPS = 2  # or it may hunt
_WORTH_A_VISIT = 0.03  # of the cost that is left, for each regulator that is changed
_WORTH_AN_OUTAGE, _WORTH_A_RUN = 0.02, 0.1  # of the present cost
_SPARE_BELOW = 0.1  # of the limits' width: vars on one phase pull another down
_PASSES = 2
_NUDGE_V = 1e-4
_LEAST_TIGHTENING_PU = 0.001


class Search:
    def __init__(self, feeder: Snapshots, levels: Levels) -> None:
        self._present, limits = feeder.settings, feeder.feeder.scenario.control
        spare_pu = _SPARE_BELOW * (limits.v_max_pu - limits.v_min_pu)
        self._low_pu = limits.v_min_pu + limits.margin_pu + spare_pu
        self._high_pu = limits.v_max_pu - limits.margin_pu
        self._scenario, light = feeder.feeder.scenario, levels.light
        self._values_v, self._no_taps = self._numbers(self._present)
        guarded = [Condition(load) for load in levels.evenings]
        guarded.append(Condition(levels.peaks[0], levels.sun, volt_var=True))
        self._guard, self._guarded = TapModel(feeder, guarded, self._no_taps), range(len(guarded))
        self._conditions = [
            Condition(light, levels.sun, volt_var=True),
            Condition(light, levels.cloud, volt_var=True),
            Condition(light, levels.sun, -VAR_SHARE),
            *(Condition(light, sun) for sun in np.linspace(levels.cloud, levels.sun, 3).tolist()),
        ]
        self._midday = TapModel(feeder, self._conditions, self._no_taps)
        self._bounds_v = self._bounds(np.array([changer.step_pu for changer in feeder.changers]))
        lowest_pu, highest_pu = self._range_pu(self._present)
        self._floor_pu = np.minimum(lowest_pu, limits.v_min_pu)
        self._ceiling_pu = np.maximum(highest_pu, limits.v_max_pu)
        self._present_cost = self._cost(self._values_v, self._no_taps)
        self._passes = _PASSES

    def propose(self) -> Settings | None:
        """None if nothing is clearly better than the present settings."""
        values_v, off_load = self._values_v, self._no_taps
        free = np.ones(len(values_v), bool)
        for _ in range(self._passes):  # the model is right only near where it was made
            values_v, off_load, _ = self._descend(values_v, off_load)
            self._remodel(values_v, off_load)
        self._passes = 0  # later proposals lie close to this one
        values_v, off_load, cost = self._descend(values_v, off_load)
        for k in range(len(free)):  # leave alone those whose change gains little
            fewer, tried_v = free & (np.arange(len(free)) != k), values_v.copy()
            tried_v[k] = self._values_v[k]
            tried_v, tried_cost = self._fit(tried_v, off_load, fewer)
            if tried_cost < cost * (1 + _WORTH_A_VISIT):
                values_v, free, cost = tried_v, fewer, tried_cost
        if cost >= (1 - _WORTH_A_RUN) * self._present_cost:
            return None
        return self._settings(values_v, off_load)

    def tighten(self, tried: Settings, under_pu: Array, over_pu: Array) -> None:
        """By the harm that power flows found in those settings, for each evening and customer."""
        lowest_pu, highest_pu = self._range_pu(tried)
        for k, (under, over) in enumerate(zip(under_pu, over_pu, strict=True)):
            # A tap moves by whole steps, so a smaller shift than the harm may be enough.
            floor_pu = lowest_pu[k] + np.maximum(under / 2, _LEAST_TIGHTENING_PU)
            ceiling_pu = highest_pu[k] - np.maximum(over / 2, _LEAST_TIGHTENING_PU)
            np.maximum(self._floor_pu[k], floor_pu, out=self._floor_pu[k], where=under > 0)
            np.minimum(self._ceiling_pu[k], ceiling_pu, out=self._ceiling_pu[k], where=over > 0)

    def _descend(self, values_v: Array, off_load: Array) -> tuple[Array, Array, float]:
        """Move the off-load taps a step at a time, and fit the regulators to each move."""
        free = np.ones(len(values_v), bool)
        values_v, cost = self._fit(values_v, off_load, free)
        while True:
            moves = self._moves(off_load)
            fits = [self._fit(values_v, moved, free) for moved in moves]
            best = min(range(len(fits)), key=lambda k: fits[k][1], default=None)
            if best is None or fits[best][1] >= cost - _WORTH_AN_OUTAGE * self._present_cost:
                return values_v, off_load, cost
            (values_v, cost), off_load = fits[best], moves[best]

    def _moves(self, off_load: Array) -> list[Array]:
        moves = []
        for tap, step in zip(self._present.taps, np.eye(len(off_load)), strict=True):
            allowed = {round((pu - tap.tap_pu) / OFF_LOAD_STEP_PU) for pu in tap.positions_pu}
            both = off_load + step, off_load - step
            moves += [moved for moved in both if moved @ step in {0, *allowed}]
        return moves

    def _remodel(self, values_v: Array, off_load: Array) -> None:
        changes = self._settings(values_v, off_load).changes_from(self._present)
        feeder = Snapshots(with_commands(self._scenario, [each.command for each in changes]))
        self._midday = TapModel(feeder, self._conditions, off_load)

    def _fit(self, start_v: Array, off_load: Array, free: NDArray[np.bool]) -> tuple[Array, float]:
        low_v, high_v = self._bounds_v
        varied = free[:, None] & (high_v > low_v)

        def filled(tries_v: Array) -> Array:
            values_v = np.repeat(start_v[None], len(tries_v), axis=0)
            values_v[:, varied] = tries_v
            return values_v

        def misses(some_v: Array) -> Array:  # in per cent, which suits the solver's tolerances
            return 100 * self._misses_pu(filled(some_v[None]), off_load).ravel()

        def slopes(some_v: Array) -> Array:
            nudges_v = _NUDGE_V * np.eye(len(some_v) + 1, len(some_v), k=-1)
            found_pu = self._misses_pu(filled(some_v + nudges_v), off_load)
            return np.transpose(100 * (found_pu[1:] - found_pu[0]) / _NUDGE_V)

        found_v = start_v
        if varied.any():
            bounds_v = low_v[varied], high_v[varied]
            fit = least_squares(misses, start_v[varied], slopes, bounds_v, ftol=1e-4, max_nfev=60)
            found_v = filled(fit.x[None])[0]
        return found_v, self._cost(found_v, off_load)

    def _cost(self, values_v: Array, off_load: Array) -> float:
        return float(np.square(self._misses_pu(values_v[None], off_load)).sum())

    def _misses_pu(self, values_v: Array, off_load: Array) -> Array:
        """A row for each try."""
        model, worst = self._midday, self._guard.worst_by_zone
        rest = model.rest(values_v, off_load)
        lowest_pu, highest_pu = self._guarded_pu(values_v, off_load)

        def over(condition: int, taps_of: int) -> Array:
            return worst(model.voltages_pu(condition, rest[TOP, :, taps_of])) - self._high_pu

        def under(condition: int, taps_of: int) -> Array:
            return worst(-model.voltages_pu(condition, rest[BOTTOM, :, taps_of])) + self._low_pu

        beyond_pu = [
            *(_STEADY * over(k, k) for k in (_SUN, _CLOUD, _MANY_VARS)),
            # Advice lowers the voltage, and must not count on vars to hold the lower limit.
            *(_STEADY * under(k, k) for k in (_SUN, _CLOUD, *_NO_VARS)),
            *(_NEEDS_VARS * over(k, k) for k in _NO_VARS),
            _NEEDS_VARS * under(_MANY_VARS, _MANY_VARS),
            _CLOUD_EDGE * over(_SUN, _CLOUD),  # the sun is back before the taps are
            _CLOUD_EDGE * under(_CLOUD, _SUN),
            *(_HARM * worst(self._floor_pu[:, None] - lowest_pu)),
            *(_HARM * worst(highest_pu - self._ceiling_pu[:, None])),
        ]
        travel = rest[TOP, :, _SUN] - rest[TOP, :, _CLOUD]
        changes_pu = _CHANGE * (values_v - self._values_v) / self._values_v[:, :1]
        # One that is left at the end of its range no longer regulates.
        spent = model.near_the_ends(rest[:, :, [_SUN, *_NO_VARS]]).max(axis=(0, 2))
        taps_pu = _TAP_STEP_PU * travel, _END_STEP_PU * spent
        return np.hstack([np.hstack(beyond_pu).clip(0), *taps_pu, *changes_pu.transpose(2, 0, 1)])

    def _guarded_pu(self, values_v: Array, off_load: Array) -> tuple[Array, Array]:
        """By condition, try and customer: at the bottom of every band, and at the top."""
        rest = self._guard.rest(values_v, off_load)
        both_pu = np.array([self._guard.voltages_pu(k, rest[:, :, k]) for k in self._guarded])
        return both_pu[:, BOTTOM], both_pu[:, TOP]

    def _range_pu(self, settings: Settings) -> tuple[Array, Array]:
        values_v, off_load = self._numbers(settings)
        lowest_pu, highest_pu = self._guarded_pu(values_v[None], off_load)
        return lowest_pu[:, 0], highest_pu[:, 0]

    def _bounds(self, steps_pu: Array) -> tuple[Array, Array]:
        """No compensation turns negative, and X only shrinks: it answers absorbed vars."""
        vreg_v, band_v, r_v, x_v = self._values_v.T
        narrowest_v = np.minimum(band_v, _NARROWEST_BAND_STEPS * steps_pu * vreg_v)
        low_v = vreg_v * (1 - _MOST_VREG_CHANGE_PU), narrowest_v, r_v.clip(max=0), x_v.clip(max=0)
        most_r_v = np.maximum(r_v, _MOST_R_PU * vreg_v)
        high_v = vreg_v * (1 + _MOST_VREG_CHANGE_PU), band_v, most_r_v, x_v.clip(min=0)
        return np.transpose(low_v), np.transpose(high_v)

    def _numbers(self, settings: Settings) -> tuple[Array, Array]:
        values_v = np.array([[*each.values.values()] for each in settings.regulators])
        pairs = zip(settings.taps, self._present.taps, strict=True)
        off_load = np.array([(new.tap_pu - old.tap_pu) / OFF_LOAD_STEP_PU for new, old in pairs])
        return values_v.reshape(-1, 4), off_load

    def _settings(self, values_v: Array, off_load: Array) -> Settings:
        """In tenths of a volt, as a control takes them."""
        kept = np.abs(values_v - self._values_v) < 0.05
        rows = (np.where(kept, self._values_v, values_v.round(1)) + 0.0).tolist()
        regulators = (
            replace(old, vreg_v=vreg_v, band_v=band_v, r_v=r_v, x_v=x_v)
            for old, (vreg_v, band_v, r_v, x_v) in zip(self._present.regulators, rows, strict=True)
        )
        taps = (
            replace(old, tap_pu=round(old.tap_pu + steps * OFF_LOAD_STEP_PU, 5)) if steps else old
            for old, steps in zip(self._present.taps, off_load.tolist(), strict=True)
        )
        return Settings(tuple(regulators), tuple(taps))
