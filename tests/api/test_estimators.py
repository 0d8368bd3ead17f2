"""The estimators from end to end, against closed forms and brute force."""

import math
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import boundfit as bf

EXAMPLES = Path(__file__).parents[2] / "examples"
RUN = {"jobs": 1, "time_limit": 120}  # room for the first compilation


def check_bounds(result, **expected):
    assert result.status == "solved"
    for name, (low, high) in expected.items():
        slack = 1e-7 * (high - low)
        assert result[name].outer[0] - slack <= low <= high <= result[name].outer[1] + slack
        assert result[name].outer + result[name].inner == pytest.approx(
            (low, high) * 2, abs=2e-3 * (high - low)
        )


def check_value(result, value):
    slack = 1e-6 * max(abs(value), 1)
    assert result.status == "solved"
    assert result.value.lower - slack <= value <= result.value.upper + slack
    assert result.value.upper == pytest.approx(value, rel=2e-3, abs=1e-4)


def level(values, **keys):
    return bf.Problem({"y": values}, "y = c", parameters=["c"], **keys)


def test_bounds_come_with_the_noise_that_attains_them():
    data = {"x": np.array([1.0, np.nan, 2.0]), "y": np.array([2.0, 7.0, 4.0])}
    problem = bf.Problem(data, "y = k*x", parameters=["k"], noise={"x": 0.1, "y": 0.2}, equation_error=0.1)
    result = problem.bounds(**RUN)
    check_bounds(result, k=(3.7 / 2.1, 4.3 / 1.9))
    point = result["k"].highest
    assert point.noise["x"][2] == pytest.approx(0.1, abs=2e-3)
    assert np.isnan(point.noise["y"][1])
    true = {name: data[name] - point.noise[name] for name in data}
    assert point.equation_errors[0] == pytest.approx(
        true["y"] - point.parameters["k"] * true["x"], nan_ok=True
    )


@pytest.mark.parametrize("keys", [{"noise": {"y": {"l2": 2}}}, {"equation_error": {"l2": 2}}])
def test_an_energy_bound(keys):
    problem = level([0.0, 1.0, 2.0], **keys)
    check_bounds(problem.bounds(**RUN), c=(1 - math.sqrt(2 / 3), 1 + math.sqrt(2 / 3)))
    check_value(problem.noise(**RUN), math.sqrt(2) / 2)


def test_a_semialgebraic_noise_set():
    keys = {"noise": {"x": 1, "y": 1}, "constraints": "noise(x)^2 + noise(y)^2 <= 0.36"}
    problem = bf.Problem({"x": [1.0], "y": [0.0]}, "y = k*x", parameters={"k": (-5, 5)}, **keys)
    check_bounds(problem.bounds(**RUN), k=(-0.75, 0.75))  # the tangents to the disc


@pytest.mark.parametrize(
    ("model", "prior", "expected"),
    [
        ("y = abs(k - 1)*x", (-5, 5), (-1.25, 3.25)),
        ("y = sqrt(k*x^2)", (-5, 9), (1.75**2, 2.25**2)),
        ("y = min(k*x, 3.75)", (-5, 5), (1.75, 2.5)),
        ("y = max(k*x, 2)", (-5, 5), (1.75, 2.25)),
        ("y = x/k", (0.1, 5), (1 / 2.25, 1 / 1.75)),
        ("y = 6*x/(k + x)", (0, 5), (6 / 2.5 - 1, 12 / 3.5 - 2)),
    ],
)
def test_functions_in_a_model(model, prior, expected):
    problem = bf.Problem({"x": [1, 2], "y": [2, 4]}, model, parameters={"k": prior}, noise={"y": 0.5})
    check_bounds(problem.bounds(**RUN), k=expected)


def test_the_data_may_prove_that_a_denominator_is_not_zero():
    check_bounds(level([2.0], noise={"y": 1}, constraints="1/c <= 0.5").bounds(**RUN), c=(2, 3))
    check_bounds(level([2.0], noise={"y": 3}, constraints="1/c <= 0.5").bounds(**RUN), c=(-1, 5))


@pytest.mark.parametrize(
    ("polynomial", "expected"),
    [
        ("c, 1, 0.5", (-3, 4)),  # two pieces, with a leading coefficient of either sign
        ("1, c, 0, 0.5", (-1.5, 0.5)),
        ("-1, 0, -c, 0, -1", (-2, 2)),
        ("1, 0, c, 0, 1, 0", (-2, 2)),
    ],
)
def test_stability(polynomial, expected):
    problem = level([0.5], noise={"y": 3.5}, constraints=f"stable({polynomial})")
    check_bounds(problem.bounds(**RUN), c=expected)


def test_outliers_are_named_only_if_they_must_be():
    result = level([1.0, 1.1, 9.0, 0.9, 1.6], noise={"y": 0.3}, outliers=2).bounds(**RUN)
    check_bounds(result, c=(0.8, 1.3))
    assert [sample.row for sample in result.outliers] == [2]


def test_an_outlier_in_a_dynamic_model():
    y = 0.5 ** np.arange(6)
    y[2] += 3
    keys = {"parameters": {"a": (0, 1)}, "noise": {"y": 0.05}, "outliers": 1}
    result = bf.Problem({"y": y}, "y[t] = a*y[t-1]", **keys).bounds(**RUN)
    grid, times = np.linspace(0.3, 0.7, 400_001)[:, None], np.array([0, 1, 3, 4, 5])
    fits = ((y[times] - 0.05) / grid**times).max(axis=1) <= ((y[times] + 0.05) / grid**times).min(axis=1)
    check_bounds(result, a=(grid[fits].min(), grid[fits].max()))
    assert [sample.row for sample in result.outliers] == [2]


def test_unbounded_names_the_combination():
    keys = {"parameters": ["a", "b", "c"], "noise": {"y": 0.5}}
    result = bf.Problem({"x": [1, 2], "y": [2, 4]}, "y = c + (a + b)*x", **keys).bounds(**RUN)
    assert (result.status, result.undetermined) == ("unbounded", ("a", "b"))
    assert result.direction["a"] == pytest.approx(-result.direction["b"])


@pytest.mark.parametrize(
    ("values", "keys", "factor"),
    [
        ([1.0, 2.0, 4.0], {"noise": {"y": 0.5}}, 3),
        ([1.0, 2.0, 4.0], {"noise": {"y": [-1, 2]}, "equation_error": 0.5}, 0.75),
        ([1.0, 2.0, 4.0], {"noise": {"y": 0.5}, "outliers": 1}, 1),
        ([1.0, 1.0, 4.0], {"noise": {"y": 0.5}, "outliers": 1}, 0),
        ([1.0, 1.0, 1.0], {"equation_error": 1}, 0),
    ],
)
def test_the_noise_factor(values, keys, factor):
    check_value(level(values, **keys).noise(**RUN), factor)


@pytest.mark.parametrize("norm", [1, 2, 3, math.inf])
def test_fits_against_a_grid(norm):
    x, y = np.array([1.0, 2.0, -1.0, 0.5]), np.array([1.2, 1.9, -0.4, 0.1])
    problem = bf.Problem({"x": x, "y": y}, "y = k*x", parameters={"k": (-3, 3)}, noise={"x": 0.2, "y": 1})
    grid = np.linspace(0, 2, 1_000_001)[:, None]
    best = np.linalg.norm(abs(y - grid * x) + 0.2 * grid, norm, axis=1).min()
    check_value(problem.fit(norm=norm, within="prior", **RUN), best)


@pytest.mark.parametrize(("norm", "radius"), [(1, 4), (2, math.sqrt(10)), ("inf", 3)])
def test_the_centre_of_a_reduced_order_model(norm, radius):
    data = {"u": [1, 0], "v": [0, 1], "y": [5, 2]}
    problem = bf.Problem(data, "y = a*u + b*v", parameters=["a", "b"], noise={"y": 1})
    result = problem.center(norm=norm, within="anywhere", subject_to="b = 0", **RUN)
    check_value(result, radius)
    assert result.estimate["b"] == pytest.approx(0, abs=1e-7)
    assert problem.center(subject_to="b = 0", **RUN).status == "empty"


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        ("abs(x - y)", 1),
        ("max(x, y - x)", 1),
        ("sqrt((x - y)^2 + 3)", 2),
        ("x + y/(1 + x)", 2 * math.sqrt(2) - 1),
    ],
)
def test_functions_in_an_objective(objective, value):
    check_value(
        bf.MinMaxProblem(objective, minimize={"x": (0, 3)}, maximize={"y": (0, 2)}).solve(**RUN), value
    )


def test_all_minimisers_are_listed():
    result = bf.MinMaxProblem("(x^2 - 1)^2 + 1", minimize={"x": (-2, 2)}).solve(**RUN)
    check_value(result, 1)
    assert sorted(point["x"] for point in result.minimizers) == pytest.approx([-1, 1], abs=0.03)


def test_an_empty_inner_set_names_the_outer_point():
    keys = {"minimize": {"x": (0, 2)}, "maximize": {"y": (0, 1)}, "inner_constraints": "y >= x"}
    result = bf.MinMaxProblem("x*y", **keys).solve(**RUN)
    assert result.status == "empty"
    assert 1 < result.empty_at["x"] <= 2


def test_ctrl_c_returns_valid_bounds():
    before, sent = signal.signal(signal.SIGINT, signal.default_int_handler), []

    def interrupt_once(progress):
        if not sent:
            sent.append(progress)
            signal.raise_signal(signal.SIGINT)

    try:
        result = bf.load(EXAMPLES / "miso.toml").bounds(gap=1e-9, progress=interrupt_once, **RUN)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, len(sent)) == ("limit", 1)
    assert result["p1"].outer[0] <= 1 <= result["p1"].outer[1]


def test_threads_share_a_problem_and_get_the_same_answer():
    problem = bf.load(EXAMPLES / "binary_sensor.toml")
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: problem.bounds(gap=0.01, **RUN), range(2))
    assert first.to_dict()["parameters"] == second.to_dict()["parameters"]
    assert all(each.outer[0] <= 0.6 <= each.outer[1] for each in first.parameters.values())


def test_the_min_max_example():
    check_value(bf.load(EXAMPLES / "minmax.toml").solve(**RUN), 1 / 64)
