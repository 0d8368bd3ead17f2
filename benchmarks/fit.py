"""Robust fits of the paper's Example 2: against SCIP, with 20 parameters, and on a million samples.

Run: python -m benchmarks.fit [CASE ...]. SCIP (pyscipopt) is skipped if it is not installed.
Each run has a process of its own. Times leave out start-up; memory is the peak of the whole process.
"""

import argparse
import importlib.util
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

import boundfit as bf
from benchmarks.measure import peak_megabytes
from boundfit.arith.arrays import Floats

INPUT_NOISE, OUTPUT_NOISE = 0.2, 0.25
SECONDS = 300.0
# The parameters in each input's gain, counted from 0, and their true values.
GAINS = ((0,), (0, 1), (2,), (0, 0), (3, 4), (4, 4), (3, 5))
TRUTH = (1.0, 0.6, -0.5, 0.3, 0.8, -0.5)


class Case(NamedTuple):
    parameters: int  # the six of Example 2 are repeated, with inputs of their own, until there are this many
    samples: int
    gap: float
    target: str

    @property
    def gains(self) -> list[tuple[int, ...]]:
        shifted = (tuple(start + i for i in gain) for start in range(0, self.parameters, 6) for gain in GAINS)
        return [gain for gain in shifted if max(gain) < self.parameters]

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [(0.0 if index % 6 == 4 else -2.0, 2.0) for index in range(self.parameters)]

    def record(self) -> tuple[Floats, Floats]:
        """The recorded inputs, a row each, and the output."""
        random = np.random.default_rng(0)
        inputs = random.uniform(-1, 1, (len(self.gains), self.samples))
        output = np.array([np.prod([TRUTH[i % 6] for i in gain]) for gain in self.gains]) @ inputs
        inputs += random.uniform(-INPUT_NOISE, INPUT_NOISE, inputs.shape)
        return inputs, output + random.uniform(-OUTPUT_NOISE, OUTPUT_NOISE, self.samples)


CASES = {
    "example": Case(6, 400, 1e-3, "at least 10 times faster than SCIP"),
    "wide": Case(20, 400, 1e-2, "solved"),
    "long": Case(6, 1_000_000, 1e-3, "within 4,096 MB"),
}


class Run(NamedTuple):
    status: str
    lower: float
    upper: float
    seconds: float
    processor_seconds: float
    megabytes: float


def ours(case: Case) -> tuple[str, float, float]:
    inputs, output = case.record()
    terms = ["*".join([*(f"p{i}" for i in gain), f"u{k}"]) for k, gain in enumerate(case.gains)]
    columns = {f"u{k}": column for k, column in enumerate(inputs)}
    found = bf.Problem(
        {**columns, "y": output},
        "y = " + " + ".join(terms),
        parameters={f"p{i}": ends for i, ends in enumerate(case.ranges)},
        noise={**dict.fromkeys(columns, INPUT_NOISE), "y": OUTPUT_NOISE},
    ).fit(gap=case.gap, time_limit=SECONDS, jobs=1)
    return found.status, found.value.lower, found.value.upper


def scip(case: Case) -> tuple[str, float, float]:
    """The noise eliminated: least sum (|r_t| + s)^2, where |r_t| <= s + 0.25 and s = 0.2 sum |c_i|."""
    from pyscipopt import Model, quickprod, quicksum

    model: Any = Model()
    model.hideOutput()
    parameters = [model.addVar(lb=low, ub=high) for low, high in case.ranges]
    gains, spread = [model.addVar(lb=None) for _ in case.gains], model.addVar()
    for gain, factors in zip(gains, case.gains, strict=True):
        model.addCons(gain == quickprod(parameters[i] for i in factors))
    model.addCons(spread == INPUT_NOISE * quicksum(abs(gain) for gain in gains))
    inputs, output = case.record()
    sizes, total = [model.addVar() for _ in output], model.addVar()
    for size, row, recorded in zip(sizes, inputs.T.tolist(), output.tolist(), strict=True):
        residual = recorded - quicksum(value * gain for value, gain in zip(row, gains, strict=True))
        for signed in (residual, -residual):
            model.addCons(size >= signed + spread)
            model.addCons(signed <= spread + OUTPUT_NOISE)
    model.addCons(total >= quicksum(size * size for size in sizes))
    model.setObjective(total)
    model.setParams({"limits/gap": (1 - case.gap) ** -2 - 1, "limits/time": SECONDS})  # it bounds the square
    model.optimize()
    status = "solved" if model.getStatus() in ("optimal", "gaplimit") else "limit"
    return status, max(model.getDualbound(), 0.0) ** 0.5, model.getPrimalbound() ** 0.5


def measure(solve: Callable[[Case], tuple[str, float, float]], case: Case) -> Run:
    solve(Case(6, 60, 1e-2, ""))  # loads the libraries and the compiled code
    wall, processor = time.perf_counter(), time.process_time()
    answer = solve(case)
    return Run(*answer, time.perf_counter() - wall, time.process_time() - processor, peak_megabytes())


def report(label: str, solve: Callable[[Case], tuple[str, float, float]], case: Case) -> Run:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        run = pool.submit(measure, solve, case).result()
    print(
        f"  {label:9}{run.status:7}[{run.lower:.5f}, {run.upper:.5f}]{run.seconds:8.2f} s"
        f" ({run.processor_seconds:6.2f} CPU){run.megabytes:6.0f} MB",
        flush=True,
    )
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    for name in parser.parse_args().cases:
        case = CASES[name]
        print(
            f"{case.parameters} parameters, {case.samples:,} samples, gap {case.gap:g}; target: {case.target}"
        )
        base = report("boundfit", ours, case)
        if name == "example" and importlib.util.find_spec("pyscipopt") is None:
            print("  SCIP is not installed")
        elif name == "example":
            print(f"  SCIP takes {report('SCIP', scip, case).seconds / base.seconds:.1f} times as long")


if __name__ == "__main__":
    main()
