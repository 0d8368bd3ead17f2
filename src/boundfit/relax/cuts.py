"""Linear cuts in the columns alone, from any weighted sum of rows.

At a feasible point each row g_r equals some v_r in its range, so L = sum_r w_r (g_r(m, x) - v_r) is zero for any
weights w. The local variables x and the values v are removed by the mean-value form about Baumann's centre
("Optimal centered forms", 1988): a variable is fixed at an end if the slope of L has one sign on the box, and
otherwise at the point that makes the charge for moving it least. Slopes are summed over the rows before they
are bounded, so what cancels between rows costs nothing. A ball joins the sum with a multiplier of its own.

The weights may vary across the box, as affine functions of its coordinates u. Weights that follow the optimal
multipliers keep the slopes at zero to first order, and the cut then loses only the square of the box's width.
"""

from typing import NamedTuple

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.algebra.interval import EPSILON
from boundfit.compiled import kernel
from boundfit.relax.rounding import TINY, multiply, power
from boundfit.relax.rows import Rows


class Weights(NamedTuple):
    """Cut c puts `values[starts[c]:starts[c + 1]] @ (1, u)` on those `rows`; one column means constant weights."""

    starts: Ints
    rows: Ints
    values: Floats


class Limits(NamedTuple):
    """The sides of the rows, and the balls on the variables."""

    lower: Floats
    upper: Floats
    ball: Ints  # each variable's ball, or -1
    centre: Floats  # each variable's coordinate of its ball's centre
    radius: Floats  # of each ball


class Frame(NamedTuple):
    """Coordinates u in [-1, 1] for the columns that multiply local variables.

    Coordinate k is `(column[sources[k]] - centres[k]) / radii[k]`. The constant 1 and then those columns equal
    `matrix @ (1, u)` to within `stray`, which also covers the rounding of sums over a row of `matrix`.
    """

    position: Ints  # for each column, its row of `matrix`; 0 if it has none
    matrix: Floats
    stray: Floats
    sources: Ints
    centres: Floats
    radii: Floats


@kernel
def _charge(slope: float, distance: float, stiffness: float) -> float:
    """The most of `slope * d - stiffness * d^2` for d from 0 to `distance`."""
    if slope <= 0 or distance == 0:
        return 0.0
    return min(slope * distance, slope * (slope / (4 * stiffness))) if stiffness > 0 else slope * distance


@kernel
def _baumann(least: float, most: float, lo: float, hi: float) -> float:
    """The point of [lo, hi] from which a slope in [least, most] can gain least."""
    if least >= 0 or most <= 0:
        return lo if least >= 0 else hi
    return min(max(lo + (hi - lo) * (-least / (most - least)), lo), hi)


@kernel
def _slope_ranges(
    rows: Rows,
    chosen: Ints,
    values: Floats,
    frame: Frame,
    lo: Floats,
    hi: Floats,
    slot: Ints,
    touched: Ints,
    slopes: Floats,
    ranges: Floats,
) -> int:
    """Bound the slope of L in each local variable, and return how many there are.

    Row s of `ranges` is for variable `touched[s]`: the slope's two ends, the part of its radius that curvature
    and rounding cause, and the part of each coordinate. `slot` and `slopes` are work space; `slot` stays zero.
    """
    terms, least, most, factors, variable, exponent = rows
    position, matrix, stray = frame.position, frame.matrix, frame.stray
    orders, size, width, used = values.shape[1], len(stray), len(position), 0
    for w in range(len(chosen)):
        for k in range(terms[chosen[w]], terms[chosen[w] + 1]):
            start, stop, i, reach = factors[k], factors[k + 1], 0, 1.0
            if start < stop and variable[start] < width:
                i, reach = position[variable[start]], max(-lo[variable[start]], hi[variable[start]])
                start += 1
            for f in range(start, stop):
                if not slot[variable[f]]:
                    touched[used], ranges[used, 2] = variable[f], TINY
                    for q in range(orders):
                        for other in range(size):
                            slopes[used, q, other] = 0.0
                    used += 1
                    slot[variable[f]] = used
                a, b, s = least[k], most[k], slot[variable[f]] - 1
                for g in range(start, stop):
                    if exponent[g] > (g == f):
                        c, d = power(lo[variable[g]], hi[variable[g]], exponent[g] - (g == f))
                        a, b = multiply(a, b, c, d)
                middle = exponent[f] * (0.5 * a + 0.5 * b)
                unsure, spread = exponent[f] * (0.5 * b - 0.5 * a + 3 * EPSILON * max(-a, b)), TINY
                for q in range(orders):
                    slopes[s, q, i] += values[w, q] * middle
                    spread += abs(values[w, q]) * unsure + EPSILON * abs(slopes[s, q, i])
                ranges[s, 2] += spread * reach
    for s in range(used):
        slot[touched[s]], spread = 0, ranges[s, 2]
        for q in range(orders):  # to the coordinates, in place: the slope is (1, u)' slopes[s] (1, u)
            for k in range(size):
                ranges[s, 2 + k] = 0.0
            for i in range(size):
                if slopes[s, q, i] != 0.0:
                    spread += abs(slopes[s, q, i]) * stray[i]
                    for k in range(size):
                        ranges[s, 2 + k] += slopes[s, q, i] * matrix[i, k]
            for k in range(size):
                slopes[s, q, k] = ranges[s, 2 + k]
        spread *= 1 + 1e-6  # covers the rounding of the sum that made it
        a, b = slopes[s, 0, 0] - spread, slopes[s, 0, 0] + spread
        ranges[s, 2] = spread
        for k in range(1, size):
            ranges[s, 2 + k] = 0.0
            for q in range(min(k + 1, orders)):
                value = slopes[s, q, k] + (slopes[s, k, q] if q < k < orders else 0.0)
                a += min(value, 0.0) if q == k else -abs(value)
                b += max(value, 0.0) if q == k else abs(value)
                ranges[s, 2 + k] += abs(value) * (0.5 if q else 1.0)
                if 0 < q < k:
                    ranges[s, 2 + q] += 0.5 * abs(value)
        ranges[s, 0], ranges[s, 1] = a, b
    return used


@kernel
def _anchor_locals(
    touched: Ints,
    ranges: Floats,
    limits: Limits,
    sources: Ints,
    lo: Floats,
    hi: Floats,
    anchor: Floats,
    blame: Floats,
) -> tuple[float, int]:
    """Fix each local variable. Returns how far L can fall below its value there, and the worst for curvature."""
    ball, centre, radius = limits.ball, limits.centre, limits.radius
    total, size, worst, culprit = 0.0, 0.0, 0.0, 0
    for number in range(-1, len(radius)):
        stiffness = 0.0
        if number >= 0 and radius[number] > 0:  # L + stiffness * (|x - centre|^2 - radius^2) is at most 0
            for s in range(len(touched)):
                if ball[touched[s]] == number:
                    stiffness += 0.5 * (ranges[s, 0] ** 2 + ranges[s, 1] ** 2)
            stiffness = np.sqrt(stiffness) / (2 * radius[number])
            total += stiffness * radius[number] * radius[number]
            size += abs(total) + 2 * stiffness * radius[number] * radius[number]
        for s in range(len(touched)):
            j, a, b = touched[s], ranges[s, 0], ranges[s, 1]
            if ball[j] != number:
                continue
            anchor[j] = _baumann(a, b, lo[j], hi[j])
            if stiffness > 0:
                anchor[j] = min(max(centre[j] - (a + b) / (4 * stiffness), lo[j]), hi[j])
                away = anchor[j] - centre[j]
                extra = 4 * EPSILON * (max(-a, b) + 2 * stiffness * abs(away))
                a, b = a + 2 * stiffness * away - extra, b + 2 * stiffness * away + extra
                total -= stiffness * away * away
                size += abs(total) + 4 * stiffness * away * away
            if not (b - a < np.inf and abs(anchor[j]) < np.inf):
                return np.inf, 0
            charge = max(_charge(b, anchor[j] - lo[j], stiffness), _charge(-a, hi[j] - anchor[j], stiffness))
            if charge > 0:
                total += charge
                size += abs(total) + 4 * charge
                share = 0.0
                for k in range(len(sources) + 1):
                    share += ranges[s, 2 + k]
                share = charge / share
                for k in range(len(sources)):
                    blame[sources[k]] += share * ranges[s, 3 + k]
                blame[-1] += share * ranges[s, 2]
                if share * ranges[s, 2] > worst:
                    worst, culprit = share * ranges[s, 2], j
    return total + EPSILON * (size + abs(total)), culprit


@kernel
def _sum_rows(
    rows: Rows,
    chosen: Ints,
    values: Floats,
    limits: Limits,
    sources: Ints,
    lo: Floats,
    hi: Floats,
    anchor: Floats,
    sums: Floats,
    blame: Floats,
) -> float:
    """Write L at the anchors as `(1, u) @ sums @ (columns, 1)`. Returns how far L can fall below that."""
    terms, least, most, factors, variable, exponent = rows
    orders, width = sums.shape[0], sums.shape[1] - 1
    for q in range(orders):
        for j in range(width + 1):
            sums[q, j] = 0.0
    total, size = 0.0, 0.0
    for w in range(len(chosen)):
        r, swing = chosen[w], 0.0
        for q in range(1, orders):
            swing += abs(values[w, q]) * (1 + 1e-12)
        weight = abs(values[w, 0]) + swing
        if weight == 0:
            continue
        a, b = -values[w, 0] - swing, swing - values[w, 0]  # the slope in the row's value
        target = _baumann(a, b, limits.lower[r], limits.upper[r])
        if not abs(target) < np.inf:
            return np.inf
        charge = max(_charge(b, target - limits.lower[r], 0.0), _charge(-a, limits.upper[r] - target, 0.0))
        total += charge
        for q in range(orders):
            sums[q, width] -= values[w, q] * target
            size += abs(sums[q, width]) + abs(values[w, q] * target)
            if q and charge > 0:
                blame[sources[q - 1]] += charge * abs(values[w, q]) / swing
        for k in range(terms[r], terms[r + 1]):
            column, reach, value, steps = width, 1.0, 1.0, 3
            for f in range(factors[k], factors[k + 1]):
                j = variable[f]
                if j < width:
                    column, reach = j, max(-lo[j], hi[j])
                else:
                    steps += exponent[f]
                    for _ in range(exponent[f]):
                        value *= anchor[j]
            term = value * (0.5 * least[k] + 0.5 * most[k])
            total += weight * abs(value) * (most[k] - least[k]) * reach
            rounding = weight * steps * abs(term) + TINY * (1 + weight * abs(most[k]))
            for q in range(orders):
                sums[q, column] += values[w, q] * term
                rounding += abs(sums[q, column])
            size += reach * rounding
    return (total + EPSILON * size) * (1 + 1e-6)


@kernel
def _linear_part(sums: Floats, frame: Frame, lo: Floats, hi: Floats, row: Floats, blame: Floats) -> float:
    """Fill `row` and return `side` so that `row @ columns - side` is at most `(1, u) @ sums @ (columns, 1)`."""
    position, matrix, stray, sources, centres, radii = frame
    orders, width = sums.shape[0], len(row)
    for j in range(width):
        row[j] = sums[0, j]
    side, size = -sums[0, width], abs(sums[0, width])
    if orders == 1:
        return side
    form = np.zeros((orders, orders))
    for q in range(1, orders):
        form[q, 0] = sums[q, width]
        size += abs(sums[q, width])
        for j in range(width):
            if sums[q, j] != 0.0:
                size += abs(sums[q, j]) * max(-lo[j], hi[j])
                if position[j]:
                    side += abs(sums[q, j]) * stray[position[j]]
                    for k in range(orders):
                        form[q, k] += sums[q, j] * matrix[position[j], k]
                else:
                    form[q, 0] += sums[q, j] * (0.5 * lo[j] + 0.5 * hi[j])
                    charge = abs(sums[q, j]) * (0.5 * hi[j] - 0.5 * lo[j])
                    side += charge
                    blame[sources[q - 1]] += charge
    for q in range(1, orders):
        j = sources[q - 1]
        if radii[q - 1] > 0:
            slope = form[q, 0] / radii[q - 1]
            row[j] += slope
            side += slope * centres[q - 1]
            size += (2 * abs(slope) + abs(row[j])) * max(-lo[j], hi[j])
        for k in range(1, q + 1):
            charge = max(-form[q, q], 0.0) if k == q else abs(form[q, k] + form[k, q])
            side += charge
            size += charge
            blame[j] += 0.5 * charge
            blame[sources[k - 1]] += 0.5 * charge
    return side + orders * (width + orders + 4) * EPSILON * size


@kernel
def make_cuts(
    rows: Rows, weights: Weights, limits: Limits, frame: Frame, lo: Floats, hi: Floats
) -> tuple[Floats, Floats, Floats, Ints]:
    """Rows `matrix @ columns <= sides` that hold on the box. A cut that fails has the side +inf.

    Also returns what each cut loses to each column's width, with a last entry for curvature in the local
    variables, and the local variable whose curvature costs most.
    """
    cuts, width, size, orders = (
        len(weights.starts) - 1,
        len(frame.position),
        len(frame.stray),
        weights.values.shape[1],
    )
    matrix, sides = np.zeros((cuts, width)), np.empty(cuts)
    blame, culprits = np.zeros((cuts, width + 1)), np.zeros(cuts, np.int64)
    slot, touched, anchor = np.zeros(len(lo), np.int64), np.empty(len(lo), np.int64), np.empty(len(lo))
    slopes, ranges, sums = (
        np.empty((len(lo), orders, size)),
        np.empty((len(lo), size + 2)),
        np.empty((orders, width + 1)),
    )
    for c in range(cuts):
        start, stop = weights.starts[c], weights.starts[c + 1]
        chosen, values, sides[c] = weights.rows[start:stop], weights.values[start:stop], np.inf
        used = _slope_ranges(rows, chosen, values, frame, lo, hi, slot, touched, slopes, ranges)
        moved, culprits[c] = _anchor_locals(
            touched[:used], ranges, limits, frame.sources, lo, hi, anchor, blame[c]
        )
        if moved < np.inf:
            summed = _sum_rows(rows, chosen, values, limits, frame.sources, lo, hi, anchor, sums, blame[c])
            side = _linear_part(sums, frame, lo, hi, matrix[c], blame[c])
            side += moved + summed + 4 * EPSILON * (abs(side) + abs(moved) + summed) + TINY
            sides[c] = side if abs(side) < np.inf else np.inf
    return matrix, sides, blame, culprits
