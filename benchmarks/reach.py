"""One step from the standard models: many parameters, high orders, outliers, kinks, and a second core.

Run: python -m benchmarks.reach [linear | centres | orders | outliers | curves | games | parallel ...].
Everything is on one thread unless a line says otherwise. A peer gets at most 30 s, but for HiGHS.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

import boundfit as bf
from benchmarks import functions
from benchmarks.functions import PATIENCE, Curve
from benchmarks.measure import Measured, measure, run_parts
from benchmarks.systems import linear as linear_system

Work = Callable[[], Any]
_FIR_BOUND, _SPIKES, _ALLOWED = 0.12, 15, 25


def fir_rows(size: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    random = np.random.default_rng(size)
    u = random.uniform(-1, 1, 2000)
    data = {"u": u, "y": np.convolve(u, 0.8 ** np.arange(size))[:2000] + random.uniform(-0.1, 0.1, 2000)}
    return data, np.lib.stride_tricks.sliding_window_view(u, size)[:, ::-1]


def fir(size: int) -> bf.Problem:
    return bf.models.fir(fir_rows(size)[0], nb=size, nk=0, noise={"y": _FIR_BOUND})


def output_error(order: int) -> bf.Problem:
    poles = np.array([0.8 * np.exp(0.5j), 0.7 * np.exp(1.8j), 0.6 * np.exp(2.6j)])[: order // 2]
    above = [1.3, -0.5, 0.3, -0.8, 0.4, 0.2][:order]
    system = linear_system(
        np.poly([*poles, *poles.conj()])[1:].real.tolist(), above, 1, samples=500, noise={"y": 0.05}
    )
    return bf.models.oe(system.record(), na=order, nb=order, offset=True, stable=order > 4, noise={"y": 0.06})


def spiked_record() -> dict[str, np.ndarray]:
    random, y = np.random.default_rng(3), np.zeros(500)
    u, errors = random.uniform(-1, 1, 500), random.uniform(-0.05, 0.05, 500)
    errors[random.choice(np.arange(2, 500), _SPIKES, replace=False)] += random.choice([-1.5, 1.5], _SPIKES)
    for t in range(2, 500):
        y[t] = 1.2 * y[t - 1] - 0.5 * y[t - 2] + u[t - 1] + 0.5 * u[t - 2] + errors[t]
    return {"u": u, "y": y}


def spikes() -> bf.Problem:
    return bf.models.arx(spiked_record(), na=2, nb=2, equation_error=0.05, outliers=_ALLOWED)


def beacons() -> bf.Problem:
    random = np.random.default_rng(4)
    x, y = random.uniform(0, 10, (2, 10))
    noise = random.uniform(-0.09, 0.09, (3, 10))
    data = {
        "x": x + noise[0],
        "y": y + noise[1],
        "d": np.hypot(x - 4, y - 6) + noise[2] + 2 * (np.arange(10) < 2),
    }
    keywords = {"parameters": dict.fromkeys("pq", (0, 10)), "noise": dict.fromkeys(data, 0.1), "outliers": 2}
    return bf.Problem(data, "d = sqrt((p - x)^2 + (q - y)^2)", **keywords)


def clipped() -> bf.Problem:
    u = np.random.default_rng(5).uniform(-1.5, 1.5, 8)
    keywords = {
        "parameters": dict.fromkeys("bk", (0.4, 2.1)),
        "noise": {"u": 0.1, "y": 0.1},
        "equation_error": 0.1,
    }
    return bf.Problem({"u": u, "y": np.minimum(1.5 * u, 0.8)}, "y = min(b*u, k)", **keywords)


def _near(model: str, times: np.ndarray, noise: float, **truth: float) -> Curve:
    return Curve(model, truth, {name: (x / 1.5, 1.5 * x) for name, x in truth.items()}, times, noise)


CURVES = {
    "two peaks and a decay": _near(
        "a*exp(-b*t) + c*exp(-sqr((t - d)/e)) + f*exp(-sqr((t - g)/h))",
        np.arange(250.0),
        8,
        a=100,
        b=0.011,
        c=90,
        d=70,
        e=22,
        f=75,
        g=175,
        h=19,
    ),
    "three exponentials": _near(
        "a*exp(-b*t) + c*exp(-d*t) + e*exp(-f*t)",
        np.linspace(0, 1.2, 24),
        5e-5,
        a=0.1,
        b=1,
        c=0.9,
        d=3,
        e=1.5,
        f=5,
    ),
    "cubic over cubic": _near(
        "(a + b*t + c*t*t + d*t*t*t)/(1 + e*t + f*t*t + g*t*t*t)",
        np.linspace(-3, 2, 37),
        30,
        a=1300,
        b=1500,
        c=580,
        d=75,
        e=0.95,
        f=0.4,
        g=0.05,
    ),
}
RANGES = Curve(  # to beacons whose places are exact
    "sqrt(sqr(p - 5 - 4*cos(t)) + sqr(q - 5 - 4*sin(t)))",
    {"p": 4, "q": 6},
    dict.fromkeys("pq", (0, 10)),
    np.arange(10.0),
    0.2,
    spikes=2,
    outliers=2,
)
GAMES: dict[str, tuple[str, dict[str, Any], float]] = {
    "factored": (
        "(1 + (x + z - 1)^2*(3 + (2*x - z + 1)^2))*(2 + (3*x - 2*z + 2)^2*(1 + (x - 4*z + 5)^2))",
        {"minimize": {"x": (-3, 3), "z": (-3, 3)}},
        1e-3,
    ),
    "kink": (
        "2*x^2*z - 2*z*x - 3*z + x^2 + 2*x*z^2 + max(-3*z, z)",
        {"minimize": {"x": (0, 2), "z": (-1, 2)}},
        1e-3,
    ),
    "tracking": ("1 - (y - x*(1 - x))^2", {"minimize": {"x": (0, 1)}, "maximize": {"y": (-1, 2)}}, 1e-5),
}


def game(name: str) -> bf.MinMaxProblem:
    return bf.MinMaxProblem(GAMES[name][0], **GAMES[name][1])


def ours(make: Callable[..., Any], arguments: tuple[Any, ...], method: str, options: dict[str, Any]) -> Work:
    """With the option `workers`, on a Dask cluster of so many local processes."""
    problem, stack, options = make(*arguments), ExitStack(), {"jobs": 1, "time_limit": 60} | options
    if workers := options.pop("workers", 0):
        import distributed

        local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        options["executor"] = stack.enter_context(distributed.Client(n_workers=workers, **local))
    getattr(problem, method)(**options | {"time_limit": 3 if workers else 0.5})  # loads the compiled code

    def work() -> Any:
        with stack:
            found = getattr(problem, method)(**options)
        if method == "bounds":
            ranges = list(found.parameters.values())
            return f"{found.status}, gap {max(each.gap for each in ranges):.2g}", [
                each.inner for each in ranges
            ]
        return f"{found.status}, {found.value.lower:.4g} to {found.value.upper:.4g}", None

    return work


def highs(size: int) -> Work:
    """One model, whose basis carries over from each end to the next."""
    import highspy

    (data, matrix), every = fir_rows(size), np.arange(size)

    def work() -> Any:
        y, model = data["y"][size - 1 :], highspy.Highs()
        model.setOptionValue("output_flag", False)
        model.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))
        layout = matrix.size, np.arange(len(y)) * size, np.tile(every, len(y)), matrix.ravel()
        model.addRows(len(y), y - _FIR_BOUND, y + _FIR_BOUND, *layout)
        for cost in np.vstack([np.eye(size), -np.eye(size)]):
            model.changeColsCost(size, every, cost)
            model.run()
        return "solved"

    return work


def highs_with_outliers() -> Work:
    """A mixed-integer program for each end, in a box of the radius 0.1 about the truth."""
    from scipy import optimize, sparse

    u, y = spiked_record().values()
    matrix, big = np.column_stack([-y[1:-1], -y[:-2], u[1:-1], u[:-2]]), -4 * sparse.eye(498)
    rows = sparse.block_array([[matrix, big], [-matrix, big], [None, np.ones((1, 498))]])
    limits, truth = np.concatenate([0.05 + y[2:], 0.05 - y[2:], [_ALLOWED]]), np.array([-1.2, 0.5, 1, 0.5])
    keywords = {
        "constraints": optimize.LinearConstraint(rows, ub=limits),
        "integrality": np.arange(502) >= 4,
        "bounds": optimize.Bounds(
            np.append(truth - 0.1, np.zeros(498)), np.append(truth + 0.1, np.ones(498))
        ),
        "options": {"time_limit": PATIENCE / 8, "mip_rel_gap": 5e-4},
    }
    costs = np.vstack([np.eye(4, 502), -np.eye(4, 502)])
    return lambda: "limit" if max(optimize.milp(cost, **keywords).status for cost in costs) else "solved"


def scip(name: str) -> Work:
    import pyscipopt

    def work() -> Any:
        model = pyscipopt.Model()
        model.hideOutput()
        names = {key: model.addVar(lb=lo, ub=hi) for key, (lo, hi) in GAMES[name][1]["minimize"].items()}
        names["max"] = lambda a, b: (a + b + abs(a - b)) / 2
        model.addCons((level := model.addVar(lb=None)) >= eval(GAMES[name][0].replace("^", "**"), names))
        model.setObjective(level)
        model.setParams({"limits/time": PATIENCE, "limits/gap": 1e-3})
        model.optimize()
        return model.getStatus()

    return work


def show(label: str, own: Measured, peer: str = "", other: Measured | None = None) -> None:
    line = f"  {label:34}{own.seconds:7.2f} s {own.megabytes:4.0f} MB  {own.answer[0]:34}"
    if other is not None:
        line += f"{peer} {other.seconds:.3g} s {other.answer}  x{other.seconds / own.seconds:.3g}"
    print(line, flush=True)


def linear() -> None:
    print("FIR, 2,000 samples. Target: x3.")
    for size in (10, 25, 50, 100):
        show(f"{size} parameters", measure(ours, fir, (size,), "bounds", {}), "HiGHS", measure(highs, size))


def centres() -> None:
    print("FIR centres at the gap 1e-2, on two threads. Target: 10 s.")
    for size in (10, 50):
        show(f"{size} parameters", measure(ours, fir, (size,), "center", {"gap": 1e-2, "jobs": 2}))
    half = [np.ptp(each.outer) / 2 for each in fir(50).bounds().parameters.values()]
    print(f"  The box of 50 parameters has the radius {np.linalg.norm(half):.4g}.")


def orders() -> None:
    print("Output error, 500 samples, at the gap 5e-2 on two threads. Targets: 1 s, 60 s.")
    for order in (4, 6):
        show(f"order {order}", measure(ours, output_error, (order,), "bounds", {"gap": 5e-2, "jobs": 2}))


def outliers() -> None:
    print("Targets: 20 s, a finite box within 1 s, and 1 s.")
    own = measure(ours, spikes, (), "bounds", {"gap": 5e-2})
    show(f"{_SPIKES} spikes, {_ALLOWED} allowed", own, "HiGHS", measure(highs_with_outliers))
    start = time.perf_counter()
    widest = max(np.ptp(each.outer) for each in spikes().bounds(time_limit=0.2).parameters.values())
    print(f"  Stopped after {time.perf_counter() - start:.2f} s, no range is wider than {widest:.3g}.")
    show("beacons with noisy places", measure(ours, beacons, (), "bounds", {"gap": 1e-2}))
    own = measure(ours, RANGES.problem, (), "bounds", {"gap": 1e-2})
    show("beacons with exact places", own, "Codac", measure(functions.codac, RANGES, own.answer[1]))


def curves() -> None:
    print("Six to eight parameters, at the gap 1e-2. Target: 60 s.")
    for name, case in CURVES.items():
        own = measure(ours, case.problem, (), "bounds", {"gap": 1e-2})
        show(name, own, "Codac", measure(functions.codac, case, own.answer[1]))


def games() -> None:
    print("Two variables. Target: 2 s.")
    for name, (_, players, gap) in GAMES.items():
        own = measure(ours, game, (name,), "solve", {"gap": gap})
        show(name, own, "SCIP", None if "maximize" in players else measure(scip, name))
    show("clipped", measure(ours, clipped, (), "bounds", {}))


def parallel() -> None:
    print("Two against one. Targets: x1.7 for threads, and x1.6 for Dask on a run of over 20 s.")
    peaks = CURVES["two peaks and a decay"]
    runs = [
        ("jobs", "centre, 10 parameters", fir, (10,), "center", 1e-2),
        ("jobs", "two peaks", peaks._replace(noise=35).problem, (), "bounds", 1e-2),
        ("workers", "centre, 11 parameters", fir, (11,), "center", 1e-2),
    ]
    for key, label, make, arguments, method, gap in runs:
        one, two = (
            measure(ours, make, arguments, method, {"gap": gap, key: n, "time_limit": 300}) for n in (1, 2)
        )
        show(f"{label}, {key} = 2", two, "one", one._replace(answer=""))


if __name__ == "__main__":
    run_parts(__doc__, (linear, centres, orders, outliers, curves, games, parallel))
