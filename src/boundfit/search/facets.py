"""The polytope of a linear program, written out: all rows that matter, or just its facets and vertices."""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON
from boundfit.contractors.elimination import ActiveSet, Block
from boundfit.contractors.polytope import NodePolytope, single_rows
from boundfit.search.control import Control
from boundfit.search.root import Root
from boundfit.solvers.lp import LinearProgram, both_ends, maximise
from boundfit.solvers.simplex import normalise

_CHUNK = 4096  # rows that are written out at a time
_AT_ONCE = 64  # rows that are tested for redundancy in one batch of linear programs
_OUTWARD = 1e-9  # a vertex moves out by this share of its distance from the centre, to outweigh Qhull's error
_NEWTON_STEPS = 200  # the most steps toward the analytic centre
_TOUCHING = 1e-11  # a row that cuts off less than this share of its range over the box counts as implied


def whole_polytope(root: Root) -> LinearProgram:
    """Return a linear program's feasible set as a polytope in the shared variables.

    The root's box must be finite, and bounds the polytope. Only rows that this box implies are left out.
    """
    presolved, polytope = root.presolved, NodePolytope(root.presolved, root.node.copy())

    def cutting(block: Block, rows: Ints) -> Ints:
        dense, inliers = block.dense(rows, presolved.width, block.slots), np.ones(len(rows), dtype=np.bool_)
        matrix, limits = dense.relax(polytope.centre, polytope.radius, polytope.unbounded, inliers)
        return rows[np.unique(normalise(matrix.copy(), limits, polytope.lo, polytope.hi)[2] % len(rows))]

    chunks = [
        (each, np.split(np.arange(len(each)), range(_CHUNK, len(each), _CHUNK))) for each in presolved.blocks
    ]
    chosen = [np.concatenate([cutting(block, rows) for rows in parts]) for block, parts in chunks]
    polytope.set_eliminated(
        ActiveSet.first(presolved.blocks, presolved.width, 0).extended(
            presolved.blocks, chosen, presolved.width
        )
    )
    if presolved.count:
        polytope.add_singles(single_rows(presolved))
    (matrix, limits), box = polytope.rows(), root.box.copy()
    return LinearProgram(matrix[limits < np.inf, : presolved.shared], limits[limits < np.inf], box.lo, box.hi)


def facets(program: LinearProgram, control: Control) -> Ints:
    """Return the rows that the others and the box do not imply, to within `_TOUCHING`.

    A stopped run returns redundant rows too. The test is no proof, and its tolerance grows with the box. The
    rows returned always hold the polytope, but a point that meets them must still be checked against the
    others.
    """
    rows, sides, kept, _ = normalise(program.matrix, program.limits, program.lo, program.hi)
    ones, order, chosen = (
        np.ones(len(program.lo)),
        np.argsort(sides, kind="stable"),
        np.zeros(0, dtype=np.int64),
    )

    def excess(part: Ints, others: Ints) -> Floats:
        if control.expired:
            return np.full(len(part), np.inf)
        return maximise(LinearProgram(rows[others], sides[others], -ones, ones), rows[part])[0] - sides[part]

    def in_parts(every: Ints) -> list[Ints]:
        return np.split(every, range(_AT_ONCE, len(every), _AT_ONCE))

    for part in in_parts(order):  # the deepest cuts come first, and imply most of the others
        chosen = np.append(chosen, part[excess(part, chosen) > _TOUCHING])
    chosen = np.concatenate([part[excess(part, chosen) >= -_TOUCHING] for part in in_parts(np.sort(chosen))])
    for row in chosen.tolist():
        if not excess(np.array([row]), others := chosen[chosen != row])[0] > _TOUCHING:
            chosen = others
    return kept[chosen]


class Rounded:
    """A bounded polytope, with its rows padded for rounding, in coordinates in which it is about a ball.

    The coordinates follow the Dikin ellipsoid at the analytic centre, so a flat or slanted polytope is no
    harder than a round one.
    """

    def __init__(self, program: LinearProgram, inside: Floats) -> None:
        """The program's rows must imply its box. The point `inside` must meet them to within a tolerance."""
        matrix, self._fixed = program.matrix, program.lo == program.hi
        self._origin = inside = np.where(self._fixed, program.lo, inside)
        slack = program.limits - matrix @ inside
        sizes = np.abs(matrix) @ np.maximum(-program.lo, program.hi) + np.abs(program.limits)
        slack = np.abs(slack) + 8 * (len(inside) + 2) * EPSILON * sizes + 1e-150
        self._centre, self._axes, self._rows = (
            np.zeros(len(inside)),
            np.eye(len(inside)),
            matrix / slack[:, None],
        )
        for _ in range(_NEWTON_STEPS):  # throughout, `rows @ z <= 1` for the point origin + centre + axes @ z
            units = np.abs(self._rows).max(axis=0)
            turn = np.linalg.inv(np.linalg.qr(self._rows / units, mode="r")) / units[:, None]
            self._axes, self._rows = self._axes @ turn, self._rows @ turn
            if (length := np.linalg.norm(step := -self._rows.sum(axis=0))) < 0.5:
                break
            step /= max(1 + length if length < 1 else 1.0, 2 * (self._rows @ step).max())
            self._centre, self._rows = (
                self._centre + self._axes @ step,
                self._rows / (1 - self._rows @ step)[:, None],
            )

    def facets(self, control: Control) -> Ints:
        count, size = self._rows.shape
        whole = LinearProgram(
            self._rows, np.ones(count), np.full(size, -1e3 * count), np.full(size, 1e3 * count)
        )
        ends = 2 * maximise(whole, both_ends(size, np.arange(size)))[0]
        return facets(LinearProgram(self._rows, whole.limits, -ends[1::2], ends[::2]), control)

    def vertices(self, rows: Ints) -> Floats:
        """Return the vertices of the bounded polytope of these rows; in the plane, counterclockwise."""
        from scipy.spatial import HalfspaceIntersection, QhullError

        own, size = self._rows[rows], len(self._centre)
        if size == 1:
            corners = 1 / np.array([[own.min()], [own.max()]])
        else:
            planes = np.column_stack([own, -np.ones(len(own))])
            try:
                corners = HalfspaceIntersection(planes, np.zeros(size)).intersections
            except QhullError:  # nearly degenerate rows; the looser ones are perturbed at random
                planes[:, -1] -= 1e-6 * (1 + np.random.default_rng(0).random(len(own)))
                corners = HalfspaceIntersection(planes, np.zeros(size), qhull_options="Q12").intersections
        moves = np.where(self._fixed, 0.0, (1 + _OUTWARD) * corners @ self._axes.T)
        points = self._origin + np.where(self._fixed, 0.0, self._centre + moves)
        steps = 0.1 * _OUTWARD * np.ptp(moves, axis=0) + 1e-300
        distinct = np.sort(np.unique(np.round(moves / steps), axis=0, return_index=True)[1])
        if size == 2:
            distinct = distinct[np.argsort(np.arctan2(*(moves[distinct] / steps).T[::-1]))]
        return np.asarray(points[distinct])
