"""Whatever the numerical methods return, the bounds stay valid."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from boundfit.contractors import linearised
from boundfit.solvers import simplex
from tests.properties.records import first_order, inner, outer, record

PROBLEM = first_order(record(0))


def assert_valid(bounds, reference):
    assert bounds.status in ("solved", "limit")
    assert (outer(bounds)[:, 0] <= inner(reference)[:, 0] + 1e-7).all()
    assert (outer(bounds)[:, 1] >= inner(reference)[:, 1] - 1e-7).all()
    assert not (inner(bounds)[:, 0] < outer(reference)[:, 0] - 1e-7).any()
    assert not (inner(bounds)[:, 1] > outer(reference)[:, 1] + 1e-7).any()


def spoiled(values, fault, random):
    return np.full_like(values, np.nan) if fault == "nan" else random.normal(size=values.shape)


@pytest.mark.parametrize("fault", ["nan", "wrong"])
def test_a_faulty_banded_solver(monkeypatch, fault):
    reference, solve, random = PROBLEM.bounds(), linearised.solve_banded, np.random.default_rng(0)

    def faulty(*arguments):
        point, duals, _ = solve(*arguments)
        return spoiled(point, fault, random), spoiled(duals, fault, random), 0.0

    monkeypatch.setattr(linearised, "solve_banded", faulty)
    assert_valid(PROBLEM.bounds(time_limit=0.5), reference)


@pytest.mark.parametrize("status", [simplex.OPTIMAL, simplex.INFEASIBLE, simplex.STALLED])
@pytest.mark.parametrize("fault", ["nan", "wrong"])
def test_a_faulty_simplex_method(monkeypatch, fault, status):
    reference, random = PROBLEM.bounds(), np.random.default_rng(0)

    def faulty(rows, sides, cost, point, duals):
        point[:], duals[:] = spoiled(point, fault, random), spoiled(duals, fault, random)
        return status

    monkeypatch.setattr(simplex, "dual_simplex", faulty)
    monkeypatch.setattr(simplex, "solve_dense", simplex.solve_dense.py_func)
    assert_valid(PROBLEM.bounds(time_limit=0.5), reference)


def test_a_fallback_that_fails_too(monkeypatch):
    reference = PROBLEM.bounds()

    def fail(*_):
        raise RuntimeError

    monkeypatch.setattr(simplex, "dual_simplex", lambda *_: simplex.STALLED)
    monkeypatch.setattr(simplex, "solve_dense", simplex.solve_dense.py_func)
    monkeypatch.setattr("highspy.Highs.run", fail)
    assert_valid(PROBLEM.bounds(time_limit=0.5), reference)


@pytest.mark.parametrize("seconds", [1e-9, 0.003, 0.02])
def test_stopping_at_any_time(seconds):
    assert_valid(PROBLEM.bounds(gap=1e-7, time_limit=seconds), PROBLEM.bounds())


def test_threads_may_share_a_problem():
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda _: outer(PROBLEM.bounds()).tolist(), range(3)))
    assert answers == [outer(PROBLEM.bounds()).tolist()] * 3
