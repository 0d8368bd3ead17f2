"""The feasible set as inequalities in the parameters, and its picture in two of them."""

from __future__ import annotations

import time

import numpy as np

from boundfit.errors import InputError
from boundfit.estimation.questions.by_parts import each_part, joined_polytope
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.uses import Polytope
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import Picture, Subspace
from boundfit.estimation.sets.polytope import facets, outer_polytope
from boundfit.estimation.spec.values import Place, read_choice
from boundfit.search.control import Control
from boundfit.search.outcomes import Status
from boundfit.search.projection import Projection


def polytope(feasible: FeasibleSet, control: Control) -> Polytope:
    if feasible.splits:
        return joined_polytope(feasible, *each_part(feasible, polytope, control))
    start, names = time.perf_counter(), tuple(feasible.names)
    viewed = feasible.ask(Subspace(names), control)
    status, matrix, limits = viewed.status, np.zeros((0, len(names))), np.zeros(0)
    exact, vertices, gap = False, None, np.inf
    if (view := viewed.value) is not None:
        with np.errstate(all="ignore"):
            found, exact = outer_polytope(feasible, view, control)
            if len(view.points):
                found, vertices, gap = facets(found, view, control, exact=exact)
        matrix, limits = found.matrix + 0.0, found.limits
        status = Status.SOLVED if gap <= control.gap and not control.expired else Status.LIMIT
    notes = advice(status, control, infinite=["the parameters"] * (viewed.status is Status.LIMIT))
    return Polytope(
        status=status,
        names=names,
        A=matrix,
        b=limits,
        exact=exact,
        vertices=vertices,
        gap=gap,
        direction=viewed.direction,
        engines=feasible.engines,
        notes=(*feasible.statement.notes, *notes),
        seconds=time.perf_counter() - start,
    )


def projection(feasible: FeasibleSet, x: str, y: str, control: Control) -> Projection:
    """An outer cover of the set in two parameters. Raises `InputError` if there is none to draw."""
    pair = [feasible.names.index(read_choice(name, feasible.names, Place("parameter"))) for name in (x, y)]
    if x == y:
        raise InputError("name two different parameters")
    found = feasible.ask(Picture(pair), control)
    if found.status is Status.LIMIT and control.overdue:
        raise InputError("the time was up before the feasible set could be drawn")
    if found.status is not Status.SOLVED:
        reason = "has no proved finite box" if found.status is Status.LIMIT else f"is {found.status.value}"
        raise InputError(f"the feasible set {reason}, so it cannot be drawn")
    return found
