"""From energy to power: a counter's readings, or each interval's own amount."""

import statistics
from collections.abc import Container, Iterator
from itertools import pairwise

from edge_controller.base.tables.scan import Sample
from edge_controller.base.tables.stamps import DAY_S

_CLEAR_RISES = 8
_DROPOUT_S = 3 * 3600  # a counter that reads low for longer was reset
_LEAST_STEPS = 20  # of a counter's last digit, in the interval with the most power


def is_counter(samples: list[Sample], named_so: bool) -> bool | None:
    """None if a morning's rising power would look the same."""
    changes = [(a[1], b[1]) for a, b in pairwise(_without_dropouts(samples)) if a[1] != b[1]]
    rises = sum(after > before for before, after in changes)
    resets = sum(after < before / 2 for before, after in changes)
    span_s = samples[-1][0] - samples[0][0]
    if not rises or resets > span_s // DAY_S + 2 or len(changes) - rises - resets > rises / 50:
        return False
    if named_so or (rises > 2 and samples[0][1] > 0.98 * samples[-1][1] > 0):
        return True
    return rises >= _CLEAR_RISES and (span_s > 10 * 3600 or None)


def from_counter(samples: list[Sample], repeated: Container[float]) -> tuple[list[Sample], bool]:
    """Per hour, at the middle of each interval; and whether the counter was too coarse for them.

    What it counted from a `repeated` time on includes an hour that the clock does not show.
    """
    readings = _without_dropouts(samples)
    steps = [(a, b) for a, b in pairwise(readings) if b[1] >= a[1] and a[0] not in repeated]
    if not steps:
        raise ValueError("its values never rise, as a counter's do. Give cumulative = false")
    digit = _last_digit([value for _, value, _ in readings])
    most = max(b[1] - a[1] for a, b in steps)
    joined = max(round(_LEAST_STEPS * digit / most), 1) if most and len(steps) > 48 else 1
    power = [
        ((a[0] + b[0]) / 2, 3600 * (b[1] - a[1]) / (b[0] - a[0]), b[2])
        for a, b in _joined(steps, joined)
    ]
    return power, joined > 1


def from_intervals(samples: list[Sample], step_s: float) -> list[Sample]:
    """Per `step_s`, also where the file changes to another step. A gap is no longer interval."""
    steps_s = [later[0] - earlier[0] for earlier, later in pairwise(samples)]
    found = samples.copy()
    for k, own_s in enumerate([*steps_s, steps_s[-1]]):
        if abs(own_s - step_s) > step_s / 10 and len(steps_s) > 12:
            around_s = steps_s[max(k - 5, 0) : k + 6]
            if around_s.count(own_s) > len(around_s) / 2:
                found[k] = samples[k][0], samples[k][1] * step_s / own_s, samples[k][2]
    return found


def usual_step_s(samples: list[Sample]) -> float:
    steps_s = [later[0] - earlier[0] for earlier, later in pairwise(samples)]
    return statistics.median_low(steps_s or [0.0])


def _without_dropouts(samples: list[Sample]) -> list[Sample]:
    """A logger writes 0 while it cannot reach the meter, and now and then something huge."""
    kept, k = samples[:1], 1
    while k < len(samples):
        after, last = k + 1, kept[-1]
        if samples[k][1] < last[1] / 2:
            while after < len(samples) and samples[after][1] == samples[k][1]:
                after += 1
            back = samples[after] if after < len(samples) else None
            if not (back and back[1] >= last[1] and back[0] - last[0] < _DROPOUT_S):
                kept += samples[k:after]
        elif not (after < len(samples) and 0 < last[1] <= samples[after][1] < samples[k][1] / 2):
            kept.append(samples[k])
        k = after
    return kept


def _last_digit(values: list[float]) -> float:
    for digit in (1.0, 0.1, 0.01):
        if all(abs(value / digit - round(value / digit)) < 1e-4 for value in values):
            return digit
    return 0.0


def _joined(steps: list[tuple[Sample, Sample]], count: int) -> Iterator[tuple[Sample, Sample]]:
    """Up to that many in a row as one. What is left over joins those before it."""
    runs: list[list[tuple[Sample, Sample]]] = []
    for step in steps:
        if runs and runs[-1][-1][1] == step[0]:
            runs[-1].append(step)
        else:
            runs.append([step])
    for run in runs:
        starts = range(0, max(len(run) - count + 1, 1), count)
        for start, end in pairwise([*starts, len(run)]):
            yield run[start][0], run[end - 1][1]
