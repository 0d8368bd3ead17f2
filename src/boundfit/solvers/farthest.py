"""Upper bounds on the Euclidean norm over a polytope: by bisection, and by an ellipsoid around it."""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.compiled import kernel
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.norms import norm_above
from boundfit.solvers.lp import LinearProgram
from boundfit.solvers.simplex import INFEASIBLE, dual_simplex, normalise, pricing_table, safe_bound

_DEEPEST = 600  # room on the stack for boxes beyond those passed in; a call returns when it is full
# Constraints that were active in this many recent boxes are priced first. A larger value spares scans of all
# constraints, but slows each pivot.
_RECENT = 12
_UPDATES = 150  # iterations on the ellipsoid's weights; more take longer and fit it better
_SHARPNESS = 6  # the power in the smooth maximum that stands for the ellipsoid's longest axis


@kernel
def bisect_norm(
    matrix: Floats, limits: Floats, boxes: Floats, cutoff: float, visits: int, point: Floats
) -> tuple[Floats, int]:
    """Shrink `boxes` to cover the points with squared norm above the cutoff. Return them and the visits.

    A box is a row: lower ends, upper ends, and a bound on the squared norm. On it x^2 <= (lo + hi) x - lo hi
    (Falk and Soland, 1969), which a safe linear program bounds; the rounding of those lines is added. The
    work goes depth first, and ends at a vertex above the cutoff. `point` becomes the farthest vertex seen.
    """
    n, top, made, best = len(point), len(boxes), 0, 0.0
    stack, cost, unit, vertex = np.empty((top + _DEEPEST, 2 * n + 1)), np.empty(n), np.empty(n), np.empty(n)
    duals, weights = np.zeros(len(limits)), np.empty(len(limits))
    order, used = np.empty(len(limits) + 1, np.int64), np.zeros(len(limits), np.int64) - _RECENT
    for k in range(top):
        for j in range(2 * n + 1):
            stack[k, j] = boxes[k, j]
    while 0 < top < len(stack) and made < visits and best <= cutoff:
        top, made = top - 1, made + 1
        lo, hi, constant, size, squares, widest = stack[top, :n], stack[top, n : 2 * n], 0.0, 1e-300, 0.0, 0
        for j in range(n):
            cost[j], constant = -(lo[j] + hi[j]), constant - lo[j] * hi[j]
            size, squares = size + abs(cost[j]) * 0.5 * (hi[j] - lo[j]), squares + max(-lo[j], hi[j]) ** 2
            widest = j if hi[j] - lo[j] > hi[widest] - lo[widest] else widest
        rounding = 2 * (n + 4) * EPSILON * squares + 1e-300
        if squares + rounding <= cutoff:
            continue
        rows, sides, origin, norms = normalise(matrix, limits, lo, hi)
        for j in range(n):
            unit[j] = cost[j] * 0.5 * (hi[j] - lo[j]) / size
        order[len(sides)] = priced = 0
        for i in range(len(sides)):  # constraints that were active in the last few boxes go first
            order[i] = i
            if used[origin[i]] > made - _RECENT:
                order[i], order[priced], order[len(sides)] = order[priced], i, priced + 1
                priced += 1
        status = dual_simplex(
            pricing_table(rows, order), sides, unit, np.inf, vertex, weights, order[: len(sides) + 1]
        )
        for i in range(len(sides)):
            used[origin[i]] = made if weights[i] > 0 else used[origin[i]]
            duals[origin[i]] = weights[i] / norms[i] * size
        for j in range(n):
            cost[j] *= status != INFEASIBLE
            vertex[j] = 0.5 * (lo[j] + hi[j] + vertex[j] * (hi[j] - lo[j]))
        least, bound, value = safe_bound(matrix, limits, lo, hi, cost, duals), stack[top, 2 * n], 0.0
        for i in range(len(sides)):
            duals[origin[i]] = 0.0
        if status != INFEASIBLE:
            bound = min(bound, constant - least + rounding + 2 * EPSILON * abs(least))
            for j in range(n):
                value += vertex[j] * vertex[j]
            for j in range(n if value > best else 0):
                point[j], best = vertex[j], value
        if bound > cutoff and not (status == INFEASIBLE and least > 0):
            for j in range(2 * n):
                stack[top + 1, j] = stack[top, j]
            stack[top, n + widest] = stack[top + 1, widest] = 0.5 * (lo[widest] + hi[widest])
            stack[top, 2 * n] = stack[top + 1, 2 * n] = bound
            top += 2
    return stack[:top], made


def ellipsoid_bound(program: LinearProgram) -> float:
    """Return a proved upper bound on the Euclidean norm over the polytope, from an ellipsoid around it.

    Pairs of opposite rows give slabs l <= a x <= u, and a weighted sum of (u - a x)(a x - l) >= 0 is an
    ellipsoid. The weights affect only tightness. They come from Titterington's update for optimal designs,
    applied to the longest axis.
    """
    opposite = {
        (0.0 - row).tobytes(): limit for row, limit in zip(program.matrix, program.limits, strict=True)
    }
    lower = -np.array([opposite.get((row + 0.0).tobytes(), np.inf) for row in program.matrix])
    paired, size = np.isfinite(lower), len(program.lo)
    matrix = np.vstack([program.matrix[paired], np.eye(size)])
    slabs = Interval(np.append(lower[paired], program.lo), np.append(program.limits[paired], program.hi))
    rows, middles, weights = matrix / slabs.rad[:, None], slabs.mid / slabs.rad, np.ones(len(matrix))
    try:
        for _ in range(_UPDATES):
            sizes, axes = np.linalg.eigh((rows.T * weights) @ rows)
            centre = axes @ ((weights * middles) @ rows @ axes / sizes)
            squares, shares = (rows @ centre - middles) ** 2, (sizes[0] / sizes) ** _SHARPNESS
            spread = (rows @ axes) ** 2 @ shares * (weights @ (1 - squares)) / (shares @ sizes)
            last, weights = weights, weights * (squares + spread) ** 0.7
        return _proved(matrix, slabs, last / slabs.rad**2, centre, 0.999 * sizes[0])
    except np.linalg.LinAlgError:
        return np.inf


def _proved(matrix: Floats, slabs: Interval, weights: Floats, centre: Floats, least: float) -> float:
    """Bound the norm over the ellipsoid with these weights, allowing for rounding.

    With x = centre + z, the ellipsoid is z Q z <= 2 q z + k. If Q >= m I, then m |z|^2 <= 2 |q| |z| + k.

    m is the `least` eigenvalue, less the residual of a Cholesky factor and the rounding of both products.
    """
    slabs, identity = slabs - (Interval.of(matrix) * centre).sum(axis=1), np.eye(len(centre))
    lo, hi, form = Interval.of(slabs.lo), Interval.of(slabs.hi), (matrix.T * weights) @ matrix
    factor = np.linalg.cholesky(form - least * identity)
    sizes = (np.abs(matrix.T) * weights) @ np.abs(matrix) + np.abs(factor) @ np.abs(factor.T)
    errors = np.abs(form - least * identity - factor @ factor.T) + (len(matrix) + 9) * EPSILON * sizes
    curvature = Interval.of(least) - 1.01 * max(errors.sum(axis=0).max(), errors.sum(axis=1).max())
    slope = Interval.of(norm_above((((lo + hi) * weights * 0.5)[:, None] * matrix).sum(axis=0), 2))
    rest = abs((lo * hi * weights).sum())
    radius = ((slope**2 + curvature * rest).root(2) + slope) / curvature + norm_above(Interval.of(centre), 2)
    return float(radius.hi) if curvature.lo > 0 and radius.hi < np.inf else np.inf
