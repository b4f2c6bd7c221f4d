"""Samples that no roof or house could have made."""

import heapq
import re

from edge_controller.base.tables.scan import Sample

# So many times the highest of the rest. The sun can break through a dull day for a while, and
# lift the power several times, but seldom for one sample alone.
_WILD, _WILD_ALONE = 10.0, 3.0
_MARKED = 1.2  # an inverter that clips at 9999 W comes nearer to it than this
_A_HOUSES_MOST_W = 25_000  # in an empty house, a kettle is many times the rest
_LEAST_SAMPLES = 8
_FINE_SAMPLES = 30  # with fewer in a day, one of them is an hour
# What registers and loggers hold for "no reading", with the point anywhere.
_MARKERS = re.compile(r"6553[4-6]|3276[78]|99999*|42949672\d*|21474836\d*")


def wild_ones(samples: list[Sample], kind: str, size_w: float | None) -> list[Sample]:
    """`size_w` is a value of 1, if that is known."""
    highest, *lower = heapq.nlargest(2, {0.0} | {abs(value) for _, value, _ in samples})
    marked = _MARKERS.fullmatch(f"{highest:.10g}".replace(".", ""))
    if not (marked and lower and highest > _MARKED * lower[0] > 0):
        return _far_above(samples, kind, size_w)
    rest = [sample for sample in samples if abs(sample[1]) != highest]
    wild = [sample for sample in samples if abs(sample[1]) == highest]  # it may last all night
    return wild + _far_above(rest, kind, size_w)


def _far_above(samples: list[Sample], kind: str, size_w: float | None) -> list[Sample]:
    sizes = [abs(value) for _, value, _ in samples]
    lit = [k for k, size in enumerate(sizes) if size]
    if len(lit) < _LEAST_SAMPLES:
        return []
    most = max(min(len(lit) // 4, 5), len(lit) // 100)
    highest = heapq.nlargest(most + 1, lit, key=sizes.__getitem__)
    for count in range(most, 0, -1):
        lowest, rest = sizes[highest[count - 1]], sizes[highest[count]]
        if lowest <= _WILD_ALONE * rest:
            continue
        wild = set(highest[:count])
        alone = kind == "pv" and len(lit) >= _FINE_SAMPLES and not wild & {k + 1 for k in wild}
        real = kind == "load" and size_w is not None and lowest * size_w < _A_HOUSES_MOST_W
        if (alone or lowest > _WILD * rest) and not real:
            return [samples[k] for k in sorted(wild)]
    return []
