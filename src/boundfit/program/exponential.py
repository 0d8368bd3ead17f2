"""Exact steps of x' = A x + b, written on a tape, where A and b are constant during each step.

A step of length h gives exp(A h) x + G b, where G is the integral of exp(A s) from 0 to h. Both come from a
series in M = A h / 2^s, which is then squared s times (Moler and Van Loan, 2003). So stiffness costs only its
logarithm. The series S = sum of M^k / (k + 1)! is cut off before k = p, and each entry of its tail is at most
that of |M|^p (I - |M|)^-1 / (p + 1)!. No norm enters, so the states' units do not matter.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.program.tape import EXACT, ONCE, ONE, Operand, Recorder, Term

Matrix = Mapping[tuple[int, int], Operand]
"""The entries that may not be 0."""

_TERMS = 8  # terms of the series S that are kept
_RADIUS = 0.125  # the largest spectral radius of |M|; with `_TERMS`, it leaves a tail of about 2e-13
_MOST_SQUARINGS = 34  # a larger value admits stiffer systems, but each squaring doubles the rounding error
_EVEN = 1e-11  # steps share one exponential if their lengths differ by less than this fraction
_UNIT = Interval.of(1.0)


def scaling(sizes: Floats) -> tuple[int, Floats] | None:
    """Return the number s of squarings and a bound on the series' tail, given an upper bound on |A h|.

    Return None if too many squarings would be needed.

    If X >= I + |M| X, then X >= (I - |M|)^-1. Nothing here is negative, so the margins of 1% cover rounding.
    """
    if not np.isfinite(sizes).all():
        return None
    radius, identity = np.abs(np.linalg.eigvals(sizes)).max(), np.eye(len(sizes))
    if (squarings := math.ceil(math.log2(max(radius / _RADIUS, 1.0)))) > _MOST_SQUARINGS:
        return None
    small, inverse = sizes / 2**squarings, identity
    for _ in range(len(sizes) + 30):
        inverse = 2 * identity + 2 * small @ inverse
    if not (1.01 * (identity + small @ inverse) <= inverse).all():
        return None
    tail = 1.01 * np.linalg.matrix_power(small, _TERMS) @ inverse / math.factorial(_TERMS + 1)
    reached = np.linalg.matrix_power(1.0 * (sizes > 0) + identity, len(sizes)) @ (sizes > 0) > 0
    return squarings, tail + 1e-290 * reached  # for underflow


def step_exactly(
    tape: Recorder,
    matrix: Matrix,
    drive: Mapping[int, Operand],
    states: Sequence[int],
    times: Ints,
    lengths: Interval,
    plan: tuple[int, Floats],
    *,
    varies: bool,
) -> None:
    """Define the `states` signals at these times, where `lengths` holds the step from the time before.

    `plan` is the result of `scaling`. If the matrix `varies`, it has a value at each time. The `drive` b may
    always vary.
    """
    squarings, tail = plan
    when: ArrayLike = times
    if not varies and lengths.hi.max() - lengths.lo.min() <= _EVEN * lengths.hi.max():
        when, lengths = ONCE, Interval.between(lengths.lo.min(), lengths.hi.max())
    tape.record(signal := tape.signal(), when, EXACT, lengths * Interval.of(Fraction(1, 2**squarings)))
    short, identity = Operand(signal), {(i, i): [(_UNIT, ONE, ONE)] for i in range(len(states))}

    def product(
        left: Matrix, right: Matrix, *addends: Mapping[tuple[int, int], list[Term]], divisor: int = 1
    ) -> Matrix:
        sums, weight = defaultdict[tuple[int, int], list[Term]](list), Interval.of(Fraction(1, divisor))
        for (i, k), first in left.items():
            for j in (j for j in range(len(states)) if (k, j) in right):
                sums[i, j].append((weight, first, right[k, j]))
        for place, terms in (item for addend in addends for item in addend.items()):
            sums[place] += terms
        return {place: tape.computed(terms, when) for place, terms in sums.items()}

    small, series = product(matrix, dict.fromkeys(identity, short)), dict.fromkeys(identity, ONE)
    rests = {
        (i, j): [(Interval.between(-tail[i, j], tail[i, j]), ONE, ONE)] for i, j in np.argwhere(tail).tolist()
    }
    for k in range(_TERMS, 1, -1):
        series = dict(product(small, series, identity, rests if k == 2 else {}, divisor=k))
    flow, integral = product(small, series, identity), product(series, {(j, j): short for j in drive})
    for _ in range(squarings):
        integral = product(flow, integral, {place: [(_UNIT, x, ONE)] for place, x in integral.items()})
        flow = product(flow, flow)
    for i, state in enumerate(states):
        free = [(_UNIT, x, Operand(states[j], 1)) for (row, j), x in flow.items() if row == i]
        tape.define(state, free + [(_UNIT, x, drive[j]) for (row, j), x in integral.items() if row == i])
