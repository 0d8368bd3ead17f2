"""Keeps the decision where the objective is defined at every move of the adversary.

That is a semi-infinite constraint, g(x, y) >= 0 for all y. Each move that is found to break it becomes a
constraint on x, so every problem solved is a relaxation and its lower bound holds (Blankenship and Falk,
1976). A decision is returned only with a proof that no move breaks it. One that misses is moved inside.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from threading import Event

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.minimize import minimize_within
from boundfit.program.components import components, restricted
from boundfit.program.definitions import (
    Completion,
    bind_rows,
    defined,
    dependent,
    dependent_constraints,
    determined,
)
from boundfit.program.monomials import polynomial_rows
from boundfit.program.program import Constraint, MinMax, Program
from boundfit.program.reshape import extended, insert_variables, rearranged, with_box
from boundfit.search.control import Control
from boundfit.search.feasible import find_point
from boundfit.search.outcomes import Optimum, Status, Witness

# The most solves, each with new cuts on the domain. More come nearer to a curved edge of the domain.
_ROUNDS = 25
# Radii of the boxes in which an allowed decision is sought, as shares of its size: finer ones lose less.
_STEPS = tuple(10.0**power for power in (-15, -13, -11, -9, -7, -5, -4, -3, -2, -1, 0))
# A decision that is moved inside must clear each cut by this share of how much the cut varies on the box. A
# wider margin succeeds more often, and moves the decision further.
_MARGIN = 0.05
_GRACE = 0.5  # seconds past the time limit for moving a decision inside, without which there is no estimate


def solve_within_domain(
    problem: MinMax,
    control: Control,
    solve: Callable[[MinMax], Optimum],
    worst: Callable[[Witness], float],
    *,
    keep: Callable[[], None] = lambda: None,
) -> Optimum:
    """Solve the problem over the decisions in its domain, by a sequence of relaxations.

    `solve` solves a problem without a domain. `worst` then bounds the worst case at a decision other than the
    one that `solve` returned. `keep` is called when the latest problem solved has given the best decision.
    """
    if not problem.domain:
        found = solve(problem)
        keep()
        return found
    domain, best = Domain(problem), Optimum(Status.LIMIT, -math.inf, math.inf, None)
    point: Floats | None = None
    for _ in range(_ROUNDS):
        sound, known, before = domain.is_relaxation, len(domain.cuts), point
        found = solve(replace(problem, outer=domain.outer(), domain=()))
        point = found.empty_at if found.incumbent is None else found.incumbent.point[: problem.size]
        quiet = with_grace(control)
        settled = point is None or domain.holds(point, quiet)
        if found.incumbent is None or found.status is Status.UNBOUNDED:
            if settled and best.incumbent is None and (sound or found.incumbent is not None):
                keep()
                return found
        else:
            best = replace(best, lower=max(best.lower, found.lower)) if sound else best
            inside = domain.moved_inside(found, worst, quiet)
            if inside.incumbent is not None and (best.incumbent is None or inside.upper < best.upper):
                best = replace(inside, lower=best.lower)
                keep()
            settled |= best.upper <= found.upper + 0.05 * control.gap * abs(found.upper)
        best = best.judged(control.gap)
        if found.status is not Status.SOLVED and best.status is Status.SOLVED:
            best = replace(best, status=Status.LIMIT)
        stalled = len(domain.cuts) == known or np.array_equal(np.asarray(point), np.asarray(before))
        if settled or stalled or best.status is Status.SOLVED or control.expired:
            break
    return best


def with_grace(control: Control) -> Control:
    """Return a control that reports no progress, and has at least `_GRACE` seconds left even if stopped."""
    deadline = time.monotonic() + _GRACE
    if control.stop.is_set():
        return replace(control, deadline=deadline, stop=Event(), progress=None)
    return replace(control, deadline=max(control.deadline, deadline), progress=None)


class Domain:
    """The rows of `problem.domain`, and what is known of the decisions that meet them at every move."""

    def __init__(self, problem: MinMax) -> None:
        self._problem, self._functions = problem, problem.inner.definitions
        inner, size = problem.inner, problem.size
        own = defined(determined(self._functions, np.arange(inner.size) < size), inner.size)
        self._own = own | (np.arange(inner.size) < size)
        self._limits = [c for c in inner.constraints if c.defines is None]
        self._dependent = bool(dependent_constraints(problem))
        mixed = [c for c in problem.domain if not self._own[c.batch.variables].all()]
        plain = [c for c in problem.domain if self._own[c.batch.variables].all()]
        # the outer program already has these rows
        self._given = [self._pinned(plain, inner.box.mid)] if plain else []
        self.cuts: list[Program] = []
        if mixed and not (self._limits or inner.balls):
            ends = (np.where(np.isfinite(end), end, inner.box.mid) for end in (inner.box.lo, inner.box.hi))
            self.cuts = [self._pinned(mixed, end) for end in ends]

    @property
    def is_relaxation(self) -> bool:
        """Whether the cuts hold at all allowed decisions. In a decision-dependent set they may not."""
        return not (self._dependent and self.cuts)

    def outer(self) -> Program:
        return _joined(self._problem.outer, self.cuts, self._problem.size)

    def holds(self, decision: Floats, control: Control) -> bool:
        """Whether the decision is proved to lie in the domain. A move that refutes this becomes a cut.

        Each row g needs g >= its lower end: by its interval enclosure, or else because no move falls short.
        """
        inner = self._problem.inner
        box = Completion(self._functions).enclose(with_box(inner, Interval.of(decision)).box)
        for constraint in self._problem.domain:
            (here,) = bind_rows([constraint], self._own, box)
            lack = here.range.lo - here.batch.enclose(box).lo
            for row in np.argsort(-lack, kind="stable")[: np.count_nonzero(~(lack <= 0))]:
                one = constraint.take(row[None])
                if not here.batch.variables.size or not self._row_holds(one, box, control):
                    return False
        return True

    def _row_holds(self, row: Constraint, box: Interval, control: Control) -> bool:
        """Search for the move that breaks the row most. There is none if that program is empty."""
        inner = self._problem.inner
        *rows, own = bind_rows([*self._needed([*self._limits, row]), *self._limits, row], self._own, box)
        values = own.batch.enclose(box)
        program = replace(inner, box=box, constraints=(*rows, own), outliers=None)
        program = insert_variables(program, Interval(values.lo, np.minimum(values.hi, row.range.lo)))
        value = inner.shared  # the new variable, which is tied to the row's value and minimised
        *others, last = program.constraints
        tie = Constraint(last.batch.plus(-1.0, np.array([value])), Interval.of(np.zeros(1)))
        program = replace(program, constraints=(*others, tie))
        labels = components(program, [])
        kept = labels == labels[value]
        names = tuple(name for name, keep in zip(program.names, kept, strict=False) if keep)
        loss = polynomial_rows(np.eye(len(names), dtype=np.int64)[-1:], Interval.of(np.ones((1, 1))))
        tolerance = 1e-3 * float(np.nan_to_num(row.range.lo - values.lo, posinf=0.0)[0])
        found = minimize_within(replace(restricted(program, kept), names=names), [loss], tolerance, control)
        if found.incumbent is not None:
            move = program.box.mid
            move[kept] = found.incumbent.point
            self.cuts.append(self._pinned([row], np.delete(move, value)))
        return found.status is Status.EMPTY

    def _needed(self, rows: Sequence[Constraint]) -> list[Constraint]:
        """Return the constraints that define the function values which these rows use."""
        used, found = np.zeros(self._problem.inner.size, dtype=bool), list[Constraint]()
        for constraint in rows:
            used[constraint.batch.variables] = True
        for definition in reversed(self._functions):
            if len(chosen := np.flatnonzero(used[definition.variables])):
                used[definition.inputs[chosen]] = True
                found[:0] = [each.take(chosen) for each in self._problem.inner.graph(definition)]
        return found

    def _pinned(self, rows: Sequence[Constraint], move: Floats) -> Program:
        """Return the set of decisions, with their function values, that meet the rows at this move."""
        inner, size = self._problem.inner, self._problem.size
        known = ~dependent(self._functions, np.arange(inner.size) < size)
        values = Completion(self._functions).enclose(move)
        constraints = bind_rows([*self._needed(rows), *rows], known, values)
        used = np.unique(np.concatenate([np.arange(size), *(c.batch.variables.ravel() for c in constraints)]))
        names = tuple(inner.names[variable] for variable in used[used < inner.shared])
        return rearranged(Program(inner.names, inner.box, constraints), names, used)

    def moved_inside(self, found: Optimum, worst: Callable[[Witness], float], control: Control) -> Optimum:
        """The outcome with each of its decisions proved to lie in the domain, or replaced by one that is."""
        points: list[tuple[Witness, float]] = []
        for point in found.minimizers or filter(None, [found.incumbent]):
            if self.holds(point.point[: self._problem.size], control):
                points.append((point, found.upper))
            elif (near := self.near(point.point, control)) is not None:
                points.append((near, worst(near)))
            if not points:
                return replace(found, upper=math.inf, incumbent=None, minimizers=())
        best, upper = points[0]
        cutoff = upper + max(control.gap * abs(upper), found.floor)
        others = tuple(point for point, value in points if found.minimizers and value <= cutoff)
        return replace(found, upper=upper, incumbent=best, minimizers=others)

    def near(self, point: Floats, control: Control) -> Witness | None:
        """Find a decision in the domain, in ever larger boxes about a point of the outer program."""
        outer, size = self._problem.outer, self._problem.size
        decision, ranges = point[:size], outer.box[:size]
        lengths = np.maximum(np.abs(decision), np.minimum(ranges.hi - ranges.lo, 1.0))
        radii = [step * np.abs(decision) for step in _STEPS[:3]] * bool((lengths > np.abs(decision)).any())
        for radius in (*radii, *(step * lengths for step in _STEPS)):
            if control.expired:
                break
            box = ranges.intersect(Interval.between(-radius, radius) + decision)
            cuts = [_stricter(cut, box) for cut in (*self._given, *self.cuts)]
            program = _joined(with_box(outer, box), cuts, size)
            near = find_point(program, control, start=point[: outer.shared])
            if near is not None and self.holds(near.point[:size], control):
                return near
        return None


def _stricter(cut: Program, decisions: Interval) -> Program:
    """Return the cut with a margin on each row, in proportion to how much the row varies on the box."""
    box = Completion(cut.definitions).enclose(with_box(cut, decisions).box)

    def raised(row: Constraint) -> Constraint:
        values = row.batch.enclose(box)
        margin = _MARGIN * np.nan_to_num(values.hi - values.lo, posinf=0.0)
        return replace(row, range=Interval.between(row.range.lo + margin, row.range.hi))

    return replace(cut, constraints=tuple(raised(c) if c.defines is None else c for c in cut.constraints))


def _joined(program: Program, others: Sequence[Program], size: int) -> Program:
    """The program with the rows of others, which have their first `size` variables in common with it."""
    for other in others:
        longer = insert_variables(program, other.box[size : other.shared])
        local = other.box[other.shared :]
        index = np.r_[:size, program.shared : longer.shared, longer.size : longer.size + len(local)]
        rows = (c.renumber(index) for c in other.constraints)
        program = extended(longer, local, rows)
    return program
