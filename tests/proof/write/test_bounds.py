"""Each kind of problem gets a certificate that the checker accepts, with ranges known in closed form."""

import math
import os
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import boundfit as bf
from boundfit.proof.write import estimators

LINE = {"x": [1.0, 2.0, 4.0], "y": [2.0, 4.0, 8.0]}
ONE = {"x": [1.0], "y": [2.0]}
FREE, BOXED = {"k": None}, {"k": (-10, 10)}
NAN = math.nan

CASES = {
    "band": (LINE, "y = k*x", {"noise": {"y": 0.4}}, (1.9, 2.1)),
    "one-sided band": (LINE, "y = k*x", {"noise": {"y": (-0.4, 0.0)}}, (2.0, 2.1)),
    "relative": (LINE, "y = k*x", {"noise": {"y": {"relative": 0.1}}}, (1.8, 2.2)),
    "column": ({**LINE, "e": [0.1, 1.0, 1.0]}, "y = k*x", {"noise": {"y": {"column": "e"}}}, (1.9, 2.1)),
    "l2": (LINE, "y = k*x", {"noise": {"y": {"l2": 21**0.5}}}, (1.0, 3.0)),
    "l2 error": (LINE, "y = k*x", {"equation_error": {"l2": 21**0.5}}, (1.0, 3.0)),
    "relative error": (LINE, "y = k*x", {"equation_error": {"relative": 0.1}}, (1.8, 2.2)),
    "no noise": (LINE, "y = k*x", {}, (2.0, 2.0)),
    "noisy input": (ONE, "y = k*x", {"noise": {"x": 0.5, "y": 1.0}}, (2 / 3, 6.0)),
    "quantiser": (
        {"x": [1.0, 2.0], "y": [0, 1]},
        "y = k*x",
        {"noise": {"y": {"thresholds": [1.0], "range": [-9, 9]}}},
        (0.5, 1.0),
    ),
    "missing": ({"x": [1.0, 2.0, 4.0], "y": [2.0, 4.0, NAN]}, "y = k*x", {"noise": {"y": 0.4}}, (1.8, 2.2)),
    "experiments": (
        [{"y": [4.0, 2.0]}, {"y": [10.0, 5.0]}],
        "y = k*y[t-1]",
        {"equation_error": 1},
        (0.4, 0.6),
    ),
    "outlier": ({"y": [1.0, 1.2, 9.0, 1.4]}, "y = k", {"noise": {"y": 0.5}, "outliers": 1}, (0.9, 1.5)),
    "outlier in errors": (
        {"y": [1.0, 1.2, 9.0]},
        "y = k",
        {"equation_error": 0.5, "outliers": 1},
        (0.7, 1.5),
    ),
    "outlier in l2": (
        {"y": [1.0, 1.0, 9.0]},
        "y = k",
        {"noise": {"y": {"l2": 2**0.5}}, "outliers": 1},
        (0, 2),
    ),
    "noise set": (
        {"y": [1.0, 2.0]},
        "y = k",
        {"noise": {"y": 5}, "constraints": "noise(y)^2 + noise(y[t-1])^2 <= 1"},
        (1.0, 2.0),
    ),
    "outlier in a noise set": (
        {"y": [1.0, 1.0, 1.0, 9.0]},
        "y = k",
        {"noise": {"y": 20}, "constraints": "abs(noise(y) + noise(y[t-1])) <= 1", "outliers": 1},
        (0.5, 5.5),
    ),
    "unmeasured": (ONE, "y = k*x + d", {"unmeasured": {"d": (-1, 0.5)}}, (1.5, 3.0)),
    "square": (ONE, "y = k^2*x", {"noise": {"y": 2}}, (-2.0, 2.0)),
    "cube": (ONE, "y = k^3*x", {"noise": {"y": (-6, 1)}}, (1.0, 2.0)),
    "fourth power": (ONE, "y = k^4 + k^2", {"noise": {"y": (-18, 1)}}, (-2.0, 2.0)),
    "abs": (ONE, "y = abs(k - 1)", {"noise": {"y": 1}}, (-2.0, 4.0)),
    "sqrt": (ONE, "y = sqrt(k)", {"equation_error": 1}, (1.0, 9.0)),
    "root of data": (ONE, "y = k*sqrt(2*x)", {"noise": {"y": 1}}, (0.5**0.5, 4.5**0.5)),
    "max": (ONE, "y = max(k*x, -k) + min(x, 0)", {"noise": {"y": 1}}, (-3.0, 3.0)),
    "quotient": (ONE, "y = k/x", {"noise": {"x": 0.5, "y": 1}}, (0.5, 4.5)),
    "exp": (ONE, "y = exp(k*x)", {"noise": {"y": 1}}, (0.0, math.log(3))),
    "log": (ONE, "y = log(k)", {"noise": {"y": (0, 2)}}, (1.0, math.exp(2))),
    "sin": (ONE, "y = 4*sin(k/4)", {"noise": {"y": (-2, 0)}}, (4 * math.pi / 6, 10.0)),
    "cos": (ONE, "y = 4*cos(k)", {"noise": {"y": (-2, 0)}}, (-7 * math.pi / 3, 7 * math.pi / 3)),
    "atan": (ONE, "y = 4*atan(k)/pi", {"noise": {"y": (1, 2)}}, (0.0, 1.0)),
    "tanh of noise": (ONE, "y = 4*tanh(k*x)", {"noise": {"x": 0.5}}, (math.atanh(0.5) / 1.5, math.log(3))),
    "power of 0": (
        {"x": [0.0, 2.0], "y": [0.0, 5.0]},
        "y = x^k",
        {"noise": {"y": 3}, "constraints": "k >= 0.5"},
        (1.0, 3.0),
    ),
    "outlier in exp": (
        {"y": [1.0, 2.0, 9.0]},
        "y = exp(k)",
        {"noise": {"y": 1}, "outliers": 1},
        (0, math.log(2)),
    ),
    "stable": (ONE, "y = k*x", {"noise": {"y": 9}, "constraints": "stable(1, k, 0.5)"}, (-1.5, 1.5)),
    "radius": (
        ONE,
        "y = k*x",
        {"noise": {"y": 9}, "constraints": "stable(1, k, 0.32, radius=0.8)"},
        (-1.2, 1.2),
    ),
    "stable quintic": (
        ONE,
        "y = k*x",
        {"noise": {"y": 9}, "constraints": "stable(1, 0, 0, 0, 0, k)"},
        (-1, 1),
    ),
}


def certified(problem, path, **options):
    result = problem.bounds(certificate=path, jobs=1, **options)
    verified = problem.verify(path)
    assert verified.box == {name: each.outer for name, each in result.parameters.items()}
    return result


WITHOUT_A_PRIOR = [
    "band",
    "l2",
    "no noise",
    "noisy input",
    "outlier",
    "outlier in l2",
    "cube",
    "sqrt",
    "stable",
]


@pytest.mark.parametrize(
    ("case", "prior"), [*((case, (-10, 10)) for case in CASES), *((case, None) for case in WITHOUT_A_PRIOR)]
)
def test_the_proved_range_is_the_true_one(case, prior, tmp_path):
    (data, model, stated, (low, high)), parameters = CASES[case], {"k": prior}
    result = certified(bf.Problem(data, model, parameters=parameters, **stated), tmp_path / "proof.json")
    assert result.status == "solved"
    assert result["k"].outer[0] <= low + 1e-15
    assert result["k"].outer[1] >= high - 1e-15
    assert result["k"].outer == pytest.approx((low, high), abs=1.1e-3 * (high - low) + 1e-8)


def simulate(step, count, noise):
    random = np.random.default_rng(3)
    u, y = random.uniform(-1, 1, count), np.zeros(count)
    u[0] = 0.0
    for t in range(2, count):
        y[t] = step(y[t - 1], y[t - 2], u[t - 1])
    return {"u": u, "y": y + random.uniform(-noise, noise, count)}


@pytest.mark.parametrize(
    ("model", "step", "truth"),
    [
        ("y = a*y[t-1] + c*y[t-2] + b*u[t-1]", lambda y, z, u: 1.3 * y - 0.5 * z + u, (1.3, 1, -0.5)),
        ("y = a*y[t-1] + c*y[t-1]^2 + b*u[t-1]", lambda y, z, u: 0.5 * y - 0.2 * y * y + u, (0.5, 1, -0.2)),
        (
            "y = a*y[t-1] + c*y[t-1]*y[t-2] + b*u[t-1]",
            lambda y, z, u: y * (0.5 - 0.2 * z) + u,
            (0.5, 1, -0.2),
        ),
        ("y = a*y[t-1] + b*(u[t-1] + c*u[t-1]^2)", lambda y, z, u: 0.5 * y + u + 0.3 * u * u, (0.5, 1, 0.3)),
    ],
)
def test_a_dynamic_model_keeps_its_gap_and_its_true_parameters(model, step, truth, tmp_path):
    problem = bf.Problem(
        simulate(step, 14, 0.03), model, parameters=dict.fromkeys("abc", (-3, 3)), noise={"y": 0.03}
    )
    result = certified(problem, tmp_path / "proof.json", gap=0.02)
    assert result.status == "solved"
    for each, value in zip(result.parameters.values(), truth, strict=True):
        assert each.outer[0] <= value <= each.outer[1]
        assert np.abs(np.subtract(each.outer, each.inner)).max() <= 0.02 * (each.outer[1] - each.outer[0])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("noise", [{"y": 0.03}, {"y": {"l2": 0.1}, "u": 0.01}])
def test_the_units_do_not_matter(unit, noise, tmp_path):
    data, found = simulate(lambda y, z, u: 0.5 * y + u, 12, 0.03), []
    for scale in (1, unit):
        scaled = {
            name: {"l2": scale * bound["l2"]} if isinstance(bound, dict) else scale * bound
            for name, bound in noise.items()
        }
        problem = bf.Problem(
            {name: scale * values for name, values in data.items()},
            "y = a*y[t-1] + b*u[t-1]",
            parameters=dict.fromkeys("ab", (-3, 3)),
            noise=scaled,
        )
        found.append(certified(problem, tmp_path / "proof.json"))
        assert found[-1].status == "solved"
    assert found[1]["a"].outer == pytest.approx(found[0]["a"].outer, abs=1e-3)
    assert (tmp_path / "proof.json").stat().st_size < 200_000


def test_an_energy_bound_on_a_signal_that_is_squared(tmp_path):
    data, stated = {"x": [1.0, 1.0], "y": [2.0, 2.0]}, {"noise": {"x": {"l2": 0.5 * 2**0.5}}}
    problem = bf.Problem(data, "y = k*x^2", parameters=BOXED, **stated)
    result = certified(problem, tmp_path / "proof.json")
    assert result.status == "solved"
    assert result["k"].outer == pytest.approx((8 / 9, 8), abs=0.008)
    data = simulate(lambda y, z, u: 0.3 * y - 0.2 * y * y + u, 10, 0.05)
    model, boxes = "y = a*y[t-1] + c*y[t-1]^2 + u[t-1]", dict.fromkeys("ac", (-2, 2))
    problem = bf.Problem(data, model, parameters=boxes, noise={"y": {"l2": 0.2}})
    assert certified(problem, tmp_path / "proof.json").status == "solved"


def test_a_slanted_ellipse_needs_tangents(tmp_path):
    stated = {"noise": {"y": 99}, "constraints": "a^2 + a*b + b^2 <= 3"}
    problem = bf.Problem(ONE, "y = a + b*x", parameters=dict.fromkeys("ab", (-9, 9)), **stated)
    assert certified(problem, tmp_path / "proof.json")["a"].outer == pytest.approx((-2, 2), abs=0.005)


@pytest.mark.parametrize(
    ("model", "stated"),
    [
        ("y = k", {"noise": {"y": 1}}),
        ("y = k", {"noise": {"y": 0.5}, "outliers": 1}),
        ("y = k", {"noise": {"y": {"l2": 4}}}),
        ("y = k*x", {"noise": {"y": 1}, "constraints": "x <= 3"}),
        ("y = k^2*y[t-1]", {"noise": {"y": 0.1}, "constraints": "k^2 <= 1"}),
    ],
)
def test_an_empty_set(model, stated, tmp_path):
    problem, path = bf.Problem(LINE, model, parameters=FREE, **stated), tmp_path / "proof.json"
    assert problem.bounds(certificate=path).status == "empty"
    assert problem.verify(path).claim == "empty"


def test_an_unbounded_set_is_claimed_no_smaller_than_it_is(tmp_path):
    problem = bf.Problem(LINE, "y = (a + b)*x", parameters={"a": None, "b": (0, None)}, noise={"y": 0.4})
    result = certified(problem, tmp_path / "proof.json")
    assert result.status == "unbounded"
    assert result["a"].outer[0] == -math.inf
    assert result["b"].outer == (0, math.inf)


def test_out_of_time_the_ranges_are_those_that_are_proved(tmp_path):
    problem = bf.Problem(LINE, "y = k*x", parameters=BOXED, noise={"y": 0.4})
    result = certified(problem, tmp_path / "proof.json", time_limit=0)
    assert result.status == "limit"
    assert result["k"].outer[0] <= 1.9 < 2.1 <= result["k"].outer[1]


def test_a_false_bound_of_the_solver_is_not_certified(tmp_path, monkeypatch):
    problem, solve = bf.Problem(ONE, "y = abs(k - 1)", parameters=BOXED, noise={"y": 1}), estimators.bounds

    def wrong(*arguments):
        found = solve(*arguments)
        return replace(found, parameters={"k": replace(found["k"], outer=(2.0, 4.0), inner=(2.0, 4.0))})

    monkeypatch.setattr(estimators, "bounds", wrong)
    result = certified(problem, tmp_path / "proof.json")
    assert result.status == "limit"
    assert result["k"].outer[0] <= -2
    assert "could not confirm" in result.notes[-1]


def test_a_false_emptiness_writes_nothing_and_keeps_the_old_file(tmp_path, monkeypatch):
    empty, path = bf.Problem(LINE, "y = k", parameters=BOXED).bounds(), tmp_path / "proof.json"
    path.write_text("old")
    monkeypatch.setattr(estimators, "bounds", lambda *_: empty)
    result = bf.Problem(LINE, "y = k*x", parameters=BOXED, noise={"y": 0.4}).bounds(certificate=path)
    assert "No certificate was written" in result.notes[-1]
    assert path.read_text() == "old"


def test_what_cannot_be_certified_is_refused_before_any_work(tmp_path):
    problem, path = bf.Problem(LINE, "y = k*x", parameters=BOXED, noise={"y": 0.4}), tmp_path / "proof.json"
    with pytest.raises(bf.InputError, match="not the functions"):
        problem.bounds(of="k^2", certificate=path)
    with pytest.raises(bf.InputError, match="needs the method two-stage"):
        problem.center(certificate=path)
    for wrong in (tmp_path, tmp_path / "no" / "proof.json", 3, "a\0b"):
        with pytest.raises(bf.InputError, match="certificate: "):
            problem.bounds(certificate=wrong)
    with pytest.raises(bf.InputError, match="limited to 100,000 samples"):
        bf.Problem({"y": np.zeros(100_001)}, "y = k", parameters=BOXED).bounds(certificate=path)
    assert not path.exists()


def test_a_failed_write_keeps_the_answer_and_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "proof.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    result = bf.Problem(LINE, "y = k*x", parameters=BOXED, noise={"y": 0.4}).bounds(certificate=path)
    assert result.status == "solved"
    assert "No space left" in result.notes[-1]
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "flint", None)
    with pytest.raises(bf.InputError, match="pip install python-flint"):
        runpy.run_path(str(Path(bf.__file__).parent / "proof" / "check" / "exact.py"))
