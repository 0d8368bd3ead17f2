import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.signal import lfilter

import boundfit as bf

ARX = {"model": "y[t] = a*y[t-1] + b*u[t-2]", "parameters": ["a", "b"], "equation_error": 0.1}
FIR = {"model": "y[t] = a*u[t] + b*u[t-2]", "parameters": ["a", "b"]}


def record(count=300):
    u, e = np.random.default_rng(0).uniform(-1, 1, (2, count))
    y = lfilter([0, 0, 1], [1, -0.5], u) + lfilter([0.09], [1, -0.5], e)
    fir = lfilter([0.5, 0, 1], [1], u)
    more = {
        "z": fir + 0.09 * e,
        "cell": 1.0 * (fir > 0.1),
        "size": 0.1 + u**2,
        "r": np.sqrt(u + 1) + 0.09 * e,
    }
    return pd.DataFrame({"u": u, "y": y, "x": lfilter([0, 0, 1], [1, -0.5], u) + 0.09 * e, **more})


def outer(bounds):
    return np.array([each.outer for each in bounds.parameters.values()])


def of(name, noise, **more):
    return FIR | {"model": FIR["model"].replace("y[t]", f"{name}[t]"), "noise": {name: noise}} | more


KINDS = {
    "arx": ARX,
    "relative error": ARX | {"equation_error": {"absolute": 0.09, "relative": 0.1}},
    "error in a column": ARX | {"equation_error": {"column": "size"}},
    "initial values": ARX | {"initial": {"y": 0, "u": 0}},
    "constraint": ARX | {"constraints": "a^2 + b^2 <= 1.25"},
    "hidden error": ARX | {"model": ARX["model"] + " + w[t-1]", "unmeasured": {"w": (-0.05, 0.01)}},
    "two equations": ARX | {"model": [ARX["model"], "z[t] = a*u[t] + b*u[t-2]"]},
    "noise": of("z", [-0.1, 0.2]),
    "noise in a column": of("z", {"column": "size"}),
    "binary sensor": of("cell", {"thresholds": [0.1]}, parameters={"a": (0, 2), "b": (1, 1)}),
    "function of data": of("r", 0.1, model="r = a*sqrt(u + 1) + b"),
    "energy": of("z", {"l2": 0.8}),
    "output error": of("x", 0.1, model="x[t] = a*x[t-1] + b*u[t-2]"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_tracker_agrees_with_bounds_across_gaps_and_a_restart(kind, tmp_path):
    data = record(150)
    data.iloc[[40, 77], 1:] = np.nan
    problem = bf.Problem(data[:10], **KINDS[kind])
    tracker = problem.tracker()
    steps = [tracker.update(row) for row in data[10:30].to_dict("records")]
    tracker.bounds()
    steps += [tracker.update(data[30:100]), tracker.update(data.iloc[100])]
    tracker.save(tmp_path / "tracker.json")
    tracker = pickle.loads(pickle.dumps(problem.tracker(resume=tmp_path / "tracker.json")))
    steps.append(tracker.update(data[101:].to_dict("list")))
    assert {step.status for step in steps} == {"solved"}
    assert steps[-1].rows == 150
    expected = outer(bf.Problem(data, **KINDS[kind]).bounds())
    assert outer(tracker.bounds()) == pytest.approx(expected, abs=2e-3 * np.ptp(expected, axis=1).max())


def test_a_linear_tracker_is_exact_and_keeps_few_rows():
    data = record(20_000)
    tracker = bf.Problem(data[:3], **ARX).tracker()
    assert tracker.bounds().status == "unbounded"
    for row in data[3:500].to_dict("records"):
        tracker.update(row)
        assert row["u"] < 0.9 or tracker.bounds()["a"].outer[0] < 0.5
    tracker.update(data[500:])
    matrix, y = np.column_stack([data.y[1:-1], data.u[:-2]]), data.y[2:]
    rows = np.vstack([matrix, -matrix]), np.append(y, -y) + 0.1
    expected = [
        [s * linprog(s * cost, *rows, bounds=(None, None)).fun for s in (1, -1)] for cost in np.eye(2)
    ]
    assert outer(tracker.bounds()) == pytest.approx(np.array(expected), abs=1e-9)
    assert tracker.polytope().vertices.max(axis=0) == pytest.approx(np.array(expected)[:, 1])
    assert list(tracker.center().estimate.values()) == pytest.approx([0.5, 1], abs=0.01)
    assert len(pickle.dumps(tracker)) < 30_000


def test_memory_stays_flat_though_the_input_never_excites_a_parameter():
    y = 1 + np.random.default_rng(0).uniform(-0.1, 0.1, 9000)
    tracker = bf.Problem(
        {"u": [1.0], "y": [1.0]}, "y = a + b*u", parameters=["a", "b"], noise={"y": 0.1}
    ).tracker()
    assert tracker.update({"u": np.ones(9000), "y": y}).consistent
    assert len(pickle.dumps(tracker)) < 20_000
    tracker.update({"u": 0, "y": 0})
    assert tracker.bounds()["b"].outer == pytest.approx((y.max() - 0.2, y.min() + 0.2))


@pytest.mark.parametrize("kind", ["arx", "output error"])
def test_a_contradiction_is_reported_and_leaves_the_set_as_it_was(kind):
    data = record(80)
    tracker = bf.Problem(data[:40], **KINDS[kind]).tracker()
    before, spiked = outer(tracker.bounds()), data.copy()
    spiked.loc[[40, 50, 70], ["x", "y"]] += 1
    step = tracker.update(spiked.iloc[40])
    assert (step.consistent, step.status, step.rows) == (False, "empty", 41)
    assert outer(tracker.bounds()) == pytest.approx(before, abs=1e-3)
    assert tracker.update(spiked[41:]).contradictions == (9, 29)
    data.iloc[[40, 50, 70]] = np.nan
    assert outer(tracker.bounds()) == pytest.approx(outer(bf.Problem(data, **KINDS[kind]).bounds()), abs=1e-3)


@pytest.mark.parametrize("kind", ["arx", "initial values", "output error"])
def test_a_window_has_the_set_of_its_rows(kind, tmp_path):
    data, problem = record(50), bf.Problem(record(50)[:10], **KINDS[kind])
    tracker = problem.tracker(window=20)
    tracker.update(data[10:35])
    tracker.bounds()
    bf.save(tracker, tmp_path / "tracker.json")
    tracker = problem.tracker(resume=tmp_path / "tracker.json")
    assert tracker.update(data[35:]).consistent
    expected = bf.Problem(data[30:], **KINDS[kind] | {"initial": None}).bounds()
    assert outer(tracker.bounds()) == pytest.approx(outer(expected), abs=1e-3)


def test_a_window_follows_a_drift_that_contradicts_a_fixed_model():
    y = np.linspace(0, 1, 100)
    problem = bf.Problem({"y": y[:5]}, "y = c", parameters=["c"], noise={"y": 0.1})
    tracker = problem.tracker(window=10)
    assert tracker.update({"y": y[5:]}).consistent
    assert tracker.bounds()["c"].outer == pytest.approx((0.9, y[90] + 0.1))
    assert problem.tracker().update({"y": y[5:]}).contradictions[0] == 15


@pytest.mark.parametrize(
    ("kind", "row", "words"),
    [
        ("arx", {"u": 1.0}, "no column 'y'"),
        ("arx", {"u": [0, "high"], "y": [0, 0]}, "sample 2, column 'u': 'high' is not a number"),
        ("arx", {"u": np.inf, "y": 0.0}, "infinite"),
        ("arx", {"u": [0, 0], "y": [0]}, "differ in their number"),
        ("arx", [0.0, 1.0], "expected a row as a dict"),
        ("binary sensor", {"u": 0.0, "cell": 2.0}, "number of a cell"),
        ("noise in a column", {"u": 0.0, "z": 0.0, "size": -1.0}, "cannot be negative"),
        ("function of data", {"u": -2.0, "r": 0.0}, "sqrt"),
    ],
)
def test_a_bad_row_leaves_the_tracker_as_it_was(kind, row, words, tmp_path):
    tracker = bf.Problem(record(20), **KINDS[kind]).tracker()
    tracker.save(tmp_path / "before")
    with pytest.raises(bf.InputError, match=words):
        tracker.update(row)
    tracker.save(tmp_path / "after")
    assert (tmp_path / "before").read_text() == (tmp_path / "after").read_text()


def test_aliases_and_markers_of_missing_values_hold_for_new_rows():
    keywords = {
        "parameters": ["c"],
        "noise": {"y": 1},
        "aliases": {"y": "T (C)"},
        "format": {"missing": [-999]},
    }
    tracker = bf.Problem({"T (C)": [0.0, 0.0]}, "y = c", **keywords).tracker()
    assert all(tracker.update(row).consistent for row in ({"T (C)": -999}, {"y": 0.5}, {"T (C)": None}))
    assert tracker.bounds()["c"].outer == pytest.approx((-0.5, 1))


def test_a_saved_tracker_is_refused_for_other_assumptions_or_if_damaged(tmp_path):
    problem, path = bf.Problem(record(20), **ARX), tmp_path / "tracker.json"
    problem.tracker().save(path)
    with pytest.raises(bf.InputError, match="differs in its equation_error"):
        bf.Problem(record(20), **ARX | {"equation_error": 0.2}).tracker(resume=path)
    with pytest.raises(bf.InputError, match="saved with no window"):
        problem.tracker(window=5, resume=path)
    content = json.loads(path.read_text())
    content["tracker"]["box"] = [[0.0], [1.0]]
    path.write_text(json.dumps(content))
    with pytest.raises(bf.InputError, match="damaged"):
        problem.tracker(resume=path)
    with pytest.raises(bf.InputError, match="window"):
        problem.tracker(window=2)


def test_memory_stays_flat_for_a_sensor_whose_cells_have_no_end():
    x = np.random.default_rng(0).uniform(-1, 1, (2, 9000))
    data = pd.DataFrame({"u": x[0], "v": x[1], "y": 1.0 * (2 * x[0] + x[1] > 0.5)})
    keywords = {"parameters": ["a", "b"], "noise": {"y": {"thresholds": [0.5]}}}
    tracker = bf.Problem(data[:2], "y = a*u + b*v", **keywords).tracker()
    assert tracker.update(data[2:]).consistent
    assert len(pickle.dumps(tracker)) < 30_000
    assert outer(tracker.bounds()) == pytest.approx(np.array([[2, 2], [1, 1]]), abs=0.02)
