"""Multiplies out the quotients and sums that auxiliary variables stand for."""

from __future__ import annotations

from dataclasses import replace
from operator import add

import numpy as np

from boundfit.arith.arrays import Bools, Ints
from boundfit.arith.interval import Interval
from boundfit.expr.functions import QUOTIENT, VALUE
from boundfit.program.batch import PolynomialBatch, Terms, added
from boundfit.program.program import Program

# A row is dropped if it reaches this many terms before all substitutions are done. A larger value keeps more
# rows and takes longer.
_MOST_TERMS = 400


def cleared(program: Program, unwanted: Bools) -> Program:
    """Return a relaxation of the program that eliminates the `unwanted` variables w defined by q w = p.

    A row r(w) of degree d in such a w becomes q^d r(p / q) = 0, with a new local variable for its value if it
    has a range. One-sided rows are dropped unless q is 1. The remaining constraints carry no `Definition`.
    """
    functions = [
        (c.defines.variables, c.batch)
        for c in program.constraints
        if c.defines and c.defines.function in (VALUE, QUOTIENT) and unwanted[c.defines.variables].any()
    ]
    if not functions:
        return program
    constraints, values, size = [], list[Interval](), program.size
    for constraint in program.constraints:
        if any(constraint.batch is graph for _, graph in functions):
            continue
        batch, sides, found = constraint.batch, constraint.range, _first_use(constraint.batch, functions)
        if found is not None and sides.finite.all() and (sides.lo < sides.hi).any():
            terms = {(*powers, 0): value for powers, value in _terms(batch).items()}
            terms[(*[0] * batch.variables.shape[1], 1)] = Interval.of(-1.0)
            batch = PolynomialBatch.of_terms(
                terms, np.column_stack([batch.variables, size + np.arange(len(batch))])
            )
            values, sides, size = [*values, sides], Interval.of(np.zeros(len(batch))), size + len(batch)
        equation = not (sides.lo.any() or sides.hi.any())
        while found is not None and len(batch.exponents) < _MOST_TERMS:
            if (simpler := _substituted(batch, *found, equation=equation)) is None:
                break
            batch, found = simpler, _first_use(simpler, functions)
        if found is None:
            constraints.append(replace(constraint, batch=batch, range=sides, defines=None))
    groups = np.full(size - program.size, -1)
    outliers = program.outliers and replace(
        program.outliers, groups=np.append(program.outliers.groups, groups)
    )
    box = Interval.concatenate([program.box, *values])
    return replace(program, box=box, constraints=tuple(constraints), outliers=outliers)


def _terms(batch: PolynomialBatch) -> Terms:
    return {tuple(powers): batch.coefficients[:, k] for k, powers in enumerate(batch.exponents.tolist())}


def _first_use(
    batch: PolynomialBatch, functions: list[tuple[Ints, PolynomialBatch]]
) -> tuple[int, PolynomialBatch] | None:
    """Find a slot whose variables one of `functions` defines.

    Return it with the row q w - p of each variable.
    """
    for slot in np.flatnonzero(batch.exponents.any(axis=0)):
        for own, graph in functions:
            wanted, order = batch.variables[:, slot], np.argsort(own)
            rows = order[np.searchsorted(own, wanted, sorter=order).clip(max=len(own) - 1)]
            if (own[rows] == wanted).all():
                return int(slot), graph.take(rows)
    return None


def _product(left: Terms, right: Terms) -> Terms:
    return added((tuple(map(add, a, b)), x * y) for a, x in left.items() for b, y in right.items())


def _substituted(
    batch: PolynomialBatch, slot: int, function: PolynomialBatch, *, equation: bool
) -> PolynomialBatch | None:
    """Substitute p / q in this slot and multiply by a power of q. Return None if the meaning would change."""
    every = np.hstack([batch.variables, function.variables])
    _, first, place = np.unique(every[0], return_index=True, return_inverse=True)
    variables, own = every[:, first], int(place[slot])
    if (variables[:, place] != every).any() or (np.diff(np.sort(variables, axis=1), axis=1) == 0).any():
        return None

    def spread(part: PolynomialBatch, places: Ints) -> Terms:
        return _terms(replace(part, exponents=part.exponents @ np.eye(len(first), dtype=np.int64)[places]))

    def without_own(powers: tuple[int, ...]) -> tuple[int, ...]:
        return (*powers[:own], 0, *powers[own + 1 :])

    count = batch.variables.shape[1]
    rows, graph = spread(batch, place[:count]), spread(function, place[count:])
    above = {powers: -value for powers, value in graph.items() if not powers[own]}
    below = {without_own(powers): value for powers, value in graph.items() if powers[own]}
    if not equation and any(any(powers) or ((v.lo != 1) | (v.hi != 1)).any() for powers, v in below.items()):
        return None
    degree, total = max(powers[own] for powers in rows), Terms()
    for powers, value in rows.items():
        part = {without_own(powers): value}
        for factor in [above] * powers[own] + [below] * (degree - powers[own]):
            part = _product(part, factor)
        total = added([*total.items(), *part.items()])
    result = PolynomialBatch.of_terms(total or {(0,) * len(first): Interval.of(0.0)}, variables)
    used = result.exponents.any(axis=0)
    return PolynomialBatch(result.exponents[:, used], result.coefficients, variables[:, used])
