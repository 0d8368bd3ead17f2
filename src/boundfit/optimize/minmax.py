"""Min-max problems with both bounds: chooses the adversary that fits the problem's structure."""

import math

from boundfit.algebra.arrays import Ints
from boundfit.algebra.program import MinMax
from boundfit.optimize.control import Control
from boundfit.optimize.exchange import exchange
from boundfit.optimize.farthest import Farthest, distance_variables
from boundfit.optimize.outcomes import Optimum, Status


def solve_minmax(problem: MinMax, control: Control, *, all_minimizers: bool = False) -> Optimum:
    """Proved bounds on the least worst case, and a decision that meets the upper one."""
    variables = distance_variables(problem)
    if variables is not None:
        return _centre(problem, variables, control)
    raise NotImplementedError


def _centre(problem: MinMax, variables: Ints, control: Control) -> Optimum:
    adversary = Farthest(problem, variables)
    status = adversary.prepare(control)
    if status is Status.EMPTY:
        return Optimum(status, math.inf, math.inf, None)
    if adversary.ends.direction is not None:
        return Optimum(status, math.inf, math.inf, None, direction=adversary.ends.direction[variables])
    if not adversary.ready:
        return Optimum(Status.LIMIT, 0.0, math.inf, None)
    return exchange(problem.outer, problem.size, adversary, control)
