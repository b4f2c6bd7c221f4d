"""The range of voltage that sun and cloud have brought lately: eq. (14) in `docs/study/laws.md`."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from edge_controller.laws.coordinators.dispatch import Array

_SPELL_S, _SPELLS = 300.0, 6
_FORGET_S = 1800.0  # for the whole rating
_ALIKE_PU = 0.03  # of sun


class Range(NamedTuple):
    """For each zone and then each probe. What is not known is NaN."""

    high_pu: Array  # with no vars and no cuts
    low_pu: Array  # with no vars injected
    sunny_pu: Array  # the high one, if the sun were full
    shaded_pu: Array  # the low one, under a cloud


class _Nearest:
    """The estimate that was made nearest to its case, since a wrong model errs with the distance.

    Otherwise the sun would call for steps up, and each cloud for steps down.
    """

    def __init__(self) -> None:
        self._distance_pu, self._at_s = math.inf, 0.0
        self.estimate_pu = np.zeros(0)

    def add(self, estimate_pu: Array, distance_pu: float, now_s: float) -> None:
        self._distance_pu += (now_s - self._at_s) / _FORGET_S
        self._at_s = now_s
        if distance_pu < self._distance_pu + _ALIKE_PU:
            self._distance_pu, self.estimate_pu = min(distance_pu, self._distance_pu), estimate_pu


class Record:
    def __init__(self) -> None:
        self._spells: deque[tuple[float, Array, Array]] = deque(maxlen=_SPELLS)
        self._sunny, self._shaded = _Nearest(), _Nearest()

    def add(self, now: Range, sun_pu: float, now_s: float) -> None:
        spells = self._spells
        if not spells or now_s - spells[-1][0] > _SPELL_S:
            spells.append((now_s, now.high_pu, now.low_pu))
        began_s, high_pu, low_pu = spells[-1]
        spells[-1] = began_s, np.fmax(high_pu, now.high_pu), np.fmin(low_pu, now.low_pu)
        self._sunny.add(now.sunny_pu, 1 - sun_pu, now_s)
        self._shaded.add(now.shaded_pu, sun_pu, now_s)

    @property
    def seen(self) -> Range:
        return Range(
            high_pu=np.fmax.reduce([high_pu for _, high_pu, _ in self._spells]),
            low_pu=np.fmin.reduce([low_pu for _, _, low_pu in self._spells]),
            sunny_pu=self._sunny.estimate_pu,
            shaded_pu=self._shaded.estimate_pu,
        )
