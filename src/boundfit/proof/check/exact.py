"""Exact numbers, ranges and polynomials."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import lru_cache, total_ordering
from typing import Any

from boundfit.errors import InputError

try:
    import flint as flint
    from flint import fmpq, fmpq_mat
except ImportError:
    raise InputError("certificates need python-flint: pip install python-flint") from None

Number = Any
"""A rational of python-flint, or `INF` or `-INF`."""
Range = tuple[Number, Number]
Monomial = tuple[int, ...]
"""Variables in rising order, each as often as its power."""
Poly = dict[Monomial, Number]

ZERO, ONE = fmpq(0), fmpq(1)
MOST_TERMS = 5 * 10**6  # most terms in a polynomial, which limits the work that a damaged file can ask for


class Rejected(Exception):
    """A step of a proof does not hold."""


@total_ordering
class _Infinity:
    """An infinite end of a range. Zero times it is zero, as it is for every number in the range."""

    def __init__(self, sign: int) -> None:
        self.sign = sign

    def __neg__(self) -> _Infinity:
        return _ENDS[-self.sign]

    def __add__(self, other: Number) -> _Infinity:
        if other is -self:
            raise Rejected("a range has no end")
        return self

    def __mul__(self, other: Number) -> Number:
        return self if other > 0 else -self if other < 0 else ZERO

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Number) -> Number:
        return self + -other

    def __rsub__(self, other: Number) -> Number:
        return -self + other

    def __pow__(self, power: int) -> _Infinity:
        return _ENDS[self.sign**power]

    def __lt__(self, other: Number) -> bool:
        return self.sign < 0 and other is not self

    def __str__(self) -> str:
        return str(self.sign * math.inf)


_ENDS = {1: _Infinity(1), -1: _Infinity(-1)}
INF: Number = _ENDS[1]
EVERYTHING: Range = (-INF, INF)


def finite(*numbers: Number) -> bool:
    return _Infinity not in map(type, numbers)


def matrix_of(rows: list[list[Number]]) -> Any:
    return fmpq_mat(len(rows), len(rows[0]) if rows else 0, [entry for row in rows for entry in row])


def exact(value: float | Fraction) -> Number:
    """A float at its exact binary value."""
    if isinstance(value, float) and math.isinf(value):
        return INF if value > 0 else -INF
    return fmpq(*value.as_integer_ratio())


def approximate(number: Number) -> float:
    """The nearest float, which is the same on every machine."""
    if type(number) is _Infinity:
        return number.sign * math.inf
    try:
        return int(number.p) / int(number.q)
    except OverflowError:
        return sys.float_info.max if number > 0 else -sys.float_info.max


def below(number: Number) -> float:
    """The greatest float that is not above the number."""
    near = approximate(number)
    while exact(near) > number:
        near = math.nextafter(near, -math.inf)
    return near


def above(number: Number) -> float:
    return 0.0 - below(-number)


def outward(low: Number, high: Number) -> Range:
    """Round the range's ends outward to floats, which keeps their numerators and denominators short."""
    return exact(below(low)), exact(above(high))


def times(left: Range, right: Range) -> Range:
    corners = left[0] * right[0], left[0] * right[1], left[1] * right[0], left[1] * right[1]
    return min(corners), max(corners)


def power(ends: Range, exponent: int) -> Range:
    if exponent == 1:
        return ends
    low, high = ends[0] ** exponent, ends[1] ** exponent
    if exponent % 2:
        return low, high
    return ZERO if ends[0] < 0 < ends[1] else min(low, high), max(low, high)


def enclose(polynomial: Poly, box: Callable[[int], Range]) -> Range:
    """A range that holds all values on a box, term by term."""
    low = high = ZERO
    for monomial, coefficient in polynomial.items():
        term = coefficient, coefficient
        for variable, exponent in powers(monomial):
            term = times(term, power(box(variable), exponent))
        low, high = low + term[0], high + term[1]
    return low, high


def enclose_on_unit_box(polynomial: Poly) -> Range:
    """As `enclose`, with every variable in [-1, 1]."""
    middle, radius = ZERO, ZERO
    for monomial, coefficient in polynomial.items():
        if not monomial:
            middle += coefficient
        elif monomial[::2] == monomial[1::2]:  # a square lies in [0, 1]
            middle, radius = middle + coefficient / 2, radius + abs(coefficient) / 2
        else:
            radius += abs(coefficient)
    return middle - radius, middle + radius


@lru_cache(maxsize=2**16)
def powers(monomial: Monomial) -> tuple[tuple[int, int], ...]:
    """Each variable with its power."""
    return tuple((variable, monomial.count(variable)) for variable in dict.fromkeys(monomial))


def add(total: Poly, polynomial: Poly, factor: Number = ONE) -> Poly:
    """Add a multiple of the polynomial to `total`, in place."""
    for monomial, coefficient in polynomial.items():
        total[monomial] = total.get(monomial, ZERO) + factor * coefficient
    return total


def add_product(total: Poly, left: Poly, right: Poly) -> Poly:
    """Add the product to `total`, in place."""
    if len(total) + len(left) * len(right) > MOST_TERMS:
        raise Rejected(f"a polynomial may have more than {MOST_TERMS:,} terms, which is the limit")
    for first, a in left.items():
        for second, b in right.items():
            monomial = tuple(sorted(first + second)) if first and second else first or second
            total[monomial] = total[monomial] + a * b if monomial in total else a * b
    return total


def product(factors: Iterable[Poly]) -> Poly:
    total: Poly = {(): ONE}
    for factor in factors:
        total = add_product({}, total, factor)
    return total


def substitute(polynomial: Poly, image: Callable[[int], Poly]) -> Poly:
    """The polynomial with each variable replaced by its image."""
    total: Poly = {}
    for monomial, coefficient in polynomial.items():
        add(total, image(monomial[0]) if len(monomial) == 1 else product(map(image, monomial)), coefficient)
    return total


def pruned(polynomial: Mapping[Monomial, Number]) -> Poly:
    return {monomial: coefficient for monomial, coefficient in polynomial.items() if coefficient}
