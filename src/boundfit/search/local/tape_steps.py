"""One step of a local search on a tape: a linear program on the tangents, within move limits.

Nothing here proves anything.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.solvers.lp import LinearProgram, solve_lp

# The cost of a violation, as a multiple of the objective's whole change within the move limits. A larger one
# keeps the steps feasible where rows are nearly parallel, and makes the program harder to solve accurately.
_PRICE = 1e3
# A square on [-1, 1] is replaced by its tangents at these points. More are more accurate, and add rows.
_TANGENTS = np.outer([1.0, -1.0], 0.5 ** np.arange(7)).ravel()


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, with the objective and the rows linearised along the axes of the search."""

    point: Floats
    value: float
    gradient: Floats
    excess: Floats  # of each row over its limit, in the row's unit. The last rows are those of the balls.
    matrix: Floats  # the gradients of the excesses
    curvatures: Floats  # for each ball a matrix C, such that a move m adds about |C m|^2 more to its excess

    @property
    def violation(self) -> float:
        worst = float(self.excess.max(initial=-np.inf))
        return worst if np.isfinite(self.value + self.matrix.sum()) and not np.isnan(worst) else np.inf


def best_step(here: Iterate, radii: Floats, margin: Floats | float) -> tuple[Floats, float]:
    """The best move in [-1, 1] times the radii, and by how much it misses the rows, tightened by `margin`.

    The program's variables are the move, a variable above each square of a ball's curvature, and the miss.
    """
    matrix, gradient, size = here.matrix * radii, here.gradient * radii, len(radii)
    excess, reach, balls = here.excess + margin, np.abs(matrix) @ np.ones(size), len(here.curvatures)
    near = (excess + reach > 0) & ((reach > 0) | (here.excess > 0))  # a constant row may lie on its limit
    near[len(near) - balls :] = True
    most, squares = float(excess.max(initial=0.0)), balls * size
    rows, limits = np.zeros((np.count_nonzero(near), size + squares + 1)), -excess[near]
    rows[:, :size], rows[:, -1] = matrix[near], -1.0
    if balls:
        bends = (here.curvatures * radii).reshape(squares, size)
        scales = np.abs(bends).sum(axis=1) + 1e-300
        rows[len(rows) - balls + np.arange(squares) // size, size + np.arange(squares)] = scales**2
        slopes = np.kron(2 * _TANGENTS[:, None], bends / scales[:, None])
        rows = np.vstack(
            [rows, np.hstack([slopes, np.tile(-np.eye(squares, squares + 1), (len(_TANGENTS), 1))])]
        )
        limits = np.append(limits, np.repeat(_TANGENTS**2, squares))
    cost, lo, hi = np.zeros(rows.shape[1]), np.zeros(rows.shape[1]), np.ones(rows.shape[1])
    cost[:size], cost[-1] = (
        -gradient / (np.abs(gradient).sum() + 1e-300),
        _PRICE / min(radii.max(), most + 1e-300),
    )
    lo[:size], hi[-1] = -1.0, most
    found = solve_lp(LinearProgram(rows, limits, lo, hi), cost[None], keep_duals=False)
    return found.points[0, :size], float(found.points[0, -1])
