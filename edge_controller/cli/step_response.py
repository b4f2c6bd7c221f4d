"""What a few steps say about an inverter and the grid behind it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

_SETTLED = 0.04  # of the step
_SIGNIFICANT = 4.0  # standard errors


@dataclass(slots=True)
class Step:
    """One quantity after one command."""

    before: float
    times_s: list[float]  # from the command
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

    @property
    def settled(self) -> bool:
        return abs(self.after - self.mean(0.5, 0.75)) <= _SETTLED * abs(self.change)

    def time_to_s(self, share: float) -> float:
        """Midway between the samples on either side of that share of the change."""
        earlier_s = 0.0
        for time_s, value in zip(self.times_s, self.values, strict=True):
            if (value - self.before) / self.change >= share:
                break
            earlier_s = time_s
        return (earlier_s + time_s) / 2


class Timing(NamedTuple):
    dead_time_s: float
    lag_s: float
    response_s: float  # to 90 %, dead time included


def timing(steps: Sequence[Step]) -> Timing:
    """A dead time and a first-order lag, through the mean 10 % and 90 % points."""
    start_s, end_s = (fmean(step.time_to_s(share) for step in steps) for share in (0.1, 0.9))
    lag_s = (end_s - start_s) / math.log(9)
    return Timing(max(start_s - lag_s * math.log(1 / 0.9), 0.0), lag_s, end_s)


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
