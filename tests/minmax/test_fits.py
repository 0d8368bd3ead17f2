"""Robust fits against brute force and closed forms."""

import itertools
import threading
from math import inf

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import boundfit as bf
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.programs import fit_problem
from boundfit.minmax.solve import solve_minmax
from boundfit.search.control import Control

NORMS = [1, 2, 3, inf]
RANDOM = np.random.default_rng(5)
U = RANDOM.uniform(0.5, 2.0, 7)
V = RANDOM.uniform(-1.0, 1.0, 7)
Y = 1.5 * U - V + RANDOM.uniform(-0.2, 0.2, 7)
DATA = {"u": U, "v": V, "y": Y}
A, AB = {"a": (-4, 4)}, {"a": (-4, 4), "b": (-4, 4)}


def largest(errors, norm):
    return np.linalg.norm(errors, norm, axis=-1).max()


def every(values, count):
    return np.array(list(itertools.product(values, repeat=count)))


def check(found, worst, *, status="solved", accuracy=1e-9):
    """`worst` gives the true worst case, or falls short of it by the share `accuracy` at most."""
    point = np.array(list(found.estimate.values()))
    steps = 0.05 * np.vstack([np.zeros(len(point)), np.eye(len(point))])
    options = {"initial_simplex": point + steps, "xatol": 1e-6, "fatol": 1e-8}
    least = minimize(lambda p: worst(*p), point, method="Nelder-Mead", options=options).fun
    assert worst(*point) <= found.value.upper
    assert found.value.lower <= least * (1 + accuracy)
    assert status is None or found.status == status
    if found.status == "solved":
        assert found.value.upper <= least * (1 + 1.01e-3 + accuracy)


def fit(model, norm=2, data=DATA, **options):
    return bf.Problem(data, model, **options).fit(norm=norm, within="prior")


@pytest.mark.parametrize("norm", NORMS)
def test_noise_that_rows_own(norm):
    found = fit("y = a*u + a*b*v", norm, parameters=AB, noise={"u": 0.1, "v": (0.0, 0.2)})

    def worst(a, b):
        return largest(abs(Y - a * U - a * b * (V - 0.1)) + 0.1 * abs(a) + 0.1 * abs(a * b), norm)

    check(found, worst)


def test_a_slope_whose_sign_changes_between_rows():
    found = fit("y = (a + b*v)*u", parameters=AB, noise={"u": 0.3})
    check(found, lambda a, b: largest(abs(Y - (a + b * V) * U) + 0.3 * abs(a + b * V), 2))


@pytest.mark.parametrize("norm", NORMS)
def test_shared_noise(norm):
    found = fit("y[t] = a*u[t] + b*u[t-2] - v[t]", norm, parameters=AB, noise={"u": 0.1})
    true = U + every([-0.1, 0.1], 7)
    check(found, lambda a, b: largest(Y[2:] - a * true[:, 2:] - b * true[:, :-2] + V[2:], norm))


def test_noise_shared_between_equations_and_owned_noise_together():
    found = fit(["y = a*u - v", "y[t] = b*u[t-1]"], parameters=AB, noise={"u": 0.1, "v": 0.05})
    true = U + every([-0.1, 0.1], 7)

    def worst(a, b):
        return largest(np.hstack([abs(Y - a * true + V) + 0.05, Y[1:] - b * true[:, :-1]]), 2)

    check(found, worst)


@pytest.mark.parametrize("norm", NORMS)
def test_nonlinear_noise_whose_worst_case_is_inside_its_range(norm):
    found = fit("y = a*v^2 + b*u", norm, parameters=AB, noise={"v": 0.6})
    squares = np.array([np.maximum(abs(V) - 0.6, 0), abs(V) + 0.6]) ** 2
    check(found, lambda a, b: largest(abs(Y - a * squares - b * U).max(axis=0), norm))


def test_nonlinear_noise_along_a_chain():
    data = {"v": V[:4], "y": Y[:4]}
    found = fit("y[t] = a*v[t]^2*v[t-1] + 1", data=data, parameters=A, noise={"v": 0.5})
    true = V[:4] + every(np.linspace(-0.5, 0.5, 11), 4)
    products = true[:, 1:] ** 2 * true[:, :-1]
    check(found, lambda a: largest(Y[1:4] - 1 - a * products, 2), accuracy=1e-3)


@pytest.mark.parametrize("norm", [1, 2, inf])
def test_a_ball_on_a_static_regressor(norm):
    found = fit("y = a*u + b*v", norm, parameters=AB, noise={"u": {"l2": 0.3}})
    reach = 0.3 * (np.sqrt(7) if norm == 1 else 1)
    check(found, lambda a, b: largest(Y - a * U - b * V, norm) + reach * abs(a))


def sphere(count):
    turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, count), np.linspace(0, np.pi, count))
    return np.column_stack(
        [(np.sin(tilt) * f(turn)).ravel() for f in (np.sin, np.cos)] + [np.cos(tilt).ravel()]
    )


@pytest.mark.parametrize(("norm", "status"), [(1, None), (2, "solved"), (3, None), (inf, "solved")])
def test_a_ball_shared_between_samples(norm, status):
    data = {"u": U[:3], "y": Y[:3]}
    found = fit("y[t] = a*u[t] + 0.7*u[t-1]", norm, data, parameters=A, noise={"u": {"l2": 0.3}})
    true = U[:3] + 0.3 * sphere(150)
    check(
        found,
        lambda a: largest(Y[1:3] - a * true[:, 1:] - 0.7 * true[:, :-1], norm),
        status=status,
        accuracy=1e-3,
    )


def test_two_balls_and_a_ball_with_a_box():
    found = fit("y = a*u + b*v", parameters=AB, noise={"u": {"l2": 0.3}, "v": {"l2": 0.2}})
    check(found, lambda a, b: largest(Y - a * U - b * V, 2) + 0.3 * abs(a) + 0.2 * abs(b))
    found = fit("y = a*u + b*v", parameters=AB, noise={"u": {"l2": 0.3}, "v": 0.1})
    check(found, lambda a, b: largest(abs(Y - a * U - b * V) + 0.1 * abs(b), 2) + 0.3 * abs(a))


@pytest.mark.parametrize("norm", [2, 3, inf])
def test_a_disc_of_noise_at_each_sample(norm):
    disc = ["noise(u)^2 + noise(v)^2 <= 0.01"]
    found = fit("y = a*u + b*v", norm, parameters=AB, noise={"u": 0.1, "v": 0.1}, constraints=disc)
    check(found, lambda a, b: largest(abs(Y - a * U - b * V) + 0.1 * np.hypot(a, b), norm), accuracy=1e-7)


def test_noise_whose_steps_are_bounded():
    data, slow = {"u": U[:5], "y": Y[:5]}, ["abs(noise(u[t]) - noise(u[t-1])) <= 0.1"]
    found = fit("y = a*u", data=data, parameters=A, noise={"u": 0.1}, constraints=slow)
    noise = every([-0.1, 0.0, 0.1], 5)  # holds the polytope's vertices
    true = U[:5] + noise[(abs(np.diff(noise)) <= 0.1).all(axis=1)]
    check(found, lambda a: largest(Y[:5] - a * true, 2), accuracy=1e-7)


@pytest.mark.parametrize("norm", [2, inf])
def test_functions_of_the_noise_and_of_the_parameters(norm):
    found = fit(
        "y = sqrt(u)/a + b*abs(v)", norm, parameters={"a": (0.1, 4), "b": (-4, 4)}, noise={"u": 0.1, "v": 0.5}
    )
    roots = np.sqrt([U - 0.1, U + 0.1])[:, None]
    sizes = np.array([np.maximum(abs(V) - 0.5, 0), abs(V) + 0.5])
    check(found, lambda a, b: largest(abs(Y - roots / a - b * sizes).max(axis=(0, 1)), norm))


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_parameter_inside_a_function_of_a_signal(noise):
    data = {"u": U, "y": 3 * U / (1 + U) + 0.1 * V}
    found = fit("y = 3*u/(a + u)", data=data, parameters={"a": (0.1, 4)}, noise={"u": noise})
    ends = np.array([U - noise, U + noise])
    check(found, lambda a: largest(abs(data["y"] - 3 * ends / (a + ends)).max(axis=0), 2))


@pytest.mark.parametrize("norm", NORMS)
def test_an_estimate_that_must_explain_every_sample(norm):
    data = {"u": U, "v": V, "y": 1.5 * U - V + 0.25 * np.cos(np.arange(7))}
    found = bf.Problem(data, "y = a*u + b*v", parameters=AB, noise={"u": 0.1, "v": 0.05, "y": 0.06}).fit(
        norm=norm
    )
    a, b = np.meshgrid(np.linspace(1.3, 1.8, 601), np.linspace(-1.4, -0.6, 601))
    errors = abs(data["y"] - a[..., None] * U - b[..., None] * V)
    reach = 0.1 * abs(a) + 0.05 * abs(b)
    least = np.linalg.norm(errors + reach[..., None], norm, axis=-1)[
        errors.max(axis=-1) <= reach + 0.06
    ].min()
    assert found.status == "solved"
    assert found.value.lower <= least
    assert found.value.upper == pytest.approx(least, rel=4e-3)


def test_a_reduced_order_model():
    problem = bf.Problem(DATA, "y[t] = a*u[t] + b*u[t-1] - v[t]", parameters=AB, noise={"u": 0.1})
    found = problem.fit(within="prior", subject_to=["b = 0"])
    best = minimize_scalar(lambda a: largest(abs(Y - a * U + V)[1:] + 0.1 * abs(a), 2), (1, 2), tol=1e-12)
    assert found.status == "solved"
    assert found.estimate["b"] == pytest.approx(0, abs=1e-9)
    assert found.value.lower <= best.fun <= found.value.upper * (1 + 1e-9)


@pytest.mark.parametrize(("output", "gain"), [(1e-9, 1e6), (1e9, 1e-6)])
@pytest.mark.parametrize("bound", [lambda size: size, lambda size: {"l2": size}])
def test_units_change_nothing_else(output, gain, bound):
    model, free = "y[t] = a*u[t] + b*u[t-1]", dict.fromkeys("ab")
    plain = fit(model, parameters=free, noise={"u": bound(0.1)})
    data = {"u": U * output / gain, "y": Y * output}
    scaled = fit(model, data=data, parameters=free, noise={"u": bound(0.1 * output / gain)})
    assert scaled.status == plain.status == "solved"
    assert scaled.value.upper / output == pytest.approx(plain.value.upper, rel=1e-3)


def test_a_chain_too_wide_for_exact_tables_keeps_valid_bounds():
    random = np.random.default_rng(1)
    u, y = random.uniform(-1, 1, (2, 60))
    model = "y[t] = a*(" + " + ".join(f"u[t-{lag}]" for lag in range(25)) + ") + 3"
    found = fit(model, data={"u": u, "y": y}, parameters={"a": (0.1, 1)}, noise={"u": 0.01})
    errors = y[24:] - 3 - 0.1 * np.convolve(u + 0.01, np.ones(25), "valid")  # all negative
    assert found.value.lower <= np.linalg.norm(errors) * (1 + 1e-9)
    assert np.linalg.norm(errors) <= found.value.upper <= 1.01 * found.value.lower


def test_a_signal_without_a_range_is_refused():
    with pytest.raises(InputError, match="no finite range"):
        fit("y = a*u + d", parameters=A, unmeasured={"d": None})


def test_noise_constraints_that_nothing_meets():
    assert fit("y = a*u", parameters=A, noise={"u": 0.1}, constraints=["noise(u) >= 0.2"]).status == "empty"


@pytest.mark.parametrize(
    ("right", "function"),
    [
        ("a*u^2", lambda a, u: a * u**2),
        ("a*sqrt(u)", lambda a, u: a * np.sqrt(u)),
        ("u/(a + 5 + u)", lambda a, u: u / (a + 5 + u)),
    ],
)
def test_bounds_hold_when_stopped_at_once(right, function):
    problem = bf.Problem(DATA, f"y = {right}", parameters=A, noise={"u": 0.1})
    stated, stop = fit_problem(problem._statement, Control(), norm=2, within="prior"), threading.Event()
    stop.set()
    found = solve_minmax(stated, Control(stop=stop))

    def worst(a):
        return largest(abs(Y - function(a, np.array([U - 0.1, U + 0.1]))).max(axis=0), 2)

    assert found.lower <= min(map(worst, np.linspace(-4, 4, 801)))
    assert found.incumbent is None or worst(found.incumbent.point[0]) <= found.upper
