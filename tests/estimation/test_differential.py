"""Differential equations and process models, against closed forms and high-precision integration."""

import math
import warnings

import numpy as np
import pytest
from scipy import integrate, optimize, signal

import boundfit as bf
from boundfit.arith.taylor import HIGH, LOW
from boundfit.estimation.sets.traits import Traits
from boundfit.search.local.tape_points import PointSearch

TIMES = np.array([0, 0.3, 0.3, 1, 1.7, 3, 5])
TRUE = 2 * np.exp(-0.5 * TIMES)


def decay(model="x' = -k*x", data=None, **keywords):
    stated = {"time": "t", "parameters": {"k": (0, 3)}, "noise": {"x": 0.05}, "initial": {"x": 2}} | keywords
    return bf.Problem(data or {"t": TIMES, "x": TRUE}, model, **stated)


def decay_range():
    ends = [np.log(2 / (TRUE + side)[1:]) / TIMES[1:] for side in (0.05, -0.05)]
    return ends[0].max(), ends[1].min()


def enclosures(problem, point, name):
    simulated = Traits(problem._statement).model.simulated()
    forms = PointSearch(simulated.transcription.tape(), lambda: False).at(np.array(point, dtype=float))[
        simulated.outputs[name]
    ]
    return forms[:, LOW], forms[:, HIGH]


def test_a_decay_has_its_closed_form_ranges_and_bands():
    problem, (low, high) = decay(), decay_range()
    found = problem.bounds(of="log(2)/k")
    assert found.status == "solved"
    assert (
        found["k"].outer[0]
        <= low
        <= found["k"].inner[0]
        <= found["k"].inner[1]
        <= high
        <= found["k"].outer[1]
    )
    assert found["log(2)/k"].outer == pytest.approx(math.log(2) / np.array([high, low]), rel=1e-3)
    band = problem.predict({"t": [0.0, 2.0, 10.0]})
    for side, rate in ((band.lower, high), (band.upper, low)):
        np.testing.assert_allclose(side, 2 * np.exp(-rate * np.array([0, 2, 10])), rtol=2e-3)
    centre = problem.center()
    assert centre.status == "solved"
    assert centre.value.lower <= (high - low) / 2 <= centre.value.upper
    assert problem.nominal().estimate["k"] == pytest.approx(0.5)
    assert (problem.contains([0.5]), problem.contains([0.6])) == (True, False)
    assert problem.validate([0.5]).max_error < 1e-8


def test_the_least_noise_and_an_empty_set():
    data = {"t": [0.0, 1.0, 1.0], "x": [2.0, 1.0, 1.4]}
    found = decay(data=data).noise()
    assert found.status == "solved"
    assert found.value.lower <= 4 <= found.value.upper
    assert decay(data=data).bounds().status == "empty"


@pytest.mark.parametrize(
    ("rate", "function"),
    [
        ("k*x*(1 - x) + u", lambda t, x, u: 0.7 * x * (1 - x) + u),
        ("u - k*sqrt(x)", lambda t, x, u: u - 0.7 * math.sqrt(x)),
        (
            "abs(u - 1)*sin(3*t) - k*tanh(x)",
            lambda t, x, u: abs(u - 1) * math.sin(3 * t) - 0.7 * math.tanh(x),
        ),
        (
            "u*cos(x) - x^k/(1 + exp(-x)) + atan(log(x))",
            lambda t, x, u: u * math.cos(x) - x**0.7 / (1 + math.exp(-x)) + math.atan(math.log(x)),
        ),
    ],
)
def test_the_enclosure_holds_a_precise_solution_with_held_inputs(rate, function):
    u, x = np.array([1, 0.5, 9, 2, 0.4, 1.5, np.nan]), [2.0]
    for start, end, value in zip(TIMES, TIMES[1:], u, strict=False):
        own = integrate.solve_ivp(
            lambda t, x, u=value: function(t, x[0], u), (start, end), x[-1:], "DOP853", rtol=1e-13, atol=1e-14
        )
        x.append(own.y[0, -1])
    low, high = enclosures(decay(f"x' = {rate}", {"t": TIMES, "u": u, "x": TRUE}), [0.7], "x")
    assert ((low - 1e-11 <= x) & (x <= high + 1e-11)).all()
    assert (high - low).max() < 1e-6


def test_an_oscillator_keeps_its_enclosure_for_many_periods():
    times = np.linspace(0, 60, 31)
    problem = decay(["x' = v", "v' = -k*x"], {"t": times, "x": 0 * times}, initial={"x": 2, "v": 0})
    low, high = enclosures(problem, [2.25], "x")
    assert ((low <= 2 * np.cos(1.5 * times)) & (2 * np.cos(1.5 * times) <= high)).all()
    assert (high - low).max() < 1e-5


@pytest.mark.parametrize("times", [np.arange(30) * 0.1, np.append(0, np.geomspace(1e-7, 10, 20))])
@pytest.mark.parametrize(("rate", "unit"), [(3.0, 1.0), (1e6, 1.0), (3.0, 1e-15), (3.0, 1e15)])
def test_a_linear_system_has_its_exponential_however_stiff_and_in_any_units(times, rate, unit):
    problem = bf.Problem(
        {"t": times, "u": 1 + 0 * times, "x": 0 * times},
        ["z' = u - flow", "flow = k*z", f"x' = {unit!r}*flow - x"],
        time="t",
        parameters={"k": (0, 2 * rate)},
        noise={"x": 1},
        initial={"x": 0, "z": 0},
    )
    low, high = enclosures(problem, [rate], "x")
    true = unit * (-np.expm1(-times) - (np.expm1(-times) - np.expm1(-rate * times)) / (rate - 1))
    assert ((low - 1e-15 * unit <= true) & (true <= high + 1e-15 * unit)).all()
    assert (high - low).max() < unit * 1e-10 * rate


def test_hidden_states_outputs_gaps_and_experiments():
    def record(times):
        b = 0.9 / 0.6 * (np.exp(-0.3 * times) - np.exp(-0.9 * times))
        return {"t": times, "y": np.where(times == 1, np.nan, b / 2), "a": np.exp(-0.9 * times)}

    problem = bf.Problem(
        [record(TIMES), record(TIMES[:4] * 3)],
        ["a' = -p*a", "b' = p*a - q*b", "y = b/V"],
        time="t",
        parameters={"p": (0.1, 3), "q": (0.1, 3), "V": (0.5, 9)},
        noise={"y": 0.002, "a": 0.005},
        initial={"b": 0},
    )
    found = problem.bounds(gap=0.01)
    assert (found.status, found.notes) == ("solved", ())
    for name, value in {"p": 0.9, "q": 0.3, "V": 2}.items():
        assert 0.95 * value < found[name].outer[0] < value < found[name].outer[1] < 1.05 * value
    band = problem.predict(record(TIMES), output="b", warm_up=3, gap=0.1)
    assert band.lower[-1] < 2 * record(TIMES)["y"][-1] < band.upper[-1] < band.lower[-1] + 0.04


def test_a_solution_that_blows_up_gives_valid_bounds_and_the_cause():
    data = {"t": [0.0, 1.0], "x": [1.0, 2.0]}
    found = decay("x' = k*x^2", data, initial={"x": 1}, parameters={"k": (0, 3)}).bounds(time_limit=1)
    assert found.status == "limit"
    assert found["k"].outer[0] <= 1 - 1 / 1.95 < 1 - 1 / 2.05 <= found["k"].outer[1]
    assert "blow up" in found.notes[0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"data": {"t": [0.0, 2.0, 1.0], "x": [2.0, 1.0, 1.0]}}, "sample 3: the time 't' runs backward"),
        ({"model": ["x' = -k*x", "x' = k"]}, r"model\[1\]: 'x' has an equation already"),
        ({"model": "x'' = -k*x"}, "further state"),
        ({"model": "x' = -k*x[t-1]"}, "neither lags"),
        ({"model": "x' = -k*abs(x)"}, "must be smooth"),
        ({"model": ["x' = v", "v' = -k*x"]}, "nothing bounds 'v'"),
        ({"time": None}, "time: a derivative is taken by"),
        ({"noise": None}, "'x' is measured"),
        ({"outliers": 1, "initial": None}, r"may itself be an outlier.*\[initial\]"),
        ({"parameters": ["k"]}, "finite range"),
    ],
)
def test_bad_models_are_refused(keywords, message):
    with pytest.raises(bf.InputError, match=message):
        decay(**keywords).bounds()


def test_what_needs_a_program_is_refused(tmp_path):
    for work in (decay().fit, lambda: decay().bounds(certificate=tmp_path / "proof.json")):
        with pytest.raises(bf.InputError, match=r"continuous time has none|cannot cover a differential"):
            work()


def step_test(lags, noise=0.0):
    times = np.arange(0, 60.0, 1.5)
    u, y = 10 + 5 * (times >= 3) - 8 * (times >= 30), np.full(len(times), 20.0)
    for start, size in ((3, 5), (30, -8)):
        system = signal.lti([0.8], np.poly(-1 / np.array(lags)) * np.prod(lags))
        y += size * np.array(
            [signal.step(system, T=[0, s])[1][1] if s > 0 else 0 for s in times - start - 2.2]
        )
    priors = {"K": (0, 5), "tau1": (0, 50), "delay": (0, 10), "y0": (0, 50)} | {"tau2": (0, 50)}
    priors = {name: box for name, box in priors.items() if name != "tau2" or len(lags) > 1}
    return bf.models.process(
        {"t": times, "u": u, "y": y}, time="t", poles=len(lags), parameters=priors, noise={"y": noise}
    ), y


@pytest.mark.parametrize("lags", [[6.0], [6.0, 2.0], [4.0, 4.0]])
def test_a_process_has_scipys_step_response_and_holds_its_parameters(lags):
    problem, y = step_test(lags, 0.02)
    truth = [0.8, *lags, 2.2, 20]
    low, high = enclosures(problem, truth, "y")
    np.testing.assert_allclose([low, high], [y, y], atol=1e-10)
    found = problem.bounds(gap=0.05)
    assert found.status == "solved"
    for each, value in zip(found.parameters.values(), truth, strict=True):
        assert 0.6 * value < each.outer[0] <= value <= each.outer[1] < 1.4 * value


def test_a_process_exports_as_a_continuous_system():
    problem, point = step_test([6.0], 0.02)[0], [0.8, 6.0, 2.2, 20]
    with pytest.warns(UserWarning, match="delay of 2.2 becomes a Pade"):
        system = problem.to_control(point)
    assert system.isctime(strict=True)
    assert system(0.5j) == pytest.approx(0.8 * np.exp(-1.1j) / (3j + 1), abs=1e-4)
    with warnings.catch_warnings(action="error"):
        plain = problem.to_scipy(point, pade=0)
    assert (plain.dt, plain.A.tolist()) == (None, [[-1 / 6]])


def test_a_time_constant_whose_range_starts_at_zero_is_still_bounded():
    times = np.linspace(0, 5, 21)
    data = {"t": times, "u": 1.0 * (times > 0), "y": -np.expm1(-np.maximum(times - 2.1, 0))}
    priors = {"K": (0.8, 1.2), "tau1": (0, 2), "delay": (0, 2.5), "y0": (-1, 1)}
    found = bf.models.process(data, time="t", poles=1, parameters=priors, noise={"y": 0.002}).bounds(gap=0.05)
    assert found.status == "solved"
    assert 0.95 < found["tau1"].outer[0] < 1


@pytest.mark.parametrize(
    ("model", "rate"),
    [
        (["lag = p*0.002", "x' = (u - x)/lag"], lambda p: 1 / (0.002 * p)),
        (["power = p/2", "x' = (u - x)*exp(power)"], lambda p: math.exp(p / 2)),
        (["small = 1/p^4", "x' = (u - x)/sqrt(small)"], lambda p: p**2),
    ],
)
def test_a_function_of_a_named_quantity_gives_the_closed_form_range(model, rate):
    inputs, decayed = np.array([2.0, 0, 1, 1, 3, 0, 2]), math.exp(-0.04 * rate(8.0))

    def response(share):
        return signal.lfilter([0, 1 - share], [1, -share], inputs)

    data = {"t": 0.04 * np.arange(7), "u": inputs, "x": response(decayed)}
    stated = {"parameters": {"p": (5, 10)}, "noise": {"x": 0.002}, "initial": {"x": 0}}
    grid = np.linspace(7.8, 8.2, 4001)
    fitting = [p for p in grid if abs(response(math.exp(-0.04 * rate(p))) - data["x"]).max() <= 0.002]
    low, high = bf.Problem(data, model, time="t", **stated).bounds()["p"].outer
    assert low <= min(fitting) < low + 3e-4
    assert high - 3e-4 < max(fitting) <= high


def wide_decays(noise):
    times = np.linspace(0, 8, 12)
    true = np.log10(40 * np.exp(-1.7 * times) + 6 * np.exp(-0.3 * times))
    recorded = true + 0.1 * np.sin(7 * np.arange(12.0))
    problem = bf.Problem(
        {"t": times, "level": recorded},
        ["A' = -fast*A", "B' = -slow*B", "level = log10(A + B)"],
        time="t",
        parameters=dict.fromkeys(["fast", "slow"], (1e-4, 1e4)),
        initial={"A": 40, "B": 6},
        noise={"level": noise},
    )
    return problem, lambda p: np.log10(40 * np.exp(-p[0] * times) + 6 * np.exp(-p[1] * times)) - recorded


def test_the_nominal_model_is_the_least_squares_one_if_that_is_feasible_on_a_wide_prior():
    problem, residuals = wide_decays(0.3)
    found = problem.nominal(gap=0.2)
    assert list(found.estimate.values()) == pytest.approx(
        optimize.least_squares(residuals, [1.7, 0.3]).x, rel=1e-3
    )
    assert found.least_squares.feasible


def test_the_least_noise_is_found_on_a_wide_prior():
    problem, residuals = wide_decays(1.0)
    best = optimize.minimize(lambda p: abs(residuals(p)).max(), [1.7, 0.3], method="Nelder-Mead").fun
    assert problem.noise(gap=0.01).value.upper == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_data_that_fit_exactly_need_no_noise(level):
    found = decay(data={"t": [0, 1, 2], "x": [level] * 3}, initial=None).noise()
    assert found.status == "solved"
    assert found.value.upper <= found.value.floor < 1e-5


def test_the_errors_of_several_outputs_are_given_in_their_own_units():
    times, wobble = np.arange(6.0), np.array([0, 1, -1, 1, -1, 1])
    data = {
        "t": times,
        "x": np.exp(-0.5 * times) + 0.01 * wobble,
        "y": 500 * np.exp(-0.5 * times) - 3 * wobble,
    }
    stated = {"parameters": {"k": (0, 2)}, "noise": {"x": 0.05, "y": 10}, "initial": {"x": 1}}
    found = bf.Problem(data, ["x' = -k*x", "y = 500*x"], time="t", **stated).nominal()
    state = np.exp(-found.estimate["k"] * times)
    errors = {"x": data["x"] - state, "y": data["y"] - 500 * state}
    assert found.rms_errors == pytest.approx({n: np.sqrt(np.mean(e**2)) for n, e in errors.items()})
    assert any("weighted RMS" in note for note in found.notes)
