"""The pieces of a moment relaxation: rounding, cliques and bases."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from boundfit.arith.interval import Interval
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.minmax.two_stage.value import round_above
from boundfit.moment import bases
from boundfit.moment.cliques import find_cliques
from boundfit.moment.extraction import atoms
from boundfit.moment.rows import compose
from boundfit.program.batch import PolynomialBatch

z = [Polynomial.variable(name) for name in "abc"]


def exact(exponents, coefficients, at=z):
    return sum(
        c * at[0] ** i * at[1] ** j * at[2] ** k
        for c, (i, j, k) in zip(coefficients.tolist(), exponents.tolist(), strict=True)
    )


def distance(rows, polynomial):
    return sum(map(abs, (exact(rows.exponents, rows.coefficients[0]) - polynomial).terms.values()))


@pytest.mark.parametrize("seed", range(10))
def test_errors_cover_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    exponents, values = rng.integers(0, 3, (4, 3)), rng.normal(size=4) * 10.0 ** rng.integers(-9, 9, 4)
    offsets, slopes = rng.normal(size=(2, 1, 3)) * 10.0 ** rng.integers(-9, 9, (2, 1, 3))
    rows = compose(PolynomialBatch(exponents, Interval.of(values[None]), np.arange(3)[None]), offsets, slopes)
    meant = exact(exponents, values, [offsets[0, s] + slopes[0, s] * z[s] for s in range(3)])
    assert distance(rows, meant) <= rows.error[0] <= 1e-12 * rows.norm[0]
    for result, polynomial in (
        (rows * rows, meant * meant),
        (rows.shift(np.array([0.1])), meant + 0.1),
        (rows.merge(np.array([True, False, True])), meant.substitute({Symbol("c"): z[0]})),
    ):
        assert distance(result, polynomial) <= result.error[0]


@pytest.mark.parametrize("seed", range(10))
def test_cliques_cover_the_edges_and_have_the_running_intersection_property(seed):
    rng = np.random.default_rng(seed)
    edges = [np.array([rng.choice(40, width, replace=False) for _ in range(12)]) for width in (1, 2, 3)]
    cliques = find_cliques(edges, 40, 3)
    sets = [set(clique) for clique in cliques.members]
    for rows in edges:
        assert all(
            set(row) <= sets[home] for row, home in zip(rows.tolist(), cliques.holding(rows), strict=True)
        )
    for number, (clique, parent) in enumerate(zip(sets, cliques.parents, strict=True)):
        assert parent > number or parent == -1
        assert clique & set().union(*sets[number + 1 :]) <= (sets[parent] if parent >= 0 else set())
        assert sum(clique <= other for other in sets) == 1


def test_partial_basis_reaches_what_is_needed_and_stays_small():
    needed = frozenset({(0, 0, 1, 1, 4, 4), (0, 1, 2, 3, 4), (3, 3, 3)})
    shape = bases.CliqueShape(5, 1, 3, 2, needed)
    assert needed <= bases.moments(shape)
    assert len(bases.basis(shape)) < len(bases.up_to(range(5), 3)) / 2
    words, support = bases.localizing_basis(shape, ((), (4, 4))), ((), (4, 4))
    assert (0, 1) in words
    assert {bases.times(*parts) for parts in product(words, words, support)} <= bases.moments(shape)


def test_linear_equality_leaves_the_basis_of_one_variable_less():
    equality = (((), (0,), (1,), (2,)), np.array([1.0, 2.0, -1.0, 0.5]))
    assert len(bases.independent(bases.up_to(range(3), 3), [equality] * 2)) == len(bases.up_to(range(2), 3))


def test_atoms_come_back_heaviest_first():
    points, weights = np.array([[0.5, -1], [-0.5, 0.25], [0, 0], [1, 1]]), np.array([0.4, 0.3, 0.2, 0.1])
    moments = {word: weights @ points[:, list(word)].prod(axis=1) for word in bases.up_to(range(2), 6)}
    found, flat = atoms(moments, (0, 1), 3)
    assert flat
    assert found == pytest.approx(points, abs=1e-8)
    assert not atoms(moments, (0, 1), 2)[1]


def test_rounding_never_lowers_a_polynomial_far_from_zero():
    polynomial = ((z[0] - 10**9) * Fraction(1, 3)) ** 4
    rounded = round_above(polynomial, {Symbol("a"): Fraction(10**9 + 3)}, Fraction(1, 10**12))
    excess = [
        (rounded - polynomial).substitute({Symbol("a"): 10**9 + step}).constant_term for step in range(-3, 4)
    ]
    assert 0 <= min(excess) <= max(excess) < 1e-11
    assert all(10**60 % value.denominator == 0 for value in rounded.terms.values())
