from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from boundfit.arith.compensated import compensated_sum
from boundfit.arith.interval import Interval

NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.floats(1e9, 1e9 + 1)


@given(NUMBERS, NUMBERS, st.fractions(), st.integers(1, 4))
def test_the_exact_sum_is_enclosed(x, z, factor, power):
    own, other = Interval.of(np.array([x])), Interval.of(np.array([z]))
    terms = [(factor, [(own, power)]), (-factor, [(other, power)]), (Fraction(1, 3), [(own, 1), (other, 1)])]
    exact = factor * (Fraction(x) ** power - Fraction(z) ** power) + Fraction(x) * Fraction(z) / 3
    found = compensated_sum(terms)
    assert float(found.lo[0]) <= exact <= float(found.hi[0])


def test_terms_that_cancel_leave_a_narrow_enclosure():
    stamps = Interval.of(1.7e12 + np.arange(5) / 8)
    found = compensated_sum([(Fraction(1, 7), [(stamps, 1)]), (Fraction(-17 * 10**11 + 1, 7), [])])
    assert found.contains((np.arange(5) / 8 + 1) / 7).all()
    assert found.rad.max() < 1e-15


def test_data_that_are_only_enclosed_keep_their_width():
    wide = Interval.between([1.0], [1.5])
    found = compensated_sum([(Fraction(2), [(wide, 2)]), (Fraction(-1), [])])
    assert found.lo[0] <= 1 < 3.5 <= found.hi[0]
