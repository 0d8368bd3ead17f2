"""Programs whose objective is the norm of the rows, or a weighted sum of them, for the general solvers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.minmax.oracles.residuals import Errors
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Constraint, Program
from boundfit.program.reshape import rearranged

_ONE = Interval.of(1.0)


def _terms(batch: PolynomialBatch, more: int) -> dict[tuple[int, ...], Interval]:
    """The terms, with some further slots that they do not use."""
    rows = batch.exponents.tolist()
    return {(*powers, *(0,) * more): batch.coefficients[:, term] for term, powers in enumerate(rows)}


def _equality(batch: PolynomialBatch) -> Constraint:
    return Constraint(batch, Interval.of(np.zeros(len(batch))))


def _longer(program: Program, box: Interval, rows: Sequence[Constraint]) -> Program:
    return replace(
        program, box=Interval.concatenate([program.box, box]), constraints=(*program.constraints, *rows)
    )


def weighted_sum(
    program: Program, errors: Sequence[Errors], weights: Floats
) -> tuple[Program, PolynomialBatch]:
    """Running sums of the weighted rows, whose totals come first as shared variables; and minus their sum."""
    size, totals, start = program.size, [], 0
    for each in errors:
        batch, count = each.batch(), len(each.variables)
        varying = batch.coefficients[:, 1:] * weights[start : start + count, None]
        batch = PolynomialBatch(batch.exponents[1:], varying, batch.variables)
        steps, own, slots = (
            batch.enclose(program.box),
            program.size + np.arange(count),
            (0,) * batch.variables.shape[1],
        )
        first = PolynomialBatch.of_terms(
            {**_terms(batch, 2), (*slots, 1, 0): _ONE, (*slots, 0, 1): -_ONE},
            np.column_stack([batch.variables, own, own + 1]),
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
    loss = PolynomialBatch.of_terms(
        {tuple(row): -_ONE for row in np.eye(len(totals), dtype=int).tolist()}, np.arange(len(totals))[None]
    )
    return rearranged(program, tuple(f"#{n}" for n in range(len(totals))), order), loss


def _times(left: PolynomialBatch, right: PolynomialBatch) -> PolynomialBatch:
    terms: dict[tuple[int, ...], Interval] = {}
    for a, first in _terms(left, 0).items():
        for b, second in _terms(right, 0).items():
            key = tuple(i + j for i, j in zip(a, b, strict=True))
            terms[key] = terms[key] + first * second if key in terms else first * second
    return PolynomialBatch.of_terms(terms, left.variables)


def _power(batch: PolynomialBatch, order: int) -> PolynomialBatch:
    total = batch
    for _ in range(order - 1):
        total = _times(total, batch)
    return replace(total, coefficients=-total.coefficients)


def negated_power(
    program: Program, batches: Sequence[PolynomialBatch], spreads: Sequence[Floats], order: int, unit: float
) -> tuple[Program, list[PolynomialBatch]]:
    """A program whose least objective is minus the largest (norm / unit)^order.

    The given variables come first. A row's spread becomes a variable in [-1, 1]. In an odd norm
    a row gets a factor in [-1, 1], for its sign.
    """
    losses = []
    for batch, spread in zip(batches, spreads, strict=True):
        variables, whole = batch.variables, Interval.between(-np.ones(len(batch)), 1.0)
        if spread.any():
            terms = {**_terms(batch, 1), (*(0,) * variables.shape[1], 1): Interval.of(spread)}
            variables = np.column_stack([variables, program.size + np.arange(len(batch))])
            batch, program = PolynomialBatch.of_terms(terms, variables), _longer(program, whole, ())
        loss = _power(replace(batch, coefficients=batch.coefficients / unit), order)
        if order % 2:
            variables = np.column_stack([variables, program.size + np.arange(len(batch))])
            exponents: Ints = np.pad(loss.exponents, ((0, 0), (0, 1)), constant_values=1)
            loss, program = (
                PolynomialBatch(exponents, loss.coefficients, variables),
                _longer(program, whole, ()),
            )
        losses.append(loss)
    return program, losses


def all_shared(
    program: Program, objective: Sequence[PolynomialBatch]
) -> tuple[Program, list[PolynomialBatch]]:
    """A small program without balls, with every variable shared and so a batch for each row."""
    rows = tuple(
        Constraint(c.batch.take(slice(row, row + 1)), c.range[row : row + 1], c.label, None, c.defines)
        for c in program.constraints
        for row in range(len(c.batch))
    )
    singles = [batch.take(slice(row, row + 1)) for batch in objective for row in range(len(batch))]
    return Program(tuple(f"#{n}" for n in range(program.size)), program.box, rows), singles
