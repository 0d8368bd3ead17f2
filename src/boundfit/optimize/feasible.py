"""Checked points of a program, by local search alone."""

from collections.abc import Sequence

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.algebra.family import Family
from boundfit.algebra.program import Program
from boundfit.optimize.adversary import Certain
from boundfit.optimize.control import Control
from boundfit.optimize.outcomes import Witness
from boundfit.optimize.root import Root
from boundfit.optimize.search import Search
from boundfit.relax.model import Model
from boundfit.relax.node import Propagation
from boundfit.relax.objective import Minorants


def find_point(
    program: Program, control: Control, *, start: Floats | None = None, fixed: int = 0
) -> Witness | None:
    """A feasible point, sought from `start` (the leading variables), whose first `fixed` values are kept.

    None means that none was found, not that there is none.
    """
    root = Root.of(Model(program))
    if start is not None:
        if not program.box[:fixed].contains(start[:fixed]).all():
            return None
        root.node.lo[:fixed] = root.node.hi[:fixed] = start[:fixed]
    narrowed = root.copy()
    if Propagation(root.model, root.no_objective()).contract(narrowed.node, np.inf):
        root = narrowed  # otherwise a point may still pass within the tolerance
    found = root.find(control, start, attempts=1 if fixed >= program.shared else 6)
    return None if found is None else found.witness(root.model)


def descend(
    program: Program, objective: Sequence[Family], control: Control, *, start: Floats
) -> Witness | None:
    """A local minimum of the sum of the rows of `objective`. `start` need not be feasible."""
    polynomial = Certain(objective, program.shared)
    model = Model(program, polynomial.monomials)
    root = Root.of(model)
    if not Propagation(model, root.no_objective()).contract(root.node, np.inf):
        return None
    minorants = Minorants(model.width, model.lifting.columns(polynomial.monomials))
    minorants.add(polynomial.family.coefficients[0])
    search = Search(model, root.node, minorants, root.active)
    with np.errstate(all="ignore"):
        search.descend(root.start(start), root.node, control)
        if search.best is None and (found := root.find(control, start)) is not None:
            search.offer(found)
            search.descend(found.point, root.node, control)
    return None if search.best is None else search.best.witness(model)
