"""One order-2 relaxation of the paper's Example 1, against Clarabel, SDPA and SCS, and on a longer record.

Run: python -m benchmarks.sdp [PEER ...]. SDPA (sdpa-python) and SCS are skipped if they are not installed.
Every solver gets the same program in a process of its own, and is judged by the bound that its dual proves.
"""

import argparse
import importlib.util
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from boundfit.algebra.arrays import Floats
from boundfit.algebra.family import Family
from boundfit.algebra.interval import Interval
from boundfit.algebra.polynomial import Polynomial, Symbol
from boundfit.algebra.program import Constraint, Program
from boundfit.conic.sdp import Sdp
from boundfit.conic.sdp_proof import safe_bound
from boundfit.conic.sdp_solve import solve_sdp
from boundfit.relax.moment.bound import scale_program
from boundfit.relax.moment.plan import Plan
from boundfit.relax.moment.relaxation import build

SAMPLES = 200
TOLERANCE = 1e-6
SCS_SECONDS = 60.0
PEERS = {"clarabel": "clarabel", "sdpa": "sdpap", "scs": "scs"}
BOXES = {"prior box": ((0.0, 0.85), (0.2, 1.0)), "narrow box": ((0.45, 0.8), (0.4, 0.8))}


class Run(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float  # growth of the peak resident set while solving
    iterations: int
    bound: float


def relaxation(samples: int, box: str) -> Sdp:
    """The least b for y[t] = a*y[t-1] + b*u[t] + d[t], |d| <= 0.1, seen through a threshold at 1."""
    rng, state, above = np.random.default_rng(0), 0.0, np.empty(samples, dtype=bool)
    inputs = rng.uniform(-2.5, 2.5, samples)
    for t in range(samples):
        state = 0.6 * state + 0.6 * inputs[t] + rng.uniform(-0.1, 0.1)
        above[t] = state >= 1
    a, b, u, last, now = map(Polynomial.variable, ("a", "b", "u", "last", "now"))
    rows = np.arange(samples - 1)
    slots = {Symbol("a"): 0, Symbol("b"): 1, Symbol("last"): 2 + rows, Symbol("now"): 3 + rows}
    model = Family.build(now - a * last - b * u, slots, {Symbol("u"): inputs[1:]}, len(rows))
    signals = Interval(np.where(above, 1.0, -10.0), np.where(above, 10.0, 1.0))
    limits = Interval.concatenate([Interval.between(*np.transpose(BOXES[box])), signals])
    error = Constraint(model, Interval.between(-0.1, 0.1).broadcast((len(rows),)))
    scaled = scale_program(Program(("a", "b"), limits, (error,)), [Family.build(b, {Symbol("b"): 1})], 2)
    assert scaled is not None
    return build(Plan.of(scaled[0], 2), "clique").sdp


def ours(solver: str) -> Callable[[Sdp, int], tuple[Floats, int]]:
    def solve(problem: Sdp, threads: int) -> tuple[Floats, int]:
        result = solve_sdp(problem, solver=solver, tolerance=TOLERANCE, jobs=threads)
        return result.dual, result.iterations

    return solve


def sdpa(problem: Sdp, threads: int) -> tuple[Floats, int]:
    """SDPA takes whole square blocks. Its wrapper's conversions and checks are left out of the time."""
    from sdpap import SymCone, param
    from sdpap.sdpacall.sdpacall import solve_sdpa

    squares = []
    for size, start in zip(problem.sizes.tolist(), problem.starts.tolist(), strict=False):
        square, upper = np.empty((size, size), dtype=np.int64), np.triu_indices(size)
        square[upper] = square.T[upper] = start + np.arange(len(upper[0]))
        squares.append(square.ravel())
    rows = np.concatenate(squares)
    matrix, cost = sparse.csc_matrix(problem.matrix[rows]), sparse.csc_matrix(problem.cost[1:, None])
    options = {"print": "no", "numThreads": threads, "epsilonStar": TOLERANCE, "epsilonDash": TOLERANCE}
    cone = SymCone(s=tuple(problem.sizes.tolist()))
    gram, _, _, info = solve_sdpa(matrix[:, 1:].T, cost, matrix[:, :1], cone, param(options))
    dual = np.empty(problem.matrix.shape[0])
    dual[rows] = gram.toarray().ravel()
    return dual, info["iteration"]


def scs(problem: Sdp, threads: int) -> tuple[Floats, int]:
    """SCS takes the same triangles, scaled by sqrt(2) off the diagonal. It runs on one thread."""
    import scs

    root = np.sqrt(problem.weights)
    matrix = sparse.csc_matrix(sparse.diags_array(root) @ problem.matrix)
    data = {"A": -matrix[:, 1:], "b": matrix[:, 0].toarray().ravel(), "c": problem.cost[1:]}
    options = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "time_limit_secs": SCS_SECONDS, "verbose": False}
    answer = scs.solve(data, {"s": problem.sizes.tolist()}, **options)
    return answer["y"] / root, answer["info"]["iter"]


def measure(solver: str, samples: int, box: str, threads: int) -> Run:
    solve = {"clique": ours("clique"), "clarabel": ours("clarabel"), "sdpa": sdpa, "scs": scs}[solver]
    solve_sdp(relaxation(5, box))  # loads the compiled code
    problem, runs = relaxation(samples, box), []
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for _ in range(3 if solver == "clique" else 1):
        with threadpool_limits(threads):
            wall, processor = time.perf_counter(), time.process_time()
            dual, iterations = solve(problem, threads)
            runs.append((time.perf_counter() - wall, time.process_time() - processor))
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    return Run(*min(runs), grown, iterations, safe_bound(problem, dual))


def report(solver: str, samples: int, box: str, threads: int, base: Run | None = None) -> Run:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        run = pool.submit(measure, solver, samples, box, threads).result()
    line = (
        f"{solver:9}{samples:6} samples  {threads} thr {run.seconds:7.2f} s ({run.processor_seconds:6.2f} CPU)"
        f"{run.megabytes:6.0f} MB {run.iterations:6} iterations  bound {run.bound:.7f}"
    )
    if base is not None:
        line += f"  time x{run.seconds / base.seconds:.1f}"
        line += f", memory x{run.megabytes / max(base.megabytes, 1):.1f}"
    print(line, flush=True)
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", nargs="*", default=list(PEERS))
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    print("Targets: peers at least x15 in time; ten times the samples at most x15 in time and x10 in memory.")
    for box in BOXES:
        for threads in options.threads:
            print(f"\n{box}")
            base = report("clique", SAMPLES, box, threads)
            report("clique", 10 * SAMPLES, box, threads, base)
            for peer in options.peers:
                if importlib.util.find_spec(PEERS.get(peer, peer)) is None:
                    print(f"{peer:9} is not installed")
                elif peer != "scs" or threads == 1:
                    report(peer, SAMPLES, box, threads, base)


if __name__ == "__main__":
    main()
