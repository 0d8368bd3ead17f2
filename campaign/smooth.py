"""Random problems with elementary functions or derivatives, against closed forms and precise integration.

The independent answers are floats, good to about 1e-12 of a signal. Every check leaves far more room.
"""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import solve_ivp

import boundfit as bf
from campaign.problems import AT_BOTH_BOUNDS, AT_ONE_BOUND, error_shares

ROOM = 1e-6  # of a noise bound
_MARGIN = (
    1e-10  # by which an error that is planted at its bound stays inside, to cover the answers' own errors
)


def _recursion(step):
    def run(p, t, u, _):
        y = [0.5]
        for value in u[:-1]:
            y.append(step(p, y[-1], value))
        return np.array(y)

    return run


def _integrated(rates):
    """The first state, with each input held until the next row."""

    def run(p, t, u, start):
        states = [list(start.values())]
        for a, b, value in zip(t, t[1:], u, strict=False):
            own = solve_ivp(
                lambda _, x, u=value: rates(p, *x, u), (a, b), states[-1], "DOP853", rtol=1e-13, atol=1e-14
            )
            states.append(own.y[:, -1])
        return np.array(states)[:, 0]

    return run


def _lag(rate, gain):
    """The solution of y' = rate*(gain*u - y), where both are functions of the parameters."""

    def run(p, t, u, start):
        y = [start["y"]]
        for length, value in zip(np.diff(t), u, strict=False):
            y.append(y[-1] - (gain(p) * value - y[-1]) * math.expm1(-rate(p) * length))
        return np.array(y)

    return run


def _chain(p, t, u, start):
    slow, fast = np.exp(-p["b"] * t), np.exp(-1e3 * p["a"] * t)
    return start["y"] * slow + start["x"] * (slow - fast) / (1 - p["b"] / (1e3 * p["a"]))


def _process(p, t, u, u0):
    """Each record starts at rest at its own first input."""
    since = np.maximum(t[:, None] - t[1:] - p["delay"], 0)
    return p["y0"] + p["K"] * (u[0] - u0 - np.expm1(-since / p["tau1"]) @ np.diff(u))


# Each model: its equations in units of 1, its output, and the initial values if it has derivatives.
# Parameters lie in [0.5, 2].
MODELS = {
    "decay": ("y = a*exp(-b*t) + c", lambda p, t, u, _: p["a"] * np.exp(-p["b"] * t) + p["c"], None),
    "time constant": ("y = a*(1 - exp(-t/b))", lambda p, t, u, _: -p["a"] * np.expm1(-t / p["b"]), None),
    "wave": ("y = a*sin(b*t + c)", lambda p, t, u, _: p["a"] * np.sin(p["b"] * t + p["c"]), None),
    "power": ("y = a*u^b", lambda p, t, u, _: p["a"] * u ** p["b"], None),
    "logarithm": ("y = a*log(b + t)", lambda p, t, u, _: p["a"] * np.log(p["b"] + t), None),
    "peak": (
        "y = a*exp(-((t - b)/c)^2)",
        lambda p, t, u, _: p["a"] * np.exp(-(((t - p["b"]) / p["c"]) ** 2)),
        None,
    ),
    "angles": (
        "y = atan(a*t) + tan(u/(2 + b))",
        lambda p, t, u, _: np.arctan(p["a"] * t) + np.tan(u / (2 + p["b"])),
        None,
    ),
    "saturating state": (
        "y[t] = a*tanh(y[t-1])/2 + cos(b*u[t-1])",
        _recursion(lambda p, y, u: p["a"] * math.tanh(y) / 2 + math.cos(p["b"] * u)),
        None,
    ),
    "first order": ("y' = -a*y + b*u", _lag(lambda p: p["a"], lambda p: p["b"] / p["a"]), {"y": 1}),
    "short lag": ("y' = (b*u - y)/(a/16)", _lag(lambda p: 16 / p["a"], lambda p: p["b"]), {"y": 1}),
    "activated rate": (
        "y' = b*u - exp(a)*y",
        _lag(lambda p: math.exp(p["a"]), lambda p: p["b"] * math.exp(-p["a"])),
        {"y": 1},
    ),
    "stiff chain": (["y' = 1000*a*x - b*y", "x' = -1000*a*x"], _chain, {"y": 0, "x": 1}),
    "logistic": (
        "y' = a*y*(1 - y/b)",
        lambda p, t, u, start: p["b"] / (1 + (p["b"] / start["y"] - 1) * np.exp(-p["a"] * t)),
        {"y": 0.25},
    ),
    "pendulum": (
        ["y' = x", "x' = -a*sin(y) - b*x/4"],
        _integrated(lambda p, y, x, u: [x, -p["a"] * math.sin(y) - p["b"] * x / 4]),
        {"y": 1, "x": 0},
    ),
    "bilinear": ("y' = b - a*u*y", _integrated(lambda p, y, u: [p["b"] - p["a"] * u * y]), {"y": 1}),
    "enzyme": (
        "y' = u - a*y/(b + y)",
        _integrated(lambda p, y, u: [u - p["a"] * y / (p["b"] + y)]),
        {"y": 1},
    ),
    "process": ({"family": "process", "poles": 1}, _process, {}),
}
# The solutions of some of them. The sum in braces runs over the input's steps, of size D and age S.
CLOSED_FORMS = {
    "first order": "y = exp(-a*t) + b/a*(u1*(1 - exp(-a*t)) + {D*(1 - exp(-a*S))})",
    "short lag": "y = exp(-16*t/a) + b*(u1*(1 - exp(-16*t/a)) + {D*(1 - exp(-16*S/a))})",
    "activated rate": "y = exp(-exp(a)*t) + b*exp(-a)*(u1*(1 - exp(-exp(a)*t)) + {D*(1 - exp(-exp(a)*S))})",
    "stiff chain": "y = (exp(-b*t) - exp(-1000*a*t))/(1 - b/(1000*a))",
    "logistic": "y = b/(1 + (4*b - 1)*exp(-a*t))",
    "process": "y = y0 + K*(u1 - u0 + {D*(1 - exp(-max(S - delay, 0)/tau1))})",
}
_DRAWN = (*MODELS, "short lag", "process")


@dataclass(frozen=True)
class Smooth:
    label: str
    name: str  # of the model
    keywords: dict  # of `bf.Problem`
    closed_form: dict | None  # the keywords of the same problem without derivatives
    truth: dict
    start: object  # of each record: the initial states, or the input u0 of a process
    feasible, shift, has_exact_rows, is_sliver = True, 0, False, False  # see `problems.Case`

    @property
    def units(self):
        return dict.fromkeys([*self.truth, "u", "y"], 1)

    @property
    def bound(self):
        return self.keywords["noise"]["y"]

    @property
    def free_start(self):
        """Whether the first output is known only from the record."""
        return "[t" in str(self.keywords["model"])

    def problem(self, **changes):
        return bf.Problem(**self.keywords | changes)

    def output(self, parameters):
        """At each row of all records."""
        run = MODELS[self.name][1]
        return np.concatenate([run(parameters, r["t"], r["u"], self.start) for r in self.keywords["data"]])

    def misfit(self, parameters):
        """The largest error, in noise bounds."""
        recorded = np.concatenate([record["y"] for record in self.keywords["data"]])
        return np.abs(self.output(parameters) - recorded).max() / self.bound


def _schedule(random, count, held):
    """Times from 0 to about 5, and an input that is held for so many rows. Floats can shift both exactly."""
    t = np.arange(count) * math.ceil(320 / count)
    if random.random() < 0.5:
        t = np.append(0, np.sort(random.choice(np.arange(1, 320), count - 1, replace=False)))
    return {"t": t / 64, "u": np.repeat(random.integers(13, 128, count) / 64, held)[:count]}


def _recorded(random, true, bound, extreme):
    return true + (bound - _MARGIN) * np.array(error_shares(random, len(true), extreme), dtype=float)


def _closed_form(name, keywords, held):
    """With columns for each step of the input, for a record's first input u1, and for that of all, u0."""
    records = keywords["data"]
    steps, data = range(held, len(records[0]["t"]), held), []
    for record in records:
        t, u = record["t"], record["u"]
        data.append({"t": t, "y": record["y"], "u0": 0 * t + records[0]["u"][0], "u1": 0 * t + u[0]})
        for k in steps:
            data[-1] |= {f"d{k}": 0 * t + u[k] - u[k - 1], f"s{k}": np.maximum(t - t[k], 0)}

    def summed(term):
        return " + ".join(term[1].replace("D", f"d{k}").replace("S", f"s{k}") for k in steps)

    model = re.sub("{(.*)}", summed, CLOSED_FORMS[name])
    return {"data": data, "model": model, "parameters": keywords["parameters"], "noise": keywords["noise"]}


def draw_smooth(random, *, differential=False):
    name = str(random.choice([name for name in _DRAWN if MODELS[name][2] is not None or not differential]))
    (model, run, initial), count = MODELS[name], int(random.integers(6, 25))
    several = initial is not None and random.random() < (0.6 if name == "process" else 0.2)
    count = max(count // 2, 6) if several else count
    held = math.ceil(count / 3) if name in CLOSED_FORMS else 3
    records = [_schedule(random, count, held) for _ in range(1 + several)]
    names = ["K", "tau1", "delay", "y0"] if name == "process" else re.findall(r"\b[abc]\b", str(model))
    truth = {key: random.uniform(0.5, 2) for key in sorted(set(names), key=str.lower)}
    start = records[0]["u"][0] if name == "process" else initial
    bound, reach = float(random.choice([0.002, 0.02, 0.1])), float(random.choice([1.2, 3]))
    extreme = str(random.choice([AT_BOTH_BOUNDS, AT_ONE_BOUND, ""], p=[0.15, 0.35, 0.5]))
    for record in records:
        record["y"] = _recorded(random, run(truth, record["t"], record["u"], start), bound, extreme)
    priors = {key: (0.0 if random.random() < 0.2 else x / reach, x * reach) for key, x in truth.items()}
    keywords = {"data": records, "model": model, "parameters": priors, "noise": {"y": bound}}
    keywords |= {} if initial is None else {"time": "t", "initial": initial}
    label = f"{name}, noise {bound}{extreme}, priors to {reach} times, {len(records)} x {count} samples"
    closed_form = _closed_form(name, keywords, held) if name in CLOSED_FORMS else None
    return Smooth(label, name, keywords, closed_form, truth, start)


def elsewhere(case, random):
    """The same system on a new record, which starts from other states or at another level of the input."""
    record, start = _schedule(random, 8, 3), case.start
    if case.name != "process":
        start = {name: value + int(random.integers(4, 16)) / 16 for name, value in start.items()}
    true = MODELS[case.name][1](case.truth, record["t"], record["u"], start)
    record["y"] = _recorded(random, true, case.bound, str(random.choice([AT_ONE_BOUND, ""])))
    return replace(case, keywords=case.keywords | {"data": [record]}, start=start)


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
    elif command == "validate":
        if found.consistent is False:
            yield "the true parameters are said not to explain a new record"
    elif found.estimate is not None:
        if math.hypot(*(found.estimate[name] - x for name, x in case.truth.items())) > found.value.upper:
            yield f"the truth is further from the estimate than {found.value.upper}"
        yield from _point_faults(case, found.estimate)
