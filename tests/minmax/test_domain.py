"""Estimates keep the objective defined, and a value polynomial holds on the domain that it states."""

import itertools
import json
from fractions import Fraction
from math import inf, sqrt

import numpy as np
import pytest

import boundfit as bf
from boundfit.report.description import describe

METHODS = pytest.mark.parametrize("method", ["auto", "two-stage"])
UNIT, BOTH = (0, 1), (-1, 1)
HEAD = np.array([2.0, 3.0, 5.0, 8.0])
FLOW = {"h": HEAD, "q": np.array([0.0, 3.1, 5.2, 7.3])}  # best fitted with the crest at the lowest head


def game(objective, minimize, maximize, inner=(), outer=()):
    keys = {"inner_constraints": list(inner), "constraints": list(outer)}
    return bf.MinMaxProblem(objective, minimize=minimize, maximize=maximize, **keys)


def weir(noise=0.125):
    return bf.Problem(FLOW, "q = k*sqrt(h - c)", parameters={"k": (1, 6), "c": (0, 7)}, noise={"h": noise})


def weir_error(k, c, reach=0.125):
    ends = np.array([HEAD - reach, HEAD + reach])
    return np.linalg.norm(abs(FLOW["q"] - k * np.sqrt(ends - c)).max(axis=0))


@METHODS
def test_a_fit_is_defined_for_every_noise(method):
    found = weir().fit(within="prior", method=method, gap=0.01)
    assert found.estimate["c"] <= 1.875
    assert found.value.lower <= min(weir_error(k, 1.875) for k in np.linspace(2, 4, 200))
    assert weir_error(**found.estimate) <= found.value.upper < inf


@METHODS
def test_a_fit_is_not_taken_where_its_constraints_leave_no_noise(method):
    keys = {"parameters": {"k": (1, 2), "c": (0, 7)}, "noise": {"h": 0.125}, "constraints": "h >= c"}
    found = bf.Problem(FLOW, "q = k*(h - c)", **keys).fit(within="prior", method=method, gap=0.05)
    k, c = found.estimate.values()
    ends = np.array([np.maximum(HEAD - 0.125, c), HEAD + 0.125])
    assert c <= 2.125 + 1e-8
    assert np.linalg.norm(abs(FLOW["q"] - k * (ends - c)).max(axis=0)) <= found.value.upper < 5


def test_a_fit_is_defined_for_every_noise_in_a_ball():
    found = weir({"l2": 0.125}).fit(within="prior", method="two-stage", order=1)
    assert found.status == "limit"
    assert found.estimate["c"] <= 1.875


@METHODS
@pytest.mark.parametrize(
    ("problem", "least", "value"),
    [
        (game("sqrt(x - y) + x", {"x": (0, 3)}, {"y": (0, 0.7)}), Fraction(7, 10), 0.7 + sqrt(0.7)),
        (game("sqrt(3*x - 0.1) + x + y", {"x": (0, 3)}, {"y": UNIT}), Fraction(1, 30), 31 / 30),
        (game("sqrt(x + y^2 - y) + x", {"x": (0, 3)}, {"y": UNIT}), Fraction(1, 4), 0.75),
        (game("sqrt(1 - abs(x - y)) + x", {"x": (-3, 3)}, {"y": UNIT}), 0, 1),
        (
            game("sqrt(x - y - z) + x", {"x": (0, 3)}, {"y": BOTH, "z": BOTH}, ["y^2 + z^2 <= 0.5"]),
            1,
            1 + sqrt(2),
        ),
    ],
)
def test_an_optimum_at_the_edge_of_the_domain_is_met_from_inside(problem, least, value, method):
    found = problem.solve(method=method)
    assert all(Fraction(point["x"]) >= least for point in (found.estimate, *found.minimizers))
    assert found.value.lower <= value <= found.value.upper < inf
    assert found.status == "solved" or method == "two-stage"


def test_a_set_that_moves_gives_a_defined_estimate():
    found = game("sqrt(2*x - y - 1) + x", {"x": (0, 3)}, {"y": (0, 5)}, ["y <= x"]).solve()
    assert found.estimate["x"] >= 1
    assert found.value.lower <= 2 <= found.value.upper < 2.01


def test_a_root_that_the_inner_constraints_keep_defined_restricts_no_estimate(tmp_path):
    problem = game("sqrt(1 - x^2 - y^2) - x", {"x": (-0.6, 0.6)}, {"y": BOTH}, ["x^2 + y^2 <= 1"])
    assert problem.solve().value.upper == pytest.approx(0.2, rel=1e-3)
    found = problem.solve(method="two-stage", certificate=tmp_path / "proof.json")
    assert problem.verify(tmp_path / "proof.json").estimate == found.estimate
    assert found.to_dict()["two_stage"]["inner_constraints"] == ["x^2 + y^2 <= 1"]


@METHODS
def test_if_no_estimate_is_defined_a_note_says_why(method):
    found = game("sqrt(x - y)", {"x": UNIT}, {"y": (0, 2)}).solve(method=method)
    assert found.status == "empty"
    assert "x - y >= 0" in found.notes[0]


@pytest.mark.parametrize(
    ("objective", "outer", "worst"),
    [
        ("y/(a + b) + a^2 + 2*b^2", "a + b >= 0.4", lambda a, b, y: y / (a + b) + a * a + 2 * b * b),
        ("1/(a - b + y) + a", "a^3 >= b + 0.1", lambda a, b, y: 1 / (a - b + y) + a),
        ("y*sqrt(a - b) - b", "a <= 1", lambda a, b, y: y * np.sqrt(a - b) - b),
        ("sqrt(a + b - y) + a", "a <= 1", lambda a, b, y: np.sqrt(a + b - y) + a),
    ],
)
def test_the_polynomial_holds_on_its_stated_domain(objective, outer, worst, tmp_path):
    found = game(objective, {"a": UNIT, "b": UNIT}, {"y": UNIT}, outer=[outer]).solve(method="two-stage")
    stated, y, inside = found.to_dict()["two_stage"], np.linspace(0, 1, 9), 0
    for a, b in itertools.product(*(np.linspace(*ends, 14) for ends in stated["box"].values())):
        if all(np.all(eval(text, {"a": a, "b": b, "y": y})) for text in stated["constraints"]):
            assert found.value_polynomial(a=a, b=b) >= worst(a, b, y).max() - 1e-9
            inside += 1
    assert 20 < inside < 14 * 14
    assert all(any(text in str(line) for line in describe(found)) for text in stated["constraints"])
    bf.save(found, tmp_path / "result.json")
    assert bf.load_result(tmp_path / "result.json").value_polynomial == found.value_polynomial


def test_a_range_learnt_from_the_model_is_stated():
    data = {"u": [1.0, 2.0], "y": [0.5, 1.0], "v": [2.0, 2.1]}
    problem = bf.Problem(data, ["y = u/k", "v = k"], parameters={"k": (-5, 5)}, noise={"y": 0.1, "v": 0.2})
    assert [text[:4] for text in problem.fit(method="two-stage").value_polynomial.constraints][:1] == ["k >="]


def test_a_function_of_an_unbounded_parameter_does_not_make_a_fit_unbounded():
    problem = bf.Problem(FLOW, "q = sqrt(g)*h", parameters={"g": (0, inf)}, noise={"h": 0.1})
    found = problem.fit(within="prior", method="two-stage")
    worst = np.linalg.norm(
        abs(FLOW["q"] - sqrt(found.estimate["g"]) * HEAD) + 0.1 * sqrt(found.estimate["g"])
    )
    assert worst <= found.value.upper < 1.2 * problem.fit(within="prior").value.upper


@pytest.mark.parametrize("kind", ["fit", "solve"])
def test_the_checker_rejects_an_estimate_that_is_undefined_in_some_case(kind, tmp_path):
    path, fit = tmp_path / "proof.json", kind == "fit"
    problem = weir() if fit else game("sqrt(k - c - y) - c", {"k": (1, 3), "c": (0, 2)}, {"y": UNIT})
    found = getattr(problem, kind)(
        method="two-stage", certificate=path, **({"within": "prior"} if fit else {})
    )
    assert problem.verify(path).estimate == found.estimate
    document = json.loads(path.read_text())
    corner = {"k": document["box"]["k"][0], "c": document["box"]["c"][1]}
    path.write_text(json.dumps({**document, "estimate": corner, "upper": 1e6}))
    with pytest.raises(bf.RejectedError, match="not shown to be defined"):
        problem.verify(path)


def test_a_fit_refuses_a_quantised_left_side():
    noise = {"y": {"thresholds": [10, 20], "range": [0, 30]}}
    problem = bf.Problem({"u": [1.0, 2.0, 3.0], "y": [0, 1, 2]}, "y = k*u", parameters=["k"], noise=noise)
    with pytest.raises(bf.InputError, match="quantised"):
        problem.fit()
    assert problem.center().estimate["k"] == pytest.approx(25 / 3, rel=1e-2)
