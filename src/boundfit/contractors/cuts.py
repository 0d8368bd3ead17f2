"""Linear cuts in the columns alone, from any weighted sum of rows.

At a feasible point each row g_r equals some v_r in its range, so L = sum_r w_r (g_r(m, x) - v_r) is zero for
any weights w. The local variables x and the values v are removed by expanding L about an anchor, which is
Baumann's centre ("Optimal centered forms", 1988): a variable is fixed at an end if the slope of L has one
sign on the box, and otherwise at the point that makes the charge for moving it least. Slopes are summed over
the rows before they are bounded, so what cancels between rows costs nothing. A ball joins the sum with a
multiplier of its own.

The weights may vary across the box, as affine functions of its coordinates u. Weights that follow the optimal
multipliers keep the slopes at zero to first order, and the cut then loses only the square of the box's width.
"""

from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel, subroutine
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY, below
from boundfit.contractors.slopes import BoxFrame, curvatures, slope_ranges
from boundfit.program.flat import FlatRows


class Weights(NamedTuple):
    """Cut c puts `values[starts[c]:starts[c + 1]] @ (1, u)` on those `rows`. One column: no u."""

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
def _charge(slope: float, distance: float, stiffness: float) -> float:
    """At least the most of `slope * d - stiffness * d^2` for d from 0 to `distance`, but for one rounding."""
    if distance == 0 or (slope <= 0 <= stiffness):
        return 0.0
    if stiffness < 0:
        return max(slope - stiffness * distance * (1 + 4 * EPSILON), 0.0) * distance
    return min(slope * distance, slope * (slope / (4 * stiffness))) if stiffness > 0 else slope * distance


@subroutine
def _best_anchor(least: float, most: float, stiffness: float, middle: float, lo: float, hi: float) -> float:
    """The point of [lo, hi] from which a function can fall least, given its slope at `middle`."""
    if lo == hi:
        return lo
    spread = (most - least) / (hi - lo) + 2 * max(stiffness, 0.0)
    if not spread > 0:
        return lo if least >= 0 else hi
    return min(max(middle - (least + most) / (2 * spread), lo), hi)


@subroutine
def _choose_anchors(
    touched: Ints,
    ranges: Floats,
    stiffness: Floats,
    limits: Limits,
    lo: Floats,
    hi: Floats,
    anchor: Floats,
    tension: Floats,
) -> None:
    """Move each anchor from the middle of its range, and give each ball a multiplier in `tension`."""
    ball, centre, radius = limits.ball, limits.centre, limits.radius
    for number in range(len(tension)):
        tension[number] = 0.0
    for s in range(len(touched)):
        if ball[touched[s]] >= 0:
            tension[ball[touched[s]]] += 0.5 * (ranges[s, 0] ** 2 + ranges[s, 1] ** 2)
    for number in range(len(radius)):
        tension[number] = np.sqrt(tension[number]) / (2 * radius[number]) if radius[number] > 0 else 0.0
    for s in range(len(touched)):
        j, pull = touched[s], tension[ball[touched[s]]]
        shift = 2 * pull * (anchor[j] - centre[j])
        anchor[j] = _best_anchor(
            ranges[s, 0] + shift, ranges[s, 1] + shift, stiffness[s] + pull, anchor[j], lo[j], hi[j]
        )


@subroutine
def _charge_locals(
    touched: Ints,
    ranges: Floats,
    stiffness: Floats,
    limits: Limits,
    sources: Ints,
    lo: Floats,
    hi: Floats,
    anchor: Floats,
    tension: Floats,
    scores: Floats,
) -> tuple[float, int]:
    """How far L can fall below its value at the anchors, and the variable whose curvature costs most."""
    ball, centre, radius = limits.ball, limits.centre, limits.radius
    total, size, worst, branch_variable = 0.0, 0.0, 0.0, 0
    for number in range(len(radius)):  # L + tension * (|x - centre|^2 - radius^2) is at most 0
        total += tension[number] * radius[number] * radius[number]
        size += 3 * total
    for s in range(len(touched)):
        j, a, b, stiff = touched[s], ranges[s, 0], ranges[s, 1], stiffness[s]
        if not (b - a < np.inf and abs(anchor[j]) < np.inf and stiff > -np.inf):
            return np.inf, 0
        if ball[j] >= 0:
            pull, away = tension[ball[j]], anchor[j] - centre[j]
            extra = 4 * EPSILON * (max(-a, b) + 2 * pull * abs(away))
            a, b, stiff = a + 2 * pull * away - extra, b + 2 * pull * away + extra, below(stiff + pull)
            total -= pull * away * away
            size += abs(total) + 4 * pull * away * away
        charge = max(_charge(b, anchor[j] - lo[j], stiff), _charge(-a, hi[j] - anchor[j], stiff))
        total += charge
        size += abs(total) + 4 * charge
        bent = 0.0
        if stiff < 0 and min(abs(a), abs(b)) < -2 * stiff * (hi[j] - lo[j]):  # the slope may change sign
            bent = -0.25 * stiff * (hi[j] - lo[j]) ** 2
        elif stiffness[s] > 0 and lo[j] < anchor[j] < hi[j]:
            bent = charge * abs(a + b) / (abs(a + b) + b - a)
        scores[-1] += bent
        if bent > worst:
            worst, branch_variable = bent, j
        if charge > bent:
            share = TINY
            for k in range(len(sources) + 1):
                share += ranges[s, 2 + k]
            for k in range(len(sources)):
                scores[sources[k]] += (charge - bent) * ranges[s, 3 + k] / share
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
    anchor: Floats,
    sums: Floats,
    scores: Floats,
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
        target = _best_anchor(
            a, b, 0.0, 0.5 * limits.lower[r] + 0.5 * limits.upper[r], limits.lower[r], limits.upper[r]
        )
        if a >= 0 or b <= 0:
            target = limits.lower[r] if a >= 0 else limits.upper[r]
        if not abs(target) < np.inf:
            return np.inf
        charge = max(_charge(b, target - limits.lower[r], 0.0), _charge(-a, limits.upper[r] - target, 0.0))
        total += charge
        for q in range(orders):
            sums[q, width] -= values[w, q] * target
            size += abs(sums[q, width]) + abs(values[w, q] * target)
            if q and charge > 0:
                scores[sources[q - 1]] += charge * abs(values[w, q]) / swing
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


@subroutine
def _linear_part(sums: Floats, frame: BoxFrame, lo: Floats, hi: Floats, row: Floats, scores: Floats) -> float:
    """Fill `row` and return `side`, with `row @ columns - side <= (1, u) @ sums @ (columns, 1)`."""
    position, matrix, stray, sources, centres, radii = frame
    orders, width = sums.shape[0], len(row)
    for j in range(width):
        row[j] = sums[0, j]
    side, size = float(-sums[0, width]), float(abs(sums[0, width]))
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
                    scores[sources[q - 1]] += charge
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
            scores[j] += 0.5 * charge
            scores[sources[k - 1]] += 0.5 * charge
    return float(side + orders * (width + orders + 4) * EPSILON * size)


@kernel
def make_cuts(
    rows: FlatRows, weights: Weights, limits: Limits, frame: BoxFrame, lo: Floats, hi: Floats, anchor: Floats
) -> tuple[Floats, Floats, Floats, Ints]:
    """Rows `matrix @ columns <= sides` that hold on the box. A cut that fails has the side +inf.

    Also returns what each cut loses to each column's width, with a last entry for curvature in the local
    variables, and the local variable whose curvature costs most. `anchor` is left with the last cut's
    anchors.
    """
    cuts, width, size, orders = (
        len(weights.starts) - 1,
        len(frame.position),
        len(frame.stray),
        weights.values.shape[1],
    )
    matrix, sides = np.zeros((cuts, width)), np.empty(cuts)
    scores, branch_variables = np.zeros((cuts, width + 1)), np.zeros(cuts, np.int64)
    slot, touched = np.zeros(len(lo), np.int64), np.empty(len(lo), np.int64)
    slopes, ranges, sums = (
        np.empty((len(lo), orders, size)),
        np.empty((len(lo), size + 2)),
        np.empty((orders, width + 1)),
    )
    stiffness, tension, sizes = np.empty(len(lo)), np.empty(len(limits.radius) + 1), np.empty(width)
    for j in range(width):
        sizes[j] = max(-lo[j], hi[j])
    for c in range(cuts):
        start, stop = weights.starts[c], weights.starts[c + 1]
        chosen, values, sides[c] = weights.rows[start:stop], weights.values[start:stop], np.inf
        used, curved = curvatures(rows, chosen, values, width, lo, hi, slot, touched, stiffness)
        listed, found = touched[:used], ranges[:used]
        for j in listed:
            middle = 0.5 * lo[j] + 0.5 * hi[j]
            anchor[j] = middle if abs(middle) < np.inf else min(max(0.0, lo[j]), hi[j])
        slope_ranges(rows, chosen, values, frame, sizes, slot, anchor, slopes, found)
        _choose_anchors(listed, found, stiffness, limits, lo, hi, anchor, tension)
        if curved:
            slope_ranges(rows, chosen, values, frame, sizes, slot, anchor, slopes, found)
        moved, branch_variables[c] = _charge_locals(
            listed, found, stiffness, limits, frame.sources, lo, hi, anchor, tension, scores[c]
        )
        for j in listed:
            slot[j] = 0
        if moved < np.inf:
            summed = _sum_rows(rows, chosen, values, limits, frame.sources, lo, hi, anchor, sums, scores[c])
            side = _linear_part(sums, frame, lo, hi, matrix[c], scores[c])
            side += moved + summed + 4 * EPSILON * (abs(side) + abs(moved) + summed) + TINY
            sides[c] = side if abs(side) < np.inf else np.inf
    return matrix, sides, scores, branch_variables
