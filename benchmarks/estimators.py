"""`center`, `noise`, `solve`, `predict` and fits whose rows share noise, on one thread.

Run: python -m benchmarks.estimators [NAME ...]. No other package gives these answers, so the peer is this
package's own `bounds` on the output-error record, timed in the same run. Times leave out start-up.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import boundfit as bf
from benchmarks.measure import measure
from benchmarks.systems import FAMILIES, linear

_LINEAR = linear([-1.2, 0.6], [1.0, 0.5], 1, samples=1000, noise={}, equation_error=0.1)
_RING = ["(x - 5)^2 + (y - 3)^2 >= 4", "(x - 5)^2 + (y - 3)^2 <= 16"]
_GAMES: dict[str, dict[str, Any]] = {
    "camel": {
        "objective": "(4 - 2.1*x^2 + x^4/3)*x^2 + x*z + (4*z^2 - 4)*z^2",
        "minimize": {"x": (-3, 3), "z": (-2, 2)},
    },
    "fixed": {
        "objective": "(x - y)^2 + (z - y*w)^2 + abs(x + z - w)",
        "minimize": {"x": (-2, 2), "z": (-2, 2)},
        "maximize": {"y": (0, 1), "w": (-1, 2)},
    },
    "dependent": {
        "objective": "(x + y - 10)^2",
        "minimize": {"x": (1, 6)},
        "maximize": {"y": (2, 8)},
        "inner_constraints": _RING,
    },
}


def _problem(name: str) -> bf.Problem:
    system = _LINEAR if name == "arx" else FAMILIES[name]
    return system.problem(system.record())


def _estimate(method: str, name: str, **keywords: Any) -> Callable[..., Any]:
    return partial(getattr(_problem(name), method), **keywords)


def _predict(name: str, mode: str, gap: float) -> Callable[..., Any]:
    system = _LINEAR if name == "arx" else FAMILIES[name]
    new = system.record(100 / system.samples, seed=1)
    return partial(_problem(name).predict, new, mode=mode, gap=gap)


def _rectified() -> Callable[..., Any]:
    record = FAMILIES["errors_in_variables"].record(0.4)
    record["y"] = 2 * abs(record["u"]) / (1.5 + abs(record["u"]))
    parameters = {"b": (0, 4), "k": (0.5, 3)}
    problem = bf.Problem(record, "y = b*abs(u)/(k + abs(u))", parameters=parameters, noise={"u": 0.02})
    return partial(problem.fit, within="prior", gap=1e-2)


WORKS: dict[str, Callable[[], Callable[..., Any]]] = {
    "bounds.output_error": partial(_estimate, "bounds", "output_error"),
    "center.arx": partial(_estimate, "center", "arx"),
    "center.output_error": partial(_estimate, "center", "output_error", gap=0.2),
    "center.hammerstein": partial(_estimate, "center", "hammerstein"),
    "noise.output_error": partial(_estimate, "noise", "output_error"),
    "fit.output_error": partial(_estimate, "fit", "output_error", within="prior"),
    "fit.errors_in_variables": partial(_estimate, "fit", "errors_in_variables", within="prior"),
    "fit.narx": partial(_estimate, "fit", "narx", within="prior"),
    "fit.functions": _rectified,
    **{f"solve.{name}": lambda game=game: bf.MinMaxProblem(**game).solve for name, game in _GAMES.items()},
    "predict.arx.one-step": partial(_predict, "arx", "one-step", 1e-3),
    "predict.arx.simulation": partial(_predict, "arx", "simulation", 5e-2),
    "predict.output_error.simulation": partial(_predict, "output_error", "simulation", 5e-2),
    "predict.narx.simulation": partial(_predict, "narx", "simulation", 5e-2),
}


def _prepared(name: str) -> Callable[[], str]:
    warm, work = FAMILIES["hammerstein"], WORKS[name]()
    warm.problem(warm.record(0.2)).bounds(gap=0.5)  # loads the compiled code
    return lambda: work(jobs=1).status.value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKS)[1:])
    peer = measure(_prepared, next(iter(WORKS)))
    print(f"{'Work':34}{'status':8}{'time':>9}{'memory':>9}   time / that of bounds ({peer.seconds:.2f} s)")
    for name in parser.parse_args().names:
        own = measure(_prepared, name)
        ratio = own.seconds / peer.seconds
        print(f"{name:34}{own.answer:8}{own.seconds:7.2f} s{own.megabytes:6.0f} MB{ratio:9.2f}", flush=True)


if __name__ == "__main__":
    main()
