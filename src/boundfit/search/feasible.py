"""Checked points of a program, by local search alone."""

from collections.abc import Sequence

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.batch import PolynomialBatch
from boundfit.program.monomials import summed
from boundfit.program.program import Program
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.outcomes import Witness
from boundfit.search.root import Root


def find_point(
    program: Program, control: Control, *, start: Floats | None = None, fixed: int = 0
) -> Witness | None:
    """Return a feasible point. `start` gives the leading variables, of which the first `fixed` are kept.

    None means that none was found, not that there is none.
    """
    if control.overdue:
        return None
    root = Root.of(PresolvedProgram(program))
    if start is not None:
        if not program.box[:fixed].contains(start[:fixed]).all():
            return None
        root.node.lo[:fixed] = root.node.hi[:fixed] = start[:fixed]
    contracted = root.copy()
    if root.propagate(contracted.node):
        root = contracted  # otherwise a point may still pass within the tolerance
    if control.overdue:
        return None
    found = root.find(control, start, attempts=1 if fixed >= program.shared else 6)
    return None if found is None else found.witness(root.presolved)


def descend(
    program: Program, objective: Sequence[PolynomialBatch], control: Control, *, start: Floats
) -> Witness | None:
    """Return a local minimiser of the sum of the rows of `objective`. `start` need not be feasible."""
    polynomial = summed(objective, program.shared)
    presolved = PresolvedProgram(program, polynomial.exponents)
    root = Root.of(presolved)
    if not root.propagate(root.node):
        return None
    minorants = Minorants(presolved.width, presolved.lifting.columns(polynomial.exponents))
    minorants.add(polynomial.coefficients[0])
    search = Search(presolved, root.node, minorants, root.active)
    with np.errstate(all="ignore"):
        search.descend(root.start(start), root.node, control)
        if search.incumbent is None and (found := root.find(control, start)) is not None:
            search.offer(found)
            search.descend(found.point, root.node, control)
    return None if search.incumbent is None else search.incumbent.witness(presolved)
