"""Global minimisation of a polynomial."""

from collections.abc import Sequence
from dataclasses import replace

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.exchange import exchange
from boundfit.minmax.oracle import Certain
from boundfit.program.batch import PolynomialBatch
from boundfit.program.evaluation import Definitions, enclose_defined
from boundfit.program.program import Program
from boundfit.search.control import Control
from boundfit.search.outcomes import Optimum


class _Evaluated(Certain):
    """Takes its value at the program's own variables, and works out the auxiliary ones again."""

    def __init__(self, objective: Sequence[PolynomialBatch], program: Program) -> None:
        super().__init__(objective, program.shared)
        rows = (c if c.link is None else replace(c, defines=1) for c in program.constraints)
        shared = [c for c in rows if c.defines is not None and c.batch.variables.max() < program.shared]
        self._definitions = Definitions.of(shared) if shared else None

    def prove(self, decision: Floats, tolerance: float, control: Control) -> float:
        box = Interval.of(decision).copy()
        if self._definitions is not None:
            enclose_defined(self._definitions, box.lo, box.hi)
        return float(self.batch.enclose(box).hi[0])


def minimize(
    program: Program,
    objective: Sequence[PolynomialBatch],
    control: Control,
    *,
    floor: float | None = None,
    all_minimizers: bool = False,
) -> Optimum:
    """The least sum of all rows of `objective`, which is in the shared variables."""
    adversary = _Evaluated(objective, program)
    return exchange(program, program.shared, adversary, control, floor=floor, all_minimizers=all_minimizers)
