"""Branch and bound for a minimum: `search.tree.explore` with the usual contractors, rule and heuristic."""

from __future__ import annotations

import math

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.elimination import ActiveSet
from boundfit.contractors.linear import LinearRelaxation
from boundfit.contractors.node import Contractor, Node, Propagation
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.search.branching import WORTH_REPEATING, branch, choose_group
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate, LocalSearch
from boundfit.search.tree import BestFirst, explore

# Once a node is too small to split, its bound is final, but a better point may still close the gap. The
# search then gets this many more visits. More close such gaps more often, and delay giving up.
_AFTER_STALL = 200
# The pause between failed descents doubles up to this many visits. A shorter one finds points sooner, and
# spends more time in local search.
_LONGEST_PAUSE = 200


def usual_contractors(relaxation: LinearRelaxation) -> list[Contractor]:
    """Return the contractors of the root and of every search, the cheapest first. Add a new one here."""
    return [Propagation(relaxation.presolved, relaxation.objective).contract, relaxation.contract]


class Search(BestFirst):
    """Minimises one objective by branch and bound. It can be paused, and its bounds hold at every moment."""

    def __init__(
        self,
        presolved: PresolvedProgram,
        root: Node,
        objective: Minorants,
        active: ActiveSet,
        *,
        relative: float = 0.0,
        absolute: float = 0.0,
        cutoff: float = math.inf,
    ) -> None:
        """Start a search that ignores points with an objective above `cutoff`, the first value of `upper`."""
        super().__init__(root, presolved.shared, relative, absolute, cutoff)
        self.presolved, self.objective = presolved, objective
        self._root, self._scale = root.copy(), root.scale
        self.incumbent: Candidate | None = None
        self._local = LocalSearch(presolved, root, objective, active)
        self._linear = LinearRelaxation(presolved, objective, active, self._scale)
        self._contractors = usual_contractors(self._linear)
        self._last_descent = self._pause = 0  # in visits

    @property
    def active(self) -> ActiveSet:
        """The eliminated rows that have mattered so far, for a later search to start from."""
        return self._linear.active

    @property
    def variation(self) -> float:
        """Roughly how much the objective varies over the root box."""
        return float((np.abs(self.objective.rows[-1:, :-1]) @ self._scale[: self.presolved.width]).sum())

    def scales(self, near: Candidate) -> Floats:
        """Return a typical length for each variable near this point, as `Iterate.scales` defines it."""
        return self._local.scales(near)

    def advance(self, visits: int, control: Control) -> None:
        """Continue the search for at most `visits` nodes."""
        steps = [*self._contractors, self._choose_group]
        with np.errstate(all="ignore"):
            for leaf in explore(self, steps, self._branch, visits, control, self._primal_heuristic):
                self._closed = min(self._closed, leaf.bound)
                if not self._settles(leaf.bound):  # it is too small to split: a last chance to give a point
                    self.descend(self._start(leaf), leaf, control)
                    self._most_visits = min(self._most_visits, self.visits + _AFTER_STALL)

    def _choose_group(self, node: Node) -> bool:
        """Choose the node's outlier indicator, for the heuristic and the branching rule. Discard nothing."""
        if not self._settles(node.bound):
            node.group = choose_group(self.presolved, node, self.objective, self._linear.incumbent)
        return True

    def _branch(self, node: Node, before: Node) -> list[Node]:
        if self._settles(node.bound):
            return []
        gained = self.target - node.bound < WORTH_REPEATING * (self.target - before.bound)
        return branch(self.presolved, self._scale, node, before, gained=gained)

    def _primal_heuristic(self, node: Node, control: Control) -> bool:
        """Look for a better point at the relaxation's solution, and now and then by a descent from it.

        Returns True if the node's gap fell so much that it should be contracted again before it is split.
        """
        if self._settles(node.bound):
            return False
        assert node.scores is not None
        before, start = self.target, self._start(node)
        likely = node.group is None and (node.linearisation_feasible or self.incumbent is None)
        # With an accurate relaxation, the bound is low because better points exist.
        accurate = node.scores.sum() < 0.3 * (self.target - self.tolerance - node.bound) < math.inf
        if not len(self.presolved.locals) and (accurate or self.incumbent is None):
            self.offer(self._local.check(start, node.fixings, control))
        pause_factor = (0.25 if accurate else 1.0) if likely else 10.0
        if self.visits >= self._last_descent + pause_factor * self._pause and not self._settles(node.bound):
            (far,) = np.nonzero(~np.isfinite(node.widths)[: self.presolved.shared])
            if len(far):  # an open range starts at 0, where many polynomials are stationary
                steps = np.random.default_rng(self.visits).normal(size=len(far))
                start[far] += steps * (1 + np.abs(start[far]))
            self.descend(start, node, control)
            found = self.target < before - 0.1 * self.tolerance
            self.postpone_descent(1 if found else min(2 * self._pause + 2, _LONGEST_PAUSE))
        gained = self.target - node.bound < WORTH_REPEATING * (before - node.bound)
        return gained and node.group is None and not self._settles(node.bound)

    def _start(self, node: Node) -> Floats:
        """Return a starting point: the relaxation's solution, with the local variables in mid-range."""
        assert node.point is not None
        return np.concatenate([node.point, node.box[self.presolved.width :].mid])

    def postpone_descent(self, visits: int) -> None:
        """Set the pause before the next descent, counted in visits from now."""
        self._last_descent, self._pause = self.visits, visits

    def descend(self, start: Floats, node: Node | None, control: Control) -> bool:
        """Search locally from a presolved point, with first moves the size of the node (or the root)."""
        node, shared = node or self._root, slice(self.presolved.shared)
        radius = np.maximum(node.widths[shared], 1e-4 * self._scale[shared])
        precision = min(0.02 * self.tolerance, 1e-5 * self.variation) or 1e-7 * self.variation
        self._local.active = self._linear.active
        with np.errstate(all="ignore"):
            found = self._local.descend(start, radius, node.fixings, precision, control)
            self._linear.active = self._local.active
            return self.offer(found)

    def offer(self, candidate: Candidate | None) -> bool:
        """Make the checked point the incumbent if it is the best so far, and return whether it was."""
        if self._local.near_miss is not None:
            self._value(self._local.near_miss)
            self._local.near_miss = None
        if candidate is None or not (value := self._value(candidate)) < self.upper:
            return False
        self.incumbent, self.upper, self._local.cutoff = candidate, value, self._reached
        self._linear.incumbent = self.presolved.columns(candidate.point)[:-1]
        return True

    def _value(self, candidate: Candidate) -> float:
        columns = self.presolved.columns(candidate.point)
        self.objective.refine(columns, 0.01 * self.tolerance)
        value = self.objective.value(columns)
        self._reached = min(self._reached, value)
        return value
