"""Local search for feasible points. Every point that it returns has passed `optimize.check`."""

from __future__ import annotations

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.algebra.interval import Interval
from boundfit.optimize.check import violation
from boundfit.optimize.control import Control
from boundfit.optimize.interior import rounded, step_inside
from boundfit.optimize.iterate import Iterate, complete, meets_chain
from boundfit.optimize.walk import Candidate, Walk
from boundfit.relax.active import ActiveSet
from boundfit.relax.linearised import Jacobian
from boundfit.relax.model import Model
from boundfit.relax.node import Node
from boundfit.relax.objective import Minorants
from boundfit.relax.tolerance import NOISE_SHARE
from boundfit.relax.waivers import KEPT, OPEN, WAIVED, Verdicts, settled, spare_waivers

__all__ = ["Candidate", "LocalSearch"]


class LocalSearch:
    """Looks for good feasible points inside a root box."""

    def __init__(self, model: Model, root: Node, objective: Minorants, active: ActiveSet) -> None:
        self.model, self.objective, self.active = model, objective, active
        self._root = Interval(root.lo.copy(), root.hi.copy())
        self.near_miss: Candidate | None = None
        """The latest point that only rounding kept from being feasible."""
        self.incumbent = np.inf
        """A near miss is moved inside the set only if its value is below this."""

    def check(self, point: Floats, verdicts: Verdicts, control: Control | None = None) -> Candidate | None:
        """The point, if it is feasible once the open groups that it breaks are waived.

        With a `control`, a near miss is moved inside the set.
        """
        model, box = self.model, self.model.box(settled(verdicts))
        point = complete(model, point, box)
        if not meets_chain(Jacobian(model, model.limits(settled(verdicts)), point), box):
            return None
        columns = np.append(point[: model.width], 1.0)
        missed = np.concatenate(
            [np.zeros(0, np.int64), *(b.groups[b.misses(columns)[0]] for b in model.blocks)]
        )
        broken = np.unique(missed[verdicts[missed] != WAIVED])
        if len(broken) > spare_waivers(model.program, verdicts) or (verdicts[broken] == KEPT).any():
            return None
        verdicts = settled(verdicts)
        verdicts[broken] = WAIVED
        return self._checked(Candidate(point, verdicts), control)

    def descend(
        self,
        start: Floats,
        reach: Floats,
        verdicts: Verdicts,
        precision: float,
        control: Control,
        *,
        floats: bool = True,
    ) -> Candidate | None:
        """A local minimum (with no objective, any feasible point), from first moves of at most `reach`.

        Where no point is found, the open group that is most in the way is waived and the search goes on.
        Unless `floats`, linked parameters are the real numbers that their coordinates give.
        """
        verdicts = verdicts.copy()
        while True:
            fixed = settled(verdicts)
            walk = Walk(self.model, self.objective, self.active, self._box(fixed), fixed, precision, control)
            start, self.active = walk.run(start, reach), walk.active
            if walk.best is not None:
                if floats:
                    return self._checked(walk.best, control)
                return None if violation(self.model, walk.best.point, fixed) else walk.best
            if control.expired or not spare_waivers(self.model.program, verdicts):
                return None
            strain = self._strain(start, fixed) * (verdicts == OPEN)
            if not strain.any():
                return None
            verdicts[strain.argmax()] = WAIVED

    def _box(self, verdicts: Verdicts) -> Interval:
        box = self._root.intersect(declared := self.model.box(verdicts))
        return declared if (box.lo > box.hi).any() else box

    def _checked(self, proposal: Candidate, control: Control | None) -> Candidate | None:
        """A feasible point at or next to one that meets the rows in plain floating point."""
        model, verdicts, box = self.model, proposal.verdicts, self._box(proposal.verdicts)
        point = rounded(model, proposal.point, box)
        if violation(model, point, verdicts) is None:
            return Candidate(point, verdicts)
        if not model.enclose(point).finite.all():
            return None
        self.near_miss = proposal
        if control is None or not self.objective.value(model.columns(proposal.point)) < self.incumbent:
            return None
        return step_inside(model, self.objective, self.active, box, proposal, control)

    def scales(self, near: Candidate) -> Floats:
        """See `Iterate.scales`."""
        return self.iterate(near).scales(self._root)

    def iterate(self, near: Candidate) -> Iterate:
        """The linearisation at a point."""
        self.objective.refine(np.append(near.point[: self.model.width], 1.0), 0.0)
        return Iterate(self.model, near.point, near.verdicts, self.objective, self.active)

    def _strain(self, point: Floats, verdicts: Verdicts) -> Floats:
        """For each group, how much of what the point misses its waiver would explain."""
        model, strain = self.model, np.zeros(len(verdicts))
        for block in model.blocks:
            rows, amounts = block.misses(model.columns(point))
            np.maximum.at(strain, block.groups[rows], amounts)
        jacobian = Jacobian(model, model.limits(verdicts), point)
        excess = np.append(
            jacobian.excess() / (jacobian.stopping_tolerance() / NOISE_SHARE + 1e-300),
            jacobian.ball_excess(),
        )
        np.maximum.at(strain, model.row_groups[: model.count], np.abs(excess[: model.count]))
        pull = np.bincount(model.entry_variables, jacobian.sparse * excess[model.entry_rows], model.size)
        norm = np.sqrt(np.bincount(model.entry_variables, jacobian.sparse**2, model.size))
        np.maximum.at(strain, model.groups, np.abs(pull) / (norm + 1e-300))
        return strain
