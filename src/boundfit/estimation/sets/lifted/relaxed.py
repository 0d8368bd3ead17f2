"""Bands of any recursion, simulated over a polytope that holds the feasible parameters.

A `Support` keeps the polytope and a *cloud* of checked points. The polytope is tightened in the directions
that the output is sensitive to. Its points need not be feasible, so only the cloud gives attained values.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Protocol

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.arith.taylor import Shape
from boundfit.contractors.simulator import Simulator
from boundfit.estimation.formulate.tape.transcription import Transcription
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.lifted.engine import may_search
from boundfit.estimation.sets.searches import FAIR_EFFORT, FAIR_GAP, enclosing, run_band
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Monomial
from boundfit.program.tape import ONCE, ONE, Operand
from boundfit.search.control import Control, share
from boundfit.search.maxima import Maxima, attained
from boundfit.search.support import Support

_POINTS = 192  # the most checked points that a stage simulates; more give better attained values, more slowly
_SEARCH_SHARE = 0.5  # the share of the support's work, and of any time limit, for tightening the polytope
_SEARCHES = 8  # directions that are searched between two updates of the polytope
# The first stage closes the gap to _FIRST_GOAL, and each later one to _GOAL_STEP times the goal before it.
# All rows are then equally tight if the work runs out.
_FIRST_GOAL, _GOAL_STEP = 0.2, 0.4


class Simulation(Protocol):
    """The simulation to bound. `write` returns a tape output for each time, or for each end of the band."""

    @property
    def times(self) -> Ints: ...
    @property
    def lifting(self) -> Lifting: ...
    @property
    def monomials(self) -> Sequence[Monomial]: ...
    def write(self, tape: Transcription, *, starts: bool) -> Ints: ...


def polytope_band(part: Simulation, support: Support, control: Control) -> Enclosure:
    return _Relaxed(part, support, control).run(control)


class _Relaxed:
    def __init__(self, part: Simulation, support: Support, control: Control) -> None:
        self.part, self.support, self.band = part, support, Enclosure.unknown(part.times)
        self.monomials = part.monomials
        bare = Transcription(part.lifting, self.monomials, support.box)
        self.outputs = part.write(bare, starts=False)
        tape, self.should_stop = bare.tape(), control.should_stop
        self.points, self.tangents = (
            Simulator(tape, Shape.of(n), self.should_stop) for n in (0, len(self.monomials))
        )
        self.simulated = np.zeros(0, dtype=np.int64)  # the points of the cloud that were run
        self.random = np.random.default_rng(0)

    def run(self, control: Control) -> Enclosure:
        band, support, goal, spent = self.band, self.support, _FIRST_GOAL, 0.0
        directions = self._directions(
            support.cloud.mean(axis=0)[None] if len(support.cloud) else support.cloud
        )
        while not control.expired:
            goal, before, faces = max(goal, control.gap), band.gap, len(support.polytope.limits)
            self._shape(directions, 0.4 * goal, share(control, _SEARCH_SHARE))
            columns, maxima = self._maxima(0.5 * goal, control)
            maxima.descend_from_known()
            run_band(maxima, band, 3 * FAIR_EFFORT)
            band.outer[:], spent = np.fmin(band.outer, maxima.outer), spent + maxima.effort
            found = np.unique(maxima.points[np.isfinite(maxima.inner)], axis=0)
            found, known = found[:: len(found) // _POINTS + 1], len(support.cloud)
            points = np.tile(Interval(support.polytope.lo, support.polytope.hi).mid, (len(found), 1))
            points[:, columns] = found
            support.separate(points)
            support.offer(points)
            self._attain(np.arange(known, len(support.cloud)))
            gap, grown = band.gap, len(support.polytope.limits) > faces
            allowed = FAIR_EFFORT * (1 if gap <= FAIR_GAP else 6) * control.effort
            stalled = goal == control.gap and not (grown and gap < 0.9 * before)
            if gap <= control.gap or stalled or spent >= allowed:
                break
            directions = np.vstack([directions[::2], self._directions(found[:: len(found) // 8 + 1], 60)])
            goal *= _GOAL_STEP
        return band

    def _maxima(self, gap: float, control: Control) -> tuple[Ints, Maxima]:
        """The search over the present polytope, with its columns in the order of the tape's coordinates."""
        polytope, support = self.support.polytope, self.support
        box = Interval(polytope.lo, polytope.hi)
        rows = np.isfinite(polytope.limits) & ~polytope.matrix[:, ~box.finite].any(axis=1)
        others = np.setdiff1d(np.flatnonzero(polytope.matrix[rows].any(axis=0)), support.columns)
        columns, tape = (
            np.append(support.columns, others),
            Transcription(self.part.lifting, self.monomials, support.box),
        )
        operands: list[Operand] = [
            *map(tape.shared, self.monomials),
            *(tape.coordinate(box[j]) for j in others),
        ]
        for row, limit in zip(polytope.matrix[rows][:, columns], polytope.limits[rows], strict=True):
            terms = [
                (Interval.of(value), each, ONE) for value, each in zip(row, operands, strict=True) if value
            ]
            tape.output(terms, ONCE, Interval.between(-np.inf, limit))
        outputs = self.part.write(tape, starts=False)
        maxima = enclosing(
            tape.tape(), outputs, self.band, gap, replace(control, gap=gap), len(self.monomials)
        )
        known = support.known[:, columns]
        for point in takewhile(lambda _: not control.expired, known[self.simulated[-_POINTS:]]):
            maxima.assume(point)
        return columns, maxima

    def _directions(self, points: Floats, most: int = 1000) -> Floats:
        """Some directions in which the output moves with the monomials at these points."""
        size, found = len(self.monomials), [np.zeros((0, len(self.monomials)))]
        for point in points[:, :size]:
            slopes = self.tangents.tangent(point, np.eye(size))[1][self.outputs]
            slopes = slopes[np.abs(slopes).max(axis=1, initial=0.0) < 1e100]
            found.append(np.vstack([slopes, -slopes])[:: len(slopes) // most + 1])
        return np.vstack(found)

    def _shape(self, directions: Floats, gap: float, control: Control) -> None:
        """Search in these directions until the polytope is within the relative `gap` of the cloud."""
        support = self.support
        bounds, waiting = support.bound(directions, control), np.ones(len(directions), dtype=np.bool_)
        while may_search(support, control, _SEARCH_SHARE):
            reached = support.attained(directions)
            tolerances = gap * (reached + support.attained(-directions)) + 1e-280
            loose = np.flatnonzero(np.where(waiting, (bounds - reached) / tolerances, 0.0) > 1)
            if not len(loose):
                break
            chosen = self.random.permutation(loose)[:_SEARCHES]
            support.tighten(directions[chosen], 0.5 * tolerances[chosen], control)
            bounds[loose], waiting[chosen] = support.bound(directions[loose], control), False
            control.report("shaping the feasible set", steps=support.visits)
        if len(support.cloud):
            best = np.append((directions @ support.cloud.T).argmax(axis=1), 0)
            best, counts = np.unique(best, return_counts=True)
            self._attain(best[np.argsort(-counts, kind="stable")])

    def _attain(self, points: Ints) -> None:
        points = points[~np.isin(points, self.simulated)][:_POINTS]
        self.simulated = np.append(self.simulated, points)
        for point in self.support.cloud[points]:
            forms = self.points.at(point)[np.resize(self.outputs, len(self.band.outer))]
            self.band.inner[:] = np.fmax(self.band.inner, attained(forms, self.band.signs))
            if self.should_stop():
                break
