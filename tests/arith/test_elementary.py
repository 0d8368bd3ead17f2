"""Enclosures of the elementary functions and their derivatives, against Arb's ball arithmetic."""

import math

import numpy as np
import pytest
from flint import arb, arb_series, ctx

from boundfit.arith.estimators import derivative_range, linear_enclosures
from boundfit.arith.interval import Interval
from boundfit.expr.functions import function_named

TRUE = {
    "exp": lambda x: x.exp(),
    "log": lambda x: x.log(),
    "base": lambda x: x.log(),
    "sin": lambda x: x.sin(),
    "cos": lambda x: x.cos(),
    "atan": lambda x: x.atan(),
    "tanh": lambda x: 1 - 2 / ((2 * x).exp() + 1),
    "mean decay": lambda x: (1 - (-x).exp()) / x,
    "reciprocal": lambda x: 1 / x,
    "sqrt": lambda x: x.sqrt(),
}


@pytest.fixture(autouse=True)
def precision(monkeypatch):
    monkeypatch.setattr(ctx, "prec", 5000)


def points(name, random):
    """Ordinary and extreme arguments, and those next to zeros, peaks and the seams of the reductions."""
    seams = [
        1,
        0.25,
        0.7071,
        709,
        660,
        2**20 * math.pi / 2,
        *(k * math.pi / 4 for k in (1, 2, 4, 6, 2000, 10**8)),
    ]
    near = [x * (1 + step) for x in seams for step in (0, 2e-16, -2e-16, 1e-9, -1e-9)]
    every = [
        *near,
        *random.uniform(0, 8, 150),
        *10 ** random.uniform(-320, 308, 60),
        *10 ** random.uniform(0, 17, 40),
    ]
    every = [x for x in every if name not in ("exp", "tanh", "mean decay") or x < 1e5]
    return np.array(every if name in ("log", "base", "sqrt") else [*every, *np.negative(every)])


def derivatives(name, x):
    series = TRUE[name](arb_series([arb(x), 1], prec=4))
    return [series[k] * math.factorial(k) for k in range(4)]


def holds(low, true, high):
    return not (arb(float(low)) > true or true > arb(float(high))) and low <= high and true.is_finite()


@pytest.mark.parametrize("name", TRUE)
def test_values_are_enclosed_to_a_few_roundings(name):
    x = points(name, np.random.default_rng(0))
    found = [derivative_range(function_named(name).derivatives, Interval.of(x), order) for order in range(4)]
    for k, value in enumerate(x):
        for order, true in enumerate(derivatives(name, value)):
            assert holds(found[order].lo[k], true, found[order].hi[k]), (value, order)
    ordinary = (np.abs(x) < 600) & (np.abs(x) > 1e-100)
    sizes = found[0].mag + 1e-13 * (name in ("sin", "cos"))
    assert (
        (found[0].hi - found[0].lo)[ordinary] <= (5e-13 if name == "mean decay" else 3e-14) * sizes[ordinary]
    ).all()


@pytest.mark.parametrize("name", TRUE)
def test_ranges_and_linear_estimators_hold_on_intervals(name):
    random, function = np.random.default_rng(1), function_named(name)
    lo = random.choice(points(name, random), 150)
    hi = lo + 10 ** random.uniform(-15, 1, len(lo)) * np.where(
        random.random(len(lo)) < 0.5, np.abs(lo) / 10, 1
    )
    found = [derivative_range(function.derivatives, Interval(lo, hi), order) for order in range(4)]
    slopes, lows, highs = linear_enclosures(*function.addresses, lo, hi)
    for k in range(len(lo)):
        for x in np.clip(lo[k] + (hi[k] - lo[k]) * np.linspace(0, 1, 7), lo[k], hi[k]):
            true = derivatives(name, x)
            assert all(holds(each.lo[k], value, each.hi[k]) for each, value in zip(found, true, strict=True))
            assert holds(lows[k], true[0] - arb(slopes[k]) * arb(x), highs[k]), (lo[k], hi[k], x)


@pytest.mark.parametrize(
    ("name", "ends", "expected"),
    [
        ("exp", (-np.inf, np.inf), (0, np.inf)),
        ("log", (-1, 1), (-np.inf, 0)),
        ("sin", (1, 2), (math.sin(1), 1)),
        ("cos", (-np.inf, 0), (-1, 1)),
        ("atan", (-np.inf, np.inf), (-math.pi / 2, math.pi / 2)),
        ("tanh", (-np.inf, np.inf), (-1, 1)),
    ],
)
def test_ranges_at_infinity_and_across_peaks(name, ends, expected):
    found = function_named(name).enclose(Interval.between(*ends))
    assert found.lo <= expected[0]
    assert expected[1] <= found.hi
    assert (found.lo, found.hi) == pytest.approx(expected)
