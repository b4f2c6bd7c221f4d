"""Which roofs should get a gateway: one at a time, each the one that does most for the voltage.

It works on the feeder's linear model, about the extremes of a run with no gateways. The taps are
taken to stand still. It only proposes: `gateways` puts each proposal to a real run.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from itertools import islice

import numpy as np
from scipy.special import logsumexp

from hil_rig.study.evidence import Evidence
from sim_plant.grid.linear import Linear
from sim_plant.ieee1547 import DEFAULT_CURVES, VAR_MAX_PU, Array
from sim_plant.plant import Plant

# Each pick lowers a soft maximum of how far the sites are out. A sharp one is short-sighted: it
# shuns a strong roof that lifts another phase, which the next pick would mend. A blunt one looks
# past the worst site. So each is tried, and the sharpest judges the outcome.
_SOFTNESSES_PU = (0.005, 0.02, 0.05)
_SLOPE_OVER_PU = 0.005  # a curve's corner is rounded over this much to each side


def best_roofs(
    plant: Plant, bare: Evidence, cut_share: float, counts: Sequence[int]
) -> dict[int, list[int]]:
    """For each count, the places of that many of the controlled sites, in the order of picking.

    `bare` is the run with no gateways. A gateway is taken to give all its inverter's vars, and
    to cut that share of its watts.
    """
    limits, sun_pu = plant.scenario.control, _most_sun_pu(plant, bare)
    per_kva = Linear(plant.feeder, plant.state.p_kw.astype(complex)).voltage() * plant.kva
    sides = [
        _Side(plant, per_kva, np.array(bare.site_peak_pu), limits.v_max_pu, 1, cut_share * sun_pu),
        _Side(plant, per_kva, np.array(bare.site_lowest_pu), limits.v_min_pu, -1, 0.0),
    ]
    free = np.array([site.controlled for site in plant.sites])
    tries = [
        list(islice(_picks(deepcopy(sides), free.copy(), softness_pu), max(counts)))
        for softness_pu in _SOFTNESSES_PU
    ]
    return {count: min(picks[count - 1] for picks in tries)[1] for count in counts}


def _picks(
    sides: Sequence["_Side"], free: np.ndarray, softness_pu: float
) -> Iterator[tuple[float, list[int]]]:
    """After each: how bad the voltage still is, and the roofs so far."""
    chosen: list[int] = []
    while free.any():
        beyond_pu = np.vstack([side.beyond_with_each_pu() for side in sides])
        badness = logsumexp(beyond_pu / softness_pu, axis=0)
        k = int(np.argmin(np.where(free, badness, np.inf)))
        free[k], chosen = False, [*chosen, k]
        for side in sides:
            side.give_gateway(k)
        yield float(logsumexp(beyond_pu[:, k] / _SOFTNESSES_PU[0])), chosen


def _most_sun_pu(plant: Plant, run: Evidence) -> float:
    return max(sun_kw for *_, sun_kw in run.timeline) / float(plant.kva.sum())


class _Side:
    """The sites against one limit: the upper if `sign` is 1, and the lower if it is -1."""

    def __init__(
        self,
        plant: Plant,
        per_kva: np.ndarray,
        v_pu: Array,
        limit_pu: float,
        sign: int,
        cut_pu: float,
    ) -> None:
        self._beyond_pu = sign * (v_pu - limit_pu)
        # A roof on its own curves gives some vars already, and gives back part of what others gain.
        curves_on = float(plant.scenario.inverter.curves)
        var_pu = curves_on * np.interp(v_pu, *DEFAULT_CURVES.volt_var)
        feedback = curves_on * (
            per_kva.imag * _slope(v_pu, DEFAULT_CURVES.volt_var)
            + per_kva.real * _slope(v_pu, DEFAULT_CURVES.volt_watt)
        )
        moves_pu = -per_kva.imag * (VAR_MAX_PU + sign * var_pu) - per_kva.real * cut_pu
        # Column k: what roof k's move, and its curves' answer, come to once all have answered.
        loop = np.eye(len(v_pu)) - feedback
        self._moves_pu, self._answers = (np.linalg.solve(loop, m) for m in (moves_pu, feedback))

    def beyond_with_each_pu(self) -> Array:
        """How far each site would be out (rows), with a gateway on one more roof (columns)."""
        found: Array = self._beyond_pu[:, None] + self._gains_pu()
        return found

    def give_gateway(self, k: int) -> None:
        self._beyond_pu = self._beyond_pu + self._gains_pu()[:, k]
        # Its curves answer no longer (the Sherman-Morrison formula).
        lost = self._answers[:, k] / (1 + self._answers[k, k])
        self._moves_pu = self._moves_pu - np.outer(lost, self._moves_pu[k])
        self._answers = self._answers - np.outer(lost, self._answers[k])

    def _gains_pu(self) -> Array:
        """Each roof's move, less the answer of its own curves, which its gateway displaces."""
        own_pu = self._moves_pu.diagonal() / (1 + self._answers.diagonal())
        gains_pu: Array = self._moves_pu - self._answers * own_pu
        return gains_pu


def _slope(v_pu: Array, curve: tuple[tuple[float, ...], tuple[float, ...]]) -> Array:
    above, below = (np.interp(v_pu + way * _SLOPE_OVER_PU, *curve) for way in (1, -1))
    slope: Array = (above - below) / (2 * _SLOPE_OVER_PU)
    return slope
