"""Output-error models of orders 2 to 6 on records like measured ones, beside SCIP and an earlier commit.

Run: python -m benchmarks.plants [CASE ...]. A case is a kind and an order, such as slow3. Every plant has a
quadratic term that the model lacks. In the kind `under` it also has a pole more than the model, in `slow` a
pole at 0.98, and in `spare` a pole fewer. Each run has a process of its own, on one thread. A cap of 0 leaves
those runs out.
"""

import argparse
import importlib.util
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import CLOCK, Measured, measure

ROOT, COMMIT = Path(__file__).resolve().parents[1], "99ade44"
ROWS, HELD_OUT, WARM_UP, PRIOR = 300, 200, 30, 10
GAPS = {"noise": 0.05, "bounds": 0.05, "band": 0.15}
CASES = [f"{kind}{order}" for order in range(2, 7) for kind in ("under", "slow", "spare")]
_RESONANCES = (0.9 * np.exp(0.3j), 0.85 * np.exp(1j), 0.8 * np.exp(1.9j))
_ATTEMPTS = 10  # of a run that has to compile kernels


class Case(NamedTuple):
    order: int
    u: np.ndarray  # the rows of the estimate, and then HELD_OUT more
    y: np.ndarray
    bound: float


class Outcome(NamedTuple):
    status: str
    remark: str
    widths: Any = None  # the attained width of each range, from which SCIP's tolerances are set
    compiled: bool = False


def _poles(count: int) -> list[complex]:
    pairs = _RESONANCES[: count // 2]
    return [*pairs, *np.conj(pairs), *[0.8] * (count % 2)]


def make_case(name: str, rows: int) -> Case:
    """The plant is a sum of modes of equal power. The noise is up to 5% of the output's deviation."""
    from scipy import signal

    kind, order, random = name[:-1], int(name[-1]), np.random.default_rng(CASES.index(name))
    poles = _poles(order) if kind == "under" else [*_poles(order - 1), 0.98 if kind == "slow" else 0.3]
    u = np.repeat(random.uniform(-1, 1, (rows + 2 * HELD_OUT) // 2), 2)
    modes = [signal.lfilter([0, 1], [1, -pole], u).real for pole in poles[: order - (kind == "spare")]]
    y = sum(mode / mode.std() for mode in modes)
    y += 0.1 * y.std() * signal.lfilter([0, 1], [1, -0.7], u**2)
    if kind == "under":
        y += 0.1 * y.std() * signal.lfilter([0, 1], [1, -0.95], u)
    y = y / y.std() + random.uniform(-0.05, 0.05, len(y))
    u, y = u[HELD_OUT:], y[HELD_OUT:]  # the record does not start at rest
    return Case(order, u, y, 1.25 * _largest_error(u[:rows], y[:rows], poles))


def _largest_error(u: np.ndarray, y: np.ndarray, poles: list[complex]) -> float:
    """Of a stable model that SciPy fits in rising norms, so that no solver under test chooses the bound."""
    from scipy import optimize, signal

    n = len(poles)

    def errors(p: np.ndarray) -> np.ndarray:
        roots, first = np.roots([1, *p[:n]]), p[2 * n : -1]
        below = np.poly(roots / np.maximum(np.abs(roots) / 0.999, 1)).real
        drive, state = (
            signal.lfilter([0, *p[n : 2 * n]], 1, u)[n:] + p[-1],
            signal.lfiltic(1, below, first[::-1]),
        )
        return np.append(first, signal.lfilter([1], below, drive, zi=state)[0]) - y

    p = np.concatenate([np.poly(poles).real[1:], np.zeros(n), y[:n], [0]])
    for power in (1, 3, 9):
        scale = np.abs(errors(p)).max()
        p = optimize.least_squares(lambda x, s=scale, k=power: (errors(x) / s) ** k, p, max_nfev=50).x
    return float(np.abs(errors(p)).max())


def ours(case: Case, question: str, cap: float, tree: Path) -> Callable[[], Outcome]:
    """With the boundfit whose source is in `tree`."""
    sys.path.insert(0, str(tree / "src"))
    from numba.core import event

    import boundfit as bf

    if not Path(bf.__file__).is_relative_to(tree):
        raise SystemExit(f"{tree} has no src/boundfit")
    data, rows, n = {"u": case.u, "y": case.y}, len(case.u) - HELD_OUT, case.order
    priors = dict.fromkeys([*(f"b{k + 1}" for k in range(n)), "c"], (-PRIOR, PRIOR))
    keywords = {"offset": True, "stable": True, "noise": {"y": case.bound}, "parameters": priors}
    options = {"gap": GAPS[question], "jobs": 1, "time_limit": cap}
    event.register("numba:compile", compilations := event.RecordingListener())
    model = bf.models.oe  # this imports the library, which is not to be timed

    def work() -> Outcome:
        problem, widths = model(data, na=n, nb=n, rows=(1, rows), **keywords), None
        if question == "noise":
            found = problem.noise(**options)
            gap = 1 - found.value.lower / found.value.upper
        elif question == "bounds":
            ranges = (found := problem.bounds(**options)).parameters.values()
            gap, widths = max(each.gap for each in ranges), [np.ptp(each.inner) for each in ranges]
        else:
            found = problem.predict(data, rows=(rows + 1, None), warm_up=WARM_UP, **options)
            gap, widths = found.gap, (found.attained_upper - found.attained_lower)[WARM_UP:]
        return Outcome(found.status.value, f"gap {gap:.2g}", widths, bool(compilations.buffer))

    return work


def _stable(model: Any, order: int) -> list[Any]:
    """The coefficients of A, from reflection coefficients in [-1, 1] by Levinson's recursion."""
    a: list[Any] = []
    for _ in range(order):
        reflection, raised = model.addVar(lb=-1, ub=1), [model.addVar(lb=None) for _ in a]
        for new, old, mirrored in zip(raised, a, a[::-1], strict=True):
            model.addCons(new == old + reflection * mirrored)
        a = [*raised, reflection]
    return a


def scip(case: Case, question: str, cap: float, widths: Any) -> Callable[[], Outcome]:
    """One global solve for each end, with the true outputs as variables, until one does not finish."""
    import pyscipopt

    n, rows, u, y = case.order, len(case.u) - HELD_OUT, case.u.tolist(), case.y.tolist()

    def work() -> Outcome:
        model, deadline = pyscipopt.Model(), CLOCK() + cap
        model.hideOutput()
        a, (*b, c) = _stable(model, n), [model.addVar(lb=-PRIOR, ub=PRIOR) for _ in range(n + 1)]
        factor = model.addVar(lb=0 if question == "noise" else 1, ub=1)
        true = [model.addVar(lb=None) for _ in range(len(u) if question == "band" else rows)]
        for t, value in enumerate(true):
            if t < rows + WARM_UP:
                model.addCons(value <= y[t] + case.bound * factor)
                model.addCons(value >= y[t] - case.bound * factor)
            if n <= t < rows or t >= rows + n:
                model.addCons(
                    value == c + sum(b[k] * u[t - k - 1] - a[k] * true[t - k - 1] for k in range(n))
                )
        if question == "noise":
            ends = [(factor, "minimize", {"limits/gap": GAPS[question]})]
        else:
            wanted = [*a, *b, c] if question == "bounds" else true[rows + WARM_UP :]
            ends = [
                (each, sense, {"limits/absgap": GAPS[question] * width})
                for each, width in zip(wanted, np.nan_to_num(widths), strict=True)
                for sense in ("minimize", "maximize")
            ]
        for done, (objective, sense, tolerance) in enumerate(ends):
            model.freeTransform()
            model.setObjective(objective, sense)
            model.setParams({"limits/time": max(deadline - CLOCK(), 0.0), **tolerance})
            model.optimize()
            if (status := model.getStatus()) not in ("optimal", "gaplimit"):
                return Outcome(status.removeprefix("time"), f"{done}/{len(ends)} ends")
        return Outcome("solved", "")

    return work


def run(*arguments: Any) -> Measured:
    """A run of `ours` that compiled nothing."""
    for _ in range(_ATTEMPTS):
        if not (found := measure(ours, *arguments)).answer.compiled:
            return found
    raise SystemExit("Every run compiles kernels. Set NUMBA_CACHE_DIR to a folder that can be written to.")


def show(label: str, found: Measured, own: Measured | None = None) -> None:
    """With the time as a multiple of `own`: a lower bound if only this run is unfinished."""
    status, remark = found.answer[:2]
    line = f"  {label:16}{found.seconds:7.2f} s{found.megabytes:6.0f} MB  {status:8}{remark:14}"
    if own is not None and own.answer.status == "solved":
        line += f"{'over ' * (status != 'solved')}x{found.seconds / own.seconds:.3g}"
    print(line.rstrip(), flush=True)


def compare(name: str, options: argparse.Namespace, old: Path) -> None:
    case = make_case(name, ROWS)
    longer = make_case(name, 10 * ROWS) if options.long_cap else None
    for question in options.questions:
        print(f"{name}, {question}")
        show("boundfit", own := run(case, question, options.cap, ROOT))
        if options.old_cap:
            show(old.name, run(case, question, options.old_cap, old), own)
        if options.scip_cap:
            show("SCIP", measure(scip, case, question, options.scip_cap, own.answer.widths), own)
        if longer and own.answer.status == "solved":
            show("10 x the rows", run(longer, question, options.long_cap, ROOT), own)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--questions", nargs="+", choices=GAPS, default=list(GAPS))
    parser.add_argument("--old", type=Path, help=f"a copy of the earlier source; default: {COMMIT} from git")
    caps = {"": "boundfit", "old-": "the earlier commit", "scip-": "SCIP", "long-": "ten times the rows"}
    for prefix, column in caps.items():
        parser.add_argument(f"--{prefix}cap", type=float, default=30, help=f"seconds a run for {column}")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)}; choose from {', '.join(CASES)}")
    if options.cap <= 0:
        parser.error("--cap must be above 0, since the other runs are compared with this one")
    if options.scip_cap and importlib.util.find_spec("pyscipopt") is None:
        print("SCIP is left out, since pyscipopt is not installed.")
        options.scip_cap = 0
    print("Targets: x20 where the earlier commit needs over 20 s, at most x12 for the rows, and 1,000 MB.")
    with tempfile.TemporaryDirectory() as folder:
        old = (options.old or Path(folder, COMMIT)).resolve()
        if options.old_cap and not options.old:
            archive = subprocess.run(["git", "archive", COMMIT, "src"], cwd=ROOT, stdout=subprocess.PIPE)
            if archive.returncode:
                parser.error(f"git has no commit {COMMIT} here: give --old a copy of it, or --old-cap 0")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(old, filter="data")
        for name in options.cases:
            compare(name, options, old)


if __name__ == "__main__":
    main()
