"""Tapes that are an exact form of the feasible set, against answers that do not come from a tape."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import lfilter

from boundfit import InputError, Problem
from boundfit.api.problem import source_of
from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.choice import simulation_model
from boundfit.estimation.formulate.tape.model import TapeModel
from boundfit.estimation.formulate.tape.residuals import Residuals
from boundfit.expr.polynomial import Polynomial
from boundfit.program.tape import Tape
from boundfit.search.control import Control
from boundfit.search.maxima import Maxima

GAP = 0.01


def translation_of(data: Any, model: Any, **keys: Any) -> Translation:
    return Translation(source_of(Problem(data, model, **keys)).statement)


def exact_model(data: Any, model: Any, **keys: Any) -> TapeModel:
    found = simulation_model(translation_of(data, model, **keys))
    assert found.inexact is None
    return found


def ranges_of(tape: Tape, size: int) -> Maxima:
    """A finished search for the greatest values of the first coordinates, and then for the least."""
    maxima = Maxima(
        tape,
        np.tile(tape.coordinates[:size], 2),
        np.repeat([1.0, -1.0], size),
        lambda inner: np.maximum(GAP * np.tile(inner[:size] + inner[size:], 2), 1e-12 * np.abs(inner)),
        Control(),
    )
    maxima.run(20.0)
    assert maxima.finished
    return maxima


def assert_ranges(maxima: Maxima, points: Floats, accuracy: float = 1e-7) -> None:
    """`points` are feasible, and come within this share of each range's width of its ends."""
    reached, widths = np.append(points.max(axis=0), -points.min(axis=0)), np.tile(np.ptp(points, axis=0), 2)
    assert (maxima.outer >= reached - 1e-7 * widths).all()
    assert (maxima.inner <= reached + accuracy * widths).all()
    assert (maxima.outer - maxima.inner <= 1.1 * GAP * widths + 1e-11 * np.abs(reached)).all()


def extreme_points(matrix: Floats, readings: Floats, bound: float) -> list[Floats]:
    """The points with |matrix @ x - readings| <= bound at which a coordinate is least or greatest."""
    rows, sides = np.vstack([matrix, -matrix]), np.append(readings + bound, bound - readings)
    costs = np.vstack([np.eye(matrix.shape[1]), -np.eye(matrix.shape[1])])
    first = linprog(costs[0], rows, sides, bounds=(None, None))
    return [linprog(cost, rows, sides, bounds=(None, None)).x for cost in costs] if first.success else []


def experiments(count: int) -> list[dict[str, Floats]]:
    """Records of y = 0.6 y[t-1] + 2 u[t-1], each from its own start, with noise of at most 0.1."""
    random, found = np.random.default_rng(3), []
    for _ in range(count):
        u, y = random.normal(size=6), random.normal(size=6)
        for t in range(1, 6):
            y[t] = 0.6 * y[t - 1] + 2 * u[t - 1]
        found.append({"u": u, "y": y + random.uniform(-0.08, 0.08, 6)})
    return found


def test_a_dozen_experiments_match_linear_programs_for_each_pole() -> None:
    tables, keys = experiments(12), {"parameters": {"a": [0, 1], "b": [0, 5]}, "noise": {"y": 0.1}}
    maxima = ranges_of(
        exact_model(tables, "y = a*y[t-1] + b*u[t-1]", **keys).simulated().transcription.tape(), 2
    )

    def gains(a: float) -> list[float]:
        """The ends of b for this pole. The other unknowns are the starting values."""
        driven = np.concatenate([np.convolve(np.append(0, t["u"]), a ** np.arange(6))[:6] for t in tables])
        matrix = np.column_stack([driven, np.kron(np.eye(12), a ** np.arange(6)[:, None])])
        readings, cost = np.concatenate([t["y"] for t in tables]), np.eye(13)[0]
        rows = np.vstack([matrix, -matrix]), np.append(readings + 0.1, 0.1 - readings)
        found = [linprog(sign * cost, *rows, bounds=(None, None)) for sign in (1, -1)]
        return [each.x[0] for each in found if each.success]

    assert not gains(maxima.outer[0] + 1e-6) + gains(-maxima.outer[2] - 1e-6)
    poles = [*np.linspace(-maxima.inner[2] + 1e-9, maxima.inner[0] - 1e-9, 9), *maxima.points[[1, 3], 0]]
    assert_ranges(maxima, np.array([(a, b) for a in poles for b in gains(a)]), accuracy=1e-4)


@pytest.mark.parametrize(
    ("count", "model"), [(12, "y = a*y[t-1]^2 + b*u[t-1]"), (70, "y = a*y[t-1] + b*u[t-1]")]
)
def test_too_many_starting_values_leave_the_tape_inexact(count: int, model: str) -> None:
    keys = {"parameters": {"a": [0, 1], "b": [0, 5]}, "noise": {"y": 0.1}}
    assert "too many" in str(simulation_model(translation_of(experiments(count), model, **keys)).inexact)


TIMES = np.linspace(0.0, 2.0, 9)
NOISE = np.random.default_rng(5).uniform(-0.04, 0.04, len(TIMES))
RAMP = {"t": TIMES, "x": 0.6 * TIMES + 0.4 * TIMES**2 + NOISE}
"""A record of x' = a + 2 b t from x = 0, which is linear in a and b."""
REGRESSORS = np.column_stack([TIMES, TIMES**2])


def ramp(kind: str, data: Any = RAMP, bound: Any = 0.1, **keys: Any) -> TapeModel:
    """One feasible set, stated as a differential, a difference or a static equation."""
    keys = {"parameters": {"a": [0, 2], "b": [-1, 2]}, "noise": {"x": bound}, **keys}
    if kind == "differential":
        return exact_model(data, "x' = a + 2*b*t", time="t", initial={"x": 0}, **keys)
    data = {"x": data["x"], "s": TIMES, "ds": np.diff(TIMES, prepend=0), "dq": np.diff(TIMES**2, prepend=0)}
    if kind == "difference":
        return exact_model(data, "x = x[t-1] + a*ds + b*dq", initial={"x": 0}, **keys)
    return exact_model(data, "x = a*s + b*s^2", **keys)


KINDS = pytest.mark.parametrize("kind", ["differential", "difference", "static"])
ALONG = np.linspace(0.0, 1.0, 200_001)


@KINDS
@pytest.mark.parametrize(
    ("constraint", "curve"),
    [
        ("a + b = 1", (ALONG, 1 - ALONG)),
        ("1e-9*a^2 + 1e-9*b^2 = 0.52e-9", (0.52**0.5 * np.cos(ALONG), 0.52**0.5 * np.sin(ALONG))),
        ("b = 0.22*exp(a)", (ALONG, 0.22 * np.exp(ALONG))),
    ],
)
def test_an_equality_constraint_leaves_a_piece_of_its_curve(kind: str, constraint: str, curve: Any) -> None:
    maxima = ranges_of(ramp(kind, constraints=constraint).simulated().transcription.tape(), 2)
    points = np.column_stack(curve)
    assert_ranges(maxima, points[np.abs(points @ REGRESSORS.T - RAMP["x"]).max(axis=1) <= 0.1], 1e-3)
    nudged = maxima.points.mean(axis=0) * (1 + 1e-12)
    assert maxima.local.check(nudged) is None


@pytest.mark.parametrize(
    ("constraints", "ends"),
    [
        (["a = 0", "a + b <= 1"], [0, 1, 0, 1]),
        (["3*a = 1", "b >= a"], [1 / 3, 2, -1 / 3, -1 / 3]),
        (["a*b = 0", "a + b >= 1"], [2, 2, 0, 0]),
        (["a^2 + b^2 = 1"], [1, 1, 0, 1]),
        (["a = 3"], [-np.inf] * 4),
    ],
)
def test_the_constraints_alone_make_a_tape(constraints: list[str], ends: list[float]) -> None:
    tape = ramp("static", constraints=constraints).constrained().tape()
    signs = np.repeat([1.0, -1.0], 2)
    (maxima := Maxima(tape, np.tile(tape.coordinates, 2), signs, lambda _: np.full(4, 1e-4), Control())).run(
        5
    )
    assert (maxima.outer >= np.array(ends) - 1e-15).all()
    assert maxima.outer == pytest.approx(ends, abs=2e-4)
    assert maxima.inner == pytest.approx(ends, abs=2e-4)


SPIKED = {**RAMP, "x": RAMP["x"] + 3.0 * (np.arange(len(TIMES)) == 4)}


def spiked(kind: str, outliers: int) -> TapeModel:
    if kind != "residuals":
        return ramp(kind, SPIKED, outliers=outliers)
    keys = {"parameters": {"a": [0, 2], "b": [-1, 2]}, "noise": {"x": 0.08}, "equation_error": 0.04}
    found = Residuals(translation_of(SPIKED, "2*x = 2*a*t + 2*b*t^2", outliers=outliers, **keys))
    assert found.inexact is None
    return found


SPIKED_KINDS = pytest.mark.parametrize("kind", ["differential", "difference", "static", "residuals"])


@SPIKED_KINDS
@pytest.mark.parametrize("outliers", [1, 2])
def test_outliers_give_the_union_over_the_rows_left_out(kind: str, outliers: int) -> None:
    maxima = ranges_of(spiked(kind, outliers).simulated().transcription.tape(), 2)
    kept = [np.delete(np.arange(len(TIMES)), [4, other]) for other in ([4] if outliers == 1 else range(9))]
    points = [point for rows in kept for point in extreme_points(REGRESSORS[rows], SPIKED["x"][rows], 0.1)]
    assert_ranges(maxima, np.array(points))
    for point in maxima.points:
        broken = np.flatnonzero(np.abs(REGRESSORS @ point - SPIKED["x"]) > 0.1)
        assert maxima.local.outliers(point) == tuple(broken)


@SPIKED_KINDS
def test_an_inlier_and_a_callers_row_are_never_lifted(kind: str) -> None:
    model = spiked(kind, 1)
    assert ranges_of(model.simulated(inlier=4).transcription.tape(), 2).outer[0] == -np.inf
    assert ranges_of(model.simulated(inlier=3).transcription.tape(), 2).inner[0] > 0.6
    tape = spiked(kind, 2).simulated().transcription
    tape.output(tape.terms(Polynomial.variable("a")), [7], Interval.between(1.9, 2.0))
    assert ranges_of(tape.tape(), 2).outer[0] == -np.inf


def least_factor(model: TapeModel) -> Maxima:
    tape = model.simulated(factor=2.0).transcription.tape()
    (maxima := Maxima(tape, tape.coordinates[-1:], -np.ones(1), lambda inner: -GAP * inner, Control())).run(
        20
    )
    return maxima


@SPIKED_KINDS
def test_the_least_factor_leaves_out_the_outlier(kind: str) -> None:
    matrix, readings = np.delete(REGRESSORS, 4, axis=0), np.delete(SPIKED["x"], 4)
    rows = np.column_stack([np.vstack([matrix, -matrix]), np.full(16, -0.1)])
    least = linprog([0, 0, 1], rows, np.append(readings, -readings), bounds=(None, None)).fun
    maxima = least_factor(spiked(kind, 1))
    assert (1 - 1.1 * GAP) * least <= -maxima.outer[0] <= least + 1e-9 <= -maxima.inner[0] + 2e-9


def test_an_outlier_lifts_neither_a_domain_nor_the_range_of_an_unmeasured_signal() -> None:
    data, keys = {"u": [0.0, 1.0, 2.0], "y": [0.0, 0.0, 0.0]}, {"noise": {"y": 10}, "outliers": 1}
    root = exact_model(data, "y = sqrt(a - u)", parameters={"a": [0, 5]}, **keys)
    hidden = exact_model(
        data, ["z = a - u", "y = z"], parameters={"a": [0, 5]}, unmeasured={"z": [0, 9]}, **keys
    )
    for model in (root, hidden):
        assert_ranges(ranges_of(model.simulated().transcription.tape(), 1), np.array([[2.0], [5.0]]))


def test_values_that_an_outlier_could_free_are_unbounded_or_leave_the_tape_inexact() -> None:
    keys = {"parameters": {"a": [0, 1], "b": [0, 5]}, "outliers": 1}
    lagged = translation_of(experiments(1), "y = a*y[t-1] + b*u[t-1]", noise={"y": 0.1}, **keys)
    assert not simulation_model(lagged).simulated().transcription.tape().box[2:].finite.any()
    for noise in ({"y": 0.1, "u": 0.1}, {"y": 0.1, "u": 0}, None):
        static = translation_of(experiments(1), "y = a + b*u", noise=noise, **keys)
        assert simulation_model(static).inexact
        assert Residuals(static).inexact


def ellipsoid_ends(matrix: Floats, readings: Floats, radius: float) -> Floats:
    """The points with |matrix @ x - readings| <= radius at which a coordinate is least or greatest."""
    centre, (least,) = np.linalg.lstsq(matrix, readings, rcond=None)[:2]
    inverse = np.linalg.inv(matrix.T @ matrix)
    moves = inverse * np.sqrt((radius**2 - least) / np.diag(inverse))[:, None]
    return np.vstack([centre + moves, centre - moves])


@KINDS
def test_an_l2_bound_gives_the_ellipsoid_and_the_least_squares(kind: str) -> None:
    model = ramp(kind, bound={"l2": 0.1})
    assert model.has_ball
    assert_ranges(
        ranges_of(model.simulated().transcription.tape(), 2), ellipsoid_ends(REGRESSORS, RAMP["x"], 0.1)
    )
    least, maxima = np.linalg.lstsq(REGRESSORS, RAMP["x"], rcond=None)[1][0] ** 0.5 / 0.1, least_factor(model)
    assert (1 - 1.1 * GAP) * least <= -maxima.outer[0] <= least <= -maxima.inner[0]
    assert maxima.local.needed_factor(maxima.points[0]) == pytest.approx(least, rel=GAP)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("model", ["x' = -k*x", "x = x[t-1]*exp(-0.25*k)"])
def test_an_l2_bound_on_a_decay_from_its_first_reading(model: str, unit: float) -> None:
    readings, rates = 2 * np.exp(-0.7 * TIMES) + NOISE, np.linspace(0.0, 2.0, 200_001)
    data, time = ({"t": TIMES}, "t") if "'" in model else ({}, None)
    keys = {"parameters": {"k": [0, 5]}, "noise": {"x": {"l2": 0.12 * unit}}, "time": time}
    tape = exact_model({**data, "x": unit * readings}, model, **keys).simulated().transcription.tape()
    shapes = np.exp(-np.outer(rates, TIMES))
    least = readings @ readings - (shapes @ readings) ** 2 / np.square(shapes).sum(axis=1)
    assert_ranges(ranges_of(tape, 1), rates[least <= 0.12**2, None], 1e-3)


def test_an_l2_bound_with_outliers_is_left_to_the_program_or_refused() -> None:
    keys = {"parameters": {"a": [0, 2]}, "noise": {"x": {"l2": 1}}, "outliers": 1}
    assert "l2" in str(simulation_model(translation_of(RAMP, "x = a*t", **keys)).inexact)
    with pytest.raises(InputError, match="outliers need a bound on each sample"):
        Problem(RAMP, "x' = a", time="t", initial={"x": 0}, **keys)


def test_an_l2_bound_on_a_long_output_error_record() -> None:
    random, poles = np.random.default_rng(8), np.linspace(0.7, 0.9, 4001)
    u = random.normal(size=120)
    y = lfilter([0, 1], [1, -0.8], u) + random.normal(0, 0.1, len(u))
    keys = {
        "parameters": {"a": [-1, 1], "b": [-9, 9]},
        "noise": {"y": {"l2": 1.4}},
        "initial": {"y": 0, "u": 0},
    }
    tape = exact_model({"u": u, "y": y}, "y = a*y[t-1] + b*u[t-1]", **keys).simulated().transcription.tape()
    shapes = np.array([lfilter([0, 1], [1, -a], u) for a in poles])
    gains = shapes @ y / (sizes := np.square(shapes).sum(axis=1))
    fits = (slack := (1.4**2 - y @ y) / sizes + gains**2) >= 0
    points = [np.column_stack([poles[fits], gains[fits] + sign * slack[fits] ** 0.5]) for sign in (1, -1)]
    assert_ranges(ranges_of(tape, 2), np.vstack(points), 3e-3)
