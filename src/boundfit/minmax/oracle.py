"""The worst case as a function of the decision, seen through what the exchange method asks of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.program.batch import PolynomialBatch
from boundfit.program.monomials import summed
from boundfit.program.program import Constraint
from boundfit.search.control import Control


class Oracle(Protocol):
    """Bounds the worst case: from below by polynomials, everywhere, and from above at single decisions."""

    @property
    def monomials(self) -> Ints:
        """The distinct powers of the decision that minorants are made of, a row each. Zeros: a constant."""

    @property
    def least(self) -> float:
        """A proved lower bound on the worst case at every decision, or -inf."""

    def respond(self, values: Floats) -> Interval:
        """The coefficients of a minorant, the highest known where the monomials take these values.

        It is called often. The values come from a relaxation, so they need not belong to any one decision.
        """

    def explore(self, decision: Floats, tolerance: float, control: Control) -> bool:
        """Look cheaply for a worse case at `decision`. True if `respond` gains more than `tolerance`."""

    def prove(self, decision: Floats, tolerance: float, control: Control) -> float:
        """A proved bound on the worst case at `decision`, valid also when `control` has expired.

        Afterwards `respond` comes within `tolerance` of it there, if the adversary can manage that.
        """

    def confine(self, level: float) -> tuple[Constraint, ...]:
        """Constraints on the decision that hold wherever the worst case is at most `level`."""


def polynomial_row(monomials: Ints, coefficients: Interval) -> PolynomialBatch:
    """One row in the leading variables."""
    return PolynomialBatch(monomials, coefficients[None, :], np.arange(monomials.shape[1])[None, :])


class Certain:
    """No adversary at all: the objective is the sum of some rows in the first `size` variables."""

    least = -np.inf

    def __init__(self, objective: Sequence[PolynomialBatch], size: int) -> None:
        self.batch = summed(objective, size)
        self.monomials = self.batch.exponents

    def respond(self, values: Floats) -> Interval:
        return self.batch.coefficients[0]

    def explore(self, decision: Floats, tolerance: float, control: Control) -> bool:
        return False

    def prove(self, decision: Floats, tolerance: float, control: Control) -> float:
        return float(self.batch.enclose(Interval.of(decision)).hi[0])

    def confine(self, level: float) -> tuple[Constraint, ...]:
        return (Constraint(self.batch, Interval.between([-np.inf], [level])),)
