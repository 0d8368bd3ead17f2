"""The rows of a regression error, with the noise that a row owns taken out in closed form.

Noise u_j in [-1, 1] that only row t has, and that enters it as s_j u_j, makes the worst |e_t| equal to
|e_t at u = 0| + sum_j |s_j|. The rest of the noise is the *core*, over which a `Noise` maximises.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.norms import norm
from boundfit.program.batch import PolynomialBatch
from boundfit.program.monomials import Monomials
from boundfit.search.control import Control


def noise_product(powers: Ints, slots: Sequence[Floats]) -> Floats | float:
    """One monomial, from the values in each slot."""
    product: Floats | float = 1.0
    for slot in np.flatnonzero(powers).tolist():
        product = product * (slots[slot] if powers[slot] == 1 else slots[slot] ** powers[slot])
    return product


@dataclass(frozen=True, eq=False)
class Errors:
    """Rows at given values of the monomials. The worst size of a row is |polynomial in the core| + spread."""

    exponents: Ints  # (terms, slots); the first term is the constant
    coefficients: tuple[Floats, ...]  # for each term, one a row
    variables: Ints  # (rows, slots)
    spread: Floats

    def on(self, slots: Sequence[Floats]) -> Floats:
        """The polynomial at values of the slots, whose first axis is the row."""
        shape = (-1,) + (1,) * (slots[0].ndim - 1 if len(slots) else 0)
        total = self.coefficients[0].reshape(shape)
        for powers, coefficient in zip(self.exponents[1:], self.coefficients[1:], strict=True):
            total = total + coefficient.reshape(shape) * noise_product(powers, slots)
        return total

    def at(self, point: Floats) -> Floats:
        return self.on(list(point[self.variables.T]))

    def take(self, row: int) -> Errors:
        one = slice(row, row + 1)
        coefficients = tuple(each[one] for each in self.coefficients)
        return Errors(self.exponents, coefficients, self.variables[one], self.spread[one])

    def batch(self) -> PolynomialBatch:
        return PolynomialBatch(
            self.exponents, Interval.of(np.column_stack(self.coefficients)), self.variables
        )


def worst_sizes(errors: Sequence[Errors], point: Floats) -> Floats:
    """The worst size of every row at one point of the core."""
    return np.concatenate([np.abs(each.at(point)) + each.spread for each in errors])


@dataclass(frozen=True, eq=False)
class _Linear:
    """One linear function of some monomials for each row."""

    monomials: Ints
    matrix: Floats  # (monomials, rows)

    @staticmethod
    def of(columns: dict[int, Floats], rows: int) -> _Linear:
        return _Linear(np.array(list(columns), np.int64), np.array(list(columns.values())).reshape(-1, rows))

    def at(self, values: Floats) -> Floats:
        return values[self.monomials] @ self.matrix

    def add_to(self, total: Floats, weights: Floats) -> None:
        total[self.monomials] += self.matrix @ weights


def owned_slots(batch: PolynomialBatch, size: int, alone: Bools) -> Ints:
    """The noise slots whose variables are `alone`, and enter affinely with no other noise as a factor."""
    noisy = np.flatnonzero(batch.variables[0] >= size)
    degrees = batch.exponents[:, noisy].sum(axis=1)
    affine = [slot for slot in noisy if (degrees[batch.exponents[:, slot] > 0] == 1).all()]
    return np.array([slot for slot in affine if alone[batch.variables[:, slot]].all()], dtype=np.int64)


class Residuals:
    """One batch of the objective, prepared for fast evaluation in plain floating point.

    What that loses is charged once: over the rows, monomial m multiplies a vector whose norm is at most
    `sizes[m]`, and which is known, and evaluated, to within `rounding[m]` in that norm.
    """

    def __init__(
        self, batch: PolynomialBatch, monomials: Monomials, box: Interval, owned: Ints, p: float
    ) -> None:
        self.rows, self._count = len(batch), len(monomials)
        core = np.setdiff1d(np.flatnonzero(batch.variables[0] >= monomials.size), owned)
        self.variables: Ints = batch.variables[:, core]
        self.sizes, self.rounding = np.zeros((2, len(monomials)))
        patterns: dict[tuple[int, ...], dict[int, Floats]] = {(0,) * len(core): {}}
        slopes: dict[int, dict[int, Floats]] = {slot: {} for slot in owned.tolist()}
        for term, monomial in enumerate(monomials.of_terms(batch).tolist()):
            powers, exact = batch.exponents[term], batch.coefficients[:, term]
            coefficient = 0.5 * exact.lo + 0.5 * exact.hi
            self._charge(batch, term, monomial, box, monomials.size, p)
            for slot in owned[powers[owned] > 0].tolist():
                noise = box[batch.variables[:, slot]]
                slopes[slot][monomial] = coefficient * (0.5 * noise.hi - 0.5 * noise.lo)
                coefficient = coefficient * (0.5 * noise.lo + 0.5 * noise.hi)
            columns = patterns.setdefault(tuple(powers[core].tolist()), {})
            columns[monomial] = columns.get(monomial, 0.0) + coefficient
        self.exponents: Ints = np.array(list(patterns), dtype=np.int64).reshape(len(patterns), len(core))
        self._terms = [_Linear.of(columns, self.rows) for columns in patterns.values()]
        self._mixed = [_Linear.of(columns, self.rows) for columns in slopes.values() if len(columns) > 1]
        simple: dict[int, Floats] = {}  # slopes that have one monomial each, and so one sign in all rows
        for columns in slopes.values():
            for monomial, slope in columns.items() if len(columns) == 1 else ():
                simple[monomial] = simple.get(monomial, 0.0) + np.abs(slope)
        self._simple = _Linear.of(simple, self.rows)

    def _charge(
        self, batch: PolynomialBatch, term: int, monomial: int, box: Interval, size: int, p: float
    ) -> None:
        """A term c * (product of noise) is at most |c| * `largest` in each row.

        Taking c at its midpoint errs by at most its width times that, and the `steps` operations that
        evaluate it by EPSILON of it each. The factor 1.001 covers the rounding of these norms.
        """
        largest: Floats | float = 1.0
        for slot in np.flatnonzero((batch.exponents[term] > 0) & (batch.variables[0] >= size)):
            largest = largest * box[batch.variables[:, slot]].mag ** batch.exponents[term, slot]
        exact, steps = batch.coefficients[:, term], 2 * len(batch.exponents) + 4 * batch.degree + 16
        length = 1.001 * float(norm(exact.mag * largest, p))
        self.sizes[monomial] += length
        self.rounding[monomial] += 1.001 * float(norm((exact.hi - exact.lo) * largest, p))
        self.rounding[monomial] += steps * EPSILON * length

    def at(self, values: Floats) -> Errors:
        spread = self._simple.at(np.abs(values))
        for slope in self._mixed:
            spread += np.abs(slope.at(values))
        return Errors(self.exponents, tuple(term.at(values) for term in self._terms), self.variables, spread)

    @property
    def is_simple(self) -> bool:
        """Whether the spread is a sum of multiples of the monomials' sizes."""
        return not self._mixed

    def radii(self, weights: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return the vector r for which the weighted sum of these rows' spreads is r @ |values|."""
        total = np.zeros(self._count)
        total[self._simple.monomials] = self._simple.matrix[:, rows] @ weights
        return total

    def weighted(self, values: Floats, point: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients of sum_t weights[t] e_t, and the `radii` for the weights' sizes.

        The core is at `point`, and the noise that a row owns is at its worst.
        """
        slots, sizes = list(point[self.variables.T]), np.abs(weights)
        radii = self.radii(sizes)
        total = radii * np.sign(values)
        for slope in self._mixed:
            slope.add_to(total, sizes * np.sign(slope.at(values)))
        for powers, term in zip(self.exponents, self._terms, strict=True):
            term.add_to(total, weights * noise_product(powers, slots) if powers.any() else weights)
        return total, radii

    def matrix(self, point: Floats, rows: Ints) -> Floats:
        """The coefficients of some rows, at `point` and with the owned noise in mid-range."""
        total, slots = np.zeros((self._count, len(rows))), list(point[self.variables[rows].T])
        for powers, term in zip(self.exponents, self._terms, strict=True):
            total[term.monomials] += term.matrix[:, rows] * noise_product(powers, slots)
        return total.T


class NoNoiseError(Exception):
    """No allowed noise was found."""

    def __init__(self, *, proved: bool) -> None:
        self.proved = proved  # whether it is proved that there is none


class Noise(Protocol):
    """Maximises the norm of some rows over the variables that they share."""

    def worst(self, errors: Sequence[Errors]) -> Floats:
        """An allowed point at which the norm is large. It is called often."""

    def bound(self, errors: Sequence[Errors], tolerance: float, control: Control) -> float:
        """A proved bound on the norm. Afterwards `worst` comes within `tolerance` of it, if it can."""


def safe_norm(sizes: Floats, p: float) -> float:
    """At least the norm of `sizes`, even if each is a few roundings too small.

    In any order, a sum of n terms of one sign errs by less than n * EPSILON of itself (Higham, Accuracy and
    Stability, section 4.2).
    """
    value = float(norm(sizes, p)) * (1 + (len(sizes) + 64) * EPSILON)
    return value if value >= 0 else math.inf


class NoCore:
    """Rows that share no noise."""

    def __init__(self, p: float) -> None:
        self._p = p

    def worst(self, errors: Sequence[Errors]) -> Floats:
        return np.zeros(0)

    def bound(self, errors: Sequence[Errors], tolerance: float, control: Control) -> float:
        return safe_norm(worst_sizes(errors, np.zeros(0)), self._p)
