"""Whether a run of voltage readings goes to and fro, by more than its noise explains."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

_NOISE_READINGS = 120
_LAGS = range(1, 11)
_MEAN_GAP = 1.128  # between two draws of a normal noise, in standard deviations


def noise_pu(readings_pu: Sequence[float]) -> float:
    """A standard deviation. A slow swing drops out at a lag of 1, and a fast one at its period."""
    last = readings_pu[-_NOISE_READINGS:]
    gaps_pu = (
        sum(abs(b - a) for a, b in zip(last, last[lag:], strict=False)) / (len(last) - lag)
        for lag in _LAGS
        if 2 * lag <= len(last)
    )
    return min(gaps_pu, default=0.0) / _MEAN_GAP


def smoothed(readings_pu: Sequence[float], width: int) -> Iterator[float]:
    sums = [0.0, *accumulate(readings_pu)]
    return ((b - a) / width for a, b in zip(sums, sums[width:], strict=False))


def swings(readings_pu: Iterator[float], least_pu: float) -> int:
    """How many rises and falls of that size come in turn. A drift or a step is one."""
    low_pu = high_pu = next(readings_pu)
    count = direction = 0
    for v_pu in readings_pu:
        low_pu, high_pu = min(low_pu, v_pu), max(high_pu, v_pu)
        if direction <= 0 and v_pu - low_pu > least_pu:
            count, direction, high_pu = count + 1, 1, v_pu
        elif direction >= 0 and high_pu - v_pu > least_pu:
            count, direction, low_pu = count + 1, -1, v_pu
    return count
