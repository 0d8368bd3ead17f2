"""Families seen as linear functions of the decision's monomials."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundfit.algebra.arrays import Bools, Floats, Ints
from boundfit.algebra.family import Family
from boundfit.algebra.interval import Interval
from boundfit.relax.lifting import shared_powers


class Monomials:
    """The distinct powers of the first `size` variables in some families. The constant comes first."""

    def __init__(self, families: Sequence[Family], size: int) -> None:
        self.size = size
        blocks = [np.zeros((1, size), dtype=np.int64), *(shared_powers(family, size) for family in families)]
        distinct = sorted({tuple(row) for block in blocks for row in block.tolist()})
        self.powers: Ints = np.array(distinct, dtype=np.int64).reshape(len(distinct), size)
        self._index = {row: index for index, row in enumerate(distinct)}

    def __len__(self) -> int:
        return len(self.powers)

    def cover(self, family: Family) -> bool:
        return all(tuple(row) in self._index for row in shared_powers(family, self.size).tolist())

    def of_terms(self, family: Family) -> Ints:
        """The monomial in each term."""
        rows = shared_powers(family, self.size).tolist()
        return np.array([self._index[tuple(row)] for row in rows], dtype=np.int64)

    def values(self, decision: Floats) -> Floats:
        return np.asarray((decision**self.powers).prod(axis=1))

    def enclose(self, box: Interval) -> Interval:
        product = Interval.of(np.ones(len(self)))
        for variable, powers in enumerate(self.powers.T):
            factor = Interval.of(np.ones(len(self))).copy()
            for power in np.unique(powers[powers > 0]).tolist():
                value = box[variable] ** power
                factor.lo[powers == power], factor.hi[powers == power] = value.lo, value.hi
            product = product * factor
        return product


def _merged(family: Family, slots: Ints, coefficients: Interval) -> Family:
    """The family in these slots alone, with new coefficients and like terms added up."""
    terms: dict[tuple[int, ...], Interval] = {}
    for term, powers in enumerate(map(tuple, family.exponents[:, slots].tolist())):
        terms[powers] = terms[powers] + coefficients[:, term] if powers in terms else coefficients[:, term]
    return Family.of_terms(terms, family.variables[:, slots])


def substitute(family: Family, size: int, factors: Interval) -> Family:
    """The family without the first `size` variables, whose product in each term is given."""
    return _merged(family, np.flatnonzero(family.variables[0] >= size), family.coefficients * factors)


def bind(family: Family, known: Bools, box: Interval) -> Family:
    """The family with the `known` variables anywhere in `box`. A slot is known in all rows or none."""
    fixed, coefficients = known[family.variables[0]], family.coefficients.copy()
    for slot in np.flatnonzero(fixed):
        powers = family.exponents[:, slot]
        for power in np.unique(powers[powers > 0]).tolist():
            product = coefficients[:, powers == power] * box[family.variables[:, slot, None]] ** power
            coefficients.lo[:, powers == power], coefficients.hi[:, powers == power] = product.lo, product.hi
    return _merged(family, np.flatnonzero(~fixed), coefficients)


def polynomial_rows(powers: Ints, coefficients: Interval) -> Family:
    """Rows in the leading variables."""
    return Family(powers, coefficients, np.tile(np.arange(powers.shape[1]), (len(coefficients), 1)))
