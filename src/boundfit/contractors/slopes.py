"""First and second derivatives, in the local variables, of a weighted sum of rows. See `contractors.cuts`."""

from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY, above, below, multiply, power
from boundfit.program.flat import FlatRows


class BoxFrame(NamedTuple):
    """Coordinates u in [-1, 1] for the columns that multiply local variables.

    Coordinate k is `(column[sources[k]] - centres[k]) / radii[k]`. The constant 1 and then those columns
    equal `matrix @ (1, u)` to within `error`, which also covers the rounding of sums over a row of `matrix`.
    """

    position: Ints  # for each column, its row of `matrix`; 0 if it has none
    matrix: Floats
    error: Floats
    sources: Ints
    centres: Floats
    radii: Floats


@kernel
def bound_curvature(
    rows: FlatRows,
    chosen: Ints,
    values: Floats,
    width: int,
    lo: Floats,
    hi: Floats,
    slot: Ints,
    touched: Ints,
    curvature: Floats,
) -> tuple[int, bool]:
    """List the local variables in `touched`, with their places from 1 in `slot`, and bound the curvature.

    On the box, the sum exceeds its tangent plane at any point by at least sum_s curvature[s] * move_s^2.
    Mixed derivatives are charged to the diagonal, as in Adjiman, Dallwig, Floudas and Neumaier's alpha-BB
    (1998). All is rounded outward. Returns the number of variables, and whether any term is curved.
    """
    terms, least, most, factors, variable, exponent = rows
    used, curved = 0, False
    for w in range(len(chosen)):
        for k in range(terms[chosen[w]], terms[chosen[w] + 1]):
            degree = 0
            for f in range(factors[k], factors[k + 1]):
                if variable[f] >= width:
                    degree += exponent[f]
                    if not slot[variable[f]]:
                        touched[used], curvature[used] = variable[f], 0.0
                        used += 1
                        slot[variable[f]] = used
            if degree < 2:
                continue
            curved, radius = True, 0.0
            for q in range(1, values.shape[1]):
                radius = above(radius + abs(values[w, q]))
            weight_lo, weight_hi = below(values[w, 0] - radius), above(values[w, 0] + radius)
            for f in range(factors[k], factors[k + 1]):
                for g in range(factors[k], factors[k + 1]):
                    i, j, count = variable[f], variable[g], 0.5 * exponent[f] * (exponent[g] - (f == g))
                    if i < width or j < width or count == 0 or lo[i] == hi[i] or lo[j] == hi[j]:
                        continue
                    a, b = multiply(least[k], most[k], weight_lo, weight_hi)
                    a, b = multiply(a, b, count, count)
                    for other in range(factors[k], factors[k + 1]):
                        left = exponent[other] - (other == f) - (other == g)
                        if left > 0:
                            c, d = power(lo[variable[other]], hi[variable[other]], left)
                            a, b = multiply(a, b, c, d)
                    if f != g:
                        ratio = (hi[j] - lo[j]) / (hi[i] - lo[i])
                        a = -max(-a, b) * (ratio if 0 < ratio < np.inf else 1.0) * (1 + 4 * EPSILON) - TINY
                    curvature[slot[i] - 1] = below(curvature[slot[i] - 1] + a)
    return used, curved


@kernel
def slope_ranges(
    rows: FlatRows,
    chosen: Ints,
    values: Floats,
    frame: BoxFrame,
    sizes: Floats,
    slot: Ints,
    expansion: Floats,
    slopes: Floats,
    ranges: Floats,
) -> None:
    """Bound the slope in each listed variable at `expansion`, over the box of columns with these `sizes`.

    A row of `ranges` gets the slope's two ends, the part of its radius that rounding causes, and the part of
    each coordinate. Each product and running sum adds its rounding to that part. `slopes` is work space.
    """
    terms, least, most, factors, variable, exponent = rows
    position, matrix, error = frame.position, frame.matrix, frame.error
    basis, size, width = values.shape[1], len(error), len(position)
    for s in range(len(ranges)):
        ranges[s, 2] = TINY
        for q in range(basis):
            for i in range(size):
                slopes[s, q, i] = 0.0
    for w in range(len(chosen)):
        for k in range(terms[chosen[w]], terms[chosen[w] + 1]):
            start, stop, i, magnitude = factors[k], factors[k + 1], 0, 1.0
            if start < stop and variable[start] < width:
                i, magnitude = position[variable[start]], sizes[variable[start]]
                start += 1
            for f in range(start, stop):
                value, steps, s = float(exponent[f]), 3, slot[variable[f]] - 1
                for g in range(start, stop):
                    for _ in range(exponent[g] - (g == f)):
                        value *= expansion[variable[g]]
                        steps += 1
                middle, spread = value * (0.5 * least[k] + 0.5 * most[k]), TINY
                rounding = abs(value) * (most[k] - least[k]) + steps * EPSILON * abs(middle)
                rounding += TINY * abs(most[k])
                for q in range(basis):
                    slopes[s, q, i] += values[w, q] * middle
                    spread += abs(values[w, q]) * rounding + EPSILON * abs(slopes[s, q, i])
                ranges[s, 2] += spread * magnitude
    for s in range(len(ranges)):
        spread = ranges[s, 2]
        for q in range(basis):  # to the coordinates, in place: the slope is (1, u)' slopes[s] (1, u)
            for k in range(size):
                ranges[s, 2 + k] = 0.0
            for i in range(size):
                if slopes[s, q, i] != 0.0:
                    spread += abs(slopes[s, q, i]) * error[i]
                    for k in range(size):
                        ranges[s, 2 + k] += slopes[s, q, i] * matrix[i, k]
            for k in range(size):
                slopes[s, q, k] = ranges[s, 2 + k]
        spread *= 1 + 1e-6  # covers the rounding of the sum that made it
        a, b = slopes[s, 0, 0] - spread, slopes[s, 0, 0] + spread
        ranges[s, 2] = spread
        for k in range(1, size):
            ranges[s, 2 + k] = 0.0
            for q in range(min(k + 1, basis)):
                value = slopes[s, q, k] + (slopes[s, k, q] if q < k < basis else 0.0)
                a += min(value, 0.0) if q == k else -abs(value)
                b += max(value, 0.0) if q == k else abs(value)
                ranges[s, 2 + k] += abs(value) * (0.5 if q else 1.0)
                if 0 < q < k:
                    ranges[s, 2 + q] += 0.5 * abs(value)
        ranges[s, 0], ranges[s, 1] = a, b
