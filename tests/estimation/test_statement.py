import numpy as np
import pytest

import boundfit as bf

DATA = {"u": [1.0, 2.0, 3.0], "flow": [0.0, 1.0, 2.5], "eps": [0.1, -0.1, 0.1]}
GOOD = {"data": DATA, "model": "flow[t] = gain*u[t-1]", "parameters": {"gain": (0, 1)}}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": "flow = gian*u"}, ["model: unknown name 'gian'", "flow = gain*u"]),
        ({"model": "flwo[t] = gain*u"}, ["flow[t] = gain*u"]),
        ({"model": ["flow = u", "flow = gain[t-1]"]}, ["model[1]", "no time index"]),
        ({"model": "gain = 1"}, ["names no signal"]),
        ({"model": "flow = gain*u[t-3]"}, ["no sample", "spans 4 samples"]),
        ({"model": "flow = gain*(u + flow + 1)^10000"}, ["limit"]),
        ({"model": []}, ["model: give an equation"]),
        ({"model": 3}, ["in quotes"]),
        ({"parameters": {}}, ["unknown name 'gain'", "name each parameter"]),
        ({"parameters": {"gain": (1, 0)}}, ["parameters.gain", "reversed", "[0, 1]"]),
        ({"parameters": {"gain": 0.5}}, ["[low, high]"]),
        ({"parameters": {"gain": (0, np.nan)}}, ["nan"]),
        ({"parameters": {"gain": (np.inf, np.inf)}}, ["no number"]),
        ({"parameters": {"gain": (0, 10**400)}}, ["out of range"]),
        ({"parameters": {"gain": ("0", "1")}}, ["without quotes"]),
        ({"parameters": {"2 g": None}}, ["not a name"]),
        ({"noise": {"flow": -0.1}}, ["noise.flow", "negative"]),
        ({"noise": {"flow": True}}, ["expected a number"]),
        ({"noise": 0.1}, ["expected a table"]),
        ({"noise": {"flo": 0.1}}, ["no column 'flo'", "'flow'"]),
        ({"noise": {"Flow": 0.1}}, ["one spelling"]),
        ({"noise": {"outliers": 1}}, ["above the first"]),
        ({"noise": {"gain": 0.1}}, ["is a parameter"]),
        ({"noise": {"flow": {"relativ": 0.1}}}, ["noise.flow.relativ", "'relative'"]),
        ({"noise": {"flow": {"l2": 1, "absolute": 1}}}, ["exactly one form"]),
        ({"noise": {"flow": {"column": "esp"}}}, ["noise.flow.column", "'eps'"]),
        ({"noise": {"flow": {"column": "eps"}}}, ["negative", "-0.1 at"]),
        ({"noise": {"flow": {"thresholds": [1, 2, 3]}}}, ["0 to 3", "2.5 at"]),
        ({"noise": {"flow": {"thresholds": [2, 1]}}}, ["increasing"]),
        ({"noise": {"flow": {"thresholds": [1], "range": [2, 3]}}}, ["within the range"]),
        ({"equation_error": {"thresholds": [1]}}, ["describe a sensor"]),
        ({"constraints": "noise(u) <= 1"}, ["entry in [noise]"]),
        ({"constraints": ["gain"]}, ["constraints[0]", "'<='"]),
        ({"unmeasured": {"gain": None}}, ["also a parameter"]),
        ({"outliers": 1.5}, ["outliers", "whole number"]),
        ({"rows": (0, 2)}, ["rows"]),
        ({"data": []}, ["data"]),
        ({"data": [DATA, {"u": [1.0, 2.0]}]}, ["unknown name 'flow'"]),
        ({"data": {"u": [1.0, 2.0], "flow": [0.0, np.nan]}}, ["lacks a value"]),
    ],
)
def test_bad_input_names_the_cause_and_the_place(change, words):
    with pytest.raises(bf.InputError) as caught:
        bf.Problem(**{**GOOD, **change})
    for word in words:
        assert word in str(caught.value)


def test_nothing_is_ignored_silently():
    problem = bf.Problem(
        **{**GOOD, "parameters": ["gain", "spare", "eps"], "model": "flow = gain + eps", "noise": {"u": 1}}
    )
    notes = " ".join(problem.notes)
    assert "'spare' is declared, but no equation" in notes
    assert "'eps' is declared, so the column" in notes
    assert "[noise] has 'u'" in notes


def test_the_callers_data_is_neither_changed_nor_kept():
    data = {"y": np.array([1.0, 2.0]), "eps": np.array([np.nan, 1.0])}
    problem = bf.Problem(data, "y = c", parameters={"c": np.array([0, 3])}, noise={"y": {"column": "eps"}})
    assert data["y"].tolist() == [1, 2]
    data["y"][1] = 7
    assert problem._statement.record.columns["y"][1] == 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"objective": "x*z"}, "unknown name 'z'"),
        ({"objective": "x[t-1]"}, "no time index"),
        ({"objective": None}, "in quotes"),
        ({"constraints": "x + y <= 1"}, "inner_constraints"),
        ({"maximize": {"x": None}}, "also minimised"),
        ({"minimize": {}}, "minimize"),
        ({"objective": "x", "maximize": None, "inner_constraints": "x <= 1"}, "no .maximize."),
    ],
)
def test_bad_min_max_problems(change, words):
    with pytest.raises(bf.InputError, match=words):
        bf.MinMaxProblem(
            **{"objective": "x*y", "minimize": {"x": (0, 1)}, "maximize": {"y": (0, 1)}, **change}
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"norm": 1.5}, "norm"),
        ({"norm": 0}, "norm"),
        ({"norm": "two"}, "norm"),
        ({"within": "set"}, "feasible, prior, anywhere"),
        ({"method": "sos"}, "two-stage"),
        ({"order": 2}, "only the method two-stage"),
        ({"method": "two-stage", "order": 0}, "order"),
        ({"method": "two-stage", "order": []}, "order"),
        ({"subject_to": "u >= gain"}, "parameters only"),
        ({"subject_to": "stable(0, gain)"}, "first coefficient"),
        ({"gap": 0}, "gap"),
        ({"time_limit": -1}, "time_limit"),
        ({"jobs": 0}, "jobs"),
        ({"sdp_solver": "mosek"}, "clique, clarabel"),
        ({"timelimit": 1}, "'time_limit'"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(bf.InputError, match=words):
        bf.Problem(**GOOD).center(**options)


def test_fit_refuses_what_has_no_finite_regression_error():
    with pytest.raises(bf.InputError, match="infinite worst case"):
        bf.Problem(**GOOD, noise={"u": 0.1}, outliers=1).fit()
    with pytest.raises(bf.InputError, match="unmeasured"):
        bf.Problem(DATA, ["x = gain*u", "flow = x^2"], parameters=["gain"], unmeasured={"x": (0, 1)}).fit()
