"""Arrays of closed intervals with outward rounding.

IEEE 754 rounds +, -, *, / and sqrt to the nearest float, so one step outward encloses the exact result.
Sums that are exact, and products with 0 or ±1, are left as they are: exact data stay exact.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from boundfit.arith.arrays import Bools, Floats

EPSILON = 2.0**-52
"""Twice the largest relative error of one rounded operation."""


def down(values: ArrayLike) -> Floats:
    """The next float below."""
    return np.asarray(np.nextafter(values, -np.inf), dtype=np.float64)


def up(values: ArrayLike) -> Floats:
    """The next float above."""
    return np.asarray(np.nextafter(values, np.inf), dtype=np.float64)


def _add_up(a: Floats, b: Floats) -> Floats:
    """a + b rounded upward, by Knuth's error-free sum."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = a + b
        part = total - a
        error = (a - (total - part)) + (b - part)
        return np.where(error <= 0, total, np.where(np.isnan(total), np.inf, up(total)))


def _product(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """a * b rounded both ways, with 0 * inf = 0."""
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        zero = (a == 0) | (b == 0)
        value = np.where(zero, 0.0, a * b)
        exact = zero | (np.abs(a) == 1) | (np.abs(b) == 1)
        return np.where(exact, value, down(value)), np.where(exact, value, up(value))


@dataclass(frozen=True, eq=False)
class Interval:
    """Intervals `[lo, hi]`, elementwise. Operators broadcast as in NumPy and take plain numbers as exact.

    >>> third = Interval.of(Fraction(1, 3))
    >>> bool((third * 3).contains(1.0))
    True
    """

    lo: Floats
    hi: Floats

    __array_ufunc__ = None  # makes `array * interval` reach __rmul__

    @staticmethod
    def between(lo: ArrayLike, hi: ArrayLike) -> Interval:
        """Build from two ends, broadcast against each other.

        The arrays may be views: do not write to them.
        """
        low, high = np.asarray(lo, dtype=np.float64), np.asarray(hi, dtype=np.float64)
        if low.shape != high.shape:
            shape = np.broadcast_shapes(low.shape, high.shape)
            low, high = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
        return Interval(low, high)

    @staticmethod
    def of(value: Operand) -> Interval:
        """The tightest enclosure of a fraction, or floats as exact points."""
        if isinstance(value, Interval):
            return value
        if isinstance(value, Fraction | int):
            if abs(value) > sys.float_info.max:
                huge = Interval.between(sys.float_info.max, math.inf)
                return huge if value > 0 else -huge
            near = float(value)
            return Interval.between(down(near) if near > value else near, up(near) if near < value else near)
        points = np.asarray(value, dtype=np.float64)
        return Interval(points, points)

    @staticmethod
    def concatenate(parts: list[Interval]) -> Interval:
        """Join along the first axis. Scalars count as one element."""
        lows, highs = [np.atleast_1d(p.lo) for p in parts], [np.atleast_1d(p.hi) for p in parts]
        return Interval(np.concatenate(lows or [np.zeros(0)]), np.concatenate(highs or [np.zeros(0)]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lo.shape

    def __len__(self) -> int:
        return len(self.lo)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(np.asarray(self.lo[index]), np.asarray(self.hi[index]))

    def broadcast(self, shape: tuple[int, ...]) -> Interval:
        """A read-only view of that shape, which takes no memory."""
        return Interval(np.broadcast_to(self.lo, shape), np.broadcast_to(self.hi, shape))

    def copy(self) -> Interval:
        """A copy whose two ends can be written to."""
        return Interval(np.array(self.lo), np.array(self.hi))

    @property
    def mid(self) -> Floats:
        """A finite point inside: the middle, or the point nearest 0 where an end is infinite."""
        with np.errstate(invalid="ignore"):
            middle = 0.5 * self.lo + 0.5 * self.hi
        return np.asarray(np.clip(np.where(np.isfinite(middle), middle, 0.0), self.lo, self.hi))

    @property
    def rad(self) -> Floats:
        """A radius about `mid` that covers the interval."""
        middle = self.mid
        return np.asarray(np.maximum(_add_up(self.hi, -middle), _add_up(middle, -self.lo)))

    @property
    def mag(self) -> Floats:
        """The largest absolute value."""
        return np.asarray(np.maximum(np.abs(self.lo), np.abs(self.hi)))

    @property
    def finite(self) -> Bools:
        return np.asarray(np.isfinite(self.lo) & np.isfinite(self.hi))

    @property
    def is_point(self) -> Bools:
        """Whether the interval is a single number up to rounding: its ends are at most two floats apart."""
        return np.asarray(self.finite & (self.hi <= up(up(self.lo))))

    def contains(self, values: ArrayLike) -> Bools:
        points = np.asarray(values)
        return np.asarray((self.lo <= points) & (points <= self.hi))

    def intersect(self, other: Interval) -> Interval:
        """The common part. Where there is none, `lo > hi`."""
        return Interval.between(np.maximum(self.lo, other.lo), np.minimum(self.hi, other.hi))

    def where(self, condition: Bools, other: Interval) -> Interval:
        """This interval where the condition holds, and the other elsewhere."""
        return Interval(np.where(condition, self.lo, other.lo), np.where(condition, self.hi, other.hi))

    def hull(self, other: Interval) -> Interval:
        return Interval.between(np.minimum(self.lo, other.lo), np.maximum(self.hi, other.hi))

    def __neg__(self) -> Interval:
        return Interval.between(-self.hi, -self.lo)

    def __abs__(self) -> Interval:
        return Interval.between(np.maximum(np.maximum(self.lo, -self.hi), 0.0), self.mag)

    def __add__(self, other: Operand) -> Interval:
        right = Interval.of(other)
        return Interval.between(-_add_up(-self.lo, -right.lo), _add_up(self.hi, right.hi))

    __radd__ = __add__

    def __sub__(self, other: Operand) -> Interval:
        return self + -Interval.of(other)

    def __rsub__(self, other: Operand) -> Interval:
        return -self + other

    def __mul__(self, other: Operand) -> Interval:
        right = Interval.of(other)
        for unit, rest in ((self, right), (right, self)):
            if not unit.shape and unit.lo == unit.hi and abs(unit.lo) == 1:
                return rest if unit.lo > 0 else -rest
        corners = [_product(a, b) for a in self._ends() for b in right._ends()]
        lo, hi = corners[0]
        for low, high in corners[1:]:
            lo, hi = np.minimum(lo, low), np.maximum(hi, high)
        return Interval.between(lo, hi)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> Interval:
        """The quotient; the whole line where the divisor holds 0."""
        right = Interval.of(other)
        with np.errstate(divide="ignore", over="ignore", under="ignore"):
            zero = right.contains(0.0)
            inverse = Interval.between(down(1 / right.hi), up(1 / right.lo))
        result = self * inverse
        return Interval.between(np.where(zero, -np.inf, result.lo), np.where(zero, np.inf, result.hi))

    def __pow__(self, power: int) -> Interval:
        if power == 0:
            return Interval.of(np.ones(self.shape))
        if power == 1:
            return self
        base = self if power % 2 else abs(self)
        ends = []
        for end in base._ends():
            result = point = Interval.of(end)
            for bit in bin(power)[3:]:
                result = result * result * point if bit == "1" else result * result
            ends.append(result)
        return Interval.between(ends[0].lo if power % 2 else np.maximum(ends[0].lo, 0.0), ends[-1].hi)

    def root(self, degree: int) -> Interval:
        """The `degree`-th root of the non-negative part, checked by raising it again."""
        ends = []
        for value, outward in ((np.maximum(self.lo, 0.0), -1), (np.maximum(self.hi, 0.0), 1)):
            guess, step = np.asarray(value ** (1 / degree)), EPSILON
            while True:
                back = Interval.of(guess) ** degree
                wrong = (back.hi > value if outward < 0 else back.lo < value) & np.isfinite(value)
                if not wrong.any():
                    break
                guess, step = np.where(wrong, guess * max(1 + outward * step, 0.0), guess), 2 * step
            ends.append(guess)
        return Interval.between(*ends)

    def sum(self, axis: int | None = None) -> Interval:
        """The sum in any order, widened by Higham's bound (Accuracy and Stability, section 4.2)."""
        ends = []
        for values in (-self.lo, self.hi):
            with np.errstate(invalid="ignore", over="ignore"):
                additions = np.maximum(np.count_nonzero(values, axis=axis) - 1, 0)
                slack = np.where(additions > 0, up(additions * EPSILON * np.abs(values).sum(axis=axis)), 0.0)
                ends.append(_add_up(np.asarray(values.sum(axis=axis)), slack))
        return Interval.between(-ends[0], ends[1])

    def _ends(self) -> tuple[Floats, ...]:
        return (self.lo,) if self.lo is self.hi else (self.lo, self.hi)


Operand = Interval | Fraction | float | Floats

ZERO = Interval.of(0.0)
EVERYTHING = Interval.between(-math.inf, math.inf)
NOT_NEGATIVE = Interval.between(0.0, math.inf)
NOT_POSITIVE = Interval.between(-math.inf, 0.0)
