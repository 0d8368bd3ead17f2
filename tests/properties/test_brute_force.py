import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize

import boundfit as bf
from tests.properties.records import first_order, gain_range, inner, outer, record


def feasible_points(data, bounds, free_sets=((),), steps=41):
    """The ends in b for each a of a grid that reaches beyond the outer range."""
    low, high = bounds["a"].outer
    grid = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), steps)
    return np.array([(a, b) for a in grid for free in free_sets for b in gain_range(data, a, 0.1, free)])


def assert_agree(points, bounds, share):
    found, ranges = np.column_stack([points.min(axis=0), points.max(axis=0)]), outer(bounds)
    width = ranges[:, 1] - ranges[:, 0]
    assert bounds.status == "solved"
    assert (ranges[:, 0] <= found[:, 0] + 1e-6 * width).all()
    assert (ranges[:, 1] >= found[:, 1] - 1e-6 * width).all()
    assert (np.abs(found - inner(bounds)).max(axis=1) <= share * width).all()


@pytest.mark.parametrize("seed", range(3))
def test_output_error_bounds(seed):
    data = record(seed)
    bounds = first_order(data).bounds()
    assert_agree(feasible_points(data, bounds), bounds, 0.07)


def test_outliers_in_a_dynamic_model():
    data = record(4, count=12)
    data["y"][6] += 1.5
    bounds = first_order(data, outliers=2).bounds()
    assert_agree(feasible_points(data, bounds, [(6, t) for t in range(12)], steps=21), bounds, 0.15)
    assert [sample.row for sample in bounds.outliers] == [6]


def test_outliers_with_rotated_axes():
    """Deciding a sample once reset the range of the rotated axes, which lost feasible points."""
    data = record(1, count=12, denominator=(1, -1.3, 0.45))
    parameters = {"a": (0.5, 2), "c": (-1, 0), "b": (0, 3)}
    model = "y[t] = a*y[t-1] + c*y[t-2] + b*u[t]"
    bounds = bf.Problem(data, model, parameters=parameters, noise={"y": 0.1}, outliers=1).bounds(gap=0.02)
    assert bounds.status == "solved"
    for t in (0, 3, 7, 11):
        gap = {"u": data["u"], "y": data["y"], "eps": np.where(np.arange(12) == t, 1e3, 0.1)}
        reached = inner(
            bf.Problem(gap, model, parameters=parameters, noise={"y": {"column": "eps"}}).bounds(gap=0.02)
        )
        assert (outer(bounds)[:, 0] <= reached[:, 0] + 1e-7).all()
        assert (outer(bounds)[:, 1] >= reached[:, 1] - 1e-7).all()


def test_a_disconnected_set_in_one_parameter():
    bounds = bf.Problem({"y": [2.0]}, "y = k^3 - 3*k", parameters=["k"], noise={"y": 0.5}).bounds()
    roots = np.concatenate([np.roots([1, 0, -3, -y]) for y in (1.5, 2.5)])
    real = roots[np.abs(roots.imag) < 1e-9].real
    assert bounds.status == "solved"
    assert bounds["k"].inner == pytest.approx((real.min(), real.max()), abs=4e-3)
    assert bounds["k"].outer[0] <= real.min() < real.max() <= bounds["k"].outer[1]


@pytest.mark.parametrize("norm", [1, 2, 3, math.inf])
def test_the_centre_of_a_polygon(norm):
    x, y = np.array([0.0, 1, 2, 4]), np.array([0.1, 0.7, 2.3, 3.9])
    design = np.column_stack([np.ones(4), x])
    corners = [
        np.linalg.solve(design[[i, j]], y[[i, j]] + signs)
        for i, j in itertools.combinations(range(4), 2)
        for signs in itertools.product((-0.5, 0.5), repeat=2)
    ]
    corners = np.array([corner for corner in corners if np.abs(design @ corner - y).max() <= 0.5 + 1e-12])

    def worst(point):
        return np.linalg.norm(corners - point, norm, axis=1).max()

    optimum = minimize(
        worst, corners.mean(axis=0), method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    ).fun
    problem = bf.Problem({"x": x, "y": y}, "y = c + k*x", parameters=["c", "k"], noise={"y": 0.5})
    centre = problem.center(norm=norm, within="anywhere")
    assert centre.status == "solved"
    assert centre.value.lower <= optimum + 1e-9
    assert worst(list(centre.estimate.values())) <= centre.value.upper <= optimum * 1.0011


def test_a_noise_disc_at_each_sample():
    """Each reading is within 0.2 of the line y = k x, in the plane."""
    x, y = np.array([1.0, 2.0, 3.0, -1.5]), np.array([1.1, 1.9, 3.2, -1.4])
    constraints = ["noise(x[t])^2 + noise(y[t])^2 <= 0.04"]
    problem = bf.Problem(
        {"x": x, "y": y}, "y = k*x", parameters={"k": (0, 5)}, noise={"x": 1, "y": 1}, constraints=constraints
    )
    angles, noise_radius = np.arctan(y / x), np.arcsin(0.2 / np.hypot(x, y))
    bounds = problem.bounds()
    assert bounds.status == "solved"
    assert bounds["k"].outer == pytest.approx(
        np.tan([(angles - noise_radius).max(), (angles + noise_radius).min()]), abs=2e-4
    )


def test_a_free_initial_state_under_a_square():
    """Only a split of the first sample's own range can close this gap."""
    random, y = np.random.default_rng(12), np.zeros(30)
    u = random.uniform(-1, 1, 30)
    for t in range(1, 30):
        y[t] = 0.5 * y[t - 1] - 0.2 * y[t - 1] ** 2 + 0.8 * u[t - 1]
    data = {"u": u, "y": y + random.uniform(-0.05, 0.05, 30)}
    model = "y[t] = a*y[t-1] + g*y[t-1]^2 + b*u[t-1]"
    bounds = bf.Problem(data, model, parameters=["a", "g", "b"], noise={"y": 0.05}).bounds(gap=1e-4)
    assert bounds.status == "solved"
    assert (outer(bounds)[:, 0] <= [0.5, -0.2, 0.8]).all()
    assert (outer(bounds)[:, 1] >= [0.5, -0.2, 0.8]).all()


@pytest.mark.parametrize("model", ["y = k*x", "y[t] = k*x[t] + 0.125*(y[t-1] - 2*x[t-1])"])
def test_a_centre_with_outliers_and_a_prior_that_leaves_out_zero(model):
    """Deciding a sample must not empty the box, wherever the unused decision is fixed."""
    data = {"x": np.ones(6), "y": [2.0, 2.3, 1.9, 2.1, 1.6, 2.05]}
    problem = bf.Problem(data, model, parameters={"k": (1, 3)}, noise={"y": 0.3}, outliers=2)
    low, high = problem.bounds()["k"].inner
    centre = problem.center(within="prior")
    assert centre.status == "solved"
    assert centre.value.upper == pytest.approx((high - low) / 2, rel=3e-3)
