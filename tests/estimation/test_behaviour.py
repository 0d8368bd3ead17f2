"""The poles, gains and fit of `nominal`, and the factor and correlations of `validate`, against SciPy."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, signal

import boundfit as bf
from boundfit.api.problem import source_of
from boundfit.estimation.formulate.dynamics import dynamics
from boundfit.estimation.questions.correlation import correlation
from boundfit.report.description import TextTable, parts

QUICK = {"gap": 0.5, "jobs": 1}
BELOW, ABOVE = [1, -1.2, 0.6], [0, 0.8]
TRUTH = {"a1": -1.2, "a2": 0.6, "b1": 0.8}
POINT = {"a": 0.3, "b": 0.7, "c": 1.9}


def record(seed, noise=0.1, rows=120):
    random = np.random.default_rng(seed)
    u = random.uniform(-1, 1, rows)
    return {"u": u, "y": signal.lfilter(ABOVE, BELOW, u) + random.uniform(-noise, noise, rows)}


def plant(seed=0):
    return bf.models.oe(record(seed), na=2, nb=1, nk=1, noise={"y": 0.15}, stable=True)


def text(result):
    rows = (p.rows if isinstance(p, TextTable) else [[p]] for p in parts(result))
    return "\n".join(" ".join(row) for each in rows for row in each)


def dynamics_of(model, **keys):
    data = {name: np.arange(1.0, 9.0) for name in ("u", "w", "y", "z", "s")}
    if "'" in str(model):
        keys["time"] = "s"
    problem = bf.Problem(data, model, parameters=dict.fromkeys(POINT, (0.1, 2)), noise={"y": 1}, **keys)
    return dynamics(source_of(problem).statement, POINT)


HIDDEN = {"unmeasured": {"x": (-9, 9)}}


@pytest.mark.parametrize(
    ("model", "keys", "poles", "gains"),
    [
        ("y[t+1] = a*y[t] + b*u[t-3] - c*w[t] + 4", {}, [0.3], {"u": 1, "w": -1.9 / 0.7}),
        ("c*y[t] + b*y[t-2] = u[t-1]", {}, np.roots([1.9, 0, 0.7]), {"u": 1 / 2.6}),
        ("y[t] - exp(-a)*y[t-1] - u[t]/b = 0", {}, [math.exp(-0.3)], {"u": 1 / 0.7 / (1 - math.exp(-0.3))}),
        ("y[t] = a*u[t] + b*u[t-1]", {}, [], {"u": 1}),
        ("y = a*u + b*w^2 + c", {}, [], {"u": 0.3}),
        ("y[t] = a*y[t-1] + b*y[t-2]", {}, np.roots([1, -0.3, -0.7]), None),
        (
            "y[t] = (1 + a)*y[t-1] - a*y[t-2] - u[t] + w[t] - w[t-1]",
            {},
            [1, 0.3],
            {"u": -math.inf, "w": 1 / 0.7},
        ),
        ("y[t] = a*y[t-1] + tanh(b*u[t-1]) + w[t]", {}, [0.3], {"w": 1 / 0.7}),
        (["x[t] = a*x[t-1] + u[t]", "y[t] = x[t] + b*x[t]^3"], HIDDEN, [0.3], None),
        ("y[t] = a*y[t-1] + b*u[t]*y[t-1]", {}, None, None),
        ("y[t] = a*y[t-1] + b*abs(sin(y[t-2])) + u[t]", {}, None, None),
        ("y' = (c*u - y)/a", {}, [-1 / 0.3], {"u": 1.9}),
        (
            ["y' = v", "k = r^2", "r = c", "v' = -k*y - a*v + u"],
            {},
            np.roots([1, 0.3, 1.9**2]),
            {"u": 1.9**-2},
        ),
        (["p' = (u - p)/a", "q' = (p - q)/a", "y' = (q - y)/a"], {}, [-1 / 0.3] * 3, {"u": 1}),
        (["p' = -a*p + b*q + u", "q' = a*p - b*q", "y = p/c"], {}, [0, -1], {"u": math.inf}),
        ("y' = -a*y + b*sin(s) + c*s", {}, [-0.3], None),
        ("y' = -a*s*y + u", {}, None, None),
    ],
)
def test_poles_and_gains_in_any_spelling(model, keys, poles, gains):
    found = dynamics_of(model, **keys)
    assert found.gains.get("y") == (gains and pytest.approx(gains))
    assert ("y" in found.poles) == (poles is not None)
    if poles is not None:
        assert np.sort_complex(found.poles["y"]) == pytest.approx(np.sort_complex(poles), abs=1e-12)


@pytest.mark.parametrize("a", [0.3, 0.77, 0.9805, 0.999])
def test_a_repeated_pole_is_real(a):
    problem = bf.Problem(record(0), "y[t] = 2*a*y[t-1] - a^2*y[t-2] + u[t]", parameters={"a": (0, 1)})
    poles = dynamics(source_of(problem).statement, {"a": a}).poles["y"]
    assert poles == pytest.approx([a, a], rel=1e-7)
    assert not np.imag(poles).any()


def test_each_output_has_the_poles_that_reach_it():
    found = dynamics_of(["y[t] = a*y[t-1] + u[t-1]", "z[t] = b*z[t-1] + c*y[t-1] - w[t]"])
    assert found.poles == {"y": [0.3], "z": [0.3, 0.7]}
    assert found.gains["z"] == pytest.approx({"u": 1.9 / 0.7 / 0.3, "w": -1 / 0.3})


def test_nominal_gives_poles_gains_and_fit_and_saves_them(tmp_path):
    result, data = plant().nominal(**QUICK), record(0)
    a1, a2, b1 = (result.estimate[name] for name in TRUTH)
    upper = max(np.roots([1, a1, a2]), key=np.imag)
    first, second = result.poles["y"]
    assert [complex(first), complex(second)] == pytest.approx([upper, upper.conjugate()])
    assert first.time_constant == pytest.approx(-1 / np.log(abs(upper)))
    assert first.damping == pytest.approx(-np.cos(np.angle(np.log(upper))))
    assert result.gains == {"y": {"u": pytest.approx(b1 / (1 + a1 + a2))}}
    errors = data["y"] - signal.lfilter([0, b1], [1, a1, a2], data["u"])
    assert result.fit_percent["y"] == pytest.approx(100 * (1 - errors.std() / data["y"].std()), abs=0.2)
    assert all(words in text(result) for words in ("gain from u", "fit 9", "Poles of y", " +- 0.4"))

    bf.save(result, path := tmp_path / "model.json")
    assert bf.load_result(path) == result
    content = json.loads(path.read_text())
    for part in (content["result"], content["result"]["least_squares"]):
        for key in ("poles", "gains", "fit_percent", "continuous"):
            part.pop(key, None)
    path.write_text(json.dumps(content))
    assert "RMS error" in text(older := bf.load_result(path))
    assert older.poles == {}


def check_factor(result, errors, free_responses):
    """Against the linear program for the least largest error, in units of the bound."""
    matrix = np.column_stack([np.hstack([free_responses, -free_responses]).T, -np.ones(2 * len(errors))])
    least = optimize.linprog([0, 0, 1], matrix, np.append(errors, -errors), bounds=(None, None)).fun
    assert least * (1 - 2e-3) <= result.factor.lower <= least <= result.factor.upper <= least * (1 + 2e-3)
    assert result.consistent == (least <= 1)


@pytest.mark.parametrize("noise", [0.005, 0.03, 0.5])
def test_the_factor_of_a_flow_whose_hidden_start_only_the_readings_bound(noise):
    times = 0.1 * np.arange(40)
    modes = np.exp(-0.2 * times) * np.array([np.cos(2 * times), np.sin(2 * times)])
    data = {"t": times, "y": modes[0] + noise * np.random.default_rng(0).uniform(-1, 1, 40) ** 3}
    stated = {"time": "t", "noise": {"y": 0.01}, "initial": {"y": 1, "v": 0}}
    problem = bf.Problem(data, ["y' = v", "v' = -k*y - c*v"], parameters={"k": (2, 6), "c": (0, 1)}, **stated)
    check_factor(problem.validate([4.04, 0.4], warm_up=10, jobs=1), data["y"] / 0.01, modes)


@pytest.mark.parametrize("noise", [0.05, 0.4])
def test_the_factor_is_that_of_the_best_initial_state(noise, tmp_path):
    data = record(1, noise)
    result = plant().validate(TRUTH, data, jobs=1)
    errors = data["y"] - signal.lfilter(ABOVE, BELOW, data["u"])
    check_factor(result, errors / 0.15, signal.lfilter([1], BELOW, np.eye(2, len(errors))))
    assert not result.correlations["u"].significant
    bf.save(result, path := tmp_path / "check.json")
    assert bf.load_result(path).to_dict() == result.to_dict()


def test_no_factor_helps_an_estimate_that_breaks_a_constraint():
    result = plant().validate({"a1": -2.5, "a2": 1.2, "b1": 1}, record(1, rows=30), jobs=1)
    assert result.consistent is False
    assert result.factor.lower == math.inf
    assert "No factor" in text(result)


def test_errors_of_a_wrong_model_are_correlated_within_each_experiment():
    first, second = record(1), record(2, rows=80)
    for data in (first, second):
        data["y"][7:] += 0.2 * data["u"][:-7]
    result = plant().validate(TRUTH, [first, second], jobs=1)
    found = result.correlations["u"]
    errors = np.append(result.errors[7:120], result.errors[127:])
    assert (found.lag, found.significant) == (7, True)
    assert found.peak == pytest.approx(
        np.corrcoef(errors, np.append(first["u"][:-7], second["u"][:-7]))[0, 1]
    )
    assert "misses part of its effect, as with" in result.notes[-1]


def test_in_closed_loop_the_truth_stays_feasible_and_only_later_inputs_are_correlated():
    random = np.random.default_rng(3)
    noise, u, true = random.uniform(-0.1, 0.1, 200), random.uniform(-0.05, 0.05, 200), np.zeros(200)
    for t in range(1, 200):
        true[t] = 0.5 * true[t - 1] + 0.4 * u[t - 1]
        u[t] -= 0.8 * (true[t] + noise[t])
    problem = bf.models.oe({"u": u, "y": true + noise}, na=1, nb=1, nk=1, noise={"y": 0.1})
    result = problem.validate({"a1": -0.5, "b1": 0.4}, jobs=1)
    assert result.consistent
    assert "feedback" in result.notes[-1]


@pytest.mark.parametrize("pole", [0.0, 0.95])
def test_slow_signals_that_are_independent_seldom_seem_correlated(pole):
    pairs = signal.lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=(100, 2, 300)))
    assert sum(correlation(errors, other, 5, 0.01).significant for errors, other in pairs) <= 3
