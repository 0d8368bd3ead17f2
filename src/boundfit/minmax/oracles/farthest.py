"""The oracle of a Chebyshev centre: the point of a set that is farthest from the decision.

For a point y of the set and weights w of dual norm at most 1, w @ (y - x) <= |y - x| <= J(x) is a cut
(Hölder). The rounding of w @ y is taken off its constant.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.norms import dual_vector, norm, norm_above
from boundfit.contractors.objective import Minorants
from boundfit.minmax.oracle import Oracle
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Constraint
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate
from boundfit.search.outcomes import Status
from boundfit.search.ranges import Ends

# The relative gap of the set's box. A tighter box costs more once, and shortens each later search.
_BOX_GAP = 0.05
_POINT_FLOATS = 64  # a range that spans at most this many floats counts as a single point
_ASCENTS = 3  # known points from which `local_solve` climbs: more find more peaks, at a local search each


class _NegatedDistance(Minorants):
    """Minus the sum of |(x_i - centre_i) / unit|^p.

    It is concave, so secants bound it from below on a box.
    """

    def __init__(self, width: int, variables: Ints, centre: Floats, unit: float, p: int) -> None:
        super().__init__(width, variables)
        self._variables, self._centre, self._unit, self._p = variables, centre, unit, p
        self.rows = np.zeros((1, width + 1))

    @property
    def exact(self) -> bool:
        return False

    def _terms(self, values: Floats) -> Floats:
        return (np.abs(values - self._centre) / self._unit) ** self._p

    def value(self, columns: Floats) -> float:
        return -float(self._terms(columns[self._variables]).sum())

    def refine(self, columns: Floats, tolerance: float) -> bool:
        """Keep the tangent plane for local search to follow. It is no minorant, so no bound uses it."""
        away = (columns[self._variables] - self._centre) / self._unit
        self.rows = np.zeros_like(self.rows)
        self.rows[0, self._variables] = -self._p * np.sign(away) * np.abs(away) ** (self._p - 1) / self._unit
        self.rows[0, -1] = self.value(columns) - self.rows[0] @ columns
        return False

    def _secants(self, centre: Floats, radius: Floats) -> tuple[Floats, Floats, Floats]:
        """The slope and offset of a line above each term, and the term's largest value.

        A convex term lies below any line that is above it at both ends. `heights` are raised by the rounding
        of the power, and each offset by that of the line at the ends.
        """
        ends = centre[self._variables] + np.array([[-1.0], [1.0]]) * radius[self._variables]
        heights = self._terms(ends) * (1 + (2 * self._p + 16) * EPSILON) + 1e-290
        slopes = np.where(ends[1] > ends[0], (heights[1] - heights[0]) / (ends[1] - ends[0]), 0.0)
        rounding = (len(slopes) + 4) * EPSILON * (heights + np.abs(slopes * ends))
        return slopes, (heights - slopes * ends + rounding).max(axis=0), heights.max(axis=0)

    def relax(self, centre: Floats, radius: Floats, unbounded: Floats) -> tuple[Floats, Floats, float, float]:
        slopes, offsets, tops = self._secants(centre, radius)
        matrix = np.zeros((1, self.rows.shape[1] - 1))
        matrix[0, self._variables], matrix[0, -1] = -slopes, -1.0
        return matrix, offsets.sum(keepdims=True), -float(tops.sum()) * (1 + (len(tops) + 2) * EPSILON), 0.0

    def scores(self, point: Floats, centre: Floats, radius: Floats) -> Floats:
        slopes, offsets, _ = self._secants(centre, radius)
        values, scores = point[self._variables], np.zeros(len(point))
        scores[self._variables] = np.maximum(slopes * values + offsets - self._terms(values), 0.0)
        return scores


class Farthest(Oracle):
    """Keeps the set's contracted box and every point found, from one decision to the next."""

    least = 0.0

    def __init__(self, ends: Ends, p: float) -> None:
        """The distance is measured in the variables of `ends`."""
        self.ends, self._p, self._variables, size = ends, p, np.array(ends.variables), len(ends.variables)
        self.monomials = np.eye(size + 1, size, dtype=np.int64)
        self._known: list[Candidate] = []
        self._points = np.zeros((0, size))

    def prepare(self, control: Control) -> Status:
        """Find the set's box and its extreme points. The oracle can answer if `ready` is then true."""
        status = self.ends.solve(replace(control, gap=0.1 * control.gap if self._p == math.inf else _BOX_GAP))
        for point in self.ends.points:
            self._learn(point)
        self.floor = 4 * float(norm(self.ends.floors, self._p))  # a smaller set is a point, up to rounding
        return status

    @property
    def ready(self) -> bool:
        return bool(self._known) and bool(self.ends.outer.finite.all())

    @property
    def may_be_point(self) -> bool:
        """Whether the known points differ by rounding alone, in every variable. If not, no radius is 0."""
        rounding = _POINT_FLOATS * np.spacing(np.abs(self._points).max(axis=0))
        return bool((np.ptp(self._points, axis=0) <= np.maximum(8 * self.ends.floors, rounding)).all())

    def _learn(self, candidate: Candidate) -> None:
        if not any(candidate is known for known in self._known):
            self._known.append(candidate)
            self._points = np.vstack([self._points, candidate.point[self._variables]])

    def _distances(self, decision: Floats) -> Floats:
        return norm(self._points - decision, self._p)

    def cut(self, values: Floats) -> Interval:
        point = self._points[self._distances(values[:-1]).argmax()]
        weights = dual_vector(point - values[:-1], self._p)
        offset, rounding = weights @ point, (len(point) + 2) * EPSILON * (np.abs(weights) @ np.abs(point))
        return Interval.of(np.append(-weights, offset - rounding))

    def _search(self, decision: Floats, tolerance: float) -> tuple[Search, float]:
        """A search for the farthest point, and the unit in which it measures distance."""
        root, p = self.ends.root, int(self._p)
        corner = norm_above(self.ends.outer - decision, p)
        unit = max(float(self._distances(decision).max()), 1e-3 * corner, 1e-290)
        objective = _NegatedDistance(root.presolved.width, self._variables, decision, unit, p)
        return Search(
            root.presolved, root.node, objective, root.active, relative=min(p * tolerance / unit, 0.5)
        ), unit

    def local_solve(self, decision: Floats, tolerance: float, control: Control) -> bool:
        if self._p == math.inf:
            return False
        before = self._distances(decision)
        for index in np.argsort(-before)[:_ASCENTS]:
            search, _ = self._search(decision, tolerance)
            search.offer(self._known[index])
            search.descend(self._known[index].point, self.ends.root.node, control)
            if (
                search.incumbent is not None
                and norm(search.incumbent.point[self._variables] - decision, self._p)
                > before[index] + 0.1 * tolerance
            ):
                self._learn(search.incumbent)
        return bool(self._distances(decision).max() > before.max() + tolerance)

    def global_solve(self, decision: Floats, tolerance: float, control: Control) -> float:
        """Return the distance to the box's farthest corner, or the bound from a search if that is less."""
        corner = norm_above(self.ends.outer - decision, self._p)
        distances = self._distances(decision)
        if self._p == math.inf or corner <= distances.max() + tolerance:
            return corner
        search, unit = self._search(decision, tolerance)
        search.offer(self._known[distances.argmax()])
        # A point this far out ends the search, since the decision must then move anyway.
        enough = -(((distances.max() + 8 * tolerance) / unit) ** self._p)
        while not (search.finished or control.expired or search.upper < enough):
            search.advance(4, control)
        assert search.incumbent is not None
        self._learn(search.incumbent)
        self.ends.root.active, self.ends.rounding = search.active, search.rounding_shows
        return min(
            corner, float((Interval.of(-min(search.lower, search.upper)).root(int(self._p)) * unit).hi)
        )

    def sublevel_set(self, level: float) -> tuple[Constraint, ...]:
        near = Interval.between(-level, level) + self._points[0]
        axes = (PolynomialBatch.of_terms({(1,): Interval.of(1.0)}, np.array([[i]])) for i in range(len(near)))
        return tuple(Constraint(axis, near[i : i + 1]) for i, axis in enumerate(axes))
