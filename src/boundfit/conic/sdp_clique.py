"""A primal-dual interior-point method that eliminates along the clique tree.

It takes the direction of Helmberg, Kojima and Monteiro with Mehrotra's corrector, from an infeasible start.
Equalities enter by the proximal method of multipliers, so redundant ones do no harm.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.conic.sdp import Sdp, SdpResult, SdpStatus, ShouldStop
from boundfit.conic.sdp_newton import Newton

_ITERATIONS = 150
_PATIENCE = 6  # iterations without progress before giving up


@dataclass(frozen=True, eq=False)
class _Point:
    """An iterate or a direction: free variables, blocks (0 at the equalities) and the dual."""

    y: Floats
    s: Floats
    x: Floats


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))  # `@` would wake BLAS threads


class _Path:
    """One problem, with its cost scaled to 1-norm 1, and the step along its central path."""

    def __init__(self, problem: Sdp, newton: Newton) -> None:
        count = len(problem.fixed)
        self.newton, self.weights = newton, problem.weights
        self.scale = float(np.abs(problem.cost[count:]).sum()) or 1.0
        self.cost = problem.cost[count:] / self.scale
        self.matrix = problem.matrix[:, count:].tocsr()
        self.adjoint = self.matrix.T.tocsr()
        self.adjoint.data *= self.weights[self.adjoint.indices]
        self.offset = problem.matrix[:, :count] @ problem.fixed
        self.equalities = slice(int(problem.starts[-1]), None)
        self.degree = max(int(problem.sizes.sum()), 1)

    def start(self) -> _Point:
        identity = (self.weights == 1).astype(np.float64)
        identity[self.equalities] = 0.0
        return _Point(np.zeros(len(self.cost)), 1.0 * identity, 1.0 * identity / self.degree**0.5)

    def complementarity(self, x: Floats, s: Floats) -> float:
        return _dot(self.weights * x, s)

    def advance(self, point: _Point, miss: Floats) -> _Point:
        """One predictor-corrector step. `miss` is the primal residual."""
        newton, x, s = self.newton, point.x, point.s
        gap = self.complementarity(x, s)
        z, stiff = newton.inverse(s), x.copy()
        z[self.equalities], stiff[self.equalities] = 1.0, 1e2 * self.degree / gap
        newton.factorize(stiff, z)
        push = self._response(stiff, miss, z)
        guess = self._direction(point, np.zeros_like(x), push, miss, stiff, z, np.inf)
        primal, dual = min(newton.reach(s, guess.s), 1.0), min(newton.reach(x, guess.x), 1.0)
        ratio = max(self.complementarity(x + dual * guess.x, s + primal * guess.s), 0.0) / gap
        centring = min(1.0, max(0.0, ratio ** max(1.0, 3 * min(primal, dual) ** 2)))
        target = centring * gap / self.degree * z - newton.product(guess.x, guess.s, z)
        step = self._direction(point, target, push, miss, stiff, z, 1e-2 * gap)
        primal, dual = newton.reach(s, step.s), newton.reach(x, step.x)
        share = 0.9 + 0.09 * min(primal, dual, 1.0)
        primal, dual = min(share * primal, 1.0), min(share * dual, 1.0)
        return _Point(point.y + primal * step.y, s + primal * step.s, x + dual * step.x)

    def _response(self, stiff: Floats, change: Floats, z: Floats) -> Floats:
        """By how much the dual falls when the rows rise by `change`."""
        response = self.newton.product(stiff, change, z)
        response[self.equalities] = stiff[self.equalities] * change[self.equalities]
        return response

    def _direction(
        self,
        point: _Point,
        target: Floats,
        push: Floats,
        miss: Floats,
        stiff: Floats,
        z: Floats,
        error: float,
    ) -> _Point:
        """Newton's direction towards the dual `target`, refined while the dual residual exceeds `error`."""
        dual = target - push
        dual[self.equalities] = point.x[self.equalities] - push[self.equalities]
        dy, ds = np.zeros_like(point.y), miss.copy()
        residual = self.adjoint @ dual - self.cost
        for _ in range(3):
            change = self.newton.solve(residual)
            rows = self.matrix @ change
            dy += change
            ds += rows
            dual -= self._response(stiff, rows, z)
            if error == np.inf:
                break
            residual = self.adjoint @ dual - self.cost
            if np.abs(residual).sum() <= error:
                break
        ds[self.equalities] = 0.0
        return _Point(dy, ds, dual - point.x)


def solve_clique(problem: Sdp, *, tolerance: float, jobs: int, should_stop: ShouldStop) -> SdpResult:
    """Solve until the bound that the dual proves is within `tolerance` of the primal objective."""
    with ThreadPoolExecutor(max(jobs - 1, 1)) as pool, np.errstate(all="ignore"):
        path = _Path(problem, Newton(problem, pool, jobs))
        point, best = path.start(), SdpResult.blank(problem, SdpStatus.FAILED)
        best_bound, best_error, idle = -np.inf, np.inf, 0
        for iteration in range(_ITERATIONS):
            miss = path.matrix @ point.y + path.offset - point.s
            pull, value = path.adjoint @ point.x, -path.complementarity(point.x, path.offset)
            residual, violation = float(np.abs(path.cost - pull).sum()), float(np.abs(miss).max(initial=0))
            gap = _dot(path.cost, point.y) - value
            error = max(abs(gap) + residual, path.complementarity(point.x, point.s), violation)
            if not np.isfinite(gap + residual + violation):
                break
            if value > 1.001 * np.abs(pull).sum() + 1e-6:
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
            if idle >= (_PATIENCE if best_error < 1e-3 else 4 * _PATIENCE):
                break
            point = path.advance(point, miss)
    return best
