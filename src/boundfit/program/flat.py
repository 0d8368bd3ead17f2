"""Batches laid out as flat arrays, which kernels read; and the kernels that evaluate them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel, subroutine
from boundfit.arith.rounding import above, below, multiply, power
from boundfit.program.batch import PolynomialBatch


class FlatRows(NamedTuple):
    """Row r has terms `terms[r]:terms[r + 1]`, and term k has factors `factors[k]:factors[k + 1]`."""

    terms: Ints
    least: Floats  # each term's coefficient lies in [least, most]
    most: Floats
    factors: Ints
    variable: Ints  # each factor's variable, in ascending order of slot
    exponent: Ints


def _starts(counts: Sequence[Ints]) -> Ints:
    return np.cumsum(np.concatenate([np.zeros(1, dtype=np.int64), *counts]))


def flatten(batches: Sequence[PolynomialBatch]) -> FlatRows:
    """All rows of all batches, one batch after another."""
    terms, factors = [], []
    least, most = [np.zeros(0)], [np.zeros(0)]
    variable, exponent = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
    for batch in batches:
        term, slot = np.nonzero(batch.exponents)
        terms.append(np.full(len(batch), len(batch.exponents)))
        factors.append(np.tile(np.count_nonzero(batch.exponents, axis=1), len(batch)))
        least.append(batch.coefficients.lo.ravel())
        most.append(batch.coefficients.hi.ravel())
        variable.append(batch.variables[:, slot].ravel())
        exponent.append(np.tile(batch.exponents[term, slot], len(batch)))
    join = np.concatenate
    return FlatRows(_starts(terms), join(least), join(most), _starts(factors), join(variable), join(exponent))


def monomial_rows(powers: Ints) -> FlatRows:
    """A row for each monomial in the leading variables."""
    ones, (row, variable) = np.ones(len(powers)), np.nonzero(powers)
    factors = _starts([np.count_nonzero(powers, axis=1)])
    return FlatRows(np.arange(len(powers) + 1), ones, ones, factors, variable.copy(), powers[row, variable])


def _gather(starts: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """New starts, and the old position of each element, after picking some segments."""
    counts = starts[chosen + 1] - starts[chosen]
    new = _starts([counts])
    return new, np.repeat(starts[chosen] - new[:-1], counts) + np.arange(new[-1])


def reorder(rows: FlatRows, order: Ints) -> FlatRows:
    terms, term = _gather(rows.terms, order)
    factors, factor = _gather(rows.factors, term)
    return FlatRows(
        terms, rows.least[term], rows.most[term], factors, rows.variable[factor], rows.exponent[factor]
    )


def factor_rows(rows: FlatRows) -> Ints:
    """The row of each factor."""
    return np.repeat(np.arange(len(rows.terms) - 1), np.diff(rows.factors[rows.terms]))


@kernel
def banded_order(starts: Ints, variable: Ints, column_starts: Ints, column_rows: Ints) -> Ints:
    """Rows in breadth-first order through their common variables (Cuthill and McKee), which keeps a band.

    Row r has `variable[starts[r]:starts[r + 1]]`, and variable j is in the rows
    `column_rows[column_starts[j]:column_starts[j + 1]]`.
    """
    count = len(starts) - 1
    order, seen, found = np.empty(count, np.int64), np.zeros(count, np.int64), 0
    done = 0
    for seed in range(count):
        if not seen[seed]:
            order[found], seen[seed] = seed, 1
            found += 1
        while done < found:
            row = order[done]
            done += 1
            for e in range(starts[row], starts[row + 1]):
                for f in range(column_starts[variable[e]], column_starts[variable[e] + 1]):
                    if not seen[column_rows[f]]:
                        order[found], seen[column_rows[f]] = column_rows[f], 1
                        found += 1
    return order


@kernel
def linearise(
    rows: FlatRows,
    point: Floats,
    entry: Ints,
    position: Ints,
    dense: Floats,
    sparse: Floats,
    hessian_diagonal: Floats,
) -> tuple[Floats, Floats]:
    """The value of each of the first rows at `point`, and the sum of its terms' sizes. Plain floating point.

    A term has at most one column, as its first factor. The derivatives by the columns are added to `dense`
    (column, row). Those by the other variables, less that factor, are added to
    `sparse[position[column], entry[factor]]`, where position 0 stands for no column. Half the second
    derivative by each of those variables is added to `hessian_diagonal[entry[factor]]`.
    """
    width, count = dense.shape
    values, sizes = np.zeros(count), np.zeros(count)
    for r in range(count):
        for k in range(rows.terms[r], rows.terms[r + 1]):
            start, stop = rows.factors[k], rows.factors[k + 1]
            column = rows.variable[start] if start < stop and rows.variable[start] < width else -1
            start += column >= 0
            for f in range(start - 1, stop):  # first the term itself, then its derivative by each factor
                value = second = 0.5 * rows.least[k] + 0.5 * rows.most[k]
                for g in range(start, stop):
                    for step in range(rows.exponent[g] - (g == f)):
                        value *= point[rows.variable[g]]
                        second *= point[rows.variable[g]] if step or g != f else 1.0
                if f >= start:
                    degree = rows.exponent[f]
                    sparse[position[column] if column >= 0 else 0, entry[f]] += value * degree
                    hessian_diagonal[entry[f]] += (
                        second * (point[column] if column >= 0 else 1.0) * 0.5 * degree * (degree - 1)
                    )
                    continue
                if column >= 0:
                    dense[column, r] += value
                    value *= point[column]
                values[r] += value
                sizes[r] += abs(value)
    return values, sizes


@subroutine
def _add(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """[a, b] + [c, d]. An exact sum, which Knuth's error term shows, is not widened."""
    lo, hi = a + c, b + d
    exact_lo = (a - (lo - (lo - a))) + (c - (lo - a)) >= 0
    exact_hi = (b - (hi - (hi - b))) + (d - (hi - b)) <= 0
    return lo if exact_lo else below(lo), hi if exact_hi else above(hi)


@kernel
def enclose_rows(rows: FlatRows, count: int, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
    """least <= row <= most on the box, for each of the first rows. Each operation is rounded outward."""
    least, most = np.zeros(count), np.zeros(count)
    for r in range(count):
        for k in range(rows.terms[r], rows.terms[r + 1]):
            a, b = rows.least[k], rows.most[k]
            for f in range(rows.factors[k], rows.factors[k + 1]):
                c, d = power(lo[rows.variable[f]], hi[rows.variable[f]], rows.exponent[f])
                if a == b and abs(a) == 1:
                    a, b = (c, d) if a > 0 else (-d, -c)
                else:
                    a, b = multiply(a, b, c, d)
            least[r], most[r] = _add(least[r], most[r], a, b)
    return least, most
