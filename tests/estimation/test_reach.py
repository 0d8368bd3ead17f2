"""Many parameters, high orders, many outliers and kinks, against closed forms and other solvers."""

import itertools

import numpy as np
import pytest
from scipy import optimize, signal, spatial

import boundfit as bf


def regression(size, count, spikes=0, seed=0):
    random = np.random.default_rng(seed)
    matrix = random.uniform(-1, 1, (count, size))
    y = matrix.sum(axis=1) + random.uniform(-0.09, 0.09, count)
    y[random.choice(count, spikes, replace=False)] += random.uniform(1, 5, spikes)
    return matrix, y


def static(matrix, y, **keywords):
    inputs = {f"x{k}": column for k, column in enumerate(matrix.T)}
    return bf.models.static(
        inputs | {"y": y}, inputs=list(inputs), offset=False, noise={"y": 0.1}, **keywords
    )


def test_thirty_parameters_have_the_ranges_of_linprog():
    matrix, y = regression(30, 300)
    found, rows = static(matrix, y).bounds(), (np.vstack([matrix, -matrix]), np.append(y, -y) + 0.1)
    assert found.status == "solved"
    for k in (0, 17):
        ends = [
            sign * optimize.linprog(sign * np.eye(30)[k], *rows, bounds=(None, None)).fun for sign in (1, -1)
        ]
        assert found[f"b{k + 1}"].outer == pytest.approx(ends, abs=1e-7)


def test_the_centre_of_a_polytope_is_that_of_its_vertices():
    matrix, y = regression(5, 60)
    rows = np.column_stack([np.vstack([matrix, -matrix]), -np.append(y, -y) - 0.1])
    corners = spatial.HalfspaceIntersection(rows, np.ones(5)).intersections
    inside = {"type": "ineq", "fun": lambda x: x[5] - np.linalg.norm(corners - x[:5], axis=1)}
    radius = optimize.minimize(lambda x: x[5], np.ones(6), constraints=inside, tol=1e-12).fun
    found = static(matrix, y).center()
    assert found.status == "solved"
    assert found.value.lower - 1e-9 <= radius <= found.value.upper + 1e-9
    assert np.linalg.norm(corners - list(found.estimate.values()), axis=1).max() <= found.value.upper


def test_a_centre_that_cannot_be_closed_still_has_an_estimate():
    problem = static(*regression(20, 600))
    corner = np.linalg.norm([np.ptp(each.outer) / 2 for each in problem.bounds().parameters.values()])
    found = problem.center(time_limit=3)
    assert problem.contains(found.estimate)
    assert np.linalg.norm(np.subtract(list(found.estimate.values()), 1)) <= found.value.upper <= 1.3 * corner


@pytest.mark.parametrize("seed", range(3))
def test_outliers_give_the_ranges_of_a_mixed_integer_program(seed):
    matrix, y = regression(3, 40, 4, seed)
    found, big = static(matrix, y, outliers=7).bounds(), 20 * np.eye(40)
    rows = np.block([[matrix, -big], [-matrix, -big], [np.zeros(3), np.ones(40)]])
    keywords = {
        "constraints": optimize.LinearConstraint(rows, ub=[*(y + 0.1), *(0.1 - y), 7]),
        "integrality": [0] * 3 + [1] * 40,
        "bounds": optimize.Bounds([-1] * 3 + [0] * 40, [3] * 3 + [1] * 40),
    }
    low, high = (sign * optimize.milp(sign * np.eye(43)[0], **keywords).fun for sign in (1, -1))
    assert (found.status, len(found.outliers)) == ("solved", 4)
    assert found["b1"].outer == pytest.approx((low, high), abs=3e-3 * (high - low))


def test_a_decay_with_outliers_has_the_hull_of_its_subsets():
    t = np.linspace(0, 4, 7)
    y = 2 * np.exp(-0.7 * t) + [0, 0.01, 0.9, -0.02, 0, 0.02, 0]

    def ranges(rows, **keywords):
        data, priors = {"t": t[rows], "y": y[rows]}, {"a": (0, 5), "k": (0, 3)}
        return bf.Problem(data, "y = a*exp(-k*t)", parameters=priors, noise={"y": 0.05}, **keywords).bounds()

    parts = [ranges(list(rows)) for rows in itertools.combinations([0, 1, 3, 4, 5, 6], 5)]
    found, ends = ranges(slice(None), outliers=2), [end for part in parts for end in part["k"].inner]
    assert found.status == "solved"
    assert found["k"].outer[0] <= min(ends) < max(ends) <= found["k"].outer[1]
    assert np.ptp(found["k"].outer) < 1.01 * np.ptp(ends)


def test_noise_inside_a_kink_is_bounded_in_closed_form():
    data, priors = {"u": [1.0, 3.0], "y": [1.0, 2.0]}, {"b": (0, 5), "k": (0, 5)}
    found = bf.Problem(data, "y = min(b*u, k)", parameters=priors, noise={"u": 0.1, "y": 0.1}).bounds()
    assert found.status == "solved"
    assert found["b"].outer == pytest.approx((0.9 / 1.1, 1.1 / 0.9), abs=1e-3)
    assert found["k"].outer == pytest.approx((1.9, 2.1), abs=1e-3)


def test_a_pole_that_may_fall_on_a_sample_does_not_keep_the_gap_open():
    x = np.linspace(-1, 2, 13)
    data, priors = {"x": x, "y": (1 + 2 * x) / (1 + 0.5 * x)}, dict.fromkeys("abc", (0, 3))
    found = bf.Problem(data, "y = (a + b*x)/(1 + c*x)", parameters=priors, noise={"y": 0.1}).bounds()
    sides = [np.column_stack([x**0, x, -x * (data["y"] + e)]) * np.sign(e) for e in (0.1, -0.1)]
    most = -optimize.linprog([0, 0, -1], np.vstack(sides), np.append(data["y"], -data["y"]) + 0.1).fun
    assert found.status == "solved"
    assert found["c"].outer[1] == pytest.approx(most, abs=2e-4)


def output_error(poles, bound, **keywords):
    random, below = np.random.default_rng(1), np.poly(poles).real
    u, above = random.uniform(-1, 1, 300), random.uniform(-1, 1, len(poles))
    y = signal.lfilter([0, *above], below, u)
    recorded = y + 0.9 * bound * random.uniform(-1, 1, 300)
    recorded[150:151] = keywords.pop("gap", recorded[150])
    problem = bf.models.oe(
        {"u": u, "y": recorded}, na=len(poles), nb=len(poles), noise={"y": bound}, **keywords
    )
    return problem, np.append(below[1:], above), y


POLES = [0.8 * np.exp(0.5j), 0.8 * np.exp(-0.5j), 0.8 * np.exp(2j), 0.8 * np.exp(-2j), -0.7]


@pytest.mark.parametrize(("order", "stable"), [(4, False), (5, True)])
def test_a_high_order_is_solved_by_shooting(order, stable):
    problem, truth, _ = output_error(POLES[:order], 0.005, stable=stable)
    found = problem.bounds(gap=0.05, time_limit=60)
    assert (found.status, found.engines) == ("solved", ("shooting",))
    for each, value in zip(found.parameters.values(), truth, strict=True):
        assert value - 0.05 < each.outer[0] <= value <= each.outer[1] < value + 0.05


def test_a_product_of_squares_is_not_multiplied_out():
    first, second = "(x + z + 1)^2*(19 - 14*x + 3*x^2 - 14*z + 6*x*z + 3*z^2)", "(2*x - 3*z)^2"
    text = f"(1 + {first})*(30 + {second}*(18 - 32*x + 12*x^2 + 48*z - 36*x*z + 27*z^2))"
    found = bf.MinMaxProblem(text, minimize=dict.fromkeys("xz", (-2, 2))).solve(time_limit=30)
    assert found.status == "solved"
    assert found.value.lower <= 3 <= found.value.upper  # Goldstein and Price's function


def test_a_flat_worst_case_is_closed_by_decision_rules():
    game = bf.MinMaxProblem("2 - (3*y - x^3)^2", minimize={"x": (-1, 1)}, maximize={"y": (-1, 1)})
    found = game.solve(gap=1e-6, time_limit=30)
    assert found.status == "solved"
    assert found.value.lower <= 2 <= found.value.upper


def test_two_stages_zoom_in_on_a_fit_in_the_norm_inf():
    data = {"u": [1.0, 2.0, -1.0], "y": [1.2, 1.9, -1.0]}
    problem = bf.Problem(data, "y = k*u", parameters={"k": (-50, 50)}, noise={"u": 0.1})
    best, found = (problem.fit(norm="inf", within="prior", method=each) for each in ("auto", "two-stage"))
    assert best.value.lower <= found.value.upper < 1.2 * best.value.upper
    assert np.ptp(found.value_polynomial.box["k"]) < 2
