"""The kernels that prove, against rational arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import boundfit as bf
from boundfit.arith import rounding
from boundfit.arith.interval import Interval
from boundfit.contractors.elimination import ActiveSet
from boundfit.contractors.envelopes import Tangents
from boundfit.contractors.node import Node, Propagation
from boundfit.contractors.objective import Minorants
from boundfit.contractors.polytope import NodePolytope, single_rows
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.propagation import contract_box
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Ball, Constraint, Program

floats = st.floats(allow_nan=False, allow_infinity=False)
intervals = st.tuples(floats, floats).map(sorted)
seeded = settings(max_examples=300, derandomize=True, deadline=None)
exact = np.vectorize(Fraction, otypes=[object])


@seeded
@given(intervals, intervals)
def test_products_and_quotients(left, right):
    lo, hi = rounding.multiply(*left, *right)
    assert all(lo <= Fraction(a) * Fraction(b) <= hi for a in left for b in right)
    divisor = sorted(map(abs, right))
    if divisor[1]:
        lo, hi = rounding.divide(*left, *divisor)
        assert all(lo <= Fraction(a) / Fraction(b) <= hi for a in left for b in divisor if b)


@seeded
@given(intervals, st.integers(2, 7))
def test_powers_and_roots(ends, degree):
    lo, hi = rounding.power(*ends, degree)
    assert all(lo <= Fraction(end) ** degree <= hi for end in ends)
    root = rounding.root_above(ends[0], degree)
    assert root == math.inf or Fraction(root) * abs(Fraction(root)) ** (degree - 1) >= ends[0]


def tight_program(seed):
    """Random rows, balls and boxes that a known point meets with no room to spare beyond one rounding."""
    random = np.random.default_rng(seed)
    shared, count, isolated = 3, 6, seed % 4 == 0
    point = random.normal(size=shared + 2 * count) * 10.0 ** random.integers(-3, 4)
    point[0] += 1e6 * (seed % 3 == 0)
    rows = np.arange(count)
    local = np.column_stack([2 * rows, 2 * rows + 1] if isolated else [rows, rows + 1])
    variables = np.hstack([np.tile(np.arange(shared), (count, 1)), shared + local])
    exponents = random.integers(0, 3, (7, 5)) * (random.random((7, 5)) < 0.45)
    if isolated:
        exponents[:, shared:] = np.eye(3, 2, dtype=int)[random.integers(0, 3, 7)]
    exponents = np.unique(exponents, axis=0)
    coefficients = random.normal(size=(count, len(exponents)))
    values = (
        exact(coefficients) * (exact(point)[variables][:, None, :] ** exponents.astype(object)).prod(axis=2)
    ).sum(axis=1)
    sides = Interval.concatenate([Interval.of(value) for value in values])
    sides = Interval(np.where(rows % 3 == 1, -np.inf, sides.lo), sides.hi + (rows % 3 == 2))
    room = np.abs(point) * 10.0 ** random.integers(-14, 1) * random.integers(0, 2, (2, len(point)))
    batch, balls = PolynomialBatch(exponents, Interval.of(coefficients), variables), ()
    if seed % 4 == 1:
        centre = point[shared : shared + 4] * random.uniform(0.5, 1.5, 4)
        radius = Interval.of(((exact(point[shared : shared + 4]) - exact(centre)) ** 2).sum()).root(2).hi
        balls = (Ball(np.arange(shared, shared + 4), centre, float(radius)),)
    box = Interval(point - room[0], point + room[1])
    return Program(("a", "b", "c"), box, (Constraint(batch, sides),), balls), point, random


@pytest.mark.parametrize("seed", range(60))
def test_propagation_keeps_the_point(seed):
    program, point, _ = tight_program(seed)
    assert contract_box(program).contains(point).all()
    model = PresolvedProgram(program)
    node = Node.root(model)
    with np.errstate(all="ignore"):
        assert Propagation(model, Minorants.none(model.width)).contract(node)
    assert Interval(node.lo, node.hi)[model.free].contains(np.append(point[:3], point[model.locals])).all()


@pytest.mark.parametrize("seed", range(120))
def test_every_linear_row_holds_at_the_point(seed):
    program, point, random = tight_program(seed)
    model = PresolvedProgram(program)
    if seed % 2:
        model = model.rotated(
            [point * (1 + random.normal() + 0.1 * random.normal(size=len(point))) for _ in range(20)]
        )
    node, axes, size = Node.root(model), model.axes, model.lifting.size
    columns = np.zeros(model.width, dtype=object)
    columns[:size] = (exact(point[:3]) ** model.lifting.powers.astype(object)).prod(axis=1)
    for column, powers in enumerate(model.lifting.powers):
        cover = PolynomialBatch(powers[None], Interval.of(np.ones((1, 1))), np.arange(3)[None]).enclose(
            program.box
        )
        node.lo[column], node.hi[column] = cover.lo[0], cover.hi[0]
    if len(axes.principal):
        cover = (Interval(node.lo, node.hi)[axes.columns] * axes.rotation).sum(axis=1)
        node.lo[size : model.epigraph], node.hi[size : model.epigraph] = cover.lo, cover.hi
        columns[size : model.epigraph] = exact(axes.rotation) @ columns[axes.columns]
    with np.errstate(all="ignore"):
        polytope = NodePolytope(model, node)
        polytope.set_eliminated(ActiveSet.first(model.blocks, model.width))
        tangents = Tangents(model.lifting, model.width)
        tangents.recognise(np.abs(random.normal(size=(5, model.width))))
        polytope.extend("tangents", *tangents.at(columns.astype(float), polytope.size))
        if model.count:
            polytope.add_singles(single_rows(model))
            shape, sizes = (
                (model.count, 1 + len(axes.columns)),
                np.append(1.0, 5 * polytope.size[axes.columns]),
            )
            weights = [random.normal(size=shape) / sizes for _ in range(6)]
            for each in weights:
                each[np.isinf(model.sides.lo[: model.count]), 0] = 3.0
            polytope.add_weights([(np.arange(model.count), each) for each in weights])
    matrix, sides = polytope.rows()
    usable = np.isfinite(sides)
    assert usable[-1] or usable[-7]
    assert (exact(matrix[usable]) @ columns <= exact(sides[usable])).all()


def test_propagation_proves_emptiness_and_solves_for_roots():
    square = PolynomialBatch.of_terms({(2,): Interval.of(1.0)}, np.array([[0]]))

    def within(lo, hi, box):
        return contract_box(
            Program(("x",), Interval.between(*box), (Constraint(square, Interval.between([lo], [hi])),))
        )

    assert within(4, 9, ([-1.0], [1.9])) is None
    found = within(4, 9, ([-1.0], [np.inf]))
    assert (found.lo[0], found.hi[0]) == pytest.approx((2, 3), rel=1e-14)


def test_a_row_whose_one_noise_multiplies_two_terms_is_checked():
    x = np.array([1.0, 2.0, 3.0])
    parameters = {"a": (0, 5), "b": (0, 1)}
    problem = bf.Problem({"x": x, "y": 2 * x}, "y = a*x + b*x", parameters=parameters, noise={"x": 0.1})
    assert problem.bounds()["a"].outer == pytest.approx((6 / 3.1 - 1, 6 / 2.9), rel=2e-3)
