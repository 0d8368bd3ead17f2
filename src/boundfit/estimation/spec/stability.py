"""Exact conditions for a real polynomial to have all its roots in the closed unit disc.

The map z = (1 + s)/(1 - s) takes the disc to the left half-plane, and c0 z^n + ... + cn to a polynomial
with coefficients q. For c0 > 0 stability needs every q[i] >= 0 and the Hurwitz minors not negative
(Gantmacher, The Theory of Matrices, chapter XV). Up to degree 3 that is also enough. At degree 4 it lets in
s^4 + q2 s^2 + q4 with complex s^2, which q2^2 >= 4 q0 q4 keeps out; every stable quartic obeys that, since
q1 q2 q3 >= q0 q3^2 + q4 q1^2. At higher degrees the polynomial is written as a product of stable real
factors of degree 2 and 1, and the inequalities only tighten the relaxations.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from math import comb

from boundfit.arith.interval import NOT_NEGATIVE, ZERO, Interval
from boundfit.expr.polynomial import Polynomial

Rows = Iterator[tuple[Polynomial, Interval]]
Fresh = Callable[[Interval], Polynomial]
"""Makes a new unknown with the given box."""


def stability_rows(coefficients: Sequence[Polynomial], sign: int, fresh: Fresh) -> Rows:
    """Polynomials with their ranges. `sign` is that of the leading coefficient, or 0 if it is not known.

    A leading coefficient of 0 counts as a root at infinity, unless all the others are 0 too.
    """
    degree, lead = len(coefficients) - 1, coefficients[0]
    turn = Polynomial.of(sign) if sign else lead
    q = _half_plane(coefficients)
    for value in q:
        yield turn * value, NOT_NEGATIVE
    if not sign:  # the rows above say nothing where the leading coefficient is 0
        for k in range(1, degree + 1):
            yield lead**2 * comb(degree, k) ** 2 - coefficients[k] ** 2, NOT_NEGATIVE
    if degree == 4:
        yield turn * (q[1] * q[2] * q[3] - q[0] * q[3] ** 2 - q[4] * q[1] ** 2), NOT_NEGATIVE
        yield q[2] ** 2 - q[0] * q[4] * 4, NOT_NEGATIVE
    for i in range(degree - 2):
        yield q[i + 1] * q[i + 2] - q[i] * q[i + 3], NOT_NEGATIVE
    if degree > 4:
        yield from _factorisation(coefficients, fresh)


def _convolve(left: Sequence[Polynomial], right: Sequence[Polynomial]) -> list[Polynomial]:
    product = [Polynomial.of(0)] * (len(left) + len(right) - 1)
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            product[i + j] += a * b
    return product


def _half_plane(coefficients: Sequence[Polynomial]) -> list[Polynomial]:
    """The coefficients of the sum over k of c[k] (1 + s)^(n - k) (1 - s)^k."""
    degree = len(coefficients) - 1
    q = [Polynomial.of(0)] * (degree + 1)
    for k, coefficient in enumerate(coefficients):
        for i in range(degree + 1):
            q[i] += coefficient * sum((-1) ** j * comb(k, j) * comb(degree - k, i - j) for j in range(i + 1))
    return q


def _factorisation(coefficients: Sequence[Polynomial], fresh: Fresh) -> Rows:
    """The polynomial is c0 times factors z^2 + p z + r, in order of falling r, and perhaps one z + p."""
    degree, one = len(coefficients) - 1, Polynomial.of(1)

    def within(size: int) -> Polynomial:
        return fresh(Interval.of(size).hull(Interval.of(-size)))

    product = [one, within(1)] if degree % 2 else [one]
    previous = None
    for _ in range(degree // 2):
        if len(product) > 3:  # naming the partial product keeps every row quadratic
            named = [within(comb(len(product) - 1, k)) for k in range(1, len(product))]
            yield from ((name - value, ZERO) for name, value in zip(named, product[1:], strict=True))
            product = [one, *named]
        p, r = within(2), within(1)
        yield from ((one + r + side, NOT_NEGATIVE) for side in (p, -p))
        if previous is not None:
            yield previous - r, NOT_NEGATIVE
        product, previous = _convolve(product, [one, p, r]), r
    for coefficient, value in zip(coefficients[1:], product[1:], strict=True):
        yield coefficient - coefficients[0] * value, ZERO
