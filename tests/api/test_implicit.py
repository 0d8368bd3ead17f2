"""Equations that are not linear in their output, against roots that SciPy finds over a grid of parameters."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

import boundfit as bf

X, NEW = np.linspace(0.2, 2.0, 10), np.array([0.1, 0.9, 2.5])
WOBBLE = np.cos(2.4 * np.arange(40))
PRIOR = {"a": (0.2, 1.5), "b": (0.1, 1.0)}
GRID = np.random.default_rng(0).normal((0.8, 0.5), np.geomspace(1e-3, 0.3, 6000)[:, None]).clip(0.2, 1).T
TRUE, BOUND = (0.8, 0.5), 0.02


def inverse(function, low=-20.0, high=20.0):
    """The y with function(y, a) = w, for arrays of w and a."""
    return np.vectorize(lambda w, a: brentq(lambda y: function(y, a) - w, low, high, xtol=1e-14))


def assert_tight(band, values):
    """The band holds these values of feasible models, one column for each, and is not much wider."""
    low, high = values.min(axis=1), values.max(axis=1)
    assert (band.lower <= low).all()
    assert (high <= band.upper).all()
    assert (band.upper - band.lower <= 1.3 * (band.attained_upper - band.attained_lower)).all()
    assert (band.upper - band.lower <= 2 * (high - low)).all()


MODELS = {
    "log(y) = a + b*x": lambda x, a, b: np.exp(a + b * x),
    "2*log10(y + 1) = a + b*x": lambda x, a, b: 10 ** ((a + b * x) / 2) - 1,
    "1/y = a + b/x": lambda x, a, b: 1 / (a + b / x),
    "sqrt(y) = a + b*x": lambda x, a, b: (a + b * x) ** 2,
    "exp(-y/a) = b*x": lambda x, a, b: -a * np.log(b * x),
    "y^a = b*x": lambda x, a, b: (b * x) ** (1 / a),
    "tanh(y) = a*x/(3 + b*x)": lambda x, a, b: np.arctanh(a * x / (3 + b * x)),
    "log(y/(5 - y)) = a - b*x": lambda x, a, b: 5 / (1 + np.exp(b * x - a)),
    "atan(y) = a - b*x": lambda x, a, b: np.tan(a - b * x),
    "y^3 = a + b*x": lambda x, a, b: np.cbrt(a + b * x),
    "y*exp(a*y) = 9*b*x": lambda x, a, b: lambertw(9 * a * b * x).real / a,
    "y + log(y) = a + b*x": lambda x, a, b: lambertw(np.exp(a + b * x)).real,
    "1/sqrt(y) = log(y) + a - b*x": lambda x, a, b: (2 * lambertw(np.exp((a - b * x) / 2) / 2).real) ** -2.0,
    "a*y + y*abs(y) = 4*b*(x - 1)": lambda x, a, b: (
        np.sign(x - 1) * (np.sqrt(a * a + 16 * b * np.abs(x - 1)) - a) / 2
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_a_band_holds_the_solutions_of_all_feasible_models(model):
    solution = MODELS[model]
    y = solution(X, *TRUE) + 0.7 * BOUND * WOBBLE[: len(X)]
    problem = bf.Problem(model=model, data={"x": X, "y": y}, parameters=PRIOR, noise={"y": BOUND})
    feasible = GRID[:, (np.abs(solution(X[:, None], *GRID) - y[:, None]) <= BOUND).all(axis=0)]
    assert_tight(problem.predict({"x": NEW}, gap=0.1, jobs=1), solution(NEW[:, None], *feasible))
    check = problem.validate(dict(zip("ab", TRUE, strict=True)), {"x": NEW, "y": solution(NEW, *TRUE)})
    assert check.consistent
    assert check.max_error < 1e-12


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e6])
def test_a_diode_in_any_unit_and_far_outside_its_record(unit):
    def current(v, a, b):
        return a - lambertw(1e-3 * 8 * b * np.exp(8 * (v + a * b))).real / (8 * b)

    v, new = np.linspace(0.0, 0.9, 10), np.array([-3.0, 0.5, 5.0])
    i = current(v, *TRUE) + 0.7 * BOUND * WOBBLE[: len(v)]
    problem = bf.Problem(
        model=f"I = {unit}*(a - 0.001*exp(8*(V + b*I/{unit})))",
        data={"V": v, "I": unit * i},
        parameters=PRIOR,
        noise={"I": unit * BOUND},
    )
    feasible = GRID[:, (np.abs(current(v[:, None], *GRID) - i[:, None]) <= BOUND).all(axis=0)]
    assert_tight(problem.predict({"V": new}, gap=0.1, jobs=1), unit * current(new[:, None], *feasible))
    nominal = problem.nominal(gap=0.1, jobs=1)
    errors = current(v, *nominal.estimate.values()) - i
    assert np.abs(errors).max() <= BOUND
    assert nominal.rms_error == pytest.approx(unit * np.sqrt(np.mean(errors**2)))


@pytest.mark.parametrize(
    ("left", "solve"),
    [("log(y)", np.exp), ("y^3 + y", lambda w: inverse(lambda y, _: y**3 + y)(w, 0))],
)
def test_the_equation_error_is_inside_the_inverse(left, solve):
    w = TRUE[0] - TRUE[1] * X + 0.7 * BOUND * WOBBLE[: len(X)]
    keywords = {"parameters": PRIOR, "equation_error": BOUND}
    band = bf.Problem(model=f"{left} = a - b*x", data={"x": X, "y": solve(w)}, **keywords).predict(
        {"x": NEW}, gap=0.1
    )
    plain = bf.Problem(model="w = a - b*x", data={"x": X, "w": w}, **keywords).predict({"x": NEW}, gap=1e-6)
    assert_tight(band, solve(np.column_stack([plain.attained_lower, plain.attained_upper])))
    assert (band.attained_lower >= solve(plain.lower) - 1e-9).all()
    assert (band.attained_upper <= solve(plain.upper) + 1e-9).all()


def test_lags_in_a_simulation_and_one_step_ahead():
    solve, u = inverse(lambda y, c: y + c * y**3), np.sign(WOBBLE[:12] + 0.3)

    def simulate(a, b):
        y = [0 * a]
        for each in u:
            y.append(solve(a * y[-1] + b * each, 0.5))
        return np.array(y[1:])

    y = simulate(*TRUE) + 0.7 * BOUND * WOBBLE[12:24]
    problem = bf.Problem(
        model="y[t] + 0.5*y[t]^3 = a*y[t-1] + b*u[t]",
        data={"u": u, "y": y},
        parameters=PRIOR,
        noise={"y": BOUND},
        initial={"y": 0},
    )
    runs = simulate(*GRID[:, ::6])
    kept = (np.abs(runs - y[:, None]) <= BOUND).all(axis=0)
    assert_tight(problem.predict({"u": u}, gap=0.1, jobs=1), runs[:, kept])
    a, b = GRID[:, ::6][:, kept]
    steps = np.hstack([solve(a * (y[:3, None] + e) + b * u[1:4, None], 0.5) for e in (-BOUND, BOUND)])
    band = problem.predict({"u": u[:4], "y": y[:4]}, gap=0.1, jobs=1)
    assert band.mode == "one-step"
    assert (band.lower[1:] <= steps.min(axis=1)).all()
    assert (steps.max(axis=1) <= band.upper[1:]).all()
    assert band.gap < 0.25


def test_a_loop_of_two_equations_is_the_same_as_one():
    y = lambertw(TRUE[0] * TRUE[1] * X).real / TRUE[0] + 0.7 * BOUND * WOBBLE[: len(X)]
    keywords = {"data": {"x": X, "y": y}, "parameters": PRIOR, "noise": {"y": BOUND}}
    one = bf.Problem(model="y = b*x*exp(-a*y)", **keywords).predict({"x": NEW}, gap=0.1, jobs=1)
    two = bf.Problem(model=["y = b*x*exp(-z)", "z = a*y"], unmeasured={"z": (-9, 9)}, **keywords)
    assert_tight(two.predict({"x": NEW}, gap=0.1, jobs=1), np.c_[one.attained_lower, one.attained_upper])


def test_the_record_or_a_constraint_chooses_among_several_solutions():
    y = -np.sqrt(TRUE[0] + TRUE[1] * X)
    keywords = {"data": {"x": X, "y": y}, "parameters": PRIOR, "noise": {"y": BOUND}}
    problem = bf.Problem(model="y^2 = a + b*x", **keywords)
    assert list(problem.nominal(gap=0.1, jobs=1).estimate.values()) == pytest.approx(TRUE, rel=1e-5)
    with pytest.raises(bf.InputError, match="may have several solutions"):
        problem.predict({"x": NEW})
    band = bf.Problem(model="y^2 = a + b*x", constraints=["y <= 0"], **keywords).predict({"x": NEW}, jobs=1)
    true = -np.sqrt(TRUE[0] + TRUE[1] * NEW)
    assert ((true - 0.1 < band.lower) & (band.lower < true) & (true < band.upper)).all()


@pytest.mark.parametrize(
    ("model", "solved", "unsolved"),
    [
        ("y^3 - 3*y = a*x", 18.0, 1.0),  # three solutions
        ("y*exp(y) = a*x", np.e, -0.2),  # two
        ("y*exp(y) = a*x", np.e, -1.0),  # none
        ("y - 3*sin(y) = a*x", 4 * np.pi, 0.1),  # three, of which Newton's method finds one
        ("sqrt(y) = a*x", 2.0, -2.0),
        ("atan(y) = a*x", 1.0, 2.0),
        ("tanh(y) = a*x", 0.5, 2.0),
    ],
)
def test_a_row_without_exactly_one_solution_has_no_bounds(model, solved, unsolved):
    problem = bf.Problem(
        model=model, data={"x": [0.0], "y": [0.0]}, parameters={"a": (1, 1)}, noise={"y": 0.01}
    )
    band = problem.predict({"x": [unsolved, solved]}, jobs=1)
    assert band.upper[0] == np.inf
    assert model.startswith(("sqrt", "tanh")) or any("exactly one solution" in note for note in band.notes)
    assert np.isnan(band.attained_upper[0])
    assert band.upper[1] - band.lower[1] < 1e-9 or "sin" in model


@pytest.mark.parametrize("left", ["x*log(y)", "x*y", "x*(y + exp(y))"])
def test_a_row_at_which_any_output_solves_the_equation_is_no_contradiction(left):
    x, y = np.append(0.0, X), np.append(7.0, np.full(len(X), 2.0))
    problem = bf.Problem(
        {"x": x, "y": y}, f"{left} = x*exp(a)", parameters={"a": (-5, 5)}, noise={"y": BOUND}
    )
    assert problem.bounds(gap=0.1, jobs=1).status == "solved"


def test_an_outlier_does_not_limit_the_root_at_its_row():
    solve, u, y = inverse(lambda y, c: y + c * np.exp(y)), np.sign(WOBBLE[:12] + 0.3), [0.0]
    for each in u:
        y.append(float(solve(TRUE[0] * y[-1] + TRUE[1] * each, 0.1)))
    problem = bf.Problem(
        {"u": u, "y": np.array(y[1:]) + (np.arange(len(u)) == 5)},
        "y[t] + 0.1*exp(y[t]) = a*y[t-1] + b*u[t]",
        parameters=PRIOR,
        noise={"y": BOUND},
        initial={"y": 0},
        outliers=1,
    )
    low, high = problem.bounds(gap=0.1, jobs=1)["a"].outer
    assert TRUE[0] - 0.1 < low < TRUE[0] < high
    band = problem.predict({"u": u}, gap=0.1, jobs=1)
    assert ((band.lower < y[1:]) & (y[1:] < band.upper)).all()


def test_a_constraint_that_chooses_the_solution_leaves_the_band_attained():
    x = np.linspace(1, 2, 8)
    stated = {"parameters": {"a": (1, 9)}, "noise": {"y": 0.01}, "constraints": "y >= 0"}
    band = bf.Problem({"x": x, "y": 2 * np.sqrt(x)}, "y^2 = a*x", **stated).predict({"x": [4.0]}, gap=0.01)
    assert (band.status, band.notes) == ("solved", ())
    edge = 0.01 / np.sqrt(2)
    np.testing.assert_allclose(np.ravel(band.inner), [4 - 2 * edge, 4 + 2 * edge], atol=3e-4)


@pytest.mark.parametrize(
    ("model", "declared"),
    [
        (["z^3 + z = a*x + v*c*sin(c)", "y = z"], {"unmeasured": {"z": (-2, 2)}}),
        ("y^3 + y = a*x + v*c*sin(c)", {"constraints": ["y >= -2", "y <= 2"]}),
    ],
)
def test_a_root_outside_its_range_is_not_attained(model, declared):
    record = {"x": X, "v": 0 * X, "y": inverse(lambda y, _: y**3 + y)(X, 0)}  # says nothing of c
    prior = {"a": (0.5, 2), "c": (0, 25)}
    problem = bf.Problem(record, model, parameters=prior, noise={"y": BOUND}, **declared)
    band = problem.predict({"x": [30.0], "v": [1.0]}, gap=0.05, time_limit=2, jobs=1)
    assert band.lower[0] < 1.68  # at a = 1 and c = 23.6
    assert band.upper[0] >= 2
    assert not band.attained_upper[0] > 2


@pytest.mark.parametrize("model", ["y^3 + y = a*x", "y^3 + y = exp(a)*x"])
def test_new_data_at_which_no_model_has_a_solution_in_range_are_named(model):
    stated = {"parameters": {"a": (-1, 2)}, "noise": {"y": 0.02}, "constraints": ["y >= 0", "y <= 3"]}
    band = bf.Problem({"x": [2.0, 10.0], "y": [1.0, 2.0]}, model, **stated).predict({"x": [90.0]})
    assert band.status == "empty"
    assert "no feasible model has a solution" in band.notes[-1]
