"""The true worst cases that a picture of the value polynomial is drawn against."""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.minmax.domain import Domain
from boundfit.minmax.solve import worst_case
from boundfit.program.definitions import dependent_constraints
from boundfit.program.program import MinMax
from boundfit.search.control import Control
from boundfit.search.feasible import find_point
from boundfit.search.outcomes import Status
from boundfit.search.workers import Workers


def worst_cases(problem: MinMax, decisions: Floats, control: Control) -> Floats:
    """A proved bound on the worst case at each decision; NaN where the search did not close its gap."""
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
