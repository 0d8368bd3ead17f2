"""`bounds` against SCIP and against a loop of `linprog` calls, and on longer records and larger models.

Run: python -m benchmarks.bounds [peers | arx | scale | large | start ...]. SCIP (pyscipopt) is skipped if
absent. The variable SEED chooses other records. Times leave out importing the library and simulating the
record, but for `start`, and include building the model. A first call also loads the solvers' code.
"""

import compileall
import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import boundfit
from benchmarks.measure import Measured, measure, run_parts
from benchmarks.systems import FAMILIES, SYSTEMS

GAP, SEED = 1e-3, int(os.environ.get("SEED", 0))
Ranges = dict[str, tuple[float, float]]
Work = Callable[[], tuple[str, Ranges]]


def ours(name: str, jobs: int = 1, scale: float = 1, gap: float = GAP, warmed: bool = True) -> Work:
    system = SYSTEMS[name]
    record, warm = system.record(scale, SEED), FAMILIES["hammerstein"]
    if warmed:
        warm.problem(warm.record(0.2)).bounds(gap=0.5)  # loads the compiled code

    def work() -> tuple[str, Ranges]:
        bounds = system.problem(record).bounds(gap=gap, jobs=jobs, time_limit=600)
        return bounds.status, {key: each.outer for key, each in bounds.parameters.items()}

    return work


def scip(name: str, known: Ranges) -> Work:
    """One global solve for each end, with the noise as variables.

    Each end found narrows the box for the next.
    """
    import pyscipopt

    system = SYSTEMS[name]
    record = system.record(seed=SEED)
    count = len(record["y"])

    def end(box: dict[str, list[float]], key: str, sense: str) -> tuple[float, bool]:
        model = pyscipopt.Model()
        model.hideOutput()
        values: dict[str, Any] = {each: model.addVar(lb=lo, ub=hi) for each, (lo, hi) in box.items()}
        for signal, column in record.items():
            bound = system.noise.get(signal)
            values[signal] = [x - model.addVar(lb=-bound, ub=bound) if bound else x for x in column.tolist()]
        for signal, (lo, hi) in system.unmeasured.items():
            values[signal] = [model.addVar(lb=lo, ub=hi) for _ in range(count)]
        if system.threshold is not None:
            edges = system.wide[0], system.threshold, system.wide[1]
            values["y"] = [model.addVar(lb=edges[int(x)], ub=edges[int(x) + 1]) for x in record["y"]]
        for signal, equation in system.equations.items():
            for t in range(0 if signal == "y" and system.unmeasured else system.lags, count):
                row = values[signal][t] - equation(values, t)
                model.addCons(pyscipopt.ExprCons(row, lhs=-system.equation_error, rhs=system.equation_error))
        model.setObjective(values[key], sense)
        width = known[key][1] - known[key][0]
        model.setParams({"limits/time": 20, "limits/absgap": GAP * width, "numerics/feastol": 1e-7})
        model.optimize()
        return model.getDualbound(), model.getStatus() in ("optimal", "gaplimit")

    def work() -> tuple[str, Ranges]:
        box, closed = {key: list(prior) for key, prior in system.parameters.items()}, []
        for key, ends in box.items():
            for side, sense in enumerate(("minimize", "maximize")):
                bound, done = end(box, key, sense)
                ends[side] = max(ends[0], bound - 1e-7) if side == 0 else min(ends[1], bound + 1e-7)
                closed.append(done)
        return "solved" if all(closed) else "limit", {key: (lo, hi) for key, (lo, hi) in box.items()}

    return work


def linprog_loop(name: str) -> Work:
    from scipy.optimize import linprog

    system = SYSTEMS[name]
    record, lags = system.record(seed=SEED), system.lags

    def work() -> tuple[str, Ranges]:
        signals = {"a": -record["y"], "b": record["u"]}
        design = np.column_stack(
            [signals[key[0]][lags - int(key[1:]) : -int(key[1:])] for key in system.truth]
        )
        matrix, sides = (
            np.vstack([design, -design]),
            np.concatenate([record["y"][lags:], -record["y"][lags:]]),
        )
        ends = [
            sign * linprog(sign * cost, matrix, sides + system.equation_error, bounds=(None, None)).fun
            for cost in np.eye(len(system.truth))
            for sign in (1, -1)
        ]
        return "solved", dict(zip(system.truth, zip(ends[::2], ends[1::2], strict=True), strict=True))

    return work


def cell(run: Measured) -> str:
    return f"{run.seconds:7.2f} s {run.megabytes:5.0f} MB {run.answer[0]:7}"


def first_call(name: str) -> float:
    """The seconds of the first call on one thread: the median of three fresh processes.

    The kernels must be in the cache. Python's bytecode is put there too, as installing the package does.
    """
    compileall.compile_dir(boundfit.__path__[0], quiet=2)
    return statistics.median(measure(ours, name, 1, 1, GAP, False).first for _ in range(3))


def compare(name: str, peer: Callable[[Ranges], Measured]) -> list[float]:
    """Print a line, and return the peer's time over ours: for a first call, then on one thread and two."""
    runs = [measure(ours, name, jobs) for jobs in (1, 2)]
    ranges, first = runs[0].answer[1], first_call(name)
    other = peer(ranges)
    apart = max(
        np.abs(np.subtract(other.answer[1][key], ends)).max() / np.ptp(ends) for key, ends in ranges.items()
    )
    ratios = [other.seconds / seconds for seconds in (first, *(run.seconds for run in runs))]
    print(
        f"  {name:20}{first:6.2f} s",
        *map(cell, [*runs, other]),
        *(f"x{ratio:.1f}" for ratio in ratios),
        f" ends differ by {apart:.0e}",
        flush=True,
    )
    return ratios


def peers() -> None:
    if importlib.util.find_spec("pyscipopt") is None:
        print("pyscipopt is not installed")
        return
    print("A first call; later ones on one thread and on two; SCIP.")
    print("Targets for later calls: each at least x50, and x200 in geometric mean.")
    ratios = [compare(name, lambda known, name=name: measure(scip, name, known)) for name in FAMILIES]
    print(
        "  geometric mean",
        *(f"x{statistics.geometric_mean(column):.1f}" for column in zip(*ratios, strict=True)),
    )


def arx() -> None:
    print("ARX, 10 parameters, 100,000 samples: a first call, one thread, two, linprog. Target: x20.")
    compare("arx", lambda _: measure(linprog_loop, "arx"))


def scale() -> None:
    print("The usual record, and ten times the samples. Targets: at most x15 in time and x10 in memory.")
    for name in FAMILIES:
        short, long = measure(ours, name), measure(ours, name, 1, 10)
        ratios = f"time x{long.seconds / short.seconds:.1f}, memory x{long.megabytes / short.megabytes:.2f}"
        print(
            f"  {name:20}",
            cell(short),
            cell(long),
            ratios,
            f"(growth {short.growth:.0f} to {long.growth:.0f} MB)",
            flush=True,
        )


def large() -> None:
    print("One thread, two threads. Targets: within 4 GB; solved to gap 1e-2.")
    for label, name, samples, gap in (
        ("miso, 1,000,000", "miso", 2500, GAP),
        ("fourth order, 200", "fourth_order", 1, 1e-2),
    ):
        print(
            f"  {label:20}", *(cell(measure(ours, name, jobs, samples, gap)) for jobs in (1, 2)), flush=True
        )


def start() -> None:
    print("Whole processes: the first, which compiles, and a later one. Targets: 8 s if linear, else 25 s.")
    examples = Path(__file__).resolve().parent.parent / "examples"
    sensor, command = str(examples / "binary_sensor.toml"), ["-m", "boundfit"]
    heater = f"{str(examples / 'data' / 'heater.csv')!r}, output='temperature', inputs='power', offset=True"
    library = "import boundfit as bf; bf.{}.bounds(gap=1e-2)".format
    runs = {
        "ARX": ["-c", library(f"models.arx({heater}, na=2, nb=1, nk=2, equation_error=0.05)")],
        "output error": [
            "-c",
            library(f"models.oe({heater}, na=2, nb=1, nk=2, noise={{'temperature': 0.3}})"),
        ],
        "binary sensor": ["-c", library(f"load({sensor!r})")],
        "the same, by the command": [*command, "bounds", sensor],
        "its two-stage centre": [*command, "center", sensor, "--method", "two-stage", "--order", "2"],
    }
    for label, arguments in runs.items():
        with tempfile.TemporaryDirectory() as cache:
            times, environment = [], os.environ | {"NUMBA_CACHE_DIR": cache}
            for _ in range(3):
                begin = time.perf_counter()
                subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment)
                times.append(time.perf_counter() - begin)
        print(f"  {label:40}{times[0]:7.1f} s {min(times[1:]):7.2f} s", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, (peers, arx, scale, large, start))
