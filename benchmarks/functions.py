"""`bounds` with elementary functions against Codac, and differential equations at ten times the samples.

Run: python -m benchmarks.functions. Codac contracts each box by every sample, and bisects best first until
its bound on an end is within the gap. It is handed our attained ends, so it need not look for points.
"""

import heapq
import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import boundfit as bf
from benchmarks.measure import measure

GAP, PATIENCE = 1e-2, 30.0


class Curve(NamedTuple):
    model: str
    truth: dict[str, float]
    priors: dict[str, tuple[float, float]]
    times: np.ndarray
    noise: float
    spikes: int = 0  # faulty samples
    outliers: int = 0  # that are allowed

    def value(self, library: Any, parameters: dict[str, Any], t: Any) -> Any:
        names = {name: getattr(library, name) for name in ("exp", "cos", "sin", "sqrt")}
        return eval(self.model, names | {"sqr": getattr(library, "sqr", np.square), "t": t} | parameters)

    def record(self) -> np.ndarray:
        random = np.random.default_rng(1)
        y = self.value(np, self.truth, self.times) + 0.95 * self.noise * random.uniform(
            -1, 1, len(self.times)
        )
        y[random.choice(len(y), self.spikes, replace=False)] += self.noise * random.uniform(
            5, 50, self.spikes
        )
        return y

    def problem(self) -> bf.Problem:
        text = self.model
        while (start := text.rfind("sqr(")) >= 0:
            depths = itertools.accumulate((x == "(") - (x == ")") for x in text[start + 3 :])
            end = start + 4 + list(depths).index(0)
            text = f"{text[:start]}{text[start + 3 : end]}^2{text[end:]}"
        data, noise = {"t": self.times, "y": self.record()}, {"y": self.noise}
        return bf.Problem(data, f"y = {text}", parameters=self.priors, noise=noise, outliers=self.outliers)


def curve(model: str, times: np.ndarray, noise: float, **truth: float) -> Curve:
    """With priors from a quarter to four times the truth."""
    priors = {name: (min(x / 4, 4 * x), max(x / 4, 4 * x)) for name, x in truth.items()}
    return Curve(model, truth, priors, times, noise)


CURVES = {
    "saturation": curve("a*(1 - exp(-b*t))", np.linspace(1, 20, 14), 0.02, a=2.5, b=0.15),
    "decay": curve("a*exp(-b*t) + c", np.linspace(0, 10, 25), 0.03, a=3, b=0.6, c=0.5),
    "logistic": curve("a/(1 + exp(b - c*t))", np.linspace(0, 12, 15), 0.1, a=7, b=3, c=0.7),
    "peak": curve("a*exp(-sqr((t - b)/c))", np.linspace(0, 10, 30), 0.03, a=1.5, b=4, c=1.2),
    "thermistor": curve("a*exp(b/(t + c))", np.linspace(50, 125, 16), 5, a=0.01, b=5000, c=300),
    "two exponentials": curve(
        "a*exp(-b*t) + c*exp(-d*t)", np.geomspace(0.1, 20, 12), 0.05, a=5, b=1.5, c=2, d=0.08
    ),
    "ringdown": curve("a*exp(-b*t)*cos(c*t + d)", np.linspace(0, 4, 50), 0.05, a=2, b=0.6, c=6, d=0.5),
    "two and a level": curve(
        "a*exp(-b*t) + c*exp(-d*t) + e", np.geomspace(0.05, 60, 30), 0.02, a=5, b=1.5, c=2, d=0.08, e=0.4
    ),
}


def ours(case: Curve, gap: float = GAP, limit: float = 120.0) -> Callable[[], Any]:
    CURVES["decay"].problem().bounds(gap=0.5)  # loads the compiled code

    def work() -> Any:
        found = case.problem().bounds(gap=gap, jobs=1, time_limit=limit)
        return found.status, [each.inner for each in found.parameters.values()]

    return work


def codac(case: Curve, attained: list[tuple[float, float]], gap: float = GAP) -> Callable[[], str]:
    import codac as library

    def work() -> str:
        deadline, x = time.perf_counter() + PATIENCE, library.VectorVar(len(case.truth))
        names, noise = {name: x[k] for k, name in enumerate(case.truth)}, library.Interval(-1, 1) * case.noise
        samples = [
            library.CtcInverse(library.AnalyticFunction([x], case.value(library, names, t)), noise + y)
            for t, y in zip(case.times.tolist(), case.record().tolist(), strict=True)
        ]
        together = library.CtcQInter(case.outliers, samples) if case.outliers else library.CtcInter(samples)
        whole, scale = (
            library.IntervalVector(list(map(list, case.priors.values()))),
            np.ptp([*case.priors.values()], axis=1),
        )
        order = itertools.count()
        for (k, ends), sign in itertools.product(enumerate(attained), (-1, 1)):
            goal = sign * ends[sign > 0] + gap * (ends[1] - ends[0])
            queue = [(-math.inf, next(order), library.IntervalVector(whole))]
            while queue and -queue[0][0] > goal:
                if time.perf_counter() > deadline:
                    return "limit"
                box = heapq.heappop(queue)[2]
                box = together.contract(box) or box
                if not box.is_empty():
                    widest = max(range(len(scale)), key=lambda j, box=box: box[j].diam() / scale[j])
                    for half in box.bisect(widest):
                        heapq.heappush(
                            queue, (-half[k].ub() if sign > 0 else half[k].lb(), next(order), half)
                        )
            whole[k] &= library.Interval(-math.inf, goal) * sign  # each end narrows the box for the next
        return "solved"

    return work


SYSTEMS = {  # the equations, their rates, and whether the times are even
    "two compartments": (["y' = a*x - b*y", "x' = -a*x"], lambda y, x: [1.2 * x - 0.4 * y, -1.2 * x], True),
    "the same, uneven": (["y' = a*x - b*y", "x' = -a*x"], lambda y, x: [1.2 * x - 0.4 * y, -1.2 * x], False),
    "autocatalysis": (
        ["y' = a*x*y - b*y", "x' = -a*x*y"],
        lambda y, x: [(1.2 * x - 0.4) * y, -1.2 * x * y],
        True,
    ),
}


def differential(name: str, count: int) -> Callable[[], str]:
    (model, rates, even), random = SYSTEMS[name], np.random.default_rng(2)
    t = np.linspace(0, 10, count) if even else np.append(0, np.sort(random.uniform(0, 10, count - 1)))
    y = solve_ivp(lambda _, x: rates(*x), (0, 10), [0.1, 1], t_eval=t, rtol=1e-10, atol=1e-12).y[0]
    data = {"t": t, "y": y + 0.009 * random.uniform(-1, 1, count)}
    keywords = {"parameters": {"a": (0.2, 5), "b": (0.1, 2)}, "initial": {"y": 0.1, "x": 1}}
    return lambda: (
        bf.Problem(data, model, time="t", noise={"y": 0.01}, **keywords).bounds(gap=GAP, jobs=1).status
    )


def main() -> None:
    print("Targets: x10 where Codac needs over a second, and otherwise within 0.3 s of it.")
    for name, case in CURVES.items():
        own = measure(ours, case)
        peer = measure(codac, case, own.answer[1])
        print(
            f"  {name:18}{len(case.truth)} parameters {own.seconds:6.2f} s {own.megabytes:4.0f} MB "
            f"{own.answer[0]:7}"
            f" Codac {peer.seconds:6.2f} s {peer.answer:7} x{peer.seconds / own.seconds:.1f}",
            flush=True,
        )
    print("50, 500 and 5,000 samples. Target: each step at most x15.")
    for name in SYSTEMS:
        runs = [measure(differential, name, count) for count in (50, 500, 5000)]
        ratios = (f"x{b.seconds / a.seconds:.1f}" for a, b in itertools.pairwise(runs))
        print(f"  {name:18}", *(f"{run.seconds:6.2f} s {run.answer}" for run in runs), *ratios, flush=True)


if __name__ == "__main__":
    main()
