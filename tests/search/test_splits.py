"""A sheared cell and its halves hold every point of the cell, in exact arithmetic."""

from fractions import Fraction

import numpy as np

from boundfit.arith.taylor import CENTRE, ERROR, HIGH, LOW, SLOPES
from boundfit.search.splits import halves, sheared

SCORED, SYMBOLS = 3, 4


def exact(values):
    return np.vectorize(Fraction, otypes=[object])(values)


def values_at(cell, symbols):
    return exact(cell[:, CENTRE]) + exact(cell[:, SLOPES:]) @ symbols


def check(seed):
    random = np.random.default_rng(seed)
    cell, symbol = np.zeros((SYMBOLS + SCORED, SLOPES + SYMBOLS)), random.integers(SCORED)
    cell[:SYMBOLS, CENTRE] = random.normal(size=SYMBOLS)
    cell[:SYMBOLS, SLOPES:] = random.normal(size=(SYMBOLS, SYMBOLS)) * 10.0 ** random.uniform(-12, 3, SYMBOLS)
    cell[:SYMBOLS, LOW], cell[:SYMBOLS, HIGH] = -np.inf, np.inf
    sizes = random.choice([-1, 1], (SCORED, 1)) * random.uniform(0.6, 1.0, (SCORED, 1))
    changes = sizes * random.normal(size=20) + 0.01 * random.normal(size=(SCORED, 20))
    (turned,) = sheared(cell[None].copy(), np.array([symbol]), [changes])
    face = turned[SYMBOLS + symbol]
    assert face[SLOPES + symbol] > 1.25
    for old in exact(random.choice([-1.0, 1.0, 0.3], (4, SYMBOLS), p=[0.45, 0.45, 0.1])):
        new = old.copy()  # the old symbol is the value of its face, which gives the new one
        new[symbol] -= (exact(face[SLOPES:]) @ old - old[symbol]) / Fraction(face[SLOPES + symbol])
        assert abs(new[symbol]) <= 1
        point = values_at(cell, old)
        point[SYMBOLS + symbol] = old[symbol]
        (half,), within = halves(turned[None], np.array([symbol]))[int(new[symbol] > 0)], new.copy()
        within[symbol] = 2 * new[symbol] - (1 if new[symbol] > 0 else -1)
        for own, symbols in ((turned, new), (half, within)):
            assert (abs(values_at(own, symbols) - point) <= exact(own[:, ERROR])).all()
            assert ((own[:, LOW] <= point) & (point <= own[:, HIGH])).all()


def test_no_point_is_lost():
    for seed in range(40):
        check(seed)
