"""The range of each variable over a program: one search for each end, all from one narrowed box."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.program import Program
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.escape import escape, runaway
from boundfit.search.local.descent import Candidate
from boundfit.search.outcomes import Ranges, Status
from boundfit.search.root import Root
from boundfit.search.workers import Workers

POINT_FLOOR = 1e-11
"""A gap below this share of a variable's natural length counts as closed, so a point can be `solved`."""
_PRIOR_SHARE = 1e-6  # but no more than this share of its prior, which may be all that holds it
_LINKED_FLOOR = 1e-7  # ... nor, for a linked parameter, than this share of its value
_RESOLUTION = 32 * EPSILON  # no search aims at a smaller share of a value, and a range this narrow is a point
_WORTH_TIGHTENING, _TIGHTENED = (
    8.0,
    0.5,
)  # a range this many times the known one is cut to within that share of it
_ROWS_FOR_THREADS = 150  # with fewer, the interpreter's lock makes threads slower than none
_EXACT = 1e-6  # a gap of this share of a variable's range shows that the relaxation is exact
_TIGHTEST = 1e-8  # but never closer than this share of its size
_MARGIN = 0.9  # of the gap asked for
_FIRST_ROUND, _LONGEST_ROUND = 4, 128  # visits for each search between two exchanges of what they know


def ranges(program: Program, control: Control, variables: Sequence[int] | None = None) -> Ranges:
    """Proved outer and attained inner ranges of some shared variables (by default, of all)."""
    chosen = list(range(program.shared) if variables is None else variables)
    ends = Ends(Root.of(PresolvedProgram(program)), chosen)
    status = ends.solve(control)
    found = {id(point): point for point in ends.extremes if point is not None}
    witnesses = {key: point.witness(ends.root.presolved) for key, point in found.items()}
    extremes = tuple(witnesses.get(id(point)) for point in ends.extremes)
    return Ranges(status, ends.outer, extremes[::2], extremes[1::2], ends.direction, ends.rounding)


def _advance(presolved: PresolvedProgram, work: tuple[Search, int], control: Control) -> Search:
    search, visits = work
    search.advance(visits, control)
    return search


def _primal_heuristic(presolved: PresolvedProgram, search: Search, control: Control) -> Search:
    assert search.incumbent is not None
    if len(presolved.locals) or presolved.program.outliers is not None:
        with np.errstate(all="ignore"):
            search.descend(search.incumbent.point, None, control)
    else:
        search.absolute = _EXACT * search.swing
        search.advance(1, control)
    return search


class Ends:
    """The least and the greatest value of some shared variables.

    Solving narrows the root, and may rotate it.
    """

    def __init__(self, root: Root, variables: list[int]) -> None:
        self.root, self.variables = root, variables
        self.direction: Floats | None = None
        self.extremes: list[Candidate | None] = [None] * (2 * len(variables))
        """For each variable, the feasible points with its least and its greatest known value."""
        self._aims = [(variable, sign) for variable in variables for sign in (1.0, -1.0)]
        self.visits = self.splits = 0
        self.rounding = False
        """Whether the precision of floats keeps some end from its gap."""
        self._has_incumbents, self.floors = False, np.zeros(len(variables))
        self._values = np.full(len(self._aims), np.inf)

    @property
    def _open(self) -> list[int]:
        """The aims that are pursued: in an unbounded set, those with a finite bound."""
        return [aim for aim, end in enumerate(self._ends) if np.isfinite(end) or self.direction is None]

    @property
    def _ends(self) -> Floats:
        """For each aim, the proved bound on its least value."""
        return np.column_stack([self.outer.lo, -self.outer.hi]).ravel()

    @property
    def outer(self) -> Interval:
        """The proved box, widened to hold the checked points, which may miss a row by its tolerance."""
        return self.root.box[self.variables].hull(Interval(self._values[::2], -self._values[1::2]))

    @property
    def points(self) -> list[Candidate]:
        return list({id(point): point for point in self.extremes if point is not None}.values())

    def solve(self, control: Control) -> Status:
        with np.errstate(all="ignore"):
            return self._solve(control)

    def _solve(self, control: Control) -> Status:
        control.report("narrowing the box")
        if not self.root.enclose(control):
            return Status.EMPTY
        if (failure := self._first_point(control)) is not None:
            return failure
        self._origin = self.points[0]
        self._look_outward(control, functions=False)
        lengths, prior = self.root.natural_lengths(self._origin), self.root.presolved.declared
        self.floors = (
            np.minimum(POINT_FLOOR * lengths, _PRIOR_SHARE * (prior.hi - prior.lo))[self.variables] + 1e-280
        )
        self._primal_heuristic(control)
        self._look_outward(control, functions=True)
        if self._gap() > control.gap:
            points = [point.point for point in self.points]
            if not (self.root.rotate(points, control) and self._tighten_root(control)):
                return Status.EMPTY
            self._close(control)
        if self.direction is not None:
            return Status.UNBOUNDED
        # Collinear columns inflate the floor of a linked parameter, so there it ends the search and no more.
        linked = np.isin(self.variables, self.root.presolved.links.parameters)
        gap = self._gap(
            np.where(linked, np.minimum(self.floors, _LINKED_FLOOR * self.outer.mag), self.floors)
        )
        self.rounding |= gap > control.gap >= self._gap()
        return Status.SOLVED if gap <= control.gap else Status.LIMIT

    def _first_point(self, control: Control) -> Status | None:
        """Find a feasible point; or else say why there is none to be had."""
        self._offer(self.root.find(control, attempts=2 if self.root.bounded else 6))
        if self.points:
            return None
        search = self._search(*self._aims[0])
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

    def _offer(self, candidate: Candidate | None) -> None:
        if candidate is not None:
            for aim, (variable, sign) in enumerate(self._aims):
                if sign * candidate.point[variable] < self._values[aim]:
                    self._values[aim], self.extremes[aim] = sign * candidate.point[variable], candidate

    def _search(self, column: int, sign: float) -> Search:
        presolved = self.root.presolved
        search = Search(
            presolved, self.root.node, Minorants.of_column(presolved.width, column, sign), self.root.active
        )
        for point in self.points:
            search.offer(point)
        if self._has_incumbents:
            search.rest(_FIRST_ROUND)
        return search

    def _look_outward(self, control: Control, *, functions: bool) -> None:
        """Add to `direction` where checked points lead out to infinity, in the free or the defined variables.

        A function's value cannot be set, so it counts if a descent has taken it that far.
        """
        for (variable, sign), end, extreme in zip(self._aims, self._ends, self.extremes, strict=True):
            known = self.direction is not None and self.direction[variable]
            if (
                np.isfinite(end)
                or known
                or control.expired
                or self.root.presolved.defined[variable] != functions
            ):
                continue
            if functions and extreme is not None:
                found = runaway(self.root, self._origin, extreme, variable)
            else:
                found = escape(self.root, self._origin, variable, -sign, control)
            if found is not None:
                self.direction = (
                    found if self.direction is None else np.where(self.direction, self.direction, found)
                )

    def _primal_heuristic(self, control: Control) -> None:
        """Find a good point for each end. Without a chain the relaxation's own solution is tried first."""
        aims = self._open
        with self._workers(control) as workers:
            searches = workers.map(_primal_heuristic, [self._search(*self._aims[aim]) for aim in aims])
        for search, aim in zip(searches, aims, strict=True):
            self._take(search, *self._aims[aim])
            self.root.learn(search.linear.active)
        self._has_incumbents = True

    def _tighten_root(self, control: Control) -> bool:
        """Cut the box down toward the known points, one column after another.

        Each search then covers ground that no other does, whereas the later ones would all repeat this work.
        """
        presolved, node = self.root.presolved, self.root.node
        forms = range(presolved.axes.start, presolved.axes.start + len(presolved.axes.forms))
        waiting = list(forms or (column for column in presolved.kinks if column < presolved.shared))
        with self._workers(control) as workers:
            while waiting and self._gap() > control.gap and not control.expired:
                widths = (node.hi - node.lo)[waiting]
                known = np.ptp([presolved.columns(point.point)[waiting] for point in self.points], axis=0)
                excess = widths / np.maximum(known, 1e-3 * widths + 1e-300)
                excess[np.isinf(widths)] = 0.0
                if not excess.max() > _WORTH_TIGHTENING:
                    break
                self._tighten_column(waiting.pop(int(excess.argmax())), workers, control)
                if not self.root.contract(control):
                    return False
        return True

    def _tighten_column(self, column: int, workers: Workers[PresolvedProgram], control: Control) -> None:
        searches = [self._search(column, sign) for sign in (1.0, -1.0)]
        lo, hi = self.root.node.lo[column], self.root.node.hi[column]
        least = max(1e-3 * (hi - lo), _TIGHTEST * max(-lo, hi))
        while not (all(search.finished for search in searches) or control.expired):
            for search in searches:
                search.absolute = _TIGHTENED * max(-sum(each.upper for each in searches), least)
            searches = workers.map(_advance, [(search, _FIRST_ROUND) for search in searches])
            control.report(
                "paring the box", self._gap(), self.visits + sum(search.visits for search in searches)
            )
        for search, sign in zip(searches, (1.0, -1.0), strict=True):
            self._take(search, column, sign)
            self.visits += search.visits

    def _workers(self, control: Control) -> Workers[PresolvedProgram]:
        presolved = self.root.presolved
        return Workers(
            presolved,
            control,
            threads=presolved.count + sum(map(len, presolved.blocks)) / 100 >= _ROWS_FOR_THREADS,
        )

    def _take(self, search: Search, column: int, sign: float) -> None:
        """Keep what a search has found and proved."""
        node, bound = self.root.node, min(search.lower, search.upper)
        self._offer(search.incumbent)
        if sign > 0:
            node.lo[column] = max(node.lo[column], bound)
        else:
            node.hi[column] = min(node.hi[column], -bound)

    def _widths(self, ends: Floats) -> Floats:
        """For each aim, the distance between its variable's ends; its own end's size if one is open."""
        widths = np.repeat(-ends[::2] - ends[1::2], 2)
        return np.where(
            np.isfinite(np.repeat(self._ends.reshape(-1, 2).sum(axis=1), 2)), widths, np.abs(ends)
        )

    def _point_floors(self, floors: Floats) -> Floats:
        """For each aim its floor, unless the checked points show that the range is no single point."""
        return np.repeat(np.where(-self._values[::2] - self._values[1::2] <= 8 * floors, floors, 0.0), 2)

    def _gap(self, floors: Floats | None = None) -> float:
        """The largest distance between an outer and an inner end, as a share of the outer width."""
        ends = self._ends
        gaps, widths = self._values - ends, self._widths(ends)
        if not np.isfinite(gaps[self._open]).all():
            return np.inf
        closed = (gaps <= self._point_floors(self.floors if floors is None else floors)) | (
            widths <= _RESOLUTION * np.abs(ends)
        )
        return float(np.where(closed, 0.0, gaps / np.maximum(widths, 1e-300))[self._open].max(initial=0.0))

    def _close(self, control: Control) -> None:
        """Advance all searches in rounds.

        They meet only between rounds, so the answer is the same for any `jobs`.
        """
        node, level = self.root.node, self.root.presolved.epigraph
        searches = {aim: self._search(*self._aims[aim]) for aim in self._open}
        visits, total = 1, 0
        with self._workers(control) as workers:
            while not control.expired:
                wanted = np.maximum(control.gap * self._widths(self._values), self._point_floors(self.floors))
                tolerances = _MARGIN * np.maximum(wanted, _RESOLUTION * np.abs(self._values))
                for aim, search in searches.items():
                    search.absolute, search.box = (
                        tolerances[aim],
                        Interval(node.lo[:level].copy(), node.hi[:level].copy()),
                    )
                    search.offer(self.extremes[aim])
                busy = {
                    aim: searches[aim] for aim in self._open if aim in searches and not searches[aim].finished
                }
                searches.update(
                    zip(
                        busy,
                        workers.map(_advance, [(search, visits) for search in busy.values()]),
                        strict=True,
                    )
                )
                for aim, search in searches.items():
                    self._take(search, *self._aims[aim])
                self._look_outward(control, functions=True)
                total = sum(search.visits for search in searches.values())
                control.report("closing the gap", self._gap(), total)
                if not busy:
                    self.rounding = any(
                        s.rounding_shows or tolerances[a] > wanted[a] for a, s in searches.items()
                    )
                    break
                visits = min(max(2 * visits, _FIRST_ROUND), _LONGEST_ROUND)
        self.visits, self.splits = self.visits + total, sum(search.splits for search in searches.values())
