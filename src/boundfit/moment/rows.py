"""Polynomials on the unit box, and the change of variables that brings a batch there.

On [-1, 1] no monomial exceeds 1, so one number for each row covers all rounding and interval coefficients.
The rounding bounds are Higham's (Accuracy and Stability, section 3.1).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.rounding import TINY
from boundfit.errors import TooLargeError
from boundfit.moment.bases import Words
from boundfit.program.batch import PolynomialBatch

# Most terms in one polynomial; a larger value admits higher degrees and takes more memory.
_MOST_TERMS = 2_000_000


@dataclass(frozen=True, eq=False)
class UnitRows:
    """As `PolynomialBatch`, with float coefficients. Term 0 is the constant.

    On the unit box, each stored row is within `error` of the exact one. Each method adds its own rounding.
    """

    exponents: Ints  # (terms, slots)
    coefficients: Floats  # (rows, terms)
    variables: Ints  # (rows, slots)
    error: Floats  # (rows,)

    @staticmethod
    def single(words: Words, coefficients: Floats, variables: tuple[int, ...]) -> UnitRows:
        """One exact row, from its monomials in these variables."""
        exponents = np.array([[word.count(v) for v in variables] for word in words], dtype=np.int64)
        return UnitRows(exponents, coefficients[None], np.array([variables], dtype=np.int64), np.zeros(1))

    def __len__(self) -> int:
        return len(self.variables)

    @property
    def degree(self) -> int:
        return int(self.exponents.sum(axis=1).max())

    @property
    def norm(self) -> Floats:
        """At least the 1-norm of each row's coefficients."""
        return np.asarray(np.abs(self.coefficients).sum(axis=1) * (1 + len(self.exponents) * EPSILON))

    def enclose(self) -> Interval:
        """Enclose the values of the exact rows on the unit box."""
        values, even = self.coefficients[:, 1:], (self.exponents[1:] % 2 == 0).all(axis=1)
        low = np.where(even, np.minimum(values, 0.0), -np.abs(values))
        high = np.where(even, np.maximum(values, 0.0), np.abs(values))
        return Interval(low, high).sum(axis=1) + self.coefficients[:, 0] + Interval(-self.error, self.error)

    def take(self, rows: Ints | Bools) -> UnitRows:
        return UnitRows(self.exponents, self.coefficients[rows], self.variables[rows], self.error[rows])

    def __neg__(self) -> UnitRows:
        return replace(self, coefficients=-self.coefficients)

    def shift(self, amounts: Floats) -> UnitRows:
        """Each row plus its amount."""
        coefficients = self.coefficients.copy()
        coefficients[:, 0] += amounts
        error = (self.error + EPSILON * np.abs(coefficients[:, 0])) * (1 + 2 * EPSILON)
        return replace(self, coefficients=coefficients, error=error)

    def rescale(self, powers: Ints) -> UnitRows:
        """Each row times 2 to its power."""
        coefficients = np.ldexp(self.coefficients, powers[:, None])
        return replace(self, coefficients=coefficients, error=np.ldexp(self.error, powers) + TINY)

    def raised(self) -> UnitRows:
        """Add `error` to the constants, which gives error-free rows nowhere below the exact ones."""
        coefficients = self.coefficients.copy()
        coefficients[:, 0] = (Interval.of(coefficients[:, 0]) + self.error).hi
        return replace(self, coefficients=coefficients, error=np.zeros(len(self)))

    def __mul__(self, other: UnitRows) -> UnitRows:
        """Multiply row by row, for rows with the same slots."""
        count = len(self.exponents) * len(other.exponents)
        _check_terms(count)
        exponents = (self.exponents[:, None] + other.exponents).reshape(count, self.exponents.shape[1])
        distinct, where = _distinct(exponents)
        total = np.zeros((len(self), len(distinct)))
        for term, columns in enumerate(where.reshape(len(self.exponents), -1)):
            total[:, columns] += self.coefficients[:, term, None] * other.coefficients
        error = self.error * (other.norm + other.error) + other.error * self.norm
        error += (len(self.exponents) + 1) * EPSILON * self.norm * other.norm
        return UnitRows(distinct, total, self.variables, error * (1 + 8 * EPSILON) + TINY)

    def merge(self, slots: Bools) -> UnitRows:
        """Return the rows with the variable of the first of `slots` substituted into all of them."""
        exponents = np.where(slots, 0, self.exponents)
        exponents[:, np.argmax(slots)] = self.exponents[:, slots].sum(axis=1)
        distinct, where = _distinct(exponents)
        total = np.zeros((len(self), len(distinct)))
        for term, column in enumerate(where):
            total[:, column] += self.coefficients[:, term]
        error = self.error + len(where) * EPSILON * self.norm
        return UnitRows(distinct, total, self.variables, error * (1 + 4 * EPSILON))

    def pruned(self, *, slots: bool = True) -> UnitRows:
        """Drop the terms that are 0 in every row and, if `slots` is set, the slots that no term uses."""
        terms = self.coefficients.any(axis=0) | (np.arange(len(self.exponents)) == 0)
        used = self.exponents[terms].any(axis=0) | (not slots)
        exponents = self.exponents[terms][:, used]
        return UnitRows(exponents, self.coefficients[:, terms], self.variables[:, used], self.error)


def compose(batch: PolynomialBatch, offsets: Floats, slopes: Floats) -> UnitRows:
    """The rows after each slot's x has become `offset + slope * z`. Both arrays are (rows, slots).

    The error also covers offsets that are off by 4 * EPSILON of their size. A row that overflows has an
    infinite error.
    """
    _check_terms(sum(math.prod(power + 1 for power in powers) for powers in batch.exponents.tolist()))
    slots = batch.exponents.shape[1]
    columns: dict[tuple[int, ...], Floats] = {(0,) * slots: np.zeros(len(batch))}
    middle, radius = batch.coefficients.mid, batch.coefficients.rad
    largest, error = np.abs(offsets) + np.abs(slopes), np.zeros(len(batch))
    steps = 9 * batch.degree + len(batch.exponents) + 4
    with np.errstate(all="ignore"):
        for term, powers in enumerate(batch.exponents):
            used = np.flatnonzero(powers).tolist()
            choices = [_binomial(offsets[:, slot], slopes[:, slot], int(powers[slot])) for slot in used]
            for choice in product(*(enumerate(factors) for factors in choices)):
                key, value = [0] * slots, middle[:, term]
                for slot, (power, factor) in zip(used, choice, strict=True):
                    key[slot], value = power, value * factor
                columns[tuple(key)] = columns.get(tuple(key), 0.0) + value
            size, cover = np.ones(len(batch)), TINY * (1 + np.abs(middle[:, term]) + radius[:, term])
            for slot in np.repeat(np.arange(slots), powers).tolist():
                size, cover = size * largest[:, slot], cover * (2 + largest[:, slot])
            error += (steps * EPSILON * np.abs(middle[:, term]) + radius[:, term]) * size + steps * cover
        coefficients = np.column_stack(list(columns.values()))
        error = np.where(np.isfinite(coefficients.sum(axis=1) + error), error * (1 + steps * EPSILON), np.inf)
    coefficients[np.isinf(error)] = 0.0
    exponents = np.array(list(columns), dtype=np.int64).reshape(len(columns), slots)
    return UnitRows(exponents, coefficients, np.asarray(batch.variables), error)


def _binomial(offset: Floats, slope: Floats, power: int) -> list[Floats]:
    """The coefficients of (offset + slope * z) ** power."""
    factors, zero = [np.ones_like(offset)], np.zeros_like(offset)
    for _ in range(power):
        factors = [a * offset + b * slope for a, b in zip([*factors, zero], [zero, *factors], strict=True)]
    return factors


def _distinct(exponents: Ints) -> tuple[Ints, Ints]:
    """The distinct terms with the constant first, and where each given term is among them."""
    index: dict[tuple[int, ...], int] = {(0,) * exponents.shape[1]: 0}
    where = [index.setdefault(tuple(powers), len(index)) for powers in exponents.tolist()]
    return np.array(list(index), dtype=np.int64).reshape(len(index), exponents.shape[1]), np.array(where)


def _check_terms(count: int) -> None:
    if count > _MOST_TERMS:
        raise TooLargeError(
            f"a polynomial of the moment relaxation would have {count:,} terms: "
            'lower the norm or the degree of the model, or use `method="auto"`'
        )


def alike(table: Ints | Bools) -> Iterator[Ints]:
    """The indices of each set of equal rows of `table`."""
    if len(table) and (table == table[0]).all():
        yield np.arange(len(table))
    elif len(table):
        rows = np.lexsort(table.T)
        yield from np.split(rows, np.flatnonzero((table[rows[1:]] != table[rows[:-1]]).any(axis=1)) + 1)
