"""What the oracles of a decision-dependent inner program share.

That is the inner program at one fixed decision, and cuts that hold on one box of decisions.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.minmax.minimize import any_point, minimize_within
from boundfit.minmax.oracle import Oracle
from boundfit.minmax.oracles.scenarios import holds_throughout
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import Completion, bind_rows, defined, determined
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
        inner, every = problem.inner, problem.inner.definitions
        functions = determined(every, np.arange(inner.size) < problem.size)
        known = defined(functions, inner.size) | (np.arange(inner.size) < problem.size)
        values = Completion(functions).enclose(np.append(decision, np.zeros(inner.size - problem.size)))
        box = Interval(np.where(known, values.lo, inner.box.lo), np.where(known, values.hi, inner.box.hi))
        for definition in every:
            inside = box[definition.variables].intersect(definition.enclose(box))
            kept = inside.lo <= inside.hi
            contracted = definition.variables[kept]
            box.lo[contracted], box.hi[contracted] = inside.lo[kept], inside.hi[kept]
        rows = bind_rows(inner.constraints, known, box)
        left, index = np.flatnonzero(~known), np.cumsum(~known) - 1
        names = tuple(inner.names[variable] for variable in left[left < inner.shared])
        program = rearranged(replace(inner, box=box, constraints=rows), names, left)
        return Fixed(
            program, tuple(bind(f, known, box).renumber(index) for f in problem.objective), box, left
        )

    def full(self, point: Floats) -> Floats:
        """Return a point of the whole inner program, from a point of this reduced one."""
        full = self.known.mid
        full[self.left] = point[: len(self.left)]
        return full

    def worst(self, tolerance: float, control: Control, *, any_case: bool = False) -> Optimum:
        """Minimise minus the objective; with `any_case`, just find a point of the inner set."""
        program = (
            self.program if self.program.size else insert_variables(self.program, Interval.of(np.zeros(1)))
        )
        batches = (*self.objective, *(c.batch for c in program.constraints))
        if not all(batch.coefficients.finite.all() for batch in batches):
            return Optimum(Status.LIMIT, -math.inf, math.inf, None)
        if any_case:
            return any_point(program, control)
        return minimize_within(program, [-batch for batch in self.objective], tolerance, control)


def box_at(problem: MinMax, decisions: Interval, move: Floats) -> Interval:
    """The inner program's box with these decisions, and with the adversary's own variables at `move`."""
    inner, size = problem.inner, problem.size
    box = Interval.concatenate([decisions, inner.box[size:]])
    free = size + np.flatnonzero(~defined(inner.definitions, inner.size)[size:])
    box.lo[free] = box.hi[free] = move
    return box


def stays_feasible(problem: MinMax, decisions: Interval, move: Floats) -> bool:
    """Whether `move` is proved feasible on a whole box of decisions, which may be infinite."""
    box = Completion(problem.inner.definitions).enclose(box_at(problem, decisions, move))
    return holds_throughout(problem.inner, box)


class BoxOracle(Oracle):
    """An oracle whose cuts hold on one box of decisions each. A cut is a row of slopes, then a constant."""

    global_cuts = False
    scale: Floats  # a length for each variable of the decision

    def __init__(self, problem: MinMax) -> None:
        self.problem, self.monomials = problem, np.eye(problem.size + 1, problem.size, dtype=np.int64)
        self.empty_at: Floats | None = None  # an allowed decision whose inner set is proved empty

    def minorants(self, presolved: PresolvedProgram, columns: Ints) -> Minorants:
        return BoxMinorants(presolved.width, self.scale, self)

    @abstractmethod
    def tangents(self, decision: Floats) -> Floats:
        """Return at least one linear estimate of the worst case near `decision`. No bound uses them."""

    @abstractmethod
    def below(self, centre: Floats, radius: Floats) -> Floats | None:
        """Return cuts proved to lie below the worst case on a box; None if its inner sets are all empty."""

    def decisions_with(self, rows: Sequence[Constraint], move: Floats | None) -> tuple[Constraint, ...]:
        """Bound the decisions at which `move` meets the rows; if it is None, at which some move does."""
        inner, size = replace(self.problem.inner, outliers=None), self.problem.size
        if move is not None:
            defining = tuple(c for c in inner.constraints if c.defines is not None)
            box = box_at(self.problem, inner.box[:size], move)
            inner = replace(inner, box=box, constraints=defining, balls=())
        root = Root.of(PresolvedProgram(replace(inner, constraints=(*inner.constraints, *rows))))
        axes = polynomial_rows(self.monomials[:size], Interval.of(np.eye(size)))
        return (Constraint(axes, root.box[:size]),) if root.enclose(Control()) else ()


class BoxMinorants(Minorants):
    """An objective that asks its oracle for new cuts on each box. `rows` holds tangents for local search."""

    def __init__(self, width: int, scale: Floats, oracle: BoxOracle) -> None:
        """`scale` has a length for each variable of the decision."""
        self._places = np.append(np.arange(len(scale)), -1)
        super().__init__(width, self._places)
        self._width, self._scale, self._oracle = width, scale, oracle
        self._below = np.zeros((0, len(scale) + 1))

    @property
    def exact(self) -> bool:
        return False

    def _estimate(self, decision: Floats) -> float:
        return float((self._oracle.tangents(decision) @ np.append(decision, 1.0)).max())

    def value(self, columns: Floats) -> float:
        return self._estimate(columns[: len(self._scale)])

    def refine(self, columns: Floats, tolerance: float) -> bool:
        """Keep the tangents here, and a few recent ones that lie below them: they stop a descent's zigzag."""
        size = len(self._scale)
        tangents = np.zeros((len(here := self._oracle.tangents(columns[:size])), self._width + 1))
        tangents[:, self._places] = here
        recent = self.rows[self.rows @ columns < (tangents @ columns).max() - tolerance][-3 * size - 1 :]
        self.rows = np.concatenate([recent, tangents])
        return False

    def relax(self, centre: Floats, radius: Floats, unbounded: Floats) -> tuple[Floats, Floats, float, float]:
        size, known = len(self._scale), Minorants(self._width, self._places)
        below = None if unbounded[:size].any() else self._oracle.below(centre[:size], radius[:size])
        self._below = self._below[:0] if below is None else below
        for row in self._below:
            known.add(Interval.of(row))
        matrix, sides, least, most = known.relax(centre, radius, unbounded)
        if below is None and not unbounded[:size].any():
            return matrix, sides, np.inf, -np.inf
        return (matrix, sides, least, most) if len(known) else (matrix, sides, -np.inf, np.inf)

    def scores(self, point: Floats, centre: Floats, radius: Floats) -> Floats:
        size, scores = len(self._scale), np.zeros(len(point))
        lost = max(
            self._estimate(at) - float((self._below @ np.append(at, 1.0)).max(initial=-np.inf))
            for at in (point[:size], centre[:size])
        )
        shares = np.nan_to_num(radius[:size] / self._scale, posinf=0.0)
        scores[:size] = np.clip(lost, 1e-280, 1e280) * shares / max(shares.sum(), 1e-300)
        return scores
