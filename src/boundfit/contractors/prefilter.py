"""Rows for an output-error model on a cell that is too wide to simulate, by filtering its equation.

The equation sum_i c_i x_i(t) = 0 is linear in the true output, which is the recorded one less a noise e. So
for any filter h, the recorded x give |sum_i c_i (h * x_i)(t)| <= (|h * a| * |e|)(t), where a holds the
coefficients of the output's lags. With h = 1 / a at the cell's centre (Steiglitz and McBride, 1965), h * a is
close to 1. The rows then lose only the noise bound times the cell's width, however large the signals are.

With an `l2` bound, Young's inequality says that the filtered equations have a 2-norm of at most the 1-norm of
h * a times that bound. `contractors.balls` makes the rows then.

Each filtered value is a sum of products whose rounding, with the data's own, is in `Recurrence.rounding`.
"""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.arith.compiled import leaf, leaf_kernel
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY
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
from boundfit.program.tape import Recurrence, Rows

# The filter is cut off where its impulse response has fallen to this share of its peak. A smaller share gives
# tighter rows, but a longer filter, which has no rows for more of the record's first samples.
_TAIL = 3e-3
# While the filter is too long, its poles are multiplied by this. Nearer 1 is tighter, and takes more tries.
_DAMPING = 0.93


def with_filtered(rows: Rows, first: int, recurrence: Recurrence) -> Rows:
    """The `rows`, and two more for each filtered equation. Those are the outputs from `first` on."""
    count = len(recurrence.runs)
    zeros, outputs = np.zeros(2 * count), first + np.arange(2 * count) // 2
    return rows.extended(outputs, np.tile([1.0, -1.0], count), zeros, zeros, np.repeat(recurrence.radii, 2))


def filter_cells(recurrence: Recurrence, shape: Shape, out: Floats, kept: Bools) -> Floats:
    """On each cell that is kept, work out the filtered equations, which are the last outputs.

    Returns for each such cell its *gain*, a bound on the 1-norm of h * a.
    """
    work = np.empty((len(recurrence.lags) + 5, len(recurrence.runs) + recurrence.longest))
    _filter(recurrence, shape, out, kept, work, gains := np.ones(len(out)))
    return gains


@leaf_kernel
def _filter(
    recurrence: Recurrence, shape: Shape, outs: Floats, kept: Bools, work: Floats, gains: Floats
) -> None:
    coefficients, lags, regressors, roundings, radii, runs, longest = recurrence
    terms, count, order = len(lags), len(runs), 0
    for i in range(terms):
        order = max(order, lags[i])
    for c in range(len(outs)):
        if not kept[c]:
            continue
        out, first = outs[c], len(outs[c]) - count
        response, spread, total, noise, scores = (
            work[terms],
            work[terms + 1],
            work[terms + 2],
            work[-2],
            work[-1],
        )
        length = _impulse_response(recurrence, out, response[:longest], order)
        span, size, rounding = length + order, norm(response[:length]), 0.0
        clear(total[:span])
        for column in range(shape.errors):  # the parts of h * a, with the remainders in the column ERROR
            if column < SLOPES and column not in (CENTRE, ERROR):
                continue
            clear(spread[:span])
            for i in range(terms):
                form = out[coefficients[i]]
                if lags[i] >= 0 and column == ERROR:
                    for j in range(length):
                        spread[lags[i] + j] += abs(response[j]) * (form[ERROR] + form[REST])
                elif lags[i] >= 0 and form[column] != 0:
                    add_multiple(spread[lags[i] :], form[column], response[:length])
            for j in range(span):
                total[j] += abs(spread[j])
            if 0 <= column - SLOPES < shape.scored:
                scores[column - SLOPES] = norm(spread[:span])
        gains[c] = norm(total[:span])
        for i in range(terms):  # the rounding of h * a, whose terms may cancel
            form = out[coefficients[i]]
            if lags[i] >= 0:
                gains[c] += (terms + shape.errors + 4) * EPSILON * size * (abs(form[CENTRE]) + radius(form))
        clear(noise[:count])
        for j in range(span):
            add_multiple(noise[j:], total[j], radii[: max(count - j, 0)])
        for i in range(terms):
            form = out[coefficients[i]]
            rounding += size * roundings[i] * (abs(form[CENTRE]) + radius(form))
            clear(work[i, :count])
            for j in range(length):
                add_multiple(work[i, j:], response[j], regressors[i, : count - j])
        for t in range(count):
            row, error = out[first + t], noise[t] + rounding if runs[t] >= length else np.inf
            clear(row)
            for i in range(terms):
                form = out[coefficients[i]]
                add_multiple(row[SLOPES:], work[i, t], form[SLOPES : shape.errors])
                row[CENTRE] += work[i, t] * form[CENTRE]
                error += abs(work[i, t]) * (form[ERROR] + form[REST])
            row[ERROR], row[LOW], row[HIGH] = (
                error * (1 + (span + shape.errors + 9) * EPSILON) + TINY,
                -np.inf,
                np.inf,
            )
            row[FIRST] = norm(row[SLOPES : SLOPES + shape.symbols])
            row[SECOND] = norm(row[SLOPES + shape.symbols : shape.errors])
            if not row[ERROR] + row[FIRST] + row[SECOND] + abs(row[CENTRE]) < np.inf:
                clear(row[SLOPES:])
                row[CENTRE], row[FIRST], row[SECOND], row[ERROR] = 0.0, 0.0, 0.0, np.inf
            elif shape.scored:
                add_multiple(row[shape.errors :], radii[t], scores[: shape.scored])


@leaf
def _impulse_response(recurrence: Recurrence, out: Floats, response: Floats, order: int) -> int:
    """Fill in the impulse response of 1 / a at the cell's centre, damped until it fits. Returns its length.

    Any filter gives valid rows, so no rounding is charged here.
    """
    coefficients, lags, damping = recurrence.coefficients, recurrence.lags, 1.0
    for _ in range(60):
        peak, quiet = 1.0, 0
        for t in range(len(response)):
            response[t] = 0.0 if t else 1.0
            for i in range(len(lags)):
                if lags[i] > 0 and lags[i] <= t:
                    response[t] -= out[coefficients[i], CENTRE] * damping ** lags[i] * response[t - lags[i]]
            peak = max(peak, abs(response[t]))
            quiet = quiet + 1 if abs(response[t]) < _TAIL * min(peak, 3.0) else 0
            if quiet > order:
                return t + 1
        damping *= _DAMPING
    return 1
