"""Linear programs on a box, with safe bounds: the dense simplex method, and HiGHS as its fallback."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.solvers import simplex


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """`matrix @ x <= limits` and `lo <= x <= hi`."""

    matrix: Floats
    limits: Floats
    lo: Floats
    hi: Floats


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """A row for each objective. Only `bounds` is proved; -inf says nothing, and +inf proves infeasibility."""

    bounds: Floats
    points: Floats
    duals: Floats

    @property
    def infeasible(self) -> bool:
        return bool(self.bounds.max() == np.inf)


def solve_lp(problem: LinearProgram, columns: Ints, signs: Floats) -> LinearSolution:
    """Minimise `signs[k] * x[columns[k]]` for each k. What the dense method cannot finish goes to HiGHS."""
    statuses, bounds, points, duals = simplex.solve_dense(
        problem.matrix, problem.limits, problem.lo, problem.hi, columns, signs
    )
    if statuses.max() == simplex.STALLED:
        stalled = np.flatnonzero(statuses == simplex.STALLED)
        try:
            again = solve_lp_highs(problem, columns[stalled], signs[stalled])
        except Exception:  # whatever went wrong there, the bounds in hand are proved
            return LinearSolution(bounds, points, duals)
        better = again.bounds > bounds[stalled]
        chosen = stalled[better]
        bounds[chosen], points[chosen], duals[chosen] = (
            again.bounds[better],
            again.points[better],
            again.duals[better],
        )
    return LinearSolution(bounds, points, duals)


def solve_lp_highs(problem: LinearProgram, columns: Ints, signs: Floats) -> LinearSolution:
    """As `solve_lp`, by HiGHS alone. The bounds come from its multipliers, not from its objective."""
    import highspy

    matrix, limits, lo, hi = problem.matrix, problem.limits, problem.lo, problem.hi
    rows, sides, origin, norms = simplex.normalise(matrix, limits, lo, hi)
    count, width = rows.shape
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.addVars(width, np.full(width, -1.0), np.ones(width))
    starts, indices = np.arange(count) * width, np.tile(np.arange(width), count)
    highs.addRows(count, np.full(count, -np.inf), sides, rows.size, starts, indices, rows.ravel())
    finite = np.isfinite(lo) & np.isfinite(hi)
    left, right = np.where(finite, lo, 0.0), np.where(finite, hi, 0.0)
    centre, radius = 0.5 * left + 0.5 * right, 0.5 * right - 0.5 * left
    bounds = np.full(len(columns), -np.inf)
    points, duals = np.tile(np.clip(centre, lo, hi), (len(columns), 1)), np.zeros((len(columns), len(limits)))
    for k, (column, sign) in enumerate(zip(columns, signs, strict=True)):
        cost = np.zeros(width)
        cost[column] = sign
        highs.changeColsCost(width, np.arange(width), cost)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            duals[k, origin] = np.abs(highs.getDualRay()[2]) / norms
            if simplex.safe_bound(matrix, limits, lo, hi, np.zeros(width), duals[k]) > 0:
                bounds[k] = np.inf
            break
        solution = highs.getSolution()
        if solution.dual_valid:
            duals[k, origin] = -np.array(solution.row_dual) * radius[column] / norms
            points[k] = np.clip(centre + radius * np.array(solution.col_value), lo, hi)
            bounds[k] = simplex.safe_bound(matrix, limits, lo, hi, cost, duals[k])
    return LinearSolution(bounds, points, duals)
