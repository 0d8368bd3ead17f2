"""An inner program that uses the decision, and what its adversaries have in common."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.minmax.oracles.scenarios import any_point, minimize_within
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import Completion, bind_rows, defined, definitions, determined
from boundfit.program.monomials import bind, polynomial_rows
from boundfit.program.program import Constraint, MinMax, Program
from boundfit.program.reshape import insert_variables, rearranged
from boundfit.search.control import Control
from boundfit.search.outcomes import Optimum, Status
from boundfit.search.root import Root


@dataclass(frozen=True, eq=False)
class Fixed:
    """A problem's inner program and objective at one decision, in the variables that are then left."""

    program: Program
    objective: tuple[PolynomialBatch, ...]
    known: Interval  # every variable of the inner program
    left: Ints  # the variables that are left

    @staticmethod
    def of(problem: MinMax, decision: Floats) -> Fixed:
        inner, every = problem.inner, definitions(problem.inner)
        functions = determined(every, np.arange(inner.size) < problem.size)
        known = defined(functions, inner.size) | (np.arange(inner.size) < problem.size)
        values = Completion(functions).enclose(np.append(decision, np.zeros(inner.size - problem.size)))
        box = Interval(np.where(known, values.lo, inner.box.lo), np.where(known, values.hi, inner.box.hi))
        for definition in every:
            inside = box[definition.variables].intersect(definition.enclose(box))
            kept = inside.lo <= inside.hi
            box.lo[definition.variables[kept]], box.hi[definition.variables[kept]] = (
                inside.lo[kept],
                inside.hi[kept],
            )
        rows = bind_rows(inner.constraints, known, box)
        left, index = np.flatnonzero(~known), np.cumsum(~known) - 1
        names = tuple(inner.names[variable] for variable in left[left < inner.shared])
        program = rearranged(replace(inner, box=box, constraints=rows), names, left)
        return Fixed(
            program, tuple(bind(f, known, box).renumber(index) for f in problem.objective), box, left
        )

    def full(self, point: Floats) -> Floats:
        """A point of the inner program, from one of this program."""
        full = self.known.mid
        full[self.left] = point[: len(self.left)]
        return full

    def worst(self, tolerance: float, control: Control, *, any_case: bool = False) -> Optimum:
        """The least of minus the objective."""
        program = (
            self.program if self.program.size else insert_variables(self.program, Interval.of(np.zeros(1)))
        )
        batches = (*self.objective, *(c.batch for c in program.constraints))
        if not all(batch.coefficients.finite.all() for batch in batches):
            return Optimum(Status.LIMIT, -math.inf, math.inf, None)
        if any_case:
            return any_point(program, control)
        loss = [replace(batch, coefficients=-batch.coefficients) for batch in self.objective]
        return minimize_within(program, loss, tolerance, control)


class Boxed:
    """What the adversaries with `BoxMinorants` have in common."""

    def __init__(self, problem: MinMax) -> None:
        self.problem, self.floor = problem, 0.0
        self.monomials = np.eye(problem.size + 1, problem.size, dtype=np.int64)

    def respond(self, values: Floats) -> Interval:
        raise TypeError("no polynomial is known to be a minorant everywhere")

    def explore(self, decision: Floats, tolerance: float, control: Control) -> bool:
        return False

    def confined(self, inner: Program, more: tuple[Constraint, ...]) -> tuple[Constraint, ...]:
        """The decision's box in `inner` with some more rows."""
        size, root = (
            self.problem.size,
            Root.of(PresolvedProgram(replace(inner, constraints=inner.constraints + more))),
        )
        if not root.enclose(Control()):
            return ()
        return (
            Constraint(polynomial_rows(self.monomials[:size], Interval.of(np.eye(size))), root.box[:size]),
        )


def stays_feasible(problem: MinMax, decisions: Interval, point: Floats) -> bool:
    """Whether the adversary's own variables at `point` are feasible on a box, which may be infinite."""
    inner, functions = problem.inner, definitions(problem.inner)
    box = Interval.concatenate([decisions, inner.box[problem.size :]])
    free = problem.size + np.flatnonzero(~defined(functions, inner.size)[problem.size :])
    box.lo[free] = box.hi[free] = point
    box = Completion(functions).enclose(box)
    rows = ((c.batch.enclose(box), c.range) for c in inner.constraints if c.defines is None)
    return all((sides.contains(values.lo) & sides.contains(values.hi)).all() for values, sides in rows)
