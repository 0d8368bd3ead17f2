"""Rows for the functions that have no polynomial graph.

Each value w = f(x) has the row w - x in the program, with no limits, so that whatever reads it as it stands
relaxes the set. On a box, that row becomes low <= w - slope * x <= high, from f's linear estimators there.
Its coefficients are multiplied in outward-rounded intervals. It loses the square of the box's width.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.estimators import linear_enclosures
from boundfit.arith.interval import Interval
from boundfit.contractors.cuts import Limits
from boundfit.program.flat import FlatRows, enclose_rows, flatten
from boundfit.program.program import Definition


class Graphs:
    def __init__(self, rows: FlatRows, definitions: Sequence[tuple[Definition, Ints]]) -> None:
        """Each definition comes with its rows, and is in the variables of `rows`."""
        self._rows, ordered = rows, sorted(definitions, key=lambda pair: pair[0].rank)
        self._parts = [(each, flatten(each.arguments), own) for each, own in ordered]
        self.rows: Ints = np.concatenate([np.zeros(0, np.int64), *(own for _, own in ordered)])
        values = np.full(len(rows.terms) - 1, -1)
        for each, own in ordered:
            values[own] = each.variables
        owners = np.repeat(np.arange(len(values)), np.diff(rows.terms)) if ordered else self.rows
        terms = np.flatnonzero(values[owners] >= 0)
        first = np.append(rows.variable, -1)[rows.factors[terms]]
        is_value = (np.diff(rows.factors)[terms] == 1) & (first == values[owners[terms]])
        if is_value.sum() != len(self.rows):
            raise ValueError("a function's value was rewritten without its definition")
        self._terms, self._owners = terms[~is_value], owners[terms[~is_value]]

    def __bool__(self) -> bool:
        return bool(self._parts)

    def restrict(self, lo: Floats, hi: Floats) -> None:
        """Cut the range of each value down to the function's, on the box."""
        for definition, arguments, own in self._parts:
            found = definition.function.enclose(Interval(*enclose_rows(arguments, len(own), lo, hi)))
            values = definition.variables
            lo[values], hi[values] = np.fmax(lo[values], found.lo), np.fmin(hi[values], found.hi)

    def on(self, limits: Limits, lo: Floats, hi: Floats) -> tuple[FlatRows, Limits]:
        """Return all rows and limits, with each function's row replaced by its enclosure on this box."""
        if not self:
            return self._rows, limits
        rows, lower, upper = self._rows, limits.lower.copy(), limits.upper.copy()
        slopes, least, most = np.zeros(len(lower)), rows.least.copy(), rows.most.copy()
        for definition, arguments, own in self._parts:
            ranges = enclose_rows(arguments, len(own), lo, hi)
            slopes[own], lower[own], upper[own] = linear_enclosures(*definition.function.addresses, *ranges)
        scaled = Interval(least[self._terms], most[self._terms]) * slopes[self._owners]
        least[self._terms], most[self._terms] = scaled.lo, scaled.hi
        return rows._replace(least=least, most=most), limits._replace(lower=lower, upper=upper)

    def at(self, limits: Limits, point: Floats) -> tuple[FlatRows, Limits]:
        """Return all rows and limits, with each function's tangent at the point. These prove nothing."""
        rows, limits = self.on(limits, point, point)
        own = self.rows[np.isfinite(limits.lower[self.rows])]
        limits.lower[own] = limits.upper[own] = 0.5 * limits.lower[own] + 0.5 * limits.upper[own]
        return rows, limits
