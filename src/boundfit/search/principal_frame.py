"""Coordinates in which a thin feasible set is round, so that boxes cover it without much waste."""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval
from boundfit.search.control import Control
from boundfit.search.support import Support
from boundfit.solvers.lp import LinearProgram, maximise

_THINNEST = 1e-5  # of an axis, as a share of the monomial's own range
_SHAPE_GAP = 0.05  # to which the set is bounded along each axis: less gives truer axes, at more searches


def _axes(points: Floats, box: Interval) -> Floats:
    """A lower triangular factor of the points' covariance, so the first axes span the first monomials."""
    scale = np.maximum(box.rad, 1e-12 * box.mag + 1e-150)
    spread = (points - points.mean(axis=0)) / scale / np.sqrt(len(points))
    factor = np.linalg.qr(np.vstack([spread, _THINNEST * np.eye(len(box))]))[1]
    return np.asarray(scale[:, None] * np.tril(factor.T))


def _inverse(axes: Floats) -> Floats:
    scale = np.abs(axes).sum(axis=1)
    return np.asarray(np.linalg.inv(axes / scale[:, None]) / scale)


class PrincipalFrame:
    """The monomials of a support as `origin + axes @ w`. A *cell* is a box in w."""

    def __init__(self, support: Support, control: Control) -> None:
        self.support, box = support, support.box
        self.origin, self.axes = box.mid, np.diag(np.maximum(box.rad, 1e-150))
        for _ in range(2 if len(box) and len(support.cloud) else 0):
            self.axes = _axes(support.cloud, box)
            self._probe(control)
        self.radius = self._radius()
        self._source: LinearProgram | None = None
        self.refresh()

    def _probe(self, control: Control) -> None:
        """Bound the set along each coordinate, which also finds the points that fix the next axes."""
        support, inverse = self.support, _inverse(self.axes)
        directions = np.vstack([inverse, -inverse])
        bounds, attained = support.bound(directions, control), support.attained(directions)
        tolerances = _SHAPE_GAP * np.maximum(np.tile(attained.reshape(2, -1).sum(axis=0), 2), 1.0)
        loose = bounds - attained > tolerances
        support.tighten(directions[loose], tolerances[loose], control)

    def _radius(self) -> float:
        """A bound on w. For any matrix R, w = R (monomials - origin) + (I - R axes) w."""
        inverse = Interval.of(_inverse(self.axes) if len(self.axes) else self.axes)
        residual = (inverse[:, :, None] * self.axes[None]).sum(axis=1) - np.eye(len(self.axes))
        defect = abs(residual).sum(axis=1).hi.max(initial=0.0)
        if not defect < 0.5:
            self.axes = np.diag(np.maximum(self.support.box.rad, 1e-150))
            return 1.0
        return 2 * float((inverse * (self.support.box - self.origin)).sum(axis=1).mag.max(initial=0.0))

    def refresh(self) -> None:
        """Write the support's polytope with w in place of the monomials, and charge the rounding."""
        own, columns, size = self.support.polytope, self.support.columns, len(self.axes)
        if own is self._source:
            return
        sides = np.zeros((size, len(own.lo)))
        sides[np.arange(size), columns] = 1.0
        matrix = np.vstack([own.matrix, sides, -sides])
        limits = np.concatenate([own.limits, own.hi[columns], -own.lo[columns]])
        part = matrix[:, columns]
        extent = np.abs(part) @ (np.abs(self.origin) + np.abs(self.axes).sum(axis=1) * self.radius)
        limits = limits - part @ self.origin + (size + 4) * EPSILON * (extent + np.abs(limits)) + 1e-290
        matrix[:, columns] = part @ self.axes
        self._source, self._rows = own, (matrix, np.where(np.isnan(limits), np.inf, limits))

    def maximise(self, cell: Interval, costs: Floats) -> tuple[Floats, Floats]:
        """Proved bounds on `costs @ w` over the cell's feasible part, and the maximisers as columns."""
        own, columns = self.support.polytope, self.support.columns
        lo, hi, wide = own.lo.copy(), own.hi.copy(), np.zeros((len(costs), len(own.lo)))
        lo[columns], hi[columns], wide[:, columns] = cell.lo, cell.hi, costs
        bounds, points = maximise(LinearProgram(*self._rows, lo, hi), wide)
        points[:, columns] = self.origin + points[:, columns] @ self.axes.T
        return bounds, points

    def contracted(self, cell: Interval) -> Interval | None:
        """A smaller box around the cell's feasible part; None if there is no such part."""
        size = len(cell)
        bounds, _ = self.maximise(cell, np.vstack([np.eye(size), -np.eye(size)]))
        smaller = cell.intersect(Interval(-bounds[size:], bounds[:size]))
        return None if (smaller.lo > smaller.hi).any() else smaller

    def whole(self) -> Interval:
        """A cell that holds every feasible point."""
        cell = Interval(np.full(len(self.axes), -self.radius), np.full(len(self.axes), self.radius))
        for _ in range(2):
            smaller = self.contracted(cell)
            cell = cell if smaller is None else smaller
        return cell

    def halves(self, cell: Interval, axis: int) -> list[Interval]:
        """The contracted halves of a cell that may hold feasible points."""
        low, high = cell.copy(), cell.copy()
        low.hi[axis] = high.lo[axis] = cell.mid[axis]
        return [half for half in map(self.contracted, (low, high)) if half is not None]
