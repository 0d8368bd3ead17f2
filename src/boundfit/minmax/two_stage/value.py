"""The value polynomial J_tau of Theorem 1: the proof that it lies above J, and its form for the user.

`Certificate` is the identity of (SOS_relax) as it holds in floating point. `ValueProof` adds up such
identities, and moves the result from the unit box to the user's variables in exact arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.minmax.two_stage.losses import Loss, ScaledGame
from boundfit.moment.bases import Words, up_to
from boundfit.moment.relaxation import Multiplier, Relaxation
from boundfit.moment.rows import UnitRows
from boundfit.program.program import MinMax
from boundfit.solvers.sdp.proof import prove

_NEGLIGIBLE = 1e-8  # terms below this share of the largest are dropped: a shorter polynomial, a little higher
_PRECISION = Fraction(1, 10**13)  # the share of its size that the polynomial may rise by, for fewer digits


@dataclass(frozen=True, eq=False)
class Certificate:
    """One identity on the unit box:

        polynomial - losses = sum of g * |L' b|^2  +  sum of h * (m' b)  +  rest,

    where g and h are rows of conditions, b is their multiplier's basis, and the rest is at least -`slack`,
    by its constant term less the 1-norm of its others and less what the equalities' errors can add.
    So the losses are at most `polynomial` + `slack` wherever the conditions hold.

    For the norm inf the identity holds for each row of the losses alone, and otherwise for their sum.
    """

    losses: Sequence[Loss]
    polynomial: Floats  # a coefficient for each word of the value polynomial
    slack: float
    squares: Sequence[tuple[Multiplier, Floats]] = ()  # with each row's L
    equalities: Sequence[tuple[Multiplier, Floats]] = ()  # with each row's m


def certify(losses: Sequence[Loss], relaxation: Relaxation, dual: Floats, base: Floats) -> Certificate:
    """Make a certificate from any dual point of a relaxation whose cost is `base` less the losses.

    The slack takes the dual's residual and rounding, the error of the cost, and the rounding of `polynomial`.
    """
    proof = prove(relaxation.sdp, dual)
    taken, start = dict.fromkeys(proof.factors, 0), 0
    squares, equalities = [], []
    for multiplier in relaxation.multipliers:
        count, size = len(multiplier.cliques), len(multiplier.basis)
        if multiplier.square:
            squares.append((multiplier, proof.factors[size][taken[size] : taken[size] + count]))
            taken[size] += count
        else:
            equalities.append(
                (multiplier, proof.multipliers[start : start + count * size].reshape(count, size))
            )
            start += count * size
    polynomial = Interval.of(base) - np.pad(proof.coefficients, (0, len(base) - len(proof.coefficients)))
    slack = polynomial.rad.sum() * 2 + Interval.of(proof.slack) + relaxation.cost_error
    return Certificate(losses, polynomial.mid, float(slack.hi), squares, equalities)


def constant_certificate(losses: Sequence[Loss], words: int, *, each: bool = False) -> Certificate:
    """Return a constant bound on the losses' sum, or with `each` on every row. It needs no solver."""
    tops = Interval.concatenate(
        [
            Interval.of(np.abs(rows.coefficients[:, 1:])).sum(axis=1) + rows.coefficients[:, 0] + rows.error
            for rows in (loss.rows for loss in losses)
        ]
    )
    polynomial = np.zeros(words)
    polynomial[0] = tops.hi.max() if each else tops.sum().hi
    return Certificate(losses, polynomial, 0.0)


def above_sum(certificates: Sequence[Certificate], words: int) -> Floats:
    """A polynomial that is nowhere below the sum of the certificates' polynomials and slacks."""
    total = Interval.of(np.array([c.polynomial for c in certificates]).reshape(-1, words)).sum(axis=0)
    margin = Interval.of(np.concatenate([total.rad, [c.slack for c in certificates]])).sum()
    return _raised(total.mid, margin)


def above_each(certificates: Sequence[Certificate]) -> Floats:
    """The first polynomial, raised until it is nowhere below any of them plus its slack."""
    differences = Interval.of(np.array([c.polynomial for c in certificates])) - certificates[0].polynomial
    slacks = np.array([c.slack for c in certificates])
    excess = differences[:, 0] + abs(differences[:, 1:]).sum(axis=1) + slacks
    return _raised(certificates[0].polynomial, Interval.of(excess.hi.max()))


def _without_small_terms(coefficients: Floats) -> Floats:
    """Move the terms that are mere noise of the solver into the constant."""
    small = np.abs(coefficients) <= _NEGLIGIBLE * np.abs(coefficients).max()
    small[0] = False
    return _raised(np.where(small, 0.0, coefficients), Interval.of(np.abs(coefficients[small])).sum())


def _raised(coefficients: Floats, margin: Interval) -> Floats:
    return np.concatenate([[(margin + float(coefficients[0])).hi], coefficients[1:]])


@dataclass(frozen=True, eq=False)
class ValueProof:
    """Why `polynomial` is at least the worst case, to its `power`, for every decision in the box.

    1. Each certificate puts some of the game's losses below a polynomial. Together they cover each loss once.
    2. `coefficients` lie above the sum of those, or for the norm inf above each: the constant term
       covers the slacks and the 1-norm of the differences.
    3. `polynomial` is that polynomial divided by 2 ** (`game.shift` * `power`), in the variables of
       `game.scaling`. It is rounded, and its constant term covers the rounding on the box.

    The proof takes the box of `problem.inner` as given: the contraction that led to it is proved elsewhere.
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
            return _without_small_terms(above_each(self.certificates))
        return _without_small_terms(above_sum(self.certificates, len(self.words)))

    @property
    def rows(self) -> UnitRows:
        """The polynomial on the unit box."""
        return UnitRows.single(self.words, self.coefficients, self.game.system.decision).pruned()

    @cached_property
    def polynomial(self) -> Polynomial:
        """In the decision's own names, with coefficients that are exact decimals."""
        scaling, names = self.game.scaling, self.problem.inner.names
        factor = Fraction(2) ** (-self.game.shift * self.power)
        monomials = (tuple(sorted((Symbol(names[v]), w.count(v)) for v in set(w))) for w in self.words)
        values = (Fraction(value) * factor for value in self.coefficients.tolist())
        exact = Polynomial(dict(zip(monomials, values, strict=True)))
        for v in self.game.system.decision:
            offset = Polynomial.variable(names[v]) - Fraction(scaling.centre[v])
            exact = exact.substitute({Symbol(names[v]): offset * (1 / Fraction(scaling.radius[v]))})
        size = Fraction(float(np.abs(self.coefficients).max())) * factor
        return round_above(exact, _radii(self.problem), size * _PRECISION) if size else exact


def power_of(problem: MinMax) -> int:
    """The power of the objective that is a polynomial."""
    return 1 if problem.norm is None or problem.norm == math.inf else int(problem.norm)


def objective_polynomial(problem: MinMax) -> Polynomial:
    """Return the objective of a problem with no adversary, raised to cover its coefficients' intervals."""
    names, radii, total, error = problem.inner.names, _radii(problem), dict[Monomial, Fraction](), Fraction(0)
    for batch in problem.objective:
        for row, term in np.ndindex(batch.coefficients.shape):
            powers = zip(batch.variables[row].tolist(), batch.exponents[term].tolist(), strict=True)
            monomial = tuple(sorted((Symbol(names[v]), power) for v, power in powers if power))
            low, high = float(batch.coefficients.lo[row, term]), float(batch.coefficients.hi[row, term])
            value = Fraction(low) if low == high else Fraction(min(repr(low), repr(high), key=len))
            total[monomial] = total.get(monomial, 0) + value
            error += max(Fraction(high) - value, value - Fraction(low)) * _largest(monomial, radii)
    unit = _decimal_unit(error or Fraction(1))
    return Polynomial(total) + math.ceil(error / unit) * unit


def _radii(problem: MinMax) -> dict[Symbol, Fraction]:
    sizes = problem.inner.box.mag[: problem.size].tolist()
    return {Symbol(name): Fraction(size) for name, size in zip(problem.inner.names, sizes, strict=False)}


def _largest(monomial: Monomial, radii: dict[Symbol, Fraction]) -> Fraction:
    return math.prod((radii[symbol] ** power for symbol, power in monomial), start=Fraction(1))


def round_above(polynomial: Polynomial, radii: dict[Symbol, Fraction], allowance: Fraction) -> Polynomial:
    """Round the coefficients to short decimals, lowering no value where each |symbol| is within its radius.

    Each term changes by at most `allowance` there, so large offsets get the many digits that they need.
    """
    terms, constant = {}, polynomial.constant_term
    for monomial, value in polynomial.terms.items():
        if monomial:
            size = _largest(monomial, radii)
            unit = _decimal_unit(allowance / size)
            terms[monomial] = round(value / unit) * unit
            constant += abs(terms[monomial] - value) * size
    unit = _decimal_unit(allowance)
    return Polynomial({(): math.ceil(constant / unit) * unit, **terms})


def _decimal_unit(limit: Fraction) -> Fraction:
    """About the largest power of 10 up to `limit`."""
    return Fraction(10) ** math.floor(math.log10(limit.numerator) - math.log10(limit.denominator))
