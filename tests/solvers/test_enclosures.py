"""The box of an overdetermined system and the farthest point of a polytope, against SciPy."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

from boundfit.arith.interval import Interval
from boundfit.search.control import Control
from boundfit.search.facets import facets
from boundfit.solvers.farthest import bisect_norm, ellipsoid_bound
from boundfit.solvers.lp import LinearProgram
from boundfit.solvers.overdetermined import enclose_solutions


def slabs(seed, size):
    random = np.random.default_rng(seed)
    matrix, errors = random.normal(size=(8 * size, size)), random.uniform(-0.8, 0.8, 8 * size)
    box = np.full(size, 3.0)
    return LinearProgram(np.vstack([matrix, -matrix]), np.append(1 + errors, 1 - errors), -box, box)


def vertices(program):
    return HalfspaceIntersection(np.column_stack([program.matrix, -program.limits]), 0 * program.lo)


@pytest.mark.parametrize("seed", range(6))
def test_the_box_holds_every_solution_in_any_units(seed):
    program, units = slabs(seed, 3), 10.0 ** np.random.default_rng(seed).integers(-9, 9, 3)
    matrix, sides = program.matrix[:24] / units, Interval(-program.limits[24:], program.limits[:24])
    box = enclose_solutions(Interval.of(matrix), sides)
    for cost in np.vstack([np.eye(3), -np.eye(3)]):
        assert box.contains(
            units * linprog(cost, program.matrix, program.limits, bounds=(None, None)).x
        ).all()
    assert (box.rad < 3 * units).all()


def test_there_is_no_box_if_some_matrix_is_singular():
    sides = Interval.between(-np.ones(3), np.ones(3))
    assert enclose_solutions(Interval.of(np.ones((3, 2))), sides) is None
    assert enclose_solutions(Interval.between(np.full((3, 1), -0.1), np.ones((3, 1))), sides) is None


@pytest.mark.parametrize(("seed", "size"), [(0, 2), (1, 3), (2, 5), (3, 6)])
def test_bisection_finds_the_farthest_vertex_and_an_ellipsoid_holds_it(seed, size):
    program = slabs(seed, size)
    farthest, point = (vertices(program).intersections ** 2).sum(axis=1).max(), np.zeros(size)
    arguments = program.matrix, program.limits, np.array([[*program.lo, *program.hi, np.inf]])
    assert not len(bisect_norm(*arguments, 1.0001 * farthest, 10**6, point)[0])
    left = bisect_norm(*arguments, 0.9999 * farthest, 10**6, point)[0]
    assert point @ point == pytest.approx(farthest, rel=1e-4)
    assert left[:, -1].max() >= farthest
    assert farthest <= ellipsoid_bound(program) ** 2 < 9 * farthest


@pytest.mark.parametrize("size", [2, 4])
def test_the_facets_are_those_of_qhull(size):
    program = slabs(size, size)
    doubled = LinearProgram(
        np.tile(program.matrix, (2, 1)), np.tile(program.limits, 2), program.lo, program.hi
    )
    assert sorted(doubled.limits[facets(doubled, Control())]) == sorted(
        program.limits[np.unique(vertices(program).dual_facets)]
    )
