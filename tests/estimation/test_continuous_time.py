"""Horizons and trackers of differential equations and processes, against closed forms."""

import numpy as np
import pytest

import boundfit as bf

TIMES = np.array([0.0, 0.5, 1.25, 2.0, 2.5, 4.0, 4.5, 5.0, 6.0, 6.5])
READINGS = 3 * np.exp(-0.4 * TIMES) + 0.05 * np.cos(7 * TIMES)


def decay(rows=slice(None), rate=(0.1, 1), readings=READINGS, **keywords):
    data = {"t": TIMES[rows], "y": readings[rows]}
    return bf.Problem(data, "y' = -k*y", time="t", parameters={"k": rate}, noise={"y": 0.1}, **keywords)


def test_a_horizon_starts_again_from_the_readings():
    problem, readings = decay(), np.where(TIMES == 2.0, np.nan, READINGS)
    slow, fast = problem.bounds(gap=1e-6)["k"].outer
    band = problem.predict({"t": TIMES, "y": readings}, horizon=2, gap=0.01)
    spans = TIMES[2:] - TIMES[:-2]
    ends = (readings[:-2] - 0.1) * np.exp(-fast * spans), (readings[:-2] + 0.1) * np.exp(-slow * spans)
    assert np.isnan(band.lower[[0, 1, 5]]).all()
    assert not ((band.lower[2:] > ends[0] + 1e-6) | (band.upper[2:] < ends[1] - 1e-6)).any()
    np.testing.assert_allclose([band.lower[2:], band.upper[2:]], ends, atol=0.02)
    assert "a reading to start from is missing: 1 of the rows" in " ".join(band.notes)
    run = problem.validate([0.4], mode="one-step")
    np.testing.assert_allclose(run.predicted[1:], READINGS[:-1] * np.exp(-0.4 * np.diff(TIMES)))


@pytest.mark.parametrize("hidden", [True, False])
def test_without_every_state_a_horizon_adds_the_simulated_change_to_a_reading(hidden):
    u = 1.0 * (TIMES >= 0.5) + (TIMES >= 4)
    true = 2 * (2 - np.exp(-np.maximum(TIMES - 0.5, 0)) - np.exp(-np.maximum(TIMES - 4, 0)))
    data = {"t": TIMES, "u": u, "y": true + 0.05 * np.cos(7 * TIMES)}
    if hidden:
        model, stated = ["x' = u - x", "y = K*x"], {"parameters": {"K": (2, 2)}, "initial": {"x": 0}}
    else:
        fixed = {"K": (2, 2), "tau1": (1, 1), "delay": (0, 0), "y0": (0, 0)}
        model, stated = {"family": "process"}, {"parameters": fixed}
    band = bf.Problem(data, model, time="t", noise={"y": 0.1}, **stated).predict(horizon=3)
    middle = data["y"][:-3] + true[3:] - true[:-3]
    np.testing.assert_allclose([band.lower[3:], band.upper[3:]], [middle - 0.1, middle + 0.1], atol=1e-6)


@pytest.mark.parametrize("window", [None, 5])
def test_a_tracker_has_the_ranges_of_its_rows(window, tmp_path):
    tracker = decay(slice(3), initial={"y": 3}).tracker(window=window)
    for row in range(3, len(TIMES)):
        update = tracker.update({"t": TIMES[row], "y": READINGS[row] + 2 * (row == 7)})
        assert update.consistent == (row != 7)
    tracker.save(tmp_path / "tracker.json")
    tracker = decay(slice(3), initial={"y": 3}).tracker(resume=tmp_path / "tracker.json")
    kept = np.where(np.arange(len(TIMES)) == 7, np.nan, READINGS)
    whole = decay(slice(-5, None), readings=kept) if window else decay(readings=kept, initial={"y": 3})
    assert tracker.bounds()["k"].outer == pytest.approx(whole.bounds()["k"].outer, rel=2e-3)


def test_a_window_without_a_reading_leaves_the_prior():
    tracker = decay(slice(3)).tracker(window=2)
    assert tracker.update({"t": [2.0, 3.0], "y": [None, None]}).consistent
    assert tracker.gap().consistent
    assert tracker.bounds()["k"].outer == pytest.approx((0.1, 1))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"t": 1.0, "y": 2.0}, "row 4 of the tracker: the time 't' runs backward"),
        ({"t": None, "y": 2.0}, "missing"),
    ],
)
def test_a_tracker_takes_no_row_that_it_cannot_integrate_to(row, message):
    tracker = decay(slice(3)).tracker()
    with pytest.raises(bf.InputError, match=message):
        tracker.update(row)
    assert tracker.rows == 3


def test_a_window_needs_every_state():
    data, stated = {"t": TIMES, "y": READINGS}, {"parameters": {"k": (0, 1)}, "noise": {"y": 0.1}}
    problem = bf.Problem(data, ["x' = -k*x", "y = x"], time="t", initial={"x": 3}, **stated)
    with pytest.raises(bf.InputError, match="'x' is not measured"):
        problem.tracker(window=4)


def test_a_time_limit_gives_no_more_work_and_effort_does():
    plain, limited, more = (
        decay().bounds(gap=1e-12, effort=effort, time_limit=limit, jobs=1)
        for effort, limit in ((1e-5, None), (1e-5, 600), (1e-2, None))
    )
    assert (plain.status, plain["k"].outer) == ("limit", limited["k"].outer)
    assert "`effort`" in limited.notes[-1]
    assert more["k"].gap < plain["k"].gap


def test_a_function_is_finite_beneath_finite_ranges_even_if_the_run_is_stopped():
    assert decay().bounds(of="k + 1/k", time_limit=0)["k + 1/k"].outer[1] <= 11.001


def test_a_horizon_holds_the_truth_where_a_hidden_state_needs_substeps():
    true = 5 / (1 + 10 * TIMES)
    stated = {"parameters": {"a": (1, 3)}, "noise": {"y": 0.01}, "initial": {"x": 5}}
    band = bf.Problem({"t": TIMES, "y": true}, ["x' = -a*x^2", "y = x"], time="t", **stated).predict(
        horizon=2
    )
    assert ((band.lower <= true + 1e-12) & (true - 1e-12 <= band.upper)).all()
    assert "cannot start again" in " ".join(band.notes)


def test_a_horizon_lets_a_hidden_output_leave_its_range_on_new_data():
    stated = {"parameters": {"k": (0.1, 1)}, "noise": {"y": 0.1}, "unmeasured": {"z": (0, 7)}}
    problem = bf.Problem({"t": TIMES, "y": READINGS}, ["y' = -k*y", "z = 2*y"], time="t", **stated)
    slow, fast = problem.bounds()["k"].outer
    band = problem.predict({"t": [0, 5], "y": [25.0, 3.0]}, mode="one-step", output="z", gap=0.01)
    ends = 2 * 24.9 * np.exp(-5 * fast), 2 * 25.1 * np.exp(-5 * slow)
    assert ends[0] < 7 < ends[1]
    assert (band.lower[1], band.upper[1]) == pytest.approx(ends, abs=0.03)
