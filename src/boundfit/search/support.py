"""The greatest value of many linear functions of some monomials over one program.

All of them share one polytope that holds the feasible points, and one cloud of checked points. A function
that the polytope does not settle gets a search of its own, whose bound becomes a face of the polytope.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.contractors.objective import Minorants
from boundfit.contractors.polytope import NodePolytope, single_rows
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.outliers import INLIER
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate
from boundfit.search.outcomes import Status
from boundfit.search.ranges import Ends
from boundfit.search.workers import Workers
from boundfit.solvers.lp import LinearProgram, maximise

_BOX_GAP = 0.02  # the relative gap of the variables' ranges, which only have to suit the relaxations
_CHUNK = 256  # functions that are bounded between two updates of the polytope and the cloud
_SEPARATIONS = 30  # rounds of adding violated rows: more settle more functions without a search
_DESCENT_PAUSE = 4  # visits between a search's first descent and its next
_MOST_VISITS = 300  # nodes of one function's search: more close harder gaps, and delay the other functions


def _finish(presolved: PresolvedProgram, search: Search, control: Control) -> Search:
    if search.incumbent is not None and len(presolved.locals):
        search.descend(search.incumbent.point, None, control)
        search.postpone_descent(_DESCENT_PAUSE)
    search.advance(_MOST_VISITS, control)
    return search


class Support:
    """Proved and attained maxima of `direction @ monomials`. Call `prepare` first."""

    def __init__(self, ends: Ends, monomials: Ints) -> None:
        """Each row of `monomials` has the powers of one column. `ends` finds its variables' ranges."""
        self.ends, self.root = ends, ends.root
        self.columns = self.root.presolved.lifting.columns(monomials)
        self.cloud = np.zeros((0, len(monomials)))
        """The monomials at each checked point."""
        self.visits = 0
        self._points: list[Candidate] = []
        self._tried: set[bytes] = set()
        self._faces = np.zeros((0, self.root.presolved.width)), np.zeros(0)
        self._polytope: LinearProgram | None = None

    def prepare(self, control: Control) -> Status:
        """Bound the variables in the monomials. `limit` means that no finite box was found."""
        status = self.ends.solve(replace(control, gap=max(control.gap, _BOX_GAP)))
        if status in (Status.EMPTY, Status.UNBOUNDED):
            return status
        if not (control.overdue or self.root.contract(control)):
            return Status.EMPTY
        self._keep(self.ends.points)
        return Status.SOLVED if self.box.finite.all() else Status.LIMIT

    @property
    def box(self) -> Interval:
        """The range of each monomial."""
        return Interval(self.root.node.lo, self.root.node.hi)[self.columns]

    @property
    def known(self) -> Floats:
        """All columns at each point of the cloud."""
        presolved = self.root.presolved
        return np.reshape(
            [presolved.columns(each.point)[:-1] for each in self._points], (-1, presolved.width)
        )

    @property
    def polytope(self) -> LinearProgram:
        """A polytope that holds the columns of every feasible point."""
        if self._polytope is None:
            presolved, node = self.root.presolved, self.root.node.copy()
            polytope = NodePolytope(presolved, node)
            polytope.set_eliminated(self.root.active)
            if presolved.count:
                polytope.add_singles(single_rows(presolved))
                polytope.add_weights(list(node.weights))
            own = polytope.program()
            matrix, limits = np.vstack([own.matrix, self._faces[0]]), np.append(own.limits, self._faces[1])
            lo, hi = own.lo.copy(), own.hi.copy()
            lo[presolved.epigraph] = hi[presolved.epigraph] = 0.0
            self._polytope = LinearProgram(matrix, limits, lo, hi)
        return self._polytope

    def attained(self, directions: Floats) -> Floats:
        """The greatest value of each function on the cloud."""
        parts = np.array_split(directions, len(directions) // _CHUNK + 1)
        return np.concatenate([(part @ self.cloud.T).max(axis=1, initial=-np.inf) for part in parts])

    def surely_attained(self, directions: Interval) -> Floats:
        """Return `attained`, lowered by all rounding: of the directions, the monomials and the sums."""
        roundings = len(self.columns) + self.root.presolved.lifting.powers.sum(axis=1).max(initial=0) + 2
        doubts, sizes = directions.rad + roundings * EPSILON * directions.mag, np.abs(self.cloud)
        return np.asarray(self.attained(directions.mid) - doubts @ sizes.max(axis=0, initial=0.0))

    def bound(self, directions: Floats, control: Control) -> Floats:
        """Return proved upper bounds from the polytope. Its optimal vertices join the cloud if feasible."""
        bounds = (self.box * directions).sum(axis=1).hi.copy()
        for start in range(0, len(directions), _CHUNK):
            if control.expired:
                break
            part = slice(start, start + _CHUNK)
            found, points = self._vertices(directions[part])
            bounds[part] = np.minimum(bounds[part], found)
            spans = np.abs(directions[part]) @ self.box.rad
            self.offer(points[self.attained(directions[part]) < found - 1e-9 * spans])
        return bounds

    def _widened(self, directions: Floats) -> Floats:
        costs = np.zeros((len(directions), self.root.presolved.width))
        costs[:, self.columns] = directions
        return costs

    def _vertices(self, directions: Floats) -> tuple[Floats, Floats]:
        costs = self._widened(directions)
        bounds, points = maximise(self.polytope, costs)
        moving = np.arange(len(costs))
        for _ in range(_SEPARATIONS):
            if not self.separate(points[moving]):
                break
            matrix, limits = self.polytope.matrix, self.polytope.limits
            slack = 1e-12 * (np.abs(points) @ np.abs(matrix.T))
            moving = np.flatnonzero((points @ matrix.T > limits + slack).any(axis=1))
            bounds[moving], points[moving] = maximise(self.polytope, costs[moving])
        return bounds, points

    def separate(self, points: Floats) -> bool:
        """Add to the polytope the eliminated rows that these points violate most. False if none is new."""
        root = self.root
        if not root.presolved.blocks or not len(points):
            return False
        extended = np.unique(np.hstack([points, np.ones((len(points), 1))]), axis=0)
        grown = root.active.separated(root.presolved.blocks, extended, root.node.fixings == INLIER)[0]
        if grown is root.active:
            return False
        root.active, self._polytope = grown, None
        return True

    def offer(self, points: Floats) -> None:
        """Add the feasible ones among these points to the cloud. Do nothing if local variables remain."""
        root, found = self.root, []
        if len(root.presolved.locals):
            return
        local = root.local_search()
        for point in points:
            if (key := point[: root.presolved.shared].tobytes()) not in self._tried:
                self._tried.add(key)
                found.append(local.check(root.start(point), root.node.fixings))
        self._keep([candidate for candidate in found if candidate is not None])

    def _keep(self, candidates: list[Candidate]) -> None:
        self._points += candidates
        values = [self.root.presolved.columns(each.point)[self.columns] for each in candidates]
        self.cloud = np.vstack([self.cloud, *values])

    def tighten(self, directions: Floats, tolerances: Floats, control: Control) -> Floats:
        """Return proved upper bounds, each from a search that has its tolerance as the absolute gap."""
        presolved = self.root.presolved
        searches = [self._search(*pair) for pair in zip(directions, tolerances, strict=True)]
        with Workers(presolved, control, threads=False) as workers:
            searches = workers.map(_finish, searches)
        bounds = np.array([-min(search.lower, search.upper) for search in searches])
        self.visits += sum(search.visits + 1 for search in searches)
        self._keep([search.incumbent for search in searches if search.incumbent is not None])
        finite = np.isfinite(bounds)
        faces = np.vstack([self._faces[0], self._widened(directions[finite])])
        self._faces, self._polytope = (faces, np.append(self._faces[1], bounds[finite])), None
        return bounds

    def _search(self, direction: Floats, tolerance: float) -> Search:
        root = self.root
        objective = Minorants(root.presolved.width, self.columns)
        objective.add(Interval.of(-direction))
        search = Search(root.presolved, root.node, objective, root.active, absolute=tolerance)
        if self._points:
            search.offer(self._points[int((self.cloud @ direction).argmax())])
        return search
