"""A batch: one polynomial pattern, repeated over many rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compensated import Term, compensated_sum, interval_sum
from boundfit.arith.interval import Interval
from boundfit.expr.polynomial import Polynomial, Symbol

Terms = dict[tuple[int, ...], Interval]
"""Maps each term's exponents to its coefficient, which is common to all rows or given for each."""


def added(terms: Iterable[tuple[tuple[int, ...], Interval]]) -> Terms:
    """Add up like terms, keeping the order in which they first occur."""
    total: Terms = {}
    for powers, value in terms:
        total[powers] = total[powers] + value if powers in total else value
    return total


@dataclass(frozen=True, eq=False)
class PolynomialBatch:
    """Row r is the sum over terms k of `coefficients[r, k] * prod_s x[variables[r, s]] ** exponents[k, s]`.

    The coefficients enclose the exact ones. The variables of one row are distinct. Arrays may be broadcast
    views, so never write to them.
    """

    exponents: Ints  # (terms, slots)
    coefficients: Interval  # (rows, terms)
    variables: Ints  # (rows, slots)

    @staticmethod
    def build(
        pattern: Polynomial,
        variables: Mapping[Symbol, int | Ints],
        data: Mapping[Symbol, Floats | Interval] | None = None,
        rows: int = 1,
        *,
        compensated: bool = False,
    ) -> PolynomialBatch:
        """Bind each symbol of `pattern` to a variable (one index, or one per row) or to a column of data.

        Slots follow the order of `variables`, less the symbols that the pattern does not use. With
        `compensated`, a coefficient stays accurate where the data in it cancel.
        """
        used = set(pattern.symbols)
        slots = [symbol for symbol in variables if symbol in used]
        parts: dict[tuple[int, ...], list[Term]] = {}
        for monomial, factor in pattern.terms.items():
            known = [(Interval.of((data or {})[s]), power) for s, power in monomial if s not in variables]
            powers = dict(monomial)
            parts.setdefault(tuple(powers.get(symbol, 0) for symbol in slots), []).append((factor, known))
        terms = {key: (compensated_sum if compensated else interval_sum)(each) for key, each in parts.items()}
        indices = np.empty((rows, len(slots)), dtype=np.int64)
        for slot, symbol in enumerate(slots):
            indices[:, slot] = variables[symbol]
        return PolynomialBatch.of_terms(terms, indices)

    @staticmethod
    def of_terms(terms: Mapping[tuple[int, ...], Interval], variables: Ints) -> PolynomialBatch:
        """Build a batch from each term's exponents and coefficient (one for all rows, or one each)."""
        rows, slots = variables.shape
        height = rows if any(value.lo.size != 1 for value in terms.values()) else 1
        lo, hi = np.empty((height, len(terms))), np.empty((height, len(terms)))
        for column, value in enumerate(terms.values()):
            lo[:, column], hi[:, column] = value.lo, value.hi
        exponents = np.array(list(terms), dtype=np.int64).reshape(len(terms), slots)
        return PolynomialBatch(exponents, Interval(lo, hi).broadcast((rows, len(terms))), variables)

    def __len__(self) -> int:
        return len(self.variables)

    @property
    def degree(self) -> int:
        return int(self.exponents.sum(axis=1).max(initial=0))

    def take(self, rows: Ints | slice) -> PolynomialBatch:
        return PolynomialBatch(self.exponents, self.coefficients[rows], self.variables[rows])

    def times(self, other: PolynomialBatch) -> PolynomialBatch:
        """The product row by row, for rows with the same variables."""
        terms = added(
            (tuple((left + right).tolist()), self.coefficients[:, i] * other.coefficients[:, j])
            for i, left in enumerate(self.exponents)
            for j, right in enumerate(other.exponents)
        )
        return PolynomialBatch.of_terms(terms, self.variables)

    def plus(self, factors: Floats | float, variables: Ints) -> PolynomialBatch:
        """Add factors[r] * x[variables[r]] to each row r.

        The variable must be new to the row; it gets the last slot.
        """
        exponents, column = np.pad(self.exponents, (0, 1)), np.broadcast_to(factors, len(self))
        exponents[-1, -1] = 1
        lo, hi = (np.column_stack([end, column]) for end in (self.coefficients.lo, self.coefficients.hi))
        return PolynomialBatch(exponents, Interval(lo, hi), np.column_stack([self.variables, variables]))

    def __neg__(self) -> PolynomialBatch:
        return PolynomialBatch(self.exponents, -self.coefficients, self.variables)

    def renumber(self, new_index: Ints) -> PolynomialBatch:
        """The same rows after variable i has become variable `new_index[i]`."""
        return PolynomialBatch(self.exponents, self.coefficients, new_index[self.variables])

    def evaluate(self, point: Floats) -> Floats:
        """Each row at `point`, in plain floating point."""
        total = np.zeros(len(self))
        for term, powers in enumerate(self.exponents):
            value = self.coefficients.lo[:, term]
            for slot in np.flatnonzero(powers):
                value = value * point[self.variables[:, slot]] ** powers[slot]
            total += value
        return total

    def enclose(self, box: Interval) -> Interval:
        """An interval for each row that holds all its values on `box`."""
        total = Interval.of(np.zeros(len(self)))
        for term, powers in enumerate(self.exponents):
            value = self.coefficients[:, term]
            for slot in np.flatnonzero(powers):
                value = value * box[self.variables[:, slot]] ** int(powers[slot])
            total = total + value
        return total
