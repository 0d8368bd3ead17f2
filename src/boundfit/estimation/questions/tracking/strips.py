"""Conditions `lower <= a @ p <= upper` on the parameters p, and which of them can be forgotten.

The true a, lower and upper are known only within their rounding, so each strip is held twice. Its *outer*
form holds every point of the true strip, and proves bounds. Its *inner* form holds only such points, and
shows that a point or a box is feasible. The rounding error of a sum of n products is bounded by n eps times
the sum of their magnitudes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.contractors.tolerance import NOISE_SHARE
from boundfit.search.control import Control
from boundfit.search.facets import facets
from boundfit.solvers.lp import LinearProgram, both_ends, maximise
from boundfit.solvers.overdetermined import enclose_solutions

_SHRINKING = 1e4
"""The linear programs are solved again if they shrank a side of the box by this factor.

Their rounding error is proportional to the box. A larger factor saves solves, but leaves more of a wide
prior's rounding error in the ranges.
"""


class Strips(NamedTuple):
    """Several strips. The first axis of each array runs over them."""

    least: Floats  # each entry of a lies between these two
    most: Floats
    lower: Floats  # the ends, rounded outward
    upper: Floats
    inner_lower: Floats  # the ends, rounded inward
    inner_upper: Floats
    noise_radius: Floats  # the part of the half-width that is due to error bounds, and not to priors
    equation: Floats  # the number of the equation that gave it

    @staticmethod
    def none(parameters: int) -> Strips:
        return Strips(*np.zeros((2, 0, parameters)), *np.zeros((6, 0)))

    def take(self, chosen: Bools | Ints) -> Strips:
        return Strips(*(each[chosen] for each in self))

    def hold_at(self, points: Floats) -> Bools:
        """Whether each point is proved to lie in every strip, within the tolerance of a checked point."""
        values, sizes = points @ self.least.T, np.abs(points) @ np.abs(self.least).T
        spread = np.abs(points) @ (self.most - self.least).T
        errors = spread + (points.shape[1] + 4) * EPSILON * (sizes + spread)
        errors -= NOISE_SHARE * np.minimum(self.noise_radius, sizes)
        inside = (values - errors >= self.inner_lower) & (values + errors <= self.inner_upper)
        return np.asarray(inside.all(axis=1))

    def hold_on(self, middle: Floats, radii: Floats) -> Bools:
        """For each strip, whether the box is proved to lie in it, with no tolerance."""
        values, sizes = self.least @ middle, np.abs(middle) + radii
        rounding = (len(radii) + 4) * EPSILON * sizes
        reach = np.abs(self.least) @ (radii + rounding) + (self.most - self.least) @ (sizes + rounding)
        return np.asarray((values - reach >= self.inner_lower) & (values + reach <= self.inner_upper))

    def extremes(self, box: Interval) -> tuple[Interval, Floats | None]:
        """A proved box around the strips' common points in `box`, with `lo > hi` if there are none.

        If that box is finite, also return unchecked points: the highest and the lowest in each parameter.
        """
        box, points = box if box.finite.all() else self._enclosure(box), None
        costs = both_ends(len(box), np.arange(len(box)))
        while box.finite.all() and (box.lo <= box.hi).all():
            with np.errstate(all="ignore"):
                ends, points = maximise(self._outer(box), costs)
                before, box = box.hi - box.lo, box.intersect(Interval(-ends[1::2], ends[::2]))
                if not (before > _SHRINKING * (box.hi - box.lo)).any():
                    break
        return box, points

    def small_point(self, box: Interval) -> Floats:
        """One checked point near the origin, or none, as the rows of an array. The set may be unbounded.

        Far out along a direction that the strips leave open, rounding would exceed their widths. So each
        parameter may move only so far that its own term could reach the largest end of a strip.
        """
        ends, origin = np.abs(np.append(self.lower, self.upper)), np.zeros(len(box)).clip(box.lo, box.hi)
        largest, units = ends[ends < np.inf].max(initial=0.0), np.abs(self.least).max(axis=0, initial=0.0)
        with np.errstate(all="ignore"):
            moves = np.where(units > 0, (largest + units @ np.abs(origin)) / units, 0.0)
            vertices = self.extremes(box.intersect(Interval(origin - moves, origin + moves)))[1]
        points = (origin if vertices is None else vertices.mean(axis=0)).clip(box.lo, box.hi)[None]
        return points[self.hold_at(points)]

    def _enclosure(self, box: Interval) -> Interval:
        """The box, made finite if the strips that have two ends allow that."""
        closed = self.take(np.isfinite(self.upper - self.lower))
        if not len(closed.lower):
            return box
        found = enclose_solutions(Interval(closed.least, closed.most), Interval(closed.lower, closed.upper))
        return box if found is None else box.intersect(found)

    def _spread(self, box: Interval) -> Floats:
        """For each side, a bound on how far the true a @ p is from `least @ p` in a finite box."""
        return np.tile((self.most - self.least) @ box.mag * (1 + (len(box) + 4) * EPSILON), 2)

    def _outer(self, box: Interval) -> LinearProgram:
        """Inequalities that hold all common points in a finite box: the upper sides, then the lower ones."""
        limits = (Interval.of(np.append(self.upper, -self.lower)) + self._spread(box)).hi
        return LinearProgram(np.vstack([self.least, -self.least]), limits, box.lo, box.hi)

    def _tolerant(self) -> Strips:
        """The strips widened by the tolerance of a checked point."""
        tolerance = NOISE_SHARE * self.noise_radius
        return self._replace(
            lower=(Interval.of(self.lower) - tolerance).lo,
            upper=(Interval.of(self.upper) + tolerance).hi,
            inner_lower=(Interval.of(self.inner_lower) - tolerance).hi,
            inner_upper=(Interval.of(self.inner_upper) + tolerance).lo,
        )

    def needed(self, box: Interval, control: Control) -> Bools:
        """Which strips to keep, given a finite box. If the run is stopped, more are kept than need be.

        It is proved that a point of the box which is within the tolerance of each kept strip is within the
        tolerance of each other strip too. That stays true when kept strips are dropped later, so tolerances
        never add up. `facets` proposes the strips to keep, and those that fail the proof join them.
        """
        count, tolerant = len(self.lower), self._tolerant()
        kept = np.isin(np.arange(count), facets(self._outer(box), control) % count)
        outer = tolerant._outer(box)
        limits = (Interval.of(np.append(tolerant.inner_upper, -tolerant.inner_lower)) - self._spread(box)).lo
        reach = (box * outer.matrix).sum(axis=1).hi
        unproved = np.flatnonzero(~np.tile(kept, 2) & ~(reach <= limits))
        while len(unproved) and not control.expired:
            others = outer.take(np.flatnonzero(np.tile(kept, 2)))
            excess = maximise(others, outer.matrix[unproved])[0] - limits[unproved]
            unproved, excess = unproved[~(excess <= 0)], excess[~(excess <= 0)]
            kept[unproved[np.argsort(-excess)[: 1 + kept.sum()]] % count] = True
            unproved = unproved[~kept[unproved % count]]
        kept[unproved % count] = True
        return kept

    def needed_anywhere(self, constant: Bools, control: Control) -> Bools:
        """As `needed`, but without a box. The strips must have a common point.

        `constant` marks the parameters whose coefficient is the same in all strips. Their terms add up to one
        unknown, and so do the terms of parameters with equal coefficients. The strips may bound these sums
        though they bound no single parameter. `needed` then runs on a box that has all common points strictly
        inside. The kept strips form a convex set with no further points in that box, so it has none outside.
        """
        exact = (self.least == self.most).all(axis=0)
        labels = [self.least[:, j].tobytes() if exact[j] else j for j in range(len(exact))]
        varying = list({labels[j]: j for j in np.flatnonzero(~constant)}.values())
        size = int(((self.least != 0) | (self.most != 0))[:, constant].any())
        least, most = (
            np.column_stack([each[:, varying], np.ones((len(each), size))])
            for each in (self.least, self.most)
        )
        merged, space = self._replace(least=least, most=most), np.full(least.shape[1], np.inf)
        if len(space) and (box := merged._tolerant()._enclosure(Interval(-space, space))).finite.all():
            return merged.needed(box + Interval(-box.rad, box.rad), control)
        return np.ones(len(least), dtype=np.bool_)
