"""A proved outer cover of a set's projection on two variables, fine enough to draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.outcomes import Status
from boundfit.search.root import Root
from boundfit.search.support import Support
from boundfit.search.tree import BreadthFirst, explore
from boundfit.search.workers import Workers

# Each of these trades a finer picture against the time to draw it.
_DIRECTIONS = 24  # directions in which the polygon is bounded, and the most that get a search
_CONVEX_DIRECTIONS = 360  # directions for a set that is a polytope, where each costs one linear program
_PRECISION = 0.004  # the gap at which a bound is good enough, as a share of the picture's size
_STRIPS = 48  # vertical strips that cover a set with more than two shared variables
_PAVING_DEPTH = 16  # bisections of each box, for a set with two shared variables
_PAVING_SIZE = 3.2e6  # once the waiting boxes hold about this many numbers, they are bisected only once more
_VISITS = 6  # nodes of the search for each end of a strip


@dataclass(frozen=True, eq=False)
class Projection:
    """The projection lies in the polygon, and in the union of the boxes."""

    status: Status
    polygon: Floats  # (corners, 2)
    boxes: Floats  # (boxes, 4): x from, x to, y from, y to


def outer_projection(support: Support, control: Control) -> Projection:
    """Cover the set's projection on the two variables that are the monomials of `support`."""
    program, (x, y) = support.root.presolved.program, support.columns.tolist()
    with np.errstate(all="ignore"):
        status = support.prepare(replace(control, gap=0.01))
        if status is not Status.SOLVED:
            return Projection(status, np.zeros((0, 2)), np.zeros((0, 4)))
        presolved, box = support.root.presolved, support.box
        convex = not (
            presolved.count or len(presolved.kinks) or len(presolved.lifting.factors) or program.outliers
        )
        polygon = _polygon(support, _CONVEX_DIRECTIONS if convex else _DIRECTIONS, control)
        if convex:
            return Projection(status, polygon, np.array([[box.lo[0], box.hi[0], box.lo[1], box.hi[1]]]))
        if program.shared == 2:
            return Projection(status, polygon, _paving(support.root, x, y, control))
        edges = np.linspace(box.lo[0], box.hi[0], _STRIPS + 1)
        control.report("drawing the set")
        with Workers((support.root, x, y), control, threads=False) as workers:
            strips = workers.map(_strip, list(pairwise(edges)))
    boxes = np.array([each for each in strips if each[2] <= each[3]]).reshape(-1, 4)
    return Projection(status, polygon, boxes)


def _polygon(support: Support, count: int, control: Control) -> Floats:
    """Return the corners of the box after it is cut by a proved bound in each of `count` directions."""
    box, angles = support.box, np.linspace(0, 2 * np.pi, count, endpoint=False)
    scale = np.maximum(box.rad, 1e-12 * box.mag + 1e-150)
    units = np.column_stack([np.cos(angles), np.sin(angles)])
    if len(support.cloud) > 2:  # a thin set needs more directions across it than along it
        sizes, axes = np.linalg.eigh(np.cov((support.cloud / scale).T))
        units = units / np.sqrt(np.maximum(sizes, 1e-3)) @ axes.T
    directions = units / np.linalg.norm(units, axis=1, keepdims=True) / scale
    bounds = support.bound(directions, control)
    loose = np.flatnonzero(bounds - support.attained(directions) > 2 * _PRECISION)[:_DIRECTIONS]
    found = support.tighten(directions[loose], np.full(len(loose), 2 * _PRECISION), control)
    bounds[loose] = np.minimum(bounds[loose], found)
    return cut_box(box, directions, bounds)


def cut_box(box: Interval, directions: Floats, bounds: Floats) -> Floats:
    """The corners of the box's part in which `directions @ x <= bounds` (Sutherland and Hodgman)."""
    corners = np.array([box.lo, [box.hi[0], box.lo[1]], box.hi, [box.lo[0], box.hi[1]]])
    for direction, bound in zip(directions, bounds, strict=True):
        excess, kept = corners @ direction - bound, []
        for k in range(len(corners)):
            if (excess[k - 1] > 0) != (excess[k] > 0):
                edge = corners[k - 1] - corners[k]
                kept.append(corners[k] + edge * excess[k] / (excess[k] - excess[k - 1]))
            if excess[k] <= 0:
                kept.append(corners[k])
        corners = np.array(kept) if kept else corners
    return corners


def _paving(root: Root, x: int, y: int, control: Control) -> Floats:
    """Return the boxes that propagation cannot rule out, by bisecting the two variables in turn."""
    queue, last = BreadthFirst([root.node.copy()]), _PAVING_DEPTH

    def bisect(node: Node, _: Node) -> list[Node]:
        nonlocal last
        if len(queue) * (root.presolved.size + 300) > _PAVING_SIZE:
            last = min(last, node.depth + 1)
        j = (x, y)[node.depth % 2]
        return node.split(j, 0.5 * node.lo[j] + 0.5 * node.hi[j]) if node.depth < last else []

    control.report("drawing the set")
    nodes = [*explore(queue, [root.propagate], bisect, 2 << _PAVING_DEPTH, control), *queue]
    return np.array([[node.lo[x], node.hi[x], node.lo[y], node.hi[y]] for node in nodes]).reshape(-1, 4)


def _strip(context: tuple[Root, int, int], ends: tuple[float, float], control: Control) -> list[float]:
    """Return the ends of x, and bounds on y between them. The bounds are reversed if no point is there."""
    whole, x, y = context
    root, size = whole.copy(), float(whole.box[y].rad)
    root.node.lo[x], root.node.hi[x] = ends
    bounds = []
    for sign in (1.0, -1.0):
        objective = Minorants.of_column(root.presolved.width, y, sign)
        search = Search(root.presolved, root.node, objective, root.active, absolute=4 * _PRECISION * size)
        search.advance(_VISITS, control)
        bounds.append(sign * min(search.lower, search.upper))
    return [*ends, max(bounds[0], root.node.lo[y]), min(bounds[1], root.node.hi[y])]
