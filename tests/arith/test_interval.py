import math
import operator
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boundfit.arith.interval import Interval
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.program.batch import PolynomialBatch

floats = st.floats(allow_nan=False, allow_infinity=False)
intervals = st.tuples(floats, floats).map(sorted)
seeded = settings(max_examples=150, derandomize=True, deadline=None)


def holds(interval, value):
    return float(interval.lo) <= value <= float(interval.hi)


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
@seeded
@given(left=intervals, right=intervals)
def test_arithmetic_holds_the_exact_result(operation, left, right):
    result = operation(Interval.between(*left), Interval.between(*right))
    pairs = [(a, b) for a in left for b in right if b or operation is not operator.truediv]
    assert all(holds(result, operation(Fraction(a), Fraction(b))) for a, b in pairs)


@seeded
@given(ends=intervals, power=st.integers(0, 9))
def test_powers_and_roots_hold_the_exact_result(ends, power):
    interval = Interval.between(*ends)
    points = [*ends, *[0.0] * (ends[0] <= 0 <= ends[1])]
    assert all(holds(interval**power, Fraction(point) ** power) for point in points)
    root = abs(interval).root(power + 1)
    assert Fraction(float(root.lo)) ** (power + 1) <= min(map(abs, points))
    assert root.hi == math.inf or Fraction(float(root.hi)) ** (power + 1) >= max(map(abs, points))


@seeded
@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=30))
def test_a_sum_holds_the_exact_sum(values):
    assert holds(Interval.of(np.array(values)).sum(), sum(map(Fraction, values)))


@seeded
@given(intervals)
def test_the_radius_covers_the_interval(ends):
    interval = Interval.between(*ends)
    assert all(abs(Fraction(end) - Fraction(float(interval.mid))) <= float(interval.rad) for end in ends)


def test_exact_data_stay_exact():
    values = Interval.of(np.array([0.1, -3.7]))
    for same in (values * 1.0, -values * -1.0, values + 0.0):
        assert same.lo.tolist() == same.hi.tolist() == [0.1, -3.7]


def test_a_batch_encloses_its_exact_rows():
    x, u = Polynomial.variable("x"), Polynomial.variable("u")
    column = np.array([0.1, -2.3, 1e9])
    batch = PolynomialBatch.build(
        x * x * u**3 * Fraction(1, 3) - u, {Symbol("x"): 0}, {Symbol("u"): column}, rows=3
    )
    rows = batch.enclose(Interval.of(np.array([0.7])))
    for row, value in enumerate(map(Fraction, column)):
        exact = Fraction(0.7) ** 2 * value**3 / 3 - value
        assert holds(rows[row], exact)
        assert rows.hi[row] - rows.lo[row] < 1e-13 * abs(exact)
