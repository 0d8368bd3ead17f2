"""The paper's outer box R_theta of the set M (section III-A), and finite ranges for the adversary.

The paper takes them from moment relaxations; here branch and bound proves them. If M is unbounded, the box
holds a sublevel set of the worst case, and so a best decision.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.propagation import contract_box
from boundfit.errors import InputError
from boundfit.minmax.oracle import at_most
from boundfit.minmax.oracles.scenarios import for_optional_search
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import Promotion, defined
from boundfit.program.monomials import bind, summed
from boundfit.program.program import Constraint, Distance, MinMax, Program
from boundfit.program.reshape import with_box
from boundfit.search.control import Control, share
from boundfit.search.feasible import descend, find_point
from boundfit.search.outcomes import Optimum, Ranges, Status, Witness
from boundfit.search.ranges import ranges

# The box may be this share too wide. Such a box is quick to find, and loosens the polynomial little.
_LOOSE_GAP = 0.02
# The most rounds of bounding an unbounded set by a sublevel set. Each may shrink the box, and searches for
# all its ranges.
_CONFINEMENTS = 4
# Time for all those searches, on a set that may have no bound. More may find a bound, but delay the error.
_CONFINING_SECONDS = 60.0


@dataclass(frozen=True, eq=False)
class Setting:
    """The problem on finite boxes, with the points found on the way."""

    problem: MinMax  # rows with a variable that stays unbounded are left out, so the sets may be larger
    decisions: list[Witness]  # of the original outer program
    moves: list[Witness]  # of the original inner program


def enclose(problem: MinMax, control: Control) -> Setting | Optimum:
    """Return the problem on finite boxes.

    If a set is empty or unbounded, or the time ran out, return the final answer instead.
    """
    size, control = problem.size, replace(control, gap=max(control.gap, _LOOSE_GAP), progress=None)
    found = ranges(problem.outer, share(control, 0.3), range(size))
    if found.status == Status.EMPTY:
        return Optimum(Status.EMPTY, math.inf, math.inf, None)
    decisions, box = _witnesses(found), found.outer
    if not box.finite.all() and len((promotion := Promotion.of(problem)).added):
        # A function of the decision has no bound until the decision has one, so they are confined together.
        both = enclose(promotion.problem, control)
        if isinstance(both, Optimum):
            return replace(both, empty_at=None if both.empty_at is None else both.empty_at[:size])
        box = both.problem.outer.box[:size]
        decisions = [replace(each, point=np.delete(each.point, promotion.added)) for each in both.decisions]
    inner = with_box(problem.inner, box)
    named = {v for f in problem.objective for v in f.variables[:1].ravel().tolist()}
    chosen = sorted(v for v in named if size <= v < inner.shared)
    spans = ranges(inner, share(control, 0.3), chosen) if chosen else None
    if spans is not None and spans.status == Status.UNBOUNDED and isinstance(problem.kind, Distance):
        direction = None if spans.direction is None else spans.direction[problem.kind.targets]
        return Optimum(Status.UNBOUNDED, math.inf, math.inf, None, direction=direction)
    contracted = None
    if spans is None or spans.status != Status.EMPTY:
        contracted = contract_box(inner if spans is None else with_box(inner, spans.outer, chosen))
    if contracted is None:
        where = decisions[0].point[:size] if decisions and problem.norm is None else None
        return Optimum(Status.EMPTY, math.inf, math.inf, None, empty_at=where)
    inner, moves = with_box(replace(inner, box=contracted), box), _witnesses(spans)
    used = (np.unique(f.variables[~inner.box.finite[f.variables]]) for f in problem.objective)
    loose = [variable for each in used for variable in each if variable >= size]
    if not loose and not box.finite.all() and decisions:
        box, decisions = _confine(replace(problem, inner=inner), decisions[0], control)
    if loose or not box.finite.all():
        cut_short = Status.LIMIT in (found.status, spans and spans.status)
        if control.expired or (cut_short and control.deadline < math.inf):
            return Optimum(Status.LIMIT, -math.inf, math.inf, None)
        raise _unbounded(inner, loose or np.flatnonzero(~box.finite).tolist())
    outer = with_box(problem.outer, box)
    outer = replace(outer, box=contract_box(outer) or outer.box)
    outer, inner = (_finite(with_box(program, box)) for program in (outer, inner))
    return Setting(replace(problem, outer=outer, inner=inner), decisions, moves)


def against(problem: MinMax, move: Interval) -> list[PolynomialBatch]:
    """The objective's rows in the decision alone, when the adversary plays within `move`."""
    return [bind(batch, np.arange(problem.inner.size) >= problem.size, move) for batch in problem.objective]


def _witnesses(found: Ranges | None) -> list[Witness]:
    points = (*found.lowest, *found.highest) if found else ()
    return list({id(point): point for point in points if point is not None}.values())


def _finite(program: Program) -> Program:
    """Return the program without the rows that name an unbounded variable, and with that variable at 0."""
    finite = program.box.finite
    if finite.all():
        return program
    kept = [(c, np.flatnonzero(finite[c.batch.variables].all(axis=1))) for c in program.constraints]
    constraints = tuple(
        Constraint(c.batch.take(rows), c.range[rows], c.label) for c, rows in kept if len(rows)
    )
    finite = finite.copy()
    for ball in program.balls:
        finite[ball.variables] = True  # the ball bounds them
    box = Interval(np.where(finite, program.box.lo, 0.0), np.where(finite, program.box.hi, 0.0))
    return replace(program, box=box, constraints=constraints)


def _unbounded(inner: Program, variables: Sequence[int]) -> InputError:
    sources = np.isin(np.arange(inner.size), variables)
    functions = inner.definitions
    for definition in reversed(functions):  # name what a function's value comes from
        sources[definition.inputs[sources[definition.variables]]] = True
    free = np.flatnonzero(sources & ~inner.box.finite & ~defined(functions, inner.size))
    names = ", ".join(dict.fromkeys(inner.names[v] if v < inner.shared else "a signal" for v in free))
    names = names or "the value of a function"
    return InputError(
        f"the two-stage method needs bounded sets, and found no bound on {names}: "
        'state a finite range, or use `method="auto"`'
    )


def _confine(problem: MinMax, start: Witness, control: Control) -> tuple[Interval, list[Witness]]:
    """For an unbounded outer set, a box that holds a best decision, and points in it. It may be infinite."""
    outer, size = problem.outer, problem.size
    if isinstance(problem.kind, Distance) and not outer.constraints:
        # Moving a coordinate towards the range of its target shortens every distance.
        targets, prior = problem.inner.box[problem.kind.targets], outer.box[:size]
        box = Interval(np.clip(targets.lo, prior.lo, prior.hi), np.clip(targets.hi, prior.lo, prior.hi))
        return box, [Witness(np.concatenate([box.mid, start.point[size:]]))]
    fixed_set = not problem.inner_uses_decision
    move = find_point(problem.inner, control, start=start.point[:size], fixed=size) if fixed_set else None
    if move is None:
        return problem.inner.box[:size], [start]
    limited = for_optional_search(control, _CONFINING_SECONDS)
    box, points, origin = problem.inner.box[:size], [start], start.point
    for _ in range(_CONFINEMENTS):  # a descent may stick where it starts, as at the foot of a root
        rows, start = _sublevel_set(problem, move.point, start, origin, control)
        within = with_box(replace(outer, constraints=(*outer.constraints, *rows)), box)
        found = ranges(within, limited, range(size))
        if found.status == Status.EMPTY:
            break
        widths, box, points = box.hi - box.lo, found.outer, [start, *_witnesses(found)]
        if not (box.hi - box.lo < 0.5 * widths).any():
            break
        origin = np.concatenate([box.mid, start.point[size:]])
    return box, points


def _sublevel_set(
    problem: MinMax, move: Floats, start: Witness, origin: Floats, control: Control
) -> tuple[list[Constraint], Witness]:
    """Constraints that every best decision x meets, and the good decision g that they come from.

    They say f(x, move) <= J(x) <= J(g) <= `level`, an interval bound over the inner box with 5% to spare.
    """
    rows, norm = against(problem, Interval.of(move)), problem.norm
    total = summed(rows if norm is None else [batch.times(batch) for batch in rows], problem.size)
    found = descend(problem.outer, [total], control, start=origin)
    good = min(start, found or start, key=lambda each: float(total.evaluate(each.point)[0]))
    box = with_box(problem.inner, Interval.of(good.point[: problem.size])).box
    values = Interval.concatenate([batch.enclose(box) for batch in problem.objective])
    if norm is None:
        # Room above a minimum keeps the box from shrinking to a point.
        level = float(values.sum().hi)
        level += 0.05 * max(abs(level), min(float(batch.coefficients.mag.min()) for batch in rows))
        return [at_most(total, level)], good
    level = 1.05 * float(np.linalg.norm(values.mag, norm))
    squares = level**2 * len(values) ** max(1 - 2 / norm, 0.0)  # by Hoelder's inequality
    return [*(at_most(batch, level, absolute=True) for batch in rows), at_most(total, squares)], good
