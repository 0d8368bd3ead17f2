"""A run that is asked to stop starts no further work, and still answers truly."""

import threading

import numpy as np
import pytest
from scipy import signal

import boundfit as bf
from boundfit.api.problem import source_of
from boundfit.arith.taylor import ERROR, Shape
from boundfit.contractors import presolve
from boundfit.contractors.simulator import Simulator
from boundfit.estimation.sets.traits import Traits


def logistic(rows):
    times = np.linspace(0, 10, rows)
    data, priors = {"t": times, "x": 5 / (1 + 4 * np.exp(-times))}, {"r": (0, 2), "K": (1, 10)}
    stated = {"parameters": priors, "noise": {"x": 0.05}, "initial": {"x": 1}}
    return bf.Problem(data, "x' = r*x*(1 - x/K)", time="t", **stated), data["x"]


def test_a_long_simulation_pauses_and_can_be_given_up():
    problem, true = logistic(40_000)
    simulated, pauses = Traits(source_of(problem).statement).model.simulated(), []
    tape, outputs, point = simulated.transcription.tape(), simulated.outputs["x"], np.array([1.0, 5.0])
    whole = Simulator(tape, Shape.of(2), lambda: pauses.append(None)).tangent(point, np.eye(2))[0]
    assert pauses
    np.testing.assert_allclose(whole[outputs], true, rtol=1e-8)
    assert np.isinf(Simulator(tape, Shape.of(), lambda: True).at(point)[:, ERROR]).all()


def output_error():
    inputs = np.random.default_rng(0).uniform(-1, 1, 60)
    data = {"u": inputs, "y": signal.lfilter([0, 1], [1, -0.6], inputs)}
    return bf.models.oe(data, na=1, nb=1, noise={"y": 0.05}, stable=True), {"a1": -0.6, "b1": 1.0}, data["y"]


def flow():
    problem, true = logistic(20)
    return problem, {"r": 1.0, "K": 5.0}, true


@pytest.mark.parametrize("make", [output_error, flow])
def test_a_stopped_run_prepares_no_search_and_its_answers_hold(make, monkeypatch):
    (problem, truth, outputs), stop = make(), threading.Event()
    stop.set()
    monkeypatch.setattr(presolve.PresolvedProgram, "__init__", lambda *_: pytest.fail("it was presolved"))
    found = problem.bounds(of={"product": "*".join(truth)}, stop=stop)
    for name, value in {**truth, "product": np.prod([*truth.values()])}.items():
        assert found[name].outer[0] <= value <= found[name].outer[1]
    band, states = problem.predict(mode="simulation", stop=stop), problem.states(stop=stop)
    for tube in (band, *states.signals.values()):
        assert not ((tube.lower > outputs) | (tube.upper < outputs)).any()
    others = [getattr(problem, name)(stop=stop) for name in ("center", "nominal", "noise", "polytope")]
    assert {each.status for each in (found, band, states, *others)} == {"limit"}
    assert problem.contains(truth, stop=stop) is None
