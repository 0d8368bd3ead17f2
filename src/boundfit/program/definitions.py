"""The auxiliary variables of a program, read back as functions of the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from boundfit.arith.affine import Form
from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.program.batch import PolynomialBatch
from boundfit.program.monomials import bind
from boundfit.program.program import Constraint, MinMax, Program, RowNorm
from boundfit.program.reshape import insert_variables, rearranged


@dataclass(frozen=True, eq=False)
class Definition:
    """Row r gives `variables[r]` its value. The arguments have the same slots."""

    function: Literal["value", "quotient", "sqrt", "min", "max"]
    variables: Ints
    arguments: tuple[PolynomialBatch, ...]
    constraints: tuple[Constraint, ...]

    @property
    def inputs(self) -> Ints:
        return self.arguments[0].variables

    def apply(self, arguments: Sequence[Form]) -> Form:
        first, last = arguments[0], arguments[-1]
        if self.function == "value":
            return first
        if self.function == "quotient":
            return first * last.reciprocal()
        if self.function == "sqrt":
            return first.root()
        apart = abs(first - last)
        return (first + last + (apart if self.function == "max" else -apart)).affine(np.array(0.5))

    def enclose(self, box: Interval) -> Interval:
        first, last = self.arguments[0].enclose(box), self.arguments[-1].enclose(box)
        if self.function in ("min", "max"):
            pick = np.maximum if self.function == "max" else np.minimum
            return Interval(pick(first.lo, last.lo), pick(first.hi, last.hi))
        return (
            first if self.function == "value" else first.root(2) if self.function == "sqrt" else first / last
        )


def _factor(constraint: Constraint, power: int, inputs: Ints) -> PolynomialBatch:
    """What multiplies this power of the defined variable, in the slots of `inputs`."""
    batch = constraint.batch
    (terms,) = np.nonzero(batch.exponents[:, constraint.defines] == power)
    if not len(terms):
        return PolynomialBatch.of_terms({(0,) * inputs.shape[1]: Interval.of(0.0)}, inputs)
    exponents = batch.exponents[terms] @ (batch.variables[0][:, None] == inputs[0]).astype(np.int64)
    coefficients = batch.coefficients[:, terms]
    return PolynomialBatch(exponents, coefficients if power else -coefficients, inputs)


def _read(rows: tuple[Constraint, ...]) -> Definition:
    own = rows[0].batch.variables[:, rows[0].defines]
    every = np.hstack([np.delete(row.batch.variables, row.defines or 0, axis=1) for row in rows])
    inputs = every[:, np.unique(every[0], return_index=True)[1]]
    if len(rows) == 3:
        sides = tuple(_factor(row, 0, inputs) for row in rows[:2])
        return Definition("max" if rows[0].range.hi[0] == np.inf else "min", own, sides, rows)
    above, below = _factor(rows[0], 0, inputs), _factor(rows[0], 1, inputs)
    if rows[0].batch.exponents[:, rows[0].defines].max() == 2:
        return Definition("sqrt", own, (above,), rows)
    if (
        not below.exponents.any()
        and (below.coefficients.lo == 1).all()
        and (below.coefficients.hi == 1).all()
    ):
        return Definition("value", own, (above,), rows)
    return Definition("quotient", own, (above, below), rows)


def definitions(program: Program) -> list[Definition]:
    """Each after those that it uses. The rows must have the shapes that `expr.lifting` gives them."""
    groups: dict[int, list[Constraint]] = {}
    for constraint in program.constraints:
        if constraint.defines is not None:
            groups.setdefault(int(constraint.batch.variables[0, constraint.defines]), []).append(constraint)
    return [_read(tuple(rows)) for rows in groups.values()]


def defined(functions: Sequence[Definition], size: int) -> Bools:
    marks = np.zeros(size, dtype=bool)
    for definition in functions:
        marks[definition.variables] = True
    return marks


def determined(functions: Sequence[Definition], known: Bools) -> list[Definition]:
    """Those whose values follow from the `known` variables."""
    known, found = known.copy(), []
    for definition in functions:
        if known[definition.inputs[0]].all():
            known[definition.variables] = True
            found.append(definition)
    return found


def dependent(functions: Sequence[Definition], marked: Bools) -> Bools:
    """The marked variables, and the function values that depend on any of them."""
    marked = marked.copy()
    for definition in functions:
        marked[definition.variables] = marked[definition.inputs[0]].any()
    return marked


def moving_constraints(problem: MinMax) -> list[Constraint]:
    """Those that restrict the adversary's own variables and depend on the decision."""
    inner = problem.inner
    moves = dependent(definitions(inner), np.arange(inner.size) < problem.size)
    return [c for c in inner.constraints if c.defines is None and moves[c.batch.variables].any()]


def bind_rows(constraints: Sequence[Constraint], known: Bools, box: Interval) -> tuple[Constraint, ...]:
    """The constraints with the `known` variables anywhere in `box`, less the rows that define those."""
    return tuple(
        replace(
            c,
            batch=bind(c.batch, known, box),
            defines=None if c.defines is None else int((~known[c.batch.variables[0, : c.defines]]).sum()),
        )
        for c in constraints
        if c.defines is None or not known[c.batch.variables[0, c.defines]]
    )


@dataclass(frozen=True, eq=False)
class Completion:
    """Some functions, to be worked out at a point."""

    functions: Sequence[Definition] = ()

    def enclose(self, point: Floats | Interval) -> Interval:
        """The point, with an enclosure in place of each function's value."""
        box = Interval.of(point).copy()
        for definition in self.functions:
            values = definition.enclose(box)
            box.lo[definition.variables], box.hi[definition.variables] = values.lo, values.hi
        return box


@dataclass(frozen=True, eq=False)
class Promotion:
    """A problem whose decision includes its own shared functions, since no adversary moves them."""

    problem: MinMax
    completion: Completion
    added: Ints  # their places in the new outer program

    @staticmethod
    def of(problem: MinMax) -> Promotion:
        size, inner, outer = problem.size, problem.inner, problem.outer
        shared = [each for each in definitions(inner) if each.variables[0] < inner.shared]
        own = determined(shared, np.arange(inner.size) < size)
        moved = np.array([each.variables[0] for each in own], dtype=np.int64)
        added = np.arange(size, size + len(moved))
        if not own:
            return Promotion(problem, Completion(), added)
        inner, index = _behind_decision(inner, size, moved)
        old = [row for each in own for row in each.constraints]
        taken = [any(c is row for row in old) for c in problem.inner.constraints]
        rows = tuple(c for c, take in zip(inner.constraints, taken, strict=True) if take)
        rest = tuple(c for c, take in zip(inner.constraints, taken, strict=True) if not take)
        longer = insert_variables(outer, inner.box[added])
        outer = _behind_decision(longer, size, np.arange(outer.shared, longer.shared))[0]
        promoted = MinMax(
            replace(outer, constraints=outer.constraints + rows),
            replace(inner, constraints=rest),
            size + len(moved),
            tuple(batch.renumber(index) for batch in problem.objective),
            problem.kind if problem.norm is None else RowNorm(problem.norm),  # no longer a plain distance
        )
        return Promotion(promoted, Completion(definitions(replace(inner, constraints=rows))), added)


def _behind_decision(program: Program, size: int, moved: Ints) -> tuple[Program, Ints]:
    """The program with these shared variables next after the first `size`, and each variable's new index."""
    order = np.insert(np.delete(np.arange(program.size), moved), size, moved)
    names = tuple(program.names[old] for old in order[: program.shared])
    return rearranged(program, names, order), np.argsort(order)
