"""Second-order Taylor models with error symbols, for use inside kernels. All rounding is charged.

A *form* stands for a value v that lies in [LOW, HIGH], and within ERROR of

    CENTRE + sum_p a_p w_p + sum_{p<q} b_pq w_p w_q + sum_p b_pp (2 w_p^2 - 1) + sum_k c_k e_k,

where every w_p and e_k is anywhere in [-1, 1]. So is each of the terms that they make, and a form is an
affine form in these (Messine, "Extensions of affine arithmetic", 2002). The *symbols* w are the coordinates
of a cell. Only the first few are *curved*: a product of two others goes into the error. The *error symbols* e
stand for noise and for earlier errors, which therefore die away in a stable recursion, where intervals grow.

On a cell of width h, the error of a smooth function falls as h^3. An infinite error means that only the
interval is known.
"""

from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import call_derivative, leaf
from boundfit.arith.estimators import estimate
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY, above, below, multiply, power

CENTRE, ERROR, LOW, HIGH, FIRST, SECOND, REST, USED, SLOPES = range(9)
"""The columns of a form. FIRST, SECOND and REST are at least the sums of |a|, |b| and |c|.

From SLOPES on come the a, then the b row by row, then the c. Those from column USED on count as 0. The last
columns are *scores*: they estimate how much of ERROR + REST each of the first symbols caused. A search uses
them to choose the symbol to split, and no bound depends on them.
"""
# An error symbol is always merged if it makes up less than this share of REST in every form. A larger share
# keeps fewer symbols, which is faster and looser.
_NEGLIGIBLE = 1e-6


class Shape(NamedTuple):
    """What all forms of a table have in common."""

    symbols: int  # how many symbols w there are
    curved: int  # how many of the first keep their second-order terms
    scored: int  # how many of the first have a score
    errors: int  # the column of the first error symbol

    @staticmethod
    def of(symbols: int = 0, curved: int = 0, scored: int = 0) -> "Shape":
        return Shape(
            symbols, curved, scored, SLOPES + symbols + curved * symbols - curved * (curved - 1) // 2
        )


@leaf
def add_multiple(target: Floats, weight: float, source: Floats) -> None:
    for i in range(len(source)):
        target[i] += weight * source[i]


@leaf
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(right)):
        total += left[i] * right[i]
    return total


@leaf
def clear(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = 0.0


@leaf
def norm(values: Floats) -> float:
    """At least the sum of the absolute values."""
    a = b = 0.0
    for i in range(len(values) // 2):  # two sums at once, since the compiler may not reorder one
        a, b = a + abs(values[2 * i]), b + abs(values[2 * i + 1])
    return (a + b + (abs(values[len(values) - 1]) if len(values) % 2 else 0.0)) * (1 + len(values) * EPSILON)


@leaf
def radius(form: Floats) -> float:
    """The most that the value differs from the centre. The caller charges the three roundings of the sum."""
    return float(form[FIRST] + form[SECOND] + form[REST] + form[ERROR])


@leaf
def set_interval(form: Floats, low: float, high: float) -> None:
    """Make the form stand for any value in [low, high], with no dependence on the symbols."""
    centre = 0.5 * low + 0.5 * high
    form[CENTRE] = centre if abs(centre) < np.inf else 0.0
    form[ERROR] = above(max(high - centre, centre - low)) if abs(centre) < np.inf else np.inf
    form[LOW], form[HIGH], form[USED] = low, high, SLOPES
    form[FIRST] = form[SECOND] = form[REST] = 0.0


@leaf
def share_slopes(form: Floats, cause: Floats, scored: int, amount: float) -> None:
    """Add this much to the scores, in proportion to the slopes of the form `cause`."""
    slopes = cause[SLOPES : min(SLOPES + scored, int(cause[USED]))]
    total = norm(slopes)
    if 0 < total < np.inf:
        for p in range(scored):
            form[len(form) - scored + p] += min(amount, 1e100) * (abs(slopes[p]) / total)


@leaf
def measure(form: Floats, shape: Shape) -> None:
    """Update FIRST, SECOND and REST, and cut the interval to the model's range.

    The form is then *measured*. If it holds a NaN or an infinity, only its interval is kept.
    """
    used, second = int(form[USED]), SLOPES + shape.symbols
    form[FIRST] = norm(form[SLOPES : min(used, second)])
    form[SECOND] = norm(form[second : min(used, shape.errors)])
    form[REST] = norm(form[shape.errors : used])
    reach = radius(form) * (1 + 3 * EPSILON)
    if abs(form[CENTRE]) + reach < np.inf:
        form[LOW] = max(form[LOW], below(form[CENTRE] - reach))
        form[HIGH] = min(form[HIGH], above(form[CENTRE] + reach))
    else:
        set_interval(form, form[LOW], form[HIGH])
    total, scores = 0.0, form[len(form) - shape.scored :]
    for p in range(len(scores)):
        total += scores[p]
    scale = min(form[ERROR] + form[REST], 1e100) / total if 0 < total < np.inf else 0.0
    for p in range(len(scores)):
        scores[p] = scores[p] * scale if scale else 0.0


@leaf
def sum_of_products(
    table: Floats, shape: Shape, out: Floats, terms: Floats, pairs: Ints, bounded: bool
) -> None:
    """Make `out` the sum over k of the interval `terms[k]` times the two other forms `table[pairs[k]]`.

    With x = c + d and y = c' + d', x y = c c' + c d' + c' d + d d'. Of d d', the products of two symbols are
    kept. A curved symbol times the higher terms is summed over k before it is bounded, so that what cancels
    between the terms costs nothing. The rest is bounded by the sums of sizes. Every number worked out here is
    part of the sum over k of |coefficient| (|c| + |d|) (|c'| + |d'|), so a multiple of that is charged for
    all rounding. Unless `bounded`, the interval is left open. The table's last rows are working space.
    """
    n, m, second, tail = shape.symbols, shape.curved, SLOPES + shape.symbols, len(out) - shape.scored
    width, crossed, work, scores = SLOPES, second, len(table) - m, out[tail:]
    for k in range(len(terms)):
        a, b = int(table[pairs[k, 0], USED]), int(table[pairs[k, 1], USED])
        width = max(width, max(a, b))
        if min(a, b) > SLOPES:
            width, crossed = max(width, shape.errors), max(crossed, max(a, b))
    clear(out[SLOPES:width])
    clear(scores)
    for p in range(m):
        clear(table[work + p, second:crossed])
    centre = error = total = low = high = 0.0
    for k in range(len(terms)):
        x, y, weight = table[pairs[k, 0]], table[pairs[k, 1]], 0.5 * terms[k, 0] + 0.5 * terms[k, 1]
        size_x, size_y = abs(x[CENTRE]) + radius(x), abs(y[CENTRE]) + radius(y)
        centre += weight * x[CENTRE] * y[CENTRE]
        total += abs(weight) * size_x * size_y
        error += (terms[k, 1] - terms[k, 0]) * size_x * size_y + TINY * (1 + size_x + size_y)
        error += abs(weight) * (x[ERROR] * size_y + y[ERROR] * size_x)
        both, rests = min(x[USED], y[USED]) > SLOPES, abs(weight)
        for side in range(2):
            own, other, size = table[pairs[k, side]], table[pairs[k, 1 - side]], size_x if side else size_y
            if own[USED] > SLOPES:
                add_multiple(out[SLOPES:], weight * other[CENTRE], own[SLOPES : int(own[USED])])
            if own[REST] + own[ERROR] > 1e-9 * own[FIRST]:
                add_multiple(scores, min(abs(weight) * size, 1e100), own[tail:])
            column = second
            for p in range(m if both else 0):
                slope = weight * own[SLOPES + p]
                if slope != 0:
                    square = 0.25 * slope * other[SLOPES + p]  # each side has half of it
                    out[column], centre = out[column] + square, centre + square
                    add_multiple(out[column + 1 :], slope, other[SLOPES + p + 1 : second])
                    add_multiple(table[work + p, second:], slope, other[second : int(other[USED])])
                column += n - p
            if both:
                rests *= norm(own[SLOPES + m : second]) + own[SECOND] + own[REST]
                for p in range(m, shape.scored):
                    scores[p] += abs(weight * own[SLOPES + p]) * radius(other)
        error += rests if both else 0.0
        if bounded:
            if pairs[k, 0] == pairs[k, 1]:
                least, most = power(x[LOW], x[HIGH], 2)
            else:
                least, most = multiply(x[LOW], x[HIGH], y[LOW], y[HIGH])
            if terms[k, 0] == terms[k, 1] == -1:
                least, most = -most, -least
            elif not terms[k, 0] == terms[k, 1] == 1:
                least, most = multiply(least, most, terms[k, 0], terms[k, 1])
            low, high = below(low + least), above(high + most)
    for p in range(m):
        third = norm(table[work + p, second:crossed])
        error, scores[p] = error + third, scores[p] + third
    out[CENTRE], out[USED] = centre, width
    out[ERROR] = (error + (2 * len(terms) + 4) * EPSILON * total) * (1 + (4 * len(terms) + m + 8) * EPSILON)
    out[LOW] = low if bounded and low > -np.inf else -np.inf
    out[HIGH] = high if bounded and high < np.inf else np.inf


@leaf
def apply_function(form: Floats, scored: int, estimators: int, derivatives: int) -> None:
    """Replace the measured form x by f(x), from bounds low <= f(x) - slope * x <= high on its interval.

    The compiled functions at the two addresses give those bounds; see `arith.estimators`. Their rounding and
    the rounding here are charged as a multiple of the terms' sizes.
    """
    slope = low = high = np.nan
    if form[HIGH] - form[LOW] < np.inf:
        slope, low, high = estimate(estimators, derivatives, form[LOW], form[HIGH])
    rounding = 12 * EPSILON * (abs(slope) * (abs(form[CENTRE]) + radius(form)) + abs(low) + abs(high)) + TINY
    least = min(slope * form[LOW], slope * form[HIGH]) + low - rounding
    most = max(slope * form[LOW], slope * form[HIGH]) + high + rounding
    if derivatives:
        least, most = call_derivative(derivatives, form[LOW], form[HIGH], 0)
    form[LOW], form[HIGH] = least if least > -np.inf else -np.inf, most if most < np.inf else np.inf
    loss = 0.5 * (high - low) / (radius(form) + TINY) if rounding < np.inf else 1.0  # for each unit of x
    for p in range(len(form) - scored, len(form)):
        form[p] *= abs(slope) + loss if rounding < np.inf else 1.0
    share_slopes(form, form, scored, loss * (form[FIRST] + form[SECOND]))
    form[CENTRE] = slope * form[CENTRE] + 0.5 * (low + high)
    form[ERROR] = abs(slope) * form[ERROR] + 0.5 * (high - low) + rounding
    for i in range(SLOPES, int(form[USED])):
        form[i] *= slope


@leaf
def expand_function(form: Floats, derivatives: int, move: Floats, terms: Floats) -> float:
    """Prepare f(x) as terms[0] + terms[1] d + terms[2] d^2, where the form `move` is d = x - centre.

    Returns a bound on the rest, which is infinite if linear estimators would do about as well. For |d| <= r,
    with the third derivative within t +- s, the rest is t (d^3 - 3 r^2 d / 4) / 6 + s r^3 / 6 (Chebyshev).
    """
    centre, lo, hi = form[CENTRE], min(form[LOW], form[CENTRE]), max(form[HIGH], form[CENTRE])
    reach, third = above(max(hi - centre, centre - lo)), call_derivative(derivatives, lo, hi, 3)
    middle, cube = 0.5 * third[0] + 0.5 * third[1], reach * reach * reach
    rest = (abs(middle) / 24 + (third[1] - third[0]) / 12) * cube * (1 + 32 * EPSILON) + TINY
    for order in range(3):
        terms[order, 0], terms[order, 1] = call_derivative(derivatives, centre, centre, order)
    if not rest < 0.25 * (abs(terms[2, 0]) + 0.5 * abs(middle) * reach) * reach * reach:
        return np.inf
    tilt = middle * reach * reach / 8
    terms[1, 0], terms[1, 1] = below(terms[1, 0] + tilt), above(terms[1, 1] + tilt)
    terms[2, 0], terms[2, 1] = 0.5 * terms[2, 0] - TINY, 0.5 * terms[2, 1] + TINY
    for i in range(len(form)):
        move[i] = form[i]
    move[CENTRE] = 0.0
    return rest


@leaf
def name_error(form: Floats, column: int) -> None:
    """Move the finite ERROR of a measured form into a new error symbol, which has this column."""
    clear(form[int(form[USED]) : column])
    form[column], form[REST], form[USED] = form[ERROR], above(form[REST] + form[ERROR]), column + 1
    form[ERROR] = 0.0


@leaf
def merge_errors(table: Floats, live: Ints, first: int, width: int, most: int, noisy: Floats) -> int:
    """Keep the `most` largest error symbols of the `live` forms, and merge the rest into one for each.

    The columns G of the others are factored by Gaussian elimination with complete pivoting, G = L U + R.
    Then G e = L (U e) + R e, and each entry of U e is a new symbol times the 1-norm of its row of U. That
    loses little where the columns are nearly parallel, as old ones are (Lohner's method, with LU for QR).
    R and the rounding go into the errors. `noisy` marks the columns that are noise; a merged one is not.
    Returns the number of columns now in use.
    """
    work = table[len(table) - len(live) - 1 :]
    shares = work[len(live), first:width]
    clear(shares)
    for j in live:
        clear(table[j, int(table[j, USED]) : width])
        for i in range(len(shares) if table[j, REST] > 0 else 0):
            shares[i] = max(shares[i], abs(table[j, first + i]) / table[j, REST])
    low, cutoff = _NEGLIGIBLE, 2.0 if len(shares) > most else _NEGLIGIBLE
    while cutoff > 1.2 * low:  # bisect for the least cutoff that leaves few enough
        middle, kept = np.sqrt(low * cutoff), 0
        for i in range(len(shares)):
            kept += shares[i] > middle
        low, cutoff = (middle, cutoff) if kept > most else (low, middle)
    kept, merged = first, 0
    for i in range(len(shares)):
        keep, noisy[kept] = shares[i] > cutoff, noisy[first + i]
        for r in range(len(live)):
            work[r, merged] = table[live[r], kept] = table[live[r], first + i]
        kept, merged = kept + keep, merged + 1 - keep
    ratios = work[len(live), :merged]
    for _ in range(min(len(live), merged)):
        largest, row, place = 1e-12, -1, -1
        for r in range(len(live)):
            for i in range(merged):
                if abs(work[r, i]) > largest * table[live[r], REST] > 0:
                    largest, row, place = abs(work[r, i]) / table[live[r], REST], r, i
        if row < 0:
            break
        for i in range(merged):
            ratios[i] = work[row, i] / work[row, place]
        total = norm(ratios)
        for r in range(len(live)):
            form, pivot, before = table[live[r]], work[r, place], norm(work[r, :merged])
            add_multiple(work[r], -pivot, ratios)
            form[kept] = pivot * total
            form[ERROR] = above(form[ERROR] + 2 * EPSILON * (before + abs(form[kept])) + TINY)
        noisy[kept], kept = 0.0, kept + 1
    for r in range(len(live)):
        form = table[live[r]]
        form[ERROR], form[REST] = above(form[ERROR] + norm(work[r, :merged])), norm(form[first:kept])
        form[USED] = kept
    return kept
