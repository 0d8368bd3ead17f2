from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from boundfit.solvers import simplex
from boundfit.solvers.barrier import Banded, solve_banded
from boundfit.solvers.lp import LinearProgram, both_ends, maximise, solve_lp, solve_lp_highs

solvers = pytest.mark.parametrize("solve", [solve_lp, solve_lp_highs])


def polytope(seed, count=40, width=5):
    random = np.random.default_rng(seed)
    units = 10.0 ** random.integers(-6, 7, width)
    matrix, inside = random.normal(size=(count, width)), random.normal(size=width)
    limits = matrix @ inside + random.uniform(0.1, 1, count)
    return LinearProgram(matrix / units, limits, (inside - 3) * units, (inside + 2) * units), units


def every_end(width):
    return both_ends(width, np.arange(width))


@solvers
@pytest.mark.parametrize("seed", range(5))
def test_bounds_agree_with_scipy(solve, seed):
    problem, units = polytope(seed)
    costs = np.vstack([every_end(5), np.random.default_rng(seed).normal(size=(4, 5))])
    box = np.column_stack([problem.lo, problem.hi]) / units[:, None]
    for cost, bound in zip(costs, solve(problem, costs / units).bounds, strict=True):
        optimum = linprog(cost, problem.matrix * units, problem.limits, bounds=box).fun
        assert optimum - 1e-7 <= bound <= optimum + 1e-12


def test_maxima_on_a_face_of_the_box_and_on_an_empty_polytope():
    triangle = LinearProgram(np.ones((1, 2)), np.ones(1), np.zeros(2), np.ones(2))
    costs = np.array([[2.0, 1.0], [1.0, -3.0], [1.0, 1.0]])  # the first maximiser settles the second too
    bounds, points = maximise(triangle, costs)
    assert (bounds >= [2, 1, 1]).all()
    assert bounds == pytest.approx([2, 1, 1])
    assert (costs * points).sum(axis=1) == pytest.approx([2, 1, 1])
    assert (maximise(replace(triangle, limits=-np.ones(1)), costs)[0] == -np.inf).all()


@solvers
def test_infeasibility_is_proved(solve):
    problem = LinearProgram(
        np.array([[1.0, 1.0], [-1.0, -1.0]]), np.array([1.0, -1.001]), np.full(2, -5.0), np.full(2, 5.0)
    )
    assert solve(problem, every_end(2)).infeasible


@solvers
def test_a_single_point_is_not_called_infeasible(solve):
    matrix = np.array([[3.0, 1.0], [-3.0, -1.0], [1.0, -7.0], [-1.0, 7.0]])
    found = solve(
        LinearProgram(matrix, np.array([1.0, -1.0, 0.0, 0.0]), np.full(2, -5.0), np.full(2, 5.0)),
        every_end(2),
    )
    point = [Fraction(7, 22), Fraction(-7, 22), Fraction(1, 22), Fraction(-1, 22)]
    assert all(
        exact - Fraction(1, 10**6) < bound <= exact for bound, exact in zip(found.bounds, point, strict=True)
    )


def test_nearly_parallel_columns_are_resolved():
    """A line through three readings at an offset of a million."""
    design = np.array([[1e6, 1.0], [1e6 + 1, 1.0], [1e6 + 2, 1.0]])
    problem = LinearProgram(np.vstack([design, -design]), np.full(6, 0.5), np.full(2, -1e6), np.full(2, 1e6))
    assert solve_lp(problem, np.eye(2)[:1]).bounds[0] == pytest.approx(-0.5, abs=1e-2)


@pytest.mark.parametrize("seed", range(20))
def test_the_safe_bound_is_below_its_exact_value_for_any_multipliers(seed):
    problem, _ = polytope(seed, count=6, width=3)
    random = np.random.default_rng(seed)
    cost, duals = random.normal(size=3), random.normal(size=6) * 10.0 ** random.integers(-8, 9, 6)
    exact = np.vectorize(Fraction, otypes=[object])
    weights = exact(np.maximum(duals, 0))
    reduced = exact(cost) + weights @ exact(problem.matrix)
    value = np.minimum(reduced * exact(problem.lo), reduced * exact(problem.hi)).sum() - weights @ exact(
        problem.limits
    )
    bound = simplex.safe_bound(problem.matrix, problem.limits, problem.lo, problem.hi, cost, duals)
    assert value - abs(value) / 10**9 <= bound <= value


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_broken_multipliers_prove_nothing_false(poison):
    problem, _ = polytope(0)
    duals = np.full(40, poison)
    assert simplex.safe_bound(problem.matrix, problem.limits, problem.lo, problem.hi, np.zeros(5), duals) <= 0


def test_what_stalls_goes_to_highs(monkeypatch):
    problem, _ = polytope(1)
    expected = solve_lp(problem, every_end(5)).bounds
    stalled = np.full(10, simplex.STALLED), np.full(10, -np.inf), np.zeros((10, 5)), np.zeros((10, 40))
    monkeypatch.setattr(simplex, "solve_dense", lambda *_: stalled)
    assert solve_lp(problem, every_end(5)).bounds == pytest.approx(expected, rel=1e-6)


def banded(seed, count=30):
    random = np.random.default_rng(seed)
    band = sum(np.eye(count, count + 2, shift) * random.normal(size=(count, 1)) for shift in range(3)) / 5
    columns, rows = np.nonzero(band.T)
    dense = random.normal(size=(3, count)) / 5
    middle = dense.T @ random.uniform(-0.5, 0.5, 3) + band @ random.uniform(-0.9, 0.9, count + 2)
    play = np.where(np.arange(count) % 3, 0.0, 0.02)
    arrays = map(np.ascontiguousarray, (columns, rows, band[rows, columns], np.zeros(len(rows))))
    return Banded(dense, *arrays, middle - play, middle + play), band


@pytest.mark.parametrize("seed", range(4))
def test_the_banded_method_agrees_with_scipy(seed):
    problem, band = banded(seed)
    cost, matrix = np.array([1.0, 0.3, 0.0]), np.hstack([problem.dense.T, band])
    point, _, missed = solve_banded(problem, 32, cost, 1e4, 1e-9, np.zeros((0, len(problem.rows))))
    sides = np.concatenate([problem.upper, -problem.lower])
    optimum = linprog(np.append(cost, np.zeros(32)), np.vstack([matrix, -matrix]), sides, bounds=(-1, 1)).fun
    assert cost @ point[:3] == pytest.approx(optimum, abs=1e-6)
    assert missed < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_the_multipliers_derivative_agrees_with_a_difference(seed):
    problem, _ = banded(seed)
    cost, bends = np.array([1.0, 0.3, 0.0]), np.random.default_rng(0).normal(size=(1, len(problem.rows))) / 10
    duals = solve_banded(problem, 32, cost, 1e4, 1e-9, bends)[1]
    moved = solve_banded(
        problem._replace(sparse=problem.sparse + 1e-4 * bends[0]), 32, cost, 1e4, 1e-9, bends
    )[1]
    assert (moved[0] - duals[0]) / 1e-4 == pytest.approx(duals[1], abs=0.01 * np.abs(duals[1]).max())
