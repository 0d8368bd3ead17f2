"""Affine arithmetic (Comba and Stolfi, 1993), with the rounding charged.

An affine form stands for a value v with |v - centre - slopes @ u| <= error, where each symbol u_i is anywhere
in [-1, 1]. On a box of width h the error of a smooth function falls as h^2, where that of an interval falls
as h. NaN, like an infinite error, means that nothing is known.

There are two nonlinear operations, both compiled: `polynomial_form` and `function_form`. They work on a
*table*, which has a form in each row. Other kernels call them directly; `AffineForm` does so for arrays.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel, subroutine
from boundfit.arith.estimators import estimate
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.rounding import TINY

CENTRE, ERROR, LINEAR, SLOPES = range(4)
"""The columns of a table. LINEAR is at least the sum of the slopes' sizes, once `measure` has set it."""

Rows = tuple[Ints, Floats, Floats, Ints, Ints, Ints]
"""Polynomials, laid out as in `program.flat.FlatRows`, whose variables are numbered slots."""
_PRODUCT = (np.arange(2), np.ones(1), np.ones(1), np.array([0, 2]), np.arange(2), np.ones(2, dtype=np.int64))


@subroutine
def measure(table: Floats, j: int, width: int) -> None:
    """Set LINEAR in form j, whose columns from `width` on are 0."""
    total = 0.0
    for i in range(SLOPES, width):
        total += abs(table[j, i])
    table[j, LINEAR] = total * (1 + width * EPSILON)


@subroutine
def polynomial_form(
    rows: Rows, r: int, places: Ints, table: Floats, width: int, gradient: Floats, out: Floats
) -> None:
    """Write to `out` the form of row r, where slot s holds the measured form `table[places[s]]`.

    With each variable x = c + d, |d| <= radius: |p(x) - p(c) - p'(c) d| is at most the part of
    sum_k |a_k| prod (|c| + radius) that has degree two or more in the radii. The whole of that sum bounds
    each number worked out here, so a multiple of it is charged for all rounding. `gradient` is working space
    with a 0 for each slot, and is left so.
    """
    terms, least, most, factors, slot, exponent = rows
    value, error, total, roundings, degree = 0.0, 0.0, 0.0, 6 + terms[r + 1] - terms[r], 0
    for k in range(terms[r], terms[r + 1]):
        middle = 0.5 * least[k] + 0.5 * most[k]
        product, first, higher = middle, 0.0, max(most[k] - middle, middle - least[k])
        underflow, count = TINY * max(abs(middle), 1.0), 0
        for f in range(factors[k], factors[k + 1]):
            j = places[slot[f]]
            centre, radius = table[j, CENTRE], table[j, LINEAR] + table[j, ERROR]
            for _ in range(exponent[f]):
                higher = higher * (abs(centre) + radius) + first * radius
                first = first * abs(centre) + abs(product) * radius
                product *= centre
                underflow *= max(abs(centre) + radius, 1.0)
                count += 1
            derivative = middle * exponent[f]
            for g in range(factors[k], factors[k + 1]):
                for _ in range(exponent[g] - (g == f)):
                    derivative *= table[places[slot[g]], CENTRE]
            gradient[slot[f]] += derivative
        value, error, degree = value + product, error + higher + underflow, max(degree, count)
        total += abs(product) + first + higher
    for i in range(SLOPES, width):
        out[i] = 0.0
    for f in range(factors[terms[r]], factors[terms[r + 1]]):
        j, derivative = places[slot[f]], gradient[slot[f]]
        if derivative != 0:
            gradient[slot[f]], roundings = 0.0, roundings + 1
            error += abs(derivative) * table[j, ERROR]
            for i in range(SLOPES, width if table[j, LINEAR] != 0 else 0):
                out[i] += derivative * table[j, i]
    out[CENTRE], out[ERROR] = value, error + (roundings + 2 * degree) * EPSILON * total


@subroutine
def function_form(estimators: int, derivatives: int, least: float, form: Floats, width: int) -> None:
    """Replace the measured form x by that of f(x), which is unknown if x is surely below `least`.

    The addresses give low <= f(x) - slope * x <= high on the range of x; see `arith.estimators`.
    Their roundings and those here are charged to the sum of the sizes of these terms.
    """
    centre, radius = form[CENTRE], form[LINEAR] + form[ERROR]
    size = abs(centre) + radius
    radius += 2 * EPSILON * size if radius != 0 else 0.0
    slope = low = high = np.nan
    if size < np.inf and centre + radius >= least:
        slope, low, high = estimate(estimators, derivatives, centre - radius, centre + radius)
    rounding = 12 * EPSILON * (abs(slope) * size + abs(low) + abs(high)) + TINY
    form[CENTRE] = slope * centre + 0.5 * (low + high)
    form[ERROR] = abs(slope) * form[ERROR] + 0.5 * (high - low) + rounding
    for i in range(SLOPES, width):
        form[i] *= slope


@kernel
def _polynomial_forms(rows: Rows, table: Floats, places: Ints, out: Floats) -> None:
    width, gradient = table.shape[1], np.zeros(places.shape[1])
    for j in range(len(table)):
        measure(table, j, width)
    for r in range(len(out)):
        for n in range(out.shape[1]):
            own = places[(r * out.shape[1] + n) % len(places)]
            polynomial_form(rows, r, own, table, width, gradient, out[r, n])


@kernel
def _function_forms(estimators: int, derivatives: int, least: float, table: Floats) -> None:
    for j in range(len(table)):
        measure(table, j, table.shape[1])
        function_form(estimators, derivatives, least, table[j], table.shape[1])


@dataclass(frozen=True, eq=False)
class AffineForm:
    """An array of affine forms. Operators broadcast."""

    centre: Floats
    slopes: Floats  # with a last axis for the symbols
    error: Floats

    @staticmethod
    def of(box: Interval, symbols: int) -> AffineForm:
        """Values that depend on no symbol."""
        centre = np.asarray(0.5 * box.lo + 0.5 * box.hi)
        error = np.maximum(box.hi - centre, centre - box.lo) * (1 + EPSILON)
        return AffineForm(centre, np.zeros((*centre.shape, symbols)), error)

    @staticmethod
    def in_table(table: Floats) -> AffineForm:
        """A view of the table."""
        return AffineForm(table[..., CENTRE], table[..., SLOPES:], table[..., ERROR])

    @staticmethod
    def of_rows(rows: Rows, table: Floats) -> AffineForm:
        """Evaluate each polynomial of `rows`, where slot s holds the form `table[s]`."""
        out = np.empty((len(rows[0]) - 1, 1, table.shape[1]))
        _polynomial_forms(rows[:], table, np.arange(len(table))[None], out)
        return AffineForm.in_table(out[:, 0])

    @staticmethod
    def of_arrays(rows: Rows, slots: Sequence[AffineForm]) -> AffineForm:
        """Evaluate the polynomials at these forms, which broadcast.

        With several, the first axis runs over them.
        """
        shape = np.broadcast_shapes(*(each.centre.shape for each in slots))
        places, start = np.empty((*shape, len(slots)), dtype=np.int64), 0
        for slot, each in enumerate(slots):
            places[..., slot] = np.arange(start, start := start + each.centre.size).reshape(each.centre.shape)
        table, places = np.concatenate([each._table() for each in slots]), places.reshape(-1, len(slots))
        out = np.empty((count := len(rows[0]) - 1, len(places) // max(count, 1), table.shape[1]))
        _polynomial_forms(rows[:], table, places, out)
        return AffineForm.in_table(out.reshape(*shape, table.shape[1]))

    @staticmethod
    def concatenate(parts: list[AffineForm]) -> AffineForm:
        fields = zip(*((each.centre, each.slopes, each.error) for each in parts), strict=True)
        return AffineForm(*map(np.concatenate, fields))

    def _table(self) -> Floats:
        table = np.empty((*self.centre.shape, SLOPES + self.slopes.shape[-1]))
        self.store(table, ...)
        return table.reshape(-1, table.shape[-1])

    def store(self, table: Floats, index: Any) -> None:
        """Write the forms to these rows of a table."""
        table[index, CENTRE], table[index, ERROR], table[index, SLOPES:] = (
            self.centre,
            self.error,
            self.slopes,
        )

    def __getitem__(self, index: Any) -> AffineForm:
        return AffineForm(self.centre[index], self.slopes[index], self.error[index])

    @cached_property
    def linear_radius(self) -> Floats:
        """The largest value of `slopes @ u`, in plain floating point."""
        return np.asarray(np.abs(self.slopes) @ np.ones(self.slopes.shape[-1]))

    @property
    def size(self) -> Floats:
        """The largest absolute value, in plain floating point. Rounding is charged in proportion to it."""
        return np.asarray(np.abs(self.centre) + self.linear_radius + self.error)

    @property
    def range(self) -> Interval:
        """An interval that holds every value."""
        radius = self.linear_radius + self.error
        radius = radius + self._rounding(np.abs(self.centre) + radius) * (radius != 0)
        return Interval(-np.fmin(radius - self.centre, np.inf), np.fmin(self.centre + radius, np.inf))

    def _rounding(self, size: Floats) -> Floats:
        return np.asarray((self.slopes.shape[-1] + 6) * EPSILON * size + TINY)

    def __neg__(self) -> AffineForm:
        return AffineForm(-self.centre, -self.slopes, self.error)

    def __add__(self, other: AffineForm) -> AffineForm:
        error = self.error + other.error + 2 * EPSILON * (self.size + other.size)
        return AffineForm(self.centre + other.centre, self.slopes + other.slopes, error)

    def __sub__(self, other: AffineForm) -> AffineForm:
        return self + -other

    def __mul__(self, other: AffineForm | float) -> AffineForm:
        if isinstance(other, AffineForm):
            return AffineForm.of_arrays(_PRODUCT, [self, other])
        return self.affine(np.array(other))

    def affine(self, slope: Floats, shift: Floats | float = 0.0) -> AffineForm:
        """`slope` times the form, plus `shift`."""
        error = np.abs(slope) * self.error + 2 * self._rounding(np.abs(slope) * self.size + np.abs(shift))
        return AffineForm(slope * self.centre + shift, slope[..., None] * self.slopes, error)

    def sums(self, starts: Ints) -> AffineForm:
        """Return the sum of each segment that begins at one of `starts`."""
        counts, add = np.diff(starts, append=len(self.centre)), np.add.reduceat
        error = add(self.error, starts) + (counts + 1) * EPSILON * add(self.size, starts)
        return AffineForm(add(self.centre, starts), add(self.slopes, starts), error)

    def apply(self, addresses: tuple[int, int]) -> AffineForm:
        """Apply the function whose estimators and derivatives have these addresses; see `function_form`."""
        table = self._table()
        _function_forms(*addresses, -np.inf, table)
        return AffineForm.in_table(table.reshape(*self.centre.shape, table.shape[1]))
