"""Covers the points of a tape with simplices of the coefficients that multiply noise.

Objectives that are linear in the equation's variables are bounded on each simplex, and so is the factor on
the error bounds. For other objectives, the simplices only say where the feasible points are. The invariant
is that of `search.maxima`. A simplex is held as the exact barycentric coordinates of its vertices in the
first one, so its two halves cover it exactly. With outliers, each simplex also has `search.holes`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval, up
from boundfit.arith.taylor import CENTRE, ERROR, FIRST, HIGH, LOW, REST, SECOND, SLOPES
from boundfit.contractors.cells import Aims
from boundfit.contractors.overlap import Simplices
from boundfit.contractors.vertices import VertexRelaxation
from boundfit.program.tape import ONCE, Bilinear, Tape
from boundfit.search.control import Control
from boundfit.search.holes import first_holes, narrower
from boundfit.search.visits import Layout
from boundfit.search.workers import Workers
from boundfit.solvers.responses import responses

_LINEAR = 1e-9  # an output counts as linear in the variables if the rest is below this share of its range
_BATCH_EFFORT, _PIECES = 0.15, 8  # see `search.maxima`
_FINEST = 2.0**-50  # barycentric coordinates stay multiples of this, so that their means are exact
# A simplex is *small* if the gain of `contractors.observer` is below this on it. Taylor models then work on
# it.
_SMALL = 0.3
_ROUND = 3.0  # without objectives, a simplex with a smaller gain than this is split across its longest edge


class _Cells(NamedTuple):
    shares: Floats  # (cells, vertices, vertices)
    bounds: Floats  # of each objective; -inf if it is closed
    gains: Floats  # 0 if the simplex cannot be split
    holes: Ints  # (cells, outliers, 2)

    def take(self, chosen: Bools | Ints | slice) -> _Cells:
        return _Cells._make(each[chosen] for each in self)


class _Goal(NamedTuple):
    """What a worker needs to visit simplices."""

    relaxation: VertexRelaxation
    objectives: Floats  # rows in (1, variables), or none
    of_factor: bool  # whether the one objective is the negative of the factor
    cutoffs: Floats
    units: Floats


class Candidate(NamedTuple):
    """A relaxed solution, from which a local search for an objective may start."""

    objective: int
    values: Floats  # of the variables
    outliers: Sequence[int] = ()  # the times of those that are located


class Cover:
    def __init__(self, tape: Tape, layout: Layout, outputs: Ints, signs: Floats) -> None:
        assert tape.bilinear is not None
        self._equation, out, rows = tape.bilinear, layout.on_root, tape.rows
        self._box = Interval(out[self._equation.variables, LOW], out[self._equation.variables, HIGH])
        scaled = self._equation.scaled.mag.any()
        self._most_factor = float(out[rows.factor, HIGH]) if scaled else 0.0
        self._of_factor = bool(scaled and outputs.tolist() == [rows.factor] and signs[0] < 0)
        constant = np.isin(rows.outputs, tape.arrays.steps[tape.arrays.steps[:, 1] == ONCE[0], 3])
        own = np.flatnonzero(constant & (rows.slopes == 0) & (rows.groups < 0) & np.isfinite(rows.limits))
        cuts, linear = _linear_rows(self._equation, layout, rows.outputs[own], -rows.signs[own])
        cuts[:, 0] = up(cuts[:, 0] + rows.limits[own])
        self._cuts, (objectives, linear) = cuts[linear], _linear_rows(self._equation, layout, outputs, signs)
        linear &= np.isin(outputs, tape.arrays.steps[tape.arrays.steps[:, 1] == ONCE[0], 3])
        self._objectives = objectives if linear.all() else objectives[:0]
        self.bounds_objectives = self._of_factor or bool(linear.all())
        self._relaxation: VertexRelaxation | None = None
        size, count = self._equation.coefficients.shape[2], len(outputs) if self.bounds_objectives else 1
        holes = first_holes(self._equation)[None]
        self._cells = _Cells(np.eye(size)[None], np.full((1, count), np.inf), np.full(1, np.inf), holes)
        self.closed = np.full(count, -np.inf)
        """Holds for each objective on all that has left the cover."""
        self.visits, self.effort, self._per_visit = 0, 0.0, _BATCH_EFFORT / _PIECES

    @property
    def usable(self) -> bool:
        return bool(self._box.finite.all() and (self._box.lo <= self._box.hi).all())

    @property
    def outer(self) -> Floats:
        return np.asarray(np.maximum(self.closed, self._cells.bounds.max(axis=0, initial=-np.inf)))

    def __len__(self) -> int:
        return len(self._cells.bounds)

    @property
    def share(self) -> float:
        """The share of a search's effort that the cover should get now.

        The cells of the tape get the rest.
        """
        gains = self._cells.gains
        if not (gains > (0.0 if self.bounds_objectives else _SMALL)).any():
            return 0.0
        if self.bounds_objectives:
            return 1.0 if np.median(gains) > _SMALL else 0.5
        return 0.7 if np.median(gains) > _ROUND else 0.1

    def finer_than(self, gain: float) -> int:
        """On how many simplices the model changes by less than this share."""
        return int(np.count_nonzero(self._cells.gains < gain))

    @property
    def simplices(self) -> Simplices | None:
        if self._relaxation is None:
            return None
        vertices, blur = (
            self._relaxation.vertices(self._cells.shares)[..., 1:].copy(),
            self._relaxation.blur[1:],
        )
        bounds = self._cells.bounds if self.bounds_objectives else self._cells.bounds[:, :0].copy()
        return Simplices(self._equation.variables[: len(blur)], vertices, blur, bounds)

    def settle(self, aims: Aims) -> None:
        """Put aside the bounds that are below the cutoffs."""
        bounds = self._cells.bounds
        settled = bounds <= (aims.cutoffs if self.bounds_objectives else -np.inf)
        self.closed = np.maximum(self.closed, bounds.max(axis=0, where=settled, initial=-np.inf))
        bounds[settled] = -np.inf
        self._cells = self._cells.take(np.flatnonzero(~settled.all(axis=1)))

    def refine(self, aims: Aims, workers: Workers[Layout]) -> list[Candidate]:
        """Visit and split a batch of the simplices that matter most. Returns the best candidates first."""
        factor = (
            float(np.clip(-aims.cutoffs[0], 0.0, self._most_factor)) if self._of_factor else self._most_factor
        )
        if self._relaxation is None or self._relaxation.factor != factor:
            self._relaxation = VertexRelaxation(self._equation, self._box, self._cuts, factor)
        cells, goal = (
            self._cells,
            _Goal(self._relaxation, self._objectives, self._of_factor, aims.cutoffs, aims.units),
        )
        ready = np.flatnonzero(cells.gains > (0.0 if self.bounds_objectives else _SMALL))
        count = min(max(len(ready) // 2, 16), max(int(_BATCH_EFFORT / self._per_visit), _PIECES))
        chosen = ready[np.argsort(-self._priorities(cells.take(ready), aims), kind="stable")[:count]]
        pieces = [cells.take(chosen[k::_PIECES]) for k in range(min(len(chosen), _PIECES))]
        found = workers.map(_visit, [(goal, piece) for piece in pieces])
        children, points, efforts = zip(*found, strict=True)
        rest = cells.take(np.setdiff1d(np.arange(len(self)), chosen))
        self._cells, new = (
            _Cells._make(map(np.concatenate, zip(rest, *children, strict=True))),
            slice(len(rest.gains), None),
        )
        self.visits, self.effort = self.visits + len(chosen), self.effort + sum(efforts)
        self._per_visit = max(sum(efforts) / len(chosen), 1e-4)
        order = np.argsort(-self._priorities(self._cells.take(new), aims), kind="stable")
        self.settle(aims)
        candidates = [each for own in points for each in own]
        return [each for each in (candidates[k] for k in order) if each is not None]

    def _priorities(self, cells: _Cells, aims: Aims) -> Floats:
        if not (self.bounds_objectives and np.isfinite(aims.cutoffs).all()):
            return cells.gains
        return np.asarray(((cells.bounds - aims.cutoffs) / aims.units).max(axis=1, initial=-np.inf))


def _linear_rows(equation: Bilinear, layout: Layout, outputs: Ints, signs: Floats) -> tuple[Floats, Bools]:
    """Rows in (1, variables) that are at least the signed outputs, and whether each nearly equals its own.

    Both have Taylor models on the whole box. So has their difference, whose greatest value is the constant.
    """
    out, terms = layout.on_root, slice(SLOPES, layout.shape.errors)
    own, variables = np.nan_to_num(out[outputs]), np.nan_to_num(out[equation.variables])
    sizes = np.abs(variables[:, terms]).sum(axis=1) + 1e-300
    slopes = signs[:, None] * own[:, terms] @ np.linalg.pinv(variables[:, terms] / sizes[:, None]) / sizes
    slopes[np.abs(slopes) * sizes < 1e-13 * (own[:, [FIRST]] + own[:, [SECOND]])] = 0.0
    columns = [CENTRE, *range(SLOPES, layout.shape.errors)]
    rest = Interval.of(signs[:, None] * own[:, columns])
    errors = Interval.of(own[:, ERROR]) + own[:, REST]
    for slope, variable in zip(slopes.T, variables, strict=True):
        rest -= Interval.of(slope[:, None]) * variable[columns]
        errors += (Interval.of(variable[ERROR]) + variable[REST]) * np.abs(slope)
    errors += abs(rest[:, 1:]).sum(axis=1)
    linear = errors.hi <= _LINEAR * (own[:, FIRST] + own[:, SECOND]) + 1e-13 * np.abs(own[:, CENTRE]) + 1e-250
    return np.column_stack([(rest[:, 0] + errors).hi, slopes]), linear


def _visit(
    _: Layout, work: tuple[_Goal, _Cells], control: Control
) -> tuple[_Cells, list[Candidate | None], float]:
    """The cells that cover these, a candidate for each, and the effort.

    A closed cell is kept for its bounds.
    """
    (goal, cells), effort = work, 0.0
    found, candidates = list[tuple[Floats, Floats, float, Ints]](), list[Candidate | None]()
    with np.errstate(all="ignore"):
        for shares, bounds, gain, holes in zip(*cells, strict=True):
            children, candidate = [(shares, gain, holes)], None
            if not control.expired:
                children, candidate, spent = _children(goal, shares, bounds := bounds.copy(), gain, holes)
                effort += spent
            found += [(own, bounds, size, places) for own, size, places in children]
            candidates += [candidate, None][: len(children)]
    return _Cells._make(map(np.array, zip(*found, strict=True))), candidates, effort


def _children(
    goal: _Goal, shares: Floats, bounds: Floats, gain: float, holes: Ints
) -> tuple[list[tuple[Floats, float, Ints]], Candidate | None, float]:
    """Lower the `bounds` in place, and split an edge or a hole if some stay open."""
    vertices = goal.relaxation.vertices(shares)
    relaxation = goal.relaxation.with_holes(holes, vertices)
    if not relaxation.active.any():
        return [(shares, gain, own) for own in narrower(holes, None)] or [(shares, 0.0, holes)], None, 2e-4
    gains, candidate, effort = _bound(goal._replace(relaxation=relaxation), vertices, bounds)
    if gains is None:
        return [(shares, 0.0, holes)], None, effort
    if len(holes) and candidate is not None:
        known, cut = holes[holes[:, 0] == holes[:, 1], 0], None
        candidate = candidate._replace(outliers=known[relaxation.equation.doubtful[known]].tolist())
        if len(goal.objectives) and np.isfinite(cutoff := goal.cutoffs[candidate.objective]):
            cut = goal.objectives[candidate.objective].copy()
            cut[0] -= cutoff
        effort += 3e-4 + 2e-6 * len(relaxation.active) * np.count_nonzero(holes[:, 0] < holes[:, 1])
        if halves := narrower(holes, partial(relaxation.need, np.append(1.0, candidate.values), cut)):
            return [(shares, gain, own) for own in halves], candidate, effort
    return [(own, size, holes) for own, size in _split(goal, shares, gains)], candidate, effort


def visit_simplex(
    relaxation: VertexRelaxation,
    objectives: Floats,
    cutoffs: Floats,
    units: Floats,
    shares: Floats,
    bounds: Floats,
) -> list[Floats]:
    """Lower the `bounds` of one simplex in place, for a caller that keeps its own tree.

    Returns its two halves, or none if it is closed or too small to split.
    """
    goal = _Goal(relaxation, objectives, False, cutoffs, units)
    worth = _bound(goal, relaxation.vertices(shares), bounds)[0]
    return [] if worth is None else [half for half, gain in _split(goal, shares, worth) if gain]


def _bound(goal: _Goal, vertices: Floats, bounds: Floats) -> tuple[Floats | None, Candidate | None, float]:
    """Lower the `bounds` in place.

    Returns the worth of each edge if some stay open, a candidate, and the effort.

    An objective is not tried if a relaxed solution already exceeds its cutoff, since the try would fail.
    """
    relaxation, objectives, of_factor, cutoffs, units = goal
    if len(objectives):
        np.fmin(bounds, relaxation.highest(objectives, vertices), out=bounds)
        if not (bounds > cutoffs).any():
            return None, None, 3e-5
    if (cell := relaxation.simplex(vertices)) is None:
        bounds[:] = -np.inf
        return None, None, 1e-4
    iteration = len(cell.hull.active) * 2e-8 * (len(cell.hull.coefficients) + 4)
    waiting = (
        np.flatnonzero(bounds > cutoffs).tolist() if len(objectives) and np.isfinite(cutoffs).all() else []
    )
    gains, effort = np.zeros((len(vertices),) * 2), 2e-4
    best: tuple[float, Candidate | None] = -np.inf, None
    for k in [None] * (len(waiting) != 1) + waiting:
        if k is not None and k not in waiting:
            continue
        found = relaxation.attempt(cell) if k is None else relaxation.attempt(cell, objectives[k], cutoffs[k])
        effort += 1.5e-4 + found.iterations * iteration
        if of_factor:
            bounds[0] = min(bounds[0], -found.factor)
        elif found.empty:
            bounds[:] = -np.inf
        elif k is not None:
            bounds[k] = min(bounds[k], found.bound)
        if not (bounds > (cutoffs if of_factor or len(objectives) else -np.inf)).any():
            return None, None, effort
        if k is not None and bounds[k] <= cutoffs[k]:
            continue
        excess = {
            j: (objectives[j] @ found.point - cutoffs[j]) / units[j]
            for j in waiting
            if bounds[j] > cutoffs[j]
        }
        failed = {j: value for j, value in excess.items() if j == k or value > 0}
        if k is None and waiting and not failed:
            continue
        gains += found.gains / (found.gains.max() + 1e-300)
        worst = max(failed, key=failed.__getitem__, default=0)
        if failed.get(worst, 0.0) > best[0]:
            best = failed.get(worst, 0.0), Candidate(worst, found.point[1:])
        if k is None:
            break
        waiting = [j for j in waiting if j not in failed]
    return gains, best[1], effort


def _split(goal: _Goal, shares: Floats, worth: Floats) -> Iterator[tuple[Floats, float]]:
    """The two halves with their gains, or the simplex itself with the gain 0 if it is too small to split."""
    relaxation = goal.relaxation
    moves = _moves(relaxation, shares)
    distances = np.abs(moves[:, None] - moves).sum(axis=2)
    shapes = not (goal.of_factor or len(goal.objectives)) and np.abs(moves).sum(axis=1).max() < _ROUND
    worth = np.tril(distances if shapes or not (np.isfinite(worth).all() and worth.any()) else worth, -1)
    edge = list(np.unravel_index(np.nan_to_num(worth).argmax(), worth.shape))
    if edge[0] == edge[1] or ((middle := shares[edge].mean(axis=0)) % _FINEST).any():
        yield shares, 0.0
        return
    for end in edge:
        (half := shares.copy())[end] = middle
        gain = np.abs(_moves(relaxation, half)).sum(axis=1).max()
        yield half, float(gain) + 1e-300 if gain < np.inf else np.inf


def _moves(relaxation: VertexRelaxation, shares: Floats) -> Floats:
    """For each vertex, the relative change of the model from that of the simplex's centre, lag by lag."""
    polynomials = relaxation.vertices(shares) @ relaxation.polynomial
    centre = polynomials.mean(axis=0)
    return responses(centre, polynomials - centre, len(relaxation.equation.active))
