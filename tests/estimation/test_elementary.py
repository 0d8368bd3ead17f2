"""Models with elementary functions, against closed forms and grids."""

import math

import numpy as np
import pytest
from scipy import optimize

import boundfit as bf

X = np.arange(8.0)
DECAY = 3 * np.exp(-0.3 * X)


def decay(model="y = A*exp(-k*x)", y=DECAY, **keywords):
    stated = {"parameters": {"A": (0, 10), "k": (0, 2)}, "noise": {"y": 0.05}} | keywords
    return bf.Problem({"x": X, "y": y}, model, **stated)


def assert_range(found, low, high, gap=2e-3):
    assert found.outer[0] <= low + 1e-9 * abs(low) <= found.outer[0] + gap * (high - low) + 2e-9 * abs(low)
    assert found.outer[1] >= high - 1e-9 * abs(high) >= found.outer[1] - gap * (high - low) - 2e-9 * abs(high)


def logarithmic_ends(cost, sign=1):
    """The decay's set is a polygon in log A and k."""
    rows = np.column_stack([np.ones(8), -X])
    sides = np.vstack([rows, -rows]), np.append(np.log(DECAY + 0.05), -np.log(DECAY - 0.05))
    return [s * optimize.linprog(s * np.array(cost), *sides, bounds=(None, None)).fun for s in (1, -1)]


@pytest.mark.parametrize(
    "keywords",
    [
        {},  # by shooting
        {"noise": None, "equation_error": 0.05},  # by the program's own search
        {"parameters": ["A", "k"]},
        {"model": "y = A*exp(1)^(-k*x)"},
        {"model": "log10(y) = log10(A) - k*x/log(10)", "constraints": "A >= 0.1"},
    ],
)
def test_a_decay_has_the_ranges_of_its_logarithmic_polygon(keywords):
    found = decay(**keywords).bounds(of="log(2)/k")
    low, high = logarithmic_ends([0, 1])
    assert found.status == "solved"
    assert_range(found["k"], low, high)
    assert_range(found["A"], *np.exp(logarithmic_ends([1, 0])))
    assert_range(found["log(2)/k"], math.log(2) / high, math.log(2) / low)


@pytest.mark.parametrize(
    ("function", "prior", "inverse"),
    [
        ("sin(k*x)", (-1.5, 1.5), math.asin),
        ("cos(k*x)", (0, 3), math.acos),
        ("tan(k*x)", (-1, 3), math.atan),  # a pole lies in the prior
        ("atan(k*x)", (-1e6, 1e6), math.tan),
        ("tanh(k*x)", (-50, 50), math.atanh),
        ("log(k*x)", (-5, 5), math.exp),
        ("(k*x)^0.3", (-1, 1), lambda y: y ** (1 / 0.3)),
        ("x/k", (-9, 9), lambda y: 1 / y),
        ("k*pi*x", (-1, 1), lambda y: y / math.pi),
    ],
)
@pytest.mark.parametrize("errors", [{"noise": {"y": 0.1}}, {"equation_error": 0.1}])
def test_one_sample_gives_the_inverse_image(function, prior, inverse, errors):
    found = bf.Problem(
        {"x": [1.0], "y": [0.5]}, f"y = {function}", parameters={"k": prior}, **errors
    ).bounds()
    assert found.status == "solved"
    assert_range(found["k"], *sorted((inverse(0.4), inverse(0.6))))


def test_a_function_of_a_noisy_signal():
    problem = bf.Problem(
        {"x": [2.0], "y": [4.0]}, "y = exp(k*x)", parameters={"k": (0, 5)}, noise={"x": 0.5, "y": 1}
    )
    assert_range(problem.bounds()["k"], math.log(3) / 2.5, math.log(5) / 1.5)


def test_a_base_of_zero_has_every_positive_power():
    y = X**1.7 / (3**1.7 + X**1.7)
    found = decay("y = x^k/(A^k + x^k)", y).bounds()
    assert found.status == "solved"
    assert 1.3 < found["k"].outer[0] < 1.7 < found["k"].outer[1] <= 2


def test_a_time_constant_in_a_difference_equation():
    y = 1 - np.exp(-X / 4)
    problem = decay("y = exp(-1/k)*y[t-1] + 1 - exp(-1/k)", y, parameters={"k": (0, 50)}, initial=None)
    low, high = problem.bounds()["k"].outer
    band = problem.predict({"y": [0.0, *[None] * 20]}, gap=0.05)
    assert 3 < low < 4 < high < 5
    assert band.lower[-1] < 1 - math.exp(-5) < band.upper[-1] < 1


def test_the_estimators_agree_with_a_grid():
    a, k = (
        each.reshape(-1, 1) for each in np.meshgrid(np.linspace(2.9, 3.1, 201), np.linspace(0.27, 0.33, 201))
    )
    y = DECAY + 0.03 * np.cos(3 * X)
    errors, problem = a * np.exp(-k * X) - y, decay(y=y)
    inside = np.hstack([a, k])[np.abs(errors).max(axis=1) <= 0.05]
    radius = np.linalg.norm(inside[:, None] - inside[None, ::3], axis=2).max(axis=1).min()
    assert problem.center(gap=0.01).value.upper == pytest.approx(radius, rel=0.05)
    assert problem.noise().value.upper == pytest.approx(np.abs(errors).max(axis=1).min() / 0.05, rel=0.02)
    assert problem.fit(gap=0.01).value.upper == pytest.approx(np.linalg.norm(errors, axis=1).min(), rel=0.02)
    assert problem.nominal().rms_error == pytest.approx(np.sqrt((errors**2).mean(axis=1).min()), rel=1e-3)
    band, values = problem.predict({"x": [10.0]}), inside[:, 0] * np.exp(-10 * inside[:, 1])
    assert (
        band.lower[0] <= values.min() < values.max() <= band.upper[0] < band.lower[0] + 1.1 * np.ptp(values)
    )


def test_an_outlier_is_named_and_without_one_the_set_is_empty():
    y = DECAY + (X == 4)
    assert [each.row for each in decay(y=y, outliers=1).bounds().outliers] == [4]
    assert decay(y=y).bounds().status == "empty"


def test_a_game_with_functions():
    game = bf.MinMaxProblem("(exp(x) - sin(y) - 2)^2", minimize={"x": (-2, 2)}, maximize={"y": (0, 3)})
    found = game.solve()
    assert found.value.lower <= 0.25 <= found.value.upper < 0.251
    assert found.estimate["x"] == pytest.approx(math.log(2.5), abs=1e-3)
    with pytest.raises(bf.InputError, match="use the method auto"):
        game.solve(method="two-stage")


def test_a_column_called_pi_keeps_its_meaning():
    problem = bf.Problem({"pi": [2.0], "exp": [1.0]}, "exp = k*pi", parameters=["k"], noise={"exp": 0.2})
    assert_range(problem.bounds()["k"], 0.4, 0.6)


@pytest.mark.parametrize(
    ("model", "message"), [("y = A*log(x) + k", "zero at data, sample 1"), ("y = A*(x - 1)^k", "negative at")]
)
def test_data_outside_a_domain_are_refused_with_their_row(model, message):
    with pytest.raises(bf.InputError, match=message):
        decay(model).bounds()


def test_the_ranges_have_a_certificate(tmp_path):
    found = decay().bounds(certificate=tmp_path / "proof.json", gap=0.05)
    assert found.status == "solved"
    assert decay().verify(tmp_path / "proof.json").box == {n: e.outer for n, e in found.parameters.items()}
