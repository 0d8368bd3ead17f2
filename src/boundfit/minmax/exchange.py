"""The exchange method (Blankenship and Falk, 1976): minimise the worst of the cases known, and learn more.

The known cases give the lower bound, through one search over the decisions. The adversary's proof at the best
decision gives the upper bound.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.minmax.floor import WIDENING, near_zero, resolution, resolution_at_origin
from boundfit.minmax.oracle import Oracle
from boundfit.minmax.sublevel import confined, lower_from_levels, runaway
from boundfit.program.monomials import polynomial_rows
from boundfit.program.program import Program
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate
from boundfit.search.minimizers import other_minimizers
from boundfit.search.outcomes import Optimum, Status
from boundfit.search.root import Root
from boundfit.search.stalls import MomentRescue

_SEARCH_SHARE, _PROOF_SHARE = 0.7, 0.25  # of the gap
_LOCAL_ROUNDS, _PASSES, _PROOFS = 40, 200, 4
_VISITS = 16  # between two reports
_MANY_VISITS = 1500  # after these, the floor is widened below a value of 0
_WIDE, _CONFINEMENTS = 1e6, 12  # a box is confined if the objective swings by so many times its value
_REACHES = (1.0, 30.0, 1e3, 1e6)  # of the parts of a vague prior in which points are sought
_MOST_CHARGED = 1e3  # resolutions; a wider minorant comes of a move that is not well known
_UNDERFLOW = 1e-280
_SNAP = 1e-4  # a variable within this share of its range from 0 is tried at 0
_MOST_BOXWISE_VISITS = 20_000  # each takes some local searches
_LEAPS = (10.0, 100.0, 1000.0)  # multiples of a runaway move
_OUTPOSTS = (1.0, 1e3)  # in natural lengths


def exchange(
    outer: Program,
    size: int,
    oracle: Oracle,
    control: Control,
    *,
    floor: float | None = None,
    enough: float = 0.0,
    all_minimizers: bool = False,
) -> Optimum:
    """The least worst case over the first `size` variables of `outer`.

    `floor` replaces the usual one. An absolute gap of `enough` counts as closed too.
    """
    with np.errstate(all="ignore"):
        return _Exchange(outer, size, oracle, control, floor, enough).solve(all_minimizers)


class _Exchange:
    def __init__(
        self,
        outer: Program,
        size: int,
        oracle: Oracle,
        control: Control,
        floor: float | None,
        enough: float,
    ) -> None:
        self.size, self.oracle, self.control, self.given_floor = size, oracle, control, floor
        monomials = np.pad(oracle.monomials, ((0, 0), (0, outer.shared - size)))
        self.presolved = PresolvedProgram(outer, monomials)
        self.root = Root.of(self.presolved)
        self.enough, self.proof_floor = enough, 0.0
        self.objective = oracle.minorants(self.presolved, self.presolved.lifting.columns(monomials))
        self.objective.refine(self.presolved.columns(self.root.box.mid), 0.0)
        self.lower, self.upper, self.floor, self.visits = oracle.least, math.inf, floor or 0.0, 0
        self.incumbent: Candidate | None = None
        self.rounding = False  # whether it kept the latest search from its best point
        self._resolved: tuple[Candidate | None, int, float] = None, 0, 0.0  # with so many minorants
        self.proved: Candidate | None = None  # the latest decision that was given to the oracle

    def solve(self, all_minimizers: bool) -> Optimum:
        control = self.control
        control.report("narrowing the box")
        # A polynomial's level sets are often bounded where the whole set is not, so a point comes first.
        plain = self.objective.exact
        if not (self.root.contract(control) if plain else self.root.enclose(control)):
            return Optimum(Status.EMPTY, math.inf, math.inf, None)
        start = self.root.find(control, attempts=1 if self.root.bounded else 6)
        if start is None and plain and not self.root.bounded:
            if not self.root.enclose(control):
                return Optimum(Status.EMPTY, math.inf, math.inf, None)
            start = self.root.find(control)
        if start is not None:
            if not (self.root.bounded or self.objective.exact or not self.oracle.global_cuts):
                self._survey(start)
            origin, start = start, self._settle(self._search(start))
            direction = self._escape(origin, start)
            if not self.root.bounded:
                self._confine()
            if direction is not None and not self.root.bounded:
                return Optimum(
                    Status.UNBOUNDED,
                    -math.inf,
                    self.upper,
                    start.witness(self.presolved),
                    direction=direction,
                )
            start = self._close_in(start)
            if not self._closed():
                start = self._close_in(self._look_near_origin(start))
        for _ in range(_PASSES):
            if self._closed():
                break
            search, box = self._search(start), self.root.box
            tolerance = search.tolerance
            self._run(search)
            if search.incumbent is None:
                if search.lower == math.inf:
                    return Optimum(Status.EMPTY, math.inf, math.inf, None)
                self.lower = max(self.lower, search.lower)
                break
            self._snap(search)
            start, value = search.incumbent, search.upper
            if start is not self.proved:
                self._prove(start)
            learnt = self._search(start).upper > value + 0.01 * self._tolerance(value)
            if control.expired or (self._closed() and not learnt):
                break
            start = self._close_in(self._settle(self._search(start)) if learnt else start)
            finer = self._tolerance(value) < 0.1 * tolerance or (self.root.box.rad < 0.1 * box.rad).any()
            if not (learnt or finer):
                break
        if not (self._closed() or self.root.bounded):
            self.lower = lower_from_levels(
                self.root, self.oracle, self.objective, self.lower, self.upper, control
            )
        return self._outcome(all_minimizers)

    def _tolerance(self, value: float) -> float:
        return max(self.control.gap * abs(value), self.floor, self.enough)

    def _closed(self) -> bool:
        """Whether nothing more can be gained: the gap is met, or rounding hides the rest."""
        return self.upper < math.inf and self.upper - self.lower <= self._tolerance(self.upper)

    def _search(self, start: Candidate | None) -> Search:
        search = Search(
            self.presolved,
            self.root.node,
            self.objective,
            self.root.active,
            relative=_SEARCH_SHARE * self.control.gap,
        )
        search.raise_open(self.lower)
        search.offer(start)
        search.offer(self.incumbent)
        self._set_floor(search)
        return search

    def _set_floor(self, search: Search) -> None:
        if search.incumbent is not None and self.given_floor is None:
            self.floor = max(self._resolution(search.incumbent), self.proof_floor)
            slow = self.visits + search.visits > _MANY_VISITS or not self.oracle.global_cuts
            if slow and self.oracle.least < 0 and abs(search.upper) <= self.floor:
                self.floor *= WIDENING
        search.absolute = _SEARCH_SHARE * max(self.floor, self.enough)

    def _resolution(self, candidate: Candidate) -> float:
        """That of the highest minorant at a decision, with the rounding that it has been charged."""
        presolved, objective, columns = (
            self.presolved,
            self.objective,
            self.presolved.columns(candidate.point),
        )
        if self._resolved[:2] != (candidate, len(objective)):
            highest = int((objective.rows @ columns).argmax())
            row = np.append(objective.rows[highest, : presolved.lifting.size], objective.rows[highest, -1])
            powers = np.pad(presolved.lifting.powers, ((0, 1), (0, 0)))
            minorant = polynomial_rows(powers[row != 0], Interval.of(row[None, row != 0]))
            found = resolution(presolved.program, [minorant], candidate.point[: presolved.shared])
            if found < _UNDERFLOW and not self.enough:
                found = resolution_at_origin([minorant], presolved.program.box)
            if self.oracle.global_cuts:
                values = (candidate.point[: self.size] ** self.oracle.monomials).prod(axis=1)
                charged = 8 * float(np.nan_to_num(self.oracle.cut(values).rad @ np.abs(values)))
                found += charged if self.oracle.least == 0 else min(charged, _MOST_CHARGED * found)
            self._resolved = candidate, len(objective), max(found, _UNDERFLOW)
        return self._resolved[2]

    def _look_near_origin(self, start: Candidate) -> Candidate:
        """A vague prior is mostly far field, where a descent stalls. So descend in small parts of it too."""
        box, search = self.root.box, self._search(start)
        nearest, widest = np.clip(0.0, box.lo, box.hi), box.rad[box.finite].max(initial=0.0)
        for reach in _REACHES if widest >= _WIDE else ():
            if reach >= widest or self.control.expired:
                break
            part = self.root.copy()
            part.node.lo[: len(box)] = np.maximum(box.lo, nearest - reach)
            part.node.hi[: len(box)] = np.minimum(box.hi, nearest + reach)
            if part.contract(self.control) and (found := part.find(self.control, attempts=2)) is not None:
                local = Search(self.presolved, part.node, self.objective, part.active)
                local.descend(found.point, part.node, self.control)
                search.offer(local.incumbent)
        return start if search.incumbent is start else self._settle(search)

    def _close_in(self, start: Candidate) -> Candidate:
        """Confine a box that is far too wide: local search resolves only a share of its width."""
        for _ in range(_CONFINEMENTS):
            search, box = self._search(start), self.root.box
            if self._closed() or self.control.expired or not search.variation > _WIDE * abs(self.upper) > 0:
                break
            self._confine()
            if not (self.root.box.rad < 0.1 * box.rad).any():
                break
            start = self._settle(self._search(start))
        return start

    def _snap(self, search: Search) -> None:
        """Try 0 for what is nearly 0. A descent to an optimum at the origin would go on for ever."""
        assert search.incumbent is not None
        point, box = (
            search.incumbent.point[: self.presolved.shared],
            self.presolved.program.box[: self.presolved.shared],
        )
        small = (np.abs(point) < _SNAP * np.where(box.finite, box.rad, 1.0)) & box.contains(0.0)
        if not point[small].any():
            return
        snapped = np.where(small, 0.0, point)
        if not self.oracle.global_cuts:  # its values are estimates, so only a proof can tell
            if small[: self.size].all() and (found := self.root.find(self.control, snapped, attempts=1)):
                self._prove(found)
        elif self.objective.value(self.presolved.columns(snapped)) < search.upper:
            search.offer(self.root.find(self.control, snapped, attempts=1))

    def _settle(self, search: Search) -> Candidate:
        """Alternate descent and cheap replies until neither gains, then prove the worst case."""
        for _ in range(_LOCAL_ROUNDS):
            assert search.incumbent is not None
            search.descend(search.incumbent.point, self.root.node, self.control)
            self.root.active = search.active
            self._snap(search)
            found = search.incumbent
            self._set_floor(search)
            tolerance = _PROOF_SHARE * self._tolerance(search.upper)
            if self.control.expired or not self.oracle.local_solve(
                found.point[: self.size], tolerance, self.control
            ):
                break
            search = self._search(found)
        if found is not self.proved:
            self._prove(found)
        return found

    def _prove(self, candidate: Candidate) -> float:
        columns, upper = self.presolved.columns(candidate.point), math.inf
        for _ in range(_PROOFS):  # a known case far below the worst one sets too loose a tolerance
            tolerance = _PROOF_SHARE * self._tolerance(self.objective.value(columns))
            upper = min(
                upper, self.oracle.global_solve(candidate.point[: self.size], tolerance, self.control)
            )
            if not self.oracle.global_cuts or not self.objective.refine(columns, tolerance):
                break
            if self.given_floor is None:
                self.floor = min(self.floor, self._resolution(candidate))
            if self.control.expired or self._tolerance(self.objective.value(columns)) > tolerance:
                break
        if upper < self.upper or self.incumbent is None:
            self.upper, self.incumbent = upper, candidate
            if upper < math.inf:
                self.proof_floor = self.oracle.floor / _PROOF_SHARE
        self.proved = candidate
        self._report(0)
        return upper

    def _survey(self, start: Candidate) -> None:
        """Learn replies far out along each open axis, so that no descent runs off for want of them."""
        box, scale = self.root.box, self._search(start).scales(start)
        for variable in np.flatnonzero(~box.finite[: self.size]):
            for step in (sign * length for length in _OUTPOSTS for sign in (1, -1)):
                point = start.point[: self.presolved.shared].copy()
                point[variable] += step * scale[variable]
                point = point.clip(box.lo, box.hi)
                self.oracle.local_solve(point[: self.size], 0.0, self.control)
                self.objective.refine(self.presolved.columns(point), 0.0)

    def _confine(self) -> None:
        if self.upper < math.inf:
            level = self.upper + self._tolerance(self.upper) + 1e-3 * abs(self.upper)
            self.root = confined(self.root, self.oracle, self.objective, level, self.control)

    def _escape(self, origin: Candidate, found: Candidate) -> Floats | None:
        """The direction of a descent that ran away, if the worst case falls ever further along it."""
        if self.root.bounded or self.lower > -math.inf or not self.upper < 0:
            return None
        shared, value = self.presolved.shared, self.upper
        move = (found.point - origin.point)[:shared]
        direction = runaway(move, self._search(origin).scales(origin)[:shared])
        for leap in _LEAPS if direction is not None else ():
            further = self.root.find(self.control, origin.point[:shared] + leap * move, attempts=1)
            if further is None:
                return None
            before, value = (
                value,
                self.oracle.global_solve(further.point[: self.size], -0.01 * value, self.control),
            )
            if not value < 1.5 * before:
                return None
        return direction

    def _run(self, search: Search) -> None:
        """Search until the gap of the known cases is closed, or the oracle refutes the best decision."""
        oracle, explored = self.oracle, self.proved
        rescue = (
            MomentRescue(self.presolved.program, oracle.polynomial) if oracle.polynomial is not None else None
        )
        most = math.inf if oracle.global_cuts else _MOST_BOXWISE_VISITS
        while not (search.finished or self.control.expired or self.visits + search.visits > most):
            search.advance(_VISITS, self.control)
            self._set_floor(search)
            if rescue is not None:
                rescue.help(search, self.root, self.control)
            self.lower = max(self.lower, min(search.lower, search.upper))
            self._report(search.visits)
            if search.incumbent is not None and search.incumbent is not explored and not search.finished:
                explored, tolerance = search.incumbent, self._tolerance(search.upper)
                if oracle.local_solve(explored.point[: self.size], 3 * tolerance, self.control):
                    break
        if search.incumbent is not None:
            self.lower = max(self.lower, min(search.lower, search.upper))
        self.rounding = search.rounding_shows
        self.root.active, self.visits = search.active, self.visits + search.visits

    def _report(self, visits: int) -> None:
        size = max(abs(self.upper), self.floor / self.control.gap, 1e-300)
        gap = (self.upper - self.lower) / size if self.upper < math.inf else math.inf
        self.control.report("closing the gap", max(gap, 0.0), self.visits + visits)

    def _outcome(self, all_minimizers: bool) -> Optimum:
        best, upper, floor = self.incumbent, self.upper, self.floor
        if best is None:
            return Optimum(Status.LIMIT, self.lower, upper, None, rounding=self.rounding)
        if self.given_floor is None:
            floor = near_zero(self.lower, upper, floor)
            floor = max(floor, self.proof_floor) if self.oracle.least == 0 else floor
        met = upper - self.lower <= max(self.control.gap * abs(upper), floor, self.enough) < math.inf
        status = Status.SOLVED if met else Status.LIMIT
        found = [best]
        if all_minimizers and status is Status.SOLVED and self.root.bounded:
            self.control.report("looking for other minimisers")
            slack = max(self._tolerance(upper), floor * WIDENING if self.visits <= _MANY_VISITS else 0.0)
            quiet = replace(self.control, progress=None)
            found += other_minimizers(
                self._search(best),
                self.root,
                self.size,
                upper + slack,
                slack,
                self.control,
                lambda point: (
                    self.oracle.global_solve(point.point[: self.size], _PROOF_SHARE * slack, quiet)
                    <= upper + slack
                ),
            )
        witnesses = tuple(candidate.witness(self.presolved) for candidate in found)
        outcome = Optimum(status, min(self.lower, upper), upper, witnesses[0], witnesses, floor)
        return replace(outcome, rounding=not met and (self.rounding or self._closed()), resolution=self.floor)
