import json
import pickle
import signal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.signal import lfilter

import boundfit as bf
from boundfit.estimation.questions.tracking.tracker import Tracked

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
    "hidden error that is the oldest value": of("z", 0.01, model=FIR["model"].replace("y", "z") + " + w[t-9]")
    | {"unmeasured": {"w": (-0.08, 0.08)}},
    "noise with a factor": of("z", [-0.1, 0.2], model="(2 + u)*z = (2 + u)*(a*u + b*u[t-2])"),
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


def line(count, seed=0, offset=0.0, factor=False):
    """Rows of (1 + v) y = 2 u + 1 + offset, with a third of the noise just inside its bound of 0.001."""
    u, v, e = np.random.default_rng(seed).uniform(-1, 1, (3, count))
    v, e = 0.99 * v * factor, np.clip(1.5 * e, -0.999, 0.999)
    return pd.DataFrame({"u": u, "v": v, "y": (2 * u + 1 + offset) / (1 + v) + 0.001 * e})


@pytest.mark.parametrize("constraints", [(), "a <= 3"])
@pytest.mark.parametrize(
    ("prior", "offset", "factor"), [(9, 0, True), (1e12, 0, False), (1e100, 1e6, True), (np.inf, 1e8, False)]
)
def test_checked_points_meet_every_row_seen_in_exact_arithmetic(prior, offset, factor, constraints):
    data = line(400, offset=offset, factor=factor)
    keywords = {"parameters": dict.fromkeys("ab", (-prior, prior)), "noise": {"y": 0.001}}
    tracker = bf.Problem(data[:3], "(1 + v)*y = a*u + b", constraints=constraints, **keywords).tracker()
    assert {tracker.update(data[k : k + 100]).status for k in range(3, 400, 100)} == {"solved"}
    rows = [list(map(Fraction, row)) for row in data.to_numpy()]
    for each in tracker.bounds(gap=0.1).parameters.values(), tracker.bounds().parameters.values():
        for point in (point for own in each for point in (own.lowest, own.highest)):
            a, b = map(Fraction, point.parameters.values())
            assert max(abs(y - (a * u + b) / (1 + v)) for u, v, y in rows) * 1000 <= 1 + Fraction(1, 10**8)
    assert not tracker.update({"u": 1.0, "v": -0.9, "y": (3 + offset) * 10 + 0.002}).consistent


@pytest.mark.parametrize("prior", [1e9, 1e15, np.inf])
def test_a_wide_prior_drops_no_row_that_bounds_the_set(prior):
    y = 3 + np.random.default_rng(0).uniform(-0.001, 0.001, 500)
    keywords = {"parameters": dict.fromkeys("ab", (-prior, prior)), "noise": {"y": 0.001}}
    tracker = bf.Problem({"u": [1.0], "y": y[:1]}, "y = a*u + b", **keywords).tracker(time_limit=5)
    tracker.update({"u": np.ones(499), "y": y[1:]})
    tracker.update({"u": 0.0, "y": 0.0})
    assert tracker.bounds()["a"].outer == pytest.approx((y.max() - 0.002, y.min() + 0.002), abs=1e-9)


@pytest.mark.parametrize(
    ("model", "levels"),
    [("y = a + b*u + c*u^2", 2), ("y = a + b*u + c*u", 10**6), ("y = a*sqrt(u) + b + c", 1)],
)
def test_memory_stays_flat_though_the_data_cannot_tell_parameters_apart(model, levels):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"u": 0.3 + rng.integers(levels, size=2000), "y": rng.uniform(-1, 1, 2000)})
    tracker = bf.Problem(data[:3], model, parameters=["a", "b", "c"], noise={"y": 1}).tracker()
    assert tracker.update(data[3:]).status == "solved"
    assert len(pickle.dumps(tracker)) < 20_000


def test_rows_that_only_the_tolerance_admits_do_not_empty_the_set_later():
    tracker = bf.Problem({"y": [6.0, 4.0]}, "y = c", parameters=["c"], noise={"y": 1}).tracker()
    assert tracker.update({"y": 6 + 1e-9}).consistent
    assert tracker.bounds().status != "empty"
    assert tracker.update({"y": 5.0}).consistent


@pytest.mark.parametrize("window", [3, 4, 7, 10**30])
@pytest.mark.parametrize(
    "keywords",
    [
        {"model": "y[t] = 0.5*y[t-1] + b", "equation_error": 0.1, "initial": {"y": 0}},
        {
            "model": ["x[t] = 0.5*x[t-1] + b", "y = x"],
            "unmeasured": ["x"],
            "noise": {"y": 0.1},
            "initial": {"x": 0},
        },
    ],
)
def test_an_experiment_keeps_its_initial_values_while_its_first_row_is_in_the_window(
    keywords, window, tmp_path
):
    """The first experiment pins b only by its start, and the second starts at the other end of its noise."""
    first, second = [1.09, 1.5, 1.75, 1.875], [0.94, 1.5, 1.75, 1.875, 1.9375]
    keywords = keywords | {"parameters": {"b": (0, 2)}}
    problem = bf.Problem([{"y": first}, {"y": second[:2]}], **keywords)
    tracker = problem.tracker(window=window)
    for count in range(3, 6):
        tracker.save(tmp_path / "tracker.json")
        tracker = problem.tracker(resume=tmp_path / "tracker.json")
        assert tracker.update({"y": second[count - 1]}).status == "solved"
        expected = []
        for rows, inside in ((first, max(window - count, 0)), (second[:count], window)):
            if inside > 1:
                own = keywords if inside >= len(rows) else keywords | {"initial": None}
                expected.append(bf.Problem({"y": rows[-inside:]}, **own).bounds()["b"].outer)
        low, high = np.transpose(expected)
        assert tracker.bounds()["b"].outer == pytest.approx((low.max(), high.min()), abs=1e-3)


@pytest.mark.parametrize(
    "kind", ["initial values", "constraint", "function of data", "energy", "output error"]
)
def test_a_window_without_a_usable_row_has_the_prior(kind):
    data = record(14)
    keywords = KINDS[kind] | {"parameters": {"a": (0, 1), "b": (0, 1)}}
    tracker = bf.Problem(data[:4], **keywords).tracker(window=4)
    assert {tracker.gap().status for _ in range(5)} == {"solved"}
    assert outer(tracker.bounds()) == pytest.approx(np.array([[0, 1], [0, 1]]))
    assert tracker.polytope().status == tracker.center().status == "solved"
    assert tracker.update(data[9:]).status == "solved"


def test_a_blank_regressor_in_a_function_is_a_gap():
    problem = bf.Problem({"x": [4.0], "y": [1.0]}, "y = a/(x - 1)", parameters=["a"], noise={"y": 0.1})
    tracker = problem.tracker()
    assert tracker.update({"x": None, "y": 9.0}).status == "solved"
    assert tracker.update({"x": [None, 2.0], "y": [9.0, 3.1]}).status == "solved"
    assert tracker.bounds()["a"].outer == pytest.approx((3.0, 3.2))


@pytest.mark.parametrize("kind", ["arx", "output error"])
def test_ctrl_c_ends_a_batch_after_the_row_in_hand_and_no_row_is_taken(kind, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    data, extended, steps = record(200), Tracked._extended, []
    tracker = bf.Problem(data[:10], **KINDS[kind]).tracker(window=10)

    def interrupted(tracked, rows):
        steps.append(rows)
        if len(steps) == 3:
            signal.raise_signal(signal.SIGINT)
        return extended(tracked, rows)

    monkeypatch.setattr(Tracked, "_extended", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tracker.update(data[10:])
    assert (len(steps), tracker.rows) == (3, 10)
    assert tracker.update(data[10:13]).status == "solved"


@pytest.mark.parametrize("kind", ["arx", "output error"])
def test_rows_after_the_time_limit_are_taken_undecided(kind):
    data = record(5000)
    tracker = bf.Problem(data[:10], **KINDS[kind]).tracker(window=20, time_limit=0)
    step = tracker.update(data[10:])
    assert (step.status, step.rows) == ("limit", 5000)
    expected = outer(bf.Problem(data[-20:], **KINDS[kind]).bounds())
    assert outer(tracker.bounds(time_limit=None)) == pytest.approx(expected, abs=1e-3)


def test_a_tracker_of_a_record_that_only_a_constraint_refutes_stays_empty():
    problem = bf.Problem({"y": [0.0]}, "y = c", parameters=["c"], noise={"y": 1}, constraints="c^2 >= 4")
    tracker = problem.tracker()
    assert not tracker.update({"y": 0.0}).consistent
    assert tracker.bounds().status == "empty"


def test_memory_stays_flat_while_the_time_limit_leaves_rows_undecided():
    data = record(3000)
    tracker = bf.Problem(data[:10], **KINDS["constraint"]).tracker(time_limit=0)
    assert tracker.update(data[10:]).consistent
    assert len(pickle.dumps(tracker)) < 30_000


def test_rows_that_differ_only_in_their_bound_are_no_repeats():
    data = {"u": [1, 0, 1.0], "v": [0, 1, 1.0], "y": [0, 0, 0.0], "s": [1, 1, 1.0]}
    tracker = bf.Problem(data, "y = a*u + b*v", parameters=["a", "b"], noise={"y": {"column": "s"}}).tracker()
    tracker.update({"u": 1, "v": 1, "y": 0, "s": 0.01})
    tracker.update({"u": [1] * 70, "v": [1] * 70, "y": [0] * 70, "s": [1] * 70})
    assert not tracker.update({"u": 1, "v": 1, "y": 0.8, "s": 0.01}).consistent


def test_an_equation_without_a_present_reading_does_not_reach_past_its_experiment():
    runs = [{"u": [1.0, 1, 5]}, {"u": [1.0, 1, 1]}]
    problem = bf.Problem(runs, "w[t] = a*u[t-1]", parameters={"a": (0, 9)}, unmeasured={"w": (1, 2)})
    assert problem.tracker().bounds()["a"].outer == pytest.approx((1, 2))


def test_a_row_without_a_time_beside_a_loss_is_not_linked():
    times, inputs = np.arange(12.0), np.cos(np.arange(12.0))
    outputs = np.array([sum(0.5 ** (k - j) * inputs[j] for j in range(k + 1)) for k in range(12)])
    times[7], kept = np.nan, np.arange(12) != 6
    data = {"time": times[kept], "u": inputs[kept], "y": outputs[kept]}
    stated = {"parameters": ["a"], "equation_error": 1e-3, "time": "time"}
    assert bf.Problem(data, "y[t] = a*y[t-1] + u[t]", **stated).contains([0.5])
    tracker = bf.Problem(data, "y[t] = a*y[t-1] + u[t]", rows=(1, 5), **stated).tracker()
    assert tracker.update({name: values[5:] for name, values in data.items()}).consistent
