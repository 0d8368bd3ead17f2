"""What the exchange method asks about the worst case J(x), the largest objective at the decision x."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.batch import PolynomialBatch
from boundfit.program.monomials import summed
from boundfit.program.program import Constraint
from boundfit.search.control import Control


class Oracle(ABC):
    """Bounds J: from below by polynomials, its cuts, and from above at single decisions."""

    monomials: Ints
    """The exponents of the decision's monomials that cuts are made of, a row each. Zeros are the constant."""
    least = -math.inf
    """A proved lower bound on J(x) at every x."""
    floor = 0.0
    """The absolute gap that the latest `global_solve` counted as closed, if that was a search."""
    global_cuts = True
    """Whether a cut holds at every decision. If not, `minorants` makes new ones for each box."""
    polynomial: PolynomialBatch | None = None
    """J itself, as one row, if there is no adversary."""

    def minorants(self, presolved: PresolvedProgram, columns: Ints) -> Minorants:
        """The objective of the master problem. `columns` has the column of each monomial."""
        return Minorants(presolved.width, columns, self.cut)

    def cut(self, values: Floats) -> Interval:
        """An enclosure of coefficients c with c @ monomials(x) <= J(x) at every allowed x.

        It is the highest cut known where the monomials take these values, and is asked for often. The values
        come from a relaxation, so they need not belong to any one decision. Only for `global_cuts`.
        """
        raise NotImplementedError

    def local_solve(self, decision: Floats, tolerance: float, control: Control) -> bool:
        """Look cheaply for a worse case at `decision`. True if `cut` gains more than `tolerance`."""
        return False

    @abstractmethod
    def global_solve(self, decision: Floats, tolerance: float, control: Control) -> float:
        """A number proved to be at least J(decision), also when `control` has expired.

        Afterwards `cut` comes within `tolerance` of it there, if the oracle can manage that.
        """

    @abstractmethod
    def sublevel_set(self, level: float) -> tuple[Constraint, ...]:
        """Constraints that hold at every allowed x with J(x) <= `level`."""


def at_most(rows: PolynomialBatch, level: float, *, absolute: bool = False) -> Constraint:
    """Return the constraint that each row is at most `level`, or with `absolute`, that its size is.

    The latter follows if any norm of the rows is at most `level`.
    """
    return Constraint(
        rows, Interval.between(-level if absolute else -math.inf, level).broadcast((len(rows),))
    )


class NoAdversary(Oracle):
    """J is the sum of some rows in the first `size` variables, so it is its own cut."""

    polynomial: PolynomialBatch

    def __init__(self, objective: Sequence[PolynomialBatch], size: int) -> None:
        self.polynomial = summed(objective, size)
        self.monomials = self.polynomial.exponents

    def minorants(self, presolved: PresolvedProgram, columns: Ints) -> Minorants:
        objective = Minorants(presolved.width, columns)
        objective.add(self.polynomial.coefficients[0])
        return objective

    def cut(self, values: Floats) -> Interval:
        return self.polynomial.coefficients[0]

    def global_solve(self, decision: Floats, tolerance: float, control: Control) -> float:
        return float(self.polynomial.enclose(Interval.of(decision)).hi[0])

    def sublevel_set(self, level: float) -> tuple[Constraint, ...]:
        return (at_most(self.polynomial, level),)
