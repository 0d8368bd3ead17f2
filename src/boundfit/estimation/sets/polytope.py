"""Inequalities in the parameters that hold the feasible set: its own rows, or else proved supporting planes.

Each limit is proved. Choosing directions and leaving rows out cannot make the polytope too small.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.estimation.sets.enclosure import MARGIN
from boundfit.estimation.sets.knowledge import Knowledge
from boundfit.estimation.sets.objectives import OwnRows, View
from boundfit.search.control import Control
from boundfit.search.facets import Rounded
from boundfit.solvers.lp import LinearProgram, maximise

MOST_FOR_VERTICES = 6
# A polytope is refined in _ROUNDS rounds. Each adds up to _FACES_A_ROUND faces per parameter, chosen from up
# to _CANDIDATES directions. Larger values give a tighter polytope, and take longer.
_ROUNDS, _FACES_A_ROUND, _CANDIDATES = 4, 3, 2000
_CLOSE = 0.02  # a plane is not tried if it would cut off less than this share of the set's width
_ALIKE = 0.9  # of two directions whose cosine exceeds this, a round tries only one


def outer_polytope(
    feasible: Knowledge, parameters: View, control: Control, rounds: int = _ROUNDS
) -> tuple[LinearProgram, bool]:
    """Inequalities that hold a bounded set, and whether they describe it exactly.

    The faces of the box come first. Some inequalities may be redundant.
    """
    box, axes = parameters.box.copy(), np.eye(len(parameters.names))
    own = feasible.ask(OwnRows(box), control).value
    found = LinearProgram(np.vstack([axes, -axes]), np.append(box.hi, -box.lo), box.lo, box.hi)
    if own is not None:
        return _joined(found, own.matrix, own.limits), True
    for turn in range(rounds if len(axes) > 1 else 0):
        if control.expired or not len(directions := _directions(found, parameters.points, first=not turn)):
            break
        tolerances = _tolerances(directions, found, parameters.points, max(control.gap, 0.5 * _CLOSE))
        found = _joined(found, directions, parameters.support(directions, tolerances, control))
    return found, False


def facets(
    outer: LinearProgram, parameters: View, control: Control, *, exact: bool
) -> tuple[LinearProgram, Floats | None, float]:
    """The polytope without redundant rows, its vertices, and the gap to which its faces were tightened."""
    shape, gap = Rounded(outer, parameters.points.mean(axis=0)), 0.0
    outer = outer.take(kept := shape.facets(control))
    if not exact:
        outer, gap = _tightened(outer, parameters, control)
        shape = Rounded(outer, parameters.points.mean(axis=0))
        outer = outer.take(kept := shape.facets(control))
    return outer, shape.vertices(kept) if len(parameters.names) <= MOST_FOR_VERTICES else None, gap


def _joined(program: LinearProgram, matrix: Floats, limits: Floats) -> LinearProgram:
    return replace(
        program, matrix=np.vstack([program.matrix, matrix]), limits=np.append(program.limits, limits)
    )


def _directions(outer: LinearProgram, points: Floats, *, first: bool) -> Floats:
    """Directions for new faces.

    The `first` round takes the principal axes of the checked points. Later rounds take those normals of the
    points' convex hull in which `outer` reaches furthest beyond the points.
    """
    from scipy.spatial import ConvexHull, QhullError

    radii = Interval(outer.lo, outer.hi).rad
    free = np.flatnonzero(~Interval(outer.lo, outer.hi).is_point)
    if len(points) < 2 or len(free) < 2:
        return np.zeros((0, len(radii)))
    moves = points - points.mean(axis=0)
    sizes, axes = np.linalg.eigh(np.cov((moves[:, free] / radii[free]).T))
    whitening = np.zeros((len(free), len(radii)))
    whitening[:, free] = (
        axes.T / np.sqrt(np.maximum(sizes, 1e-6 * sizes.max() + 1e-100))[:, None] / radii[free]
    )
    if first:
        return _scaled(np.vstack([whitening, -whitening]))
    random = np.random.default_rng(len(outer.limits))
    normals = random.normal(size=(_CANDIDATES // len(free), len(free)))
    if len(free) < len(points) and len(free) <= MOST_FOR_VERTICES:
        try:
            hull = ConvexHull(moves @ whitening.T, qhull_options="QJ").equations[:, :-1]
            normals = random.permutation(hull)[:_CANDIDATES]
        except QhullError:
            normals = normals[::2]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    values = (candidates := normals @ whitening) @ points.T
    excess = (maximise(outer, candidates)[0] - values.max(axis=1)) / np.maximum(np.ptp(values, axis=1), 1.0)
    chosen: list[int] = []
    while len(chosen) < _FACES_A_ROUND * len(free) and excess.max() > _CLOSE:
        chosen.append(best := int(excess.argmax()))
        excess[normals @ normals[best] > _ALIKE] = 0.0
    return _scaled(candidates[chosen])


def _scaled(directions: Floats) -> Floats:
    return np.asarray(directions / np.abs(directions).max(axis=1, keepdims=True))


def _widths(directions: Floats, outer: LinearProgram) -> Floats:
    return maximise(outer, directions)[0] + maximise(outer, -directions)[0]


def _floors(directions: Floats, outer: LinearProgram) -> Floats:
    """The gaps that rounding alone may leave."""
    return np.asarray(1e-12 * np.abs(directions) @ np.maximum(-outer.lo, outer.hi) + 1e-280)


def _tolerances(directions: Floats, outer: LinearProgram, points: Floats, gap: float) -> Floats:
    widths = np.maximum(np.ptp(directions @ points.T, axis=1), 0.1 * _widths(directions, outer))
    return np.asarray(np.maximum(MARGIN * gap * widths, _floors(directions, outer)))


def _tightened(outer: LinearProgram, parameters: View, control: Control) -> tuple[LinearProgram, float]:
    """Move each face to within the gap of a checked point, if the work allows. Return the gap reached too."""
    rows = outer.matrix
    bounds = parameters.support(rows, _tolerances(rows, outer, parameters.points, control.gap), control)
    reached = (rows @ parameters.points.T).max(axis=1)
    outer = replace(outer, limits=np.minimum(outer.limits, bounds))
    excess = np.where(outer.limits - reached > _floors(rows, outer), outer.limits - reached, 0.0)
    return outer, float((excess / np.maximum(_widths(rows, outer), 1e-300)).max(initial=0.0))
