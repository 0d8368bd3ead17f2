import math

import numpy as np
import pytest

import boundfit as bf

LINE = {"x": [0.0, 1.0, 2.0, 3.0], "y": [1.0, 3.0, 5.0, 7.0]}


def brackets(result, optimum):
    return result.value.lower <= optimum + 1e-9 and optimum - 1e-9 <= result.value.upper


def test_a_constant_objective():
    result = bf.MinMaxProblem("3", minimize={"x": (-1, 1)}).solve()
    assert (result.status, result.value.upper) == ("solved", pytest.approx(3))


def test_a_circle_of_minimisers():
    result = bf.MinMaxProblem("(x^2 + y^2 - 1)^2 + 1", minimize={"x": (-2, 2), "y": (-2, 2)}).solve()
    assert result.status == "solved"
    assert brackets(result, 1)
    assert all(math.hypot(*point.values()) == pytest.approx(1, abs=0.02) for point in result.minimizers)


def test_a_sphere_of_minimisers_is_settled_by_moments():
    box = dict.fromkeys("wxyz", (-2, 2))
    result = bf.MinMaxProblem("(w^2 + x^2 + y^2 + z^2 - 1)^2 + 1", minimize=box).solve(time_limit=120)
    assert result.status == "solved"
    assert brackets(result, 1)


def test_redundant_equalities():
    constraints = ["x + y = 1", "2*x + 2*y = 2", "x^2 + x*y = x"]
    result = bf.MinMaxProblem(
        "x^2 + y^2", minimize={"x": (-3, 3), "y": (-3, 3)}, constraints=constraints
    ).solve()
    assert result.status == "solved"
    assert brackets(result, 0.5)


def test_motzkin_with_no_box_claims_nothing_false():
    result = bf.MinMaxProblem("x^4*y^2 + x^2*y^4 - 3*x^2*y^2 + 1", minimize=["x", "y"]).solve()
    assert result.status in ("solved", "limit")
    assert brackets(result, 0)
    assert result.value.upper < 1e-6


@pytest.mark.parametrize(
    ("data", "model", "loose"),
    [
        ({"x": [2.0], "y": [1.0]}, "y = c + k*x", {"c", "k"}),  # fewer samples than parameters
        ({"x": [2.0] * 5, "y": [1.0] * 5}, "y = c + k*x", {"c", "k"}),  # a constant input
        (LINE, "y = c*k*x + 1", {"c", "k"}),  # only a product is determined
    ],
)
def test_what_the_data_cannot_determine_is_named(data, model, loose):
    bounds = bf.Problem(data, model, parameters=["c", "k"], noise={"y": 0.1}).bounds()
    assert bounds.status == "unbounded"
    assert set(bounds.undetermined) == loose


@pytest.mark.parametrize(("prior", "status"), [((-4, 7), "solved"), (None, "unbounded")])
def test_an_unused_parameter(prior, status):
    bounds = bf.Problem(
        LINE, "y = c + k*x", parameters={"c": None, "k": None, "spare": prior}, noise={"y": 0.3}
    ).bounds()
    assert bounds.status == status
    assert bounds["spare"].outer == (prior or (-math.inf, math.inf))
    assert bounds["k"].outer == pytest.approx((1.8, 2.2))


def test_zero_noise_gives_a_point_even_where_a_parameter_is_zero():
    problem = bf.Problem(LINE, "y = c + k*x + q*x^2", parameters=["c", "k", "q"])
    bounds, centre = problem.bounds(), problem.center()
    assert bounds.status == centre.status == "solved"
    for name, value in {"c": 1, "k": 2, "q": 0}.items():
        assert value - 1e-9 < bounds[name].outer[0] <= value <= bounds[name].outer[1] < value + 1e-9


def test_noise_on_its_bounds_can_leave_a_single_point():
    data = {"x": LINE["x"], "y": np.add(LINE["y"], [0.25, -0.25, 0.25, -0.25])}
    bounds = bf.Problem(data, "y = c + k*x", parameters=["c", "k"], noise={"y": 0.25}).bounds()
    assert bounds.status == "solved"
    assert 2 - 1e-9 < bounds["k"].outer[0] <= 2 <= bounds["k"].outer[1] < 2 + 1e-9
    assert (
        bf.Problem(data, "y = c + k*x", parameters=["c", "k"], noise={"y": 0.249999}).bounds().status
        == "empty"
    )


def test_a_function_of_a_parameter_with_no_prior():
    bounds = bf.Problem({"y": [2.0]}, "y = sqrt(k)", parameters=["k"], noise={"y": 1}).bounds()
    assert bounds.status == "solved"
    assert bounds["k"].outer == pytest.approx((1, 9))


def test_the_two_stage_centre_of_a_single_point_has_the_lower_bound_zero():
    data = {"x": np.add(LINE["x"], 0.125), "y": np.multiply(LINE["y"], 2.0**23)}
    centre = bf.Problem(data, "y = c + k*x", parameters=["c", "k"]).center(method="two-stage", order=1)
    assert centre.value.lower == 0 < centre.value.upper < 1e-3
