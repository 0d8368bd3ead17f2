"""Enclosures of rows and of auxiliary variables at a point, in outward-rounded interval arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel, subroutine
from boundfit.arith.interval import Interval
from boundfit.arith.rounding import above, below, divide, multiply, power, root_above
from boundfit.program.flat import FlatRows, flatten, reorder
from boundfit.program.program import Constraint

_whole: Any = np.int64  # for a literal, Numba would compile the callee once more


class Definitions(NamedTuple):
    """Row r helps to define `variable[r]`. The rows of one variable are adjacent."""

    rows: FlatRows
    variable: Ints
    lower: Floats
    upper: Floats

    @staticmethod
    def of(constraints: Sequence[Constraint]) -> Definitions:
        own = np.concatenate([np.zeros(0, np.int64), *(c.batch.variables[:, c.defines] for c in constraints)])
        _, first, which = np.unique(own, return_index=True, return_inverse=True)
        order = np.argsort(first[which], kind="stable")
        sides = Interval.concatenate([c.range for c in constraints])[order]
        return Definitions(
            reorder(flatten([c.batch for c in constraints]), order), own[order], sides.lo, sides.hi
        )


@subroutine
def _add(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """[a, b] + [c, d]. An exact sum, which Knuth's error term shows, is not widened."""
    lo, hi = a + c, b + d
    exact_lo = (a - (lo - (lo - a))) + (c - (lo - a)) >= 0
    exact_hi = (b - (hi - (hi - b))) + (d - (hi - b)) <= 0
    return lo if exact_lo else below(lo), hi if exact_hi else above(hi)


@subroutine
def _part(rows: FlatRows, r: int, own: int, degree: int, lo: Floats, hi: Floats) -> tuple[float, float]:
    """What multiplies the variable `own` to this degree in row r."""
    total_lo, total_hi = 0.0, 0.0
    for k in range(rows.terms[r], rows.terms[r + 1]):
        a, b, found = rows.least[k], rows.most[k], 0
        for f in range(rows.factors[k], rows.factors[k + 1]):
            j = rows.variable[f]
            if j == own:
                found = rows.exponent[f]
                continue
            c, d = power(lo[j], hi[j], rows.exponent[f])
            if a == b and abs(a) == 1:
                a, b = (c, d) if a > 0 else (-d, -c)
            else:
                a, b = multiply(a, b, c, d)
        if found == degree:
            total_lo, total_hi = _add(total_lo, total_hi, a, b)
    return total_lo, total_hi


@kernel
def enclose_rows(rows: FlatRows, count: int, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
    """The range of each of the first rows on the box."""
    least, most = np.empty(count), np.empty(count)
    for r in range(count):
        least[r], most[r] = _part(rows, r, _whole(-1), _whole(0), lo, hi)
    return least, most


@subroutine
def _solved(rows: FlatRows, r: int, own: int, lo: Floats, hi: Floats) -> tuple[float, float]:
    """The w for which p + q w = 0, or else the w >= 0 for which p + q w^2 = 0. Any w if q may be 0."""
    a, b = _part(rows, r, own, _whole(0), lo, hi)
    c, d = _part(rows, r, own, _whole(1), lo, hi)
    root = c == 0 and d == 0
    if root:
        c, d = _part(rows, r, own, _whole(2), lo, hi)
    if c > 0:
        a, b = -b, -a
    elif d < 0:
        c, d = -d, -c
    else:
        return -np.inf, np.inf
    if c != 1 or d != 1:
        a, b = divide(a, b, c, d)
    if root:
        a, b = -root_above(-max(a, 0.0), _whole(2)), root_above(max(b, 0.0), _whole(2))
    return a, b


@kernel
def enclose_defined(definitions: Definitions, lo: Floats, hi: Floats) -> None:
    """Write an enclosure of each defined variable's value on the box into it; the whole line if it has none.

    Rows `w - a >= 0` make w the largest such a, and rows `w - a <= 0` the least. Otherwise one equation gives
    w. The root of a negative number is taken as 0: a row of its own keeps an argument from being negative.
    """
    rows, variable, lower, upper = definitions
    for j in variable:
        lo[j], hi[j] = -np.inf, np.inf
    progress = True
    while progress:  # one pass is enough if each variable comes after those that it uses
        progress, start = False, 0
        while start < len(variable):
            own, stop, kinked = variable[start], start, False
            while stop < len(variable) and variable[stop] == own:
                kinked |= lower[stop] < upper[stop]
                stop += 1
            first = True
            for r in range(start, stop if not hi[own] - lo[own] < np.inf else start):
                if (lower[r] < upper[r]) == kinked:
                    a, b = _solved(rows, r, own, lo, hi)
                    if not first and upper[r] == np.inf:
                        a, b = max(a, lo[own]), max(b, hi[own])
                    elif not first:
                        a, b = min(a, lo[own]), min(b, hi[own])
                    lo[own], hi[own], first = a, b, False
            progress |= not first and hi[own] - lo[own] < np.inf
            start = stop
