"""Each named family on a record that is simulated here, by its definition and not by its written equation."""

import numpy as np
import pytest
from scipy.signal import lfilter

import boundfit as bf

EPS = 0.02


def looped(step, count):
    y = np.zeros(count)
    for t in range(2, count):
        y[t] = step(y, t)
    return y


def system(family, rng, count):
    """The true signals, the true parameters and the constructor's keywords."""
    u, v, p = rng.uniform(-1, 1, (3, count))
    u[0] = 0  # the sample before the record
    e, on_output = rng.uniform(-EPS, EPS, count), {"noise": {"y": EPS}}
    first = {"na": 1, "nb": 1, "stable": True}
    if family == "fir":
        y = lfilter([1, -0.5], 1, u) + lfilter([0, 0, 0, 0.3], 1, v) + 2
        truth = {"b1_u": 1, "b2_u": -0.5, "b1_v": 0.3, "c": 2}
        keywords = {"inputs": ["u", "v"], "nb": [2, 1], "nk": [0, 3], "offset": True, **on_output}
    elif family == "arx":
        y = lfilter([0, 0, 1, 0.5], [1, -1.2, 0.5], u) + lfilter([1], [1, -1.2, 0.5], e)
        truth = {"a1": -1.2, "a2": 0.5, "b1": 1, "b2": 0.5}
        keywords = {"na": 2, "nb": 2, "nk": 2, "equation_error": EPS}
    elif family == "oe":
        y, truth = lfilter([0, 0.8], [1, -1.2, 0.5], u), {"a1": -1.2, "a2": 0.5, "b1": 0.8}
        keywords = {**first, "na": 2, **on_output}
    elif family == "eiv":
        y, truth = lfilter([0, 0.8], [1, -0.6], u), {"a1": -0.6, "b1": 0.8}
        keywords = {**first, "noise": {"u": EPS, "y": EPS}}
    elif family == "hammerstein":
        y, truth = lfilter([0, 0.8], [1, -0.6], u + 0.4 * u**2), {"a1": -0.6, "b1": 0.8, "g2": 0.4}
        keywords = {**first, "degree": 2, **on_output}
    elif family == "wiener":
        x = lfilter([0, 0.6], [1, -0.5], u)
        y, truth = x + 0.15 * x**2, {"a1": -0.5, "b1": 0.6, "g2": 0.15}
        keywords = {**first, "degree": 2, "internal": (-1.5, 1.5), **on_output}
    elif family == "lure":
        y = looped(lambda y, t: 0.5 * y[t - 1] + 0.6 * (u[t - 1] - 0.2 * y[t - 1] ** 2), count)
        truth, keywords = {"a1": -0.5, "b1": 0.6, "g2": 0.2}, {**first, "degree": 2, **on_output}
    elif family == "lpv":
        y = looped(lambda y, t: (0.5 - 0.2 * p[t]) * y[t - 1] + (0.8 + 0.3 * p[t]) * u[t - 1], count)
        truth = {"a1": -0.5, "a1_p": 0.2, "b1": 0.8, "b1_p": 0.3}
        keywords = {**first, "scheduling": "p", **on_output}
    elif family in ("narx", "noe"):
        e *= family == "narx"
        y = looped(
            lambda y, t: (0.5 + 0.2 * u[t - 1] - 0.1 * y[t - 1]) * y[t - 1] + 0.7 * u[t - 1] + e[t], count
        )
        truth = {"p1": 0.5, "p2": 0.7, "p3": -0.1, "p4": 0.2, "p5": 0}
        keywords = {"na": 1, "nb": 1, "degree": 2, **({"equation_error": EPS} if e.any() else on_output)}
    else:
        y = 1 + 2 * u - v + 0.5 * u * v
        truth = {"b1": 2, "b2": -1, "b3": 0, "b4": 0.5, "b5": 0, "c": 1}
        keywords = {"inputs": ["u", "v"], "degree": 2, **on_output}
    return {"u": u[1:], "v": v[1:], "p": p[1:], "y": y[1:]}, truth, keywords


def record(family, seed, count):
    rng = np.random.default_rng(seed)
    signals, truth, keywords = system(family, rng, count + 1)
    noisy = {name: signals[name] + rng.uniform(-EPS, EPS, count) for name in keywords.get("noise", ())}
    return {**signals, **noisy}, signals["y"], truth, keywords


@pytest.mark.parametrize("family", [each for each in bf.models.__all__ if each != "process"])
def test_the_truth_lies_in_the_ranges_and_the_bands(family):
    data, _, truth, keywords = record(family, 0, 40)
    problem = getattr(bf.models, family)(data, **keywords)
    bounds = problem.bounds(gap=0.02)
    assert bounds.status == "solved"
    assert problem.parameters == tuple(truth)
    for name, value in truth.items():
        low, high = bounds[name].outer
        assert value - 0.1 < low <= value <= high < value + 0.1
    new, true, _, _ = record(family, 1, 30)
    start = {"initial": 0} if family == "wiener" else {}
    band = problem.predict(new, mode="simulation", gap=0.1, **start)
    assert band.status == "solved"
    assert ((band.lower <= true) & (true <= band.upper))[3:].all()
    assert (band.upper - band.lower)[-10:].max() < 0.5


DATA = {name: np.arange(12.0) ** power for power, name in enumerate(("u", "v", "p", "y", "c"))}


@pytest.mark.parametrize(
    ("family", "keywords", "equations"),
    [
        ("arx", {"na": 0, "nb": 2, "nk": 0}, ["y[t] = b1*u[t] + b2*u[t-1]"]),
        ("arx", {"na": 1, "inputs": []}, ["y[t] = -a1*y[t-1]"]),
        ("fir", {"nb": 1, "nk": 3, "inputs": "c", "offset": True}, ["y[t] = b1*c[t-3] + c_"]),
        ("static", {"degree": 2, "offset": False}, ["y = b1*u + b2*u^2"]),
        ("lure", {"na": 0, "nb": 1, "degree": 2}, ["y[t] = b1*(u[t-1] - g2*y[t-1]^2)"]),
        (
            "wiener",
            {"na": 1, "nb": 1, "degree": 2, "internal": (0, 1)},
            ["x[t] = -a1*x[t-1] + b1*u[t-1]", "y[t] = x[t] + g2*x[t]^2"],
        ),
    ],
)
def test_the_equations_follow_the_conventions(family, keywords, equations):
    assert list(getattr(bf.models, family)(DATA, equation_error=1, **keywords).equations) == equations


@pytest.mark.parametrize(
    ("priors", "name", "expected"),
    [
        ({"stable": True}, "a1", (-1, 1)),
        ({"minimum_phase": True, "fixed": {"b1": 0.5}}, "b2", (-0.5, 0.5)),
        ({"gain": (1, 2), "stable": True, "fixed": {"a1": -0.5, "b2": 0}}, "b1", (0.5, 1)),
        ({"gain": (1, 2), "fixed": {"a1": -2, "b2": 0}}, "b1", (-2, -1)),
        ({"gain": (-0.5, None), "fixed": {"a1": -2, "b2": 0}}, "b1", (-3, 0.5)),
    ],
)
def test_priors_alone_set_the_ranges_when_the_data_say_nothing(priors, name, expected):
    silent = {"u": np.zeros(6), "y": np.zeros(6)}
    wide = {key: (-3, 3) for key in ("a1", "b1", "b2") if key not in priors.get("fixed", ())}
    problem = bf.models.arx(silent, na=1, nb=2, equation_error=1, parameters=wide, **priors)
    assert problem.bounds()[name].outer == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("family", "keywords", "message"),
    [
        ("arx", {"na": 1, "nb": 1}, "equation_error: the family arx needs"),
        ("oe", {"na": 1, "nb": 1, "equation_error": 1}, "needs a bound for 'y'"),
        ("eiv", {"na": 1, "nb": 1, "noise": {"y": 1}}, "needs a bound for 'u'"),
        ("fir", {"nb": 0}, "model.nb: expected a whole number, 1 or more"),
        ("fir", {"nb": [1, 2]}, "one for each of the 1 inputs"),
        ("fir", {"nb": 1, "stable": True}, "model.stable: the family fir takes"),
        ("fir", {"nb": 1, "ofset": True}, "Did you mean 'offset'"),
        ("fir", {"nb": 1, "noise": {"y": 1}, "fixed": {"b2": 0}}, "fixed.b2: unknown parameter"),
        ("fir", {"nb": 1, "inputs": "u + v"}, "expected a column's name"),
        ("lure", {"na": 1, "nb": 1, "nk": 0, "degree": 2}, "model.nk"),
        ("narx", {"na": 30, "nb": 30, "degree": 30}, "more than 2,000 parameters"),
        ("wiener", {"na": 1, "nb": 1, "degree": 2, "internal": None, "noise": {"y": 1}}, "a finite range"),
    ],
)
def test_a_bad_model_is_refused(family, keywords, message):
    with pytest.raises(bf.InputError, match=message):
        getattr(bf.models, family)(DATA, **keywords)
