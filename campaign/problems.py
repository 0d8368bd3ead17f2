"""Random estimation problems.

Each record is simulated in rational numbers, so the truth is exactly feasible.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import numpy as np

import boundfit as bf
from campaign.exact import Range, evaluate

# Each model: its right side, and for each parameter a range to draw from and its unit as powers of (u, y).
_GAIN, _OFFSET = (0.5, 2, -1, 1), (-1, 1, 0, 1)
MODELS = {
    "line": ("b*u[t] + c", {"b": (-2, 2, -1, 1), "c": _OFFSET}),
    "two inputs": ("b*u[t] + g*v[t] + c", {"b": _GAIN, "g": _GAIN, "c": _OFFSET}),
    "gain": ("b*u[t]", {"b": (-2, 2, -1, 1)}),
    "parabola": ("b*u[t]^2 + c*u[t]", {"b": (-1, 1, -2, 1), "c": (-2, 2, -1, 1)}),
    "quadratic": ("g*u[t]^2 + b*u[t] + c", {"g": (0.5, 2, -2, 1), "b": (-2, 2, -1, 1), "c": _OFFSET}),
    "products": ("b*u[t] + b*g*u[t]^3", {"b": _GAIN, "g": (-1, 1, -2, 0)}),
    "rectifier": ("b*abs(u[t]) + c", {"b": (-2, 2, -1, 1), "c": _OFFSET}),
    "root": ("sqrt(k)*u[t] + c", {"k": (0.5, 2, -2, 2), "c": _OFFSET}),
    "saturation": ("b*u[t]/(k + u[t])", {"b": (4, 8, 0, 1), "k": (0.5, 2, 1, 0)}),
    "hinge": ("max(b*u[t], c)", {"b": _GAIN, "c": (-0.2, 0.2, 0, 1)}),
    "fir": ("b*u[t] + c*u[t-1]", {"b": (-2, 2, -1, 1), "c": (-2, 2, -1, 1)}),
    "first order": ("a*y[t-1] + b*u[t]", {"a": (-0.9, 0.9, 0, 0), "b": _GAIN}),
    "with offset": ("a*y[t-1] + b*u[t-1] + c", {"a": (-0.8, 0.8, 0, 0), "b": _GAIN, "c": _OFFSET}),
    "second order": (
        "a*y[t-1] + c*y[t-2] + b*u[t-1]",
        {"a": (-1, 1, 0, 0), "c": (-0.7, -0.1, 0, 0), "b": _GAIN},
    ),
    "hammerstein": (
        "a*y[t-1] + b*(u[t] + g*u[t]^2)",
        {"a": (-0.8, 0.8, 0, 0), "b": _GAIN, "g": (-1, 1, -1, 0)},
    ),
    "bilinear": (
        "a*y[t-1] + g*y[t-1]*u[t-1] + b*u[t-1]",
        {"a": (-0.5, 0.5, 0, 0), "g": (-0.3, 0.3, -1, 0), "b": (0.5, 1, -1, 1)},
    ),
    "narx": (
        "a*y[t-1] + g*y[t-1]^2 + b*u[t-1]",
        {"a": (-0.4, 0.4, 0, 0), "g": (-0.15, 0.15, 0, -1), "b": (0.4, 0.8, -1, 1)},
    ),
}
WITH_OFFSETS = ("line", "two inputs", "with offset")
"""The models whose parameter c takes up a shift of any signal. They are drawn three times as often."""
NONLINEAR = ("products", "root", "saturation", "hinge", "hammerstein")
FORMS = ("absolute", "range", "relative", "column", "l2", "quantised", "outliers", "equation error", "exact")
_PRIORS = {"narrow": 0.5, "wide": 10.0, "huge": 1e12, "none": math.inf}
_MODEL_CHOICES = (*MODELS, *2 * WITH_OFFSETS, "quadratic")
_PRIOR_CHOICES = ("narrow", "wide", "none") * 3 + ("huge",)
AT_BOTH_BOUNDS, AT_ONE_BOUND = " at its bounds", " mostly at one bound"
"""Errors at both bounds shrink the set to about one point. Errors at one put the truth on the set's edge."""
_LAGS = 2


@dataclass(frozen=True)
class Case:
    """A problem as keywords of `bf.Problem`, with its true parameters and signals."""

    label: str
    keywords: dict
    truth: dict
    name: str  # of the model
    signals: dict
    units: dict  # of the parameters and the signals
    shift: int  # of the signals, in their units
    undetermined: tuple[str, ...]  # the parameters of exactly collinear columns
    skipped: frozenset = frozenset()  # samples at which the model need not hold
    feasible: bool = True  # false if a sample was altered, so that the truth may not fit
    closed_form = None

    def problem(self, **changes):
        return bf.Problem(**self.keywords | changes)

    @property
    def right_side(self):
        return MODELS[self.name][0]

    @property
    def has_exact_rows(self):
        """Whether no error bound enters the model. A point is then checked to a share of the terms' sizes."""
        return not (self.keywords["noise"] or self.keywords.get("equation_error"))

    @property
    def is_sliver(self):
        """Whether the set is so thin and slanted that a checked point's tolerance reaches far along it."""
        return "nearly" in self.label and AT_BOTH_BOUNDS in self.label

    @property
    def lag(self):
        return 2 if "t-2" in self.right_side else int("t-1" in self.right_side)

    @property
    def times(self):
        """The samples at which the model holds."""
        return [t for t in range(self.lag, len(self.signals["y"])) if t not in self.skipped]


def dyadic(random, low, high, bits=4):
    return Fraction(round(random.uniform(low, high) * 2**bits), 2**bits)


def written(value):
    """A number of a problem stands for its shortest decimal. Data are the floats themselves."""
    return Fraction(repr(value))


def error_shares(random, count, extreme):
    """Where each error lies in its range, from -1 to 1."""
    signs, inside = random.choice([-1, 1], count).tolist(), [dyadic(random, -1, 1, 8) for _ in range(count)]
    if extreme == AT_ONE_BOUND:
        return [Fraction(signs[0]) if random.random() < 0.8 else share for share in inside]
    return list(map(Fraction, signs)) if extreme else inside


def _toward(value, truth):
    """The float nearest `value` that is no further from `truth`, unless the two are within one float."""
    near = float(value)
    return math.nextafter(near, float(truth)) if abs(Fraction(near) - truth) > abs(value - truth) else near


def _record(random, form, name, true, size, extreme):
    """Recorded values, the entry of [noise] that covers them, and any further column."""
    count, shares = len(true), error_shares(random, len(true), extreme)
    size = Fraction(float(size))
    if form == "quantised":
        step, low = 4 * float(size), float(min(true)) - 3 * float(size)
        edges = (low + step * np.arange(int((float(max(true)) - low) / step) + 3)).tolist()
        cells = [max(k for k, edge in enumerate(edges) if written(edge) <= value) for value in true]
        return cells, {"thresholds": edges[1:-1], "range": [edges[0], edges[-1]]}, {}
    centre = size / 2 if form == "range" else 0
    sizes = [size * int(random.integers(1, 4)) if form == "column" else size for _ in range(count)]
    sizes = [Fraction(float(each)) for each in sizes]
    recorded = [
        _toward(x + centre + share * each, x + centre)
        for x, share, each in zip(true, shares, sizes, strict=True)
    ]
    if form == "range":
        return recorded, [-float(size / 2), math.nextafter(float(3 * size / 2), math.inf)], {}
    if form == "relative":
        return recorded, {"absolute": float(size), "relative": 0.01}, {}
    if form == "column":
        return recorded, {"column": f"{name}_bound"}, {f"{name}_bound": [float(each) for each in sizes]}
    if form == "l2":
        energy = sum((Fraction(r) - x) ** 2 for r, x in zip(recorded, true, strict=True))
        radius = math.sqrt(energy) * (1 + 1e-15) * (1 if extreme else 1.2) + float(size) * 1e-9
        return recorded, {"l2": radius}, {}
    if form == "outliers":
        recorded[int(random.integers(count))] += float(size) * float(random.choice([10, 10, 10, 1e9]))
    return recorded, float(size), {}


def _inputs(random, name, count, collinear):
    """The inputs in units of 1. Collinear ones are constant, a multiple of another, or nearly that."""
    low, high = (0.25, 6) if name == "saturation" else (-1, 1)
    inputs = {key: [dyadic(random, low, high) for _ in range(count)] for key in "uv"}
    last = "v" if name == "two inputs" else "u"
    if collinear == "constant":
        inputs[last] = [Fraction(3, 4)] * count
    elif collinear:
        apart = Fraction(1, 2**30) * (collinear == "nearly")
        inputs["v"] = [2 * u + apart * v for u, v in zip(inputs["u"], inputs["v"], strict=True)]
    return inputs if name == "two inputs" else {"u": inputs["u"]}


def _simulate(random, name, form, truth, inputs, first, errors, resting):
    """The true output. An exact record ends where floats can no longer hold it."""
    y = list(first)
    ranges = {key: list(map(Range.of, values)) for key, values in inputs.items()}
    for t in range(_LAGS, len(errors)):
        value = evaluate(MODELS[name][0], truth, **ranges, y=list(map(Range.of, y)), t=t).lo
        if form == "equation error":
            value = Fraction(_toward(value + errors[t], value))
        elif name == "narx" and form != "exact":  # its digits would double at each step
            value = Fraction(float(value))
        if form == "exact" and float(value) != value:
            break
        y.append(first[0] if t in resting else value)
    return y


def _as_written(value):
    """The value if a decimal of a problem can stand for it exactly, and otherwise 0."""
    return value if written(float(value)) == value == float(value) else Fraction(0)


def draw(seed, *, most=30, samples=None, rests=(), models=_MODEL_CHOICES, forms=FORMS, priors=_PRIOR_CHOICES):
    """The problem with this number, of at most so many samples, or of exactly so many `samples`.

    At the samples in `rests` the model does not hold, and each signal is set to one and the same value. What
    follows them is therefore an experiment with initial values.
    """
    random = np.random.default_rng(seed)
    name, form = str(random.choice(models)), str(random.choice(forms))
    model, ranges = MODELS[name]
    dynamic, exact = "y[" in model, form == "exact"
    extreme = str(random.choice([AT_BOTH_BOUNDS, AT_ONE_BOUND, ""], p=[0.3, 0.2, 0.5]))
    short = exact or (form == "outliers" and dynamic)
    count = _LAGS + (samples or min(int(random.integers(8, 11) if short else random.integers(12, 31)), most))
    base = Fraction(2 if exact else 10)  # exact data must stay exact in floating point
    unit_u, unit_y = (
        base ** int(random.integers(-9, 10)) if random.random() < 0.4 else base**0 for _ in "uy"
    )
    units = {key: unit_u**pu * unit_y**py for key, (_, _, pu, py) in ranges.items()}
    truth = {key: dyadic(random, low, high, 3) * units[key] for key, (low, high, _, _) in ranges.items()}
    if name == "root":
        truth["k"] = truth["k"] ** 2 / units["k"]
    collinear, shift_u, shift_y = "", 0, 0
    if name in WITH_OFFSETS:
        kinds = ["constant", "multiple", "nearly"] if name == "two inputs" else ["constant"]
        collinear = str(random.choice(kinds)) if random.random() < 0.35 else ""
        shift_u, shift_y = (
            10 ** int(random.choice([3, 6, 9, 12])) * (random.random() < p) for p in (0.5, 0.3)
        )
        shift_u *= collinear in ("", "constant")
        shift_y *= form != "relative"
        if rests and form == "quantised":  # a rest at 0 would call for billions of thresholds
            shift_u = shift_y = 0
        slopes = truth["b"] + truth.get("g", 0)
        truth["c"] += (1 - truth.get("a", 0)) * shift_y * unit_y - slopes * shift_u * unit_u

    size = Fraction(int(random.choice([1, 4, 8])), 64)
    inputs = {
        key: [Fraction(float((value + shift_u) * unit_u)) for value in values]
        for key, values in _inputs(random, name, count, collinear).items()
    }
    errors = [share * Fraction(float(size * unit_y)) for share in error_shares(random, count, extreme)]
    first = [(dyadic(random, -1, 1) + (shift_y + 8 * bool(collinear))) * unit_y for _ in range(_LAGS)]
    if resting := [t + _LAGS for t in rests]:
        first[0] = _as_written(first[0])
        for values, t in product(inputs.values(), resting):
            values[t] = _as_written(values[0])
    y = _simulate(random, name, form, truth, inputs, first, errors, resting)
    if len(y) < 2 * _LAGS + 1:
        return draw(
            seed + 10**9, most=most, samples=samples, rests=rests, models=models, forms=forms, priors=priors
        )
    signals = {key: values[_LAGS : len(y)] for key, values in (*inputs.items(), ("y", y))}

    data, noise, keywords = {key: list(map(float, values)) for key, values in signals.items()}, {}, {}
    if form == "equation error":
        keywords["equation_error"] = float(size * unit_y)
    elif not exact:
        data["y"], noise["y"], more = _record(random, form, "y", signals["y"], size * unit_y, extreme)
        data |= more
        if name == "narx":
            keywords["equation_error"] = 1e-15 * float(unit_y)
    if form == "outliers":
        keywords["outliers"] = 1
    elif not exact and not collinear and random.random() < 0.3:
        data["u"], noise["u"], _ = _record(random, "absolute", "u", signals["u"], size * unit_u / 2, extreme)
    prior = "narrow" if form == "outliers" and dynamic else str(random.choice(priors))
    parameters = {}
    for key, value in truth.items():
        reach = _PRIORS[prior] * float(units[key]) * (1 + (shift_u + shift_y) * (key == "c"))
        low = float(value) - reach * random.uniform(0.1, 1)
        parameters[key] = (max(low, 0.0) if key == "k" else low, float(value) + reach)
    traits = [name, form + extreme, *["noisy input"] * ("u" in noise), f"{prior} prior"]
    traits += [f"{collinear} input"] * bool(collinear) + [f"offsets {shift_u:g} {shift_y:g}"] * bool(
        shift_u or shift_y
    )
    loose = {"constant": ("g" if "g" in truth else "b", "c"), "multiple": ("b", "g")}.get(collinear, ())
    keywords |= {"data": data, "model": f"y[t] = {model}", "parameters": parameters, "noise": noise}
    return Case(
        ", ".join([*traits, f"{len(y) - _LAGS} samples"]),
        keywords,
        truth,
        name,
        signals,
        units | {"u": unit_u, "v": unit_u, "y": unit_y, "w": unit_y},
        shift_u + shift_y,
        loose,
        frozenset(rests),
    )
