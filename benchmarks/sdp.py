"""One order-2 relaxation of the paper's Example 1, against Clarabel, SDPA and SCS, and on a longer record.

Run: python -m benchmarks.sdp [PEER ...]. SDPA (sdpa-python) and SCS are skipped if they are not installed.
Every solver gets the same program in a process of its own, and is judged by the bound that its dual proves.
"""

import argparse
import importlib.util
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.measure import peak_megabytes
from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.minmax.two_stage.box import Setting, enclose
from boundfit.minmax.two_stage.losses import independent_parts, scale_game
from boundfit.moment.bound import scale_program
from boundfit.moment.plan import RelaxationPlan
from boundfit.moment.relaxation import build
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Constraint, Distance, MinMax, Program
from boundfit.search.control import Control
from boundfit.solvers.sdp.problem import Sdp
from boundfit.solvers.sdp.proof import safe_bound
from boundfit.solvers.sdp.solve import solve_sdp

SAMPLES = 200
TOLERANCE = 1e-6
SCS_SECONDS = 30.0
PEERS = {"clarabel": "clarabel", "sdpa": "sdpap", "scs": "scs"}


class Run(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float  # growth of the peak resident set while solving
    iterations: int
    bound: float


def feasible_set(samples: int) -> Program:
    """y[t] = a*y[t-1] + b*u[t] + d[t] with |d| <= 0.1, seen through a threshold at 1."""
    rng, state, above = np.random.default_rng(0), 0.0, np.empty(samples, dtype=bool)
    inputs = rng.uniform(-2.5, 2.5, samples)
    for t in range(samples):
        state = 0.6 * state + 0.6 * inputs[t] + rng.uniform(-0.1, 0.1)
        above[t] = state >= 1
    a, b, u, last, now = map(Polynomial.variable, ("a", "b", "u", "last", "now"))
    rows = np.arange(samples - 1)
    slots = {Symbol("a"): 0, Symbol("b"): 1, Symbol("last"): 2 + rows, Symbol("now"): 3 + rows}
    model = PolynomialBatch.build(now - a * last - b * u, slots, {Symbol("u"): inputs[1:]}, len(rows))
    signals = Interval(np.where(above, 1.0, -10.0), np.where(above, 10.0, 1.0))
    box = Interval.concatenate([Interval.between([0.0, 0.2], [0.85, 1.0]), signals])
    return Program(("a", "b"), box, (Constraint(model, Interval.between(-0.1, 0.1).broadcast((len(rows),))),))


def first_stage(samples: int) -> Sdp:
    """The program for the value polynomial of the Chebyshev centre, as the two-stage method builds it."""
    outer = feasible_set(samples)
    moved = [Constraint(c.batch.renumber(2 + np.arange(outer.size)), c.range) for c in outer.constraints]
    inner = Program(("a", "b", "a'", "b'"), Interval.concatenate([outer.box[:2], outer.box]), tuple(moved))
    difference = Polynomial.variable("far") - Polynomial.variable("centre")
    objective = tuple(
        PolynomialBatch.build(difference, {Symbol("centre"): i, Symbol("far"): 2 + i}) for i in range(2)
    )
    setting = enclose(MinMax(outer, inner, 2, objective, Distance(2, np.array([2, 3]))), Control())
    assert isinstance(setting, Setting)
    game = scale_game(setting.problem, 2)
    return build(RelaxationPlan.of(game.part(*independent_parts(game)[0]), 2), "clique").sdp


def prior_bound(samples: int) -> Sdp:
    """The least b, on the prior box. The set fills little of that box, which costs iterations."""
    scaled = scale_program(
        feasible_set(samples), [PolynomialBatch.build(Polynomial.variable("b"), {Symbol("b"): 1})], 2
    )
    assert scaled is not None
    return build(RelaxationPlan.of(scaled[0], 2), "clique").sdp


PROBLEMS = {"first stage": first_stage, "bound on the prior box": prior_bound}


def ours(solver: str) -> Callable[[Sdp, int], tuple[Floats, int]]:
    def solve(problem: Sdp, threads: int) -> tuple[Floats, int]:
        result = solve_sdp(problem, solver=solver, tolerance=TOLERANCE, jobs=threads)
        return result.dual, result.iterations

    return solve


def sdpa(problem: Sdp, threads: int) -> tuple[Floats, int]:
    """SDPA takes whole square blocks. Its Python wrapper's conversions and checks are bypassed."""
    from sdpap import SymCone, param
    from sdpap.sdpacall.sdpacall import solve_sdpa

    squares = []
    for size, start in zip(problem.sizes.tolist(), problem.starts.tolist(), strict=False):
        square, upper = np.empty((size, size), dtype=np.int64), np.triu_indices(size)
        square[upper] = square.T[upper] = start + np.arange(len(upper[0]))
        squares.append(square.ravel())
    rows = np.concatenate(squares)
    count, matrix = len(problem.fixed), sparse.csc_matrix(problem.matrix[rows])
    cost, offset = problem.cost[count:, None], matrix[:, :count] @ problem.fixed[:, None]
    options = {"print": "no", "numThreads": threads, "epsilonStar": TOLERANCE, "epsilonDash": TOLERANCE}
    cone = SymCone(s=tuple(problem.sizes.tolist()))
    gram, _, _, info = solve_sdpa(
        matrix[:, count:].T, *map(sparse.csc_matrix, (cost, offset)), cone, param(options)
    )
    dual = np.empty(problem.matrix.shape[0])
    dual[rows] = gram.toarray().ravel()
    return dual, info["iteration"]


def scs(problem: Sdp, threads: int) -> tuple[Floats, int]:
    """SCS takes the same triangles, scaled by sqrt(2) off the diagonal. It runs on one thread."""
    import scs

    root, count = np.sqrt(problem.weights), len(problem.fixed)
    matrix = sparse.csc_matrix(sparse.diags_array(root) @ problem.matrix)
    data = {"A": -matrix[:, count:], "b": matrix[:, :count] @ problem.fixed, "c": problem.cost[count:]}
    options = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "time_limit_secs": SCS_SECONDS, "verbose": False}
    answer = scs.solve(data, {"s": problem.sizes.tolist()}, **options)
    return answer["y"] / root, answer["info"]["iter"]


def measure(solver: str, problem: Sdp, threads: int) -> Run:
    solve = {"clique": ours("clique"), "clarabel": ours("clarabel"), "sdpa": sdpa, "scs": scs}[solver]
    solve_sdp(prior_bound(5))  # loads the compiled code
    runs, before = list[tuple[float, float]](), peak_megabytes()
    while not runs or (len(runs) < 3 and runs[0][0] < 5):
        with threadpool_limits(threads):
            wall, processor = time.perf_counter(), time.process_time()
            dual, iterations = solve(problem, threads)
            runs.append((time.perf_counter() - wall, time.process_time() - processor))
    return Run(*min(runs), peak_megabytes() - before, iterations, safe_bound(problem, dual))


def report(label: str, solver: str, problem: Sdp, threads: int, base: Run | None = None) -> Run:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        run = pool.submit(measure, solver, problem, threads).result()
    line = (
        f"  {label:22}{run.seconds:7.2f} s ({run.processor_seconds:6.2f} CPU){run.megabytes:6.0f} MB"
        f"{run.iterations:7} iterations  bound {run.bound:.7f}"
    )
    if base is not None:
        line += (
            f"  time x{run.seconds / base.seconds:.1f}, memory x{run.megabytes / max(base.megabytes, 1):.1f}"
        )
    print(line, flush=True)
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", nargs="*", default=list(PEERS))
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    print("Targets: peers at least x15 in time; ten times the samples at most x15 in time and x10 in memory.")
    for name, make in PROBLEMS.items():
        problem, longer = make(SAMPLES), make(10 * SAMPLES)
        for threads in options.threads:
            print(f"\n{name}, {SAMPLES} samples, {len(problem.cliques):,} moments, threads: {threads}")
            base = report("clique", "clique", problem, threads)
            report(f"clique, {10 * SAMPLES} samples", "clique", longer, threads, base)
            for peer in options.peers:
                if importlib.util.find_spec(PEERS.get(peer, peer)) is None:
                    print(f"  {peer} is not installed")
                elif peer != "scs" or threads == 1:
                    report(peer, peer, problem, threads, base)


if __name__ == "__main__":
    main()
