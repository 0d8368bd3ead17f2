"""One entry to the SDP solvers, which survives their failures."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.errors import InputError
from boundfit.solvers.sdp.problem import Sdp, SdpResult, SdpStatus, ShouldStop

SOLVERS = ("clique", "clarabel")

# Clarabel is a fallback only up to this many stored entries, which is the sum of the squared lengths of the
# blocks' triangles. Beyond it, Clarabel takes minutes.
_FALLBACK_ENTRIES = 3e6
# Clarabel is tried if the first solver's relative error exceeds this. A smaller value gives tighter bounds
# and takes longer.
_POOR = 0.05


def solve_sdp(
    problem: Sdp,
    *,
    solver: str = "clique",
    tolerance: float = 1e-7,
    jobs: int = 1,
    should_stop: ShouldStop = None,
) -> SdpResult:
    """Solve to `tolerance`, relative to the 1-norm of the cost. Clarabel takes over if `clique` fails.

    The result always has finite entries, and is to be passed to `sdp.proof` before it is believed.
    """
    if solver not in SOLVERS:
        raise InputError(f"unknown SDP solver {solver!r}: choose {' or '.join(SOLVERS)}")
    if should_stop is not None and should_stop():
        return SdpResult.blank(problem, SdpStatus.STOPPED)
    if not len(problem.cliques):
        return replace(SdpResult.blank(problem, SdpStatus.OPTIMAL), dual_residual=0.0, gap=0.0)
    result = _attempt(problem, solver, tolerance, max(jobs, 1), should_stop)
    affordable = float((np.diff(problem.starts).astype(float) ** 2).sum()) <= _FALLBACK_ENTRIES
    if solver == "clique" and affordable and _error(problem, result) > _POOR:
        second = _attempt(problem, "clarabel", tolerance, max(jobs, 1), should_stop)
        if second.status != SdpStatus.STOPPED and _error(problem, second) < _error(problem, result):
            return second
    return result


def _error(problem: Sdp, result: SdpResult) -> float:
    """Return the relative error that a stalled solver reports: inf if it failed, and 0 for other statuses."""
    if result.status == SdpStatus.FAILED:
        return np.inf
    if result.status != SdpStatus.STALLED:
        return 0.0
    scale = float(np.abs(problem.cost[len(problem.fixed) :]).sum()) or 1.0
    return max((abs(result.gap) + result.dual_residual) / scale, result.primal_residual)


def _attempt(problem: Sdp, solver: str, tolerance: float, jobs: int, should_stop: ShouldStop) -> SdpResult:
    if solver == "clique":
        from boundfit.solvers.sdp.clique import solve_clique as solve
    else:
        from boundfit.solvers.sdp.clarabel import solve_clarabel as solve
    blank = SdpResult.blank(problem, SdpStatus.FAILED)
    try:
        result = solve(problem, tolerance=tolerance, jobs=jobs, should_stop=should_stop)
    except (ArithmeticError, np.linalg.LinAlgError, RuntimeError):
        return blank
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # a Rust panic, whose class cannot be imported
            raise
        return blank
    pairs = ((result.primal, blank.primal), (result.dual, blank.dual))
    sound = all(got.shape == wanted.shape and np.isfinite(got).all() for got, wanted in pairs)
    return result if sound else blank
