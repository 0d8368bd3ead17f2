"""The numbers behind the pictures."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.algebra.interval import Interval
from boundfit.algebra.program import MinMax, Program
from boundfit.errors import InputError
from boundfit.estimation.programs import feasible_set
from boundfit.estimation.statement import Statement
from boundfit.estimation.values import Place, read_choice
from boundfit.optimize.control import Control
from boundfit.optimize.minmax import solve_minmax
from boundfit.optimize.outcomes import Status
from boundfit.optimize.shadow import Shadow, shadow
from boundfit.optimize.workers import Workers


def projection(statement: Statement, x: str, y: str, control: Control) -> Shadow:
    """An outer cover of the feasible set in two parameters."""
    names = list(statement.parameters)
    first, second = (names.index(read_choice(name, names, Place("parameter"))) for name in (x, y))
    if first == second:
        raise InputError("name two different parameters")
    found = shadow(feasible_set(statement, control).program, first, second, control)
    if found.status is not Status.SOLVED:
        reason = "has no proved finite box" if found.status is Status.LIMIT else f"is {found.status.value}"
        raise InputError(f"the feasible set {reason}, so it cannot be drawn")
    return found


def worst_cases(problem: MinMax, decisions: Floats, control: Control) -> Floats:
    """A proved bound on the worst case at each decision, within the gap; NaN where that was not reached."""
    with Workers(problem, control, threads=False) as workers:
        return np.array(workers.map(_worst_case, list(decisions)))


def _worst_case(problem: MinMax, decision: Floats, control: Control) -> float:
    box = Interval.of(decision).copy()
    inner = replace(problem.inner, box=Interval.concatenate([box, problem.inner.box[problem.size :]]))
    fixed = replace(problem, outer=Program(problem.outer.names[: problem.size], box), inner=inner)
    found = solve_minmax(fixed, control)
    return found.upper if found.status is Status.SOLVED else np.nan
