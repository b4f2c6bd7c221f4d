"""Samples that no roof or house could have made."""

import heapq
import re

from edge_controller.base.tables.scan import Sample

# So many times the highest of the rest. A cloud's edge adds a third; a kettle far more.
_WILD = {"pv": 2.5, "load": 8.0}
_A_HOUSES_MOST_W = 25_000  # in an empty house, a kettle is many times the rest
_LEAST_SAMPLES = 12
# What registers and loggers hold for "no reading", with the point anywhere.
_MARKERS = re.compile(r"6553[4-6]|3276[78]|99999*|42949672\d*|21474836\d*")


def wild_ones(samples: list[Sample], kind: str, size_w: float | None) -> list[Sample]:
    """The few highest, if they are far above all others. `size_w` is a value of 1, if known."""
    lit = [sample for sample in samples if sample[1]]
    if len(lit) < _LEAST_SAMPLES:
        return []
    most = max(len(lit) // 20 if len(lit) < 100 else 5, len(lit) // 100, 1)
    highest = heapq.nlargest(most + 1, lit, key=lambda sample: abs(sample[1]))
    for count in range(most, 0, -1):
        lowest, rest = abs(highest[count - 1][1]), abs(highest[count][1])
        if _MARKERS.fullmatch(f"{lowest:.10g}".replace(".", "")) and lowest > 1.2 * rest:
            return highest[:count]
        real = kind == "load" and size_w is not None and lowest * size_w < _A_HOUSES_MOST_W
        # Among few samples, one sunny hour can stand well out of a dull day.
        if lowest > _WILD[kind] * (2 if len(lit) < 30 else 1) * rest and not real:
            return highest[:count]
    return []
