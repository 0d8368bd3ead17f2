"""Batches laid out as flat arrays, the form that kernels read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel
from boundfit.program.batch import PolynomialBatch


class FlatRows(NamedTuple):
    """Row r has terms `terms[r]:terms[r + 1]`, and term k has factors `factors[k]:factors[k + 1]`."""

    terms: Ints
    least: Floats  # each term's coefficient lies in [least, most]
    most: Floats
    factors: Ints
    variable: Ints  # of each factor, in ascending order of slot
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
                value = bow = 0.5 * rows.least[k] + 0.5 * rows.most[k]
                for g in range(start, stop):
                    for step in range(rows.exponent[g] - (g == f)):
                        value *= point[rows.variable[g]]
                        bow *= point[rows.variable[g]] if step or g != f else 1.0
                if f >= start:
                    degree = rows.exponent[f]
                    sparse[position[column] if column >= 0 else 0, entry[f]] += value * degree
                    hessian_diagonal[entry[f]] += (
                        bow * (point[column] if column >= 0 else 1.0) * 0.5 * degree * (degree - 1)
                    )
                    continue
                if column >= 0:
                    dense[column, r] += value
                    value *= point[column]
                values[r] += value
                sizes[r] += abs(value)
    return values, sizes
