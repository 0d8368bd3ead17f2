"""Random estimation problems.

Each record is simulated in rational numbers, so the truth is exactly feasible.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

import boundfit as bf

# Each model: its right side, and for each parameter a range to draw from and its unit as powers of (u, y).
MODELS = {
    "line": ("b*u[t] + c", {"b": (-2, 2, -1, 1), "c": (-2, 2, 0, 1)}),
    "gain": ("b*u[t]", {"b": (-2, 2, -1, 1)}),
    "parabola": ("b*u[t]^2 + c*u[t]", {"b": (-1, 1, -2, 1), "c": (-2, 2, -1, 1)}),
    "products": ("b*u[t] + b*g*u[t]^3", {"b": (0.5, 2, -1, 1), "g": (-1, 1, -2, 0)}),
    "rectifier": ("b*abs(u[t]) + c", {"b": (-2, 2, -1, 1), "c": (-1, 1, 0, 1)}),
    "fir": ("b*u[t] + c*u[t-1]", {"b": (-2, 2, -1, 1), "c": (-2, 2, -1, 1)}),
    "first order": ("a*y[t-1] + b*u[t]", {"a": (-0.9, 0.9, 0, 0), "b": (0.5, 2, -1, 1)}),
    "with offset": (
        "a*y[t-1] + b*u[t-1] + c",
        {"a": (-0.8, 0.8, 0, 0), "b": (0.5, 2, -1, 1), "c": (-1, 1, 0, 1)},
    ),
    "second order": (
        "a*y[t-1] + c*y[t-2] + b*u[t-1]",
        {"a": (-1, 1, 0, 0), "c": (-0.7, -0.1, 0, 0), "b": (0.5, 2, -1, 1)},
    ),
    "hammerstein": (
        "a*y[t-1] + b*(u[t] + g*u[t]^2)",
        {"a": (-0.8, 0.8, 0, 0), "b": (0.5, 2, -1, 1), "g": (-1, 1, -1, 0)},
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
FORMS = ("absolute", "range", "relative", "column", "l2", "quantised", "outliers", "equation error", "exact")
_LAGS = 2


@dataclass(frozen=True)
class Case:
    """A problem as keywords of `bf.Problem`, with its true parameters."""

    label: str
    keywords: dict
    truth: dict

    def problem(self, **changes):
        return bf.Problem(**self.keywords | changes)


def right_side(model, parameters, u, y, t):
    """The model's output at sample t. The text comes from MODELS above, never from a user."""
    return eval(
        model.replace("^", "**"), {"__builtins__": {"abs": abs}}, {**parameters, "u": u, "y": y, "t": t}
    )


def _dyadic(random, low, high, bits=4):
    return Fraction(round(random.uniform(low, high) * 2**bits), 2**bits)


def _shares(random, count, extreme):
    """Where each error lies in its range, from -1 to 1."""
    return [
        Fraction(int(random.choice([-1, 1]))) if extreme else _dyadic(random, -1, 1, 8) for _ in range(count)
    ]


def _toward(value, truth):
    """The float nearest `value` that is no further from `truth`, unless the two are within one float."""
    near = float(value)
    return math.nextafter(near, float(truth)) if abs(Fraction(near) - truth) > abs(value - truth) else near


def _record(random, form, name, true, size, extreme):
    """Recorded values, the entry of [noise] that covers them, and any further column."""
    count, shares = len(true), _shares(random, len(true), extreme)
    size = Fraction(float(size))
    if form == "quantised":
        step, low = 4 * float(size), float(min(true)) - 3 * float(size)
        edges = (low + step * np.arange(int((float(max(true)) - low) / step) + 3)).tolist()
        cells = [max(k for k, edge in enumerate(edges) if edge <= value) for value in true]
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
        return (
            recorded,
            {"l2": math.sqrt(energy) * (1 + 1e-15) * (1 if extreme else 1.2) + float(size) * 1e-9},
            {},
        )
    if form == "outliers":
        recorded[int(random.integers(count))] += float(size) * 10
    return recorded, float(size), {}


def draw(seed):
    """The problem with this number."""
    random = np.random.default_rng(seed)
    name, form = str(random.choice(list(MODELS))), str(random.choice(FORMS))
    model, ranges = MODELS[name]
    dynamic, exact = "y[" in model, form == "exact"
    extreme = bool(random.random() < 0.3)
    count = int(
        random.integers(8, 11) if exact or (form == "outliers" and dynamic) else random.integers(12, 31)
    )
    bases = (2, 2) if exact else (10, 10)  # exact data must stay exact in floating point
    unit_u, unit_y = (
        Fraction(base) ** int(random.integers(-9, 10)) if random.random() < 0.4 else Fraction(1)
        for base in bases
    )
    units = {key: unit_u**pu * unit_y**py for key, (_, _, pu, py) in ranges.items()}
    truth = {key: _dyadic(random, low, high, 3) * units[key] for key, (low, high, _, _) in ranges.items()}
    offset = 10 ** int(random.integers(2, 7)) if name == "line" and random.random() < 0.4 else 0

    size = Fraction(int(random.choice([1, 4, 8])), 64)
    u = [Fraction(float((_dyadic(random, -1, 1) + offset) * unit_u)) for _ in range(count + _LAGS)]
    errors = [share * Fraction(float(size * unit_y)) for share in _shares(random, len(u), extreme)]
    y = [_dyadic(random, -1, 1) * unit_y for _ in range(_LAGS)]
    for t in range(_LAGS, len(u)):
        value = right_side(model, truth, u, y, t)
        if form == "equation error":
            value = Fraction(_toward(value + errors[t], value))
        elif name == "narx" and not exact:
            value = Fraction(
                float(value)
            )  # its digits would double at each step; `equation_error` covers this
        y.append(value if not exact or float(value) == value else None)
        if y[-1] is None:
            y, u = y[:-1], u[:t]
            break
    if len(y) < 2 * _LAGS + 1:
        return draw(seed + 10**9)
    u, y = u[_LAGS:], y[_LAGS:]

    data, noise, keywords = {"u": [float(value) for value in u], "y": [float(value) for value in y]}, {}, {}
    if form == "equation error":
        keywords["equation_error"] = float(size * unit_y)
    elif not exact:
        data["y"], noise["y"], more = _record(random, form, "y", y, size * unit_y, extreme)
        data |= more
        if name == "narx":
            keywords["equation_error"] = 1e-15 * float(unit_y)
    if form == "outliers":
        keywords["outliers"] = 1
    elif not exact and random.random() < 0.3:
        data["u"], noise["u"], _ = _record(random, "absolute", "u", u, size * unit_u / 2, extreme)
    prior = str(
        random.choice(["wide", "narrow", "none"] if form != "outliers" or not dynamic else ["narrow"])
    )
    reach = {"wide": 10 * (1 + offset), "narrow": 0.5 * (1 + offset), "none": math.inf}[prior]
    parameters = {
        key: (
            float(truth[key]) - reach * random.uniform(0.1, 1) * float(units[key]),
            float(truth[key]) + reach * float(units[key]),
        )
        for key in ranges
    }
    traits = [name, form + " at its bounds" * extreme, *["noisy input"] * ("u" in noise), f"{prior} prior"]
    label = ", ".join([*traits, f"{len(y)} samples"])
    return Case(
        label,
        keywords | {"data": data, "model": f"y[t] = {model}", "parameters": parameters, "noise": noise},
        truth,
    )
