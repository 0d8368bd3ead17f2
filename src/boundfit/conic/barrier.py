"""An interior-point method for long, banded linear programs with a few dense columns.

Its output only guides other work (multipliers for cuts, steps for local search), so it proves nothing and
needs no infeasibility test: every row is elastic, at a steep price. Mehrotra's predictor-corrector (1992).
"""

from typing import NamedTuple

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.compiled import fast_kernel
from boundfit.conic.skyline import factor, substitute


class Banded(NamedTuple):
    """Rows `lower <= dense' s + sparse x + curvature x^2 <= upper`, with every variable in [-1, 1].

    Rows have a 1-norm of about 1 and finite sides. `curvature` is nonnegative, and only in rows whose lower
    side is out of reach. Sparse columns are stored one after another, each in ascending row order.
    """

    dense: Floats  # (dense columns, rows)
    starts: Ints  # (sparse columns + 1,)
    rows: Ints
    sparse: Floats
    curvature: Floats
    lower: Floats
    upper: Floats


@fast_kernel
def _envelope(problem: Banded) -> tuple[Ints, Ints]:
    """The layout of the Newton system: rows first, then the dense columns."""
    width, count = problem.dense.shape
    first, offset = np.zeros(count + width, np.int64), np.zeros(count + width + 1, np.int64)
    for r in range(count):
        first[r] = r
    for j in range(len(problem.starts) - 1):
        for e in range(problem.starts[j], problem.starts[j + 1]):
            first[problem.rows[e]] = min(first[problem.rows[e]], problem.rows[problem.starts[j]])
    used = 0
    for i in range(count + width):
        offset[i] = used - first[i]
        used += i + 1 - first[i]
    offset[count + width] = used
    return first, offset


@fast_kernel
def solve_banded(
    problem: Banded, cost: Floats, price: float, accuracy: float, bends: Floats
) -> tuple[Floats, Floats]:
    """Minimise `cost @ s` plus `price` times the rows' violations.

    Returns the variables (dense, then sparse) and the rows' multipliers, positive on upper sides. After the
    multipliers come their derivatives as `sparse` moves along each row of `bends`.
    """
    dense, starts, rows, sparse, curvature, lower, upper = problem
    width, count = dense.shape
    columns = len(starts) - 1
    slack = width + columns  # after the variables come each row's slack and its two elastic variables
    plus, minus, size = slack + count, slack + 2 * count, slack + 3 * count
    first, offset = _envelope(problem)
    system, inverse, vector = np.empty(offset[-1]), np.empty(count + width), np.empty(count + width)
    work = np.zeros((12, size))
    below, above, push, pull = work[0], work[1], work[2], work[3]  # distances to the ends, and their duals
    move, push_move, pull_move, gradient = work[4], work[5], work[6], work[7]
    weight, force, near, far = work[8], work[9], work[10], work[11]
    multipliers, residual, slope = np.zeros((1 + len(bends), count)), np.empty(count), np.empty(len(sparse))
    duals = multipliers[0]
    for j in range(slack + count):
        below[j], above[j], push[j], pull[j] = 1.0, 1.0, 1.0, 1.0
    for j in range(plus, size):
        r = (j - plus) % count
        below[j], above[j] = 1 / price, 4 + abs(lower[r]) + abs(upper[r])
        push[j], pull[j] = price, 1 / above[j]
    for _ in range(60):
        gap = 0.0
        for j in range(size):
            near[j], far[j] = 1 / below[j], 1 / above[j]
            weight[j] = push[j] * near[j] + pull[j] * far[j]
            gap += push[j] * below[j] + pull[j] * above[j]
        for r in range(count):
            half = 0.5 * (upper[r] - lower[r])
            residual[r] = below[plus + r] - below[minus + r] - lower[r] - half * below[slack + r]
            gradient[slack + r] = -half * duals[r]
            gradient[plus + r], gradient[minus + r] = price + duals[r], price - duals[r]
        for k in range(width):
            total, value = cost[k], below[k] - 1
            for r in range(count):
                residual[r] += dense[k, r] * value
                total += dense[k, r] * duals[r]
            gradient[k] = total
        for j in range(columns):
            total, value = 0.0, below[width + j] - 1
            for e in range(starts[j], starts[j + 1]):
                slope[e] = sparse[e] + 2 * curvature[e] * value
                residual[rows[e]] += (sparse[e] + curvature[e] * value) * value
                total += slope[e] * duals[rows[e]]
                weight[width + j] += 2 * curvature[e] * abs(duals[rows[e]])
            gradient[width + j] = total
        error, penalty = 0.0, 1.0
        for r in range(count):
            error = max(error, abs(residual[r]))
            penalty += 1e-2 * price * abs(below[plus + r] - below[minus + r])
        done = not gap > accuracy * penalty * (1.0 if error < accuracy else 1e-3)

        for i in range(len(system)):
            system[i] = 0.0
        for j in range(width, size):
            weight[j] = 1 / (weight[j] + 1e-9)
        for j in range(columns):
            for e in range(starts[j], starts[j + 1]):
                for f in range(starts[j], e + 1):
                    system[offset[rows[e]] + rows[f]] += weight[width + j] * slope[e] * slope[f]
        for r in range(count):
            half = 0.5 * (upper[r] - lower[r])
            system[offset[r] + r] += half * half * weight[slack + r] + weight[plus + r] + weight[minus + r]
        for k in range(width):
            entries = system[offset[count + k] : offset[count + k] + count + k + 1]
            for r in range(count):
                entries[r] = -dense[k, r]
            entries[count + k] = -weight[k]
        factor(system, first, offset, count, inverse)
        if done:
            break

        target, primal, dual = 0.0, 0.0, 0.0
        for corrector in range(2):
            for j in range(size):
                push_move[j] = (target - corrector * move[j] * push_move[j]) * near[j]
                pull_move[j] = (target + corrector * move[j] * pull_move[j]) * far[j]
                force[j] = push_move[j] - pull_move[j] - gradient[j]
                move[j] = weight[j] * force[j]
            for r in range(count):
                half = 0.5 * (upper[r] - lower[r])
                vector[r] = residual[r] - half * move[slack + r] + move[plus + r] - move[minus + r]
            for j in range(columns):
                for e in range(starts[j], starts[j + 1]):
                    vector[rows[e]] += slope[e] * move[width + j]
            for k in range(width):
                vector[count + k] = -force[k]
            substitute(system, first, offset, inverse, vector)
            for k in range(width):
                move[k] = vector[count + k]
            for j in range(columns):
                total = 0.0
                for e in range(starts[j], starts[j + 1]):
                    total += slope[e] * vector[rows[e]]
                move[width + j] -= weight[width + j] * total
            for r in range(count):
                move[slack + r] += weight[slack + r] * 0.5 * (upper[r] - lower[r]) * vector[r]
                move[plus + r] -= weight[plus + r] * vector[r]
                move[minus + r] += weight[minus + r] * vector[r]
            for j in range(size):
                push_move[j] -= push[j] * (1 + near[j] * move[j])
                pull_move[j] -= pull[j] * (1 - far[j] * move[j])
                force[j] = max(-push_move[j] / push[j], -pull_move[j] / pull[j])
            primal, dual = 0.995, 0.995
            for j in range(size):
                primal = max(primal, max(-move[j] * near[j], move[j] * far[j]))
                dual = max(dual, force[j])
            primal, dual = 0.995 / primal, 0.995 / dual
            if not corrector:
                after = 0.0
                for j in range(size):
                    after += (push[j] + dual * push_move[j]) * (below[j] + primal * move[j])
                    after += (pull[j] + dual * pull_move[j]) * (above[j] - primal * move[j])
                target = gap / (2 * size) * min(after / gap, 1.0) ** 2
        total = 0.0
        for j in range(size):
            total += move[j] + push_move[j]
        if not abs(total) < 1e300:
            break
        for j in range(size):
            below[j] += primal * move[j]
            above[j] -= primal * move[j]
            push[j] += dual * push_move[j]
            pull[j] += dual * pull_move[j]
        for r in range(count):
            duals[r] += dual * vector[r]
    for k in range(len(bends)):
        for i in range(count + width):
            vector[i] = 0.0
        for j in range(columns):
            total = 0.0
            for e in range(starts[j], starts[j + 1]):
                total -= bends[k, e] * duals[rows[e]]
            for e in range(starts[j], starts[j + 1]):
                vector[rows[e]] += slope[e] * weight[width + j] * total
        substitute(system, first, offset, inverse, vector)
        for r in range(count):
            multipliers[1 + k, r] = vector[r]
    point = np.empty(slack)
    for j in range(slack):
        point[j] = below[j] - 1
    return point, multipliers
