"""Solves a fit or a game again about its estimate, where rounding in the user's variables left the gap open.

Timestamps and map coordinates give terms that are far larger than their sum. The origin is moved exactly,
so every bound of the new problem holds for the old. `formulate.program.centring` moves the origin for the
outer set, before any estimate is known. This module also does so for the objective and the adversary's set.

A *frame* is the problem restated about one origin. A *move* is a choice of the adversary. An outcome's
*floor* is the size below which its value cannot be told from 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.origins import Restate
from boundfit.minmax.dependent.inner import Fixed
from boundfit.minmax.domain import Domain, with_grace
from boundfit.minmax.floor import SPACINGS, largest_floor, near_zero, variation
from boundfit.minmax.oracles.scenarios import for_optional_search, hull
from boundfit.minmax.solve import worst_case
from boundfit.program.program import MinMax
from boundfit.program.reshape import with_box
from boundfit.search.control import Control
from boundfit.search.feasible import find_point
from boundfit.search.outcomes import Optimum, Status, Witness

_ROUNDS = 4  # the most shifts of the origin: each may gain digits, at the cost of a whole solve
_FAR = 1e3  # a coordinate beyond this is far from 0; a lower limit solves more problems twice
# An estimate that rounding left outside the allowed set is moved towards an inner point by these shares of
# the distance, in turn. Finer steps lose less of the optimum.
_SHARES = (1e-12, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3)


def recentred(
    problem: MinMax, found: Optimum, restate: Restate, solve: Callable[[MinMax], Optimum], control: Control
) -> Optimum:
    """The outcome, improved by solving about the estimate for as long as that helps."""
    if found.status not in (Status.SOLVED, Status.LIMIT) or (found.incumbent is None and control.expired):
        return found
    frames = _Frames(problem, restate, control)
    collinear = found.status is Status.LIMIT and frames.collinear()
    point = hull(problem.outer, control).mid if found.incumbent is None else found.incumbent.point
    centre = point[: problem.size]
    try:
        if found.incumbent is not None and not frames.confirms(centre):
            found = Optimum(Status.LIMIT, found.lower, math.inf, None)
        if not frames.may_help(first := found, centre):
            return replace(found, rounding=found.rounding or collinear)
        found, largest = replace(found, floor=0.0).judged(control.gap), 0.0
        for _ in range(_ROUNDS):
            if control.expired:
                break
            before = found.upper - found.lower
            largest = largest_floor(problem, about := restate(frames.origin(centre)))
            found = frames.merged(found, solve(about), centre, min(first.floor, largest), largest)
            gained = found.upper - found.lower < 0.5 * before
            settled = found.status is Status.SOLVED and (problem.norm is not None or not found.floor)
            if found.incumbent is None or settled or not gained:
                break
            centre = found.incumbent.point[: problem.size]
    except InputError:  # multiplied out about the new origin, it is too large
        return replace(found, floor=0.0).judged(control.gap)
    exact = first.status is Status.SOLVED and problem.norm and first.upper <= largest
    if exact and found.status is Status.LIMIT:
        return replace(first, floor=min(first.floor, largest))
    return replace(found, rounding=found.rounding or collinear)


def recentred_minimum(
    found: Optimum, size: int, restate: Restate, solve: Callable[[MinMax], Optimum], control: Control
) -> Optimum:
    """As `recentred`, for the outcome of a plain minimisation over `size` variables.

    `restate` turns the minimisation into a game, which is slower to solve. So an outcome that cannot be told
    from 0 is kept as it is.
    """
    if found.incumbent is None or found.upper - found.lower <= control.gap * abs(found.upper):
        return found
    if not (np.abs(decision := found.incumbent.point[:size]) > _FAR).any():
        return found
    frames = _Frames(problem := restate({}), restate, control)
    with suppress(InputError):  # multiplied out about the new origin, it is too large
        floor = min(found.floor, largest_floor(problem, restate(frames.origin(decision))))
        if found.lower <= 0 and found.upper - found.lower <= floor:
            return replace(found, floor=floor)
    return recentred(problem, found, restate, solve, control)


@dataclass(frozen=True)
class _Frames:
    """One problem, with the means to restate it about any origin and to compare the outcomes."""

    problem: MinMax
    restate: Restate
    control: Control

    def origin(self, decision: Floats) -> dict[str, float]:
        """A new origin: the decision, and in a game the worst move's coordinates that are far from 0."""
        inner, size = self.problem.inner, self.problem.size
        own = sum("#" not in name for name in inner.names) if self.problem.norm is None else size
        box = inner.box[size:own]
        if (box.mag > _FAR).any() and any(c.defines is None for c in inner.constraints):
            box = hull(with_box(inner, Interval.of(decision)), self.control)[size:own]
        narrow = np.abs(box.mid) > _FAR * box.rad
        point, wide = np.append(decision, np.where(narrow, box.mid, 0.0)), (box.mag > _FAR) & ~narrow
        for _ in range(_ROUNDS * int(wide.any())):  # each frame finds the move to more digits
            about = self.restate(dict(zip(inner.names, point.tolist(), strict=False)))
            fixed = Fixed.of(about, np.zeros(size))
            if (worst := fixed.worst(0.0, for_optional_search(self.control)).incumbent) is None:
                break
            step = np.where(wide, fixed.full(worst.point)[size:own], 0.0)
            point[size:] += np.where(np.abs(point[size:] + step) > _FAR, step, -point[size:] * wide)
            if not (np.abs(step) > _FAR).any():
                break
        return dict(zip(inner.names, point.tolist(), strict=False))

    def confirms(self, decision: Floats) -> bool:
        """Whether a decision is still allowed in its own frame, where rounding hides no violation."""
        if not (self.problem.outer.constraints and (np.abs(decision) > _FAR).any()):
            return True
        about = self.restate(self.origin(decision))
        return self.allowed(decision, about, with_grace(self.control), shares=()) is not None

    def may_help(self, found: Optimum, decision: Floats) -> bool:
        """Whether the relative gap is open, and rounding in terms far larger than the value may be why."""
        if found.upper - found.lower <= self.control.gap * abs(found.upper) < math.inf:
            return False
        is_fit, cancels = self.problem.norm is not None, found.resolution > 1e-6 * abs(found.upper)
        if cancels and (is_fit or not found.floor):
            return True
        if is_fit and found.incumbent is not None:
            return False
        return max(map(abs, self.origin(decision).values())) > _FAR

    def collinear(self) -> bool:
        """Whether the columns that multiply a fit's parameters are so alike that rounding exceeds the gap."""
        for rows in self.problem.objective if self.problem.norm is not None else ():
            noisy = rows.exponents[:, (rows.variables >= self.problem.size).any(axis=0)].any(axis=1)
            columns = rows.coefficients.mid[:, (rows.exponents.sum(axis=1) == 1) & ~noisy]
            columns = columns[:, columns.any(axis=0)]
            if (
                columns.size
                and np.linalg.cond(columns / np.abs(columns).max(axis=0)) * EPSILON > self.control.gap
            ):
                return True
        return False

    def merged(self, old: Optimum, new: Optimum, centre: Floats, most: float, largest: float) -> Optimum:
        """Combine the `old` outcome with the `new` one, found about `centre`, keeping the better bounds.

        A new estimate is rounded to floats in the user's variables, so `_proved` checks and bounds it again;
        `most` is passed on to that. The floor is at most `largest`, with one exception: if a game's optimum
        counts as 0, the floor also covers what rounding the estimate adds to the value.
        """
        gap, size = self.control.gap, self.problem.size
        if new.status is Status.EMPTY:  # the old estimate, or the old move, passed by rounding only
            return replace(new, empty_at=None if new.empty_at is None else centre + new.empty_at)
        steps = [each.point[:size] for each in new.minimizers or filter(None, [new.incumbent])]
        points = [found for step in steps if (found := self._proved(centre + step, most))]
        if old.incumbent is not None and not any(found.upper <= old.upper for found in points):
            again = self._proved(centre, most)
            kept = old if again is None else replace(old, floor=again.floor, rounding=again.rounding)
            points = [again if again and again.upper <= old.upper else kept]
        best, *others = sorted(points or [old], key=lambda found: found.upper)
        lower = max(old.lower, new.lower)
        floor = min(max(new.floor, min(old.floor, best.upper - lower)), largest)
        floor = near_zero(lower, best.upper, floor)
        if self.problem.norm is not None:
            floor = max(floor, min(best.floor, largest))
        elif new.status is Status.SOLVED and not new.floor:  # the optimum is proved not to be 0
            floor = 0.0
        elif new.floor and new.upper - lower <= min(new.floor, largest):  # the optimum counts as 0
            floor = max(floor, best.floor)
        cutoff = best.upper + max(gap * abs(best.upper), floor)
        listed = tuple(each.incumbent for each in (best, *others) if each.incumbent and each.upper <= cutoff)
        rounding = best.rounding or new.rounding or new.status is Status.SOLVED  # floats keep the gap open
        return replace(best, lower=lower, floor=floor, minimizers=listed, rounding=rounding).judged(gap)

    def allowed(
        self, decision: Floats, about: MinMax, control: Control, shares: Sequence[float] = _SHARES
    ) -> Floats | None:
        """The decision if it is allowed; else an allowed one that is one of `shares` further inside; or None.

        `about` is the frame at the decision. An equality may have no solution in floats, so a decision also
        passes if an allowed point lies within one float spacing of it.
        """
        size, outer = self.problem.size, about.outer
        if find_point(outer, control, start=np.zeros(size), fixed=size):
            return decision
        if shares and (inside := find_point(outer, control)) is not None:
            for point in (decision + share * inside.point[:size] for share in shares):
                if find_point(outer, control, start=point - decision, fixed=size):
                    return point
        spacing = np.spacing(np.abs(decision))
        near = with_box(outer, outer.box[:size].intersect(Interval(-spacing, spacing)))
        plain = find_point(self.problem.outer, control, start=decision, fixed=size)
        return decision if plain and find_point(near, control) else None

    def _proved(self, decision: Floats, most: float) -> Optimum | None:
        """The worst case at this decision or, if rounding has put it outside the allowed set, at one nearby.

        The outcome has a floor only if its value cannot be told from 0. `most` limits the part of that floor
        that comes from the search's own gap.
        """
        size, control = self.problem.size, with_grace(self.control)
        here, ranges = np.zeros(size), self.problem.outer.box[:size]
        decision = decision.clip(ranges.lo, ranges.hi)
        point = self.allowed(decision, about := self.restate(self.origin(decision)), control)
        if point is not None and not Domain(about).holds(point - decision, control):
            near = Domain(self.problem).near(point, control)
            point = None if near is None else near.point[:size]
        if point is None:
            return None
        about = about if point is decision else self.restate(self.origin(point))
        if not Domain(about).holds(here, control):
            return None
        found, spacing = worst_case(about, here, control), SPACINGS * np.spacing(np.abs(point))
        moves = about.inner.box[size:]
        move = np.clip(0.0, moves.lo, moves.hi) if about.norm is None else moves.mid
        box = Interval.concatenate([Interval(-spacing, spacing), Interval.of(move)])
        floor = variation(about.inner, about.objective, box, about.norm)
        if found.lower <= 0:
            floor = max(floor, min(found.upper - found.lower, most))
        coarse, floor = floor > control.gap * abs(found.upper), floor if abs(found.upper) <= floor else 0.0
        return replace(found, incumbent=Witness(point), floor=floor, rounding=coarse)
