"""Linearisations of rows in all their variables, with a bound on the remainder over a box.

With x = m + d and |d| <= r, a term is its value at m, plus a linear part in d, plus a remainder. Let v, a and
q bound the sizes of those three. Multiplying by one more factor m + d turns them into v |m|, a |m| + v r and
q (|m| + r) + a r. A result of n operations is charged n eps times the sum of its terms' sizes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.program.flat import FlatRows, enclose_rows
from boundfit.solvers.lp import LinearProgram
from boundfit.solvers.overdetermined import enclose_solutions

_SINGULAR = 1e-9  # a direction whose singular value is below this share of the largest is undetermined


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """Each row lies in `values + jacobian @ d`. `values` is infinite where the remainder is unbounded."""

    values: Interval
    jacobian: Floats

    def program(self, sides: Interval, moves: Interval) -> LinearProgram:
        """Return a polytope that holds every d within `moves` at which the rows lie within `sides`."""
        room = sides - self.values
        limits = np.append(room.hi, -room.lo)
        kept = limits < np.inf
        return LinearProgram(
            np.vstack([self.jacobian, -self.jacobian])[kept], limits[kept], moves.lo, moves.hi
        )


def _factors(rows: FlatRows) -> tuple[Ints, Ints]:
    """Each term's row, and its variables with repeats, padded with -1."""
    count = len(rows.least)
    term = np.repeat(np.repeat(np.arange(count), np.diff(rows.factors)), rows.exponent)
    place = np.arange(len(term)) - np.searchsorted(term, term)
    factors = np.full((count, place.max(initial=0) + 1), -1)
    factors[term, place] = np.repeat(rows.variable, rows.exponent)
    return np.repeat(np.arange(len(rows.terms) - 1), np.diff(rows.terms)), factors


def first_order(rows: FlatRows, point: Floats, radii: Floats) -> FirstOrder:
    """Linearise the rows at the point, for moves of at most `radii`, which may be infinite."""
    (row, factors), count = _factors(rows), len(rows.terms) - 1
    coefficients, jacobian = Interval(rows.least, rows.most), np.zeros((count, len(point) + 1))
    middles, moves = np.append(point, 1.0)[factors], np.append(radii, 0.0)[factors]
    size, slope, rest = np.ones(len(row)), np.zeros(len(row)), np.zeros(len(row))
    for k, (m, r) in enumerate(zip(np.abs(middles.T), moves.T, strict=True)):
        size, slope, rest = size * m, slope * m + size * r, rest * (m + r) + slope * r
        np.add.at(
            jacobian, (row, factors[:, k]), coefficients.mid * np.delete(middles, k, axis=1).prod(axis=1)
        )
    rounding = (4 * factors.shape[1] + 4 + np.diff(rows.terms) * factors.shape[1])[row] * EPSILON
    errors = coefficients.mag * (rest + 1e-290) + (coefficients.rad + rounding * coefficients.mag) * (
        size + slope + rest
    )
    error = np.bincount(row, errors * (1 + rounding), count)
    value = np.bincount(row, coefficients.mid * middles.prod(axis=1), count)
    known = (error < np.inf) & np.isfinite(value) & np.isfinite(jacobian).all(axis=1)
    error, jacobian[~known] = np.where(known, error, np.inf), 0.0
    return FirstOrder(Interval.between(-error, error) + np.where(known, value, 0.0), jacobian[:, :-1])


def enclose_unbounded(rows: FlatRows, sides: Interval, box: Interval) -> Interval:
    """Return a box that holds the solutions in `box`, with finite ranges for more variables if possible.

    It uses the rows that are linear in the unbounded variables, and bounds the variables that those
    determine.
    """
    (row, factors), unknown, count = _factors(rows), ~box.finite, len(sides)
    is_open = np.append(unknown, False)[factors]
    alone = rows._replace(terms=np.arange(len(row) + 1))
    terms = Interval(*enclose_rows(alone, len(row), *(np.where(unknown, 1.0, e) for e in (box.lo, box.hi))))
    usable = sides.finite & (np.bincount(row, (is_open.sum(axis=1) > 1) | ~terms.finite, count) == 0)
    places = row, np.where(is_open, factors, -1).max(axis=1)  # the last column has the bounded terms
    middle, radius = np.zeros((2, count, len(box) + 1))
    np.add.at(middle, places, terms.mid)
    np.add.at(radius, places, terms.rad + (np.diff(rows.terms)[row] + 2) * 2 * EPSILON * terms.mag)
    while (present := radius[:, :-1] > 0)[usable].any():
        used, columns = usable & present.any(axis=1), np.flatnonzero(present[usable].any(axis=0))
        scaled = middle[used][:, columns] / (np.abs(middle[used][:, columns]).max(axis=0) + 1e-300)
        _, sizes, axes = np.linalg.svd(scaled / (np.abs(scaled).max(axis=1, keepdims=True) + 1e-300))
        loose = np.abs(axes[(sizes > _SINGULAR * sizes[0]).sum() :]).max(axis=0, initial=0.0) > _SINGULAR
        if loose.any():
            usable &= ~present[:, columns[loose]].any(axis=1)
            continue
        whole = Interval.between(-radius[used], radius[used]) + middle[used]
        if (found := enclose_solutions(whole[:, columns], sides[used] - whole[:, -1])) is not None:
            box, found = box.copy(), found.intersect(box[columns])
            box.lo[columns], box.hi[columns] = found.lo, found.hi
        break
    return box
