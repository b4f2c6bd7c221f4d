"""The check with no sun: new settings may put no customer out of limits, or further out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil_rig.study.advice.levels import Levels, Load
from hil_rig.study.advice.snapshots import Condition, Snapshots, with_commands
from sim_plant.ieee1547 import Array
from sim_plant.scenario import Scenario

_UNCHANGED_PU = 1e-4  # 12 mV in 120 V


@dataclass(frozen=True, slots=True, kw_only=True)
class Evening:
    """One load with no sun. The ranges are over every customer, and every way to arrive."""

    load: str
    before_pu: tuple[float, float]
    after_pu: tuple[float, float]


class Check:
    def __init__(self, scenario: Scenario, levels: Levels) -> None:
        self._scenario, self._levels = scenario, levels
        self._before_pu = self.voltages_pu([])

    def voltages_pu(self, commands: Sequence[str]) -> Array:
        """By load, way to arrive and customer. The model is read anew, as a user's would be."""
        scenario = with_commands(self._scenario, commands)
        return np.array([self._arrivals(scenario, load) for load in self._levels.evenings])

    def harm_pu(self, after_pu: Array) -> tuple[Array, Array]:
        """By load and customer: how much too low, and how much too high."""
        limits = self._scenario.control
        floor_pu = np.minimum(self._before_pu - _UNCHANGED_PU, limits.v_min_pu)
        ceiling_pu = np.maximum(self._before_pu + _UNCHANGED_PU, limits.v_max_pu)
        under_pu, over_pu = floor_pu - after_pu, after_pu - ceiling_pu
        return under_pu.max(axis=1).clip(0), over_pu.max(axis=1).clip(0)

    def summary(self, after_pu: Array) -> list[Evening]:
        return [
            Evening(load=load.name, before_pu=_range(before), after_pu=_range(after))
            for load, before, after in zip(
                self._levels.evenings, self._before_pu, after_pu, strict=True
            )
        ]

    def _arrivals(self, scenario: Scenario, load: Load) -> list[Array]:
        """A regulator rests anywhere in its band, and where depends on how it came."""
        feeder = Snapshots(scenario)
        evening, midday = Condition(load), Condition(self._levels.light, self._levels.sun)
        found = [feeder.solve(evening)]
        for direction in (-1, 1):
            feeder.push_out_of_band(direction)
            found.append(feeder.creep(evening))
        for arrive in (feeder.solve, feeder.creep):
            feeder.solve(midday)
            found.append(arrive(evening))
        return found


def _range(v_pu: Array) -> tuple[float, float]:
    return round(float(v_pu.min()), 4), round(float(v_pu.max()), 4)
