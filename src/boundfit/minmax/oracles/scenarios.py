"""The oracle of a game on a fixed set Y: each move y in Y gives the cut f(x, y) <= max over Y of f(x, .).

A move that is feasible only to a tolerance proves nothing. So it is replaced by a box that is proved to hold
a feasible one, and the coefficients of the cut are enclosed over that box.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.minimize import minimize_within
from boundfit.minmax.oracle import Oracle, at_most
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import Completion
from boundfit.program.monomials import Monomials, bind, polynomial_rows, substitute
from boundfit.program.program import Constraint, MinMax, Program
from boundfit.search.control import Control
from boundfit.search.feasible import descend
from boundfit.search.outcomes import Status

_ASCENTS = 2  # known moves from which `local_solve` climbs: more find more peaks, at a local search each
# The worst case counts as flat once it is the same at the last _PLATEAU decisions, and more than _MANY moves
# are known. Larger values notice that later.
_PLATEAU = 4
_MANY = 8
_BRIEF_SECONDS = 2.0  # the longest that a search may delay the run, if its outcome helps but is not needed


class PlateauError(Exception):
    """The worst case is the same at many decisions, so each of them would need a move of its own."""


class Scenarios(Oracle):
    """Makes a cut of each move found. `inner` is the adversary's set alone, and `first` is a point of it."""

    detects_plateau = False
    """Whether `global_solve` may raise `PlateauError`."""

    def __init__(
        self, problem: MinMax, inner: Program, first: Floats, completion: Completion, control: Control
    ) -> None:
        self._objective, self._inner, self._completion = problem.objective, inner, completion
        self._basis = Monomials(problem.objective, problem.size)
        self._terms = [self._basis.of_terms(batch) for batch in problem.objective]
        self.monomials = self._basis.powers
        self._points: list[Floats] = []
        self._worst: dict[bytes, float] = {}  # the bound on the worst case at each decision that was solved
        self._known = Interval.of(np.zeros((0, len(self._basis))))
        self._add(first, enclose_move(inner, first) or hull(inner, control))

    def _learn(self, point: Floats) -> None:
        if (move := enclose_move(self._inner, point)) is not None:
            self._add(point, move)

    def _add(self, point: Floats, move: Interval) -> None:
        """Keep a cut that holds for every move in a box, one of which is feasible."""
        size, row = self._basis.size, Interval.of(np.zeros(len(self._basis))).copy()
        full = Interval.concatenate([Interval.of(np.zeros(size)), move])
        for batch in (bind(each, np.arange(len(full)) >= size, full) for each in self._objective):
            monomials = self._basis.of_terms(batch)
            total = row[monomials] + batch.coefficients.sum(axis=0)
            row.lo[monomials], row.hi[monomials] = total.lo, total.hi
        if row.finite.all() or not self._points:
            self._points.append(point)
            self._known = Interval.concatenate([self._known, row[None]])

    def _loss(self, values: Interval) -> list[PolynomialBatch]:
        """Minus the objective, in the adversary's variables."""
        size = self._basis.size
        return [
            substitute(batch, size, -values[monomials]).renumber(np.arange(-size, self._inner.size))
            for batch, monomials in zip(self._objective, self._terms, strict=True)
        ]

    def cut(self, values: Floats) -> Interval:
        return self._known[(self._known.lo @ values).argmax()]

    def local_solve(self, decision: Floats, tolerance: float, control: Control) -> bool:
        values = self._basis.values(decision)
        before, loss = self._known.lo @ values, self._loss(Interval.of(values))
        if not all(batch.coefficients.finite.all() for batch in loss):
            return False
        for index in np.argsort(-before, kind="stable")[:_ASCENTS]:
            found = descend(self._inner, loss, control, start=self._points[index])
            if found is not None:
                gain = -sum(float(batch.evaluate(found.point).sum()) for batch in loss) - before[index]
                if gain > 0.1 * tolerance:
                    self._learn(found.point)
        return bool((self._known.lo @ values).max() > before.max() + tolerance)

    def global_solve(self, decision: Floats, tolerance: float, control: Control) -> float:
        loss = self._loss(self._basis.enclose(self._completion.enclose(decision)))
        if not all(batch.coefficients.finite.all() for batch in loss):
            return math.inf
        found = minimize_within(self._inner, loss, tolerance, control)
        if found.incumbent is not None:
            self._learn(found.incumbent.point)
        self.floor, self._worst[decision.tobytes()] = found.resolution, -found.lower
        level = np.array(list(self._worst.values())[-_PLATEAU:])
        if (
            self.detects_plateau
            and len(level) == _PLATEAU
            and np.ptp(level) < tolerance
            and len(self._points) > _MANY
        ):
            raise PlateauError
        return -found.lower if found.lower < math.inf else math.inf

    def sublevel_set(self, level: float) -> tuple[Constraint, ...]:
        return (at_most(polynomial_rows(self.monomials, self._known), level),)


def for_optional_search(control: Control, seconds: float = _BRIEF_SECONDS) -> Control:
    """Return a control with at most `seconds` and no progress reports, for a search that is optional."""
    return replace(control, deadline=min(control.deadline, time.monotonic() + seconds), progress=None)


def hull(program: Program, control: Control) -> Interval:
    """A box that holds the set's shared variables, after a short search."""
    from boundfit.search.ranges import ranges

    found = ranges(program, replace(for_optional_search(control), gap=0.1), range(program.shared))
    return program.box[: program.shared] if found.status is Status.EMPTY else found.outer


def holds_throughout(program: Program, box: Interval) -> bool:
    """Whether the enclosure on `box` of each row that defines no function lies within the row's range."""
    rows = ((c.batch.enclose(box), c.range) for c in program.constraints if c.defines is None)
    return all((sides.contains(values.lo) & sides.contains(values.hi)).all() for values, sides in rows)


def enclose_move(program: Program, point: Floats) -> Interval | None:
    """Return a box near the point that is proved to hold a feasible point, or None if there is no proof.

    The program must have no local variables. Function values are worked out again.
    """
    completion = Completion(program.definitions)
    box = completion.enclose(point)
    if holds_throughout(program, box):
        return box
    from boundfit.minmax.dependent.decision_rules import DecisionRules

    nothing = Interval.of(np.zeros(0))
    rules = DecisionRules(MinMax(Program((), nothing), program, 0, ()), nothing, point)
    near = rules.enclose(point[rules.evaluate.free])
    if near is None:
        return None
    box.lo[rules.evaluate.free], box.hi[rules.evaluate.free] = near.lo, near.hi
    return completion.enclose(box)
