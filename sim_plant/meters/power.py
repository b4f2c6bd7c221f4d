"""From one meter's readings to its kW."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge_controller.base.tables.stamps import DAY_S
from sim_plant.ieee1547 import Array

_CLOCKS_CHANGE_BY_S = 4 * 3600
_SPIKE_KW, _SPIKE_RATIO = 50.0, 10.0  # a wild value is above the one, and that far above the rest


@dataclass(frozen=True, slots=True)
class Curve:
    """Values against rising times, with straight lines between them."""

    times_s: Array
    values: Array

    def at(self, times_s: Array) -> Array:
        """Outside the span, the nearest value."""
        return np.asarray(np.interp(times_s, self.times_s, self.values))

    def only(self, kept: np.ndarray | slice) -> "Curve":
        return Curve(self.times_s[kept], self.values[kept])


def added(curves: Sequence[Curve]) -> Curve:
    if len(curves) == 1:
        return curves[0]
    times_s = np.unique(np.concatenate([curve.times_s for curve in curves]))
    total = np.zeros(len(times_s))
    for curve in curves:
        total += curve.at(times_s)
    return Curve(times_s, total)


def in_order(times_s: Array, values: Array) -> tuple[Curve, Array]:
    """With the mean where a time is repeated; and the times whose values disagree."""
    if (np.diff(times_s) > 0).all():
        return Curve(times_s, values), times_s[:0]
    unique_s, places = np.unique(times_s, return_inverse=True)
    known = ~np.isnan(values)
    counts = np.bincount(places, known)
    means = np.bincount(places, np.where(known, values, 0)) / np.where(counts, counts, np.nan)
    return Curve(unique_s, means), np.unique(times_s[np.abs(values - means[places]) > 1e-6])


def is_a_change_of_clocks(repeated_s: Array) -> bool:
    """When daylight saving ends, one hour of the night comes twice."""
    return bool(np.ptp(repeated_s) <= 3600 and repeated_s[-1] % DAY_S <= _CLOCKS_CHANGE_BY_S)


def steps_s(times_s: Array) -> Array:
    """The length of each reading's interval, through gaps and a change of the meter's step."""
    gaps_s = np.diff(times_s)
    if gaps_s.min() == gaps_s.max():
        return np.full(len(times_s), gaps_s[0])
    windows = sliding_window_view(np.pad(gaps_s, (3, 2), mode="reflect"), 5)
    around_s: Array = np.sort(windows)[:, 2]
    nearest_s: Array = np.minimum(np.r_[np.inf, gaps_s], np.r_[gaps_s, np.inf])
    # Among many gaps the median is itself a gap, and a multiple of the true step.
    return np.where(around_s % nearest_s == 0, nearest_s, around_s)


def are_counters(curves: Iterable[Curve]) -> bool | None:
    """Whether these energies are cumulative, or None if they do not show it."""
    rises = falls = steps = high = meters = 0
    longest_s = 0.0
    for curve in curves:
        known = curve.only(~np.isnan(curve.values))
        changes = np.diff(known.values)
        if not changes.any():
            continue
        rises, falls = rises + (changes > 0).sum(), falls + (changes < 0).sum()
        steps, meters = steps + len(changes), meters + 1
        longest_s = max(longest_s, float(np.ptp(known.times_s)))
        high += known.values.min() > max(100, 20 * np.abs(changes).max())
    if falls > 0.1 * rises or 2 * rises < steps or not steps:
        # The register of a customer who exports also runs back, but it stays far from zero.
        return None if 2 * high > meters else False
    # Over a few hours, load may well do nothing but rise.
    return True if 2 * high > meters or longest_s >= DAY_S / 2 else None


def counted_kw(counter: Curve) -> Curve:
    """In the middle of each interval. One in which the counter starts anew is a gap."""
    before, after = counter.values[:-1], counter.values[1:]
    spans_s = np.diff(counter.times_s)
    power = Curve(counter.times_s[:-1] + spans_s / 2, 3600 * (after - before) / spans_s)
    return power.only((after >= before / 2) | (before <= 0))


def without_spikes(power: Curve) -> Curve:
    sizes_kw = np.abs(power.values)
    if len(sizes_kw) < 10 or sizes_kw.max() <= _SPIKE_KW:
        return power
    usual_kw = np.sort(sizes_kw)[-2 - len(sizes_kw) // 100]
    return power.only(sizes_kw <= max(_SPIKE_KW, _SPIKE_RATIO * usual_kw))
