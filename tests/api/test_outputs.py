"""Models with several outputs, against the same outputs modelled one at a time and against SciPy."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import dlsim, lfilter

import boundfit as bf

ERRORS = {"level": 0.02, "flow": 5.0}


def record(count=40, seed=0):
    """Two first-order outputs of two inputs, in units 250 apart, with errors in the equations."""
    rng = np.random.default_rng(seed)
    u, v, first, second = rng.uniform(-1, 1, (4, count))
    level = lfilter([0, 1], [1, -0.6], 0.8 * u + 0.3 * v) + lfilter([0.02], [1, -0.6], first)
    flow = lfilter([0, 1], [1, 0.4], 50 * u - 200 * v) + lfilter([5], [1, 0.4], second)
    return {"u": u, "v": v, "level": level, "flow": flow}


def arx(data, **keywords):
    stated = {"output": list(ERRORS), "inputs": ["u", "v"], "na": 1, "nb": 1, "equation_error": ERRORS}
    return bf.models.arx(data, **stated | keywords)


def ranges_by_scipy(data, output):
    y = data[output]
    rows = np.column_stack([-y[:-1], data["u"][:-1], data["v"][:-1]])
    sides = np.append(y[1:], -y[1:]) + ERRORS[output]
    return {
        name: [
            s * linprog(s * cost, np.vstack([rows, -rows]), sides, bounds=(None, None)).fun for s in (1, -1)
        ]
        for name, cost in zip((f"a1_{output}", f"b1_{output}_u", f"b1_{output}_v"), np.eye(3), strict=True)
    }


def test_keys_may_be_tables_by_output_and_by_input():
    inputs, delays = {"level": ["u", "v"], "flow": "level"}, {"level": {"v": 0, "u": 2}}
    problem = arx(record(), inputs=inputs, na={"level": 1, "flow": 0}, nk=delays, offset={"flow": True})
    assert problem.equations == (
        "level[t] = -a1_level*level[t-1] + b1_level_u*u[t-2] + b1_level_v*v[t]",
        "flow[t] = b1_flow*level[t-1] + c_flow",
    )
    alone = arx(record(), output=["flow"], inputs="u", na={"flow": 1}, equation_error={"flow": 5})
    assert alone.equations == ("flow[t] = -a1*flow[t-1] + b1*u[t-1]",)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"na": {"level": 1}}, "model.na.flow: the family arx needs this"),
        ({"na": {"level": 1, "flwo": 1}}, "model.na.flwo: unknown output. Did you mean 'flow'"),
        ({"nb": {"level": 1, "flow": [1]}}, "model.nb.flow: give one number, or one for each"),
        ({"nk": {"u": 1}}, "model.nk: give one number, or one for each"),
        ({"output": ["flow", "flow"]}, "model.output: name one output, or a list of different ones"),
        ({"inputs": ["u", "flow"]}, "differ from each other and from the output flow"),
        ({"equation_error": {"level": 1}}, "equation_error.flow: the family arx needs this bound"),
        ({"equation_error": {"level": 1, "u": 1}}, "equation_error.u: unknown output"),
    ],
)
def test_a_wrong_table_is_refused_with_its_place(keywords, message):
    with pytest.raises(bf.InputError, match=message):
        arx(record(), **keywords)


@pytest.mark.parametrize("tie", [None, "a1_level + a1_flow <= 9"])
def test_each_equation_has_its_own_error_bound(tie):
    data = record()
    problem = arx(data, constraints=tie)
    tracker = arx({name: values[:20] for name, values in data.items()}, constraints=tie).tracker()
    tracker.update({name: values[20:] for name, values in data.items()})
    for found in (problem.bounds(gap=1e-6, jobs=1), tracker.bounds()):
        for name, ends in (ranges_by_scipy(data, "level") | ranges_by_scipy(data, "flow")).items():
            assert found.parameters[name].outer == pytest.approx(ends, rel=1e-5)


def test_predictions_are_those_of_each_output_alone(tmp_path):
    data, new = record(), record(12, seed=1)
    found = arx(data).predict(new, gap=1e-5, jobs=1)
    bf.save(found, tmp_path / "band.json")
    for result in (found, bf.load_result(tmp_path / "band.json")):
        assert (result.status, result.output) == ("solved", "level")
        for name, size in ERRORS.items():
            alone = arx(data, output=name, equation_error=size).predict(new, gap=1e-5, jobs=1)
            np.testing.assert_allclose(result[name].outer, alone.outer, atol=1e-3 * size)
    assert [each["output"] for each in found.to_dict()["channels"]] == list(ERRORS)
    assert len(bf.plot.band(found).figure.axes) == 2


def test_an_output_that_the_new_data_do_not_serve_is_left_out_with_a_note():
    new = {name: values for name, values in record(8).items() if name != "flow"}
    found = arx(record()).predict(new, mode="one-step", jobs=1)
    assert (found.output, found.channels) == ("level", ())
    assert "Left out flow: one step ahead needs the recorded 'flow'" in found.notes[-1]


TRUTH = {"a1_level": -0.6, "b1_level_u": 0.8, "b1_level_v": 0.3}
TRUTH |= {"a1_flow": 0.4, "b1_flow_u": 50, "b1_flow_v": -200}


def test_validation_names_the_output_that_needs_a_larger_bound():
    new = record(seed=2)
    new["flow"][20] += 30
    found = arx(record()).validate(TRUTH, new, initial={"level": 0, "flow": 0, "u": 0, "v": 0}, jobs=1)
    simulated = lfilter([0, 1], [1, 0.4], 50 * new["u"] - 200 * new["v"])
    assert found["flow"].predicted == pytest.approx(simulated)
    assert found.consistent is False
    assert found.factors["level"].upper <= 1 < found.factors["flow"].lower
    assert found.factor.upper == pytest.approx(
        np.abs(lfilter([1, 0.4], 1, new["flow"] - simulated)).max() / 5
    )


def test_responses_and_exports_have_each_input_and_output():
    problem, z = arx(record(), inputs={"level": ["u", "v"], "flow": ["v", "u"]}), np.exp(0.5j)
    truth = np.array([[0.8, 0.3] / (z - 0.6), [50, -200] / (z + 0.4)])
    found = problem.bode([0.5], nominal=TRUTH, gap=0.1, jobs=1)
    for (row, column), value in np.ndenumerate(truth):
        low, high = found[list(ERRORS)[row], "uv"[column]].magnitude.outer
        assert 0.9 * abs(value) < low[0] <= abs(value) <= high[0] < 1.1 * abs(value)
    assert len(bf.plot.bode(found)) == 8
    with pytest.raises(KeyError, match="'flow', 'u'"):
        found["flow"]
    gains = problem.bounds(of="gain", gap=0.1, jobs=1).functions
    assert list(gains) == ["gain_level_u", "gain_level_v", "gain_flow_v", "gain_flow_u"]
    assert gains["gain_flow_v"].outer[0] < -200 / 1.4 < gains["gain_flow_v"].outer[1]
    u, v = np.random.default_rng(0).normal(size=(2, 9))
    expected = [lfilter([0, 1], [1, -0.6], 0.8 * u + 0.3 * v), lfilter([0, 1], [1, 0.4], 50 * u - 200 * v)]
    np.testing.assert_allclose(dlsim(problem.to_scipy(TRUTH), np.column_stack([u, v]))[1].T, expected)
    assert problem.to_scipy(TRUTH, output="flow").D.shape == (1, 2)
    pytest.importorskip("control")
    system = problem.to_control(TRUTH)
    assert (system.output_labels, system.input_labels) == (list(ERRORS), ["u", "v"])
    np.testing.assert_allclose(system(z), truth)
    assert found.to_control().magnitude[1, 0, 0] == found["flow", "u"].uncertainty[0]


def test_a_process_for_each_output():
    t = np.arange(0.0, 16)
    step = {"t": t, "u": 1.0 * (t >= 1)}
    step |= {
        "y": 2 * (1 - np.exp(-np.maximum(t - 1.5, 0) / 3)),
        "z": 7 - 1 + np.exp(-np.maximum(t - 3, 0) / 2),
    }
    truth = {
        "K_y": 2,
        "tau1_y": 3,
        "delay_y": 0.5,
        "y0_y": 0,
        "K_z": -1,
        "tau1_z": 2,
        "delay_z": 2,
        "y0_z": 7,
    }
    ranges = {name: (value - 0.4, value + 0.4) for name, value in truth.items()}
    problem = bf.models.process(
        step, time="t", output=["y", "z"], parameters=ranges, noise={"y": 0.01, "z": 0.01}
    )
    assert problem.equations[1] == "z = y0_z + K_z exp(-delay_z s)/(tau1_z s + 1) (u - u[0])"
    found = problem.bounds(gap=0.3, jobs=1)
    assert all(
        value - 0.3 < found[n].outer[0] < value < found[n].outer[1] < value + 0.3
        for n, value in truth.items()
    )
    assert problem.validate(truth, jobs=1)["z"].predicted == pytest.approx(step["z"])
    system = problem.to_scipy(truth, pade=2)
    assert (system.D - system.C @ np.linalg.solve(system.A, system.B)).ravel() == pytest.approx([2, -1])


def test_a_certificate_holds_for_each_equations_own_bound(tmp_path):
    data, path = record(12), tmp_path / "proof.json"
    found = arx(data).bounds(certificate=path, jobs=1)
    assert found["b1_flow_v"].outer == pytest.approx(ranges_by_scipy(data, "flow")["b1_flow_v"], rel=1e-3)
    arx(data).verify(path)
    with pytest.raises(bf.RejectedError):
        arx(data, equation_error=ERRORS | {"flow": 6}).verify(path)


def test_an_equation_without_an_entry_is_exact_even_at_an_outlier():
    stated = {"parameters": {"k": (-50, 50)}, "unmeasured": {"h": (-6, 6)}, "outliers": 1}
    data, model = {"x": [1, 2, 3], "z": [2, 4, 9]}, ["h = k*x", "z = h"]
    found = bf.Problem(data, model, equation_error={"z": 0.5}, **stated).bounds(jobs=1)
    assert found["k"].outer == pytest.approx((1.75, 2), rel=1e-3)  # 3 k <= 6 at the outlier
