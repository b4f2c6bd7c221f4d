"""Group inverters that move the feeder alike, so that a programme over them stays small."""

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage

from hil_rig.planning.network import Array, Complex


def find_zones(
    per_kvar: Array, most: int, territories: NDArray[np.intp] | None = None
) -> list[list[int]]:
    """`per_kvar` is square. With few enough inverters, each is a zone. None spans territories."""
    if len(per_kvar) <= most:
        return [[k] for k in range(len(per_kvar))]
    effects = per_kvar.copy()
    # A service drop moves its own house alone, and would set every house apart.
    np.fill_diagonal(effects, -np.inf)
    np.fill_diagonal(effects, effects.max(axis=0))
    if territories is not None:
        apart = np.unique(territories)[:, None] == territories
        effects = np.vstack([effects, 1e3 * np.linalg.norm(effects) * apart])
    labels = fcluster(linkage(effects.T, "ward"), most, "maxclust")
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


def zone_moves(zones: list[list[int]], kva: Array) -> Complex:
    """The sites' power for one per unit of each zone's vars, and then of each zone's watts."""
    members = np.zeros((len(kva), len(zones)))
    for column, zone in enumerate(zones):
        members[zone, column] = kva[zone]
    return np.hstack([1j * members, members])


def along(response: Complex, moves: Complex) -> Array:
    """A response to kW and kvar, as a response to those moves."""
    found: Array = (response @ moves.conj()).real
    return found
