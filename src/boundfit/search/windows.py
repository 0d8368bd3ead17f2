"""The ranges of a program's local variables, which are ordered in time, from windows that slide along it.

A window keeps the rows near some times, so its linear relaxation holds every point: that proves the outer
ends. For the inner ends, a checked point moves within the window and stays as it is outside, and the rows of
the window are checked again. The windows widen while that narrows the gap, so the cost is linear in the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.first_order import FirstOrder, enclose_unbounded, first_order
from boundfit.contractors.node import Node, Propagation
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.flat import enclose_rows
from boundfit.program.program import Program
from boundfit.search.control import Control
from boundfit.search.local.check import violation
from boundfit.solvers.lp import LinearProgram, LinearSolution, both_ends, solve_lp_highs

Cuts = Callable[[int], LinearProgram]
"""Given a time, returns the inequalities that the rows up to it prove for the leading variables."""
_CORE = 16  # time steps whose variables one window bounds, unless the ranges are causal
_FIRST_MARGIN = 8  # further time steps of rows on each side in the first pass, besides twice `Windows.reach`
_MOST_VARIABLES = 1500  # windows stop widening at about this many variables, since their matrices are dense
_PROGRESS = 0.75  # wider windows follow if the last ones cut the mean gap to this share
_NEWTON_STEPS = 30  # the most steps that move a point back onto the equations


@dataclass(frozen=True, eq=False)
class Timeline:
    """A program without balls or outliers. A row uses no variable of a later time than its own."""

    program: Program
    variables: Ints  # the time of each local variable, ascending
    rows: Sequence[Ints | None]  # for each constraint, its rows' times, ascending; None if it has no time
    length: int

    @property
    def spans(self) -> list[int]:
        """For each constraint, how far back its rows reach."""
        times, spans = np.append(np.full(self.program.shared, self.length), self.variables), []
        for constraint, own in zip(self.program.constraints, self.rows, strict=True):
            oldest = times[constraint.batch.variables].min(axis=1, initial=self.length)
            spans.append(0 if own is None else int((own - oldest).max(initial=0)))
        return spans


class Windows:
    """Narrows `outer` and widens `inner`, for the variables that are `wanted`."""

    def __init__(
        self, timeline: Timeline, wanted: Bools, cuts: Cuts, points: Floats, *, causal: bool
    ) -> None:
        """The `points` must be feasible. If `causal`, a variable's range uses only rows up to its time."""
        self.timeline, self.wanted, self.cuts, self.causal = timeline, wanted, cuts, causal
        program, spans = timeline.program, timeline.spans
        self.points, self.outer = points, program.box.copy()
        self.inner = Interval(
            self.points.min(axis=0, initial=np.inf), self.points.max(axis=0, initial=-np.inf)
        )
        self.times = np.append(np.full(program.shared, -1), timeline.variables)
        self.span = max(spans, default=0)
        nested = (span for span, each in zip(spans, program.constraints, strict=True) if each.defines)
        self.reach = self.span + sum(nested)
        """A variable affects no row that is more than this many time steps later."""
        self._index, self._shared = np.arange(program.size), dict[int, Interval]()

    def gaps(self, variables: Ints) -> Floats:
        """Return for both ends of each variable the distance from inner to outer bound, over the width."""
        outer, inner = self.outer[variables], self.inner[variables]
        distances = np.column_stack([inner.lo - outer.lo, outer.hi - inner.hi]) - 1e-11 * outer.mag[:, None]
        shares = np.nan_to_num(distances / (outer.hi - outer.lo + 1e-300)[:, None], nan=1.0)
        return np.where((self.inner.lo == -np.inf)[variables, None], 0.0, np.clip(shares, 0.0, 1.0))

    def run(self, control: Control) -> bool:
        """Pass over the record with ever wider windows. False proves that the program has no point."""
        length, wanted, before = self.timeline.length, np.flatnonzero(self.wanted), np.inf
        margin, step = _FIRST_MARGIN + 2 * self.reach if self.reach else 0, 1 if self.causal else _CORE
        while True:
            for start in range(0, length, step):
                if control.expired:
                    return True
                if not self._visit(start, min(start + step, length), margin, control):
                    return False
                control.report("following the signals", steps=start)
            gaps = self.gaps(wanted)
            widens = 0 < margin < length and 4 * margin * len(self.times) < _MOST_VARIABLES * length
            worth_widening = widens and len(self.points) and (self._linear or control.effort > 1)
            worth_widening = (
                worth_widening and gaps[self.outer[wanted].finite].max(initial=0.0) > 0.9 * control.gap
            )
            if gaps.max(initial=0.0) <= 0.9 * control.gap or not (
                worth_widening or gaps.mean() < _PROGRESS * before
            ):
                return True
            margin, before = margin * (2 if widens else 1), gaps.mean()

    @property
    def _linear(self) -> bool:
        program = self.timeline.program
        return (
            not program.definitions
            and bool(self.outer[: program.shared].is_point.all())
            and all(
                c.batch.exponents[:, c.batch.variables[0] >= program.shared].sum(axis=1).max(initial=0) <= 1
                for c in program.constraints
                if len(c.batch)
            )
        )

    def _window(self, first: int, last: int, time: int) -> _Window:
        """Return the window of the rows with times in [first, last), and with the cuts of this `time`."""
        program, shared = self.timeline.program, self.timeline.program.shared
        low, high = shared + np.searchsorted(self.timeline.variables, [first - self.span, last])
        own = np.append(np.arange(shared), np.arange(low, high))
        self._index[own] = np.arange(len(own))
        rows = (
            (each if times is None else each.take(slice(*np.searchsorted(times, [first, last]))))
            for each, times in zip(program.constraints, self.timeline.rows, strict=True)
        )
        part = Program(
            program.names,
            program.box[own],
            tuple(each.renumber(self._index) for each in rows if len(each.batch)),
            unmeasured=self._index[
                program.unmeasured[slice(*np.searchsorted(program.unmeasured, [low, high]))]
            ],
        )
        return _Window(PresolvedProgram(part, whole=True), own, self.cuts(time))

    def _shared_box(self, time: int) -> Interval:
        """Return the shared variables' box, tightened by this time's cuts and by the rows with no time."""
        if id(cuts := self.cuts(time)) not in self._shared:
            window, shared = self._window(0, 0, time), self.timeline.program.shared
            window.restrict(self.outer[:shared])
            if window.propagate():
                window.tighten(np.arange(2 * shared))
            self._shared[id(cuts)] = window.node.box[:shared]
        return self._shared[id(cuts)]

    def _visit(self, start: int, stop: int, margin: int, control: Control) -> bool:
        shared, length = self.timeline.program.shared, self.timeline.length
        core = shared + np.arange(*np.searchsorted(self.timeline.variables, [start, stop]))
        loose = (self.gaps(core) > 0.9 * control.gap) & self.wanted[core, None]
        if len(core) and not loose.any():
            return True
        first, last = max(start - margin, 0), stop if self.causal else min(stop + margin, length)
        window = self._window(first, last, start)
        own, places = window.variables, window.places
        window.restrict(Interval.concatenate([self._shared_box(start), self.outer[own[shared:]]]))
        used = np.isin(core, own)
        absent, core, loose = core[~used], core[used], loose[used]
        self.inner.lo[absent], self.inner.hi[absent] = inside(self.outer[absent])
        columns = places[np.searchsorted(own, core)]
        targets = (2 * columns[:, None] + np.arange(2))[loose]
        if not window.propagate() or (found := window.tighten(targets)) is None:
            return False
        self.outer.lo[core], self.outer.hi[core] = window.node.lo[columns], window.node.hi[columns]
        still = (self.gaps(core) > 0.9 * control.gap)[loose]
        if len(self.points) and still.any():
            times = self.times[own]
            free = (times >= first) & ((times < last - self.reach) | self.causal | (last == length))
            bases = self._nearest(found[still])
            for base in np.unique(bases):
                for point in window.attain(
                    self.points[base, own], free, targets[still][bases == base], control
                ):
                    self.inner.lo[core] = np.minimum(self.inner.lo[core], point[columns])
                    self.inner.hi[core] = np.maximum(self.inner.hi[core], point[columns])
        return True

    def _nearest(self, solutions: Floats) -> Ints:
        """Return for each solution the checked point whose shared variables lie furthest in its direction."""
        shared = self.points[:, : self.timeline.program.shared]
        mean, scale = shared.mean(axis=0), np.ptp(shared, axis=0) + 1e-100
        weights = np.linalg.pinv((shared - mean) / scale, rcond=1e-9)
        return np.asarray(
            (np.nan_to_num((solutions[:, : len(mean)] - mean) / scale) @ weights).argmax(axis=1)
        )


def inside(box: Interval) -> tuple[Floats, Floats]:
    """Move the ends of outward-rounded ranges a few floats inward, so that they lie in the true ranges."""
    step = np.minimum(4 * np.spacing(np.where(box.finite, box.mag, 0.0)), np.nan_to_num(box.rad))
    return box.lo + step, box.hi - step


class _Window:
    """The rows of one window.

    A *target* is one end of a range: 2 j is the lower end of variable j, and 2 j + 1 its upper end.
    """

    def __init__(self, presolved: PresolvedProgram, own: Ints, cuts: LinearProgram) -> None:
        kept = np.append(np.arange(presolved.shared), presolved.locals)
        self.presolved, self.variables, self.places = presolved, own[kept], presolved.index(kept)
        self.node, self.cuts = Node.root(presolved), cuts
        self.node.restrict(slice(len(cuts.lo)), Interval(cuts.lo, cuts.hi))
        self.limits = presolved.limits(self.node.fixings)

    def restrict(self, box: Interval) -> None:
        self.node.restrict(self.places, box)

    def propagate(self) -> bool:
        node, presolved = self.node, self.presolved
        propagation = Propagation(presolved, Minorants.none(presolved.width))
        if (node.lo > node.hi).any() or not propagation.contract(node):
            return False
        if node.box[presolved.width :].finite.all():
            return True
        rows, limits = presolved.graphs.on(self.limits, node.lo, node.hi)
        node.restrict(slice(None), enclose_unbounded(rows, Interval(limits.lower, limits.upper), node.box))
        return bool((node.lo <= node.hi).all()) and propagation.contract(node)

    def _solve(self, program: LinearProgram, targets: Ints) -> LinearSolution:
        costs = both_ends(len(program.lo), targets // 2)[2 * np.arange(len(targets)) + targets % 2]
        return solve_lp_highs(program, costs)

    def tighten(self, targets: Ints) -> Floats | None:
        """Tighten these ends by linear programs. Return their solutions, or None if they are infeasible."""
        node, cuts = self.node, self.cuts
        rows, limits = self.presolved.graphs.on(self.limits, node.lo, node.hi)
        middle = np.where(node.box.finite, node.box.mid, 0.0)
        moves, size = node.box - middle, len(cuts.lo)
        own = first_order(rows, middle, moves.mag).program(Interval(limits.lower, limits.upper), moves)
        matrix = np.vstack([own.matrix, np.pad(cuts.matrix, ((0, 0), (0, len(middle) - size)))])
        room = Interval.of(cuts.limits) - (Interval.of(cuts.matrix) * middle[:size]).sum(axis=1)
        found = self._solve(replace(own, matrix=matrix, limits=np.append(own.limits, room.hi)), targets)
        if found.infeasible:
            return None
        ends = np.full(2 * len(middle), -np.inf)
        ends[targets] = found.bounds
        node.restrict(slice(None), Interval(ends[::2], -ends[1::2]) + middle)
        return middle + found.points if (node.lo <= node.hi).all() else None

    def attain(self, base: Floats, free: Bools, targets: Ints, control: Control) -> list[Floats]:
        """Return checked points that go toward the targets, and differ from `base` only where `free`."""
        presolved, origin = self.presolved, np.zeros(self.presolved.size)
        origin[self.places] = base
        origin, moving = presolved.enclose(origin).mid, np.zeros(presolved.size, dtype=np.bool_)
        moving[self.places] = free
        moving = (moving | presolved.defined) & self.node.box.finite
        moving[: presolved.width] = False
        box = self.node.box.hull(Interval.of(origin)).where(moving, Interval.of(origin))
        rows, limits = presolved.graphs.at(self.limits, origin)
        tangent = first_order(rows, origin, np.zeros(len(origin)))
        sides = Interval(limits.lower, limits.upper).hull(tangent.values)
        moves = np.unique(self._solve(tangent.program(sides, box - origin), targets).points, axis=0)
        restore = self._restoration(tangent, limits.lower == limits.upper, box)
        points, mean = [], moves.sum(axis=0) / (len(moves) + 0.01)
        for move in moves:
            for inward, share in ((0.02 * control.gap, 1.0), (0.03, 0.98), (0.1, 0.8), (0.1, 0.4)):
                point = restore(origin + share * (move + inward * (mean - move)))
                if violation(presolved, point, self.node.fixings) is None:
                    points.append(point)
                    break
        return points

    def _restoration(
        self, tangent: FirstOrder, equations: Bools, box: Interval
    ) -> Callable[[Floats], Floats]:
        """Return a function that moves a point onto the equations by Newton's method.

        It keeps one Jacobian, and takes the shortest steps in units of the box.
        """
        presolved, radii = self.presolved, box.hi - box.lo
        scaled = tangent.jacobian * radii
        chosen = np.flatnonzero(equations & scaled.any(axis=1))
        units = np.abs(scaled[chosen]).max(axis=1, initial=0.0)
        scaled = scaled[chosen] / units[:, None]
        inverse = np.linalg.solve(scaled @ scaled.T + 1e-14 * np.eye(len(chosen)), scaled).T
        own = ~presolved.defining[chosen]  # the function values are worked out again instead
        inverse, chosen = (inverse * radii[:, None] / units)[:, own], chosen[own]
        low, high = np.clip(inside(presolved.declared), box.lo, box.hi)

        def restore(point: Floats) -> Floats:
            before = np.inf
            for _ in range(_NEWTON_STEPS):
                point = np.clip(point, low, high)
                if presolved.program.definitions:
                    point = np.where(presolved.defined, presolved.enclose(point).mid, point)
                least, most = enclose_rows(presolved.rows, presolved.count, point, point)
                step = inverse @ ((least + most)[chosen] / 2 - presolved.sides.lo[chosen])
                if not (size := np.abs(step / (radii + 1e-300)).max()) < 0.7 * before:
                    break
                point, before = point - step, size
            return point

        return restore
