"""The rows that keep a cell within some simplices, at points that lie in both."""

from fractions import Fraction

import numpy as np

from boundfit.arith.taylor import CENTRE, ERROR, FIRST, HIGH, LOW, REST, SLOPES, Shape
from boundfit.contractors.overlap import Simplices, restrict


def exact(values):
    return np.vectorize(Fraction, otypes=[object])(values)


def check(seed):
    """The first simplex has a vertex at a corner of the cell, but for its blur. It may touch only there."""
    random = np.random.default_rng(seed)
    size, count, width = random.integers(1, 4), random.integers(1, 6), 10.0 ** random.uniform(-12, 1)
    shape, corner = Shape.of(size + 1), random.choice([-1, 1], size + 1)
    out = np.full((1, 5 * size, shape.errors), np.nan)
    forms = out[0, :size]
    forms[:] = 0.0
    forms[:, CENTRE], forms[:, LOW], forms[:, HIGH] = random.normal(size=size), -np.inf, np.inf
    forms[:, SLOPES:] = (
        width * random.normal(size=(size, size + 1)) * random.integers(2, size=(size, size + 1))
    )
    forms[:, FIRST] = np.abs(forms[:, SLOPES:]).sum(axis=1) * 1.001
    forms[:, ERROR] = width * random.choice([0.0, 0.1], size)
    point = exact(forms[:, CENTRE]) + exact(forms[:, SLOPES:]) @ corner + exact(forms[:, ERROR])
    blur = np.spacing(np.abs(point.astype(float))) + width * random.choice([0.0, 0.01])
    vertices = point.astype(float) + width * random.normal(size=(count, size + 1, size))
    vertices[0, 0] = point.astype(float) + 0.9 * (blur - np.spacing(np.abs(point.astype(float))))
    known = random.choice([-np.inf, 1.0, 3.0], (count, 2))
    known[0] = 2.0, -np.inf
    kept, bounds = np.ones(1, dtype=np.bool_), np.full((1, 2), np.inf)
    with np.errstate(all="ignore"):
        restrict(Simplices(np.arange(size), vertices, blur, known), shape, out, kept, bounds, out.shape[1])
    assert kept[0]
    assert 2.0 <= bounds[0, 0] <= 3.0
    for row in out[0, size:]:
        assert row[LOW] <= 0
        value = Fraction(row[CENTRE]) + exact(row[SLOPES:]) @ corner
        assert value <= Fraction(row[ERROR]) + Fraction(row[REST])


def test_a_point_of_both_a_cell_and_a_simplex_meets_every_row():
    for seed in range(200):
        check(seed)


def test_a_cell_that_meets_no_simplex_is_dropped():
    shape, out = Shape.of(1), np.zeros((2, 5, SLOPES + 1))
    out[:, 0, CENTRE], out[:, 0, FIRST], out[:, 0, SLOPES] = [0.0, 1.5], 1.0, 1.0
    simplices = Simplices(np.arange(1), np.array([[[2.0], [3.0]]]), np.zeros(1), np.zeros((1, 0)))
    restrict(simplices, shape, out, kept := np.ones(2, dtype=np.bool_), np.full((2, 1), np.inf), out.shape[1])
    assert kept.tolist() == [False, True]
