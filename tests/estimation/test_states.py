import numpy as np
import pytest
from scipy.optimize import linprog

import boundfit as bf
from boundfit.arith.interval import Interval
from boundfit.contractors.first_order import first_order
from boundfit.program.batch import PolynomialBatch
from boundfit.program.flat import flatten

A, B, COUNT = np.array([[0.8, 0.5], [-0.5, 0.7]]), np.array([1.0, 0.0]), 40
MODEL = ["p[t] = 0.8*p[t-1] + 0.5*q[t-1] + u[t-1] + w[t]", "q[t] = -0.5*p[t-1] + 0.7*q[t-1]", "y = p + q"]
HIDDEN = {"p": None, "q": None, "w": (-0.02, 0.02)}


def record():
    rng, x = np.random.default_rng(0), np.ones((COUNT, 2))
    u = rng.normal(size=COUNT)
    for t in range(1, COUNT):
        x[t] = A @ x[t - 1] + B * (u[t - 1] + rng.uniform(-0.02, 0.02))
    return {"u": u, "y": x.sum(axis=1) + rng.uniform(-0.05, 0.05, COUNT)}, x


def by_linprog(data, row, last):
    """The range of q, in the first state and the disturbances."""
    maps, offsets = [np.eye(2, COUNT + 1)], [np.zeros(2)]
    for t in range(1, COUNT):
        maps.append(A @ maps[-1] + np.outer(B, np.eye(COUNT + 1)[t + 1]))
        offsets.append(A @ offsets[-1] + B * data["u"][t - 1])
    seen = np.flatnonzero(~np.isnan(data["y"][: last + 1]))
    matrix, rest = np.sum(maps, axis=1)[seen], (data["y"] - np.sum(offsets, axis=1))[seen]
    rows, box = (np.vstack([matrix, -matrix]), np.append(rest, -rest) + 0.05), [(-0.02, 0.02)] * (COUNT - 1)
    ends = (s * linprog(s * maps[row][1], *rows, bounds=[(None, None)] * 2 + box).fun for s in (1, -1))
    return [end + offsets[row][1] for end in ends]


def assert_inside(tube, truth):
    assert ((tube.lower <= truth) & (truth <= tube.upper)).all()


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("gap", [slice(0), slice(18, 23)])
def test_hidden_states_without_ranges_match_a_linear_program(causal, gap):
    data, x = record()
    data["y"][gap] = np.nan
    found = bf.Problem(data, MODEL, unmeasured=HIDDEN, noise={"y": 0.05}).states(causal=causal)
    assert_inside(found["p"], x[:, 0])
    assert np.isinf(found["q"].upper[0]) == causal
    for row in (2, 20, COUNT - 1):
        tube, expected = found["q"], by_linprog(data, row, row if causal else COUNT)
        assert [tube.lower[row], tube.upper[row]] == pytest.approx(expected, abs=2e-4)
        assert expected[0] - 1e-7 <= tube.attained_lower[row] <= expected[0] + 2e-4


def test_uncertain_parameters_and_outliers_widen_the_ranges():
    data, x = record()
    model = [MODEL[0].replace("u[t-1]", "b*u[t-1]"), *MODEL[1:]]
    known = bf.Problem(data, MODEL, unmeasured=HIDDEN, noise={"y": 0.05}).states(gap=0.1)["q"]
    unknown = bf.Problem(data, model, parameters=["b"], unmeasured=HIDDEN, noise={"y": 0.05}).states(gap=0.1)
    data["y"][20] += 3
    spiked = bf.Problem(data, MODEL, unmeasured=HIDDEN, noise={"y": 0.05}, outliers=1).states(gap=0.3)
    for tube in (unknown["q"], spiked["q"]):
        assert_inside(tube, x[:, 1])
        assert_inside(tube, known.attained_upper)
        assert np.median(tube.upper - tube.lower) < 3 * np.median(known.upper - known.lower)
    assert bf.Problem(data, MODEL, unmeasured=HIDDEN, noise={"y": 0.05}).states().status == "empty"


def test_a_pendulum_is_followed_closely():
    rng, x = np.random.default_rng(2), np.ones((30, 2))
    for t, (y, v) in enumerate(x[:-1]):
        x[t + 1] = y + 0.1 * v, v - 0.5 * np.sin(y) + rng.uniform(-0.01, 0.01)
    model = ["y[t] = y[t-1] + 0.1*v[t-1]", "v[t] = v[t-1] - 0.5*sin(y[t-1]) + w[t]"]
    data, hidden = {"y": x[:, 0] + rng.uniform(-0.05, 0.05, 30)}, {"v": None, "w": (-0.01, 0.01)}
    found = bf.Problem(data, model, unmeasured=hidden, noise={"y": 0.05}).states(gap=0.1)
    tube = found["v"]
    assert np.median((tube.attained_upper - tube.attained_lower) / (tube.upper - tube.lower)) > 0.75
    assert_inside(tube, x[:, 1])


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_decay_matches_its_closed_form(causal, continuous):
    """The hidden x is exp(-k t), so each row bounds k."""
    times = np.arange(1.0, 13)
    y = 2 * np.exp(-0.3 * times) + np.random.default_rng(3).uniform(-0.02, 0.02, 12)
    keywords = {"parameters": {"k": (0.1, 1)}, "noise": {"y": 0.03}, "initial": {"x": 1}}
    if continuous:
        data = {"time": np.append(0, times), "y": np.append(np.nan, y)}
        problem = bf.Problem(data, ["x' = -k*x", "y = 2*x"], time="time", **keywords)
    else:
        problem = bf.Problem(
            {"y": y}, ["x[t] = exp(-k)*x[t-1]", "y = 2*x"], unmeasured={"x": (0, 1)}, **keywords
        )
    tube = problem.states(causal=causal, gap=0.01)["x"]
    least = np.maximum.accumulate(-np.log((y + 0.03) / 2) / times)
    expected = np.exp(-(least if causal else least[-1]) * times)
    assert (tube.upper[-12:] >= expected).all()
    assert tube.upper[-12:] == pytest.approx(expected, rel=0.08 if causal else 2e-3)


def test_experiments_do_not_run_into_each_other():
    tables = [{"y": [0.0, 0.3]}, {"y": [7.0, 7.0]}]
    found = bf.Problem(tables, "y[t] = y[t-1]", noise={"y": 0.2}).states()
    assert found["y"].lower == pytest.approx([0.1, 0.1, 6.8, 6.8])
    assert found.to_frame()["y_upper"].tolist() == pytest.approx([0.2, 0.2, 7.2, 7.2])


def test_a_model_needs_a_signal_for_states_and_a_parameter_for_ranges():
    with pytest.raises(bf.InputError, match="no signal is noisy or unmeasured"):
        bf.Problem({"y": [1, 2]}, "y = c", parameters=["c"], equation_error=1).states()
    problem = bf.Problem({"y": [0.0, 0.3]}, "y[t] = y[t-1]", noise={"y": 0.2})
    assert (problem.noise().estimate, problem.noise().value.upper) == ({}, pytest.approx(0.75, rel=1e-3))
    for method in (problem.bounds, problem.center, problem.polytope, problem.tracker().bounds):
        with pytest.raises(bf.InputError, match="has no parameters"):
            method()


@pytest.mark.parametrize("seed", range(5))
def test_a_row_stays_within_its_first_order_model(seed):
    rng = np.random.default_rng(seed)
    batch = PolynomialBatch(
        rng.integers(0, 3, (6, 3)), Interval.of(rng.normal(size=(1, 6))), np.array([[0, 1, 2]])
    )
    point, radii = rng.normal(size=3), 0.1 ** rng.integers(0, 6, 3)
    found = first_order(flatten([batch]), point, radii)
    for move in rng.choice([-1, -0.5, 0.5, 1], (100, 3)) * radii:
        assert found.values.contains(batch.evaluate(point + move) - found.jacobian @ move).all()
    assert first_order(flatten([batch]), point, 0.1 * radii).values.rad < 0.011 * found.values.rad + 1e-11
