"""Where the taps come to rest under any settings, and the voltages then, without a power flow."""

from collections.abc import Sequence

import numpy as np

from hil_rig.study.advice.settings import OFF_LOAD_STEP_PU
from hil_rig.study.advice.snapshots import Condition, Snapshots
from sim_plant.ieee1547 import Array

BOTTOM, TOP = 0, 1  # of the band
_SWEEPS = 3
_SPARE_STEPS = 2


class TapModel:
    """It is linear in the taps, about the feeder's solution at each condition.

    Positions are in steps, with the regulators first and the off-load taps after them. They may
    lie between steps. The capacitors stay as they are in that solution.
    """

    def __init__(self, feeder: Snapshots, conditions: Sequence[Condition], off_load: Array) -> None:
        """`off_load` is where that feeder's off-load taps stand."""
        self._changers, tree = feeder.changers, feeder.feeder.tree
        self._from_the_source = np.argsort([len(tree.path(c.bus)) for c in self._changers])
        parts = zip(*(_linearised(feeder, condition) for condition in conditions), strict=True)
        self._at, self._v_pu, self._sensed, self._v_slopes, self._sensed_slopes = map(
            np.array, parts
        )
        self._at[:, len(self._changers) :] = off_load
        # A zone is the customers whom the same taps move.
        moved_by = np.abs(self._v_slopes[0]) > np.abs(self._v_slopes[0]).max(axis=1)[:, None] / 3
        zones = np.unique(moved_by.T, axis=0, return_inverse=True)[1].ravel()
        self._by_zone = np.argsort(zones)
        self._zone_starts = np.unique(zones[self._by_zone], return_index=True)[1]

    def worst_by_zone(self, rows: Array) -> Array:
        """The last axis has a value for each customer, and is left with each zone's highest."""
        return np.maximum.reduceat(rows[..., self._by_zone], self._zone_starts, axis=-1)

    def rest(self, values_v: Array, off_load: Array) -> Array:
        """Positions by edge of the band, try, condition and tap.

        `values_v` has, for each try, a row for each regulator: its set-point, band, R and X.
        """
        moved = np.zeros((2, len(values_v), *self._at.shape))
        moved[..., len(self._changers) :] = off_load - self._at[:, len(self._changers) :]
        for k in np.tile(self._from_the_source, _SWEEPS):
            vreg_v, band_v, r_v, x_v = values_v[:, k].T[..., None]
            drop_v = r_v + 1j * x_v
            volts, amps = self._sensed[..., k].T
            volt_slopes, amp_slopes = np.moveaxis(self._sensed_slopes[..., k], -1, 0)
            slopes_v = volt_slopes - drop_v[..., None] * amp_slopes
            seen_v = volts - drop_v * amps + (moved * slopes_v).sum(axis=-1)
            per_step_v = (slopes_v[..., k] * np.exp(-1j * np.angle(seen_v))).real
            error_v = vreg_v + np.array([-band_v, band_v]) / 2 - np.abs(seen_v)
            # A regulator on a dead part of the feeder senses nothing, and stays.
            steps = np.divide(error_v, per_step_v, where=per_step_v != 0, out=0 * error_v)
            changer, at = self._changers[k], self._at[:, k]
            moved[..., k] = np.clip(
                moved[..., k] + steps, changer.lowest - at, changer.highest - at
            )
        return self._at + moved  # type: ignore[no-any-return]

    def near_the_ends(self, positions: Array) -> Array:
        """The steps by which each regulator is into the last of its range."""
        lowest, highest = np.array([(c.lowest, c.highest) for c in self._changers]).reshape(-1, 2).T
        own = positions[..., : len(lowest)]
        return (np.maximum(lowest - own, own - highest) + _SPARE_STEPS).clip(0)  # type: ignore[no-any-return]

    def voltages_pu(self, condition: int, positions: Array) -> Array:
        moved = positions - self._at[condition]
        return self._v_pu[condition] + moved @ self._v_slopes[condition]  # type: ignore[no-any-return]


def _linearised(feeder: Snapshots, condition: Condition) -> tuple[object, ...]:
    feeder.solve(condition)
    v_pu, sensed = feeder.solve(condition, controls=False), feeder.sensed()
    at, v_slopes, sensed_slopes = [], [], []

    def measure(steps: float) -> None:
        v_slopes.append((feeder.solve(condition, controls=False) - v_pu) / steps)
        sensed_slopes.append((feeder.sensed() - sensed) / steps)

    for changer in feeder.changers:
        at.append(changer.position)
        changer.move_to(at[-1] + 1)
        if changer.position == at[-1]:  # it is at its top
            changer.move_to(at[-1] - 1)
        measure(changer.position - at[-1])
        changer.move_to(at[-1])
    for tap in feeder.settings.taps:
        at.append(0)
        next_pu = min(tap.positions_pu, key=lambda pu: abs(pu - tap.tap_pu))
        feeder.set_tap(tap, next_pu)
        measure((next_pu - tap.tap_pu) / OFF_LOAD_STEP_PU)
        feeder.set_tap(tap, tap.tap_pu)
    return np.array(at, float), v_pu, sensed, v_slopes, sensed_slopes
