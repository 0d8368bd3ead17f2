"""Moment relaxations against closed forms and brute force."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from boundfit.arith.interval import Interval
from boundfit.errors import InputError, TooLargeError
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.moment import moment_bound, moment_size
from boundfit.moment.bound import Effort, read_bound, scale_program, solve_active
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Ball, Constraint, Outliers, Program

x, y, z = map(Polynomial.variable, "xyz")
every_solver = pytest.mark.parametrize("solver", ["clique", "clarabel"])


def row(polynomial, indices=(0, 1, 2), data=None, rows=1):
    slots = dict(zip(map(Symbol, "xyz"), indices, strict=False))
    return PolynomialBatch.build(polynomial, slots, {Symbol(k): v for k, v in (data or {}).items()}, rows)


def within(batch, low, high):
    batch = batch if isinstance(batch, PolynomialBatch) else row(batch)
    return Constraint(batch, Interval.between(low, high).broadcast((len(batch),)))


def program(box, *constraints, shared=None):
    names = tuple(f"v{i}" for i in range(len(box) if shared is None else shared))
    return Program(names, Interval.between(*np.transpose(box)), constraints)


def assert_points(found, expected):
    assert len(found) == len(expected)
    assert all(any(np.allclose(point, known, atol=5e-3) for point in found) for known in expected)


@every_solver
def test_order_two_finds_three_minimisers_where_order_one_is_loose(solver):
    squares = [(x - 1) ** 2, (x - y) ** 2, (y - 3) ** 2]
    problem = program([(0, 2), (1, 4)], *(within(square, -math.inf, 1) for square in squares))
    objective = [row(-sum(squares))]
    first, second = (moment_bound(problem, objective, order=order, solver=solver) for order in (1, 2))
    assert (first.lower, first.flat) == (pytest.approx(-3, abs=1e-5), False)
    assert -2 - 1e-5 < second.lower <= -2
    assert second.flat
    assert_points(second.points, [(1, 2), (2, 2), (2, 3)])


@every_solver
def test_equalities_may_repeat_and_depend_on_each_other(solver):
    sphere, plane = x * x + y * y + z * z, x + y + z
    rows = within(sphere, 1, 1), within(2 * sphere, 2, 2), within(plane, 0, 0), within(plane * x, 0, 0)
    found = moment_bound(program([(-2, 2)] * 3, *rows), [row(x * y * z)], order=3, solver=solver)
    assert -1e-5 < found.lower + 2 / 6**1.5 <= 0
    assert_points(found.points, (1 - 3 * np.eye(3)) / 6**0.5)


@every_solver
def test_empty_only_with_a_proof(solver):
    def lower(level):
        rows = within(x * x + y * y, -math.inf, 1), within(x * y, level, math.inf)
        return moment_bound(program([(-2, 2)] * 2, *rows), [row(x)], solver=solver).lower

    assert lower(0.51) == math.inf
    assert lower(0.5) <= -(0.5**0.5)


def test_contradictions_that_need_no_solver():
    assert moment_bound(program([(1, 1)], within(x, 2, 3)), [row(x)]).lower == math.inf
    assert moment_bound(program([(1, 1)], within(x, 2, 2)), [row(x)]).lower == math.inf
    assert moment_bound(program([(1, 0)]), [row(x)]).lower == math.inf


def test_constants_and_fixed_variables():
    assert moment_bound(program([(0, 1)]), []).lower == pytest.approx(0, abs=1e-6)
    assert 6 - 1e-9 < moment_bound(program([(2, 2), (3, 3)]), [row(x * y)]).lower <= 6
    nearly = program([(0.1, math.nextafter(0.1, 1)), (-1, 1)], within(x * 10, 1, 1))
    assert -0.1 - 1e-6 < moment_bound(nearly, [row(x * y)]).lower <= -math.nextafter(0.1, 1)


def test_mirror_minimisers_are_joined_along_a_chain_of_cliques():
    rows = np.arange(29)
    objective = [
        row((x - y) ** 2 + (x * x - 1) ** 2, (rows, rows + 1), rows=29).take(slice(i, i + 1)) for i in rows
    ]
    problem = program([(-1.5, 2)] * 30)
    size, found = moment_size(problem, objective), moment_bound(problem, objective)
    assert (size.cliques, size.largest_clique) == (29, 2)
    assert -1e-3 < found.lower <= 0
    assert_points(found.points, [np.ones(30), -np.ones(30)])


def test_ball_keeps_cliques_small():
    weights, centre = np.random.default_rng(0).normal(size=(2, 40))
    objective = [row(Polynomial.variable("w") * x, (1 + np.arange(40),), {"w": weights}, 40)]
    problem = program([(0, 1)] + [(-math.inf, math.inf)] * 40, shared=1)
    problem = replace(problem, balls=(Ball(1 + np.arange(40), centre, 0.5),))
    assert moment_size(problem, objective).largest_clique == 3
    assert (
        -1e-4
        < moment_bound(problem, objective).lower - (weights @ centre - 0.5 * np.linalg.norm(weights))
        <= 0
    )


@pytest.mark.parametrize(("low", "cliques"), [(0.25, 1), (-1, 5)])
def test_private_noise_drops_out_where_its_slope_keeps_one_sign(low, cliques):
    """x * y[t] = d[t] with y[t] in [1, 2] leaves x in [max(d) / 2, min(d)]."""
    model = row(x * y - Polynomial.variable("d"), (0, 1 + np.arange(5)), {"d": np.linspace(1, 1.5, 5)}, 5)
    problem = program([(low, 3)] + [(1, 2)] * 5, within(model, 0, 0), shared=1)
    assert moment_size(problem, [row(x)]).cliques == cliques
    assert 0.75 - 1e-5 < moment_bound(problem, [row(x)], order=2).lower <= 0.75
    assert -1 - 1e-5 < moment_bound(problem, [row(-x)], order=2).lower <= -1


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e4), (1e-3, 1e1)])
def test_units_and_offsets(unit, offset):
    u, v = ((variable - offset) * (1 / unit) for variable in (x, y))
    problem = program([(offset - 2 * unit, offset + 2 * unit)] * 2, within(u * u + v * v, -math.inf, 1))
    assert -1e-4 < moment_bound(problem, [row(u + v)]).lower + 2**0.5 <= 0


def test_interval_coefficients_are_charged():
    vague = PolynomialBatch(np.array([[1]]), Interval.between([[1.0]], [[2.0]]), np.array([[0]]))
    assert moment_bound(program([(-1, 1)]), [vague]).lower <= -2
    assert moment_bound(program([(0, 2)], within(vague, 1, 1)), [row(x)]).lower <= 0.5


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_against_a_grid(seed):
    rng, axis = np.random.default_rng(seed), np.linspace(-1, 2, 201)
    grid, powers = np.array(list(product(axis, axis))), [(i, j) for i in range(4) for j in range(4 - i)]
    weights = rng.normal(size=(3, len(powers)))
    values = weights @ np.prod(grid[None] ** np.array(powers)[:, None], axis=2)
    cost, first, second = (sum(w * x**i * y**j for w, (i, j) in zip(r, powers, strict=True)) for r in weights)
    problem = program([(-1, 2)] * 2, within(first, -1, 1), within(second, 0, math.inf))
    best = values[0, (np.abs(values[1]) <= 1) & (values[2] >= 0)].min(initial=math.inf)
    low, high = (moment_bound(problem, [row(cost)], order=order) for order in (2, 5))
    assert max(low.lower, high.lower) <= best
    if best < math.inf:
        reached = [row(polynomial).evaluate(high.points[0])[0] for polynomial in (cost, first, second)]
        assert reached[0] == pytest.approx(high.lower, abs=1e-3)
        assert min(1 - abs(reached[1]), reached[2]) > -1e-3


def test_active_rows_give_the_bound_of_all():
    """Many tangents of the unit circle, of which those that bind are not the first tried."""
    angles = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    tangent = Polynomial.variable("c") * x + Polynomial.variable("s") * y
    batch = row(tangent, data={"c": np.cos(angles), "s": np.sin(angles)}, rows=3000)
    system, scaling = scale_program(program([(-2, 2)] * 2, within(batch, -math.inf, 1)), [row(x + y)], 2)
    relaxation, result = solve_active(system, 2, Effort(), np.array([[1.0, 0.0]]))
    assert len(relaxation.sdp.sizes) < 150
    assert -5e-3 < read_bound(relaxation, result, scaling).lower + 2**0.5 <= 0


def test_long_chain_is_cut_to_windows():
    """y[t] = x * y[t-1] with y[t] near 1 bounds x from below by 0.99 / 1.01."""
    steps = 1 + np.arange(3000)
    problem = program(
        [(0, 2)] + [(0.99, 1.01)] * 3001,
        within(row(z - x * y, (0, steps, steps + 1), rows=3000), 0, 0),
        shared=1,
    )
    system, scaling = scale_program(problem, [row(x)], 2)
    relaxation, result = solve_active(system, 2, Effort(seconds=0.02), np.zeros((1, 1)))
    assert len(relaxation.plan.cliques.members) < 300
    assert 0.98 < read_bound(relaxation, result, scaling).lower <= 1


def test_refusals_say_what_to_change():
    dense = PolynomialBatch(np.eye(40, dtype=np.int64), Interval.of(np.ones((1, 40))), np.arange(40)[None])
    with pytest.raises(TooLargeError, match=r"order 4 needs about [\d,.]+ GB.*40 variables.*lower `order`"):
        moment_bound(program([(0, 1)] * 40, within(dense, 0, 1)), [row(x)], order=4)
    with pytest.raises(InputError, match="finite range for v1"):
        moment_bound(program([(0, 1), (0, math.inf)]), [row(x)])
    with pytest.raises(InputError, match='`method="auto"`'):
        moment_bound(replace(program([(0, 1)]), outliers=Outliers(1, 2, np.array([-1]))), [row(x)])
    with pytest.raises(InputError, match="at least 1"):
        moment_bound(program([(0, 1)]), [row(x)], order=0)
