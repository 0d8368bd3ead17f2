"""Random problems with elementary functions or derivatives, against closed forms and precise integration.

The independent answers are floats, good to about 1e-12 of a signal. Every check leaves far more room.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import boundfit as bf

ROOM = 1e-6  # of a noise bound


def _recursion(step):
    def run(p, t, u):
        y = [0.5]
        for value in u[:-1]:
            y.append(step(p, y[-1], value))
        return np.array(y)

    return run


def _integrated(rates, start):
    """The first state, with each input held until the next row."""

    def run(p, t, u):
        states = [start]
        for a, b, value in zip(t, t[1:], u, strict=False):
            own = solve_ivp(
                lambda _, x, u=value: rates(p, *x, u), (a, b), states[-1], "DOP853", rtol=1e-13, atol=1e-14
            )
            states.append(own.y[:, -1])
        return np.array(states)[:, 0]

    return run


def _process(p, t, u):
    since = np.maximum(t[:, None] - t[1:] - p["delay"], 0)
    return p["y0"] + p["K"] * -np.expm1(-since / p["tau1"]) @ np.diff(u)


# Each model: its equations in units of 1, its output, and any initial values. Parameters lie in [0.5, 2].
MODELS = {
    "decay": ("y = a*exp(-b*t) + c", lambda p, t, u: p["a"] * np.exp(-p["b"] * t) + p["c"], None),
    "time constant": ("y = a*(1 - exp(-t/b))", lambda p, t, u: -p["a"] * np.expm1(-t / p["b"]), None),
    "wave": ("y = a*sin(b*t + c)", lambda p, t, u: p["a"] * np.sin(p["b"] * t + p["c"]), None),
    "power": ("y = a*u^b", lambda p, t, u: p["a"] * u ** p["b"], None),
    "logarithm": ("y = a*log(b + t)", lambda p, t, u: p["a"] * np.log(p["b"] + t), None),
    "peak": (
        "y = a*exp(-((t - b)/c)^2)",
        lambda p, t, u: p["a"] * np.exp(-(((t - p["b"]) / p["c"]) ** 2)),
        None,
    ),
    "angles": (
        "y = atan(a*t) + tan(u/(2 + b))",
        lambda p, t, u: np.arctan(p["a"] * t) + np.tan(u / (2 + p["b"])),
        None,
    ),
    "saturating state": (
        "y[t] = a*tanh(y[t-1])/2 + cos(b*u[t-1])",
        _recursion(lambda p, y, u: p["a"] * math.tanh(y) / 2 + math.cos(p["b"] * u)),
        None,
    ),
    "first order": (
        "y' = -a*y + b*u",
        _integrated(lambda p, y, u: [-p["a"] * y + p["b"] * u], [1.0]),
        {"y": 1},
    ),
    "stiff chain": (
        ["y' = 1000*a*x - b*y", "x' = -1000*a*x"],
        lambda p, t, u: (np.exp(-p["b"] * t) - np.exp(-1e3 * p["a"] * t)) / (1 - p["b"] / (1e3 * p["a"])),
        {"y": 0, "x": 1},
    ),
    "logistic": (
        "y' = a*y*(1 - y/b)",
        lambda p, t, u: p["b"] / (1 + (4 * p["b"] - 1) * np.exp(-p["a"] * t)),
        {"y": 0.25},
    ),
    "pendulum": (
        ["y' = x", "x' = -a*sin(y) - b*x/4"],
        _integrated(lambda p, y, x, u: [x, -p["a"] * math.sin(y) - p["b"] * x / 4], [1.0, 0.0]),
        {"y": 1, "x": 0},
    ),
    "bilinear": ("y' = b - a*u*y", _integrated(lambda p, y, u: [p["b"] - p["a"] * u * y], [1.0]), {"y": 1}),
    "enzyme": (
        "y' = u - a*y/(b + y)",
        _integrated(lambda p, y, u: [u - p["a"] * y / (p["b"] + y)], [1.0]),
        {"y": 1},
    ),
    "process": (None, _process, None),
}


@dataclass(frozen=True)
class Smooth:
    label: str
    problem: bf.Problem
    truth: dict
    output: object  # from the parameters, the output at each row
    recorded: np.ndarray
    bound: float
    free_start: bool  # the first output is only known from the record

    def misfit(self, parameters):
        """The largest error, in noise bounds."""
        return np.abs(self.output(parameters) - self.recorded).max() / self.bound


def draw_smooth(random):
    name = str(random.choice(list(MODELS)))
    (model, run, initial), count = MODELS[name], int(random.integers(6, 25))
    t = (
        np.linspace(0, 5, count)
        if random.random() < 0.5
        else np.append(0, np.sort(random.uniform(0, 5, count - 1)))
    )
    u = np.repeat(random.uniform(0.2, 2, count), 3)[:count]
    names = [key for key in "abc" if key in str(model).replace("tan", "").replace("cos", "")]
    truth = {key: random.uniform(0.5, 2) for key in (names if model else ["K", "tau1", "delay", "y0"])}
    bound, extreme = float(random.choice([0.002, 0.02, 0.1])), random.random() < 0.3
    errors = random.choice([-1.0, 1.0], count) if extreme else random.uniform(-1, 1, count)
    recorded, reach = run(truth, t, u) + (1 - 1e-3) * bound * errors, float(random.choice([1.2, 3]))
    priors = {key: (0.0 if random.random() < 0.2 else x / reach, x * reach) for key, x in truth.items()}
    data, keywords = {"t": t, "u": u, "y": recorded}, {"parameters": priors, "noise": {"y": bound}}
    if model is None:
        problem = bf.models.process(data, time="t", poles=1, **keywords)
    else:
        problem = bf.Problem(
            data, model, **keywords, **({"time": "t", "initial": initial} if initial else {})
        )
    label = f"{name}, noise {bound}{' at its bounds' * extreme}, priors to {reach} times, {count} samples"
    return Smooth(label, problem, truth, lambda p: run(p, t, u), recorded, bound, "[t" in str(model))


def _point_faults(case, point, factor=1.0):
    if point is not None and not case.free_start and not case.misfit(point) <= factor + ROOM:
        yield f"{point} is called feasible, and its error is {case.misfit(point)} noise bounds"


def smooth_faults(case, command, found):
    if found.status in ("empty", "unbounded"):
        yield f"a feasible problem with finite priors is called {found.status}"
    elif command == "bounds":
        for name, each in found.parameters.items():
            if not each.outer[0] <= case.truth[name] <= each.outer[1] < math.inf:
                yield f"{name} = {case.truth[name]} is outside {each.outer}"
            for end in filter(None, (each.lowest, each.highest)):
                yield from _point_faults(case, end.parameters)
    elif command == "noise":
        if found.value.lower > case.misfit(case.truth) + ROOM:
            yield f"the true parameters need less noise than {found.value.lower}"
        yield from _point_faults(case, found.estimate, found.value.upper)
    elif command in ("predict", "states"):
        true, room, band = (
            case.output(case.truth),
            ROOM * case.bound,
            found if command == "predict" else found["y"],
        )
        if (band.lower > true + room).any() or (band.upper < true - room).any():
            yield "the true output leaves the band"
    elif found.estimate is not None:
        if math.dist(found.estimate.values(), case.truth.values()) > found.value.upper:
            yield f"the truth is further from the estimate than {found.value.upper}"
        yield from _point_faults(case, found.estimate)
