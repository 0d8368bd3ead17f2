"""One suite for both SDP solvers, against eigenvalues and against each other."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse import csr_array

from boundfit.errors import InputError
from boundfit.solvers.sdp import clarabel, clique, newton
from boundfit.solvers.sdp.mixture import mix, unmix
from boundfit.solvers.sdp.problem import Sdp, SdpResult, SdpStatus
from boundfit.solvers.sdp.proof import prove, safe_bound
from boundfit.solvers.sdp.solve import SOLVERS, solve_sdp

every_solver = pytest.mark.parametrize("solver", SOLVERS)


def program(cost, blocks, equalities=(), cliques=None, fixed=(1.0,)):
    """From dense blocks of shape (size, size, variables)."""
    rows = [block[np.triu_indices(len(block))] for block in blocks] + [np.atleast_2d(e) for e in equalities]
    free = len(cost) - len(fixed)
    return Sdp(
        np.asarray(cost, dtype=float),
        csr_array(np.concatenate(rows)),
        np.array([len(block) for block in blocks]),
        np.zeros(len(equalities)),
        np.array(fixed),
        np.zeros(free, dtype=np.int64) if cliques is None else np.asarray(cliques),
    )


def least_eigenvalue(size, seed=0, copies=1):
    """The least trace(C Y) over Y >= 0 of trace 1, with that equality stated several times."""
    matrix = np.random.default_rng(seed).normal(size=(size, size))
    matrix += matrix.T
    first, second = np.triu_indices(size)
    block = np.zeros((size, size, 1 + len(first)))
    block[first, second, 1 + np.arange(len(first))] = block[second, first, 1 + np.arange(len(first))] = 1
    trace = np.trace(block) - np.eye(1 + len(first))[0]
    return program(np.tensordot(matrix, block), [block], [trace] * copies), np.linalg.eigvalsh(matrix)[0]


def random_forest(seed, nodes=12):
    """Blocks of many sizes on a random forest, where a node shares variables with its parent."""
    rng, count = np.random.default_rng(seed), 1 + 3 * nodes
    blocks = []
    for node in range(nodes):
        parent = rng.integers(node + 1, nodes + 2)
        used = 1 + np.concatenate([3 * node + np.arange(3), 3 * parent + np.arange(2 * (parent < nodes))])
        size = rng.integers(1, 12)
        block = np.zeros((size, size, count))
        block[:, :, used] = rng.normal(size=(size, size, len(used)))
        block[:, :, 0] = np.eye(size)
        blocks.append(block + block.transpose(1, 0, 2))
    for variable in range(1, count):
        block = np.zeros((2, 2, count))
        block[:, :, 0], block[:, :, variable] = np.eye(2), 1 - np.eye(2)
        blocks.append(block)
    return program(rng.normal(size=count), blocks, cliques=np.arange(count - 1) // 3)


def interval(low, high):
    """The least y in [low, high]."""
    return program([0, 1], [np.array([[[-low, 1.0]]]), np.array([[[high, -1.0]]])])


@every_solver
@pytest.mark.parametrize(("size", "copies"), [(1, 1), (2, 1), (5, 3), (9, 1), (14, 2)])
def test_bound_is_the_least_eigenvalue(solver, size, copies):
    problem, exact = least_eigenvalue(size, copies=copies)
    result = solve_sdp(problem, solver=solver)
    assert result.status == SdpStatus.OPTIMAL
    assert exact - 1e-4 <= safe_bound(problem, result.dual) <= exact + 1e-12
    assert problem.cost @ result.primal == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_solvers_agree_on_forests_whatever_the_cliques(seed):
    problem = random_forest(seed)
    shuffled = replace(problem, cliques=np.random.default_rng(seed).permutation(problem.cliques))
    peer = safe_bound(problem, solve_sdp(problem, solver="clarabel").dual)
    for variant in (problem, shuffled):
        result = clique.solve_clique(variant, tolerance=1e-7, jobs=1, should_stop=None)
        assert result.status == SdpStatus.OPTIMAL
        assert safe_bound(problem, result.dual) == pytest.approx(peer, abs=1e-5)


@pytest.mark.parametrize("jobs", [2, 3, 7])
def test_threads_change_no_digit(monkeypatch, jobs):
    monkeypatch.setattr(newton, "_FRONT_ENTRIES_PER_THREAD", 1)
    monkeypatch.setattr(newton, "_ROWS_PER_THREAD", 1)
    problem = random_forest(1, nodes=30)
    assert np.array_equal(solve_sdp(problem, jobs=jobs).dual, solve_sdp(problem).dual)


@every_solver
def test_infeasibility_is_proved_only_when_true(solver):
    empty, thin = interval(0.5, 0.499), interval(0.5, 0.5)
    result = solve_sdp(empty, solver=solver)
    assert result.status == SdpStatus.INFEASIBLE
    assert safe_bound(empty, result.dual) == math.inf
    assert 0.499 < safe_bound(thin, solve_sdp(thin, solver=solver).dual) <= 0.5


@every_solver
def test_stopping_early_leaves_a_valid_bound(solver):
    (problem, exact), calls = least_eigenvalue(8), iter(range(100))
    result = solve_sdp(problem, solver=solver, should_stop=lambda: next(calls) >= 3)
    assert result.status == SdpStatus.STOPPED
    assert result.iterations <= 3
    assert -np.abs(problem.cost).sum() - 1e-9 <= safe_bound(problem, result.dual) <= exact


def test_any_dual_gives_a_valid_bound():
    problem, exact = least_eigenvalue(4)
    rng, good = np.random.default_rng(0), solve_sdp(problem).dual
    duals = [good + scale * rng.normal(size=len(good)) for scale in 10.0 ** np.arange(-12, 200, 3)]
    duals += [good * np.nan, good + np.inf, -good, 2 * good, good[:-1]]
    assert all(-math.inf < safe_bound(problem, dual) <= exact + 1e-12 for dual in duals)


def test_slack_covers_the_exact_residual():
    problem = random_forest(3, nodes=3)
    proof, exact = prove(problem, solve_sdp(problem).dual), np.vectorize(Fraction, otypes=[object])
    dual = np.zeros(problem.matrix.shape[0], dtype=object)
    for size, rows in problem.rows_by_size.items():
        for block, factor in zip(rows, exact(proof.factors[size]), strict=True):
            dual[block] = (factor @ factor.T)[np.triu_indices(size)]
    residual = exact(problem.cost) - exact(problem.matrix.toarray()).T @ (exact(problem.weights) * dual)
    residual[0] -= Fraction(proof.coefficients[0])
    assert np.abs(residual).sum() <= proof.slack < 1e-6


def test_tolerance_of_an_equality_is_charged():
    problem = program([0, 1], [np.array([[[1.0, 0.0]]])], [[-0.5, 1.0]])
    problem = replace(problem, tolerances=np.array([0.125]))
    assert 0.374 < safe_bound(problem, solve_sdp(problem).dual) <= 0.375


class PanicException(BaseException):
    pass


def fail_with(fault):
    def solve(problem, **_):
        if isinstance(fault, BaseException):
            raise fault
        return SdpResult(
            SdpStatus.OPTIMAL, np.full(len(problem.cost), fault), np.full(problem.matrix.shape[0], fault)
        )

    return solve


@pytest.mark.parametrize("fault", [np.nan, ZeroDivisionError(), np.linalg.LinAlgError(), PanicException()])
def test_clarabel_takes_over_and_may_fail_too(monkeypatch, fault):
    problem, exact = least_eigenvalue(3)
    monkeypatch.setattr(clique, "solve_clique", fail_with(fault))
    assert safe_bound(problem, solve_sdp(problem).dual) == pytest.approx(exact, abs=1e-5)
    monkeypatch.setattr(clarabel, "solve_clarabel", fail_with(fault))
    result = solve_sdp(problem)
    assert result.status == SdpStatus.FAILED
    assert -math.inf < safe_bound(problem, result.dual) <= exact


def test_interrupts_pass_through(monkeypatch):
    monkeypatch.setattr(clique, "solve_clique", fail_with(KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        solve_sdp(interval(0, 1))


def test_unknown_solver_is_refused():
    with pytest.raises(InputError, match=r"mosek.*clique or clarabel"):
        solve_sdp(interval(0, 1), solver="mosek")


@every_solver
def test_mixture_takes_the_best_part(solver):
    parts = [interval(low, 1) for low in (0.5, -0.25, 0.0, 0.75)]
    result = solve_sdp(mix(parts), solver=solver)
    bounds = [
        prove(part, dual).bound(part.fixed)
        for part, dual in zip(parts, unmix(parts, result.dual), strict=True)
    ]
    assert bounds == pytest.approx([-0.25] * 4, abs=1e-5)
