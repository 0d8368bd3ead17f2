"""Affine forms against exact arithmetic, and bucket elimination against enumeration."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from boundfit.arith.affine import AffineForm
from boundfit.arith.interval import Interval
from boundfit.expr.functions import ABS, RECIPROCAL, SQRT
from boundfit.minmax.dependent.game import Evaluator, box_form
from boundfit.minmax.oracles.grid import Elimination
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Program

COUNT = 150


def exact(form, index, symbols):
    slopes = map(Fraction, form.slopes[index])
    return Fraction(form.centre[index]) + sum(a * Fraction(u) for a, u in zip(slopes, symbols, strict=True))


def random_form(random):
    size = 10.0 ** random.integers(-8, 8, COUNT)
    slopes = (size * 10.0 ** random.integers(-18, 1, COUNT))[:, None] * random.standard_normal((COUNT, 2))
    return AffineForm(size * random.standard_normal(COUNT), slopes, np.zeros(COUNT))


@pytest.mark.parametrize("symbols", [(1.0, -1.0), (1.0, 1.0), (-1.0, -1.0), (0.3, 0.0)])
def test_forms_hold_the_exact_values(symbols):
    random = np.random.default_rng(0)
    left, right = random_form(random), random_form(random)
    with np.errstate(all="ignore"):
        mixed = (left * right - left).apply(ABS.addresses) + right
        inverse, root = left.apply(RECIPROCAL.addresses), left.apply(SQRT.addresses)
    for index in range(COUNT):
        a, b = exact(left, index, symbols), exact(right, index, symbols)
        assert left.range.lo[index] <= a <= left.range.hi[index]
        assert abs(exact(mixed, index, symbols) - abs(a * b - a) - b) <= mixed.error[index]
        if np.isfinite(inverse.error[index]):
            assert abs(exact(inverse, index, symbols) - 1 / a) <= inverse.error[index]
        else:
            assert left.range[index].contains(0.0)
        middle, error = exact(root, index, symbols), Fraction(root.error[index])
        assert max(middle - error, 0) ** 2 <= max(a, 0) <= (middle + error) ** 2


@pytest.mark.parametrize("radius", [0.0, 1e-9, 1e-3, 2.0])
def test_compiled_forms_of_polynomials_hold_the_exact_values(radius):
    random = np.random.default_rng(1)
    powers, coefficients = random.integers(0, 4, (6, 2)), random.standard_normal((COUNT, 6))
    batch = PolynomialBatch(powers, Interval.of(coefficients), np.tile([0, 1], (COUNT, 1)))
    box = box_form(np.array([0.7, -1.3]), np.full(2, radius), 2)
    rows = Evaluator(Program(("x", "y"), box.range), [batch], 2)(box, box[:0]).objective
    for symbols, row in itertools.product([(1.0, -1.0), (-1.0, -1.0), (0.0, 0.4)], range(COUNT)):
        x, y = exact(box, 0, symbols), exact(box, 1, symbols)
        value = sum(
            Fraction(c) * x**i * y**j for c, (i, j) in zip(coefficients[row], powers.tolist(), strict=True)
        )
        assert abs(exact(rows, row, symbols) - value) <= rows.error[row]


@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_elimination_finds_the_best_states(seed, largest):
    random = np.random.default_rng(seed)
    counts = random.integers(1, 4, 7)
    scopes = [np.array([random.choice(7, width, replace=False) for _ in range(3)]) for width in (1, 2, 3)]
    tables = [random.random((3, *(3,) * scope.shape[1])) for scope in scopes]
    tables[2][:, 1, 0] = -np.inf

    def value(state):
        entries = [
            table[row][tuple(state[scope[row]])]
            for table, scope in zip(tables, scopes, strict=True)
            for row in range(3)
        ]
        return max(entries) if largest and min(entries) >= 0 else sum(entries)

    best = max(value(np.array(state)) for state in itertools.product(*map(range, counts)))
    assert value(Elimination(scopes, 7).maximise(counts, tables, largest=largest)) == pytest.approx(best)
