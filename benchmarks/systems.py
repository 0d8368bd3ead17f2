"""Simulated systems for the benchmarks. One function states each model, for boundfit and for its peers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import numpy as np

import boundfit as bf
from boundfit.arith.arrays import Floats

_SETTLING = 50  # samples dropped from the start


class Text(str):
    """An expression that does arithmetic by writing it down."""

    def __getitem__(self, index: Any) -> "Text":
        return Text(f"{self}[t-{-index}]" if index else f"{self}[t]")

    def __add__(self, other: Any) -> "Text":
        return Text(f"({self} + {other})")

    def __sub__(self, other: Any) -> "Text":
        return Text(f"({self} - {other})")

    def __mul__(self, other: Any) -> "Text":
        return Text(f"{self}*{other}")

    def __pow__(self, other: Any) -> "Text":
        return Text(f"{self}^{other}")


@dataclass(frozen=True)
class System:
    """`equations` gives, for each output, its value at sample t from the parameters and signals by name."""

    equations: dict[str, Callable[[dict[str, Any], int], Any]]
    truth: dict[str, float]
    samples: int
    noise: dict[str, float]
    lags: int = 0
    inputs: tuple[str, ...] = ("u",)
    amplitude: float = 1.0
    priors: dict[str, tuple[float, float]] = field(default_factory=dict)
    wide: tuple[float, float] = (-10, 10)  # the prior of the other parameters
    equation_error: float = 0.0
    threshold: float | None = None  # of a binary sensor on y
    unmeasured: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        return {name: self.priors.get(name, self.wide) for name in self.truth}

    def record(self, scale: float = 1, seed: int = 0) -> dict[str, Floats]:
        random, count = np.random.default_rng(seed), int(self.samples * scale) + _SETTLING
        signals = {name: random.uniform(-self.amplitude, self.amplitude, count) for name in self.inputs}
        signals |= {name: np.zeros(count) for name in self.equations}
        values, errors = (
            signals | self.truth,
            random.uniform(-self.equation_error, self.equation_error, count),
        )
        for t in range(self.lags, count) if self.lags else [slice(None)]:
            for name, equation in self.equations.items():
                signals[name][t] = equation(values, t) + errors[t]
        for name, bound in self.noise.items():
            signals[name] = signals[name] + random.uniform(-bound, bound, count)
        if self.threshold is not None:
            signals["y"] = 1.0 * (signals["y"] >= self.threshold)
        return {name: signal[_SETTLING:] for name, signal in signals.items() if name not in self.unmeasured}

    def problem(self, record: dict[str, Floats]) -> bf.Problem:
        names = {name: Text(name) for name in [*self.truth, *self.inputs, *self.equations]}
        sensor = (
            {}
            if self.threshold is None
            else {"y": {"thresholds": [self.threshold], "range": list(self.wide)}}
        )
        return bf.Problem(
            record,
            [f"{name}[t] = {equation(names, 0)}" for name, equation in self.equations.items()],
            parameters=self.parameters,
            noise=self.noise | sensor,
            unmeasured=self.unmeasured,
            **({"equation_error": self.equation_error} if self.equation_error else {}),
        )


def linear(denominator: list[float], numerator: list[float], delay: int, **keywords: Any) -> System:
    """y[t] = sum of b_k u[t-k], from k = delay, less the sum of a_k y[t-k], from k = 1."""
    a, b = dict(enumerate(denominator, 1)), dict(enumerate(numerator, delay))

    def output(v: dict[str, Any], t: int) -> Any:
        driven = reduce(add, (v[f"b{k}"] * v["u"][t - k] for k in b))
        return driven - reduce(add, (v[f"a{k}"] * v["y"][t - k] for k in a))

    truth = {f"a{k}": value for k, value in a.items()} | {f"b{k}": value for k, value in b.items()}
    return System({"y": output}, truth, lags=max(*a, *b), **keywords)


def _hammerstein(v: dict[str, Any], t: int) -> Any:
    now, last = (v["u"][k] + v["g"] * v["u"][k] ** 3 for k in (t, t - 1))
    return v["b0"] * now + v["b1"] * last - v["a1"] * v["y"][t - 1]


def _narx(v: dict[str, Any], t: int) -> Any:
    y, u = v["y"][t - 1], v["u"][t - 1]
    return v["c1"] * y + v["c2"] * y**2 + v["c3"] * u + v["c4"] * y * u


def _miso(v: dict[str, Any], t: int) -> Any:
    p1, p2, p3, p4, p5, p6 = (v[f"p{k}"] for k in range(1, 7))
    gains = [p1, p1 * p2, p3, p1**2, p4 * p5, p5**2, p4 * p6]
    return reduce(add, (gain * v[f"u{k}"][t] for k, gain in enumerate(gains, 1)))


_INPUTS = tuple(f"u{k}" for k in range(1, 8))
_POLES = [0.8 * np.exp(0.5j), 0.8 * np.exp(-0.5j), 0.7 * np.exp(1.8j), 0.7 * np.exp(-1.8j)]

FAMILIES = {
    "binary_sensor": System(
        {"y": lambda v, t: v["a"] * v["y"][t - 1] + v["b"] * v["u"][t]},
        {"a": 0.6, "b": 0.6},
        samples=200,
        noise={},
        lags=1,
        amplitude=2.5,
        priors={"a": (0, 0.85), "b": (0.2, 1)},
        equation_error=0.1,
        threshold=1.0,
    ),
    "output_error": linear([-1.2, 0.6], [0.5, 1.0, -0.3], 0, samples=100, noise={"y": 0.15}),
    "errors_in_variables": linear([-1.1, 0.5], [1.0, 0.5], 1, samples=100, noise={"u": 0.05, "y": 0.1}),
    "hammerstein": System(
        {"y": _hammerstein},
        {"a1": -0.7, "b0": 0.8, "b1": -0.3, "g": 0.5},
        100,
        {"y": 0.1},
        lags=1,
        amplitude=1.5,
    ),
    "wiener": System(
        {
            "x": lambda v, t: v["b1"] * v["u"][t - 1] - v["a1"] * v["x"][t - 1],
            "y": lambda v, t: v["x"][t] + v["g"] * v["x"][t] ** 3,
        },
        {"a1": -0.5, "b1": 0.8, "g": 0.3},
        samples=60,
        noise={"y": 0.05},
        lags=1,
        priors={"a1": (-1, 1), "b1": (0, 3), "g": (0, 2)},
        unmeasured={"x": (-3, 3)},
    ),
    "narx": System({"y": _narx}, {"c1": 0.5, "c2": -0.2, "c3": 0.8, "c4": 0.3}, 100, {"y": 0.05}, lags=1),
    "miso": System(
        {"y": _miso},
        dict(zip(("p1", "p2", "p3", "p4", "p5", "p6"), (1.0, 0.6, -0.5, 0.3, 0.8, -0.5), strict=True)),
        samples=400,
        noise=dict.fromkeys(_INPUTS, 0.2) | {"y": 0.25},
        inputs=_INPUTS,
        priors={"p5": (0, 2)},
        wide=(-2, 2),
    ),
}
SYSTEMS = FAMILIES | {
    "arx": linear(
        np.poly([0.6, 0.5, 0.3, -0.2, -0.4])[1:].tolist(),
        [1.0, 0.5, -0.3, 0.2, 0.1],
        1,
        samples=100_000,
        noise={},
        equation_error=0.1,
        wide=(-np.inf, np.inf),
    ),
    "fourth_order": linear(
        np.poly(_POLES)[1:].real.tolist(), [0.5, 1.0, -0.3, 0.4, 0.2], 0, samples=200, noise={"y": 0.1}
    ),
}
