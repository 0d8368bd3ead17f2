"""Bands against linear programming, closed forms and brute force."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import lfilter

import boundfit as bf

BLANK = {"u": np.zeros(4), "y": np.zeros(4)}


def boxed(model, parameters, **keywords):
    """A problem whose feasible set is its prior box, since its record is all zeros."""
    return bf.Problem(BLANK, model, parameters=parameters, **{"noise": {"y": 0.1}, **keywords})


def assert_band(band, lower, upper, share=2e-3):
    """It holds the true band, and exceeds it by at most this share of its width."""
    rows = ~np.isnan(band.lower)
    lower, upper = np.asarray(lower), np.asarray(upper)
    assert rows.sum() == len(lower)
    for excess in (lower - band.lower[rows], band.upper[rows] - upper):
        assert (excess >= -1e-9).all()
        assert (excess <= share * (upper - lower) + 1e-9).all()


def arx_record(seed, count):
    rng = np.random.default_rng(seed)
    u, e = rng.uniform(-1, 1, count), rng.uniform(-0.1, 0.1, count)
    return {"u": u, "y": lfilter([0, 1], [1, -1.5, 0.7], u) + lfilter([1], [1, -1.5, 0.7], e)}


@pytest.fixture(scope="module")
def arx():
    return bf.models.arx(arx_record(0, 80), na=2, nb=1, equation_error=0.1)


def test_one_step_bands_are_those_of_linear_programming(arx):
    def regressors(data):
        return np.column_stack([-data["y"][1:-1], -data["y"][:-2], data["u"][1:-1]])

    old, new = arx_record(0, 80), arx_record(1, 14)
    rows, sides = regressors(old), old["y"][2:]
    polytope = {
        "A_ub": np.vstack([rows, -rows]),
        "b_ub": np.append(sides, -sides) + 0.1,
        "bounds": (None, None),
    }
    lower, upper = (
        [s * linprog(s * row, **polytope).fun - s * 0.1 for row in regressors(new)] for s in (1, -1)
    )
    band = arx.predict(new)
    assert (band.status, band.mode, band.output) == ("solved", "one-step", "y")
    assert_band(band, lower, upper, 1e-6)
    assert band.to_dict()["lower"][:3] == [None, None, band.lower[2]]


def test_a_long_simulation_does_not_wrap(arx):
    new = arx_record(2, 400)
    band = arx.predict(new, mode="simulation", gap=0.1)
    assert band.status == "solved"
    assert ((band.lower <= new["y"]) & (new["y"] <= band.upper))[2:].all()
    response = np.abs(lfilter([1], [1, -1.5, 0.7], np.eye(1, 400)[0])).sum()
    assert 0.2 * response < (band.upper - band.lower)[-100:].min()
    assert (band.upper - band.lower)[2:].max() < 2 * 0.2 * response


def test_a_line_needs_neither_the_output_nor_its_bounds_in_the_new_data():
    data = {"x": [0, 1], "y": [0, 1], "eps": [1, 2]}
    problem = bf.Problem(data, "y = c + k*x", parameters=["c", "k"], noise={"y": {"column": "eps"}})
    band = problem.predict({"x": [0.5, 2, None]})
    assert_band(band, [-1, -3], [2, 7])
    assert band.recorded is None
    assert problem.predict({"x": [0.5], "y": [None]}).upper == pytest.approx([2])


def test_noisy_regressors_take_their_worst_values_even_inside_their_bounds():
    problem = boxed("y = a*u - u^2 + b*u", {"a": (-1, 1), "b": (0, 0.5)}, noise={"u": 0.5, "y": 1})
    new = np.array([-1, 0.1, 0.6])
    u, k = new[:, None, None] + np.linspace(-0.5, 0.5, 2001)[:, None], np.array([-1, 1.5])
    values = (k * u - u**2).reshape(3, -1)
    band = problem.predict({"u": new})
    assert band.status == "solved"
    assert_band(band, values.min(axis=1), values.max(axis=1))


@pytest.mark.parametrize(
    ("model", "step"),
    [
        ("y[t] = a*y[t-1] + b*u[t]", lambda a, b, y, u: a * y + b * u),
        ("y[t] = a*b*y[t-1] - 0.2*y[t-1]^2 + b*u[t]", lambda a, b, y, u: a * b * y - 0.2 * y**2 + b * u),
        ("y[t] = a*abs(y[t-1]) + b*u[t]", lambda a, b, y, u: a * abs(y) + b * u),
        ("y[t] = min(a*y[t-1], 0.2) + b*abs(u[t])", lambda a, b, y, u: np.minimum(a * y, 0.2) + b * abs(u)),
        ("(1 + a*u[t]^2)*y[t] = 0.5*y[t-1] + u[t]/b", lambda a, b, y, u: (0.5 * y + u / b) / (1 + a * u**2)),
        ("y[t] = a*sqrt(1 + y[t-1]^2) - a + b*u[t]", lambda a, b, y, u: a * np.sqrt(1 + y**2) - a + b * u),
    ],
)
def test_simulation_matches_brute_force(model, step):
    u = np.random.default_rng(3).uniform(-1, 1, 8)
    a, b = (each.ravel() for each in np.meshgrid(np.linspace(0.4, 0.6, 81), np.linspace(0.9, 1.1, 81)))
    runs = np.array(list(itertools.accumulate(u, lambda y, now: step(a, b, y, now), initial=0.5 + 0 * a)))[1:]
    band = boxed(model, {"a": (0.4, 0.6), "b": (0.9, 1.1)}).predict({"u": u}, initial={"y": 0.5}, gap=0.03)
    assert band.mode == "simulation"
    assert_band(band, runs.min(axis=1), runs.max(axis=1), 0.06)


@pytest.mark.parametrize("model", ["y = 1 + a*u/(b + u)", "(y - 1)*(b + u) = a*u"])
def test_a_quotient_is_solved_where_its_denominator_keeps_its_sign(model):
    data = {"u": [0.0], "y": [1.0]}
    problem = bf.Problem(data, model, parameters={"a": (1, 2), "b": (1, 3)}, noise={"y": 0.1})
    band = problem.predict({"u": [1, -4]})
    assert band.status == "solved"
    assert_band(band, [1 + 1 / 4, 1 + 4 / 3], [1 + 2 / 2, 1 + 8 / 1])
    pole = problem.predict({"u": [-2, 1]})
    assert (pole.status, pole.lower[0], pole.upper[0]) == ("limit", -np.inf, np.inf)
    assert pole.upper[1] == pytest.approx(2, abs=1e-3)


def test_the_initial_state_is_the_first_recorded_output_within_its_bound():
    problem = boxed("y[t] = a*y[t-1] + u[t]", {"a": (0.5, 0.5)})
    band = problem.predict({"u": np.zeros(4), "y": [1, None, None, None]}, mode="simulation")
    decay = 0.5 ** np.arange(1, 4)
    assert_band(band, 0.9 * decay, 1.1 * decay)


def test_a_system_at_rest_has_a_band_from_its_first_row_in_each_experiment():
    problem = boxed("y[t] = a*y[t-1] + u[t-2]", {"a": (0.5, 0.5)})
    band = problem.predict([{"u": [1, 0, 0, 0]}, {"u": [0, 0, 0]}], initial=0)
    assert_band(band, *[[0, 0, 1, 0.5, 0, 0, 0]] * 2)


def test_a_missing_input_restarts_a_simulation_from_the_record_or_ends_it():
    problem, u = boxed("y[t] = a*y[t-1] + u[t]", {"a": (0.5, 0.5)}), [0, None, 0]
    assert np.isnan(problem.predict({"u": u}, initial={"y": 4}).upper).tolist() == [False, True, True]
    assert problem.predict({"u": u, "y": [2, 6, 0]}, initial={"y": 4}).upper[2] == pytest.approx(3.05)


def test_several_outputs_and_a_hidden_signal():
    data = {name: np.zeros(4) for name in "uyz"}
    model = ["z[t] = 2*y[t]", "v[t] = a*u[t]^2", "y[t] = v[t-1] + v[t]"]
    problem = bf.Problem(data, model, parameters={"a": (1, 2)}, unmeasured=["v"], noise={"y": 1, "z": 1})
    assert_band(problem.predict({"u": [1, 2]}), [10], [20])
    assert_band(problem.predict({"u": [1, 2]}, output="y"), [5], [10])


def test_a_bound_that_is_not_used_leaves_the_band_valid_but_not_solved():
    problem = boxed("y = a*u", {"a": (1, 2)}, noise={"u": 1, "y": 1}, constraints="noise(u)^2 <= 0.25")
    band = problem.predict({"u": [2]})
    assert band.status == "limit"
    assert band.lower[0] <= 1.5 < 5 <= band.upper[0]
    assert "noise(u)" in band.notes[0]


def test_empty_unbounded_and_stopped_runs_claim_nothing_false(arx):
    line = {"model": "y = k*u", "parameters": ["k"], "noise": {"y": 0.1}}
    assert bf.Problem({"u": [1, 1], "y": [0, 1]}, **line).predict().status == "empty"
    free = bf.Problem(BLANK, **line).predict({"u": [1]})
    assert (free.status, free.lower[0], free.upper[0]) == ("unbounded", -np.inf, np.inf)
    new = arx_record(4, 20)
    for mode in ("one-step", "simulation"):
        band = arx.predict(new, mode=mode, time_limit=0)
        assert band.status == "limit"
        assert ((band.lower <= new["y"]) & (new["y"] <= band.upper))[2:].all()


def test_an_executor_gives_the_same_band():
    rng = np.random.default_rng(5)
    u = rng.uniform(-1, 1, 20)
    data = {"u": u, "y": lfilter([0, 1], [1, -0.5], u) + rng.uniform(-0.1, 0.1, 20)}
    problem = bf.models.oe(data, na=1, nb=1, stable=True, noise={"y": 0.1})
    with ThreadPoolExecutor(2) as executor:
        np.testing.assert_array_equal(problem.predict(executor=executor).upper, problem.predict(jobs=1).upper)


@pytest.mark.parametrize(
    ("model", "new", "keywords", "message"),
    [
        ("y = a*y[t-1] + u", {"u": [1, 2]}, {}, "needs the initial state of 'y'"),
        ("y = a*y[t-1] + u", {"u": [1, 2]}, {"mode": "one-step"}, "needs the recorded 'y'"),
        ("y = a*y[t-1] + u", {"u": [1, 2]}, {"initial": {"z": 0}}, "initial.z: unknown signal"),
        ("y = a*u", {"v": [1]}, {}, "has no column 'u'"),
        ("y = a*u[t-2]", {"u": [1]}, {}, "no row of the new data"),
        ("y^2 = a*u", {"u": [1]}, {}, "may have several solutions"),
        ("y = a*u", {"u": [1]}, {"mode": "free"}, "expected one of"),
        ("y = a*u", {"u": [1]}, {"output": "z"}, "gives y, not 'z'"),
    ],
)
def test_what_cannot_be_predicted_is_refused(model, new, keywords, message):
    with pytest.raises(bf.InputError, match=message):
        boxed(model, {"a": (0, 0.5)}).predict(new, **keywords)


def test_the_bounds_are_those_of_the_new_records_columns_though_the_old_ones_were_zero():
    data = {"u": [1, 2], "y": [3, 6], "eps": [0, 0], "du": [0, 0]}
    bounds = {"equation_error": {"column": "eps"}, "noise": {"u": {"column": "du"}}}
    problem = bf.Problem(data, "y = k*u", parameters={"k": (0, 9)}, **bounds)
    band = problem.predict({"u": [1, 1, 1, 1], "eps": [2, 0, None, 1], "du": [0, 0.5, 0, 0.5]})
    np.testing.assert_allclose([band.lower, band.upper], [[1, 1.5, np.nan, 0.5], [5, 4.5, np.nan, 5.5]])
    assert "1 of the rows" in band.notes[-1]
    with pytest.raises(bf.InputError, match="no column 'eps'"):
        problem.predict({"u": [1], "du": [0]})
    second = {"u": [1], "y": [4], "du": [0]}
    assert [problem.validate([3], {**second, "eps": [eps]}).consistent for eps in (0.5, 2)] == [False, True]


def brute_force(step, y, u, noise, error):
    """The ends at each row from the third on, over a grid of models and each error at either end."""
    a, b = (each.reshape(-1, 1) for each in np.meshgrid(np.linspace(0.4, 0.6, 9), np.linspace(0.9, 1.1, 5)))
    signs = np.array(list(itertools.product((-1, 1), repeat=len(y)))).T
    past, ends = [], []
    for time, value in enumerate(y):
        if time > 1:
            middle = step(a, b, past[-1], past[-2], u[time])
            ends.append((middle.min() - error, middle.max() + error))
        past.append(middle + error * signs[time] if value is None else value + noise * signs[time])
    return np.transpose(ends)


@pytest.mark.parametrize(
    ("y", "mode"),
    [
        ([1, 2, *[None] * 7], "simulation"),
        ([1, 2, 1, 0.5, 1, *[None] * 4], "one-step"),
        ([1, 2, None, 1, None, None, 2, 1, 1], "one-step"),
    ],
)
@pytest.mark.parametrize(
    ("model", "step"),
    [
        ("y = a*y[t-1] - 0.3*y[t-2] + b*u", lambda a, b, y, z, u: a * y - 0.3 * z + b * u),
        ("y = a*abs(y[t-1]) - 0.3*y[t-2] + b*u", lambda a, b, y, z, u: a * abs(y) - 0.3 * z + b * u),
        ("y = (0.5*y[t-2] + b*u)/(2 + a*y[t-1])", lambda a, b, y, z, u: (0.5 * z + b * u) / (2 + a * y)),
    ],
)
def test_rows_whose_past_was_not_recorded_are_simulated(model, step, y, mode):
    u = np.random.default_rng(6).uniform(0.8, 1.6, len(y))
    problem = boxed(model, {"a": (0.4, 0.6), "b": (0.9, 1.1)}, noise={"y": 0.02}, equation_error=0.01)
    band = problem.predict({"u": u, "y": y}, gap=0.05)
    assert band.mode == mode
    assert any(note.startswith("Simulated") for note in band.notes) == (mode == "one-step")
    assert_band(band, *brute_force(step, y, u, 0.02, 0.01), 0.1)


def test_gaps_are_bridged_in_each_experiment_with_the_other_outputs():
    model, old = ["y = a*z[t-1]", "z = y[t-1] + u"], {name: np.zeros(4) for name in "uyz"}
    problem = bf.Problem(old, model, parameters={"a": (2, 2)})
    first = {"u": [0, 1, 2, 0], "y": [1, None, None, None], "z": [3, None, None, None]}
    new = [first, {"u": [0, 5, 0], "y": [0, 1, 1], "z": [None, None, 1]}]
    band = problem.predict(new)
    np.testing.assert_allclose(band.upper, [np.nan, 6, 4, 16, np.nan, np.nan, 10])
    np.testing.assert_allclose(band.lower, band.upper)
    without_u = problem.predict({"y": [1, 1, 1, 1], "z": [3, None, 1, 1]})
    np.testing.assert_allclose(without_u.upper, [np.nan, 6, np.nan, 2])


def test_validation_one_step_ahead_bridges_gaps_too():
    problem = boxed("y = a*y[t-1] + u", {"a": (0, 1)}, equation_error={"relative": 0.3})
    check = problem.validate([0.5], {"u": [0, 0, 1, 0, 0], "y": [4, 2, None, 1.1, 0.5]}, mode="one-step")
    np.testing.assert_allclose(check.predicted, [np.nan, 2, 2, 1, 0.55])


@pytest.mark.parametrize("noise", [{}, {"y": 0.2}, {"y": {"absolute": 0.1, "relative": 0.2}}])
def test_a_relative_equation_error_needs_no_recorded_output(noise):
    problem = boxed("y = a*u", {"a": (1, 2)}, noise=noise, equation_error={"absolute": 0.1, "relative": 0.25})
    recorded = np.linspace(-12, 12, 240_001)
    sensor = noise.get("y", 0)
    size = sensor["absolute"] + sensor["relative"] * abs(recorded) if isinstance(sensor, dict) else sensor
    error, ends = 0.1 + 0.25 * abs(recorded), []
    for low, high in ((1, 2), (-4, -2)):
        least, most = np.maximum(recorded - size, low - error), np.minimum(recorded + size, high + error)
        ends.append((least[least <= most].min(), most[least <= most].max()))
    assert_band(problem.predict({"u": [1, -2]}), *np.transpose(ends))
    mixed = problem.predict({"u": [1, -2], "y": [2, None]})
    assert_band(mixed, [0.4, ends[1][0]], [2.6, ends[1][1]])


def test_validation_says_where_the_model_is_undefined():
    problem = bf.Problem(
        {"x": [2.0, 3.0], "y": [1.0, 0.5]}, "y = 1/(x - k)", parameters={"k": (0, 1.5)}, noise={"y": 0.1}
    )
    check = problem.validate({"k": 1.0}, {"x": [2.0, 1.0, 5.0], "y": [1.0, 7.0, 0.5]})
    assert check.max_error == pytest.approx(0.25)
    assert "undefined or overflows at 1 of the rows" in " ".join(check.notes)


@pytest.mark.parametrize("mode", ["one-step", "simulation"])
@pytest.mark.parametrize("errors", [{"noise": {"y": 0.02}}, {"equation_error": 0.02}])
@pytest.mark.parametrize(
    ("text", "value"), [("pi", np.pi), ("log10(50)", np.log10(50)), ("1/sqrt(2)", 0.5**0.5)]
)
def test_a_constant_predicts_as_its_value_does(text, value, errors, mode):
    inputs, outputs = [1.0, 0.0, -1.0, 2.0, 1.0, 0.0], [0.3 * value]
    for each in inputs:
        outputs.append(0.5 * outputs[-1] + 0.3 * value * each + value)

    def band(constant):
        model, start = f"y[t] = a*y[t-1] + b*({constant})*u[t] + {constant}", {"y": f"b*({constant})"}
        stated = {"parameters": {"a": (0, 1), "b": (0, 1)}, "initial": start, **errors}
        found = bf.Problem({"u": inputs, "y": outputs[1:]}, model, **stated).predict(mode=mode, gap=0.05)
        return np.array([found.lower, found.upper])

    np.testing.assert_allclose(band(text), band(f"{value:.15f}"), atol=0.01)


def test_an_infinite_band_is_no_test_of_the_model():
    data = {"x": [1.0, 2.0, 3.0], "y": [1.0, 0.5, 0.33]}
    problem = bf.Problem(data, "y = 1/(x - p)", parameters={"p": (-1, 0.5)}, noise={"y": 0.05})
    band = problem.predict({"x": [0.0, 2.0], "y": [7.0, 0.5]}, time_limit=1)
    assert band.compared.tolist() == [False, True]
    assert any("infinite at 1 of its 2 rows" in note for note in band.notes)


def test_attained_values_are_charged_their_rounding():
    """A parabola through three rows can take just the values that the noise allows at each."""
    data = {"u": 1e7 + np.arange(3.0), "y": np.array([1.0, 0.0, 1.0])}
    problem = bf.Problem(data, "y = g*u^2 + b*u + c", parameters=["g", "b", "c"], noise={"y": 0.1})
    band = problem.predict(time_limit=0.5)
    assert not (band.attained_upper > data["y"] + 0.1000001).any()
    assert not (band.attained_lower < data["y"] - 0.1000001).any()
