"""Linear programs on a box, with safe bounds: the dense simplex method, and HiGHS as its fallback."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.solvers import simplex


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """`matrix @ x <= limits` and `lo <= x <= hi`."""

    matrix: Floats
    limits: Floats
    lo: Floats
    hi: Floats

    def take(self, rows: Ints) -> LinearProgram:
        return LinearProgram(self.matrix[rows], self.limits[rows], self.lo, self.hi)


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """The solutions for several objectives, one in each row.

    Only `bounds` is proved. A bound of -inf says nothing, and +inf proves infeasibility.
    """

    bounds: Floats
    points: Floats
    duals: Floats

    @property
    def infeasible(self) -> bool:
        return bool(self.bounds.max(initial=0.0) == np.inf)


def both_ends(width: int, columns: Ints) -> Floats:
    """The costs that minimise, and then maximise, each of these columns in turn."""
    costs = np.zeros((len(columns), 2, width))
    costs[np.arange(len(columns)), :, columns] = 1.0, -1.0
    return costs.reshape(-1, width)


def solve_lp(problem: LinearProgram, costs: Floats, *, keep_duals: bool = True) -> LinearSolution:
    """Minimise each row of `costs`. What the dense method cannot finish goes to HiGHS."""
    arrays = problem.matrix, problem.limits, problem.lo, problem.hi, np.ascontiguousarray(costs)
    statuses, bounds, points, duals = simplex.solve_dense(*arrays, keep_duals)
    if len(stalled := (statuses == simplex.STALLED).nonzero()[0]):
        with suppress(Exception):  # if HiGHS fails, the bounds already found are still proved
            again = solve_lp_highs(problem, costs[stalled])
            better = again.bounds > bounds[stalled]
            bounds[stalled[better]], points[stalled[better]] = again.bounds[better], again.points[better]
            if keep_duals:
                duals[stalled[better]] = again.duals[better]
    return LinearSolution(bounds, points, duals)


def maximise(problem: LinearProgram, costs: Floats) -> tuple[Floats, Floats]:
    """For each row of `costs`, a proved upper bound (-inf if the polytope is empty) and a maximiser."""
    found = solve_lp(problem, -costs, keep_duals=False)
    if found.infeasible:
        return np.full(len(costs), -np.inf), np.tile(Interval(problem.lo, problem.hi).mid, (len(costs), 1))
    return -found.bounds, found.points


def solve_lp_highs(problem: LinearProgram, costs: Floats) -> LinearSolution:
    """Do as `solve_lp`, with HiGHS alone. The bounds come from its multipliers, not from its objective."""
    import highspy

    matrix, limits, lo, hi = problem.matrix, problem.limits, problem.lo, problem.hi
    rows, sides, origin, norms = simplex.normalise(matrix, limits, lo, hi)
    count, width = rows.shape
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.addVars(width, np.full(width, -1.0), np.ones(width))
    owners, indices = np.nonzero(rows)
    starts = np.searchsorted(owners, np.arange(count))
    highs.addRows(count, np.full(count, -np.inf), sides, len(owners), starts, indices, rows[owners, indices])
    finite = np.isfinite(lo) & np.isfinite(hi)
    left, right = np.where(finite, lo, 0.0), np.where(finite, hi, 0.0)
    centre, radius = 0.5 * left + 0.5 * right, 0.5 * right - 0.5 * left
    bounds = np.full(len(costs), -np.inf)
    points, duals = np.tile(np.clip(centre, lo, hi), (len(costs), 1)), np.zeros((len(costs), len(limits)))
    for k, cost in enumerate(costs):
        size, used = np.abs(cost * radius).max() or 1.0, np.flatnonzero(cost)
        corner = np.where(cost > 0, lo, hi)[used]
        if len(twins := np.flatnonzero((points[:k, used] == corner).all(axis=1))):  # the box gives the bound
            points[k], bounds[k] = (
                points[twins[0]],
                simplex.safe_bound(matrix, limits, lo, hi, cost, duals[k]),
            )
            continue
        highs.changeColsCost(width, np.arange(width), cost * radius / size)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            duals[k, origin] = np.abs(highs.getDualRay()[2]) / norms
            if simplex.safe_bound(matrix, limits, lo, hi, np.zeros(width), duals[k]) > 0:
                bounds[k] = np.inf
            break
        solution = highs.getSolution()
        highs.setOptionValue("simplex_strategy", 4)  # primal, since another cost leaves the basis feasible
        if solution.dual_valid:
            duals[k, origin] = -np.array(solution.row_dual) * size / norms
            unit = np.array(solution.col_value)
            points[k] = np.where(
                finite & (np.abs(unit) >= 1), np.where(unit > 0, hi, lo), centre + radius * unit
            ).clip(lo, hi)
            bounds[k] = simplex.safe_bound(matrix, limits, lo, hi, cost, duals[k])
    return LinearSolution(bounds, points, duals)
