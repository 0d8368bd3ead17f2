"""Sums of products in twice the working precision, for sums whose terms nearly cancel.

Each value is a head and a tail, kept by the error-free sum and product of Knuth and Dekker (see Ogita, Rump
and Oishi, "Accurate sum and dot product", 2005). Only the tails are rounded. With n terms of degree at most
d, every tail is below (n + d + 1) eps times the sum S of the terms' sizes and takes 2 (n + d + 1) roundings,
so the result is within 2 (n + d + 1)^2 eps^2 S of the exact sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from operator import add, mul

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval, up

Term = tuple[Fraction, Sequence[tuple[Interval, int]]]
"""A number, times some columns of data to their powers."""

_SPLITTER = 2.0**27 + 1  # Dekker's constant for splitting a float into two halves of 26 bits
_LEAST, _MOST = 1e-270, 1e290  # between these sizes neither a head nor its tail underflows or overflows


def _halves(a: Floats) -> tuple[Floats, Floats]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def _two_product(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    product, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    return product, a2 * b2 - (((product - a1 * b1) - a2 * b1) - a1 * b2)


def _two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _product(term: Term) -> Interval:
    return reduce(mul, (values**power for values, power in term[1]), Interval.of(term[0]))


def interval_sum(terms: Sequence[Term]) -> Interval:
    """An enclosure of the sum in plain interval arithmetic."""
    return reduce(add, map(_product, terms))


def compensated_sum(terms: Sequence[Term]) -> Interval:
    """An enclosure of the sum that is as narrow as its own size allows, if the data are exact.

    >>> x = Interval.of(np.array([1e12 + 0.5]))
    >>> square = [(Fraction(1), [(x, 2)]), (Fraction(-2 * 10**12), [(x, 1)]), (Fraction(10**24), [])]
    >>> bool(compensated_sum(square).contains(0.25)[0]), bool(compensated_sum(square).rad[0] < 1e-4)
    (True, True)
    """
    if len(terms) == 1 or not all(_LEAST < abs(factor) < _MOST for factor, _ in terms):
        return interval_sum(terms)
    head = tail = size = spread = np.zeros(())
    safe = np.ones((), dtype=bool)
    with np.errstate(all="ignore"):
        for factor, data in terms:
            high, low = np.array(float(factor)), np.array(float(factor - Fraction(float(factor))))
            for values in (each.lo for each, power in data for _ in range(power)):
                zero = (high == 0) | (values == 0)
                high, error = _two_product(high, values)
                low, safe = low * values + error, safe & (zero | (np.abs(high) > _LEAST))
            head, error = _two_sum(head, high)
            tail, size = tail + (low + error), size + np.abs(high)
            if any((each.lo != each.hi).any() for each, _ in data):
                # Twice the width that inexact data give the term.
                spread = spread + 4 * _product((factor, data)).rad
        count = len(terms) + max(sum(power for _, power in data) for _, data in terms) + 1
        radius = np.where(size + spread == 0, 0.0, up(3 * (count * EPSILON) ** 2 * size + spread))
        found = Interval.of(head) + (Interval.of(tail) + Interval.between(-radius, radius))
    safe = safe & np.isfinite(tail) & (size < _MOST)
    if safe.all():
        return found
    plain = interval_sum(terms)
    return Interval.between(np.where(safe, found.lo, plain.lo), np.where(safe, found.hi, plain.hi))
