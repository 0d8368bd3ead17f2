import itertools
from fractions import Fraction

import numpy as np
import pytest

from boundfit.estimation.spec.stability import stability_rows
from boundfit.expr.polynomial import Polynomial, Symbol


def accepted(coefficients, sign, factors=()):
    """Whether the rows hold, in exact arithmetic, with these values for the new unknowns in turn."""
    values, fits = iter(factors), []

    def fresh(box):
        value = next(values)
        fits.append(box.lo <= value <= box.hi)
        return Polynomial.of(value)

    rows = list(stability_rows([Polynomial.of(c) for c in coefficients], sign, fresh))
    return all(fits) and all(float(b.lo) <= row.constant_term <= float(b.hi) for row, b in rows)


def multiply(*factors):
    product = np.array([Fraction(1)])
    for factor in factors:
        product = np.convolve(product, np.array([Fraction(c) for c in factor]))
    return list(product)


LINEAR = {(1, r): abs(r) <= 1 for r in (-2, -1, -0.5, 0, 1, 1.25)}
QUADRATIC = {(1, p, r): r <= 1 for p, r in ((0, 1), (1, 1), (-1.5, 1), (1, 0.5), (0, 2), (0, 0.5), (-1, 2))}
QUADRATIC |= {(1, -1, 0.5): True, (1, 2.5, 1): False, (1, -2.5, 1): False}
FACTORS = LINEAR | QUADRATIC


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_products_of_known_factors_on_and_off_the_circle(degree):
    """These include roots in reciprocal pairs, which the non-strict Hurwitz inequalities let through."""
    for count in range(1, degree + 1):
        for factors in itertools.combinations_with_replacement(FACTORS, count):
            if sum(len(factor) - 1 for factor in factors) == degree:
                expected = all(FACTORS[factor] for factor in factors)
                for lead, sign in ((2, 1), (-3, -1), (-3, 0)):
                    assert accepted(multiply([lead], *factors), sign) == expected, factors


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_random_polynomials_agree_with_their_roots(degree):
    fixings = []
    for tail in np.random.default_rng(degree).uniform(-1.2, 1.2, (100, degree)):
        fixings.append(abs(np.roots([1, *tail])).max() <= 1)
        assert accepted([1, *tail], 1) == accepted([1, *tail], 0) == fixings[-1]
    assert 0 < sum(fixings) < len(fixings)


def test_a_leading_zero_is_a_root_at_infinity():
    assert not accepted([0, 1, 0], 0)
    assert not accepted([0, 1, 0], 1)
    assert accepted([0, 0, 0], 0)


@pytest.mark.parametrize("degree", [5, 6, 7, 10])
def test_higher_degrees_hold_exactly_for_stable_factors(degree):
    pairs = [(1, -2, 1), (1, 1, 1), (1, -1, 0.5), (1, 0.5, -0.5), (1, 0, -1)][: degree // 2]
    for last, expected in ((pairs[-1], True), ((1, 1.5, 0.25), False)):
        factors = [(1, 1)] * (degree % 2)
        values = [1] * (degree % 2)
        for pair in [*pairs[:-1], last]:
            partial = multiply(*factors)
            values += [*(partial[1:] if len(partial) > 3 else ()), *pair[1:]]
            factors.append(pair)
        assert accepted(multiply([-2], *factors), -1, values) == expected
        assert not accepted(multiply([-2], *factors[:-1], (1, 0, 0)), -1, values)


def test_rows_stay_of_low_degree():
    names = (Polynomial.variable(Symbol("v", count)) for count in itertools.count())
    rows = stability_rows([Polynomial.of(1), *itertools.islice(names, 12)], 1, lambda box: next(names))
    assert max(row.degree for row, _ in rows) == 2
