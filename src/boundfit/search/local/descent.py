"""Local search for feasible points. Every point that it returns has passed `search.local.check`."""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.active import ActiveSet
from boundfit.contractors.linearised import Jacobian
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.tolerance import NOISE_SHARE
from boundfit.program.outliers import INLIER, OUTLIER, UNFIXED, Fixings, settled, spare_outliers
from boundfit.search.control import Control
from boundfit.search.local.check import violation
from boundfit.search.local.interior import rounded, step_inside
from boundfit.search.local.iterate import Iterate, complete, meets_coupling_rows
from boundfit.search.local.walk import Candidate, Walk

__all__ = ["Candidate", "LocalSearch"]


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
        """The point, if it is feasible once the open groups that it breaks are waived.

        With a `control`, a near miss is moved inside the set.
        """
        presolved, box = self.presolved, self.presolved.box(settled(fixings))
        point = complete(presolved, point, box)
        if not meets_coupling_rows(Jacobian(presolved, presolved.limits(settled(fixings)), point), box):
            return None
        columns = np.append(point[: presolved.width], 1.0)
        missed = np.concatenate(
            [np.zeros(0, np.int64), *(b.groups[b.misses(columns)[0]] for b in presolved.blocks)]
        )
        broken = np.unique(missed[fixings[missed] != OUTLIER])
        if len(broken) > spare_outliers(presolved.program, fixings) or (fixings[broken] == INLIER).any():
            return None
        fixings = settled(fixings)
        fixings[broken] = OUTLIER
        return self._checked(Candidate(point, fixings), control)

    def descend(
        self,
        start: Floats,
        reach: Floats,
        fixings: Fixings,
        precision: float,
        control: Control,
        *,
        floats: bool = True,
    ) -> Candidate | None:
        """A local minimum (with no objective, any feasible point), from first moves of at most `reach`.

        Where no point is found, the open group that is most in the way is waived and the search goes on.
        Unless `floats`, linked parameters are the real numbers that their coordinates give.
        """
        fixings = fixings.copy()
        while True:
            fixed = settled(fixings)
            walk = Walk(
                self.presolved, self.objective, self.active, self._box(fixed), fixed, precision, control
            )
            start, self.active = walk.run(start, reach), walk.active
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
        """A feasible point at or next to one that meets the rows in plain floating point."""
        presolved, fixings, box = self.presolved, proposal.fixings, self._box(proposal.fixings)
        point = rounded(presolved, proposal.point, box)
        if violation(presolved, point, fixings) is None:
            return Candidate(point, fixings)
        if not presolved.enclose(point).finite.all():
            return None
        self.near_miss = proposal
        if control is None or not self.objective.value(presolved.columns(proposal.point)) < self.cutoff:
            return None
        return step_inside(presolved, self.objective, self.active, box, proposal, control)

    def scales(self, near: Candidate) -> Floats:
        """See `Iterate.scales`."""
        return self.iterate(near).scales(self._root)

    def iterate(self, near: Candidate) -> Iterate:
        """The linearisation at a point."""
        self.objective.refine(np.append(near.point[: self.presolved.width], 1.0), 0.0)
        return Iterate(self.presolved, near.point, near.fixings, self.objective, self.active)

    def _violations(self, point: Floats, fixings: Fixings) -> Floats:
        """For each group, how much of what the point misses its waiver would explain."""
        presolved = self.presolved
        violations = presolved.group_violations(presolved.columns(point))
        jacobian = Jacobian(presolved, presolved.limits(fixings), point)
        excess = np.append(
            jacobian.excess() / (jacobian.stopping_tolerance() / NOISE_SHARE + 1e-300),
            jacobian.ball_excess(),
        )
        np.maximum.at(violations, presolved.row_groups[: presolved.count], np.abs(excess[: presolved.count]))
        gradient = jacobian.by_variable(jacobian.sparse * excess[presolved.entry_rows])
        norm = np.sqrt(jacobian.by_variable(jacobian.sparse**2))
        np.maximum.at(violations, presolved.groups, np.abs(gradient) / (norm + 1e-300))
        return violations
