"""Noise in a box that rows share: dynamic programming over a grid.

The norm of a function that is affine in each variable is convex in each, so it is largest at a vertex. Any
other row is within sum_j h_j^2 / 8 max|d^2 e / dx_j^2| of its multilinear interpolant on a grid of steps h_j,
and the interpolant's norm is largest on the grid.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.minmax.oracles.elimination import Elimination, spread_out
from boundfit.minmax.oracles.residuals import Errors, safe_norm, worst_sizes
from boundfit.program.batch import PolynomialBatch
from boundfit.search.control import Control

MOST_ENTRIES = 4e7
"""The most table entries in one pass. More allow a finer grid, at 8 bytes and some time each."""
_COARSE = 3  # grid points of `worst`, besides the latest bound's: more give higher cuts, more slowly


def loss_tables(sizes: Sequence[Floats], p: float) -> list[Floats]:
    """Tables whose sum (for norm inf, whose maximum) rises with the norm. -inf stays."""
    if p in (1, math.inf):
        return list(sizes)
    unit = max(float(table.max()) for table in sizes)
    unit = unit if 0 < unit < math.inf else 1.0
    return [np.where(table < 0, table, (table / unit) ** p) for table in sizes]


def summing_error(rows: int) -> float:
    """A factor on the norm at the states chosen, which covers their having been chosen by rounded sums."""
    return 1 + 4 * (rows + 8) * EPSILON


class NoiseGrid:
    """`curved` marks the variables in which some row is not affine."""

    def __init__(self, box: Interval, curved: Bools, plan: Elimination, p: float) -> None:
        self._box, self._curved, self._plan, self._p = box, curved, plan, p
        self._latest = box.mid

    @staticmethod
    def affordable(curved: Bools, plan: Elimination) -> bool:
        return plan.cost(np.where(curved, _COARSE + 1, 2)) <= MOST_ENTRIES

    def _states(self, points: int) -> Floats:
        """The two ends, then the points between them."""
        lo, hi = self._box.lo[:, None], self._box.hi[:, None]
        between = lo + (hi - lo) * (np.arange(1, points - 1) / (points - 1))
        return np.hstack([lo, hi, between.clip(lo, hi)])

    def _best(self, errors: Sequence[Errors], states: Floats) -> Floats:
        counts: Ints = np.where(self._curved, states.shape[1], 2)
        sizes = [
            (np.abs(each.on(spread_out(states, counts, each.variables))).T + each.spread).T for each in errors
        ]
        chosen = self._plan.maximise(counts, loss_tables(sizes, self._p), largest=self._p == math.inf)
        return states[np.arange(len(states)), chosen]

    def worst(self, errors: Sequence[Errors]) -> Floats:
        return self._best(errors, np.column_stack([self._states(_COARSE), self._latest]))

    def bound(self, errors: Sequence[Errors], tolerance: float, control: Control) -> float:
        """The largest norm on the grid, rounded up, plus the norm of the rows' interpolation errors."""
        whole = self._interpolation_error(errors, 2)
        points = 2 if control.expired else 2 + int(min(math.sqrt(2 * whole / max(tolerance, 1e-300)), 1e5))
        while points > 2 and self._plan.cost(np.where(self._curved, points, 2)) > MOST_ENTRIES:
            points = int(0.8 * points)
        self._latest = self._best(errors, self._states(points))
        sizes = worst_sizes(errors, self._latest)
        on_grid = safe_norm(sizes, self._p) * summing_error(len(sizes))
        return on_grid + self._interpolation_error(errors, points)

    def _interpolation_error(self, errors: Sequence[Errors], points: int) -> float:
        steps = (self._box.hi - self._box.lo) / (points - 1) + 8 * EPSILON * self._box.mag
        total = []
        for batch in (each.batch() for each in errors):
            rows = np.zeros(len(batch))
            for slot in np.flatnonzero(batch.exponents.max(axis=0) > 1).tolist():
                curvature = _second_derivative(batch, slot).enclose(self._box).mag
                rows += curvature * steps[batch.variables[:, slot]] ** 2 / 8
            total.append(rows)
        return 1.001 * safe_norm(np.concatenate(total), self._p)


def _second_derivative(batch: PolynomialBatch, slot: int) -> PolynomialBatch:
    (terms,) = np.nonzero(batch.exponents[:, slot] > 1)
    exponents, powers = batch.exponents[terms], batch.exponents[terms, slot]
    exponents[:, slot] -= 2
    return PolynomialBatch(
        exponents, batch.coefficients[:, terms] * (powers * (powers - 1.0)), batch.variables
    )
