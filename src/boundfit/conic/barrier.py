"""An interior-point method for long, banded linear programs with a few dense columns.

Its output only guides other work (multipliers for cuts, steps for local search), so it proves nothing and
needs no infeasibility test: every row is elastic, at a steep price. Mehrotra's predictor-corrector (1992).

The variables are the dense ones, the sparse ones, and then for each row its slack and its two elastic ones.
Each has two bounds, and is held as its distances to them.
"""

from typing import Any, NamedTuple

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.compiled import fast_kernel
from boundfit.conic.skyline import factor, substitute

_ITERATIONS = 50
_at: Any = np.uint64  # an unsigned index is not tested for being negative


class Banded(NamedTuple):
    """Rows `lower <= dense' s + sparse x + curvature x^2 <= upper`, with every variable in [-1, 1].

    Rows have a 1-norm of about 1 and finite sides. `curvature` is positive only in rows whose lower side is
    out of reach, and negative only in those whose upper side is. The sparse entries are in ascending order of
    column, and then of row.
    """

    dense: Floats  # (dense columns, rows)
    columns: Ints
    rows: Ints
    sparse: Floats
    curvature: Floats
    lower: Floats
    upper: Floats


@fast_kernel
def _envelope(dense: Floats, columns: Ints, rows: Ints) -> tuple[Ints, Ints, Ints]:
    """The layout of the Newton system (rows, then dense columns), and the head of each entry's column."""
    width, count = dense.shape
    first, offset, head = (
        np.empty(count + width, np.int64),
        np.empty(count + width + 1, np.int64),
        np.empty(len(rows), np.int64),
    )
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


@fast_kernel
def _direction(work: Floats, target: float, corrector: float, finish: bool) -> tuple[float, float]:
    """The elementwise halves of a Newton step: before the linear solve, or after it with the step lengths."""
    below, above, push, pull, move, push_move = work[0], work[1], work[2], work[3], work[4], work[5]
    pull_move, gradient, weight, force, near, far = work[6], work[7], work[8], work[9], work[10], work[11]
    if not finish:
        for j in range(len(move)):
            push_move[j] = (target - corrector * move[j] * push_move[j]) * near[j]
        for j in range(len(move)):
            pull_move[j] = (target + corrector * move[j] * pull_move[j]) * far[j]
        for j in range(len(move)):
            force[j] = push_move[j] - pull_move[j] - gradient[j]
        for j in range(len(move)):
            move[j] = weight[j] * force[j]
        return 0.0, 0.0
    for j in range(len(move)):
        push_move[j] -= push[j] * (1 + near[j] * move[j])
    for j in range(len(move)):
        pull_move[j] -= pull[j] * (1 - far[j] * move[j])
    primal, dual = 1 / 0.995, 1 / 0.995
    for j in range(len(move)):
        if below[j] + primal * move[j] < 0 or above[j] - primal * move[j] < 0:
            primal = below[j] / -move[j] if move[j] < 0 else above[j] / move[j]
        if push[j] + dual * push_move[j] < 0:
            dual = push[j] / -push_move[j]
        if pull[j] + dual * pull_move[j] < 0:
            dual = pull[j] / -pull_move[j]
    return 0.995 * primal, 0.995 * dual


@fast_kernel
def solve_banded(
    problem: Banded, variables: int, cost: Floats, price: float, accuracy: float, bends: Floats
) -> tuple[Floats, Floats, float]:
    """Minimise `cost @ s` plus `price` times the rows' violations, with this many sparse variables.

    Returns the variables (dense, then sparse), the rows' multipliers (positive on upper sides) and the
    largest violation. After the multipliers come their derivatives as the first entries of `sparse` move
    along each row of `bends`.
    """
    dense, columns, rows, sparse, curvature, lower, upper = problem
    width, count = dense.shape
    slack = width + variables
    plus, minus, size = slack + count, slack + 2 * count, slack + 3 * count
    first, offset, head = _envelope(dense, columns, rows)
    system, inverse, vector = np.empty(offset[-1]), np.empty(count + width), np.empty(count + width)
    work = np.zeros((12, size))
    below, above, push, pull = work[0], work[1], work[2], work[3]  # distances to the ends, and their duals
    move, push_move, pull_move, gradient = work[4], work[5], work[6], work[7]
    weight, force, near, far = work[8], work[9], work[10], work[11]
    multipliers, residual, slope = np.zeros((1 + len(bends), count)), np.empty(count), np.empty(len(sparse))
    duals, half, missed = multipliers[0], np.empty(count), 0.0
    for j in range(size):
        below[j], above[j], push[j], pull[j] = 1.0, 1.0, 1.0, 1.0
        if j >= plus:
            r = j - (plus if j < minus else minus)
            below[j], above[j], half[r] = (
                1 / price,
                4 + abs(lower[r]) + abs(upper[r]),
                0.5 * (upper[r] - lower[r]),
            )
            push[j], pull[j] = price, 1 / above[j]
    curved = False
    for e in range(len(rows)):
        curved |= curvature[e] != 0
    for _ in range(_ITERATIONS):
        gap = 0.0
        for j in range(size):
            gap += push[j] * below[j] + pull[j] * above[j]
        for j in range(size):
            near[j], far[j] = 1 / below[j], 1 / above[j]
        for j in range(size):
            weight[j], gradient[j] = push[j] * near[j] + pull[j] * far[j], 0.0
        missed = 0.0
        for r in range(count):
            stretch = below[_at(plus + r)] - below[_at(minus + r)]
            residual[r], missed = stretch - lower[r] - half[r] * below[_at(slack + r)], missed + abs(stretch)
            gradient[_at(slack + r)] = -half[r] * duals[r]
            gradient[_at(plus + r)], gradient[_at(minus + r)] = price + duals[r], price - duals[r]
        for k in range(width):
            total, value = cost[k], below[k] - 1
            for r in range(count):
                residual[r] += dense[k, r] * value
                total += dense[k, r] * duals[r]
            gradient[k] = total
        for e in range(len(rows)):
            j, r = _at(width + columns[e]), _at(rows[e])
            slope[e] = sparse[e] + 2 * curvature[e] * (below[j] - 1)
            residual[r] += 0.5 * (sparse[e] + slope[e]) * (below[j] - 1)
            gradient[j] += slope[e] * duals[r]
            if curvature[e] != 0:
                weight[j] += 2 * abs(curvature[e] * duals[r])
        error = 0.0
        for r in range(count):
            error += residual[r] * residual[r]

        for i in range(len(system)):
            system[i] = 0.0
        for k in range(width):
            system[offset[count + k] + count + k] = -weight[k]
            for r in range(first[count + k], count):
                system[_at(offset[count + k] + r)] = -dense[k, _at(r)]
        for j in range(size):
            weight[j] = 1 / (weight[j] + 1e-9)
        for e in range(len(rows)):
            scaled, row, f = weight[_at(width + columns[e])] * slope[e], offset[_at(rows[e])], head[e]
            while f <= e:
                system[_at(row + rows[_at(f)])] += scaled * slope[_at(f)]
                f += 1
        for r in range(count):
            elastic = weight[_at(plus + r)] + weight[_at(minus + r)]
            system[_at(offset[r] + r)] += half[r] * half[r] * weight[_at(slack + r)] + elastic
        factor(system, first, offset, count, inverse)
        if not gap > accuracy * (1 + price * missed) * (1.0 if error < accuracy * accuracy else 1e-2):
            break

        target, primal, dual = 0.0, 0.0, 0.0
        for corrector in range(2):
            _direction(work, target, float(corrector), corrector < 0)
            for r in range(count):
                vector[r] = (
                    residual[r] - half[r] * move[_at(slack + r)] + move[_at(plus + r)] - move[_at(minus + r)]
                )
            for e in range(len(rows)):
                vector[_at(rows[e])] += slope[e] * move[_at(width + columns[e])]
            for k in range(width):
                vector[count + k] = -force[k]
            substitute(system, first, offset, inverse, vector)
            for k in range(width):
                move[k] = vector[count + k]
            for e in range(len(rows)):
                j = _at(width + columns[e])
                move[j] -= weight[j] * slope[e] * vector[_at(rows[e])]
            for r in range(count):
                move[_at(slack + r)] += weight[_at(slack + r)] * half[r] * vector[r]
                move[_at(plus + r)] -= weight[_at(plus + r)] * vector[r]
                move[_at(minus + r)] += weight[_at(minus + r)] * vector[r]
            primal, dual = _direction(work, target, float(corrector), corrector >= 0)
            if curved:  # the optimality conditions then tie the variables to the multipliers
                primal = dual = min(primal, dual)
            after = 0.0
            for j in range(size):
                after += (push[j] + dual * push_move[j]) * (below[j] + primal * move[j])
                after += (pull[j] + dual * pull_move[j]) * (above[j] - primal * move[j])
            target = gap / (2 * size) * min(after / gap, 1.0) ** 2 if after < 1e300 else -1.0
        if target < 0:
            break
        for j in range(size):
            below[j] += primal * move[j]
            above[j] -= primal * move[j]
        for j in range(size):
            push[j] += dual * push_move[j]
            pull[j] += dual * pull_move[j]
        for r in range(count):
            duals[r] += dual * vector[r]

    for k in range(len(bends)):
        for j in range(size):
            force[j] = 0.0
        for i in range(count + width):
            vector[i] = 0.0
        for e in range(bends.shape[1]):
            force[columns[e]] -= bends[k, e] * duals[rows[e]]
        for e in range(bends.shape[1]):
            vector[rows[e]] += slope[e] * weight[width + columns[e]] * force[columns[e]]
        substitute(system, first, offset, inverse, vector)
        for r in range(count):
            multipliers[1 + k, r] = vector[r]
    point = np.empty(slack)
    for j in range(slack):
        point[j] = below[j] - 1
    return point, multipliers, missed
