"""Models that are bilinear in parameters and noise are certified by simplices, with the truth inside."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

import boundfit as bf
from boundfit.proof.check.translation import feasible_system
from boundfit.proof.write import simplices
from boundfit.proof.write.bounds import Enclosure
from boundfit.search.control import Control

MODEL = "y = -a1*y[t-1] - a2*y[t-2] + b*u[t-1] + d*v"
TRUTH = {"a1": -1.5, "a2": 0.625, "b": 1.0, "d": -0.5}
STABLE = "stable(1, a1, a2)"


def record(seed, rows=24, input_noise=0.0):
    rng = np.random.default_rng(seed)
    u, v = rng.uniform(-1, 1, (2, rows))
    y = lfilter([0, 1], [1, -1.5, 0.625], u) + lfilter([-0.5], [1, -1.5, 0.625], v)
    return {"u": u + rng.uniform(-1, 1, rows) * input_noise, "v": v, "y": y + rng.uniform(-0.19, 0.19, rows)}


def with_blanks(data):
    data["y"][8], data["u"][15] = np.nan, np.nan
    return data


def problem_of(data, model=MODEL, parameters=(), **options):
    ranges = dict.fromkeys(TRUTH, (-4, 4)) | dict(parameters)
    return bf.Problem(data, model, parameters=ranges, **{"noise": {"y": 0.2}, **options})


CASES = {
    "no prior": {"data": record(0), "parameters": dict.fromkeys(TRUTH), "constraints": STABLE},
    "noisy input": {"data": record(1, input_noise=0.04), "noise": {"y": 0.2, "u": 0.05}},
    "blanks and experiments": {"data": [with_blanks(record(2)), record(3, 8)]},
    "equation error too": {"data": record(4), "equation_error": (-0.01, 0.02)},
    "relative noise": {"data": record(5), "noise": {"y": {"absolute": 0.2, "relative": 0.01}}},
    "fixed parameter": {"data": record(6), "parameters": {"a2": (0.625, 0.625)}, "constraints": STABLE},
    "linear prior": {"data": record(7), "constraints": ["b + d <= 0.5", "stable(1, a1, a2, radius=0.8)"]},
}


def steps_in(path):
    return [step[0] for step in json.loads(path.read_text())["enclosure"]["steps"]]


@pytest.mark.parametrize("name", CASES)
def test_simplices_alone_meet_the_gap(name, tmp_path):
    problem, path = problem_of(**CASES[name]), tmp_path / "proof.json"
    result = problem.bounds(gap=0.05, certificate=path, jobs=1)
    assert result.status == "solved"
    assert steps_in(path)[-1] == "simplices"
    assert json.loads(path.read_text())["version"] == 2
    for key, (low, high) in problem.verify(path).box.items():
        assert low <= TRUTH[key] <= high
        assert (low, high) == result[key].outer


def covered(problem, goals):
    enclosure = Enclosure(feasible_system(problem._statement), Control())
    enclosure.cover(goals)
    return enclosure


def test_emptiness():
    assert covered(problem_of(record(0), noise={"y": 0.11}), {}).part.empty
    assert not covered(problem_of(record(0)), {}).part.empty


def test_a_goal_that_cuts_the_set_is_given_up():
    enclosure = covered(problem_of(record(0)), {0: (-1.5, -1.499)})
    assert -1.8 < enclosure.box.lo[0] < -1.5 < -1.499 < enclosure.box.hi[0] < -1.2


def test_a_search_that_is_cut_short_leaves_a_proof(monkeypatch):
    monkeypatch.setattr(simplices, "_MOST_WEIGHTS", 100)
    enclosure = covered(problem_of(record(0)), {0: (-1.6, -1.4)})
    assert enclosure.box.lo[0] < -1.5 < enclosure.box.hi[0]


def test_coefficients_that_vary_with_time_are_left_to_cuts():
    data = record(0) | {"on": np.arange(24) % 2}
    problem = problem_of(data, MODEL.replace("a2*", "a2*on*"))
    assert covered(problem, {0: (-1.6, -1.4)}).proof["steps"] == []
