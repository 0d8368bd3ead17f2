"""The worst case as a function of the decision, seen through what the exchange method asks of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.algebra.family import Family
from boundfit.algebra.interval import Interval
from boundfit.algebra.program import Constraint
from boundfit.optimize.control import Control
from boundfit.relax.lifting import shared_powers


class Adversary(Protocol):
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


def polynomial_row(monomials: Ints, coefficients: Interval) -> Family:
    """One row in the leading variables."""
    return Family(monomials, coefficients[None, :], np.arange(monomials.shape[1])[None, :])


class Certain:
    """No adversary at all: the objective is the sum of some rows in the first `size` variables."""

    least = -np.inf

    def __init__(self, objective: Sequence[Family], size: int) -> None:
        terms = {(0,) * size: Interval.of(0.0)}
        for family in objective:
            if (family.variables >= size).any():
                raise ValueError("the objective may use shared variables only")
            totals = family.coefficients.sum(axis=0)
            for term, powers in enumerate(map(tuple, shared_powers(family, size).tolist())):
                terms[powers] = terms[powers] + totals[term] if powers in terms else totals[term]
        self.family = Family.of_terms(terms, np.arange(size)[None, :])
        self.monomials = self.family.exponents

    def respond(self, values: Floats) -> Interval:
        return self.family.coefficients[0]

    def explore(self, decision: Floats, tolerance: float, control: Control) -> bool:
        return False

    def prove(self, decision: Floats, tolerance: float, control: Control) -> float:
        return float(self.family.enclose(Interval.of(decision)).hi[0])

    def confine(self, level: float) -> tuple[Constraint, ...]:
        return (Constraint(self.family, Interval.between([-np.inf], [level])),)
