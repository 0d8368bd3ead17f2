"""The range of each variable over a program: one search for each end, all from one contracted root.

Each outer end is a face of the root box or the proved bound of a search, and each inner end is a checked
point. `Extremes` keeps the two and says how far apart they are; `Ends` does the work that closes that gap.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.outliers import OUTLIER
from boundfit.program.program import Program
from boundfit.program.tape import Tape
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.escape import escape
from boundfit.search.local.descent import Candidate
from boundfit.search.outcomes import Ranges, Status
from boundfit.search.paving import Paving
from boundfit.search.root import Root
from boundfit.search.tightening import TIGHTENED, loosest_first
from boundfit.search.workers import Workers

POINT_FLOOR = 1e-11
"""A gap below this share of a variable's natural length counts as closed, so a point can be `solved`."""
# That floor is at most _PRIOR_SHARE of the prior's width, since the prior may be all that bounds a variable.
# For a linked parameter (see `contractors.links`) it is also at most _LINKED_FLOOR of the parameter's value.
_PRIOR_SHARE = 1e-6
_LINKED_FLOOR = 1e-10
_RESOLUTION = 32 * EPSILON  # relative to a value: the finest tolerance, and the width that counts as a point
_ROWS_FOR_THREADS = 150  # with fewer constraints, the interpreter's lock makes threads slower than none
_EXACT = 1e-6  # a gap of this share of a variable's range shows that the relaxation is exact
_TIGHTEST = 1e-8  # root bound tightening stops at this share of a column's size, where rounding takes over
_MARGIN = 0.9  # a search closes to this share of the gap asked for, so it is still met if the other end moves
_PAVING_EFFORT = 30.0  # nominal seconds of paving, after which branch and bound takes over
# The nodes that each search visits in a round. Shorter rounds share new points and bounds sooner, but keep
# workers waiting more often.
_FIRST_ROUND, _LONGEST_ROUND = 4, 128


def ranges(
    program: Program, control: Control, variables: Sequence[int] | None = None, *, tight: bool = False
) -> Ranges:
    """Proved outer and attained inner ranges of some shared variables (by default, all). See `Root.tight`."""
    chosen = list(range(program.shared) if variables is None else variables)
    return Ends(replace(Root.of(PresolvedProgram(program)), tight=tight), chosen).ranges(control)


class Extremes:
    """What is known of the least and the greatest value of some shared variables.

    An *aim* is one end of one range: the pair (variable, sign), for which `sign * variable` is minimised.
    """

    def __init__(self, root: Root, variables: list[int], known: Sequence[Candidate] = ()) -> None:
        self.root, self.variables, self.floors = root, variables, np.zeros(len(variables))
        self.direction: Floats | None = None
        self._aims = [(variable, sign) for variable in variables for sign in (1.0, -1.0)]
        self.extremes: list[Candidate | None] = [None] * len(self._aims)
        """For each aim, the checked point with the least value of `sign * variable`."""
        self._values = np.full(len(self._aims), np.inf)
        for point in known:
            self._offer(point)

    @property
    def outer(self) -> Interval:
        """The proved box, widened to hold the checked points, which may miss a row by its tolerance."""
        return self.root.box[self.variables].hull(Interval(self._values[::2], -self._values[1::2]))

    @property
    def points(self) -> list[Candidate]:
        return list({id(point): point for point in self.extremes if point is not None}.values())

    @property
    def _ends(self) -> Floats:
        """For each aim, the proved bound on its least value."""
        return np.column_stack([self.outer.lo, -self.outer.hi]).ravel()

    @property
    def _open(self) -> list[int]:
        """The aims that are pursued: in an unbounded set, those with a finite bound."""
        return [aim for aim, end in enumerate(self._ends) if np.isfinite(end) or self.direction is None]

    def _offer(self, candidate: Candidate | None) -> None:
        if candidate is not None:
            values = np.outer(candidate.point[self.variables], (1.0, -1.0)).ravel()
            for aim in np.flatnonzero(values < self._values).tolist():
                self._values[aim], self.extremes[aim] = values[aim], candidate

    def _take(self, search: Search, column: int, sign: float) -> None:
        """Keep what a search has found and proved."""
        node, bound = self.root.node, min(search.lower, search.upper)
        self._offer(search.incumbent)
        if sign > 0:
            node.lo[column] = max(node.lo[column], bound)
        else:
            node.hi[column] = min(node.hi[column], -bound)

    def _widths(self, ends: Floats) -> Floats:
        """For each aim, the width of its variable's range; if that is infinite, the size of its end."""
        bounded = np.isfinite(np.repeat(self._ends.reshape(-1, 2).sum(axis=1), 2))
        return np.where(bounded, np.repeat(-ends[::2] - ends[1::2], 2), np.abs(ends))

    def _point_floors(self, floors: Floats) -> Floats:
        """For each aim, the gap that counts as closed: 0 if checked points show the range is not a point."""
        return np.repeat(np.where(-self._values[::2] - self._values[1::2] <= 8 * floors, floors, 0.0), 2)

    def _gap(self, floors: Floats | None = None) -> float:
        """The largest distance between an outer and an inner end, as a share of the outer width."""
        ends, floors = self._ends, self._point_floors(self.floors if floors is None else floors)
        gaps, widths = self._values - ends, self._widths(ends)
        if not np.isfinite(gaps[self._open]).all():
            return np.inf
        closed = (gaps <= floors) | (widths <= _RESOLUTION * np.abs(ends))
        return float(np.where(closed, 0.0, gaps / np.maximum(widths, 1e-300))[self._open].max(initial=0.0))


def _advance(presolved: PresolvedProgram, work: tuple[Search, int], control: Control) -> Search:
    search, visits = work
    search.advance(visits, control)
    return search


def _primal_heuristic(presolved: PresolvedProgram, search: Search, control: Control) -> Search:
    """Look for a better point: by descent with local variables or outliers, else from the relaxation."""
    assert search.incumbent is not None
    if len(presolved.locals) or presolved.program.outliers is not None:
        search.descend(search.incumbent.point, None, control)
    else:
        search.absolute = _EXACT * search.variation
        search.advance(1, control)
    return search


class Ends(Extremes):
    """Closes the gap at each end. That contracts the root, and may rotate it."""

    _visits = 0  # the nodes visited by root bound tightening
    rounding = False
    """Whether the precision of floats keeps some end from its gap."""

    tape: Callable[[Interval], Tape] | None = None
    """Given a box of the first variables, writes a tape that every feasible point meets: see `paving`."""

    def solve(self, control: Control) -> Status:
        with np.errstate(all="ignore"):
            return self._solve(control)

    def ranges(self, control: Control) -> Ranges:
        """Solve, and state the points in the program's own variables."""
        status = self.solve(control)
        witnesses = {id(point): point.witness(self.root.presolved) for point in self.points}
        extremes = tuple(witnesses.get(id(point)) for point in self.extremes)
        return Ranges(status, self.outer, extremes[::2], extremes[1::2], self.direction, self.rounding)

    def _solve(self, control: Control) -> Status:
        if self.tape is not None and not control.overdue and not self._pave(self.tape, control):
            return Status.EMPTY
        if (failure := self.first_point(control)) is not None:
            return failure
        if control.overdue:
            return Status.SOLVED if self._gap() <= control.gap else Status.LIMIT
        self._origin = self.points[0]
        self._look_outward(control, functions=False)
        lengths, prior = self.root.natural_lengths(self._origin), self.root.presolved.declared
        floors = np.minimum(POINT_FLOOR * lengths, _PRIOR_SHARE * (prior.hi - prior.lo))
        self.floors = floors[self.variables] + 1e-280
        with self._workers(control) as workers:
            aims = [self._aims[aim] for aim in self._open] if self._gap() > control.gap else []
            searches = workers.map(_primal_heuristic, [self._search(*aim, pause=0) for aim in aims])
        for search, aim in zip(searches, aims, strict=True):
            self._take(search, *aim)
            self.root.learn(search.active)
        self._look_outward(control, functions=True)
        if self._gap() > control.gap:
            points = [point.point for point in self.points]
            if not (self.root.rotate(points, control) and self._tighten_root(control)):
                return Status.EMPTY
            self._close(control)
        if self.direction is not None:
            return Status.UNBOUNDED
        # Collinear columns inflate the floor of a linked parameter. That floor may stop the search, but the
        # status is judged by a smaller one.
        linked = np.isin(self.variables, self.root.presolved.links.parameters)
        gap = self._gap(np.minimum(self.floors, np.where(linked, _LINKED_FLOOR * self.outer.mag, np.inf)))
        self.rounding |= gap > control.gap >= self._gap()
        return Status.SOLVED if gap <= control.gap else Status.LIMIT

    def _pave(self, write: Callable[[Interval], Tape], control: Control) -> bool:
        """Shrink the root box by paving it with the tape. False proves that the set is empty."""
        root, size = self.root, len(self.variables)
        if not root.enclose(control, roughly=True):
            return False
        if not root.box[:size].finite.all() or self._gap() <= control.gap:
            return True

        def tolerances(inner: Floats) -> Floats:
            widths = np.repeat(inner[::2] + inner[1::2], 2)
            return np.maximum(_MARGIN * control.gap * widths, _RESOLUTION * np.abs(inner))

        def descent(
            aim: int, start: Floats, lengths: Floats, outliers: Ints, control: Control
        ) -> Floats | None:
            node, search = root.node.copy(), self._search(*self._aims[aim])
            node.fixings = node.fixings.copy()
            node.fixings[outliers], node.lo[:size], node.hi[:size] = OUTLIER, start, start + lengths
            search.descend(root.start(start), node, control)
            self._offer(search.incumbent)
            root.learn(search.active)
            return None if search.incumbent is None else search.incumbent.point[:size]

        paving = Paving(write(root.box[:size]), self.variables, tolerances, descent, control)
        for point in self.points:
            paving.assume(point.point[:size])
        paving.run(_PAVING_EFFORT)
        root.node.restrict(slice(size), Interval(-paving.outer[::2], paving.outer[1::2]))
        root.tight = self._gap() <= control.gap
        return bool((root.box.lo <= root.box.hi).all())

    def _search(self, column: int, sign: float, pause: int = _FIRST_ROUND) -> Search:
        """A search for one end that starts from the known points, and delays local descent by `pause`."""
        root, objective = self.root, Minorants.of_column(self.root.presolved.width, column, sign)
        search = Search(root.presolved, root.node, objective, root.active)
        for point in self.points:
            search.offer(point)
        search.postpone_descent(pause)
        return search

    def descend(self, column: int, sign: float, start: Floats, control: Control) -> Candidate | None:
        """The best point for one end, after a local search from these leading variables."""
        search = self._search(column, sign)
        search.descend(self.root.start(start), None, control)
        self._offer(search.incumbent)
        self.root.learn(search.active)
        return search.incumbent

    def _workers(self, control: Control) -> Workers[PresolvedProgram]:
        presolved = self.root.presolved
        rows = presolved.count + sum(map(len, presolved.blocks)) / 100
        return Workers(presolved, control, threads=rows >= _ROWS_FOR_THREADS)

    def first_point(self, control: Control, starts: Sequence[Floats] = ()) -> Status | None:
        """Contract the box and find a feasible point. Return None on success, or else `EMPTY` or `LIMIT`."""
        control.report("contracting the box")
        if not (control.overdue or self.root.enclose(control)):
            return Status.EMPTY
        for start in takewhile(lambda _: not control.overdue, starts):
            self._offer(self.root.find(control, start[: len(self.variables)], attempts=1))
        if control.overdue:
            return None if self.points else Status.LIMIT
        local = self.root.local_search()
        with np.errstate(all="ignore"):
            for vertex in self.root.vertices:
                self._offer(local.check(self.root.start(vertex), self.root.node.fixings))
        if not self.points:
            self._offer(self.root.find(control, attempts=2 if self.root.bounded else 6))
        if self.points or control.overdue:
            return None if self.points else Status.LIMIT
        search = self._search(*self._aims[0], pause=0)
        while not (search.incumbent or search.finished or control.expired):
            if search.rounding_shows and search.visits >= 4 * _FIRST_ROUND:
                break  # the set is too thin to hold a float
            search.advance(_FIRST_ROUND, control)
            control.report("looking for a feasible point", steps=search.visits)
        if search.incumbent is None:
            self.rounding = search.rounding_shows
            return Status.EMPTY if search.lower == np.inf else Status.LIMIT
        self._offer(search.incumbent)
        return None

    def _look_outward(self, control: Control, *, functions: bool) -> None:
        """Try to prove that each infinite end is unbounded, and record the way out in `direction`.

        `functions` chooses the variables: those defined as functions of others, or else the free ones.
        """
        for (variable, sign), end, extreme in zip(self._aims, self._ends, self.extremes, strict=True):
            known = np.zeros(self.root.presolved.shared) if self.direction is None else self.direction
            wanted = self.root.presolved.defined[variable] == functions and not known[variable]
            if wanted and not (np.isfinite(end) or control.expired):
                found = escape(self.root, self._origin, extreme or self._origin, variable, -sign, control)
                self.direction = self.direction if found is None else np.where(known, known, found)

    def _tighten_root(self, control: Control) -> bool:
        """See `search.tightening`. False proves that the set is empty."""
        presolved, node, kinks = self.root.presolved, self.root.node, self.root.presolved.kinks

        def looseness(columns: list[int]) -> Floats:
            widths = node.widths[columns]
            known = np.ptp([presolved.columns(point.point)[columns] for point in self.points], axis=0)
            return np.where(np.isinf(widths), 0.0, widths / np.maximum(known, 1e-3 * widths + 1e-300))

        columns = presolved.axes.principal.tolist() or kinks[kinks < presolved.shared].tolist()
        with self._workers(control) as workers:
            for column in loosest_first(columns, looseness):
                if not self._gap() > control.gap or control.expired:
                    break
                self._tighten_column(column, workers, control)
                if not self.root.contract(control):
                    return False
        return True

    def _tighten_column(self, column: int, workers: Workers[PresolvedProgram], control: Control) -> None:
        searches = [self._search(column, sign) for sign in (1.0, -1.0)]
        lo, hi = self.root.node.lo[column], self.root.node.hi[column]
        least = max(1e-3 * (hi - lo), _TIGHTEST * max(-lo, hi))
        while not (all(search.finished for search in searches) or control.expired):
            for search in searches:
                search.absolute = TIGHTENED * max(-sum(each.upper for each in searches), least)
            searches = workers.map(_advance, [(search, _FIRST_ROUND) for search in searches])
            control.report("tightening the box", self._gap(), self._visits + sum(s.visits for s in searches))
        for search, sign in zip(searches, (1.0, -1.0), strict=True):
            self._take(search, column, sign)
            self._visits += search.visits

    def _close(self, control: Control) -> None:
        """Advance all searches in rounds. They meet only between rounds, so `jobs` changes no answer."""
        searches, visits = {aim: self._search(*self._aims[aim]) for aim in self._open}, 1
        with self._workers(control) as workers:
            while not control.expired:
                wanted = np.maximum(control.gap * self._widths(self._values), self._point_floors(self.floors))
                tolerances = _MARGIN * np.maximum(wanted, _RESOLUTION * np.abs(self._values))
                for aim, search in searches.items():
                    search.absolute = tolerances[aim]
                    search.restrict(self.root.node.box[: self.root.presolved.epigraph])
                    search.offer(self.extremes[aim])
                busy = [aim for aim in self._open if aim in searches and not searches[aim].finished]
                advanced = workers.map(_advance, [(searches[aim], visits) for aim in busy])
                searches.update(zip(busy, advanced, strict=True))
                for aim, search in searches.items():
                    self._take(search, *self._aims[aim])
                self._look_outward(control, functions=True)
                control.report("closing the gap", self._gap(), sum(s.visits for s in searches.values()))
                if not busy:
                    too_fine = (tolerances > wanted)[list(searches)].any()
                    self.rounding = bool(too_fine) or any(s.rounding_shows for s in searches.values())
                    break
                visits = min(max(2 * visits, _FIRST_ROUND), _LONGEST_ROUND)
