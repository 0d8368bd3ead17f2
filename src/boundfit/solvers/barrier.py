"""An interior-point method for long, banded linear programs with a few dense columns.

Its output only guides other work (multipliers for cuts, steps for local search), so it proves nothing and
needs no infeasibility test: every row is elastic, at a steep price. Mehrotra's predictor-corrector (1992).

The variables are the dense ones, the sparse ones, and then for each row its slack and its two elastic ones.
Each has two bounds, and is held as its distances to them.
"""

from typing import Any, NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import fast_kernel, fast_subroutine
from boundfit.solvers.skyline import factor, substitute

_ITERATIONS = 50  # the iteration limit; a smaller one is faster and gives weaker cuts
# Fraction of the step to the boundary that is taken. A larger one needs fewer steps, but strays further from
# the central path.
_TO_THE_EDGE = 0.995
# The rows of the work array, each with an entry for every variable.
_BELOW, _ABOVE, _Z_LO, _Z_HI = range(4)  # the distances to its two ends, and the multipliers of those bounds
_MOVE, _DZ_LO, _DZ_HI = range(4, 7)  # the Newton direction
# The gradient of the Lagrangian, the inverse of the Newton system's diagonal, and the reciprocals of the two
# distances.
_GRADIENT, _WEIGHT, _NEAR, _FAR = range(7, 11)
_at: Any = np.uint64  # an unsigned index is not tested for being negative


class Banded(NamedTuple):
    """Rows `lower <= dense' s + sparse x + curvature x^2 <= upper`, with every variable in [-1, 1].

    Rows have a 1-norm of about 1 and finite sides. `curvature` is positive only in rows whose lower side is
    never met, and negative only in those whose upper side is. The sparse entries are in ascending order of
    column, and then of row.
    """

    dense: Floats  # (dense columns, rows)
    columns: Ints
    rows: Ints
    sparse: Floats
    curvature: Floats
    lower: Floats
    upper: Floats


@fast_subroutine
def _envelope(dense: Floats, columns: Ints, rows: Ints) -> tuple[Ints, Ints, Ints]:
    """The layout of the Newton system (rows, then dense columns), and the head of each entry's column."""
    width, count = dense.shape
    first, offset = np.empty(count + width, np.int64), np.empty(count + width + 1, np.int64)
    head = np.empty(len(rows), np.int64)
    for r in range(count):
        first[r] = r
    for e in range(len(rows)):
        head[e] = head[e - 1] if e and columns[e] == columns[e - 1] else e
        first[rows[e]] = min(first[rows[e]], rows[head[e]])
    for k in range(width):
        first[count + k] = 0
        while first[count + k] < count and dense[k, first[count + k]] == 0:
            first[count + k] += 1
    used = 0
    for i in range(count + width):
        offset[i] = used - first[i]
        used += i + 1 - first[i]
    offset[count + width] = used
    return first, offset, head


@fast_subroutine
def _measure(
    problem: Banded, cost: Floats, price: float, work: Floats, duals: Floats, slope: Floats, residual: Floats
) -> tuple[float, float]:
    """Fill in the gradients, the Newton system's diagonal and the residuals. Returns gap and violation."""
    dense, columns, rows, sparse, curvature, lower, upper = problem
    below, above, z_lo, z_hi = work[_BELOW], work[_ABOVE], work[_Z_LO], work[_Z_HI]
    gradient, weight, near, far = work[_GRADIENT], work[_WEIGHT], work[_NEAR], work[_FAR]
    width, count = dense.shape
    slack, gap, missed = len(below) - 3 * count, 0.0, 0.0
    for j in range(len(below)):
        gap += z_lo[j] * below[j] + z_hi[j] * above[j]
    for j in range(len(below)):
        near[j], far[j] = 1 / below[j], 1 / above[j]
    for j in range(len(below)):
        weight[j], gradient[j] = z_lo[j] * near[j] + z_hi[j] * far[j], 0.0
    for r in range(count):
        value, plus, minus = _at(slack + r), _at(slack + count + r), _at(slack + 2 * count + r)
        half, violation = 0.5 * (upper[r] - lower[r]), below[plus] - below[minus]
        residual[r], missed = violation - lower[r] - half * below[value], missed + abs(violation)
        gradient[value] = -half * duals[r]
        gradient[plus], gradient[minus] = price + duals[r], price - duals[r]
    for k in range(width):
        total, shift = cost[k], below[k] - 1
        for r in range(count):
            residual[r] += dense[k, r] * shift
            total += dense[k, r] * duals[r]
        gradient[k] = total
    for e in range(len(rows)):
        column, row = _at(width + columns[e]), _at(rows[e])
        slope[e] = sparse[e] + 2 * curvature[e] * (below[column] - 1)
        residual[row] += 0.5 * (sparse[e] + slope[e]) * (below[column] - 1)
        gradient[column] += slope[e] * duals[row]
        if curvature[e] != 0:
            weight[column] += 2 * abs(curvature[e] * duals[row])
    for j in range(len(below)):
        weight[j] = 1 / (weight[j] + 1e-9)
    return gap, missed


@fast_subroutine
def _assemble(
    problem: Banded, weight: Floats, slope: Floats, first: Ints, offset: Ints, head: Ints, system: Floats
) -> None:
    """The Newton system in the multipliers and the dense variables, the others being eliminated."""
    dense, columns, rows, _, _, lower, upper = problem
    width, count = dense.shape
    slack = len(weight) - 3 * count
    for i in range(len(system)):
        system[i] = 0.0
    for k in range(width):
        system[offset[count + k] + count + k] = -1 / weight[k]
        for r in range(first[count + k], count):
            system[_at(offset[count + k] + r)] = -dense[k, _at(r)]
    for e in range(len(rows)):
        scaled, start, f = weight[_at(width + columns[e])] * slope[e], offset[_at(rows[e])], head[e]
        while f <= e:
            system[_at(start + rows[_at(f)])] += scaled * slope[_at(f)]
            f += 1
    for r in range(count):
        elastic = weight[_at(slack + count + r)] + weight[_at(slack + 2 * count + r)]
        system[_at(offset[r] + r)] += 0.25 * (upper[r] - lower[r]) ** 2 * weight[_at(slack + r)] + elastic


@fast_subroutine
def _start_direction(work: Floats, target: float, second_order: float) -> None:
    """Start a Newton direction toward the central point with complementarity `target`.

    `second_order` weights Mehrotra's correction from the previous direction: 0 to predict, 1 to correct.
    """
    move, dz_lo, dz_hi = work[_MOVE], work[_DZ_LO], work[_DZ_HI]
    gradient, weight, near, far = work[_GRADIENT], work[_WEIGHT], work[_NEAR], work[_FAR]
    for j in range(len(move)):
        dz_lo[j] = (target - second_order * move[j] * dz_lo[j]) * near[j]
    for j in range(len(move)):
        dz_hi[j] = (target + second_order * move[j] * dz_hi[j]) * far[j]
    for j in range(len(move)):
        move[j] = weight[j] * (dz_lo[j] - dz_hi[j] - gradient[j])


@fast_subroutine
def _right_side(
    problem: Banded, weight: Floats, slope: Floats, move: Floats, residual: Floats, vector: Floats
) -> None:
    """Write the Newton system's right side: the rows' residuals after `move`, then the dense gradient."""
    dense, columns, rows, _, _, lower, upper = problem
    width, count = dense.shape
    slack = len(move) - 3 * count
    for r in range(count):
        violation = move[_at(slack + count + r)] - move[_at(slack + 2 * count + r)]
        vector[r] = residual[r] - 0.5 * (upper[r] - lower[r]) * move[_at(slack + r)] + violation
    for e in range(len(rows)):
        vector[_at(rows[e])] += slope[e] * move[_at(width + columns[e])]
    for k in range(width):
        vector[count + k] = -move[k] / weight[k]


@fast_subroutine
def _finish(problem: Banded, work: Floats, slope: Floats, vector: Floats) -> tuple[float, float]:
    """Complete the direction from the Newton system's solution, and return the two step lengths."""
    dense, columns, rows, _, _, lower, upper = problem
    below, above, z_lo, z_hi = work[_BELOW], work[_ABOVE], work[_Z_LO], work[_Z_HI]
    move, dz_lo, dz_hi = work[_MOVE], work[_DZ_LO], work[_DZ_HI]
    weight, near, far = work[_WEIGHT], work[_NEAR], work[_FAR]
    width, count = dense.shape
    slack = len(move) - 3 * count
    for k in range(width):
        move[k] = vector[count + k]
    for e in range(len(rows)):
        column = _at(width + columns[e])
        move[column] -= weight[column] * slope[e] * vector[_at(rows[e])]
    for r in range(count):
        value, plus, minus = _at(slack + r), _at(slack + count + r), _at(slack + 2 * count + r)
        move[value] += weight[value] * 0.5 * (upper[r] - lower[r]) * vector[r]
        move[plus] -= weight[plus] * vector[r]
        move[minus] += weight[minus] * vector[r]
    for j in range(len(move)):
        dz_lo[j] -= z_lo[j] * (1 + near[j] * move[j])
    for j in range(len(move)):
        dz_hi[j] -= z_hi[j] * (1 - far[j] * move[j])
    primal, dual = 1 / _TO_THE_EDGE, 1 / _TO_THE_EDGE
    for j in range(len(move)):
        if below[j] + primal * move[j] < 0 or above[j] - primal * move[j] < 0:
            primal = below[j] / -move[j] if move[j] < 0 else above[j] / move[j]
        if z_lo[j] + dual * dz_lo[j] < 0:
            dual = z_lo[j] / -dz_lo[j]
        if z_hi[j] + dual * dz_hi[j] < 0:
            dual = z_hi[j] / -dz_hi[j]
    return _TO_THE_EDGE * primal, _TO_THE_EDGE * dual


@fast_kernel
def solve_banded(
    problem: Banded, variables: int, cost: Floats, price: float, accuracy: float, perturbations: Floats
) -> tuple[Floats, Floats, float]:
    """Minimise `cost @ s` plus `price` times the rows' violations, with this many sparse variables.

    Returns the variables (dense, then sparse), the rows' multipliers (positive on upper sides) and the total
    violation. After the multipliers come their derivatives as the first entries of `sparse` move along each
    row of `perturbations`.
    """
    dense, columns, rows, sparse, curvature, lower, upper = problem
    width, count = dense.shape
    size = width + variables + 3 * count
    first, offset, head = _envelope(dense, columns, rows)
    system, inverse, vector = np.empty(offset[-1]), np.empty(count + width), np.empty(count + width)
    work, multipliers = np.zeros((11, size)), np.zeros((1 + len(perturbations), count))
    below, above, z_lo, z_hi = work[_BELOW], work[_ABOVE], work[_Z_LO], work[_Z_HI]
    move, dz_lo, dz_hi, weight = work[_MOVE], work[_DZ_LO], work[_DZ_HI], work[_WEIGHT]
    duals, residual, slope = multipliers[0], np.empty(count), np.empty(len(sparse))
    missed, curved = 0.0, False
    for j in range(size):
        below[j], above[j], z_lo[j], z_hi[j] = 1.0, 1.0, 1.0, 1.0
        if j >= size - 2 * count:
            r = (j - size) % count
            below[j], above[j] = 1 / price, 4 + abs(lower[r]) + abs(upper[r])
            z_lo[j], z_hi[j] = price, 1 / above[j]
    for e in range(len(rows)):
        curved |= curvature[e] != 0
    for _ in range(_ITERATIONS):
        gap, missed = _measure(problem, cost, price, work, duals, slope, residual)
        _assemble(problem, weight, slope, first, offset, head, system)
        factor(system, first, offset, count, inverse)
        error, target, primal, dual = 0.0, 0.0, 0.0, 0.0
        for r in range(count):
            error += residual[r] * residual[r]
        if not gap > accuracy * (1 + price * missed) * (1.0 if error < accuracy * accuracy else 1e-2):
            break
        for corrector in range(2):
            _start_direction(work, target, float(corrector))
            _right_side(problem, weight, slope, move, residual, vector)
            substitute(system, first, offset, inverse, vector)
            primal, dual = _finish(problem, work, slope, vector)
            if curved:  # the optimality conditions then tie the variables to the multipliers
                primal = dual = min(primal, dual)
            after = 0.0
            for j in range(size):
                after += (z_lo[j] + dual * dz_lo[j]) * (below[j] + primal * move[j])
                after += (z_hi[j] + dual * dz_hi[j]) * (above[j] - primal * move[j])
            target = gap / (2 * size) * min(after / gap, 1.0) ** 2 if after < 1e300 else -1.0
        if target < 0:  # the direction is not finite
            break
        for j in range(size):
            below[j] += primal * move[j]
            above[j] -= primal * move[j]
        for j in range(size):
            z_lo[j] += dual * dz_lo[j]
            z_hi[j] += dual * dz_hi[j]
        for r in range(count):
            duals[r] += dual * vector[r]
    for k in range(len(perturbations)):  # the same Newton system, with the change in each gradient
        for j in range(size):
            move[j] = 0.0
        for r in range(count):
            residual[r] = 0.0
        for e in range(perturbations.shape[1]):
            move[width + columns[e]] -= weight[width + columns[e]] * perturbations[k, e] * duals[rows[e]]
        _right_side(problem, weight, slope, move, residual, vector)
        substitute(system, first, offset, inverse, vector)
        for r in range(count):
            multipliers[1 + k, r] = vector[r]
    for j in range(size):
        below[j] -= 1
    return below[: width + variables], multipliers, missed
