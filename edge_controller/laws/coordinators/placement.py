"""The whole steps of taps and capacitor banks that cost least: eq. (15) in `docs/study/laws.md`."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from edge_controller.laws.coordinators.dispatch import Array

STEP_PU = 0.00625  # the usual tap; violations are counted in these
_MOST_STEPS = 64


@dataclass(frozen=True, slots=True, kw_only=True)
class Needs:
    """A row for each voltage that matters, and a column for each device."""

    beyond_pu: Array  # its target, with the devices where they are
    per_step_pu: Array
    price: Array  # of a step's worth beyond
    firm: Array  # 1 where no move may take it beyond, or further beyond


@dataclass(frozen=True, slots=True, kw_only=True)
class Travel:
    """In steps from where each device is."""

    lowest: Array
    highest: Array
    price: Array  # of one step
    home: Array
    away_price: Array  # of each step from home


def best_moves(needs: Needs, travel: Travel) -> Array:
    """A descent. It tries pairs too, since regulators in series must often move opposite ways."""
    allowed_pu = np.where(needs.firm > 0, np.maximum(needs.beyond_pu, 0.0) + 1e-4, np.inf)
    moves = np.zeros(len(travel.price))
    for _ in range(_MOST_STEPS):
        tried = moves + _trials(len(moves))
        beyond_pu = needs.beyond_pu + tried @ needs.per_step_pu.T
        steps = np.maximum(beyond_pu, 0.0) / STEP_PU
        # The square shares out a violation that no position avoids.
        cost = (steps + steps**2 / 8) @ needs.price + np.abs(tried) @ travel.price
        cost += np.abs(tried - travel.home) @ travel.away_price
        possible = ((travel.lowest <= tried) & (tried <= travel.highest)).all(axis=1)
        best = np.where(possible & (beyond_pu <= allowed_pu).all(axis=1), cost, np.inf).argmin()
        if best == 0:
            break
        moves = tried[best]
    return moves


@cache
def _trials(count: int) -> Array:
    """No step, then each single one, then each pair of devices."""
    singles = np.vstack([np.eye(count), -np.eye(count)])
    first, second = np.triu_indices(2 * count, 1)
    apart = second - first != count
    return np.vstack([np.zeros(count), singles, singles[first[apart]] + singles[second[apart]]])
