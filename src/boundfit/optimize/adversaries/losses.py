"""Programs whose objective is the norm of the rows, or a weighted sum of them, for the general solvers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.algebra.family import Family
from boundfit.algebra.interval import Interval
from boundfit.algebra.program import Constraint, Program
from boundfit.algebra.reshape import rearranged
from boundfit.optimize.adversaries.residuals import Errors

_ONE = Interval.of(1.0)


def _terms(family: Family, more: int) -> dict[tuple[int, ...], Interval]:
    """The terms, with some further slots that they do not use."""
    rows = family.exponents.tolist()
    return {(*powers, *(0,) * more): family.coefficients[:, term] for term, powers in enumerate(rows)}


def _equality(family: Family) -> Constraint:
    return Constraint(family, Interval.of(np.zeros(len(family))))


def _longer(program: Program, box: Interval, rows: Sequence[Constraint]) -> Program:
    return replace(
        program, box=Interval.concatenate([program.box, box]), constraints=(*program.constraints, *rows)
    )


def weighted_sum(program: Program, errors: Sequence[Errors], weights: Floats) -> tuple[Program, Family]:
    """Running sums of the weighted rows, whose totals come first as shared variables; and minus their sum."""
    size, totals, start = program.size, [], 0
    for each in errors:
        family, count = each.family(), len(each.variables)
        varying = family.coefficients[:, 1:] * weights[start : start + count, None]
        family = Family(family.exponents[1:], varying, family.variables)
        steps, own, slots = (
            family.enclose(program.box),
            program.size + np.arange(count),
            (0,) * family.variables.shape[1],
        )
        first = Family.of_terms(
            {**_terms(family, 2), (*slots, 1, 0): _ONE, (*slots, 0, 1): -_ONE},
            np.column_stack([family.variables, own, own + 1]),
        )
        slack = 1e-3 * np.cumsum(steps.hi - steps.lo)
        box = Interval(
            np.append(0.0, np.cumsum(steps.lo) - slack), np.append(0.0, np.cumsum(steps.hi) + slack)
        )
        rows = (first.take(part) for part in (slice(0, -1), slice(-1, None)))
        program = _longer(program, box, [_equality(part) for part in rows if len(part)])
        totals.append(program.size - 1)
        start += count
    order = np.concatenate([totals, np.delete(np.arange(program.size), totals)])
    assert (order[len(totals) : len(totals) + size] == np.arange(size)).all()
    loss = Family.of_terms(
        {tuple(row): -_ONE for row in np.eye(len(totals), dtype=int).tolist()}, np.arange(len(totals))[None]
    )
    return rearranged(program, tuple(f"#{n}" for n in range(len(totals))), order), loss


def _times(left: Family, right: Family) -> Family:
    terms: dict[tuple[int, ...], Interval] = {}
    for a, first in _terms(left, 0).items():
        for b, second in _terms(right, 0).items():
            key = tuple(i + j for i, j in zip(a, b, strict=True))
            terms[key] = terms[key] + first * second if key in terms else first * second
    return Family.of_terms(terms, left.variables)


def _power(family: Family, order: int) -> Family:
    total = family
    for _ in range(order - 1):
        total = _times(total, family)
    return replace(total, coefficients=-total.coefficients)


def negated_power(
    program: Program, families: Sequence[Family], spreads: Sequence[Floats], order: int, unit: float
) -> tuple[Program, list[Family]]:
    """A program whose least objective is minus the largest (norm / unit)^order.

    The given variables come first. A row's spread becomes a variable in [-1, 1]. In an odd norm
    a row gets a factor in [-1, 1], for its sign.
    """
    losses = []
    for family, spread in zip(families, spreads, strict=True):
        variables, whole = family.variables, Interval.between(-np.ones(len(family)), 1.0)
        if spread.any():
            terms = {**_terms(family, 1), (*(0,) * variables.shape[1], 1): Interval.of(spread)}
            variables = np.column_stack([variables, program.size + np.arange(len(family))])
            family, program = Family.of_terms(terms, variables), _longer(program, whole, ())
        loss = _power(replace(family, coefficients=family.coefficients / unit), order)
        if order % 2:
            variables = np.column_stack([variables, program.size + np.arange(len(family))])
            exponents: Ints = np.pad(loss.exponents, ((0, 0), (0, 1)), constant_values=1)
            loss, program = Family(exponents, loss.coefficients, variables), _longer(program, whole, ())
        losses.append(loss)
    return program, losses


def all_shared(program: Program, objective: Sequence[Family]) -> tuple[Program, list[Family]]:
    """A small program without balls, with every variable shared and so a family for each row."""
    rows = tuple(
        Constraint(c.family.take(slice(row, row + 1)), c.range[row : row + 1], c.label, None, c.defines)
        for c in program.constraints
        for row in range(len(c.family))
    )
    singles = [family.take(slice(row, row + 1)) for family in objective for row in range(len(family))]
    return Program(tuple(f"#{n}" for n in range(program.size)), program.box, rows), singles
