"""Encloses a linear recurrence w(t) = sum_k a_k w(t - k) + f(t) on a cell, without step-by-step wrapping.

Suppose that the earlier samples are known to lie within r of some values m: from their readings, or from this
enclosure itself. Take any constants d_k, and let L be the output of the *observer*

    L(t) = sum_k d_k (L - m)(t - k) + sum_k a_k m(t - k) + f(t).

L is linear in the Taylor models of a and f, so it is a Taylor model itself. With h the impulse response of
the filter d, the error is exactly w - L = (h * (a - d)) * (w - m). So it is at most r times the *gain*, the
1-norm of h * (a - d), however large the signals and h are. The gain is convex in a, so it is greatest at a
vertex of the cell.

Here d is the centre's a, so the gain shrinks with the cell. For m there are two choices at each sample. The
middle of its range gives an error of second order in the cell's width. The part of L that is of first order
gives one of third order, but r is then not limited by the reading.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.compiled import leaf, leaf_kernel
from boundfit.arith.interval import EPSILON, up
from boundfit.arith.rounding import TINY, above, below
from boundfit.arith.taylor import (
    CENTRE,
    ERROR,
    FIRST,
    HIGH,
    LOW,
    REST,
    SECOND,
    SLOPES,
    Shape,
    add_multiple,
    clear,
    norm,
    radius,
)
from boundfit.program.recurrence import GIVEN, IMPULSE, Recurrence

# The gain is bounded at the vertices of this many symbols, and by the triangle inequality in the others. Each
# one more doubles that work.
_MOST_VERTEX_SYMBOLS = 6
# The error of a sample is summed lag by lag over this many, and the rest is bounded by the largest r so far.
_NEAR_LAGS = 64
# An impulse response is cut off, and the cut is charged, once that adds at most this share to the gain.
_TAIL = 1e-4
# m follows the symbols only if r is then smaller by this share of the sum of their slopes. The terms of
# second order that this adds cost a bound about that much. A larger share keeps m constant on smaller cells.
_FIRST_ORDER_COST = 0.1
_FLUSHED = 1e-30  # a slope below this share of its form is charged and dropped: subnormal numbers are slow

# The arrays in `_Work.responses`, with a value for each lag. _TAP bounds |h * (a - d)| at that lag. Up to
# that lag, _SUM is the sum of the taps, _GAIN the gain, and _MASS and _PEAK the sum and the greatest of |h|.
_TAP, _SUM, _GAIN, _MASS, _PEAK = range(5)
# The arrays in `_Work.samples`: the centre of m; r; the 1-norm of L - m; the bound on |w - L|; the sum of the
# taps times r over the near lags; and the 1-norm of the slopes of m.
_MIDDLE, _RADIUS, _SIZE, _ERROR, _NEAR, _FIRST = range(6)
# The arrays in `_Work.lags`: d; the error of a's model; the 1-norm of that model; that of it less d; and
# the part of it whose product with the slopes of m is of third order, or has no column.
_FILTER, _REMAINDER, _NORM, _SPREAD, _FLAT = range(5)
# A sample's ranges are pairs of ends: the known one, and from these columns on the guess and that of L.
_GUESS, _LINEAR = 2, 4


class _Work(NamedTuple):
    """A *vector* is a Taylor model without its error: the centre, and then the terms in the symbols."""

    coefficients: Floats  # the vector of a at each lag
    lags: Floats
    columns: Ints  # the entries of the vectors in which a is not constant, after the centre
    responses: Floats
    recent: Floats  # (lags, columns + 1): the latest values of h * (a - d) in each column, and then of h
    vertices: Floats  # the value and the sum so far at each vertex
    deviations: Floats  # the vector of L - m at the latest samples
    slopes: Floats  # those of m at the latest samples
    samples: Floats
    shares: Floats  # each scored symbol's share of the gain, and of the errors of the models


def observe(
    recurrence: Recurrence,
    shape: Shape,
    out: Floats,
    kept: Bools,
    ranges: Floats,
    guesses: Floats | None = None,
    linear: Floats | None = None,
) -> None:
    """On each cell that is kept, replace the forms of the forcing by those of the recurrence.

    `ranges` has the lower and the upper end of each sample on each cell. A form's REST is the error that the
    gain causes.

    Without readings, r comes from L on the whole cell, which far exceeds its range on the feasible part. So
    the last samples of a run may have `guesses`: ranges that are only hoped for, and NaN at the other
    samples. Their middles are m. If `linear` is None, their radii are taken as r, and then those samples'
    errors and intervals prove nothing. A second call on the same forcing and guesses has the same L. Given
    the ranges of L on the feasible part as `linear`, it proves what follows from them.
    """
    order, width, count = int(recurrence.lags.max()), 1 + shape.errors - SLOPES, len(recurrence.kinds)
    depth = 1 << order.bit_length()
    work = _Work(
        np.empty((order + 1, width)),
        np.empty((5, order + 1)),
        np.empty(width, dtype=np.int64),
        np.empty((5, int(recurrence.ages.max()) + 1)),
        np.empty((depth, width + 1)),
        np.empty((2, 1 << _MOST_VERTEX_SYMBOLS)),
        np.empty((depth, width)),
        np.empty((depth, shape.symbols)),
        np.empty((6, count + _NEAR_LAGS)),
        np.empty((3, max(shape.scored, width + 1))),
    )
    ends = np.empty((len(out), count, 6))
    ends[..., :_GUESS], ends[..., _GUESS:_LINEAR] = ranges, np.nan if guesses is None else guesses
    ends[..., _LINEAR:] = np.nan if linear is None else linear
    _observe(recurrence, shape, out, kept, ends, work)


def observe_point(recurrence: Recurrence, out: Floats) -> None:
    """The same at a point, where nothing is assumed of the samples. All the error is then in ERROR."""
    anything = np.tile([-np.inf, np.inf], (1, len(recurrence.kinds), 1))
    observe(recurrence, Shape.of(), out[None], np.ones(1, dtype=np.bool_), anything)
    out[recurrence.outputs, ERROR] = up(out[recurrence.outputs, ERROR] + out[recurrence.outputs, REST])
    out[recurrence.outputs, REST] = 0.0


@leaf_kernel
def _observe(
    recurrence: Recurrence,
    shape: Shape,
    outs: Floats,
    kept: Bools,
    ranges: Floats,
    work: _Work,
) -> None:
    for c in range(len(outs)):
        if not kept[c]:
            continue
        columns = work.columns[: _gather(recurrence, shape, outs[c], work)]
        for k in range(len(work.coefficients)):
            work.lags[_FILTER, k] = work.coefficients[k, 0]
        length, cut = _respond(work, columns)
        _share(recurrence, shape, outs[c], columns, work)
        kept[c] = _run(recurrence, shape, outs[c], ranges[c], work, length, cut)


@leaf
def _gather(recurrence: Recurrence, shape: Shape, out: Floats, work: _Work) -> int:
    """Sum the terms of each lag's coefficient, and list the columns. Returns their number."""
    coefficients, remainders, terms = work.coefficients, work.lags[_REMAINDER], len(recurrence.lags)
    for k in range(len(coefficients)):
        clear(coefficients[k])
        remainders[k] = 0.0
    for i in range(terms):
        form, k = out[recurrence.factors[i]], recurrence.lags[i]
        low, high = recurrence.weights[i, 0], recurrence.weights[i, 1]
        weight, size = 0.5 * low + 0.5 * high, abs(form[CENTRE]) + radius(form)
        coefficients[k, 0] += weight * form[CENTRE]
        add_multiple(coefficients[k, 1:], weight, form[SLOPES : shape.errors])
        error = (
            abs(weight) * (form[ERROR] + form[REST])
            + (high - low + (terms + 2) * EPSILON * abs(weight)) * size
        )
        remainders[k] = (remainders[k] + error + TINY) * (1 + 8 * EPSILON)
    count = 0
    for column in range(coefficients.shape[1]):
        varies = column == 0
        for k in range(len(coefficients)):
            varies |= coefficients[k, column] != 0
        work.columns[count], count = column, count + varies
    return count


@leaf
def _respond(work: _Work, columns: Ints) -> tuple[int, float]:
    """Fill in `responses`. Returns how many lags they have, and the *cut* that ending them there leaves.

    The computed response g of each column solves its recursion but for a residual. Its effect is that of a
    further forcing, which `_run` charges: the rounding there, and here the 1-norm of the part that the cut
    leaves. Likewise the true |h| sums to at most that of the computed one, over 1 less its residual.
    """
    coefficients, filter_, responses, recent = (
        work.coefficients,
        work.lags[_FILTER],
        work.responses,
        work.recent,
    )
    order, count, mask = len(filter_) - 1, len(columns), len(recent) - 1
    exact, values, sums, totals = (
        min(count - 1, _MOST_VERTEX_SYMBOLS),
        work.vertices[0],
        work.vertices[1],
        work.shares[2],
    )
    size = norm(filter_[1:])
    clear(sums[: 1 << exact])
    clear(totals)
    total = others = mass = peak = cut = lost = 0.0
    length, last = responses.shape[1], 0
    for t in range(length):
        row = recent[t & mask, : count + 1]
        clear(row)
        if t == 0:
            row[count] = 1.0
        elif t <= order:
            for j in range(count):
                row[j] = coefficients[t, columns[j]]
            row[0] -= filter_[t]
        for k in range(1, min(t, order) + 1):
            add_multiple(row, filter_[k], recent[(t - k) & mask, : count + 1])
        values[0], tap = row[0], abs(row[0])
        for j in range(1, count):
            tap, totals[j] = tap + abs(row[j]), totals[j] + abs(row[j])
            others += abs(row[j]) if j > exact else 0.0
        for j in range(exact):
            half, move = 1 << j, row[j + 1]
            for i in range(half):
                values[half + i], values[i] = values[i] + move, values[i] - move
        for i in range(1 << exact):
            sums[i] += abs(values[i])
        total, mass, peak = total + tap, mass + abs(row[count]), max(peak, abs(row[count]))
        responses[_TAP, t], responses[_SUM, t], responses[_MASS, t], responses[_PEAK, t] = (
            tap,
            total,
            mass,
            peak,
        )
        if t % 8 == 7 or t == length - 1:  # the gain and the tail are only worked out now and then
            gain = 0.0
            for i in range(1 << exact):
                gain = max(gain, sums[i])
            gain = gain + others + (t + count + 4) * EPSILON * total if total < np.inf else np.inf
            for k in range(last, t + 1):
                responses[_GAIN, k] = gain
            last, cut, lost = t + 1, 0.0, 0.0
            for k in range(min(order, t + 1) if t < length - 1 else 0):
                cut += 2 * size * responses[_TAP, t - k]
                lost += 2 * size * abs(recent[(t - k) & mask, count])
            if t >= order and lost <= _TAIL and cut * mass <= _TAIL * total:
                break
    for t in range(last):
        residual = lost + (order + 2) * EPSILON * (1 + size) * responses[_MASS, t]
        scale = (1 + (t + 4) * EPSILON) / (1 - residual) if residual < 0.5 else np.inf
        responses[_MASS, t] *= scale
        responses[_PEAK, t] *= scale
    return last, cut


@leaf
def _share(recurrence: Recurrence, shape: Shape, out: Floats, columns: Ints, work: _Work) -> None:
    """Fill in `shares`, from which the forms get their scores."""
    gains, errors = work.shares[0, : shape.scored], work.shares[1, : shape.scored]
    clear(gains)
    clear(errors)
    for j in range(1, len(columns)):
        if columns[j] <= shape.scored:
            gains[columns[j] - 1] = min(work.shares[2, j], 1e100)
    for output in recurrence.factors:
        add_multiple(errors, 1.0, out[output, shape.errors :])
    for output in recurrence.outputs[:: len(recurrence.outputs) // 8 + 1]:
        add_multiple(errors, 1.0, out[output, shape.errors :])
    add_multiple(errors, 0.0 if norm(errors) > 0 else 1.0, gains)
    for shares in (gains, errors):
        total = norm(shares)
        for p in range(len(shares)):
            shares[p] = shares[p] / total if 0 < total < np.inf else 0.0


@leaf
def _run(
    recurrence: Recurrence, shape: Shape, out: Floats, ranges: Floats, work: _Work, length: int, cut: float
) -> bool:
    """Run the observer. False proves that some sample is outside its range on the whole cell.

    Whatever the observer's equation misses at a sample, by rounding or as the errors of the Taylor models, is
    a further forcing of the error. Filtered by h, it gives at most _MASS times the largest miss so far, and
    at most _PEAK times their sum.
    """
    coefficients, lags, responses, deviations, samples = (
        work.coefficients,
        work.lags,
        work.responses,
        work.deviations,
        work.samples,
    )
    order, mask, near = len(coefficients) - 1, len(deviations) - 1, min(length, _NEAR_LAGS)
    rounding, size, spread = ((4 + shape.curved) * order + 8) * EPSILON, norm(lags[_FILTER, 1:]), 0.0
    for k in range(1, order + 1):
        lags[_NORM, k] = norm(coefficients[k])
        lags[_SPREAD, k] = abs(coefficients[k, 0] - lags[_FILTER, k]) + norm(coefficients[k, 1:])
        spread += lags[_SPREAD, k]
        lags[_FLAT, k] = norm(coefficients[k, 1 + shape.curved :]) + lags[_REMAINDER, k]
    widest = worst = misses = 0.0
    for t in range(len(recurrence.kinds)):
        form, age, kind, vector = (
            out[recurrence.outputs[t]],
            recurrence.ages[t],
            recurrence.kinds[t],
            deviations[t & mask],
        )
        if age == 0:
            widest = worst = misses = 0.0
            clear(samples[_NEAR, t : t + _NEAR_LAGS])
        vector[0], own = form[CENTRE] + recurrence.origins[t], form[ERROR] + form[REST]
        for i in range(1, len(vector)):
            vector[i] = form[SLOPES + i - 1]
        miss, terms = own, abs(form[CENTRE]) + abs(recurrence.origins[t]) + radius(form)
        for k in range(1, min(age, order) + 1):
            middle, reach = samples[_MIDDLE, t - k], samples[_RADIUS, t - k]
            if kind == GIVEN:  # the error does not follow its recursion here
                miss += abs(lags[_FILTER, k]) * samples[_ERROR, t - k] + lags[_SPREAD, k] * reach
                continue
            middle -= recurrence.origins[t - k] if kind == IMPULSE else 0.0
            earlier, weight, coefficient = deviations[(t - k) & mask], lags[_FILTER, k], coefficients[k]
            for i in range(len(vector)):
                vector[i] += weight * earlier[i] + middle * coefficient[i]
            moving = samples[_FIRST, t - k]
            if moving > 0:
                _add_product(vector, shape, coefficient, work.slopes[(t - k) & mask])
            miss += lags[_REMAINDER, k] * (abs(middle) + reach) + lags[_FLAT, k] * moving
            terms += abs(weight) * samples[_SIZE, t - k] + (abs(middle) + moving) * lags[_NORM, k]
        lag = min(age, length - 1)
        total = responses[_SUM, lag]
        miss += rounding * terms + widest * (cut + rounding * (spread + size * total)) + TINY
        worst, misses = max(worst, miss), misses + miss
        beyond = max(total - responses[_SUM, near - 1], 0.0) + (lag + 2) * EPSILON * total
        caused = min(samples[_NEAR, t] + beyond * widest, responses[_GAIN, lag] * widest) if widest else 0.0
        error = min(worst * responses[_MASS, lag], misses * responses[_PEAK, lag])
        margin = 1 + (2 * age + len(vector) + 4 * order + 20) * EPSILON
        caused, error = (0.0, own * margin) if kind == GIVEN else (caused * margin, error * margin)
        first, second = norm(vector[1 : 1 + shape.symbols]), norm(vector[1 + shape.symbols :])
        reach = (first + second + caused + error) * (1 + 4 * EPSILON)
        low, high = ranges[t, 0], ranges[t, 1]
        known = abs(vector[0]) + reach + misses < np.inf
        guessed, hoped = ranges[t, _GUESS + 1] >= ranges[t, _GUESS], np.isnan(ranges[t, _LINEAR])
        if guessed and hoped:
            low, high = -np.inf, np.inf
        elif guessed and known:
            rest = (caused + error) * (1 + 2 * EPSILON)
            low, high = (
                max(low, below(ranges[t, _LINEAR] - rest)),
                min(high, above(ranges[t, _LINEAR + 1] + rest)),
            )
        if known:
            low, high = max(low, below(vector[0] - reach)), min(high, above(vector[0] + reach))
        else:
            clear(vector)
            first, second, caused, error, misses = 0.0, 0.0, 0.0, np.inf, np.inf
        if low > high:
            return False
        form[CENTRE], form[ERROR], form[REST], form[FIRST], form[SECOND] = (
            vector[0],
            error,
            caused,
            first,
            second,
        )
        form[LOW], form[HIGH] = low, high
        for i in range(1, len(vector)):
            form[SLOPES + i - 1] = vector[i]
            vector[i] = vector[i] if abs(vector[i]) > _FLUSHED * (first + second) else 0.0
        for p in range(shape.scored):
            form[shape.errors + p] = (
                min(caused + error * (not known), 1e100) * work.shares[0, p]
                + min(error, 1e100) * work.shares[1, p]
            )
        middle = 0.5 * low + 0.5 * high if known else 0.0
        if guessed:
            middle = 0.5 * ranges[t, _GUESS] + 0.5 * ranges[t, _GUESS + 1]
            low, high = (ranges[t, _GUESS], ranges[t, _GUESS + 1]) if hoped else (low, high)
        reach = above(max(high - middle, middle - low)) if known else 0.0
        samples[_FIRST, t], rest = 0.0, (second + caused + error) * (1 + 4 * EPSILON)
        if shape.curved and not guessed and rest + _FIRST_ORDER_COST * first < reach:
            for i in range(shape.symbols):
                work.slopes[t & mask, i] = vector[1 + i]
                vector[1 + i] = 0.0
            middle, reach, samples[_FIRST, t] = (
                vector[0],
                rest + _FLUSHED * len(vector) * (first + second),
                first,
            )
        vector[0] -= middle
        samples[_MIDDLE, t], samples[_RADIUS, t], widest = middle, reach, max(widest, reach)
        samples[_SIZE, t], samples[_ERROR, t] = abs(vector[0]) + first + second, caused + error
        samples[_NEAR, t + near] = 0.0
        add_multiple(samples[_NEAR, t + 1 :], reach, responses[_TAP, 1:near])
    return True


@leaf
def _add_product(vector: Floats, shape: Shape, coefficient: Floats, slopes: Floats) -> None:
    """Add the product of these slopes with the centre of a coefficient, and with its curved symbols."""
    add_multiple(vector[1:], coefficient[0], slopes)
    column = 1 + shape.symbols
    for p in range(shape.curved):
        square = 0.5 * coefficient[1 + p] * slopes[p]
        vector[0], vector[column] = vector[0] + square, vector[column] + square
        add_multiple(vector[column + 1 :], coefficient[1 + p], slopes[p + 1 :])
        add_multiple(vector[column + 1 :], slopes[p], coefficient[2 + p : 1 + shape.curved])
        column += shape.symbols - p
