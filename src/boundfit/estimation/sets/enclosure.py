"""Proved and attained ranges of some quantities over the feasible set, and the gap between the two."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.estimation.results.answers import FeasiblePoint, ParameterRange, Point, Tube
from boundfit.search.outcomes import Status

MARGIN = 0.9
"""A search aims for this share of the gap, so that the gap is still met when the opposite end moves."""
_FLOOR = 1e-10  # a distance below this share of a signal's size counts as closed, so one value can be solved
_RESOLUTION = 1e-13  # no search aims at a smaller share of a value


@dataclass(eq=False)
class Enclosure:
    """Bounds on the greatest value of each *end*: first of each quantity, and then of its negative.

    `outer` is proved, and `inner` is attained by a checked point. An end with no such point has -inf there.
    """

    places: Ints  # which quantities these are, such as the rows of a band
    outer: Floats
    inner: Floats
    status: Status = Status.LIMIT
    alike: bool = True  # whether the quantities have one unit, as the rows of a signal do
    points: tuple[FeasiblePoint | None, ...] = ()  # if they are kept: the point that attains each end
    direction: Point | None = None  # if unbounded: feasible points go on without end this way
    rounding: bool = False  # whether the precision of floats kept the gap open
    notes: tuple[str, ...] = ()

    @staticmethod
    def unknown(places: Ints, status: Status = Status.LIMIT) -> Enclosure:
        far = np.full(2 * len(places), np.inf)
        return Enclosure(places, far, -far, status)

    @staticmethod
    def proved(box: Interval, *, alike: bool = False) -> Enclosure:
        """Quantities that lie in this box, with no value known to be attained."""
        outer = np.append(box.hi, -box.lo)
        return Enclosure(np.arange(len(outer) // 2), outer, np.full(len(outer), -np.inf), alike=alike)

    @staticmethod
    def of_ranges(ranges: Iterable[ParameterRange]) -> Enclosure:
        ranges = list(ranges)
        outer, inner = (
            np.array([each[1] for each in ends] + [-each[0] for each in ends])
            for ends in ([each.outer for each in ranges], [each.inner for each in ranges])
        )
        points = (*(each.highest for each in ranges), *(each.lowest for each in ranges))
        inner = np.where(np.isnan(inner), -np.inf, inner)
        return Enclosure(np.arange(len(ranges)), outer, inner, alike=False, points=points)

    def __add__(self, other: Enclosure) -> Enclosure:
        """With the ends of further quantities."""
        outer, inner = (
            np.hstack([mine.reshape(2, -1), theirs.reshape(2, -1)]).ravel()
            for mine, theirs in ((self.outer, other.outer), (self.inner, other.inner))
        )
        return Enclosure(np.append(self.places, other.places), outer, inner)

    def __and__(self, other: Enclosure) -> Enclosure:
        """The better of each bound on the same quantities, with the status and the notes of `other`.

        A checked point may miss a constraint by its tolerance, so the outer ends are widened to hold it.
        """
        inner, nothing = np.fmax(self.inner, other.inner), (None,) * len(self.inner)
        pairs = zip(self.points or nothing, other.points or nothing, self.inner > other.inner, strict=True)
        kept = bool(self.points or other.points)
        points = tuple(mine if better else theirs for mine, theirs, better in pairs) if kept else ()
        return replace(
            other, outer=np.fmax(np.fmin(self.outer, other.outer), inner), inner=inner, points=points
        )

    @property
    def signs(self) -> Floats:
        return np.repeat([1.0, -1.0], len(self.places))

    @property
    def box(self) -> Interval:
        """The proved range of each quantity."""
        high, low = self.outer.reshape(2, -1)
        return Interval(0.0 - low, high.copy())

    @property
    def _floor(self) -> float:
        sizes = np.abs(self.inner[np.isfinite(self.inner)])
        return self.alike * _FLOOR * float(sizes.max(initial=0.0)) + 1e-280

    def tolerances(self, inner: Floats, gap: float) -> Floats:
        """For each end, a distance above these attained values at which the gap is sure to be met."""
        widths = np.tile(inner.reshape(2, -1).sum(axis=0), 2)
        least = MARGIN * replace(self, inner=inner)._floor if self.alike else _RESOLUTION * np.abs(inner)
        return np.asarray(np.maximum(MARGIN * gap * np.where(np.isfinite(widths), widths, 0.0), least))

    @property
    def gaps(self) -> Floats:
        """For each end, the distance between its outer and inner bounds, as a share of the outer width."""
        with np.errstate(all="ignore"):
            distance, widths = self.outer - self.inner, np.tile(self.outer.reshape(2, -1).sum(axis=0), 2)
            closed = (distance <= self._floor) | np.tile(self.box.is_point, 2)
            shares = np.where(closed, 0.0, distance / np.maximum(widths, 1e-300))
        return np.where(self.inner == np.inf, 0.0, np.where(np.isfinite(distance), shares, np.inf))

    @property
    def gap(self) -> float:
        return float(self.gaps.max(initial=0.0))

    def judged(self, gap: float) -> Enclosure:
        """With the status `solved` if it was open and meets this gap."""
        return (
            replace(self, status=Status.SOLVED) if self.status is Status.LIMIT and self.gap <= gap else self
        )

    def tube(self) -> Tube:
        """The ends as users get them, with NaN where no value is attained."""
        high, low = np.fmax(self.outer, self.inner).reshape(2, -1)
        most, least = np.where(np.isfinite(self.inner), self.inner, np.nan).reshape(2, -1)
        return Tube(0.0 - low, high, 0.0 - least, most)

    def ranges(self) -> list[ParameterRange]:
        """Each quantity's range with its points. It is NaN if the quantity has no value in the set."""
        ends, count = np.array([*vars(self.tube()).values()]), len(self.places)
        ends[:, (self.status is Status.EMPTY) | (self.outer[:count] == -np.inf)] = np.nan
        points = self.points if self.points and self.status is not Status.EMPTY else (None,) * 2 * count
        return [
            ParameterRange((low, high), (least, most), points[count + k], points[k])
            for k, (low, high, least, most) in enumerate(ends.T.tolist())
        ]
