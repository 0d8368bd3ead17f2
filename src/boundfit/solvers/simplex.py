"""A dense dual simplex method for programs with few columns and many rows, and the safe bound from its dual.

The problem is: minimise `cost @ x` subject to `matrix @ x <= limits` and `lo <= x <= hi`. A basis is a set
of as many active constraints as there are columns, so a pivot costs one pass over the matrix. The box
corner that the cost points to is dual feasible, so there is no first phase.
"""

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import fast_kernel, fast_leaf, kernel
from boundfit.arith.interval import EPSILON

OPTIMAL, INFEASIBLE, STALLED = 0, 1, 2
SPARE_LINES = 3
"""The lines of working space at the end of a table: each row's violation, edge length and score."""
_PLACES = (1 << 28) - 1  # the last bits of a score, which hold its place

# These only steer the pivots. Larger values end sooner and more surely, with a looser bound.
_FEASIBLE = 1e-14  # the violation that is tolerated in a row of unit 1-norm
_PIVOT = 1e-15  # the smallest pivot that is accepted
_CANCELLED = 1e-13  # a pivot counts as 0 if it is below this fraction of the sum of its terms' sizes
# A row is divided by at least this fraction of its right side, so that scaling cannot make a rounding error
# look like a real violation.
_ROUNDING = 1e-13
_NUDGE = 1e-12  # keeps zero costs from making every pivot degenerate
# Partial pricing: each pivot checks only a working set of rows. A larger set spares scans of all rows, but
# slows each pivot.
# A solve starts with an empty working set if the last one has more than this many rows per column.
_MOST_PRICED = 20
# Each row that joins the working set moves the threshold for joining this fraction of the way to the worst
# violation.
_JOINING = 0.3


@kernel
def normalise(matrix: Floats, limits: Floats, lo: Floats, hi: Floats) -> tuple[Floats, Floats, Ints, Floats]:
    """The rows in coordinates where the box is [-1, 1]^n, with unit 1-norm, and where they came from.

    Rows that the box implies are left out, as are rows that touch an unbounded column.
    """
    count, width = matrix.shape
    rows, sides = np.empty((count, width)), np.empty(count)
    origin, norms = np.empty(count, np.int64), np.empty(count)
    kept = 0
    for i in range(count):
        side, norm = limits[i], 0.0
        for j in range(width):
            entry = matrix[i, j]
            if entry != 0.0:
                side -= entry * (0.5 * lo[j] + 0.5 * hi[j])
                entry *= 0.5 * hi[j] - 0.5 * lo[j]
                norm += abs(entry)
            rows[kept, j] = entry
        if side < norm < np.inf and side > -np.inf:
            norm = max(norm, -side, _ROUNDING * abs(limits[i]))
            for j in range(width):
                rows[kept, j] /= norm
            sides[kept], origin[kept], norms[kept] = side / norm, i, norm
            kept += 1
    return rows[:kept], sides[:kept], origin[:kept], norms[:kept]


@kernel
def pricing_table(rows: Floats, order: Ints) -> Floats:
    """The `table` of `dual_simplex` for these rows."""
    table = np.empty((rows.shape[1] + SPARE_LINES, len(rows)))
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            table[j, i] = rows[order[i], j]
    return table


@fast_leaf
def _add_products(table: Floats, weights: Floats, target: Floats) -> None:
    """Add `weights @ table` to the target, in as many places as that has. Four lines at once spare stores."""
    whole = len(weights) // 4 * 4
    for j in range(0, whole, 4):
        a, b, c, d = table[j], table[j + 1], table[j + 2], table[j + 3]
        x, y, z, w = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for i in range(len(target)):
            target[i] += x * a[i] + y * b[i] + z * c[i] + w * d[i]
    for j in range(whole, len(weights)):
        a, x = table[j], weights[j]
        for i in range(len(target)):
            target[i] += x * a[i]


@fast_leaf
def _price(table: Floats, priced: int, edge: Floats, move: float, length: float) -> tuple[int, float]:
    """Update the working set for a `move` along the edge.

    Returns the place with the best score, and that score.

    The scores are compared as integers with the place in their last bits, which the compiler can vectorise.
    """
    values, lengths, sizes = table[-3, :priced], table[-2, :priced], table[-1, :priced]
    for i in range(priced):
        sizes[i] = 0.0
    _add_products(table, edge, sizes)
    for i in range(priced):
        value, own = values[i] + move * sizes[i], max(lengths[i], sizes[i] * sizes[i] * length)
        values[i], lengths[i], sizes[i] = (
            value,
            own,
            value * value / (own + 1e-200) if value > _FEASIBLE else 0.0,
        )
    bits, best = sizes.view(np.int64), np.int64(0)
    for i in range(priced):
        best = max(best, bits[i] & ~_PLACES | i)
    return (int(best & _PLACES), sizes[best & _PLACES]) if priced else (0, 0.0)


@fast_leaf
def _join(table: Floats, sides: Floats, order: Ints, priced: int, point: Floats) -> int:
    """Work out every row's violation afresh, and let the worst join the working set. Returns its size."""
    values, least, worst = table[-3, : len(sides)], _FEASIBLE, 0.0
    for i in range(len(values)):
        values[i] = -sides[order[i]]
    _add_products(table, point, values)
    for i in range(priced, len(values)):
        if values[i] > least:
            worst = max(worst, values[i])
            order[i], order[priced], least = order[priced], order[i], least + _JOINING * (worst - least)
            for j in range(len(table) - 2):
                table[j, i], table[j, priced] = table[j, priced], table[j, i]
            priced += 1
    return priced


@fast_kernel
def dual_simplex(
    table: Floats, sides: Floats, cost: Floats, enough: float, point: Floats, duals: Floats, order: Ints
) -> int:
    """Solve on [-1, 1]^n, for a cost of size about 1. Fills `point` and `duals` (a ray, if infeasible).

    It stops early once the cost is known to be at least `enough`. The point is then not feasible.

    `order` lists the rows, and its last entry is the size of the working set at its start. `table` has them
    in that order, as its columns, and then SPARE_LINES of working space. The other rows are priced only when
    the working set is satisfied. The most violated of them then join it, which also speeds up the next solve
    on the same rows. The row that enters has the largest violation relative to the length of its dual edge,
    as estimated by Harris's Devex rule.
    """
    count, width = len(sides), len(cost)
    inverse = np.zeros((width + 5, width))  # row k: how the point moves when basic constraint k is loosened
    weights, along, edge, faces, row = inverse[-5], inverse[-4], inverse[-3], inverse[-2], inverse[-1]
    basis, values, lengths = np.empty(width, np.int64), table[-3], table[-2]
    for j in range(width):
        point[j] = -1.0 if cost[j] > 0 else 1.0
        inverse[j, j], basis[j], weights[j] = point[j], -1, abs(cost[j]) + _NUDGE * (1 + j * 0.618 % 1)
        faces[j] = 1.0  # as `lengths`, for the faces of the box
    priced = int(order[count]) if order[count] <= _MOST_PRICED * width else 0
    for place in range(priced):
        values[place], lengths[place] = -sides[order[place]], 1.0 / width
    _add_products(table, point, values[:priced])
    status, entering, excess, length, fresh = STALLED, -1, 0.0, 0.0, False
    for _ in range(60 * width + 200):
        found, score = _price(table, priced, edge, -excess, length)
        column, excess, reached = -1, 0.0, 0.0
        for j in range(width):
            value, faces[j] = abs(point[j]) - 1, max(faces[j], edge[j] * edge[j] * length)
            reached += cost[j] * point[j]
            if value > _FEASIBLE and value * value > score * faces[j]:
                excess, score, column = value, value * value / (faces[j] + 1e-200), j
        entering, length = order[found] if score > 0 and column < 0 else -1, 0.0
        if reached >= enough or (fresh and not score > 0):
            status = OPTIMAL
            break
        if not score > 0:
            priced, fresh = _join(table, sides, order, priced, point), True
            lengths[:priced], faces[:] = 1.0 / width, 1.0
            continue
        if entering >= 0:  # the updated violation may have drifted
            excess = -sides[entering]
            for j in range(width):
                row[j] = table[j, found]
                excess += row[j] * point[j]
            if not excess > _FEASIBLE:
                values[found], excess = 0.0, 0.0
                continue
        step = np.inf
        for k in range(width):
            if entering < 0:
                value = inverse[k, column] if point[column] > 0 else -inverse[k, column]
            else:
                value, size = 0.0, 0.0
                for j in range(width):
                    value += inverse[k, j] * row[j]
                    size += abs(inverse[k, j] * row[j])
                if abs(value) < _CANCELLED * size:
                    value = 0.0
            along[k] = value
            if value > _PIVOT:
                step = min(step, (weights[k] + 0.01 * _NUDGE) / value)
        leaving, pivot = -1, _PIVOT  # Harris's rule: the largest pivot among the near ties
        for k in range(width):
            if along[k] > pivot and weights[k] <= step * along[k]:
                leaving, pivot = k, along[k]
        if leaving < 0:
            status = INFEASIBLE
            for k in range(width):
                weights[k] = -along[k]
            break
        step, length, fresh = (
            weights[leaving] / pivot,
            min(lengths[found] if column < 0 else faces[column], 1e100),
            False,
        )
        for j in range(width):
            edge[j] = inverse[leaving, j] = inverse[leaving, j] / pivot
            point[j] -= excess * edge[j]
        if column < 0:
            lengths[found] = 0.0
        else:
            faces[column] = 0.0
        for k in range(width):
            if k != leaving and along[k] != 0.0:
                weights[k] = max(weights[k] - step * along[k], 0.0)
                for j in range(width):
                    inverse[k, j] -= along[k] * inverse[leaving, j]
        weights[leaving], basis[leaving] = step, entering
    order[count] = priced
    for i in range(count):
        duals[i] = 0.0
    for k in range(width):
        if basis[k] >= 0:
            duals[basis[k]] += max(weights[k], 0.0)
    if status == INFEASIBLE and entering >= 0:
        duals[entering] += 1.0
    return status


@kernel
def safe_bound(matrix: Floats, limits: Floats, lo: Floats, hi: Floats, cost: Floats, duals: Floats) -> float:
    """A proved lower bound on the cost, from any multipliers. Above 0 for no cost, it proves infeasibility.

    Neumaier and Shcherbina, "Safe bounds in linear and mixed-integer linear programming" (2004). For y >= 0,
    cost @ x >= min over the box of (cost + y @ matrix) @ x - y @ limits. That is a sum of n rounded terms, so
    n eps times the sum of their sizes is taken off.
    """
    count, width = matrix.shape
    reduced, size = np.empty(width), np.empty(width)
    for j in range(width):
        reduced[j], size[j] = cost[j], abs(cost[j])
    bound, total, operations = 0.0, 0.0, width + 3
    for i in range(count):
        if duals[i] > 0:
            operations += 1
            bound -= duals[i] * limits[i]
            total += abs(duals[i] * limits[i])
            for j in range(width):
                if matrix[i, j] != 0.0:
                    reduced[j] += duals[i] * matrix[i, j]
                    size[j] += abs(duals[i] * matrix[i, j]) + 1e-280  # covers underflow
    for j in range(width):
        if size[j] != 0.0:
            bound += reduced[j] * (lo[j] if reduced[j] > 0 else hi[j])
            total += size[j] * max(abs(lo[j]), abs(hi[j]))
    bound -= operations * EPSILON * total + 1e-300
    return bound if bound < np.inf else -np.inf  # NaN proves nothing


@kernel
def solve_dense(
    matrix: Floats, limits: Floats, lo: Floats, hi: Floats, costs: Floats, keep_duals: bool
) -> tuple[Ints, Floats, Floats, Floats]:
    """Minimise each row of `costs`: statuses, safe bounds, points and, if kept, multipliers.

    An objective is not solved for when an earlier point shows that the box already gives its optimum. A bound
    of +inf is a proof of infeasibility, and ends the work.
    """
    (count, width), goals = matrix.shape, len(costs)
    rows, sides, origin, norms = normalise(matrix, limits, lo, hi)
    statuses, bounds = np.zeros(goals, np.int64), np.full(goals, -np.inf)
    points, duals = np.zeros((goals, width)), np.zeros((goals if keep_duals else 1, count))
    scaled, unit, weights, zeros = np.empty(width), np.empty(width), np.empty(len(sides)), np.zeros(width)
    order = np.arange(len(sides) + 1)
    table = pricing_table(rows, order)
    for k in range(goals):
        cost, own, size, twin = costs[k], duals[k if keep_duals else 0], 0.0, k - 1
        bounds[k] = safe_bound(matrix[:0], limits, lo, hi, cost, own)  # from the box alone
        while twin >= 0 and not (statuses[twin] == OPTIMAL and _at_corner(points[twin], cost, lo, hi)):
            twin -= 1
        if twin >= 0:
            for j in range(width):
                points[k, j] = points[twin, j]
            continue
        for j in range(width):
            scaled[j] = cost[j] * (0.5 * hi[j] - 0.5 * lo[j]) if -np.inf < lo[j] and hi[j] < np.inf else 0.0
            size = max(size, abs(scaled[j]))
        for j in range(width):
            scaled[j] /= size if size > 0 else 1.0
        statuses[k] = dual_simplex(table, sides, scaled, np.inf, unit, weights, order)
        for i in range(len(sides)):
            own[origin[i]] = weights[i] / norms[i] * (1.0 if statuses[k] == INFEASIBLE else size)
        for j in range(width):
            value = 0.5 * lo[j] + 0.5 * hi[j] + unit[j] * (0.5 * hi[j] - 0.5 * lo[j])
            points[k, j] = min(max(value if abs(value) < np.inf else 0.0, lo[j]), hi[j])
        if statuses[k] != INFEASIBLE:
            bounds[k] = safe_bound(matrix, limits, lo, hi, cost, own)
        elif safe_bound(matrix, limits, lo, hi, zeros, own) > 0:
            bounds[k] = np.inf
            break
    return statuses, bounds, points, duals


@kernel
def _at_corner(point: Floats, cost: Floats, lo: Floats, hi: Floats) -> bool:
    """Whether the point has the least cost on the box, to within 1e-9 of each radius."""
    near = True
    for j in range(len(cost)):
        end, radius = lo[j] if cost[j] > 0 else hi[j], 0.5 * hi[j] - 0.5 * lo[j]
        near = near and (cost[j] == 0.0 or abs(point[j] - end) <= 1e-9 * radius)
    return near
