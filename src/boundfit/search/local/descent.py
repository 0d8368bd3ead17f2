"""Local search for feasible points. Every point that it returns has passed `search.local.check`.

A `Walk` proposes a point. If rounding leaves that on the wrong side of a constraint, the walk is repeated
with smaller error bounds, and the margin grows until the check passes.
"""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval
from boundfit.contractors.elimination import ActiveSet
from boundfit.contractors.linearised import Jacobian
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.tolerance import NOISE_SHARE
from boundfit.program.outliers import INLIER, OUTLIER, UNFIXED, Fixings, settled, spare_outliers
from boundfit.search.control import Control
from boundfit.search.local.check import violation
from boundfit.search.local.iterate import Iterate, complete, meets_coupling_rows, with_functions
from boundfit.search.local.walk import Candidate, Walk

__all__ = ["Candidate", "LocalSearch"]

# More tries and wider margins find a point more often, further from the optimum.
_TRIES = 10  # walks with smaller error bounds; the margin at least doubles while it is too small
_WIDEST = 0.5  # the widest margin, as a share of the error bounds
# If rounding needs a margin above this share, points with smaller linked parameters, which round more finely,
# are tried first.
_COARSE = 0.05
# In those tries, a parameter is kept so small that its rounding is at most this share of its coordinate's
# scale.
_RESOLUTIONS = (1e-9, 1e-6, 1e-3)


class LocalSearch:
    """Looks for good feasible points inside a root box."""

    def __init__(
        self, presolved: PresolvedProgram, root: Node, objective: Minorants, active: ActiveSet
    ) -> None:
        self.presolved, self.objective, self.active = presolved, objective, active
        self._root = root.box.copy()
        self.near_miss: Candidate | None = None
        """The latest point that only rounding kept from being feasible."""
        self.cutoff = np.inf
        """A near miss is moved inside the set only if its value is below this."""

    def check(self, point: Floats, fixings: Fixings, control: Control | None = None) -> Candidate | None:
        """Return the point if it is feasible once the unfixed groups that it violates are outliers.

        With a `control`, a near miss is moved inside the set.
        """
        presolved, box = self.presolved, self.presolved.box(settled(fixings))
        point = complete(presolved, point, box)
        if not meets_coupling_rows(Jacobian(presolved, presolved.limits(settled(fixings)), point), box):
            return None
        columns = np.append(point[: presolved.width], 1.0)
        groups = [block.groups[block.misses(columns)[0]] for block in presolved.blocks]
        missed = np.concatenate([np.zeros(0, np.int64), *groups])
        violated = np.unique(missed[fixings[missed] != OUTLIER])
        if len(violated) > spare_outliers(presolved.program, fixings) or (fixings[violated] == INLIER).any():
            return None
        fixings = settled(fixings)
        fixings[violated] = OUTLIER
        return self._checked(Candidate(point, fixings), control)

    def descend(
        self,
        start: Floats,
        radius: Floats,
        fixings: Fixings,
        precision: float,
        control: Control,
        *,
        floats: bool = True,
    ) -> Candidate | None:
        """Return a local minimiser (with no objective, any feasible point), or None if none is found.

        The first moves are at most `radius`. Where no point is found, the most violated unfixed group becomes
        an outlier, and the search goes on. If `floats` is False, linked parameters are not rounded to floats:
        they are the real numbers that their coordinates give.
        """
        fixings = fixings.copy()
        while True:
            fixed = settled(fixings)
            box = self._box(fixed)
            walk = Walk(self.presolved, self.objective, self.active, box, fixed, precision, control)
            start, self.active = walk.run(start, radius), walk.active
            if walk.incumbent is not None:
                if floats:
                    return self._checked(walk.incumbent, control)
                return None if violation(self.presolved, walk.incumbent.point, fixed) else walk.incumbent
            if control.expired or not spare_outliers(self.presolved.program, fixings):
                return None
            violations = self._violations(start, fixed) * (fixings == UNFIXED)
            if not violations.any():
                return None
            fixings[violations.argmax()] = OUTLIER

    def _box(self, fixings: Fixings) -> Interval:
        box = self._root.intersect(declared := self.presolved.box(fixings))
        return declared if (box.lo > box.hi).any() else box

    def _checked(self, proposal: Candidate, control: Control | None) -> Candidate | None:
        """Return a checked point at or next to the proposal, which meets the rows in plain floating point."""
        presolved, fixings, box = self.presolved, proposal.fixings, self._box(proposal.fixings)
        point = _rounded(presolved, proposal.point, box)
        if violation(presolved, point, fixings) is None:
            return Candidate(point, fixings)
        if not presolved.enclose(point).finite.all():
            return None
        self.near_miss = proposal
        if control is None or not self.objective.value(presolved.columns(proposal.point)) < self.cutoff:
            return None
        return self._step_inside(box, proposal, control)

    def _step_inside(self, box: Interval, start: Candidate, control: Control) -> Candidate | None:
        """Return a checked point in the box that is nearly as good as `start`, by adding margins."""
        presolved, objective, active = self.presolved, self.objective, self.active
        here = Iterate(presolved, start.point, start.fixings, objective, active)
        scale, links = here.scales(box), presolved.links
        precision = 1e-9 * here.variation(scale)

        closest = _rounded(presolved, start.point, box, scale)
        if (missed := violation(presolved, closest, start.fixings)) is None:
            return Candidate(closest, start.fixings)

        def descend(box: Interval, share: float, margins: Floats, radius: float) -> Candidate | None:
            point = start.point
            for _ in range(_TRIES):
                if not share <= _WIDEST or control.expired:
                    break
                inner, fixings = presolved.inset(share, margins), start.fixings
                rows = ActiveSet.first(inner.blocks, inner.width)
                rows = rows.extended(inner.blocks, active.chosen, inner.width)
                declared = inner.box(fixings)
                within = Interval(*np.clip([box.lo, box.hi], declared.lo, declared.hi))
                walk = Walk(inner, objective, rows, within, fixings, precision, control)
                last = walk.run(point, max(radius, 30 * share) * scale[: presolved.shared])
                if walk.incumbent is None and not margins.any():
                    # with margins on rows it goes on, since one of a few floats may be too fine to land on
                    break
                point = last if walk.incumbent is None else walk.incumbent.point
                floats = Candidate(_rounded(presolved, point, box, scale), fixings)
                moved = _with_signals(presolved, active, floats, control)
                if (again := violation(presolved, moved.point, start.fixings)) is None:
                    return moved
                share = max(2 * share, share + again.share) if again.share else share
                margins = np.where(again.rows > 0, 4 * margins + again.rows, margins)
            return None

        attempts = [(box, missed.share, missed.rows, 1e-6)]
        for resolution in _RESOLUTIONS if len(links) else ():
            limit = np.full(presolved.size, np.inf)
            limit[links.parameters] = resolution / EPSILON * scale[links.coordinates]
            smaller = box.intersect(Interval(-limit, limit))
            if (smaller.lo <= smaller.hi).all() and not smaller.contains(start.point)[links.parameters].all():
                attempts.insert(len(attempts) - (missed.share > _COARSE), (smaller, 0.0, missed.rows, 1.0))
        return next(filter(None, (descend(*attempt) for attempt in attempts)), None)

    def scales(self, near: Candidate) -> Floats:
        """Return a typical length for each variable near this point, as `Iterate.scales` defines it."""
        return self.iterate(near).scales(self._root)

    def iterate(self, near: Candidate) -> Iterate:
        """The linearisation at a point."""
        self.objective.refine(np.append(near.point[: self.presolved.width], 1.0), 0.0)
        return Iterate(self.presolved, near.point, near.fixings, self.objective, self.active)

    def _violations(self, point: Floats, fixings: Fixings) -> Floats:
        """Return for each group how much of the point's violation would vanish if it were an outlier."""
        presolved = self.presolved
        violations = presolved.group_violations(presolved.columns(point))
        jacobian = Jacobian(presolved, presolved.limits(fixings), point)
        unit = jacobian.stopping_tolerance() / NOISE_SHARE + 1e-300
        excess = np.append(jacobian.excess() / unit, jacobian.ball_excess())
        np.maximum.at(violations, presolved.row_groups[: presolved.count], np.abs(excess[: presolved.count]))
        gradient = jacobian.by_variable(jacobian.sparse * excess[presolved.entry_rows])
        norm = np.sqrt(jacobian.by_variable(jacobian.sparse**2))
        np.maximum.at(violations, presolved.groups, np.abs(gradient) / (norm + 1e-300))
        return violations


def _rounded(
    presolved: PresolvedProgram, point: Floats, box: Interval, scale: Floats | None = None
) -> Floats:
    """Move a completed point so that its linked parameters are floats; with `scale`, as little as can be."""
    if not len(links := presolved.links):
        return point
    chosen = ~presolved.in_exact_rows[links.coordinates]
    moved = links.rounded(point, box, chosen) if scale is None else links.closest(point, box, chosen, scale)
    return with_functions(presolved, moved)


def _with_signals(
    presolved: PresolvedProgram, active: ActiveSet, start: Candidate, control: Control
) -> Candidate:
    """Adjust the local variables to make up for the rounding of the parameters, if a walk can."""
    if not (len(presolved.links) and len(presolved.locals)):
        return start
    box, fixed = presolved.box(start.fixings).copy(), np.flatnonzero(~presolved.defined[: presolved.shared])
    box.lo[fixed] = box.hi[fixed] = start.point[fixed]
    walk = Walk(presolved, Minorants.none(presolved.width), active, box, start.fixings, 0.0, control)
    walk.run(start.point, np.full(presolved.shared, np.inf))
    return walk.incumbent or start
