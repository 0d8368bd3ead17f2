"""The master problem of the exchange method: the least, over the decisions, of the largest known cut."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from boundfit.contractors.presolve import PresolvedProgram
from boundfit.minmax.floor import WIDENING, resolution_of_cuts
from boundfit.minmax.oracle import Oracle
from boundfit.program.program import Program
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate
from boundfit.search.minimizers import other_minimizers
from boundfit.search.root import Root
from boundfit.search.stalls import MomentRescue

# The gap is shared between the two bounds. What one is allowed, the other must make up.
_SEARCH_SHARE = 0.7  # the share of the gap that the master's search may leave open
_ORACLE_SHARE = 0.25  # the share of the gap that the oracle may leave open
# More of these two cost time near one decision, and save whole searches.
_LOCAL_ROUNDS = 40  # the most alternations of a local descent and the oracle's local solve
_GLOBAL_SOLVES = 4  # the most global solves of the oracle at one decision
# Nodes between two local solves and progress reports. Fewer notice a bad decision sooner, with more overhead.
_VISITS = 16
# After this many nodes, the floor at a value of 0 is widened. Fewer end such a search sooner, and less
# accurately.
_MANY_VISITS = 1500
# The most nodes, over all rounds, if cuts hold on one box only and each node needs local searches. More close
# more gaps, and take longer.
_MOST_BOXWISE_VISITS = 20_000
# A variable within this share of its range's radius from 0 is tried at exactly 0. A larger share makes more
# tries that fail.
_SNAP = 1e-4


class Master:
    """The cuts, the box of decisions, and the bounds `lower` <= min J <= J(`incumbent`) <= `upper`."""

    def __init__(
        self, outer: Program, size: int, oracle: Oracle, control: Control, floor: float | None, enough: float
    ) -> None:
        self.size, self.oracle, self.control = size, oracle, control
        monomials = np.pad(oracle.monomials, ((0, 0), (0, outer.shared - size)))
        self.presolved = PresolvedProgram(outer, monomials)
        self.root = Root.of(self.presolved)
        self.cuts = oracle.minorants(self.presolved, self.presolved.lifting.columns(monomials))
        self.cuts.refine(self.presolved.columns(self.root.box.mid), 0.0)
        self.lower, self.upper = oracle.least, math.inf
        self.incumbent: Candidate | None = None
        self.given_floor, self.floor, self.oracle_floor, self.enough = floor, floor or 0.0, 0.0, enough
        self.rounding = False  # whether rounding kept the latest search from its best point
        self._visits = 0
        self._solved: Candidate | None = None  # the latest decision that was given to `global_solve`
        # a cache: a decision, the number of cuts, and the resolution for those
        self._resolved: tuple[Candidate | None, int, float] = None, 0, 0.0

    def tolerance(self, value: float) -> float:
        return max(self.control.gap * abs(value), self.floor, self.enough)

    @property
    def closed(self) -> bool:
        """Whether nothing more can be gained: the gap is met, or rounding hides the rest."""
        return self.upper < math.inf and self.upper - self.lower <= self.tolerance(self.upper)

    def search(self, start: Candidate | None) -> Search:
        """A new search on the cuts, which knows this decision and the incumbent."""
        relative = _SEARCH_SHARE * self.control.gap
        search = Search(self.presolved, self.root.node, self.cuts, self.root.active, relative=relative)
        search.raise_open(self.lower)
        search.offer(start)
        search.offer(self.incumbent)
        self._set_floor(search)
        return search

    def bound_below(self, search: Search) -> None:
        """Search until its gap is closed, or the oracle cuts off its best decision.

        Each cut is below J, so the search's lower bound is one on min J.
        """
        oracle, control, tried = self.oracle, self.control, self._solved
        program, polynomial = self.presolved.program, oracle.polynomial
        rescue = None if polynomial is None else MomentRescue(program, polynomial)
        most = math.inf if oracle.global_cuts else _MOST_BOXWISE_VISITS
        while not (search.finished or control.expired or self._visits + search.visits > most):
            search.advance(_VISITS, control)
            self._set_floor(search)
            if rescue is not None:
                rescue.help(search, self.root, control)
            self.lower = max(self.lower, min(search.lower, search.upper))
            self._report(search.visits)
            if search.incumbent is not None and search.incumbent is not tried and not search.finished:
                tried = search.incumbent
                if oracle.local_solve(tried.point[: self.size], 3 * self.tolerance(search.upper), control):
                    break
        self.lower = max(self.lower, min(search.lower, search.upper))
        self.rounding = search.rounding_shows
        self.root.active, self._visits = search.active, self._visits + search.visits
        if search.incumbent is not None:
            self._snap(search)

    def bound_above(self, decision: Candidate) -> None:
        """Have the oracle prove the worst case at this decision, and take the cuts that it then knows."""
        if decision is self._solved:
            return
        columns, point, upper = self.presolved.columns(decision.point), decision.point[: self.size], math.inf
        for _ in range(_GLOBAL_SOLVES):  # a known case far below the worst one sets too loose a tolerance
            tolerance = _ORACLE_SHARE * self.tolerance(self.cuts.value(columns))
            upper = min(upper, self.oracle.global_solve(point, tolerance, self.control))
            if not (self.oracle.global_cuts and self.cuts.refine(columns, tolerance)):
                break
            if self.given_floor is None:
                self.floor = min(self.floor, self._resolution(decision))
            if self.control.expired or self.tolerance(self.cuts.value(columns)) > tolerance:
                break
        if upper < self.upper or self.incumbent is None:
            self.upper, self.incumbent = upper, decision
            if upper < math.inf:
                self.oracle_floor = self.oracle.floor / _ORACLE_SHARE
        self._solved = decision
        self._report(0)

    def descend(self, search: Search) -> Candidate:
        """Run the exchange method with local solves until neither side gains, then call `bound_above`."""
        control = self.control
        for _ in range(_LOCAL_ROUNDS):
            assert search.incumbent is not None
            search.descend(search.incumbent.point, self.root.node, control)
            self.root.active = search.active
            self._snap(search)
            self._set_floor(search)
            found, tolerance = search.incumbent, _ORACLE_SHARE * self.tolerance(search.upper)
            if control.expired or not self.oracle.local_solve(found.point[: self.size], tolerance, control):
                break
            search = self.search(found)
        self.bound_above(found)
        return found

    def other_minimizers(self, floor: float) -> list[Candidate]:
        """Decisions in other valleys whose worst case is proved to be within the gap of the incumbent's."""
        self.control.report("looking for other minimisers")
        slack = max(self.tolerance(self.upper), floor * WIDENING if self._visits <= _MANY_VISITS else 0.0)
        cutoff, quiet = self.upper + slack, replace(self.control, progress=None)

        def accept(found: Candidate) -> bool:
            return self.oracle.global_solve(found.point[: self.size], _ORACLE_SHARE * slack, quiet) <= cutoff

        search = self.search(self.incumbent)
        return other_minimizers(search, self.root, self.size, cutoff, slack, self.control, accept)

    def _snap(self, search: Search) -> None:
        """Try 0 for each variable that is nearly 0: a descent to an optimum at the origin never ends."""
        assert search.incumbent is not None
        shared = slice(self.presolved.shared)
        point, box = search.incumbent.point[shared], self.presolved.program.box[shared]
        small = (np.abs(point) < _SNAP * np.where(box.finite, box.rad, 1.0)) & box.contains(0.0)
        if not point[small].any():
            return
        snapped = np.where(small, 0.0, point)
        # such an oracle's cut values are estimates, so only a global solve can tell
        if not self.oracle.global_cuts:
            if small[: self.size].all() and (found := self.root.find(self.control, snapped, attempts=1)):
                self.bound_above(found)
        elif self.cuts.value(self.presolved.columns(snapped)) < search.upper:
            search.offer(self.root.find(self.control, snapped, attempts=1))

    def _set_floor(self, search: Search) -> None:
        if search.incumbent is not None and self.given_floor is None:
            self.floor = max(self._resolution(search.incumbent), self.oracle_floor)
            slow = self._visits + search.visits > _MANY_VISITS or not self.oracle.global_cuts
            if slow and self.oracle.least < 0 and abs(search.upper) <= self.floor:
                self.floor *= WIDENING
        search.absolute = _SEARCH_SHARE * max(self.floor, self.enough)

    def _resolution(self, decision: Candidate) -> float:
        if self._resolved[:2] != (decision, len(self.cuts)):
            found = resolution_of_cuts(self.presolved, self.cuts, self.oracle, decision.point, self.enough)
            self._resolved = decision, len(self.cuts), found
        return self._resolved[2]

    def _report(self, visits: int) -> None:
        size = max(abs(self.upper), self.floor / self.control.gap, 1e-300)
        gap = (self.upper - self.lower) / size if self.upper < math.inf else math.inf
        self.control.report("closing the gap", max(gap, 0.0), self._visits + visits)
