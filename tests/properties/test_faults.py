"""Whatever the numerical methods return, the bounds stay valid."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from boundfit.contractors import cells, linearised
from boundfit.solvers import simplex
from tests.engines import only
from tests.properties.records import first_order, inner, outer, record

PROBLEM, PRIOR = first_order(record(0)), np.array([[-1, 1], [0, 3]])


@pytest.fixture(scope="module")
def reference():
    bounds = PROBLEM.bounds()
    assert bounds.status == "solved"
    return bounds


def assert_valid(bounds, reference, *, narrowed=True):
    """Propagation needs no solver, so unless the run was stopped at once it has cut the prior down."""
    assert bounds.status in ("solved", "limit")
    assert (np.diff(outer(bounds)) <= np.diff(PRIOR) * (0.5 if narrowed else 1)).all()
    assert (outer(bounds)[:, 0] <= inner(reference)[:, 0] + 1e-7).all()
    assert (outer(bounds)[:, 1] >= inner(reference)[:, 1] - 1e-7).all()
    assert not (inner(bounds)[:, 0] < outer(reference)[:, 0] - 1e-7).any()
    assert not (inner(bounds)[:, 1] > outer(reference)[:, 1] + 1e-7).any()


def spoiled(values, fault, random):
    return np.full_like(values, np.nan) if fault == "nan" else random.normal(size=values.shape)


def interpret(monkeypatch, namespace, name):
    """Replace a kernel, and all the kernels that it calls, by their Python functions."""
    if (function := getattr(namespace.get(name), "py_func", None)) is not None:
        monkeypatch.setitem(namespace, name, function)
        for callee in function.__code__.co_names:
            interpret(monkeypatch, function.__globals__, callee)


def replace_simplex(monkeypatch, method):
    """Returns the list of its calls."""
    calls = []
    monkeypatch.setattr(simplex, "dual_simplex", lambda *arguments: calls.append(1) or method(*arguments))
    monkeypatch.setattr(simplex, "solve_dense", simplex.solve_dense.py_func)
    return calls


@pytest.mark.parametrize("fault", ["nan", "wrong"])
def test_a_faulty_banded_solver(monkeypatch, reference, fault):
    solve, random, calls = linearised.solve_banded, np.random.default_rng(0), []

    def faulty(*arguments):
        point, duals, _ = solve(*arguments)
        calls.append(1)
        return spoiled(point, fault, random), spoiled(duals, fault, random), 0.0

    monkeypatch.setattr(linearised, "solve_banded", faulty)
    with only("lifted program"):
        assert_valid(PROBLEM.bounds(time_limit=0.5), reference)
    assert calls


@pytest.mark.parametrize("status", [simplex.OPTIMAL, simplex.INFEASIBLE, simplex.STALLED])
@pytest.mark.parametrize("fault", ["nan", "wrong"])
def test_a_faulty_simplex_method(monkeypatch, reference, fault, status):
    random = np.random.default_rng(0)

    def faulty(table, sides, cost, enough, point, duals, order):
        point[:], duals[:] = spoiled(point, fault, random), spoiled(duals, fault, random)
        return status

    calls = replace_simplex(monkeypatch, faulty)
    assert_valid(PROBLEM.bounds(time_limit=0.5), reference)
    assert calls


@pytest.mark.parametrize("status", [simplex.OPTIMAL, simplex.INFEASIBLE, simplex.STALLED])
@pytest.mark.parametrize("fault", ["nan", "wrong"])
def test_a_faulty_simplex_method_on_the_cells_of_a_tape(monkeypatch, reference, fault, status):
    """Compiled code cannot be patched, so the cells' kernels run as Python here."""
    random, calls = np.random.default_rng(0), []

    def faulty(table, sides, cost, enough, point, duals, order):
        point[:], duals[:] = spoiled(point, fault, random), spoiled(duals, fault, random)
        calls.append(1)
        return status

    interpret(monkeypatch, vars(cells), "_visit")
    monkeypatch.setattr(cells, "dual_simplex", faulty)
    with only("shooting"):
        bounds = PROBLEM.bounds(effort=2e-4, jobs=1)
    assert_valid(bounds, reference)
    assert calls
    assert bounds.engines == ("shooting",)


def test_a_fallback_that_fails_too(monkeypatch, reference):
    failures = []

    def fail(*_):
        failures.append(1)
        raise RuntimeError

    replace_simplex(monkeypatch, lambda *_: simplex.STALLED)
    monkeypatch.setattr("highspy.Highs.run", fail)
    assert_valid(PROBLEM.bounds(time_limit=0.5), reference)
    assert failures


@pytest.mark.parametrize("reports", [1, 2])
def test_stopping_at_any_stage(monkeypatch, reference, reports):
    """The clock jumps past the deadline at the given report of progress."""
    stages = []
    monkeypatch.setattr("time.monotonic", lambda: 1e9 * (len(stages) >= reports))
    bounds = PROBLEM.bounds(gap=1e-9, time_limit=1, progress=stages.append)
    assert bounds.status == "limit"
    assert "`time_limit`" in bounds.notes[-1]
    assert_valid(bounds, reference, narrowed=reports > 1)


def test_threads_may_share_a_problem(reference):
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda _: outer(PROBLEM.bounds()).tolist(), range(3)))
    assert answers == [outer(reference).tolist()] * 3
