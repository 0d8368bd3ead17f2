"""The vertex relaxation keeps the point that made the data, whatever weights it is given."""

from unittest.mock import patch

import numpy as np
import pytest

from boundfit import Problem
from boundfit.api.problem import source_of
from boundfit.arith.interval import Interval
from boundfit.arith.taylor import CENTRE, Shape
from boundfit.contractors import vertices
from boundfit.contractors.simulator import Simulator
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.choice import simulation_model

FIRST_ORDER, SECOND_ORDER = "y[t] = a*y[t-1] + b*u[t-1]", "y[t] = a*y[t-1] + c*y[t-2] + b*u[t-1]"
TRUTH = {"a": 0.75, "b": 1.5, "c": -0.25}
# Each model with its coefficients of y's lags at TRUTH. All have the input term 1.5 u[t-1].
MODELS = {
    "first order": (FIRST_ORDER, [0.75], {}),
    "second order": (SECOND_ORDER, [0.75, -0.25], {"constraints": "stable(1, -a, -c)"}),
    "leading coefficient": (SECOND_ORDER, [0.75, -0.25], {"constraints": "stable(-2, 2*a, 2*c)"}),
    "seasonal": ("y[t] = a*y[t-3] + b*u[t-1]", [0, 0, 0.75], {}),
    "tied": ("y[t] = 2*a*y[t-1] - a^2*y[t-2] + 2*a*u[t-1]", [1.5, -0.5625], {}),
    "sums": ("y[t] = (1 + c)*y[t-1] + (a + 3*c - 0.25)*y[t-2] + (b + a + 3*c)*u[t-1]", [0.75, -0.25], {}),
    "divided": ("y[t] = a/b*y[t-1] + b*u[t-1]", [0.5], {}),
    "fixed": (SECOND_ORDER, [0.75, -0.25], {"constraints": "c = -0.25"}),
    "hidden": (["x[t] = b*u[t]", "y[t] = a*y[t-1] + x[t-1]"], [0.75], {"unmeasured": {"x": [-99, 99]}}),
    "initial range": (SECOND_ORDER, [0.75, -0.25], {"initial": {"y": [0.5, 2], "u": 0}}),
    "third order": (
        "y[t] = a*y[t-1] + c*y[t-2] + (b - 1.25)*y[t-3] + 1.5*u[t-1]",
        [0.75, -0.25, 0.25],
        {"constraints": "stable(1, -a, -c, 1.25 - b)"},
    ),
}
NOISES = ["plain", "asymmetric", "relative", "per sample", "quantised"]


def record(random, lags, noise, length, factor=1.0):
    """Data whose noise is all but at the ends of `factor` times its bounds, and those bounds.

    The outputs before the record are 0.5, and its inputs 0.
    """
    u, y = random.normal(size=length), [0.5] * len(lags)
    for drive in 1.5 * np.append(0.0, u[:-1]):
        y.append(np.dot(lags, y[: -len(lags) - 1 : -1]) + drive)
    y, ends = np.array(y[len(lags) :]), random.choice([-1.0, 1.0], length) * factor * (1 - 1e-9)
    sizes, thresholds = random.uniform(0.01, 0.2, length), np.arange(-40, 41) / 4
    readings, bound = {
        "plain": (y + 0.1 * ends, 0.1),
        "asymmetric": (y + np.where(ends > 0, 0.2, 0.05) * ends, [-0.05, 0.2]),
        "relative": (y / (1 - 0.05 * ends), {"relative": 0.05, "absolute": 1e-6}),
        "per sample": (y + sizes * ends, {"column": "size"}),
        "quantised": (np.searchsorted(thresholds, y), {"thresholds": list(thresholds), "range": [-99, 99]}),
    }[noise]
    return {"u": u, "y": readings.astype(float), "size": sizes}, bound


def problem_of(random, name, noise, length=12, factor=1.0):
    """Perhaps with a blank, and with a second experiment."""
    model, lags, keys = MODELS[name]
    tables, bounds = zip(*(record(random, lags, noise, length, factor) for _ in range(2)), strict=True)
    tables[0]["y" if name == "hidden" else random.choice(["u", "y", "size"])][length // 2] = np.nan
    priors = {"a": [-1, 1.9], "b": [1, 2.5], "c": [-1, 1]}
    priors = {key: each for key, each in priors.items() if key in str(model)}
    data = list(tables[: random.integers(1, 3)])
    return Problem(data, model, parameters=priors, noise={"y": bounds[0]}, **keys)


def tape_of(problem, factor=None):
    """The tape, and the true values of the variables of its equation."""
    statement = source_of(problem).statement
    tape = simulation_model(Translation(statement)).simulated(factor=factor).transcription.tape()
    point = tape.box.mid
    point[: len(statement.parameters)] = [TRUTH[name] for name in statement.parameters]
    return tape, Simulator(tape, Shape.of()).at(point)[tape.bilinear.variables, CENTRE]


def simplex_around(random, relaxation, values, width):
    """A simplex within the first one, with these values of a inside and near a vertex."""
    first = relaxation.vertices(np.eye(size := len(relaxation.blur)))
    shares = np.linalg.lstsq(first.T, np.append(1.0, values[: size - 1]), rcond=None)[0]
    scales = random.uniform(0.5, 1.0, (size, 1)) * np.append(1e-3, np.ones(size - 1))[:, None]
    return (shares + width * scales * (np.eye(size) - shares)) @ first


def garbage(random):
    """A stand-in for the solver, with weights at all times, or at a few."""

    def solve(hull, weights, multipliers, solution):
        weights[:] = random.normal(size=len(weights)) * 10.0 ** random.choice([-300, 0, 0, 0, 300])
        weights[random.choice([2, 3, 4, len(weights)]) :] = 0.0
        weights[0] = random.choice([weights[0], np.nan, np.inf], p=[0.9, 0.05, 0.05])
        multipliers[:] = random.normal(size=len(multipliers)) * random.choice([0.0, 1e-3, 1.0])
        solution[:] = 0.0
        return 1

    return solve


def check(seed, name, noise, attempts):
    random = np.random.default_rng(seed)
    factor = 0.5 if seed % 2 and noise != "quantised" else None
    tape, values = tape_of(problem_of(random, name, noise, factor=factor or 1.0), factor)
    box = Interval.of(values) + Interval.between(-1.0, 1.0) * random.choice([1e-9, 0.1, 1.0], len(values))
    relaxation = vertices.VertexRelaxation(tape.bilinear, box, np.zeros((0, 1 + len(values))), factor or 0.0)
    for attempt in range(attempts):
        cell = relaxation.simplex(
            simplex_around(random, relaxation, values, random.choice([1e-4, 0.01, 0.5]))
        )
        objective = random.normal(size=1 + len(values))
        value = objective @ np.append(1.0, values)
        solver = vertices.solve_hull if attempt < 2 else garbage(random)
        with patch.object(vertices, "solve_hull", solver), np.errstate(all="ignore"):
            found = relaxation.attempt(cell, *((objective, value + 0.01) if attempt % 2 else ()))
        assert not found.empty
        assert found.bound >= value
        assert found.factor <= (factor or np.inf)


@pytest.mark.parametrize("name", MODELS)
def test_the_true_point_is_kept(name):
    for seed, noise in enumerate(NOISES, start=len(name)):
        check(seed, name, noise, 12)


def test_a_weight_at_a_time_without_an_equation_proves_nothing():
    """The only equation is y[1] = a y[0] + b u[0], which a = 1, b = 0 meets by the noise of both samples."""
    data, priors = {"u": [0.0, 0.0], "y": [0.0, 0.19]}, {"a": [0, 2], "b": [0, 1]}
    tape, _ = tape_of(Problem(data, FIRST_ORDER, parameters=priors, noise={"y": 0.1}))
    relaxation = vertices.VertexRelaxation(tape.bilinear, tape.box[:2], np.zeros((0, 3)), 0.0)

    def solve(hull, weights, multipliers, solution):
        weights[:], multipliers[:], solution[:] = -1.0, 0.0, 0.0
        return 1

    with patch.object(vertices, "solve_hull", solve):
        assert not relaxation.attempt(relaxation.simplex(np.array([[1, 0.99], [1, 1.01]]))).empty
