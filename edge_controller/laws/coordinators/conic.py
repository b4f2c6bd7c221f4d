"""Clarabel, for the problems that have no closed form."""

from collections.abc import Sequence
from typing import Any

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]


class Programme:
    """Minimise x'Px/2 + q'x, where b - Ax is zero in its first `equalities` rows, lies in
    second-order cones of the given sizes in its last rows, and is not negative in between.
    """

    def __init__(
        self, p: Any, a: Any, b: Array, equalities: int = 0, cones: Sequence[int] = ()
    ) -> None:
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        settings.max_threads = 1
        kinds = [
            clarabel.ZeroConeT(equalities),
            clarabel.NonnegativeConeT(len(b) - equalities - sum(cones)),
            *map(clarabel.SecondOrderConeT, cones),
        ]
        upper = sparse.triu(sparse.csc_matrix(p), format="csc")
        self._solver = clarabel.DefaultSolver(
            upper, np.zeros(upper.shape[0]), sparse.csc_matrix(a), b, kinds, settings
        )

    def solve(self, q: Array, b: Array | None = None) -> Array | None:
        """None if it is infeasible, or the solver gives up."""
        self._solver.update(q=q, **({} if b is None else {"b": b}))
        solution = self._solver.solve()
        return np.array(solution.x) if str(solution.status) in ("Solved", "AlmostSolved") else None
