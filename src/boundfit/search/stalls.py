"""The moment relaxation, for searches in which the linear one stalls.

Boxes cannot close in on a whole curve or surface of minimisers, which one moment relaxation often settles.
"""

from __future__ import annotations

from boundfit.errors import TooLargeError
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Program
from boundfit.program.reshape import with_box
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.root import Root

# An earlier or costlier relaxation settles a stalled search sooner, and slows one that needed none.
_FIRST = 300  # visits before the first try; each later try waits until the visits have doubled
# The assumed cost of one visit. A relaxation is tried only if its estimated time is at most that of all
# visits so far.
_SECONDS_A_VISIT = 2e-3


class MomentRescue:
    """Bounds all open nodes at once, at a higher order each time."""

    def __init__(self, program: Program, objective: PolynomialBatch) -> None:
        self._program, self._objective = program, [objective]
        degree = max([objective.degree, *(constraint.batch.degree for constraint in program.constraints)])
        self._order, self._due = max((degree + 1) // 2, 1), _FIRST

    def help(self, search: Search, root: Root, control: Control) -> None:
        """If a try is due and affordable, raise the search's bound and descend from the extracted points."""
        if search.visits < self._due or search.finished or self._program.outliers is not None:
            return
        self._due *= 2
        program = with_box(self._program, search.open_hull()[: self._program.shared])
        if not program.box.finite.all():
            return
        from boundfit.moment import moment_bound, moment_size

        affordable = _SECONDS_A_VISIT * search.visits
        try:
            if moment_size(program, self._objective, order=self._order).seconds > affordable:
                return
            bound = moment_bound(
                program,
                self._objective,
                order=self._order,
                solver=control.sdp_solver,
                should_stop=lambda: control.expired,
            )
        except TooLargeError:
            return
        self._order += 1
        search.raise_open(bound.lower)
        for point in bound.points:
            search.descend(root.start(point), root.node, control)
