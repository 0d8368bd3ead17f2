"""The numbers behind the pictures."""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.errors import InputError
from boundfit.estimation.formulate.programs import feasible_set
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_choice
from boundfit.minmax.domain import Domain
from boundfit.minmax.solve import worst_case
from boundfit.program.definitions import dependent_constraints
from boundfit.program.program import MinMax
from boundfit.search.control import Control
from boundfit.search.feasible import find_point
from boundfit.search.outcomes import Status
from boundfit.search.projection import Projection, outer_projection
from boundfit.search.workers import Workers


def projection(statement: Statement, x: str, y: str, control: Control) -> Projection:
    """An outer cover of the feasible set in two parameters."""
    names = list(statement.parameters)
    first, second = (names.index(read_choice(name, names, Place("parameter"))) for name in (x, y))
    if first == second:
        raise InputError("name two different parameters")
    found = outer_projection(feasible_set(statement, control).program, first, second, control)
    if found.status is not Status.SOLVED:
        reason = "has no proved finite box" if found.status is Status.LIMIT else f"is {found.status.value}"
        raise InputError(f"the feasible set {reason}, so it cannot be drawn")
    return found


def worst_cases(problem: MinMax, decisions: Floats, control: Control) -> Floats:
    """A proved bound on the worst case at each decision, within the gap; NaN where that was not reached."""
    with Workers(problem, control, threads=False) as workers:
        return np.array(workers.map(_worst_case, list(decisions)), dtype=np.float64)


def _worst_case(problem: MinMax, decision: Floats, control: Control) -> float:
    found = worst_case(problem, decision, control)
    return found.upper if found.status is Status.SOLVED else np.nan


def in_domain(problem: MinMax, decisions: Floats, control: Control, *, allowed: bool) -> Bools:
    """Whether each decision is shown to have a worst case and, with `allowed`, to lie in the outer set."""
    domain, size = Domain(problem), problem.size
    sets = [problem.outer] * allowed + [problem.inner] * bool(dependent_constraints(problem))
    return np.array(
        [
            domain.holds(decision, control)
            and all(find_point(each, control, start=decision, fixed=size) for each in sets)
            for decision in decisions
        ]
    )
