"""The value polynomial with its proof, and its form in the user's variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.minmax.two_stage.certificate import Certificate, above_each, above_sum, without_dust
from boundfit.minmax.two_stage.losses import ScaledGame
from boundfit.moment.bases import Words, up_to
from boundfit.moment.rows import UnitRows
from boundfit.program.program import MinMax

_PRECISION = Fraction(1, 10**13)  # what rounding a coefficient may cost, as a share of the polynomial's size


@dataclass(frozen=True, eq=False)
class ValueProof:
    """Why `polynomial` is at least the worst case, to its `power`, for every decision in the box.

    1. Each certificate puts some of the game's losses below a ceiling. Together they cover each loss once.
    2. `coefficients` lie above the sum of the ceilings, or for the norm inf above each: the constant term
       covers the slacks and the 1-norm of the differences.
    3. `polynomial` is that polynomial divided by 2 ** (`game.shift` * `power`), in the variables of
       `game.scaling`. It is rounded, and its constant term covers the rounding on the box.

    The proof takes the box of `problem.inner` as given: the narrowing that led to it is proved elsewhere.
    Conditions are numbered as in `without_balls(problem.inner)`.
    """

    problem: MinMax
    game: ScaledGame
    certificates: Sequence[Certificate]

    @property
    def power(self) -> int:
        return power_of(self.problem)

    @property
    def words(self) -> Words:
        return up_to(self.game.system.decision, 2 * self.game.order)

    @cached_property
    def coefficients(self) -> Floats:
        """On the unit box, one for each word."""
        if self.problem.norm == math.inf and self.certificates:
            return without_dust(above_each(self.certificates))
        return without_dust(above_sum(self.certificates, len(self.words)))

    @property
    def rows(self) -> UnitRows:
        """The polynomial on the unit box."""
        return UnitRows.single(self.words, self.coefficients, self.game.system.decision).pruned()

    @cached_property
    def polynomial(self) -> Polynomial:
        """In the decision's own names, with coefficients that are exact decimals."""
        scaling, names = self.game.scaling, self.problem.inner.names
        factor = Fraction(2) ** (-self.game.shift * self.power)
        exact = Polynomial(
            {
                tuple(sorted((Symbol(names[v]), word.count(v)) for v in set(word))): Fraction(value) * factor
                for word, value in zip(self.words, self.coefficients.tolist(), strict=True)
            }
        )
        for v in self.game.system.decision:
            centre, radius = Fraction(scaling.centre[v]), Fraction(scaling.radius[v])
            exact = exact.substitute(
                {Symbol(names[v]): (Polynomial.variable(names[v]) - centre) * (1 / radius)}
            )
        size = Fraction(float(np.abs(self.coefficients).max())) * factor
        return round_above(exact, _reach(self.problem), size * _PRECISION) if size else exact


def power_of(problem: MinMax) -> int:
    """The power of the objective that is a polynomial."""
    return 1 if problem.norm is None or problem.norm == math.inf else int(problem.norm)


def objective_polynomial(problem: MinMax) -> Polynomial:
    """With no adversary: the objective itself, raised by what its coefficients' intervals leave open."""
    names, reach, total, doubt = problem.inner.names, _reach(problem), dict[Monomial, Fraction](), Fraction(0)
    for batch in problem.objective:
        for row, term in np.ndindex(batch.coefficients.shape):
            powers = zip(batch.variables[row].tolist(), batch.exponents[term].tolist(), strict=True)
            monomial = tuple(sorted((Symbol(names[v]), power) for v, power in powers if power))
            low, high = float(batch.coefficients.lo[row, term]), float(batch.coefficients.hi[row, term])
            value = Fraction(low) if low == high else Fraction(min(repr(low), repr(high), key=len))
            total[monomial] = total.get(monomial, 0) + value
            doubt += max(Fraction(high) - value, value - Fraction(low)) * _largest(monomial, reach)
    unit = _decimal_unit(doubt or Fraction(1))
    return Polynomial(total) + math.ceil(doubt / unit) * unit


def _reach(problem: MinMax) -> dict[Symbol, Fraction]:
    sizes = problem.inner.box.mag[: problem.size].tolist()
    return {Symbol(name): Fraction(size) for name, size in zip(problem.inner.names, sizes, strict=False)}


def _largest(monomial: Monomial, reach: dict[Symbol, Fraction]) -> Fraction:
    return math.prod((reach[symbol] ** power for symbol, power in monomial), start=Fraction(1))


def round_above(polynomial: Polynomial, reach: dict[Symbol, Fraction], allowance: Fraction) -> Polynomial:
    """Short decimal coefficients, and no value lower than before where each |symbol| is within its reach.

    Each term changes by at most `allowance` there, so large offsets get the many digits that they need.
    """
    terms, constant = {}, polynomial.constant_term
    for monomial, value in polynomial.terms.items():
        if monomial:
            size = _largest(monomial, reach)
            unit = _decimal_unit(allowance / size)
            terms[monomial] = round(value / unit) * unit
            constant += abs(terms[monomial] - value) * size
    unit = _decimal_unit(allowance)
    return Polynomial({(): math.ceil(constant / unit) * unit, **terms})


def _decimal_unit(limit: Fraction) -> Fraction:
    """About the largest power of 10 up to `limit`."""
    return Fraction(10) ** math.floor(math.log10(limit.numerator) - math.log10(limit.denominator))
