"""A primal-dual interior-point method that eliminates along the clique tree.

It takes the direction of Helmberg, Kojima and Monteiro from an infeasible start, with Mehrotra's corrector
and Gondzio's centrality correctors. Without the latter, a few of many blocks would keep every step short.
Equalities enter by the proximal method of multipliers, so redundant ones do no harm.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from boundfit.arith.arrays import Floats
from boundfit.solvers.sdp.newton import Newton
from boundfit.solvers.sdp.problem import Sdp, SdpResult, SdpStatus, ShouldStop, squares, triangle

_ITERATIONS = 150  # the iteration limit; a larger one trades time for accuracy on a hard program
# Iterations without progress before giving up, once the constraints are met. Until then, seven times as many
# are allowed.
_PATIENCE = 3
# The penalty on the equalities is this divided by the barrier parameter. A larger value meets them sooner,
# but loses digits.
_PENALTY = 100.0
_CORRECTORS = 2  # most centrality correctors in an iteration; each costs a solve and may lengthen the step
_LONG_ENOUGH = 0.9  # no corrector is tried once the primal and dual step lengths reach this


@dataclass(frozen=True, eq=False)
class _Point:
    """An iterate or a direction: free variables, blocks (0 at the equalities) and the dual."""

    y: Floats
    s: Floats
    x: Floats


@dataclass(frozen=True, eq=False)
class _Move:
    """A direction, and how far the blocks stay definite along it."""

    step: _Point
    primal: float
    dual: float

    @property
    def progress(self) -> float:
        return min(self.primal, 1.0) * min(self.dual, 1.0)


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))  # `@` would wake BLAS threads


class _Path:
    """One problem, with its cost scaled to 1-norm 1."""

    def __init__(self, problem: Sdp, newton: Newton) -> None:
        count = len(problem.fixed)
        self.problem, self.newton, self.weights = problem, newton, problem.weights
        self.scale = float(np.abs(problem.cost[count:]).sum()) or 1.0
        self.cost = problem.cost[count:] / self.scale
        self.matrix: csr_array[np.float64] = problem.matrix[:, count:].tocsr()
        self.adjoint: csr_array[np.float64] = self.matrix.T.tocsr()
        self.adjoint.data *= self.weights[self.adjoint.indices]
        self.offset = np.asarray(problem.matrix[:, :count] @ problem.fixed)
        self.equalities = slice(int(problem.starts[-1]), None)
        self.degree = max(int(problem.sizes.sum()), 1)

    def start(self) -> _Point:
        identity = (self.weights == 1).astype(np.float64)
        identity[self.equalities] = 0.0
        return _Point(np.zeros(len(self.cost)), 2 * identity, identity / self.degree**0.5)

    def complementarity(self, x: Floats, s: Floats) -> float:
        return _dot(self.weights * x, s)


class _Iteration:
    """One factorisation, and the directions that are tried with it. `miss` is the primal residual."""

    def __init__(self, path: _Path, point: _Point, miss: Floats) -> None:
        self.path, self.newton, self.point, self.miss = path, path.newton, point, miss
        self.gap = path.complementarity(point.x, point.s)
        self.z, self.penalised = self.newton.inverse(point.s), point.x.copy()
        self.z[path.equalities], self.penalised[path.equalities] = 1.0, _PENALTY * path.degree / self.gap
        self.newton.factorize(self.penalised, self.z)

    def advance(self) -> _Point:
        path, point = self.path, self.point
        base = -self._response(self.miss)
        base[path.equalities] += point.x[path.equalities]
        guess = self._move(base, np.inf)
        primal, dual = min(guess.primal, 1.0), min(guess.dual, 1.0)
        left = path.complementarity(point.x + dual * guess.step.x, point.s + primal * guess.step.s)
        centring = min(max(left / self.gap, 0.0), 1.0) ** max(2.0, 3 * min(primal, dual) ** 2)
        goal = centring * self.gap / path.degree
        target = goal * self.z - self.newton.product(guess.step.x, guess.step.s, self.z)
        target[path.equalities] = 0.0
        target += base
        best = self._move(target, 0.01 * self.gap)
        for _ in range(_CORRECTORS):
            if min(best.primal, best.dual) >= _LONG_ENOUGH:
                break
            target = target + self._recentring(best, goal)
            other = self._move(target, 0.01 * self.gap)
            if other.progress <= best.progress:
                break
            best = other
        share = 0.8 + 0.15 * min(best.primal, best.dual, 1.0)
        primal, dual, step = min(share * best.primal, 1.0), min(share * best.dual, 1.0), best.step
        return _Point(point.y + primal * step.y, point.s + primal * step.s, point.x + dual * step.x)

    def _response(self, change: Floats) -> Floats:
        """By how much the dual falls when the rows rise by `change`."""
        response, equalities = self.newton.product(self.penalised, change, self.z), self.path.equalities
        response[equalities] = self.penalised[equalities] * change[equalities]
        return response

    def _move(self, target: Floats, error: float) -> _Move:
        """Newton's direction, where `target` is the next dual if the free variables stay as they are.

        It is refined while the dual residual exceeds `error`.
        """
        path, point, dual = self.path, self.point, target
        dy, ds = np.zeros_like(point.y), self.miss.copy()
        for attempt in range(1 if error == np.inf else 3):
            residual = path.adjoint @ dual - path.cost
            if attempt and np.abs(residual).sum() <= error:
                break
            change = self.newton.solve(residual)
            rows = np.asarray(path.matrix @ change)
            dy += change
            ds += rows
            dual = dual - self._response(rows)
        ds[path.equalities], dx = 0.0, dual - point.x
        return _Move(
            _Point(dy, ds, dx), self.newton.longest_step(point.s, ds), self.newton.longest_step(point.x, dx)
        )

    def _recentring(self, move: _Move, goal: float) -> Floats:
        """A change of target that lifts the eigenvalues of X S which a longer step would take below 0."""
        point, problem = self.point, self.path.problem
        primal, dual = (min(1.3 * length + 0.2, 1.0) for length in (move.primal, move.dual))
        ahead = self.newton.product(point.x + dual * move.step.x, point.s + primal * move.step.s, self.z)
        indefinite, change = self.newton.indefinite(ahead), np.zeros_like(ahead)
        for size, rows in problem.rows_by_size.items():
            rows = rows[indefinite[problem.sizes == size]]
            if not len(rows):
                continue
            try:
                root = np.linalg.cholesky(squares(point.s[rows], size))
                values, vectors = np.linalg.eigh(root.transpose(0, 2, 1) @ squares(ahead[rows], size) @ root)
            except np.linalg.LinAlgError:
                continue
            lift = np.maximum(0.5 * goal - values, 0.0) / np.sqrt(primal * dual)
            vectors = squares(self.z[rows], size) @ root @ vectors
            first, second = triangle(size)
            change[rows] = ((vectors * lift[:, None, :]) @ vectors.transpose(0, 2, 1))[:, first, second]
        return change


def solve_clique(problem: Sdp, *, tolerance: float, jobs: int, should_stop: ShouldStop) -> SdpResult:
    """Solve until the bound that the dual proves is within `tolerance` of the primal objective."""
    with ThreadPoolExecutor(max(jobs - 1, 1)) as pool, np.errstate(all="ignore"):
        path = _Path(problem, Newton(problem, pool, jobs))
        point, best = path.start(), SdpResult.blank(problem, SdpStatus.FAILED)
        best_bound, best_error, idle = -np.inf, np.inf, 0
        for iteration in range(_ITERATIONS):
            miss = np.asarray(path.matrix @ point.y) + path.offset - point.s
            image, value = np.asarray(path.adjoint @ point.x), -path.complementarity(point.x, path.offset)
            residual, violation = float(np.abs(path.cost - image).sum()), float(np.abs(miss).max(initial=0))
            gap = _dot(path.cost, point.y) - value
            error = max(abs(gap) + residual, path.complementarity(point.x, point.s), violation)
            if not np.isfinite(gap + residual + violation):
                break
            if value > 1.001 * np.abs(image).sum() + 1e-6:
                return replace(best, status=SdpStatus.INFEASIBLE, dual=point.x, iterations=iteration)
            idle = 0 if error < 0.9 * best_error or value - residual > best_bound + 0.01 * error else idle + 1
            if value - residual > best_bound:
                best_bound = value - residual
                best = replace(best, dual=path.scale * point.x, dual_residual=path.scale * residual)
            if error < best_error:
                best_error, primal = error, np.concatenate([problem.fixed, point.y])
                best = replace(best, primal=primal, primal_residual=violation, gap=path.scale * gap)
            best = replace(best, status=SdpStatus.STALLED, iterations=iteration)
            if error <= tolerance:
                return replace(best, status=SdpStatus.OPTIMAL)
            if should_stop is not None and should_stop():
                return replace(best, status=SdpStatus.STOPPED)
            if idle >= (_PATIENCE if violation < 1e-6 else 7 * _PATIENCE):
                break
            last, point = point, _Iteration(path, point, miss).advance()
            if np.array_equal(last.y, point.y) and np.array_equal(last.x, point.x):
                break
    return best
