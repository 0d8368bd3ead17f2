"""Lagrangian cuts: linear inequalities in the columns alone, from any weighted sum of coupling rows.

At a feasible point each row g_r equals some v_r in its range, so L = sum_r w_r (g_r(m, x) - v_r) is zero for
any weights w. About an expansion point (x0, v0), L(m, x, v) >= L(m, x0, v0) - charge on the whole box, by the
ranges of L's slopes and a bound on its curvature. So L(m, x0, v0) <= charge: a cut in the columns m.

The expansion point is Baumann's centre ("Optimal centered forms", 1988): an end if the slope has one sign on
the box, and otherwise the point that makes the charge least. Slopes are summed over the rows before they are
bounded, so what cancels between rows costs nothing. A ball joins the sum with a multiplier of its own.

The weights may vary across the box, as affine functions of its coordinates u. Weights that follow the optimal
multipliers keep the slopes at zero to first order, and the cut then loses only the square of the box's width.

Sums are rounded to nearest. Each routine adds up the sizes of what it has rounded in `size`, and adds eps
times that to the side. Any weights, expansion point in the box and ball multipliers >= 0 give a valid cut.
"""

from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel, subroutine
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY, below
from boundfit.contractors.slopes import BoxFrame, bound_curvature, slope_ranges
from boundfit.program.flat import FlatRows


class Weights(NamedTuple):
    """Cut c gives the weights `values[s] @ (1, u)` to `rows[s]`, where s is `starts[c]:starts[c + 1]`.

    If `values` has one column, the weights are constant.
    """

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


@subroutine
def _charge(slope: float, distance: float, curvature: float) -> float:
    """At least the most of `slope * d - curvature * d^2` for d from 0 to `distance`, but for one rounding."""
    if distance == 0 or (slope <= 0 <= curvature):
        return 0.0
    if curvature < 0:
        return max(slope - curvature * distance * (1 + 4 * EPSILON), 0.0) * distance
    return min(slope * distance, slope * (slope / (4 * curvature))) if curvature > 0 else slope * distance


@subroutine
def _best_expansion(
    least: float, most: float, curvature: float, middle: float, lo: float, hi: float
) -> float:
    """The point of [lo, hi] from which a function can fall least, given its slope at `middle`."""
    if lo == hi:
        return lo
    spread = (most - least) / (hi - lo) + 2 * max(curvature, 0.0)
    if not spread > 0:
        return lo if least >= 0 else hi
    return min(max(middle - (least + most) / (2 * spread), lo), hi)


@subroutine
def _choose_expansion(
    touched: Ints,
    ranges: Floats,
    curvature: Floats,
    limits: Limits,
    lo: Floats,
    hi: Floats,
    expansion: Floats,
    ball_duals: Floats,
) -> None:
    """Move the expansion point from the middle of the box, and give each ball a multiplier."""
    ball, centre, radius = limits.ball, limits.centre, limits.radius
    for number in range(len(ball_duals)):
        ball_duals[number] = 0.0
    for s in range(len(touched)):
        if ball[touched[s]] >= 0:
            ball_duals[ball[touched[s]]] += 0.5 * (ranges[s, 0] ** 2 + ranges[s, 1] ** 2)
    for number in range(len(radius)):
        ball_duals[number] = np.sqrt(ball_duals[number]) / (2 * radius[number]) if radius[number] > 0 else 0.0
    for s in range(len(touched)):
        j, dual = touched[s], ball_duals[ball[touched[s]]]
        shift = 2 * dual * (expansion[j] - centre[j])
        least, most = ranges[s, 0] + shift, ranges[s, 1] + shift
        expansion[j] = _best_expansion(least, most, curvature[s] + dual, expansion[j], lo[j], hi[j])


@subroutine
def _charge_locals(
    touched: Ints,
    ranges: Floats,
    curvature: Floats,
    limits: Limits,
    sources: Ints,
    lo: Floats,
    hi: Floats,
    expansion: Floats,
    ball_duals: Floats,
    scores: Floats,
) -> tuple[float, int]:
    """How far L can fall from the expansion point, and the variable whose curvature costs most."""
    ball, centre, radius = limits.ball, limits.centre, limits.radius
    total, size, worst, branch_variable = 0.0, 0.0, 0.0, 0
    for number in range(len(radius)):  # L + dual * (|x - centre|^2 - radius^2) is at most 0
        total += ball_duals[number] * radius[number] * radius[number]
        size += 3 * total
    for s in range(len(touched)):
        j, a, b, bound = touched[s], ranges[s, 0], ranges[s, 1], curvature[s]
        if not (b - a < np.inf and abs(expansion[j]) < np.inf and bound > -np.inf):
            return np.inf, 0
        if ball[j] >= 0:
            dual, away = ball_duals[ball[j]], expansion[j] - centre[j]
            extra = 4 * EPSILON * (max(-a, b) + 2 * dual * abs(away))
            a, b, bound = a + 2 * dual * away - extra, b + 2 * dual * away + extra, below(bound + dual)
            total -= dual * away * away
            size += abs(total) + 4 * dual * away * away
        charge = max(_charge(b, expansion[j] - lo[j], bound), _charge(-a, hi[j] - expansion[j], bound))
        total += charge
        size += abs(total) + 4 * charge
        curved_part = 0.0
        if bound < 0 and min(abs(a), abs(b)) < -2 * bound * (hi[j] - lo[j]):  # the slope may change sign
            curved_part = -0.25 * bound * (hi[j] - lo[j]) ** 2
        elif curvature[s] > 0 and lo[j] < expansion[j] < hi[j]:
            curved_part = charge * abs(a + b) / (abs(a + b) + b - a)
        scores[-1] += curved_part
        if curved_part > worst:
            worst, branch_variable = curved_part, j
        if charge > curved_part:
            share = TINY
            for k in range(len(sources) + 1):
                share += ranges[s, 2 + k]
            for k in range(len(sources)):
                scores[sources[k]] += (charge - curved_part) * ranges[s, 3 + k] / share
    return total + EPSILON * (size + abs(total)), branch_variable


@subroutine
def _sum_rows(
    rows: FlatRows,
    chosen: Ints,
    values: Floats,
    limits: Limits,
    sources: Ints,
    lo: Floats,
    hi: Floats,
    expansion: Floats,
    sums: Floats,
    scores: Floats,
) -> float:
    """Write L at the expansion point as `(1, u) @ sums @ (columns, 1)`. Returns how far it can fall."""
    terms, least, most, factors, variable, exponent = rows
    basis, width = sums.shape[0], sums.shape[1] - 1
    for q in range(basis):
        for j in range(width + 1):
            sums[q, j] = 0.0
    total, size = 0.0, 0.0
    for w in range(len(chosen)):
        r, radius = chosen[w], 0.0
        for q in range(1, basis):
            radius += abs(values[w, q]) * (1 + 1e-12)
        weight = abs(values[w, 0]) + radius
        if weight == 0:
            continue
        a, b = -values[w, 0] - radius, radius - values[w, 0]  # the slope in the row's value
        lower, upper = limits.lower[r], limits.upper[r]
        target = _best_expansion(a, b, 0.0, 0.5 * lower + 0.5 * upper, lower, upper)
        if a >= 0 or b <= 0:
            target = lower if a >= 0 else upper
        if not abs(target) < np.inf:
            return np.inf
        charge = max(_charge(b, target - lower, 0.0), _charge(-a, upper - target, 0.0))
        total += charge
        for q in range(basis):
            sums[q, width] -= values[w, q] * target
            size += abs(sums[q, width]) + abs(values[w, q] * target)
            if q and charge > 0:
                scores[sources[q - 1]] += charge * abs(values[w, q]) / radius
        for k in range(terms[r], terms[r + 1]):
            column, magnitude, value, steps = width, 1.0, 1.0, 3
            for f in range(factors[k], factors[k + 1]):
                j = variable[f]
                if j < width:
                    column, magnitude = j, max(-lo[j], hi[j])
                else:
                    steps += exponent[f]
                    for _ in range(exponent[f]):
                        value *= expansion[j]
            term = value * (0.5 * least[k] + 0.5 * most[k])
            total += weight * abs(value) * (most[k] - least[k]) * magnitude
            rounding = weight * steps * abs(term) + TINY * (1 + weight * abs(most[k]))
            for q in range(basis):
                sums[q, column] += values[w, q] * term
                rounding += abs(sums[q, column])
            size += magnitude * rounding
    return (total + EPSILON * size) * (1 + 1e-6)


@subroutine
def _linear_part(sums: Floats, frame: BoxFrame, lo: Floats, hi: Floats, row: Floats, scores: Floats) -> float:
    """Fill `row` and return `side`, with `row @ columns - side <= (1, u) @ sums @ (columns, 1)`."""
    position, matrix, error, sources, centres, radii = frame
    basis, width = sums.shape[0], len(row)
    for j in range(width):
        row[j] = sums[0, j]
    side, size = float(-sums[0, width]), float(abs(sums[0, width]))
    if basis == 1:
        return side
    quadratic = np.zeros((basis, basis))
    for q in range(1, basis):
        quadratic[q, 0] = sums[q, width]
        size += abs(sums[q, width])
        for j in range(width):
            if sums[q, j] != 0.0:
                size += abs(sums[q, j]) * max(-lo[j], hi[j])
                if position[j]:
                    side += abs(sums[q, j]) * error[position[j]]
                    for k in range(basis):
                        quadratic[q, k] += sums[q, j] * matrix[position[j], k]
                else:
                    quadratic[q, 0] += sums[q, j] * (0.5 * lo[j] + 0.5 * hi[j])
                    charge = abs(sums[q, j]) * (0.5 * hi[j] - 0.5 * lo[j])
                    side += charge
                    scores[sources[q - 1]] += charge
    for q in range(1, basis):
        j = sources[q - 1]
        if radii[q - 1] > 0:
            slope = quadratic[q, 0] / radii[q - 1]
            row[j] += slope
            side += slope * centres[q - 1]
            size += (2 * abs(slope) + abs(row[j])) * max(-lo[j], hi[j])
        for k in range(1, q + 1):
            charge = max(-quadratic[q, q], 0.0) if k == q else abs(quadratic[q, k] + quadratic[k, q])
            side += charge
            size += charge
            scores[j] += 0.5 * charge
            scores[sources[k - 1]] += 0.5 * charge
    return float(side + basis * (width + basis + 4) * EPSILON * size)


@kernel
def make_cuts(
    rows: FlatRows,
    weights: Weights,
    limits: Limits,
    frame: BoxFrame,
    lo: Floats,
    hi: Floats,
    expansion: Floats,
) -> tuple[Floats, Floats, Floats, Ints]:
    """Rows `matrix @ columns <= sides` that hold on the box. A cut that fails has the side +inf.

    Also returns what each cut loses to each column's width, with a last entry for curvature in the local
    variables, and the local variable whose curvature costs most. `expansion` is left as the last cut's.
    """
    cuts, width = len(weights.starts) - 1, len(frame.position)
    size, basis = len(frame.error), weights.values.shape[1]
    matrix, sides = np.zeros((cuts, width)), np.empty(cuts)
    scores, branch_variables = np.zeros((cuts, width + 1)), np.zeros(cuts, np.int64)
    slot, touched = np.zeros(len(lo), np.int64), np.empty(len(lo), np.int64)
    slopes, ranges = np.empty((len(lo), basis, size)), np.empty((len(lo), size + 2))
    sums = np.empty((basis, width + 1))
    curvature, ball_duals, sizes = np.empty(len(lo)), np.empty(len(limits.radius) + 1), np.empty(width)
    for j in range(width):
        sizes[j] = max(-lo[j], hi[j])
    for c in range(cuts):
        start, stop = weights.starts[c], weights.starts[c + 1]
        chosen, values, sides[c] = weights.rows[start:stop], weights.values[start:stop], np.inf
        used, curved = bound_curvature(rows, chosen, values, width, lo, hi, slot, touched, curvature)
        listed, found = touched[:used], ranges[:used]
        for j in listed:
            middle = 0.5 * lo[j] + 0.5 * hi[j]
            expansion[j] = middle if abs(middle) < np.inf else min(max(0.0, lo[j]), hi[j])
        slope_ranges(rows, chosen, values, frame, sizes, slot, expansion, slopes, found)
        _choose_expansion(listed, found, curvature, limits, lo, hi, expansion, ball_duals)
        if curved:
            slope_ranges(rows, chosen, values, frame, sizes, slot, expansion, slopes, found)
        moved, branch_variables[c] = _charge_locals(
            listed, found, curvature, limits, frame.sources, lo, hi, expansion, ball_duals, scores[c]
        )
        for j in listed:
            slot[j] = 0
        if moved < np.inf:
            summed = _sum_rows(
                rows, chosen, values, limits, frame.sources, lo, hi, expansion, sums, scores[c]
            )
            side = _linear_part(sums, frame, lo, hi, matrix[c], scores[c])
            side += moved + summed + 4 * EPSILON * (abs(side) + abs(moved) + summed) + TINY
            sides[c] = side if abs(side) < np.inf else np.inf
    return matrix, sides, scores, branch_variables
