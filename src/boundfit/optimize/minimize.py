"""Global minimisation of a polynomial."""

from collections.abc import Sequence

from boundfit.algebra.family import Family
from boundfit.algebra.program import Program
from boundfit.optimize.adversary import Certain
from boundfit.optimize.control import Control
from boundfit.optimize.exchange import exchange
from boundfit.optimize.outcomes import Optimum


def minimize(
    program: Program,
    objective: Sequence[Family],
    control: Control,
    *,
    floor: float | None = None,
    all_minimizers: bool = False,
) -> Optimum:
    """The least sum of all rows of `objective`, which is in the shared variables."""
    adversary = Certain(objective, program.shared)
    return exchange(program, program.shared, adversary, control, floor=floor, all_minimizers=all_minimizers)
