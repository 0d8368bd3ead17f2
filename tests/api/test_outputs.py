"""Models with several outputs, against the same outputs modelled one at a time and against SciPy."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import lfilter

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
