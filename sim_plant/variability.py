"""Cloud edges for solar data that is too coarse to have any.

`docs/study/compare.md` has the method, and how near it comes to one-second records.
"""

import math
from array import array
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from edge_controller.base.tables.series import Series
from edge_controller.base.tables.stamps import DAY_S
from sim_plant.ieee1547 import Array

COARSE_S = 30.0  # a cloud's edge passes in about 10 s, so steps from here up hide it
_LONGEST_S = 3 * 3600.0  # of an interval; a longer step is a gap
_SHADE = 0.25  # of the clear sky's level, under a thick cloud
_ENHANCEMENT = 1.1  # a cloud's bright rim can lift the sun this far above its mean
_BRIGHTEST = 3.3  # times the mean; under 1 / _SHADE, so that an overcast hour can keep its energy
_DAY_SHAPE = 1.2  # a clear day is a half sine to this power
# These three are fitted to the ramps of one-second field records.
_CLOUD_S, _SMOOTH_S, _SOFTNESS = 240.0, 2.0, 0.16
_SKY_S = 2**17  # the sky repeats after a day and a half
_JOIN_S = 60.0  # over this long, one interval's cover gives way to the next one's
_HALVINGS = 22


@dataclass(frozen=True, slots=True, kw_only=True)
class Sky:
    depth: float  # 0 adds no cloud, and 1 is broken cumulus
    seed: int
    top_pu: float  # no sun is brighter, unless its interval's mean is
    lead_s: float = 0.0  # how much earlier the clouds pass here


def step_between(series: Series, start_s: float, end_s: float) -> float:
    """The step that most of the sunlit time between the two has, or 0 if it is all dark."""
    times_s, values_pu = np.asarray(series.times_s), np.asarray(series.values_pu)
    lit_s = np.diff(times_s.clip(start_s, end_s)) * (values_pu[1:] + values_pu[:-1] > 0)
    if not lit_s.any():
        return 0.0
    order = np.argsort(steps_s := np.diff(times_s))
    return float(steps_s[order[np.searchsorted(lit_s[order].cumsum(), lit_s.sum() / 2)]])


def with_clouds(series: Series, sky: Sky, start_s: float, end_s: float) -> Series:
    """Each coarse sample between the two times becomes seconds that have it as their mean.

    An interval depends only on the series and the sky, so a shorter run meets the same clouds.
    """
    times_s, means_pu = _without_gaps(series)
    if len(times_s) < 2:
        return series
    halves_s = np.diff(times_s) / 2
    edges_s = np.r_[times_s[0] - halves_s[0], times_s[:-1] + halves_s, times_s[-1] + halves_s[-1]]
    joins_pu = np.asarray(np.interp(edges_s, times_s, means_pu))
    day_s = _daylight(edges_s, means_pu)
    # On both sides, so that the last one-second sample before a gap stays as it is.
    coarse = np.minimum(np.r_[halves_s[0], halves_s], np.r_[halves_s, halves_s[-1]]) * 2 >= COARSE_S
    wanted = coarse & (edges_s[1:] >= start_s - 1) & (edges_s[:-1] <= end_s + 1)
    if not wanted.any():
        return series
    covers = _covers(means_pu, _clear_pu(times_s, means_pu, day_s, sky))
    parts = [(times_s[~wanted], means_pu[~wanted])]
    for k in np.flatnonzero(wanted).tolist():
        seconds = np.arange(math.ceil(edges_s[k]), math.ceil(edges_s[k + 1]), dtype=float)
        near = [max(k - 1, 0), min(k + 1, len(times_s) - 1)]
        ends_pu = np.minimum(joins_pu[k : k + 2], 3 * means_pu[near])  # dark meets dark
        smooth_pu = _smooth(len(seconds), means_pu[k], ends_pu, max(sky.top_pu, means_pu[k]))
        clear_pu = _clear_pu(seconds, smooth_pu, day_s, sky)
        broken_pu = _broken(seconds, smooth_pu, clear_pu, (covers[near] + covers[k]) / 2, sky)
        parts.append((seconds, smooth_pu + sky.depth * (broken_pu - smooth_pu)))
    all_s, all_pu = np.concatenate(parts, axis=1)
    order = np.argsort(all_s)
    packed_s, packed_pu = (array("d", values[order].tobytes()) for values in (all_s, all_pu))
    return Series(packed_s, packed_pu, series.about)


def _without_gaps(series: Series) -> tuple[Array, Array]:
    """A straight line stands in for a long gap, hour by hour."""
    known_s = np.asarray(series.times_s, float)
    times_s = np.unique(known_s.clip(-DAY_S, 2 * DAY_S))
    gaps = np.flatnonzero(np.diff(times_s) > _LONGEST_S)
    spans = zip(times_s[gaps].tolist(), times_s[gaps + 1].tolist(), strict=True)
    fills = [np.linspace(first, last, int(last - first) // 3600 + 1) for first, last in spans]
    times_s = np.unique(np.concatenate([times_s, *fills]))
    return times_s, np.interp(times_s, known_s, series.values_pu)


def _daylight(edges_s: Array, means_pu: Array) -> tuple[float, float]:
    """Sunrise and sunset. A record that starts or ends in the sun does not show them."""
    today = np.flatnonzero((edges_s[1:] > 0) & (edges_s[:-1] < DAY_S) & (means_pu > 0.005))
    if not len(today):
        return 0.0, DAY_S
    first, last = today[0], today[-1]
    rise_s, set_s = edges_s[first], edges_s[last + 1]
    return (
        min(rise_s, DAY_S / 4) if first == 0 else rise_s,
        max(set_s, 3 * DAY_S / 4) if last == len(means_pu) - 1 else set_s,
    )


def _smooth(count: int, mean_pu: float, ends_pu: Array, top_pu: float) -> Array:
    """The parabola with that mean, whose ends are as near to those as its bounds allow.

    With both ends within three times the mean it stays above 0, as in Fritsch and Carlson's
    monotone interpolation, here of the energy. The same holds below the top.
    """
    first, last = ends_pu.clip(max(top_pu - 3 * (top_pu - mean_pu), 0), 3 * mean_pu).clip(0, top_pu)
    x = (np.arange(count) + 0.5) / count
    line, arch = first + (last - first) * x, x * (1 - x)
    smooth_pu: Array = (line + (mean_pu - line.mean()) * arch / arch.mean()).clip(0, top_pu)
    return smooth_pu


def _clear_pu(times_s: Array, smooth_pu: Array, day_s: tuple[float, float], sky: Sky) -> Array:
    """The level between the clouds."""
    height = np.sin(np.pi * ((times_s - day_s[0]) / (day_s[1] - day_s[0])).clip(0, 1)).clip(0)
    clear_pu = np.clip(height**_DAY_SHAPE, _ENHANCEMENT * smooth_pu, _BRIGHTEST * smooth_pu)
    bounded_pu: Array = np.minimum(clear_pu, np.maximum(sky.top_pu, smooth_pu))
    return bounded_pu


def _covers(means_pu: Array, clear_pu: Array) -> Array:
    """About the thickness from which clouds must shade, to give those means."""
    sunny = ((means_pu / clear_pu.clip(1e-9) - _SHADE) / (1 - _SHADE)).clip(1e-3, 1 - 1e-3)
    covers: Array = np.log(sunny / (1 - sunny)) / 1.7  # nearly the normal distribution's quantile
    return covers


def _broken(seconds: Array, smooth_pu: Array, clear_pu: Array, ends: Array, sky: Sky) -> Array:
    """Shade wherever the clouds are thicker than a threshold, which is set to keep the energy."""
    thickness = _thickness(sky.seed)[(seconds + round(sky.lead_s)).astype(int) % _SKY_S]
    from_end_s = np.minimum(seconds - seconds[0], seconds[-1] - seconds) + 0.5
    own = np.minimum(from_end_s / min(_JOIN_S, len(seconds) / 2), 1.0)
    thickness = thickness - (1 - own) * np.linspace(ends[0], ends[1], len(seconds))
    shade_pu, span_pu = _SHADE * clear_pu, (1 - _SHADE) * clear_pu
    wanted = (smooth_pu - shade_pu).sum()
    low, high = -20.0, 20.0
    for _ in range(_HALVINGS):
        threshold = (low + high) / 2
        sunny = 0.5 + 0.5 * np.tanh((own * threshold - thickness) / (2 * _SOFTNESS))
        low, high = (threshold, high) if span_pu @ sunny < wanted else (low, threshold)
    # What the threshold cannot reach, as in an interval at the top, is made up in proportion.
    if (found := span_pu @ sunny) > wanted:
        sunny *= wanted / found
    elif found < wanted:
        sunny = 1 - (1 - sunny) * max(span_pu.sum() - wanted, 0) / max(span_pu.sum() - found, 1e-12)
    broken_pu: Array = shade_pu + span_pu * sunny
    return broken_pu


@lru_cache(maxsize=1)
def _thickness(seed: int) -> Array:
    """Of the clouds, in each second: red noise of unit variance, blurred as by a roof's size."""
    noise = np.random.default_rng([seed, 5]).normal(size=_SKY_S)
    per_s = 2 * np.pi * np.fft.rfftfreq(_SKY_S)
    gain = np.exp(-((per_s * _SMOOTH_S) ** 2) / 2) / np.hypot(1, per_s * _CLOUD_S)
    thickness = np.fft.irfft(np.fft.rfft(noise) * gain)
    scaled: Array = thickness / thickness.std()
    return scaled
