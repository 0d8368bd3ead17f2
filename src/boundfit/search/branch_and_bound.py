"""Branch and bound over boxes, best bound first."""

from __future__ import annotations

import heapq
import math

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.active import ActiveSet
from boundfit.contractors.linear import LinearRelaxation
from boundfit.contractors.node import Contractor, Node, Propagation
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.search.branching import choose_group, choose_variable, split_group, split_variable
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate, LocalSearch

_WORTH_REPEATING = 0.7  # a node is bounded again, not split, if its gap or its worst width fell to this share
_AFTER_STALL = 200  # further visits once a node is too small to split, since its bound then stays
_LONGEST_PAUSE = 200  # visits between two descents that find nothing
_MOST_OPEN = 1e8  # the search gives up when its open nodes hold this many numbers ...
_MOST_VISITS = 300_000  # ... or after this many visits,
_MOST_VISITS_UNBOUNDED = 1500  # or this many if the box is not bounded


def column_scale(presolved: PresolvedProgram, root: Node) -> Floats:
    """The width of each column at the root; 1 where that is zero or infinite."""
    return _scale(root)[: presolved.width]


def _scale(root: Node) -> Floats:
    width = root.hi - root.lo
    return np.where((width > 0) & (width < np.inf), width, 1.0)


class Search:
    """Minimises one objective. It can be paused, and its bounds hold at every moment."""

    def __init__(
        self,
        presolved: PresolvedProgram,
        root: Node,
        objective: Minorants,
        active: ActiveSet,
        *,
        relative: float = 0.0,
        absolute: float = 0.0,
    ) -> None:
        """The search ends when its bounds are within `absolute`, or `relative` times the upper one's size."""
        self.presolved, self.objective = presolved, objective
        self.relative, self.absolute = relative, absolute
        self.incumbent: Candidate | None = None
        self.upper = math.inf
        self.reached = math.inf
        """The least value at a point that is feasible, or would be but for rounding. No bound can pass it."""
        self.visits = self.splits = 0
        self._widths = _scale(root)
        self.scale = self._widths[: presolved.width]
        self.box = Interval(root.lo[: presolved.epigraph].copy(), root.hi[: presolved.epigraph].copy())
        """Known to hold every point that matters."""
        self.local = LocalSearch(presolved, root, objective, active)
        self.linear = LinearRelaxation(presolved, objective, active, self.scale)
        self.contractors: list[Contractor] = [Propagation(presolved, objective), self.linear]
        self._open: list[tuple[float, int, Node]] = []
        self._pushed = 0
        self._closed = math.inf  # the least bound of all that was set aside
        self._floor = -math.inf  # a bound on the whole problem that was proved elsewhere
        self._rested, self._pause = 0, 0
        self._most_visits = (
            _MOST_VISITS if self.box.finite[: presolved.shared].all() else _MOST_VISITS_UNBOUNDED
        )
        self._root = root.copy()
        self._push(root.copy())

    @property
    def tolerance(self) -> float:
        return max(self.absolute, self.relative * abs(self.reached) if self.reached < math.inf else 0.0)

    @property
    def target(self) -> float:
        """The value that a lower bound has to come within the tolerance of."""
        return min(self.upper, self.reached)

    @property
    def rounding_shows(self) -> bool:
        """Whether rounding keeps the best feasible point from a value that is worth having."""
        return bool(self.upper > self.reached + 0.1 * self.tolerance)

    @property
    def swing(self) -> float:
        """Roughly how much the objective varies over the root box."""
        return float((np.abs(self.objective.rows[-1:, :-1]) @ self.scale).sum())

    @property
    def lower(self) -> float:
        """Proved. It is +inf when there is no feasible point."""
        return max(min(self._closed, self._open[0][0] if self._open else math.inf), self._floor)

    @property
    def finished(self) -> bool:
        """Whether the gap is closed, or nothing more can be done."""
        return (
            not self._open
            or max(self._open[0][0], self._floor) >= self.target - self.tolerance
            or self.visits >= self._most_visits
            or len(self._open) * self.presolved.size > _MOST_OPEN
        )

    def open_hull(self) -> Interval:
        """The least box of shared variables that holds the open nodes."""
        lows, highs = zip(*((node.lo, node.hi) for _, _, node in self._open), strict=True)
        return Interval(np.min(lows, axis=0), np.max(highs, axis=0))[: self.presolved.shared]

    def raise_open(self, bound: float) -> None:
        """Take note that the objective is at least `bound` on all open nodes."""
        self._floor = max(self._floor, min(bound, self._closed))

    def offer(self, candidate: Candidate | None) -> bool:
        """Keep the point if it is the best so far."""
        if self.local.near_miss is not None:
            self._value(self.local.near_miss)
            self.local.near_miss = None
        if candidate is None or not (value := self._value(candidate)) < self.upper:
            return False
        self.incumbent, self.upper, self.linear.incumbent = (
            candidate,
            value,
            self.presolved.columns(candidate.point)[:-1],
        )
        self.local.cutoff = self.reached
        return True

    def _value(self, candidate: Candidate) -> float:
        columns = self.presolved.columns(candidate.point)
        self.objective.refine(columns, 0.01 * self.tolerance)
        value = self.objective.value(columns)
        self.reached = min(self.reached, value)
        return value

    def rest(self, visits: int) -> None:
        """Leave local search for later, since the best point came from it."""
        self._rested, self._pause = self.visits, visits

    def descend(self, start: Floats, node: Node | None, control: Control) -> bool:
        """Search locally from a point of the model, with first moves the size of the node (or the root)."""
        node = node or self._root
        reach = np.maximum(
            (node.hi - node.lo)[: self.presolved.shared], 1e-4 * self.scale[: self.presolved.shared]
        )
        precision = min(0.02 * self.tolerance, 1e-5 * self.swing) or 1e-7 * self.swing
        self.local.active = self.linear.active
        found = self.local.descend(start, reach, node.fixings, precision, control)
        self.linear.active = self.local.active
        return self.offer(found)

    def advance(self, visits: int, control: Control) -> None:
        """Bound at most this many nodes."""
        with np.errstate(all="ignore"):
            for _ in range(visits):
                if self.finished or control.expired:
                    return
                self.visits += 1
                self._visit(heapq.heappop(self._open)[2], control)

    def choose_variable(self, node: Node) -> int | None:
        """The variable at which to split a node that has been bounded."""
        return choose_variable(self.presolved, node, self._widths)

    def _push(self, node: Node) -> None:
        self._pushed += 1
        # Among equals the newest goes first, unless nothing is known: a dive could then run off to infinity.
        heapq.heappush(
            self._open, (node.bound, self._pushed if node.bound == -math.inf else -self._pushed, node)
        )

    def _visit(self, node: Node, control: Control) -> None:
        level = self.presolved.epigraph
        node.lo[:level], node.hi[:level] = (
            np.maximum(node.lo[:level], self.box.lo),
            np.minimum(node.hi[:level], self.box.hi),
        )
        widths, before = node.hi - node.lo, node.bound
        # The first visit keeps all that beats the best point, so an exact relaxation gives an exact bound.
        cutoff = self.target - (self.tolerance if self.visits > 1 else 0.0)
        self._closed, self.linear.tolerance = min(self._closed, cutoff), 0.1 * self.tolerance
        if not all(contractor.contract(node, cutoff) for contractor in self.contractors):
            return
        group, improved = None, False
        if node.bound < self.target - self.tolerance:
            group = choose_group(self.presolved, node, self.objective, self.linear.incumbent)
            improved = self._look_for_points(
                node, control, hopeful=group is None and (node.hopeful or self.incumbent is None)
            )
        if node.bound >= self.target - self.tolerance:
            self._closed = min(self._closed, node.bound)
            return
        variable = self.choose_variable(node)
        if group is not None:
            children = split_group(self.presolved, node, group)
        elif (
            improved
            or self.target - node.bound < _WORTH_REPEATING * (self.target - before)
            or (
                variable is not None
                and node.hi[variable] - node.lo[variable] < _WORTH_REPEATING * widths[variable]
            )
        ):
            children = [node]
        elif variable is not None:
            children = split_variable(self.presolved, node, variable)
        else:
            self.descend(self._start(node), node, control)  # its last chance to give a point
            children, self._closed = [], min(self._closed, node.bound)
            self._most_visits = min(self._most_visits, self.visits + _AFTER_STALL)
        self.splits += len(children) > 1
        for child in children:
            self._push(child)

    def _start(self, node: Node) -> Floats:
        """The relaxation's solution, with the local variables in mid-range."""
        assert node.point is not None
        return np.concatenate([node.point, Interval(node.lo, node.hi)[self.presolved.width :].mid])

    def _look_for_points(self, node: Node, control: Control, *, hopeful: bool) -> bool:
        """Try the relaxation's solution, and now and then a descent from it. True if the gap fell much."""
        assert node.scores is not None
        before, start = self.target, self._start(node)
        # With an accurate relaxation, the bound is low because better points exist.
        promising = node.scores.sum() < 0.3 * (self.target - self.tolerance - node.bound) < math.inf
        if not len(self.presolved.locals) and (promising or self.incumbent is None):
            self.offer(self.local.check(start, node.fixings, control))
        patience = (0.25 if promising else 1.0) if hopeful else 10.0
        if self.visits >= self._rested + patience * self._pause and node.bound < self.target - self.tolerance:
            (far,) = np.nonzero(~np.isfinite(node.hi - node.lo)[: self.presolved.shared])
            if len(far):  # an open range starts at 0, where many polynomials are stationary
                start[far] += np.random.default_rng(self.visits).normal(size=len(far)) * (
                    1 + np.abs(start[far])
                )
            self.descend(start, node, control)
            self.rest(
                1 if self.target < before - 0.1 * self.tolerance else min(2 * self._pause + 2, _LONGEST_PAUSE)
            )
        return self.target - node.bound < _WORTH_REPEATING * (before - node.bound)
