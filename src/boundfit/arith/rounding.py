"""Outward-rounded interval arithmetic on scalars, for use inside kernels. Exact zeros stay exact."""

import numpy as np

from boundfit.arith.compiled import kernel
from boundfit.arith.interval import EPSILON

TINY = 1e-290
"""The allowance for underflow in all kernels. Products and quotients below this size may have lost digits.

It exceeds the total error of 1e30 operations that underflow, and TINY * EPSILON is still a normal number.
"""
_HUGE = 1e308


@kernel
def below(value: float) -> float:
    """At most the exact result of the sum, or of the normal-range operation, that gave `value`."""
    return min(value * (1 - EPSILON), _HUGE) if value > 0 else value * (1 + EPSILON)


@kernel
def above(value: float) -> float:
    """The mirror image of `below`."""
    return -below(-value)


@kernel
def multiply(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """[a, b] * [c, d], with 0 * inf = 0."""
    if (a == 0 and b == 0) or (c == 0 and d == 0):
        return 0.0, 0.0
    ac, ad = a * c if a != 0 and c != 0 else 0.0, a * d if a != 0 and d != 0 else 0.0
    bc, bd = b * c if b != 0 and c != 0 else 0.0, b * d if b != 0 and d != 0 else 0.0
    lo, hi = below(min(min(ac, ad), min(bc, bd))), above(max(max(ac, ad), max(bc, bd)))
    if abs(lo) < TINY:
        lo = 0.0 if (a >= 0 and c >= 0) or (b <= 0 and d <= 0) else -2 * TINY
    if abs(hi) < TINY:
        hi = 0.0 if (a >= 0 and d <= 0) or (b <= 0 and c >= 0) else 2 * TINY
    return lo, hi


@kernel
def power(lo: float, hi: float, exponent: int) -> tuple[float, float]:
    """[lo, hi] to a positive power."""
    if exponent == 1:
        return lo, hi
    if exponent % 2 == 0:
        lo, hi = max(max(lo, -hi), 0.0), max(-lo, hi)
    a, b, c, d = lo, lo, hi, hi
    for _ in range(exponent - 1):
        a, b = multiply(a, b, lo, lo)
        c, d = multiply(c, d, hi, hi)
    return a, d


@kernel
def divide(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """[a, b] / [c, d] for 0 <= c and 0 < d, leaving out division by 0 itself."""
    lo = below(a / d) if a >= 0 else below(a / c) if c > 0 else -np.inf
    hi = above(b / d) if b <= 0 else above(b / c) if c > 0 else np.inf
    if abs(lo) < TINY:
        lo = 0.0 if a >= 0 else -2 * TINY
    if abs(hi) < TINY:
        hi = 0.0 if b <= 0 else 2 * TINY
    return lo, hi


@kernel
def root_above(value: float, degree: int) -> float:
    """At least the real root of `value`, which may be negative: the root then takes its sign."""
    if value == 0 or abs(value) == np.inf:
        return value
    if degree == 2:
        return above(np.sqrt(value) if value > 0 else -np.sqrt(-value))
    guess = abs(value) ** (1 / degree) * (1 + (4e-13 if value > 0 else -4e-13))
    least, most = power(guess, guess, degree)  # the library's pow is not trusted: raise the guess again
    if value > 0:
        return guess if least >= value else np.inf
    return -guess if most <= -value else 0.0
