"""The Euclidean Chebyshev centre of a polytope: the middle of the least ball around its vertices.

For weights w on feasible points, with the mean m, no centre has a squared radius below the sum of w |x -
m|^2. That is the lower bound, and m is the estimate, which lies in the polytope. The upper bound is that of
`solvers.farthest`, whose boxes are searched in batches.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.arith.norms import norm_above
from boundfit.search.control import Control
from boundfit.search.facets import facets, whole_polytope
from boundfit.search.outcomes import Optimum, Status
from boundfit.search.ranges import Ends
from boundfit.search.workers import Workers
from boundfit.solvers.farthest import bisect_norm, ellipsoid_bound
from boundfit.solvers.lp import LinearProgram, maximise

# Work is counted in estimated seconds on one core (`_lp_seconds`), never by the clock. Larger caps close more
# gaps, and take longer.
_ASCENT_SECONDS = 2.0  # for one round's search for far vertices
_SECONDS_WITHOUT_GAIN = 2.0  # for a branch and bound that has not yet lowered the upper bound
_MOST_SECONDS = 120.0  # for one that has lowered it
_PIECE_SECONDS = 0.4  # for one task of a worker
_PIECES = 8  # tasks into which each batch of boxes is divided
_ROUNDS = 100  # the most rounds of moving the centre and bounding its radius
_STEPS = 5000  # the most exchanges of weight in one update of the ball
# With up to this many variables, redundant rows are removed before the search. That costs a linear program
# for each row.
_FEW_COLUMNS = 14


def enclosing_ball(ends: Ends, control: Control) -> Optimum | None:
    """Find the Euclidean centre of a linear program's set. Return None if its points fail the check.

    `ends` must already be solved for all the variables. Only rounding makes the check fail.
    """
    root, whole = ends.root, whole_polytope(ends.root)
    size, local = len(whole.lo), root.local_search()
    polytope = whole.take(facets(whole, control)) if 4 < size <= _FEW_COLUMNS else whole
    ball = _Ball(np.array([each.point[:size] for each in ends.points]), control.gap)
    best = Optimum(Status.LIMIT, 0.0, math.inf, None)
    for _ in range(_ROUNDS):
        ball.grow(polytope, control)
        points, weights = ball.points[ball.weights > 0], ball.weights[ball.weights > 0]
        points = points + 1e-9 * (ball.centre - points)
        checked = [local.check(root.start(each), root.node.fixings) for each in (*points, ball.centre)]
        if checked[-1] is None or None in checked:
            return None if best.incumbent is None else best
        lower, shifted = max(best.lower, _spread(points, weights, ball.centre)), _about(polytope, ball.centre)
        upper = norm_above(Interval(shifted.lo, shifted.hi), 2)
        upper = min(upper, ellipsoid_bound(_about(whole, ball.centre))) if size > 4 else upper
        upper, farther = _bisect(shifted, lower / (1 - 0.99 * control.gap), upper, control)
        if upper < best.upper:
            best = replace(best, upper=upper, incumbent=checked[-1].witness(root.presolved))
        best = replace(best, lower=lower).judged(control.gap)
        if farther is None or best.status is Status.SOLVED or control.expired:
            break
        ball.add(farther[None] + ball.centre)
    return best


def least_radius(points: Floats, gap: float) -> float:
    """A lower bound on the radius of any ball around the points."""
    ball = _Ball(points, gap)
    return _spread(ball.points, ball.weights, ball.centre)


def _spread(points: Floats, weights: Floats, near: Floats) -> float:
    """Return a lower bound on the root of the points' weighted variance.

    The variance is the mean square distance from `near`, less the mean's square distance from it.
    """
    moves, shares = Interval.of(points) - near, Interval.of(weights) / Interval.of(weights).sum()
    variance = ((moves**2).sum(axis=1) * shares).sum() - ((moves * shares[:, None]).sum(axis=0) ** 2).sum()
    return float(Interval.of(max(float(variance.lo), 0.0)).root(2).lo)


def _about(program: LinearProgram, centre: Floats) -> LinearProgram:
    """Return a polytope that holds x - centre for every point x of this one."""
    box, moved = Interval(program.lo, program.hi) - centre, (Interval.of(program.matrix) * centre).sum(axis=1)
    return LinearProgram(program.matrix, (Interval.of(program.limits) - moved).hi, box.lo, box.hi)


def _lp_seconds(program: LinearProgram) -> float:
    """Estimate the seconds that one linear program on this polytope takes."""
    (count, size) = program.matrix.shape
    return float(1e-5 + 4e-10 * size**2 * (count + size**2))


class _Ball:
    """The least ball around the vertices found so far. It only guides."""

    def __init__(self, points: Floats, gap: float) -> None:
        self._gap, self._random = gap, np.random.default_rng(0)
        self.points, self.weights, self.centre = points[:1], np.ones(1), points[0]
        self.add(points)

    def _squares(self, points: Floats) -> Floats:
        return np.asarray(((points - self.centre) ** 2).sum(axis=1))

    def add(self, points: Floats) -> None:
        """Add these points, and update the ball.

        Weight moves from the nearest point that has some to the farthest, until they are about as far.
        """
        squares = self._squares(self.points)
        kept = (self.weights > 0) | (squares > 0.9 * squares.max())
        self.points = np.vstack([self.points[kept], points])
        weights = self.weights = np.append(self.weights[kept], np.zeros(len(points)))
        moves = self.points - self.centre
        squares = (moves**2).sum(axis=1)
        for _ in range(_STEPS):
            far, near = squares.argmax(), np.where(weights > 0, squares, np.inf).argmin()
            if not (excess := squares[far] - squares[near]) > 0.02 * self._gap * squares[far]:
                break
            edge = moves[far] - moves[near]
            step, mean = min(0.5 * excess / (edge @ edge), weights[near]), weights @ moves
            weights[far], weights[near] = weights[far] + step, weights[near] - step
            squares += step * ((2 * mean + step * edge) @ edge - 2 * moves @ edge)
        self.centre = (self.centre + weights @ moves).clip(self.points.min(axis=0), self.points.max(axis=0))

    def grow(self, polytope: LinearProgram, control: Control) -> None:
        """Climb from vertex to vertex, from known points and random directions, until that finds no more."""
        size, cost, spent, failures = len(self.centre), 3 * _lp_seconds(polytope), 0.0, 0
        count = min(2 * size**2, int(0.05 * _ASCENT_SECONDS / cost) + 4)
        while failures < 1 + size // 4 and spent < _ASCENT_SECONDS and not control.expired:
            radius, starts = self._squares(self.points).max(), self.points[self.weights > 0][-count:]
            directions, found = (
                np.vstack([starts - self.centre, self._random.normal(size=(count, size))]),
                list[Floats](),
            )
            while len(directions) and len(found) < 8 and spent < _ASCENT_SECONDS:
                found.append(points := maximise(polytope, directions)[1])
                moves, spent = points - self.centre, spent + cost * len(points)
                directions = moves[(np.abs(moves - directions) > 1e-9 * math.sqrt(radius)).any(axis=1)]
            squares = self._squares(points := np.vstack(found))
            failures = 0 if squares.max() > (1 + 0.1 * self._gap) * radius else failures + 1
            self.add(np.unique(points[squares > 0.9 * radius], axis=0))
            control.report("looking for far vertices")


def _piece(
    program: LinearProgram, work: tuple[Floats, float, int], control: Control
) -> tuple[Floats, int, Floats]:
    (boxes, cutoff, visits), point = work, np.zeros(len(program.lo))
    return *bisect_norm(
        program.matrix, program.limits, boxes, cutoff, visits * (not control.expired), point
    ), point


def _bisect(
    program: LinearProgram, goal: float, upper: float, control: Control
) -> tuple[float, Floats | None]:
    """Lower the bound `upper` on the norm toward `goal`, by branch and bound.

    Also returns a vertex whose norm exceeds the goal, if finding one ended the search.
    """
    boxes, cutoff, cost, made = (
        np.array([[*program.lo, *program.hi, np.inf]]),
        goal**2,
        _lp_seconds(program),
        0,
    )
    farther, first = None, upper
    with Workers(program, control) as workers:
        while len(boxes) and upper > goal and farther is None and not control.expired:
            if made * cost > (_SECONDS_WITHOUT_GAIN if upper == first else _MOST_SECONDS):
                break
            visits = min(int(_PIECE_SECONDS / cost) + 1, 64 + made // (2 * _PIECES))
            chosen, boxes = np.split(
                boxes[np.argsort(-boxes[:, -1], kind="stable")], [_PIECES * (1 + visits // 30)]
            )
            pieces: Sequence[Floats] = [
                chosen[k::_PIECES][::-1].copy() for k in range(min(_PIECES, len(chosen)))
            ]
            found = workers.map(_piece, [(piece, cutoff, visits) for piece in pieces])
            boxes, made = (
                np.vstack([boxes, *(each[0] for each in found)]),
                made + sum(each[1] for each in found),
            )
            farther = next((each[2] for each in found if each[2] @ each[2] > cutoff), None)
            upper = min(upper, float(Interval.of(boxes[:, -1].max(initial=cutoff)).root(2).hi))
            control.report("closing the gap", 1 - goal * (1 - control.gap) / upper, made)
    return upper, farther
