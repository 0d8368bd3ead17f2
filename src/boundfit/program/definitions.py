"""The auxiliary variables of a program, worked out from the others by their definitions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.affine import AffineForm
from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.expr.functions import VALUE, Function
from boundfit.program.batch import PolynomialBatch
from boundfit.program.flat import enclose_rows, flatten
from boundfit.program.monomials import bind
from boundfit.program.program import Constraint, Definition, MinMax, Program, RowNorm
from boundfit.program.reshape import insert_variables, rearranged


def defined(functions: Sequence[Definition], size: int) -> Bools:
    marks = np.zeros(size, dtype=bool)
    for definition in functions:
        marks[definition.variables] = True
    return marks


def determined(functions: Sequence[Definition], known: Bools) -> list[Definition]:
    """Return the definitions whose values follow from the `known` variables."""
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


def centred_coordinates(program: Program) -> Iterator[Definition]:
    """Yield a definition of each centred coordinate, as its parameter minus the rest of its link equation.

    Each comes after the coordinates that it uses.
    """
    for batch in (c.batch for c in program.constraints if c.link is not None):
        others = np.arange(len(batch.exponents)) != 1
        rest = PolynomialBatch(batch.exponents[others], batch.coefficients[:, others], batch.variables)
        yield Definition(VALUE, batch.variables[:, 1], (rest,), -1)


def dependent_constraints(problem: MinMax) -> list[Constraint]:
    """Return the inner constraints that depend on the decision, other than definitions of function values."""
    inner = problem.inner
    moves = dependent(inner.definitions, np.arange(inner.size) < problem.size)
    return [c for c in inner.constraints if c.defines is None and moves[c.batch.variables].any()]


def bind_rows(constraints: Sequence[Constraint], known: Bools, box: Interval) -> tuple[Constraint, ...]:
    """Replace the `known` variables by their intervals in `box`, and drop the rows that define them."""
    kept = (c for c in constraints if c.defines is None or not known[c.defines.variables[0]])
    return tuple(c.substituted(lambda batch: bind(batch, known, box)) for c in kept)


def affine_value(
    function: Function, arguments: Sequence[AffineForm], kinks: list[AffineForm] | None = None
) -> AffineForm:
    """Evaluate the function in affine arithmetic.

    The arguments whose zeros are kinks are added to `kinks`.
    """

    def apply(part: Function, argument: AffineForm) -> AffineForm:
        if part.kinked and kinks is not None:
            kinks.append(argument)
        return argument.apply(part.addresses)

    return function.expand(apply, *arguments)


@dataclass(frozen=True, eq=False)
class Completion:
    """Completes a point by computing the auxiliary variables that these functions define."""

    functions: Sequence[Definition] = ()

    def enclose(self, point: Floats | Interval) -> Interval:
        """The point, with an enclosure in place of each function's value."""
        box = Interval.of(point).copy()
        for definition in self.functions:
            values = definition.enclose(box)
            box.lo[definition.variables], box.hi[definition.variables] = values.lo, values.hi
        return box


class FlatCompletion:
    """A `Completion` for many points, with compiled arguments. It may widen a product that is exact."""

    def __init__(self, functions: Sequence[Definition]) -> None:
        self._functions = [(each, [flatten([batch]) for batch in each.arguments]) for each in functions]

    def enclose(self, lo: Floats, hi: Floats) -> None:
        """Overwrite the bounds of each function's variable with an enclosure of its value on the box."""
        for definition, arguments in self._functions:
            own = definition.variables
            ranges = (Interval(*enclose_rows(rows, len(own), lo, hi)) for rows in arguments)
            values = definition.function.enclose(*ranges)
            lo[own], hi[own] = values.lo, values.hi


@dataclass(frozen=True, eq=False)
class Promotion:
    """A min-max problem in which shared function values of the decision alone have joined the decision."""

    problem: MinMax
    completion: Completion
    added: Ints  # the indices of those function values in the new outer program

    @staticmethod
    def of(problem: MinMax) -> Promotion:
        size, inner, outer = problem.size, problem.inner, problem.outer
        shared = [each for each in inner.definitions if each.variables[0] < inner.shared]
        own = determined(shared, np.arange(inner.size) < size)
        moved = np.array([each.variables[0] for each in own], dtype=np.int64)
        added = np.arange(size, size + len(moved))
        if not own:
            return Promotion(problem, Completion(), added)
        inner, index = _behind_decision(inner, size, moved)
        rows = tuple(c for c in inner.constraints if c.defines and c.defines.variables[0] in added)
        rest = tuple(c for c in inner.constraints if c not in rows)
        longer = insert_variables(outer, inner.box[added])
        outer = _behind_decision(longer, size, np.arange(outer.shared, longer.shared))[0]
        promoted = MinMax(
            replace(outer, constraints=outer.constraints + rows),
            replace(inner, constraints=rest),
            size + len(moved),
            tuple(batch.renumber(index) for batch in problem.objective),
            problem.kind if problem.norm is None else RowNorm(problem.norm),  # no longer a plain distance
        )
        return Promotion(promoted, Completion([each.renumber(index) for each in own]), added)


def _behind_decision(program: Program, size: int, moved: Ints) -> tuple[Program, Ints]:
    """Move these shared variables to just after the first `size`. Return the program and each new index."""
    order = np.insert(np.delete(np.arange(program.size), moved), size, moved)
    names = tuple(program.names[old] for old in order[: program.shared])
    return rearranged(program, names, order), np.argsort(order)
