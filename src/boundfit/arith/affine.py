"""Affine arithmetic (Comba and Stolfi, 1993) on arrays, with the rounding charged.

A form stands for `centre + slopes @ u`, to within `error`, where each symbol u_i is anywhere in [-1, 1]. On a
box of width h the error of a smooth function falls as h^2, where that of an interval falls as h.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, Interval

_UNDERFLOW = 1e-300


@dataclass(frozen=True, eq=False)
class Form:
    """An array of forms. Operators broadcast. NaN, like an infinite error, means that nothing is known."""

    centre: Floats
    slopes: Floats  # with a last axis for the symbols
    error: Floats

    @staticmethod
    def of(box: Interval, symbols: int) -> Form:
        """Values that depend on no symbol."""
        centre = np.asarray(0.5 * box.lo + 0.5 * box.hi)
        error = np.maximum(box.hi - centre, centre - box.lo) * (1 + EPSILON)
        return Form(centre, np.zeros((*centre.shape, symbols)), error)

    @staticmethod
    def concatenate(parts: list[Form]) -> Form:
        return Form(*map(np.concatenate, zip(*((p.centre, p.slopes, p.error) for p in parts), strict=True)))

    def __getitem__(self, index: Any) -> Form:
        return Form(self.centre[index], self.slopes[index], self.error[index])

    def put(self, index: Ints | slice, other: Form) -> None:
        self.__dict__.pop("swing", None)
        self.centre[index], self.slopes[index], self.error[index] = other.centre, other.slopes, other.error

    @cached_property
    def swing(self) -> Floats:
        """How far the linear part goes."""
        return np.asarray(np.abs(self.slopes) @ np.ones(self.slopes.shape[-1]))

    @property
    def range(self) -> Interval:
        reach = self.swing + self.error
        reach = reach + self._rounding(np.abs(self.centre) + reach) * (reach != 0)
        return Interval(-np.fmin(reach - self.centre, np.inf), np.fmin(self.centre + reach, np.inf))

    def _rounding(self, size: Floats) -> Floats:
        return np.asarray((self.slopes.shape[-1] + 6) * EPSILON * size + _UNDERFLOW)

    def _size(self) -> Floats:
        return np.asarray(np.abs(self.centre) + self.swing + self.error)

    def __neg__(self) -> Form:
        return Form(-self.centre, -self.slopes, self.error)

    def __add__(self, other: Form) -> Form:
        error = self.error + other.error + 2 * EPSILON * (self._size() + other._size())
        return Form(self.centre + other.centre, self.slopes + other.slopes, error)

    def __sub__(self, other: Form) -> Form:
        return self + -other

    def __mul__(self, other: Form) -> Form:
        left, right = self.swing + self.error, other.swing + other.error
        a, b = np.abs(self.centre), np.abs(other.centre)
        error = a * other.error + b * self.error + left * right + self._rounding((a + left) * (b + right))
        slopes = self.centre[..., None] * other.slopes + other.centre[..., None] * self.slopes
        return Form(self.centre * other.centre, slopes, error)

    def affine(self, slope: Floats, low: Floats | float = 0.0, high: Floats | float = 0.0) -> Form:
        """`slope` times the form, plus something between `low` and `high`, each good to a few roundings."""
        size = np.abs(slope) * self._size() + np.abs(low) + np.abs(high)
        error = np.abs(slope) * self.error + 0.5 * (high - low) + 2 * self._rounding(size)
        return Form(slope * self.centre + 0.5 * (low + high), slope[..., None] * self.slopes, error)

    def sums(self, starts: Ints) -> Form:
        """The sum of each stretch that begins at one of `starts`."""
        counts = np.diff(starts, append=len(self.centre))
        error = np.add.reduceat(self.error, starts) + (counts + 1) * EPSILON * np.add.reduceat(
            self._size(), starts
        )
        return Form(np.add.reduceat(self.centre, starts), np.add.reduceat(self.slopes, starts), error)

    def __abs__(self) -> Form:
        lo, hi = (bounds := self.range).lo, bounds.hi
        slope = np.where(lo >= 0, 1.0, np.where(hi <= 0, -1.0, (hi + lo) / (hi - lo))).clip(-1, 1)
        return self.affine(slope, 0.0, np.maximum(np.abs(lo) - slope * lo, np.abs(hi) - slope * hi))

    def reciprocal(self) -> Form:
        bounds = self.range
        near, far, sign = abs(bounds).lo, bounds.mag, np.sign(self.centre)
        positive = self.affine(sign).affine(-((1 / far) ** 2), 2 / far, 1 / near + near / far / far)
        return positive.affine(np.where((near > 1e-150) & (far < 1e150), sign, np.nan))

    def root(self) -> Form:
        """The square root, taken as 0 below 0."""
        lo, hi = (bounds := self.range).lo, np.maximum(bounds.hi, _UNDERFLOW)
        slope, least = 0.5 / np.sqrt(hi), np.maximum(lo, 0.0)
        return self.affine(slope, np.sqrt(least) - slope * least, np.maximum(0.5 * np.sqrt(hi), -slope * lo))
