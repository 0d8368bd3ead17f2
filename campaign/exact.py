"""Interval arithmetic in rational numbers. It shares no code with the library that it checks."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

_BITS = 200  # of a root that is not rational


class UndefinedError(ArithmeticError):
    """An expression has no value somewhere on the ranges."""


@dataclass(frozen=True)
class Range:
    lo: Fraction
    hi: Fraction

    @staticmethod
    def of(value):
        return value if isinstance(value, Range) else Range(Fraction(value), Fraction(value))

    @property
    def mid(self):
        return (self.lo + self.hi) / 2

    @property
    def rad(self):
        return (self.hi - self.lo) / 2

    def wider(self, margin):
        return Range(self.lo - margin, self.hi + margin)

    def shortened(self):
        """Rounded outward to far more digits than a float has, so that a recursion's do not keep doubling."""
        if self.lo.denominator < 1 << 2 * _BITS and self.hi.denominator < 1 << 2 * _BITS:
            return self
        return Range(
            Fraction(math.floor(self.lo * 2**_BITS), 2**_BITS),
            Fraction(math.ceil(self.hi * 2**_BITS), 2**_BITS),
        )

    def __and__(self, other):
        """The common part, or None."""
        lo, hi = max(self.lo, other.lo), min(self.hi, other.hi)
        return Range(lo, hi) if lo <= hi else None

    def __neg__(self):
        return Range(-self.hi, -self.lo)

    def __abs__(self):
        return Range(max(self.lo, -self.hi, 0), max(-self.lo, self.hi))

    def __add__(self, other):
        other = Range.of(other)
        return Range(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other):
        return self + -Range.of(other)

    def __rsub__(self, other):
        return -self + other

    def __mul__(self, other):
        other = Range.of(other)
        corners = [a * b for a in _ends(self) for b in _ends(other)]
        return Range(min(corners), max(corners))

    def __truediv__(self, other):
        other = Range.of(other)
        if other.lo <= 0 <= other.hi:
            raise UndefinedError
        return self * Range(1 / other.hi, 1 / other.lo)

    def __rtruediv__(self, other):
        return Range.of(other) / self

    def __pow__(self, power):
        base = self if power % 2 else abs(self)
        return Range(base.lo**power, base.hi**power)

    __radd__, __rmul__ = __add__, __mul__


def _ends(value):
    return (value.lo,) if value.lo is value.hi or value.lo == value.hi else (value.lo, value.hi)


def _root(value, upward):
    square = value.numerator * value.denominator << 2 * _BITS
    root = math.isqrt(square)
    return Fraction(root + (upward and root * root < square), value.denominator << _BITS)


def _sqrt(value):
    value = Range.of(value)
    if value.lo < 0:
        raise UndefinedError
    return Range(_root(value.lo, upward=False), _root(value.hi, upward=True))


def _extreme(pick):
    return lambda *values: Range(*(pick(getattr(Range.of(v), end) for v in values) for end in ("lo", "hi")))


_FUNCTIONS = {"abs": abs, "sqrt": _sqrt, "max": _extreme(max), "min": _extreme(min)}


@cache
def _compiled(text):
    return compile(text.replace("^", "**"), "expression", "eval")


def evaluate(text, values, **signals):
    """The range of an expression of the campaign's own, whose numbers are whole."""
    names = {name: Range.of(value) for name, value in values.items()}
    return Range.of(eval(_compiled(text), {"__builtins__": _FUNCTIONS}, names | signals))


def powered_norm(sizes, norm):
    """A norm to its own power, or the largest size."""
    return max(sizes) if norm == math.inf else sum(size**norm for size in sizes)


def powered(bound, norm):
    """A bound on a norm, to compare with `powered_norm`."""
    return bound if math.isinf(bound) else Fraction(max(bound, 0.0)) ** (1 if norm == math.inf else norm)
