"""General min-max problems against values worked out on paper."""

import itertools
from math import inf, sqrt

import pytest

import boundfit as bf
from boundfit.estimation.formulate.program.game import game_problem
from boundfit.minmax.solve import solve_minmax
from boundfit.search.control import Control

BOTH, UNIT, WIDE, LINE = (-1, 1), (0, 1), (-3, 3), (-inf, inf)
RING = ["(x - 5)^2 + (y - 3)^2 >= 4", "(x - 5)^2 + (y - 3)^2 <= 16"]
RING_VALUE = 1.10255324  # where the branches y = 3 + sqrt(16 - (x - 5)^2) and 3 + sqrt(4 - (x - 5)^2) cross


def game(objective, minimize, maximize, inner=(), outer=()):
    return bf.MinMaxProblem(
        objective,
        minimize=minimize,
        maximize=maximize,
        inner_constraints=list(inner),
        constraints=list(outer),
    )


def check(found, value):
    assert found.status == "solved"
    assert found.value.lower - 1e-7 * abs(value) <= value <= found.value.upper + 1e-7 * abs(value)
    assert found.value.upper - found.value.lower <= max(1e-3 * abs(found.value.upper), found.value.floor)
    assert found.value.floor <= 1e-4 * (abs(value) or 1)


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (game("2*x^2 + 2*x*y^2 + y - 5*x*y", {"x": BOTH}, {"y": BOTH}), 0.48),
        (game("x^2 - y^2", {"x": BOTH}, {"y": BOTH}), 0),
        (game("x*y", {"x": LINE}, {"y": BOTH}), 0),
        (game("x^2 + 2*x*y - y^2 - x", {"x": LINE}, {"y": LINE}), -0.125),
        (
            game("(x - y - z)^2", {"x": WIDE}, {"y": UNIT, "z": UNIT}, ["y^2 + z^2 = 1"]),
            (sqrt(2) - 1) ** 2 / 4,
        ),
        (game("abs(x - 0.3) + x*y", {"x": BOTH}, {"y": (-0.5, 0.5)}), 0.15),
        (game("(x - abs(y))^2", {"x": BOTH}, {"y": BOTH}), 0.25),
    ],
)
def test_a_fixed_inner_set(problem, value):
    check(problem.solve(), value)


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (game("abs(x - y)", {"x": LINE}, {"y": (0, 2)}), 1),
        (game("(x + y)^2/(1 + x^2 + y) - x", {"x": BOTH}, {"y": UNIT}), 1 / 3),
        (game("max(x*y, 1 - x)", {"x": WIDE}, {"y": (0, 2)}), 2 / 3),
        (game("sqrt(1 + (x - y)^2)", {"x": WIDE}, {"y": (0, 2)}), sqrt(2)),
    ],
)
def test_functions_of_both_players(problem, value):
    check(problem.solve(), value)


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (game("(x + y - 10)^2", {"x": (1, 6)}, {"y": (2, 8)}, RING), RING_VALUE),
        (game("y + z - 2*x + x^2", {"x": (0.5, 2)}, {"y": WIDE, "z": WIDE}, ["y^2 + z^2 = x"]), 0.25),
        (game("(a - 1)^2 + b^2 + y", {"a": BOTH, "b": BOTH}, {"y": WIDE}, ["y <= a + b^2"]), 0.75),
    ],
)
def test_a_moving_inner_set(problem, value):
    check(problem.solve(), value)


def test_units_of_a_moving_inner_set():
    ring = ["(x - 5e6)^2 + (1e12*y - 3e6)^2 >= 4e12", "(x - 5e6)^2 + (1e12*y - 3e6)^2 <= 16e12"]
    problem = game("1e-20*(x + 1e12*y - 1e7)^2", {"x": (2e6, 6e6)}, {"y": (2e-6, 8e-6)}, ring)
    check(problem.solve(), 1e-8 * RING_VALUE)


@pytest.mark.parametrize(
    ("problem", "size"),
    [
        (game("(x^2 - 1)^2 + 1 + y*x^2", {"x": WIDE}, {"y": UNIT}), sqrt(0.5)),
        (game("y - x^2", {"x": BOTH}, {"y": WIDE}, ["y <= x^4"]), sqrt(0.5)),
    ],
)
def test_both_minimisers_are_listed(problem, size):
    found = sorted(point["x"] for point in problem.solve().minimizers)
    assert found == pytest.approx([-size, size], abs=0.03)


def test_an_empty_inner_set_names_a_decision():
    fixed = game("x + y", {"x": BOTH}, {"y": BOTH}, ["y^2 >= 2"], ["x >= 0.5"]).solve()
    assert fixed.status == "empty"
    assert fixed.empty_at["x"] >= 0.5
    hole = game("a + b + y", {"a": BOTH, "b": BOTH}, {"y": UNIT}, ["y <= (a - 0.3)^2 + (b + 0.4)^2 - 0.001"])
    found = hole.solve()
    assert found.status == "empty"
    assert (found.empty_at["a"] - 0.3) ** 2 + (found.empty_at["b"] + 0.4) ** 2 < 0.001


def test_an_inner_set_may_be_empty_where_the_decision_is_not_allowed():
    check(game("(x - 2)^2 + y", {"x": WIDE}, {"y": (0, 9)}, ["y <= x^2 - 1"], ["x^3 >= 1"]).solve(), 1)


def test_no_minimum():
    found = game("x + y", {"x": LINE}, {"y": BOTH}).solve()
    assert found.status == "unbounded"
    assert found.direction == {"x": -1}
    assert bf.MinMaxProblem("x", minimize={"x": LINE}).solve().status == "unbounded"


def test_a_descent_from_a_point_without_a_natural_length_is_no_runaway():
    found = game("x^2 + y", {"x": LINE}, {"y": LINE}, ["y <= x"]).solve(time_limit=1)
    assert found.status != "unbounded"
    assert found.value.lower <= -0.25 <= found.value.upper + 1e-12


@pytest.mark.parametrize("reports", [0, 8])
def test_bounds_hold_whenever_the_run_is_stopped(reports):
    count = itertools.count()
    control = Control(progress=lambda _: next(count) >= reports and control.stop.set())
    problem = game("(x + y - 10)^2", {"x": (1, 6)}, {"y": (2, 8)}, RING)
    found = solve_minmax(game_problem(problem._game, Control()), control)
    assert control.expired
    assert found.lower <= RING_VALUE <= found.upper
