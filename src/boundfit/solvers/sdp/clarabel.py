"""Clarabel behind the interface of the SDP solvers."""

from __future__ import annotations

import clarabel
import numpy as np
from scipy import sparse

from boundfit.solvers.sdp.problem import Sdp, SdpResult, SdpStatus, ShouldStop

_STATUS = {
    "Solved": SdpStatus.OPTIMAL,
    "PrimalInfeasible": SdpStatus.INFEASIBLE,
    "AlmostPrimalInfeasible": SdpStatus.INFEASIBLE,
    "CallbackTerminated": SdpStatus.STOPPED,
    "NumericalError": SdpStatus.FAILED,
}


def solve_clarabel(problem: Sdp, *, tolerance: float, jobs: int, should_stop: ShouldStop) -> SdpResult:
    """Solve with Clarabel, whose triangles run by columns and are scaled by sqrt(2) off the diagonal."""
    count, by_columns = len(problem.fixed), np.arange(problem.matrix.shape[0])
    for size, rows in problem.rows_by_size.items():
        by_columns[rows] = rows[:, np.lexsort(np.triu_indices(size))]
    root = np.sqrt(problem.weights[by_columns])
    matrix = sparse.csc_matrix(sparse.diags_array(root) @ problem.matrix[by_columns])
    cones = [
        clarabel.PSDTriangleConeT(size) if size > 1 else clarabel.NonnegativeConeT(1)
        for size in problem.sizes.tolist()
    ]
    if len(problem.tolerances):
        cones.append(clarabel.ZeroConeT(len(problem.tolerances)))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, jobs
    settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.tol_feas = tolerance / 10
    settings.chordal_decomposition_enable = False  # the blocks are dense
    scale = float(np.abs(problem.cost[count:]).sum()) or 1.0
    quadratic = sparse.csc_matrix((len(problem.cliques), len(problem.cliques)))
    offset = matrix[:, :count] @ problem.fixed
    solver = clarabel.DefaultSolver(
        quadratic, problem.cost[count:] / scale, -matrix[:, count:], offset, cones, settings
    )
    if should_stop is not None:
        solver.set_termination_callback(lambda _: should_stop())
    solution = solver.solve()
    dual = np.empty(len(by_columns))
    dual[by_columns] = scale * np.asarray(solution.z) / root
    return SdpResult(
        _STATUS.get(str(solution.status), SdpStatus.STALLED),
        np.concatenate([problem.fixed, solution.x]),
        dual,
        solution.iterations,
        solution.r_prim,
        float(np.abs((problem.cost - problem.matrix.T @ (problem.weights * dual))[count:]).sum()),
        scale * (solution.obj_val - solution.obj_val_dual),
    )
