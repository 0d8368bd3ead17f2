"""Global minimisation of a polynomial: the exchange method with no adversary."""

from collections.abc import Sequence
from dataclasses import replace

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.exchange import exchange
from boundfit.minmax.oracle import NoAdversary
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import FlatCompletion, centred_coordinates
from boundfit.program.program import Program
from boundfit.search.control import Control
from boundfit.search.feasible import find_point
from boundfit.search.outcomes import Optimum, Status

# The share of the gap that an inner problem may leave open. A smaller one costs more there, and leaves more
# to the master.
_GAP_SHARE = 0.25


class _Evaluated(NoAdversary):
    """Evaluates the objective at the program's own variables, with the auxiliary ones worked out again."""

    def __init__(self, objective: Sequence[PolynomialBatch], program: Program) -> None:
        super().__init__(objective, program.shared)
        shared = [each for each in program.definitions if each.variables[0] < program.shared]
        shared = [each for each in shared if (each.inputs < program.shared).all()]
        self._completion = FlatCompletion([*centred_coordinates(program), *shared])

    def global_solve(self, decision: Floats, tolerance: float, control: Control) -> float:
        box = Interval.of(decision).copy()
        self._completion.enclose(box.lo, box.hi)
        return float(self.polynomial.enclose(box).hi[0])


def minimize(
    program: Program,
    objective: Sequence[PolynomialBatch],
    control: Control,
    *,
    floor: float | None = None,
    all_minimizers: bool = False,
    guess: Floats | None = None,
) -> Optimum:
    """Minimise the sum of all rows of `objective`, which is in the shared variables."""
    oracle = _Evaluated(objective, program)
    return exchange(
        program, program.shared, oracle, control, floor=floor, all_minimizers=all_minimizers, guess=guess
    )


def minimize_within(
    program: Program, loss: Sequence[PolynomialBatch], tolerance: float, control: Control
) -> Optimum:
    """Minimise globally, to the absolute `tolerance` or to a share of the gap, and report no progress."""
    inner = replace(control, gap=_GAP_SHARE * control.gap, progress=None)
    return exchange(program, program.shared, NoAdversary(loss, program.shared), inner, enough=tolerance)


def any_point(program: Program, control: Control) -> Optimum:
    """A point of the program, or the proof that it has none."""
    found = find_point(program, control)
    if found is not None:
        return Optimum(Status.SOLVED, 0.0, 0.0, found)
    return minimize_within(program, (), 1.0, control)
