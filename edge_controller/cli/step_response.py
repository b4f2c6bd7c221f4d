"""What a few steps say about an inverter and the grid behind it."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from edge_controller.cli.refresh import Renewals

_SETTLED = 0.04  # of the step
_SIGNIFICANT = 4.0  # standard errors
_RISING = (0.03, 0.97)  # the shares of a step that say how far it has come
_CLOSE_S = 0.7


@dataclass(slots=True)
class Step:
    """One quantity after one command."""

    before: float
    commanded_s: float
    reads_s: list[float]
    values: list[float]

    def mean(self, start: float, end: float) -> float:
        """Over a part of the samples, where 0 is the first and 1 the last."""
        count = len(self.values)
        first = min(int(start * count), count - 1)
        return fmean(self.values[first : max(int(end * count), first + 1)])

    @property
    def after(self) -> float:
        return self.mean(0.75, 1)

    @property
    def change(self) -> float:
        return self.after - self.before

    def is_settled(self, refresh_s: float) -> bool:
        """A reading that has merely not been renewed is no sign of rest."""
        earlier = bisect_right(self.reads_s, self.reads_s[-1] - 1.1 * refresh_s) - 1
        others = [self.mean(0.5, 0.75), self.values[earlier] if refresh_s else self.after]
        near = all(abs(self.after - other) <= _SETTLED * abs(self.change) for other in others)
        return near and earlier >= 0

    def arrived_s(self) -> float:
        """When it first showed nearly all of its change."""
        pairs = zip(self.reads_s, self.values, strict=True)
        return next(at_s for at_s, value in pairs if self.share(value) >= 0.9)

    def share(self, value: float) -> float:
        return (value - self.before) / self.change


class Timing(NamedTuple):
    dead_time_s: float
    lag_s: float
    response_s: float  # to 90 %, dead time included


class Rise:
    """Steps laid over each other, with each sample at the time when the device measured it.

    A device that renews its readings seldom gives one sample of each rise, or none. So each step
    is made at another time ahead of a renewal, as a sampling oscilloscope would have it.
    """

    def __init__(self, steps: Sequence[Step], renewals: Renewals) -> None:
        points = [(0.0, 0.0)]
        for step in steps:
            measured = dict(zip(renewals.measured_at_s(step.reads_s), step.values, strict=True))
            points += [
                (at_s - step.commanded_s, step.share(value))
                for at_s, value in measured.items()
                if at_s > step.commanded_s
            ]
        points.append((max(points)[0] + (renewals.every_s or 0.0), 1.0))
        # Sorted apart, the two make a curve that only rises, whatever the noise.
        self._times_s, self._shares = (sorted(column) for column in zip(*points, strict=True))
        low, high = _RISING
        self._rising = [k for k, share in enumerate(self._shares) if low < share < high]

    def between_s(self, share: float) -> tuple[float, float]:
        """The samples on either side of that share of the change."""
        k = bisect_left(self._shares, share)
        return self._times_s[k - 1], self._times_s[k]

    @property
    def is_known(self) -> bool:
        early_s, late_s = self.between_s(0.9)
        return late_s - early_s <= _CLOSE_S or self._lag_s is not None

    @property
    def least_known_s(self) -> float:
        """Where one more sample would tell the most."""
        start, end = self.between_s(0.1), self.between_s(0.9)
        return fmean(start if start[1] - start[0] > 1.5 * (end[1] - end[0]) else end)

    def timing(self) -> Timing:
        """A dead time and a first-order lag, through the 10 % and 90 % points."""
        start_s, end_s = self._time_to_s(0.1), self._time_to_s(0.9)
        lag_s = (end_s - start_s) / math.log(9)
        return Timing(max(start_s - lag_s * _lags_to(0.1), 0.0), lag_s, end_s)

    @property
    def _lag_s(self) -> float | None:
        """Through the lowest and the highest sample of the rise, if they are well apart."""
        if not self._rising:
            return None
        first, last = self._rising[0], self._rising[-1]
        lags = _lags_to(self._shares[last]) - _lags_to(self._shares[first])
        return (self._times_s[last] - self._times_s[first]) / lags if lags > 0.5 else None

    def _time_to_s(self, share: float) -> float:
        early_s, late_s = self.between_s(share)
        if (lag_s := self._lag_s) is None:
            return (early_s + late_s) / 2
        k = min(self._rising, key=lambda k: abs(self._shares[k] - share))
        time_s = self._times_s[k] + lag_s * (_lags_to(share) - _lags_to(self._shares[k]))
        return min(max(time_s, early_s), late_s)


def _lags_to(share: float) -> float:
    return -math.log(1 - share)


class Level(NamedTuple):
    """The grid while a var command stood."""

    time_s: float
    q_var: float  # as commanded
    p_pu: float
    voltage_v: float


def volts_per_var(levels: Sequence[Level]) -> float | None:
    """The least-squares slope, with drift and sunshine taken out. None if it may be chance."""
    half = len(levels) // 2
    fits = [_fit(part) for part in (levels, levels[:half], levels[half:])]
    slope, error = fits[0]
    consistent = all(other * slope > 0 for other, _ in fits)
    return slope if consistent and abs(slope) > _SIGNIFICANT * error else None


def _fit(levels: Sequence[Level]) -> tuple[float, float]:
    """The slope and its standard error, by Gram-Schmidt, since a gateway has no numpy."""
    if len(levels) < 6:
        return 0.0, math.inf
    times_s, q_var, p_pu, voltage_v = map(list, zip(*levels, strict=True))
    nuisances = [[1.0] * len(levels), times_s]
    # The little power that vars cost on the kVA circle moves with them, and is no sunshine.
    if max(p_pu) - min(p_pu) > 0.04:
        nuisances.append(p_pu)
    columns = [*nuisances, q_var, voltage_v]
    for k in range(len(nuisances)):
        columns[k + 1 :] = [_without(column, columns[k]) for column in columns[k + 1 :]]
    q_var, voltage_v = columns[-2:]
    if _dot(q_var, q_var) < 1e-6:
        return 0.0, math.inf
    rest = _without(voltage_v, q_var)
    variance = _dot(rest, rest) / (len(levels) - len(nuisances) - 1)
    return _dot(voltage_v, q_var) / _dot(q_var, q_var), math.sqrt(variance / _dot(q_var, q_var))


def _without(values: list[float], direction: list[float]) -> list[float]:
    share = _dot(values, direction) / (_dot(direction, direction) or 1.0)
    return [value - share * part for value, part in zip(values, direction, strict=True)]


def _dot(a: list[float], b: list[float]) -> float:
    return math.fsum(x * y for x, y in zip(a, b, strict=True))
