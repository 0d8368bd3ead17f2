import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import lfilter
from scipy.spatial import ConvexHull

import boundfit as bf


def regression(size, count=60, offset=0.0):
    rng = np.random.default_rng(size)
    x = rng.uniform(-1, 1, (count, size)) + offset
    data = {f"x{k}": x[:, k] for k in range(size)} | {"y": x.sum(axis=1) + rng.uniform(-0.1, 0.1, count)}
    model = "y = " + " + ".join(f"p{k}*x{k}" for k in range(size))
    problem = bf.Problem(data, model, parameters=[f"p{k}" for k in range(size)], noise={"y": 0.12})
    return problem, np.vstack([x, -x]), np.append(data["y"], -data["y"]) + 0.12


def support(matrix, limits, direction):
    found = linprog(-direction, matrix, limits, bounds=(None, None))
    return np.inf if found.status == 3 else -found.fun


@pytest.mark.parametrize("size", [1, 2, 4, 7])
def test_a_linear_set_is_given_exactly_and_with_no_row_to_spare(size):
    problem, matrix, limits = regression(size)
    found = problem.polytope()
    assert (found.status, found.exact, found.names) == ("solved", True, problem.parameters)
    assert (found.vertices is None) == (size > 6)
    for direction in np.random.default_rng(0).normal(size=(8, size)):
        expected = support(matrix, limits, direction)
        assert support(found.A, found.b, direction) == pytest.approx(expected, abs=1e-8)
        assert size > 6 or expected - 1e-12 <= (found.vertices @ direction).max() <= expected + 1e-7
    for k, row in enumerate(found.A):
        assert support(np.delete(found.A, k, 0), np.delete(found.b, k), row) > found.b[k] + 1e-10


def test_the_vertices_are_those_of_brute_force():
    problem, matrix, limits = regression(2, 20, offset=100.0)
    pairs = [list(pair) for pair in itertools.combinations(range(40), 2) if pair[1] - pair[0] != 20]
    corners = np.array([np.linalg.solve(matrix[pair], limits[pair]) for pair in pairs])
    corners = corners[(corners @ matrix.T <= limits + 1e-9).all(axis=1)]
    found = problem.polytope().vertices
    np.testing.assert_allclose(found[found[:, 0].argsort()], corners[corners[:, 0].argsort()], atol=1e-7)


def test_priors_and_linear_constraints_are_faces():
    keywords = {"parameters": {"c": (0, 9), "k": None}, "constraints": "c + k <= 1", "noise": {"y": 0.5}}
    found = bf.Problem({"x": [0, 1], "y": [0, 1]}, "y = c + k*x", **keywords).polytope()
    assert found.exact
    assert sorted(map(tuple, found.vertices.round(7) + 0.0)) == [(0, 0.5), (0, 1), (0.5, 0), (0.5, 0.5)]


def test_the_vertices_of_a_single_point_surround_it():
    found = bf.Problem({"x": [1, 2, 3], "y": [3, 5, 7]}, "y = c + k*x", parameters=["c", "k"]).polytope()
    assert (found.vertices.min(axis=0) <= [1, 2]).all()
    assert (found.vertices.max(axis=0) >= [1, 2]).all()
    assert np.ptp(found.vertices, axis=0).max() < 1e-9


def test_a_curved_set_gets_a_tight_outer_polytope():
    rng = np.random.default_rng(1)
    u = rng.uniform(-1, 1, 40)
    y = lfilter([0, 1], [1, -0.8], u) + rng.uniform(-0.1, 0.1, 40)
    keywords = {"parameters": {"a": (0, 1), "b": (0, 2)}, "noise": {"y": 0.2}, "initial": {"y": 0, "u": 0}}
    found = bf.Problem({"u": u, "y": y}, "y[t] = a*y[t-1] + b*u[t-1]", **keywords).polytope(gap=0.01)
    low, high = found.vertices.min(axis=0), found.vertices.max(axis=0)
    inside = [
        (a, b)
        for a in np.linspace(low[0] - 0.01, high[0] + 0.01, 300)
        for unit in [lfilter([0, 1], [1, -a], u)]
        for b in np.linspace(low[1] - 0.02, high[1] + 0.02, 200)
        if np.abs(b * unit - y).max() <= 0.2
    ]
    assert (found.status, found.exact) == ("solved", False)
    assert (np.array(inside) @ found.A.T <= found.b).all()
    assert ConvexHull(found.vertices).volume < 1.15 * ConvexHull(inside).volume


@pytest.mark.parametrize(("y", "status"), [([0, 5], "empty"), ([0, 0], "unbounded")])
def test_no_rows_are_given_without_a_bounded_set(y, status, tmp_path):
    found = bf.Problem({"x": [1, 1], "y": y}, "y = c + k*x", parameters=["c", "k"], noise={"y": 1}).polytope()
    bf.save(found, tmp_path / "saved.json")
    assert (found.status, found.vertices) == (status, None)
    assert bf.load_result(tmp_path / "saved.json").A.shape == found.A.shape == (0, 2)
