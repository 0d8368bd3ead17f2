"""What counts as solved depends on no unit, offset or width of a prior."""

from fractions import Fraction
from math import inf, sqrt

import numpy as np
import pytest

import boundfit as bf

STEPS = np.arange(7.0)
ERRORS = np.array([1, -1, 0.5, 1, -0.25, -1, 1]) / 8  # they alternate, so no line does better than 1/8


def game(objective, minimize, maximize, inner=()):
    return bf.MinMaxProblem(objective, minimize=minimize, maximize=maximize, inner_constraints=list(inner))


def check(found, value):
    assert (found.status, found.value.floor) == ("solved", 0)
    assert found.value.lower <= value * (1 + 1e-12)
    assert value <= found.value.upper <= 1.002 * value


def check_or_coarse(found, optimum):
    """The bounds hold, and either they meet or the note blames the floats."""
    assert found.value.lower <= optimum * (1 + 1e-6)
    assert found.value.floor < 1e-3 * optimum
    if found.status == "solved":
        assert found.value.upper <= 1.002 * optimum
    else:
        assert found.status == "limit"
        assert "Double precision" in found.notes[0]


def line(x, y, width=inf):
    prior = dict.fromkeys("ab", (-width, width))
    return bf.Problem({"x": x, "y": y}, "y = a + b*x", parameters=prior, noise={"y": np.ptp(y)})


def exact_error(x, y, a, b):
    return max(abs(Fraction(v) - Fraction(a) - Fraction(b) * Fraction(u)) for u, v in zip(x, y, strict=True))


@pytest.mark.parametrize("width", [1e15, inf])
@pytest.mark.parametrize(
    ("start", "level", "unit"),
    [(0, 0, 2.0**-40), (0, 0, 2.0**30), (1.6e9, 20, 1), (1.6e12, 20, 1), (0, 1e9, 1), (0, 1e12, 1)],
)
def test_a_line_in_any_units(start, level, unit, width):
    x, y = start + 32 * STEPS, unit * (level + STEPS / 2 + ERRORS)
    found = line(x, y, width).fit(norm=inf, within="prior")
    check(found, unit / 8)
    assert exact_error(x, y, **found.estimate) <= found.value.upper


def test_a_gap_below_the_spacing_of_floats_is_a_limit():
    y = 2.0**45 + np.array([0, 1, 0, 1, 0, 1, 255]) / 128  # the best constant lies between two floats
    found = bf.Problem({"y": y}, "y = c", parameters=["c"], noise={"y": 2}).fit(norm=inf)
    assert found.status == "limit"
    assert 0.99 <= found.value.lower <= 255 / 256
    assert exact_error(STEPS, y, found.estimate["c"], 0) <= found.value.upper < 1.01


@pytest.mark.parametrize("width", [10, 1e12])
def test_an_exact_fit_is_solved_at_the_level_of_rounding(width):
    found = line(STEPS, 0.1 * STEPS + 0.3, width).fit(within="prior")
    assert found.status == "solved"
    assert found.value.upper < 1e-13
    assert found.value.floor < 1e-13


@pytest.mark.parametrize(
    ("start", "size", "norm", "within"),
    [(1e6, 2.0**-13, 2, "feasible"), (1e6, 2.0**-20, 1, "anywhere"), (1e8, 2.0**-7, inf, "prior")],
)
def test_a_parabola_far_from_zero_is_not_solved_under_a_floor(start, size, norm, within):
    """The weights (1, -3, 3, -1) cancel every parabola, and prove that none has smaller errors than these."""
    steps = STEPS[:4]
    errors = np.array({1: [0, 1, 0, 0], 2: [1, -3, 3, -1], inf: [1, -1, 1, -1]}[norm]) * size
    x, y = start + steps, 1 + steps / 2 + 0.3 * steps**2 + errors
    problem = bf.Problem({"x": x, "y": y}, "y = a + b*x + c*x^2", parameters=list("abc"), noise={"y": 1})
    found, optimum = problem.fit(norm=norm, within=within), np.linalg.norm(errors, norm)
    a, b, c = map(Fraction, found.estimate.values())
    left = [Fraction(v) - a - b * Fraction(u) - c * Fraction(u) ** 2 for u, v in zip(x, y, strict=True)]
    assert np.linalg.norm(np.array(left, dtype=float), norm) <= found.value.upper * (1 + 1e-12)
    check_or_coarse(found, optimum)


def test_columns_that_floats_cannot_tell_apart_are_named_as_the_cause():
    x, y = 1550e-9 + 1e-11 * STEPS[:6], (STEPS[:6] - 2.5) ** 4 + (-1) ** STEPS[:6] / 1024
    model = "y = a + b*x + c*x^2 + d*x^3 + e*x^4"
    problem = bf.Problem({"x": x, "y": y}, model, parameters=list("abcde"), noise={"y": 1})
    check_or_coarse(problem.fit(norm=inf, within="anywhere"), 1 / 1024)


@pytest.mark.parametrize(
    ("objective", "maximize", "optimum"),
    [
        ("(x - 1e12 - 0.3 - y)^2", {"y": (-1e-6, 1e-6)}, 1e-12),
        ("abs(x - 1e12 - 0.3) + 1e-6", {}, 1e-6),
        ("(x - 1e12 - 0.3)^2 + 1e-12", {}, 1e-12),
    ],
)
def test_a_small_optimum_between_two_floats_is_a_limit(objective, maximize, optimum):
    found = game(objective, {"x": (0, 1e13)}, maximize).solve()
    assert found.status == "limit"
    check_or_coarse(found, optimum)


@pytest.mark.parametrize(("objective", "maximize"), [("- y^2", {"y": (-1, 1)}), ("", {})])
def test_an_optimum_of_zero_between_two_floats_is_solved(objective, maximize):
    found = game(f"(x - 1e9 - 0.3)^2 {objective}", {"x": (0, 1e10)}, maximize).solve()
    assert found.status == "solved"
    assert found.value.upper < 1e-12


def test_the_centre_of_a_narrow_set_far_from_zero_has_no_floor():
    data = {"x": STEPS[:3], "y": 1e12 + STEPS[:3]}
    found = bf.Problem(data, "y = a + b*x", parameters=["a", "b"], noise={"y": 0.01}).center()
    check_or_coarse(found, 0.01 * sqrt(2))


@pytest.mark.parametrize("east", [6e5, 1e9, 1e12])
def test_a_game_in_map_coordinates(east):
    sets = {"x": (east - 9, east + 9)}, {"y": (east + 1, east + 3)}
    check(game("(x - y)^2 + 1", *sets).solve(), 2)
    check(game(f"(x - {east} - y)^2 + 1", {"x": (0, 2 * east)}, {"y": (1, 3)}).solve(), 2)
    check(game(f"sqrt((x - {east})^2 + 2) + y", sets[0], {"y": (0, 1)}).solve(), sqrt(2) + 1)
    wide = {"x": (0, 3 * east)}, {"y": (0, 3 * east)}
    check(game(f"(x - {east})^2 - (y - {2 * east})^2 + 2", *wide).solve(), 2)
    found = game("(x - y)^2 + 1", *sets).solve(method="two-stage")
    assert found.value.lower <= 2 <= found.value.upper
    assert found.status == "limit" or found.value.upper < 2.01


def test_a_recentred_estimate_meets_its_constraints():
    problem = bf.MinMaxProblem(
        "(x - y)^2 + (z - 4000000)^2",
        minimize={"x": (0, 1e7), "z": (0, 1e7)},
        maximize={"y": (500000, 500002)},
        constraints="x + z >= 4500004.1",
    )
    found = problem.solve()
    assert found.status == "solved"
    assert found.value.upper == pytest.approx(2 * 2.05**2, rel=2e-3)
    assert sum(found.estimate.values()) >= 4500004.1 - 1e-8


@pytest.mark.parametrize("objective", ["(x - y)^2", "abs(x - y)"])
def test_a_game_under_a_vague_prior(objective):
    check(game(objective, {"x": (-1e13, 1e13)}, {"y": (1, 3)}).solve(), 1)


@pytest.mark.parametrize(
    ("objective", "inner"),
    [("x^2 + x*y - y^2", ()), ("(x - 0.3)^2 - (y - 0.7)^2", ()), ("x^2 + y - x", ["y <= x"])],
)
def test_a_value_of_zero_is_solved(objective, inner):
    found = game(objective, {"x": (-1, 2)}, {"y": (-3, 2)}, inner).solve()
    assert found.status == "solved"
    assert -1e-5 < found.value.lower <= 1e-15
    assert 0 <= found.value.upper < 1e-10


def test_the_floor_at_the_origin_does_not_grow_with_the_prior():
    floors = {game("x^2 - y^2", {"x": (-w, w)}, {"y": (-1, 1)}).solve().value.floor for w in (1, 1e12)}
    assert max(floors) < 1e-11


@pytest.mark.parametrize("north", [4e6, 1e9])
@pytest.mark.parametrize("relation", ["<=", "="])
def test_no_bound_rests_on_a_point_off_a_circle_in_map_coordinates(north, relation):
    plane, circle = {"y": (0, 3 * north), "z": (-9, 9)}, f"(y - {north})^2 + z^2 {relation} 25"
    check(game(f"x^2 + 3*(y - {north}) + 4*z", {"x": (-1, 1)}, plane, [circle]).solve(), 25)
    found = bf.MinMaxProblem(
        f"3*(y - {north}) + 4*z + x", minimize=plane, maximize={"x": (0, 30)}, constraints=circle
    ).solve()
    assert np.hypot(found.estimate["y"] - north, found.estimate["z"]) <= 5 + 1e-6
    assert found.status == "solved"
    assert found.value.lower <= 5 <= found.value.upper + 1e-5


def test_an_inner_set_of_one_point_that_no_float_meets():
    check(game("x^2 + y", {"x": (-1, 1)}, {"y": (-1, 1)}, ["(y - 0.3)^2 <= 0"]).solve(), 0.3)
