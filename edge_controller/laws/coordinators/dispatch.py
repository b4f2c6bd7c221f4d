"""The quadratic programme of `coordinated`, eq. (11) in `docs/study/laws.md`.

For each zone it finds vars q and a cut c, both in per unit of the zone's kVA. Arrays over both
hold every q and then every c. DAQP starts each solve from the last one's active set.
"""

from dataclasses import dataclass

import daqp
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Tangents to the kVA circle at these vars stay within 0.002 of it.
_TANGENTS = np.array([0.06, 0.18, 0.29, 0.36, 0.42])
_VOLT = 100.0  # rows are scaled to about 1
_PRICE = 2.0  # of 0.01 pu beyond a limit at one zone, in units of all the zones' kVA
_RIDGE = 1e-4  # makes the solution unique


@dataclass(frozen=True, slots=True, kw_only=True)
class Case:
    """Each entry is for one zone, and for q = c = 0."""

    over_pu: Array  # above the upper target
    under_pu: Array  # below the lower one
    loss_slope_kw: Array  # for q, then c
    sun_pu: Array
    room_pu: Array  # for vars
    live_pu: Array  # the share of the zone's kVA that takes orders
    # Then only a low zone injects. Playing the phases off against each other walks the taps apart.
    regulated: bool


class Dispatch:
    def __init__(
        self, kva: Array, volts_pu: Array, curvature_kw: Array, fairness: float, wear: float
    ) -> None:
        """`fairness` prices the deepest cut, as that many times the same cut in every zone.

        `wear` prices vars: a zone pays that many kW for each kVA, times q squared.
        """
        count = self._count = len(kva)
        self._base_kw = float(kva.mean())
        size = kva / self._base_kw
        # After q and c come each zone's violation, and the deepest cut.
        self._hessian = np.diag(
            np.r_[(2 * wear + _RIDGE) * size, 10 * _RIDGE * size, np.full(count + 1, 0.1)]
        )
        self._hessian[: 2 * count, : 2 * count] += curvature_kw / self._base_kw
        self._cost = np.r_[np.zeros(count), size, np.full(count, _PRICE * count), fairness * count]
        one, zero, none = np.eye(count), np.zeros((count, count)), np.zeros((count, 1))
        slopes = _TANGENTS / np.sqrt(1 - _TANGENTS**2)
        self._rows = np.block(
            [
                [_VOLT * volts_pu, -one, none],
                [-_VOLT * volts_pu, -one, none],
                [zero, one, zero, none - 1],
                *([-slope * one, -one, zero, none] for slope in slopes),
            ]
        )
        self._solver: daqp.Model | None = None

    def problem(self, case: Case) -> tuple[Array, Array, Array, Array, Array]:
        """The Hessian, the cost, the rows, and the bounds on the variables and then the rows."""
        count, sun_pu = self._count, case.sun_pu
        cost = self._cost + np.r_[case.loss_slope_kw / self._base_kw, np.zeros(count + 1)]
        # Injected vars keep within the circle, since a cut never helps a low voltage.
        inject_pu = np.minimum(case.room_pu, np.sqrt(np.maximum(case.live_pu**2 - sun_pu**2, 0.09)))
        if case.regulated:
            inject_pu = np.where(case.under_pu > 0, inject_pu, 0.0)
        circle = case.live_pu / np.sqrt(1 - _TANGENTS[:, None] ** 2) - sun_pu
        upper = np.r_[
            *(inject_pu, sun_pu, np.full(count + 1, 1e30)),
            *(-_VOLT * case.over_pu, -_VOLT * case.under_pu, np.zeros(count), circle.ravel()),
        ]
        lower = np.r_[-case.room_pu, np.zeros(2 * count + 1), np.full(len(self._rows), -1e30)]
        return self._hessian, cost, self._rows, upper, lower

    def solve(self, case: Case) -> tuple[Array, Array] | None:
        """q and c, or None if the solver gives up."""
        count, (hessian, cost, rows, upper, lower) = self._count, self.problem(case)
        for _ in range(2):  # the second time from cold
            if self._solver is None:
                self._solver = daqp.Model()
                self._solver.setup(hessian, cost, rows, upper, lower)
            else:
                self._solver.update(f=cost, bupper=upper, blower=lower)
            found, _, status, _ = self._solver.solve()
            if status > 0 and np.isfinite(found).all():
                return found[:count].copy(), found[count : 2 * count].copy()
            self._solver = None
        return None
