"""Batches seen as linear functions of the decision's monomials."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.program.batch import PolynomialBatch, added


def shared_slots(batch: PolynomialBatch, shared: int) -> Ints:
    """The slots of `batch` that hold one of the first `shared` variables."""
    return np.flatnonzero(batch.variables[0] < shared)


def shared_powers(batch: PolynomialBatch, shared: int) -> Ints:
    """For each term, the power of each shared variable."""
    slots = shared_slots(batch, shared)
    powers = np.zeros((len(batch.exponents), shared), dtype=np.int64)
    powers[:, batch.variables[0, slots]] = batch.exponents[:, slots]
    return powers


class Monomials:
    """The distinct powers of the first `size` variables in some batches. The constant comes first."""

    def __init__(self, batches: Sequence[PolynomialBatch], size: int) -> None:
        self.size = size
        blocks = [np.zeros((1, size), dtype=np.int64), *(shared_powers(batch, size) for batch in batches)]
        distinct = sorted({tuple(row) for block in blocks for row in block.tolist()})
        self.powers: Ints = np.array(distinct, dtype=np.int64).reshape(len(distinct), size)
        self._index = {row: index for index, row in enumerate(distinct)}

    def __len__(self) -> int:
        return len(self.powers)

    def cover(self, batch: PolynomialBatch) -> bool:
        return all(tuple(row) in self._index for row in shared_powers(batch, self.size).tolist())

    def of_terms(self, batch: PolynomialBatch) -> Ints:
        """Return the index of each term's monomial."""
        rows = shared_powers(batch, self.size).tolist()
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


def _merged(batch: PolynomialBatch, slots: Ints, coefficients: Interval) -> PolynomialBatch:
    """The batch in these slots alone, with new coefficients and like terms added up."""
    terms = added(
        (tuple(row), coefficients[:, k]) for k, row in enumerate(batch.exponents[:, slots].tolist())
    )
    return PolynomialBatch.of_terms(terms, batch.variables[:, slots])


def substitute(batch: PolynomialBatch, size: int, factors: Interval) -> PolynomialBatch:
    """Eliminate the first `size` variables, given in `factors` the value of their product in each term."""
    return _merged(batch, np.flatnonzero(batch.variables[0] >= size), batch.coefficients * factors)


def bind(batch: PolynomialBatch, known: Bools, box: Interval) -> PolynomialBatch:
    """Replace the `known` variables by their intervals in `box`. A slot must be known in all rows or none."""
    fixed, coefficients = known[batch.variables[0]], batch.coefficients.copy()
    for slot in np.flatnonzero(fixed):
        powers = batch.exponents[:, slot]
        for power in np.unique(powers[powers > 0]).tolist():
            product = coefficients[:, powers == power] * box[batch.variables[:, slot, None]] ** power
            coefficients.lo[:, powers == power], coefficients.hi[:, powers == power] = product.lo, product.hi
    return _merged(batch, np.flatnonzero(~fixed), coefficients)


def polynomial_rows(powers: Ints, coefficients: Interval) -> PolynomialBatch:
    """Build a batch in the first variables, with one row for each row of `coefficients`."""
    return PolynomialBatch(powers, coefficients, np.tile(np.arange(powers.shape[1]), (len(coefficients), 1)))


def summed(batches: Sequence[PolynomialBatch], size: int) -> PolynomialBatch:
    """The sum of all rows, as one row in the first `size` variables. Its first term is the constant."""
    if any((batch.variables >= size).any() for batch in batches):
        raise ValueError("the objective may use shared variables only")
    terms = [((0,) * size, Interval.of(0.0))]
    for batch in batches:
        totals = batch.coefficients.sum(axis=0)
        terms += [(tuple(row), totals[k]) for k, row in enumerate(shared_powers(batch, size).tolist())]
    return PolynomialBatch.of_terms(added(terms), np.arange(size)[None, :])
