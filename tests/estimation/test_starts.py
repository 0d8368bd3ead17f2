"""Where a simulation starts: [initial], warm-ups, the level of a process, and the time of the first row."""

import numpy as np
import pytest

import boundfit as bf
from boundfit.report.description import describe

TIMES = np.array([0.0, 0.5, 1.0, 2.0, 3.0, 5.0])


def drained(charge, times=TIMES, rate=0.7):
    """A drains into B."""
    return {"t": times, "B": charge * (1 - np.exp(-rate * (times - times[0])))}


def reaction(data=None, **keywords):
    stated = {"unmeasured": {"A": (0, 9)}, "initial": {"A": 2, "B": 0}} | keywords
    model, data = ["A' = -k*A", "B' = k*A"], data or drained(2.0)
    return bf.Problem(data, model, time="t", parameters={"k": (0.1, 3)}, noise={"B": 0.01}, **stated)


def test_a_warm_up_of_a_differential_equation_sets_its_initial_values_aside():
    new = drained(3.5)
    band = reaction().predict(new, warm_up=3, gap=0.1)
    assert (band.lower <= new["B"]).all()
    assert (new["B"] <= band.upper).all()
    assert band.upper[-1] - band.lower[-1] < 0.2
    assert any("[initial] is not used" in note for note in band.notes)
    check = reaction().validate({"k": 0.7}, new, warm_up=3)
    assert check.consistent
    assert check.max_error < 1e-6


def test_a_warm_up_bounds_a_hidden_state_that_enters_linearly():
    new, problem = [drained(3.5), drained(-800.0)], reaction(unmeasured=None)
    band, true = (
        problem.predict(new, warm_up=3, output="A", gap=0.1),
        np.outer([3.5, -800], np.exp(-0.7 * TIMES)),
    )
    assert (band.lower <= true.ravel()).all()
    assert (true.ravel() <= band.upper).all()
    assert band.upper[0] - band.lower[0] < 0.2
    assert problem.validate([0.7], new, warm_up=3).consistent
    assert problem.validate([0.8], new, warm_up=3).consistent is False


def test_a_hidden_state_that_a_warm_up_cannot_bound_needs_a_range():
    stated = {"parameters": {"k": (0.1, 3)}, "noise": {"B": 0.01}, "initial": {"A": 1, "B": 0}}
    data = {"t": TIMES, "B": 1 - 1 / (1 + TIMES)}
    problem = bf.Problem(data, ["A' = -k*A^2", "B' = k*A^2"], time="t", **stated)
    with pytest.raises(bf.InputError, match=r"nothing bounds 'A'.*not use \[initial\].*\[unmeasured\]"):
        problem.predict(warm_up=3)
    band = problem.predict(warm_up=3, initial={"A": (0, 3)}, gap=0.2)
    assert band.lower[-1] <= data["B"][-1] <= band.upper[-1]


def lag(start, inputs, disturbance=0.0):
    outputs = [start]
    for value in inputs:
        outputs.append(0.8 * outputs[-1] + 0.5 * value)
    return {"u": list(inputs), "y": np.array(outputs[1:]) + disturbance}


def from_rest():
    data, model = lag(0.0, [1, 0, -1, 2, 1, 0]), "y[t] = a*y[t-1] + b*u[t]"
    return bf.Problem(
        data, model, parameters={"a": (-1, 1), "b": (0, 2)}, noise={"y": 0.02}, initial={"y": 0}
    )


@pytest.mark.parametrize("start", [{"warm_up": 2}, {"initial": {"y": 6}}, {"mode": "one-step"}])
def test_consistency_assumes_the_start_that_the_simulation_does(start):
    assert from_rest().validate([0.8, 0.5], lag(6.0, [0, 1, 1, 0, 2]), **start).consistent


def test_a_refutation_says_that_it_rests_on_the_initial_values():
    check = from_rest().validate([0.8, 0.5], lag(6.0, [0, 1, 1, 0, 2]))
    assert check.consistent is False
    assert any("start from [initial]" in note for note in check.notes)
    assert from_rest().validate([0.8, 0.5], lag(0.0, [0, 1, 1]), initial={"y": 6}).consistent is False


def test_the_rows_of_a_warm_up_are_not_held_out(tmp_path):
    new = [lag(start, [0, 1, 1, 0, 2], np.array([0, 0, 1, -1, 1])) for start in (6.0, -2.0)]
    check, band = (
        from_rest().validate([0.8, 0.5], new, warm_up=2),
        from_rest().predict(new, warm_up=2, gap=0.1),
    )
    assert check.warm_up_rows == band.warm_up_rows == (0, 1, 5, 6)
    assert check.rms_error == pytest.approx(1.0)
    assert band.outside == band.compared.sum() == 6
    assert "6 of 6." in " ".join(part for part in describe(band) if isinstance(part, str))
    bf.save(check, tmp_path / "check.json")
    assert bf.load_result(tmp_path / "check.json").rms_error == check.rms_error


def step(before, after):
    """Of a process with K = -1.5, tau1 = 2 and a delay of 0.5, whose output is 10 at the input 1."""
    times = np.arange(12.0)
    moved = (after - before) * (1 - np.exp(-np.maximum(times - 2.5, 0) / 2))
    return {"t": times, "u": np.where(times < 2, before, after), "y": 10 - 1.5 * (before - 1 + moved)}


def process(data):
    priors = {"K": (-5, 5), "tau1": (0.1, 10), "delay": (0, 2), "y0": (0, 20)}
    return bf.models.process(data, time="t", parameters=priors, noise={"y": 0.02})


def test_one_input_level_holds_for_all_records_of_a_process():
    truth, down = {"K": -1.5, "tau1": 2, "delay": 0.5, "y0": 10}, step(4.0, -1.0)
    found = process([step(1.0, 3.0), down]).bounds(gap=0.05)
    assert all(found[name].outer[0] <= value <= found[name].outer[1] for name, value in truth.items())
    assert any("start at rest with its own, 4" in note for note in found.notes)
    band = process(step(1.0, 3.0)).predict(down, gap=0.2)
    assert (band.lower <= down["y"]).all()
    assert (down["y"] <= band.upper).all()
    check = process(step(1.0, 3.0)).validate(truth, down)
    assert check.consistent
    assert check.max_error < 1e-9


def test_a_start_at_another_time_is_noted():
    assert not reaction().notes
    assert "first row, where t is 2" in reaction(drained(2.0, TIMES + 2)).notes[0]
    late = drained(2.0, TIMES + 7)
    for result in (reaction().predict(late, gap=0.2), reaction().validate([0.7], late)):
        assert any("starts where t is 7" in note for note in result.notes)
    assert not any("first row" in note for note in reaction().validate([0.7], late, warm_up=2).notes)


def cooling(**keywords):
    stated = {"data": {"t": TIMES, "x": 4 * np.exp(-0.3 * TIMES)}, "noise": {"x": 0.03}} | keywords
    return bf.Problem(model="x' = -k*x", time="t", parameters={"k": (0, 2)}, **stated)


@pytest.mark.parametrize("start", [(0, None), (None, 50), (None, None)])
def test_an_open_start_is_closed_by_the_first_reading(start):
    found, plain = cooling(initial={"x": start}).bounds(gap=0.01), cooling().bounds(gap=0.01)
    assert found["k"].outer == pytest.approx(plain["k"].outer, rel=1e-3)
    assert cooling(initial={"x": start}).noise().value.upper < 1e-4


def test_an_open_start_still_counts_where_it_contradicts_the_first_reading():
    assert cooling(initial={"x": (5, None)}).bounds().status == "empty"


def test_a_sensor_cell_that_is_open_bounds_no_start():
    sensor = {"x": {"thresholds": [1, 2, 3], "range": [0, np.inf]}}
    stated = {"data": {"t": TIMES, "x": [3, 3, 2, 2, 1, 0]}, "noise": sensor}
    with pytest.raises(bf.InputError, match="nothing bounds 'x'"):
        cooling(**stated).bounds()
    low, high = cooling(**stated, initial={"x": 4}).bounds(gap=0.01)["k"].outer
    assert (low, high) == pytest.approx((np.log(4 / 3), np.log(2) / 2), rel=0.01)


def test_new_inputs_may_take_a_hidden_state_out_of_its_range():
    data = {"t": TIMES, "u": np.ones(6), "y": np.sin(1 - np.exp(-TIMES))}
    stated = {"initial": {"x": 0}, "unmeasured": {"x": (0, 2)}, "noise": {"y": 0.05}}
    problem = bf.Problem(
        data, ["x' = k*(u - x)", "y = sin(x)"], time="t", parameters={"k": (0.1, 3)}, **stated
    )
    band = problem.predict({"t": TIMES, "u": np.full(6, 100.0)}, gap=0.05)
    true = np.sin(100 * (1 - np.exp(-np.outer(np.linspace(*problem.bounds()["k"].inner, 999), TIMES))))
    assert (band.lower <= true + 1e-12).all()
    assert (true - 1e-12 <= band.upper).all()


def test_a_warm_up_bounds_a_state_whose_coefficient_varies_with_time():
    def record(start):
        return {"t": TIMES, "y": start * (np.exp(-TIMES) * (np.sin(TIMES) - np.cos(TIMES)) + 1) / 2}

    stated = {"parameters": {"k": (0.1, 3)}, "noise": {"y": 0.003}, "initial": {"v": 2, "y": 0}}
    problem = bf.Problem(record(2.0), ["y' = v*cos(t)", "v' = -k*v"], time="t", **stated)
    band = problem.predict(record(-7.0), warm_up=3, output="v", gap=0.2)
    assert -7.5 < band.lower[0] <= -7 <= band.upper[0] < -6.5
    assert problem.validate([1.0], record(-7.0), warm_up=3).consistent


def test_new_data_that_contradict_an_open_start_are_refused():
    with pytest.raises(bf.InputError, match="sample 1: 'x' cannot start within its initial range"):
        cooling(initial={"x": (0, None)}).predict({"t": TIMES, "x": np.full(6, -5.0)})
