"""Bounds and proofs of infeasibility from any dual point, however it was found.

The idea is that of Jansson, Chaykin and Keil, "Rigorous error bounds for the optimal value in semidefinite
programming" (2007): with the variables bounded, a dual residual costs at most its 1-norm.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval
from boundfit.solvers.sdp.problem import Sdp, squares

_LARGEST = 1e100  # larger dual entries are discarded, so that nothing overflows
_UNDERFLOW = 1e-150  # exceeds the sum of all errors from underflow


@dataclass(frozen=True, eq=False)
class SdpProof:
    """`cost @ y >= coefficients @ y[:len(coefficients)] - slack` at each y in [-1, 1] that meets the rows.

    This holds whatever values the fixed variables take. Each block's Gram matrix is `L @ L.T` exactly.
    """

    coefficients: Floats
    slack: float
    factors: dict[int, Floats]  # for each block size, the factors L of those blocks in order
    multipliers: Floats  # of the equalities

    def bound(self, fixed: Floats) -> float:
        """The lower bound at these values of the fixed variables."""
        return float(((Interval.of(self.coefficients) * fixed).sum() - self.slack).lo)


def prove(problem: Sdp, dual: Floats) -> SdpProof:
    """Make `dual` positive semidefinite, and charge its residual and all rounding.

    With X = L L' in each block, <X, A y> >= 0 at a feasible y, so cost @ y >= r @ y for r = cost - A' X. The
    slack is the 1-norm of r on the free variables, the rounding of r, and the equalities' tolerances.
    """
    dual = np.asarray(dual, dtype=np.float64)
    if dual.shape != (problem.matrix.shape[0],) or not np.all(np.abs(dual) < _LARGEST):
        dual = np.zeros(problem.matrix.shape[0])
    exact, size, factors = dual.copy(), np.abs(dual), {}
    for width, rows in problem.rows_by_size.items():
        first, second = np.triu_indices(width)
        factor = factors[width] = _factors(dual[rows], width)
        exact[rows] = (factor @ factor.transpose(0, 2, 1))[:, first, second]
        size[rows] = (np.abs(factor) @ np.abs(factor).transpose(0, 2, 1))[:, first, second]
    residual = problem.cost - problem.matrix.T @ (problem.weights * exact)
    # Higham, Accuracy and Stability, section 3.1: a sum of n products errs by under n * EPSILON of its size.
    steps = np.bincount(problem.matrix.indices, minlength=len(residual)) + problem.sizes.max(initial=0) + 2
    rounding = steps * EPSILON * (np.abs(problem.cost) + abs(problem.matrix).T @ (problem.weights * size))
    multipliers, count = dual[problem.starts[-1] :], len(problem.fixed)
    charges = np.concatenate(
        [np.abs(residual[count:]), rounding, np.abs(multipliers) * problem.tolerances, [_UNDERFLOW]]
    )
    slack = float((Interval.of(charges).sum() * (1 + 2 * EPSILON)).hi)
    if not (math.isfinite(slack) and np.isfinite(residual).all()):
        return SdpProof(np.zeros(count), math.inf, factors, multipliers)
    return SdpProof(residual[:count], slack, factors, multipliers)


def safe_bound(problem: Sdp, dual: Floats) -> float:
    """A lower bound on the cost over the feasible points in [-1, 1]; +inf if `dual` proves there are none."""
    if prove(replace(problem, cost=np.zeros_like(problem.cost)), dual).bound(problem.fixed) > 0:
        return math.inf
    return max(prove(problem, dual).bound(problem.fixed), _plain_bound(problem))


def _plain_bound(problem: Sdp) -> float:
    """Return the lower bound that follows from the variables' bounds alone."""
    free = np.ones(len(problem.cliques))
    box = Interval(np.concatenate([problem.fixed, -free]), np.concatenate([problem.fixed, free]))
    return float((box * problem.cost).sum().lo)


def _factors(triangles: Floats, size: int) -> Floats:
    """Matrices L with `L @ L.T` near the given ones. Their accuracy affects tightness only."""
    matrices = squares(triangles, size)
    try:
        return np.asarray(np.linalg.cholesky(matrices), dtype=np.float64)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :], dtype=np.float64)
