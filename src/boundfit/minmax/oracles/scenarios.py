"""The adversary of a general game on a fixed set. Each of its points turns the objective into a minorant."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.exchange import exchange
from boundfit.minmax.oracle import Certain
from boundfit.minmax.oracles.moves import enclose_move, hull
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import Completion
from boundfit.program.monomials import Monomials, bind, polynomial_rows, substitute
from boundfit.program.program import Constraint, MinMax, Program
from boundfit.search.control import Control
from boundfit.search.feasible import descend, find_point
from boundfit.search.outcomes import Optimum, Status

_ASCENTS = 2  # known points from which `explore` climbs
_GAP_SHARE = 0.25


def minimize_within(
    program: Program, loss: Sequence[PolynomialBatch], tolerance: float, control: Control
) -> Optimum:
    """A quiet global minimisation, to `tolerance` or to a share of the gap."""
    inner = replace(control, gap=_GAP_SHARE * control.gap, progress=None)
    return exchange(program, program.shared, Certain(loss, program.shared), inner, enough=tolerance)


def any_point(program: Program, control: Control) -> Optimum:
    """A point of the program, or the proof that it has none."""
    found = find_point(program, control)
    if found is not None:
        return Optimum(Status.SOLVED, 0.0, 0.0, found)
    return minimize_within(program, (), 1.0, control)


class Scenarios:
    """`inner` is the adversary's set, without the decision, and `first` is a point of it."""

    least = -math.inf

    def __init__(
        self, problem: MinMax, inner: Program, first: Floats, completion: Completion, control: Control
    ) -> None:
        self._objective, self._inner, self._completion = problem.objective, inner, completion
        self._basis = Monomials(problem.objective, problem.size)
        self._terms = [self._basis.of_terms(batch) for batch in problem.objective]
        self.monomials = self._basis.powers
        self.floor = 0.0
        self._points: list[Floats] = []
        self._known = Interval.of(np.zeros((0, len(self._basis))))
        self._add(first, enclose_move(inner, first) or hull(inner, control))

    def _learn(self, point: Floats) -> None:
        if (move := enclose_move(self._inner, point)) is not None:
            self._add(point, move)

    def _add(self, point: Floats, move: Interval) -> None:
        """Keep a minorant that holds for every move in a box, one of which is feasible."""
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

    def respond(self, values: Floats) -> Interval:
        return self._known[(self._known.lo @ values).argmax()]

    def explore(self, decision: Floats, tolerance: float, control: Control) -> bool:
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

    def prove(self, decision: Floats, tolerance: float, control: Control) -> float:
        loss = self._loss(self._basis.enclose(self._completion.enclose(decision)))
        if not all(batch.coefficients.finite.all() for batch in loss):
            return math.inf
        found = minimize_within(self._inner, loss, tolerance, control)
        if found.incumbent is not None:
            self._learn(found.incumbent.point)
        self.floor = found.resolution
        return -found.lower if found.lower < math.inf else math.inf

    def confine(self, level: float) -> tuple[Constraint, ...]:
        sides = Interval.between(-math.inf, level).broadcast((len(self._known),))
        return (Constraint(polynomial_rows(self.monomials, self._known), sides),)
