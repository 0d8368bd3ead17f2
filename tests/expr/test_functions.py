"""A function that is added to the table alone works everywhere, and the checker needs a rule of its own."""

import copy
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import boundfit as bf
from boundfit.arith.interval import ZERO, Interval
from boundfit.expr.functions import ABS, FUNCTIONS, Function, function_named
from boundfit.proof.check.claims import RejectedError
from boundfit.proof.check.exact import exact
from boundfit.proof.check.functions import RULES, Rule, rule_of


def enclose_cbrt(x):
    ends = np.cbrt(x.lo), np.cbrt(x.hi)
    return Interval.between(ends[0] - 1e-14 * abs(ends[0]), ends[1] + 1e-14 * abs(ends[1]))


def cbrt_estimators(lo, hi):
    slope = np.cbrt(hi) / (3 * hi) if lo > 0 else 0.0
    return slope, np.cbrt(lo) - slope * lo, np.cbrt(hi) - slope * hi


CBRT = Function("cbrt", enclose_cbrt, graph=lambda w, x: [(w**3 - x, ZERO)], estimators=cbrt_estimators)
K = (3.5**3 / 8, 4.5**3 / 8)  # the second sample allows less than the first


@pytest.fixture
def problem(monkeypatch):
    monkeypatch.setitem(FUNCTIONS, "cbrt", CBRT)
    data = {"x": [-1.0, 8.0], "y": [-2.0, 4.0]}
    return bf.Problem(data, "y = cbrt(k*x)", parameters={"k": (-50, 50)}, noise={"y": 0.5})


def test_a_new_function_has_bounds(problem):
    found = problem.bounds(gap=1e-6)
    assert found.status == "solved"
    lower, upper = found["k"].outer
    assert lower <= K[0] < K[1] <= upper
    assert (lower, upper) == pytest.approx(K, rel=1e-5)


def test_a_new_function_predicts(problem):
    x = np.array([1.0, 27.0, 5.0])
    band = problem.predict({"x": x}, gap=1e-3)
    assert band.status == "solved"
    np.testing.assert_allclose([band.lower, band.upper], np.cbrt(np.outer(K, x)), rtol=1e-3)
    assert (band.lower <= np.cbrt(K[0] * x)).all()
    assert (band.upper >= np.cbrt(K[1] * x)).all()


@pytest.mark.usefixtures("problem")
def test_a_new_function_of_a_noisy_signal_is_fitted():
    x, y = np.array([-8.0, 3.0, 20.0]), np.array([-4.1, 2.7, 5.6])

    def worst(k):
        return np.linalg.norm(np.maximum(abs(y - k * np.cbrt(x - 1)), abs(y - k * np.cbrt(x + 1))))

    best = minimize_scalar(worst, bounds=(0, 4), options={"xatol": 1e-10})
    stated = bf.Problem({"x": x, "y": y}, "y = k*cbrt(x)", parameters={"k": (0, 4)}, noise={"x": 1.0})
    found = stated.fit(within="prior", gap=1e-4)
    assert found.status == "solved"
    assert found.value.lower <= best.fun <= worst(found.estimate["k"]) <= found.value.upper
    assert found.value.upper == pytest.approx(best.fun, rel=1e-3)


def test_the_checker_refuses_a_function_until_it_has_a_rule(problem, monkeypatch, tmp_path):
    def image(x):
        return min(x[0], exact(-1.0)), max(x[1], exact(1.0))

    monkeypatch.setitem(RULES, "cbrt", Rule(image, lambda w, x: [(w**3 - x, "=")]))
    problem.bounds(certificate=tmp_path / "proof.json")
    assert problem.verify(tmp_path / "proof.json").box["k"] == pytest.approx(K, rel=1e-2)
    monkeypatch.delitem(RULES, "cbrt")
    with pytest.raises(RejectedError, match="no rule for the function cbrt"):
        problem.verify(tmp_path / "proof.json")
    notes = problem.bounds(certificate=tmp_path / "other.json").notes
    assert "no rule for the function cbrt" in " ".join(notes)
    assert not (tmp_path / "other.json").exists()


def test_an_unknown_function_or_a_record_without_an_affine_rule_is_an_error():
    assert copy.deepcopy(ABS) is ABS
    with pytest.raises(LookupError, match="erf"):
        function_named("erf")
    with pytest.raises(TypeError, match="estimators or a formula"):
        Function("exp", abs)


@pytest.mark.parametrize("name", RULES)
def test_both_tables_enclose_alike(name):
    function, ranges = FUNCTIONS[name], [(-3.0, -0.5), (-1.0, 2.0), (0.0, 0.3), (2.0, 7.0)]
    ranges = ranges[3:] if name in ("log", "base") else ranges  # each has its own stand-in for the log of 0
    for arguments in itertools.product(ranges, repeat=function.arity or 2):
        found = function.enclose(*(Interval.between(*each) for each in arguments))
        ends = rule_of(name).image(*((exact(lo), exact(hi)) for lo, hi in arguments))
        expected = [float(Fraction(str(end))) if "inf" not in str(end) else float(str(end)) for end in ends]
        assert [found.lo, found.hi] == pytest.approx(expected)


@pytest.mark.parametrize("name", [name for name, function in FUNCTIONS.items() if function.estimators])
@pytest.mark.parametrize("ends", [(-3, -0.5), (-1, 2), (-9, 1), (0, 0.3), (2, 7), (1e-200, 1e-190), (4, 4)])
def test_estimators_hold_the_function(name, ends):
    function, x = FUNCTIONS[name], np.linspace(*ends, 101)
    slope, low, high = function.estimators(*map(float, ends))
    if math.isnan(slope):
        assert not function.enclose(Interval.between(*ends)).finite
    else:
        values = function.enclose(Interval.of(x)).mid
        slack = 1e-14 * abs(values).max()
        assert low - slack <= (values - slope * x).min()
        assert (values - slope * x).max() <= high + slack
