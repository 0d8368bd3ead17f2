"""What must be true of states, frequency responses and polytopes."""

import cmath
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from campaign.checks import status_faults
from campaign.exact import Range, evaluate

RESPONSES = {
    "gain": lambda p, z: p["b"] + 0j,
    "line": lambda p, z: p["b"] + 0j,
    "fir": lambda p, z: p["b"] + p["c"] / z,
    "first order": lambda p, z: p["b"] / (1 - p["a"] / z),
    "with offset": lambda p, z: p["b"] / (z - p["a"]),
    "second order": lambda p, z: p["b"] / (z - p["a"] - p["c"] / z),
}


def with_hidden_signal(case):
    """The case, with any equation error as an unmeasured signal w."""
    if "equation error" not in case.label:
        return case
    size, ranges = (
        case.keywords["equation_error"],
        {n: list(map(Range.of, v)) for n, v in case.signals.items()},
    )
    errors = [
        case.signals["y"][t] - evaluate(case.right_side, case.truth, **ranges, t=t).lo for t in case.times
    ]
    changes = {"model": f"y[t] = {case.right_side} + w[t]", "unmeasured": {"w": (-size, size)}}
    keywords = case.keywords | changes | {"equation_error": None}
    return replace(case, keywords=keywords, signals=case.signals | {"w": [0] * case.lag + errors})


def tube_faults(label, tube, values, slack=0.0):
    for k, (low, value, high) in enumerate(
        zip(tube.lower.tolist(), values, tube.upper.tolist(), strict=True)
    ):
        if not (low - slack <= value <= high + slack):
            yield f"the true {label} {float(value)} at {k} is outside {(low, high)}"
    if (tube.attained_lower < tube.lower).any() or (tube.attained_upper > tube.upper).any():
        yield f"an attained {label} is outside its range"


def states_faults(case, found):
    yield from status_faults(case, found)
    for name, tube in found.signals.items():
        yield from tube_faults(name, tube, case.signals[name])


def bode_faults(case, found, nominal):
    yield from status_faults(case, found)
    truth = {name: float(value) for name, value in case.truth.items()}
    true, other = (
        np.array([RESPONSES[case.name](point, cmath.exp(1j * w)) for w in found.frequencies])
        for point in (truth, nominal)
    )
    yield from tube_faults("magnitude", found.magnitude, np.abs(true), 1e-12 * np.abs(true).max())
    above = (np.angle(true) - np.nan_to_num(found.phase.lower, neginf=0.0) + 1e-11) % (2 * math.pi)
    if (
        (above > found.phase.upper - found.phase.lower + 2e-11) & (np.abs(true) > 1e-9 * np.abs(true).max())
    ).any():
        yield f"the true phase {np.angle(true)} is outside {found.phase}"
    if not (np.abs(true - other) <= found.uncertainty + 1e-12 * np.abs(true).max()).all():
        yield f"the true response is further from the nominal one than {found.uncertainty}"


def polytope_faults(case, found, bounds):
    yield from status_faults(case, found)
    for row, limit in zip(found.A.tolist(), found.b.tolist(), strict=True):
        if sum(Fraction(a) * value for a, value in zip(row, case.truth.values(), strict=True)) > limit:
            yield f"the truth breaks the row {row} <= {limit}"
    if found.vertices is None:
        return
    # Such a set is the truth alone. Checked points reach far from it, and the polytope need not hold those.
    is_point = case.has_exact_rows and "nearly" in case.label
    for name, low, high in zip(
        found.names, found.vertices.min(axis=0), found.vertices.max(axis=0), strict=True
    ):
        (least, most), slack = bounds[name].inner, 1e-6 * (high - low) + 1e-7 * float(case.units[name])
        is_outside = not is_point and (least < low - slack or most > high + slack)
        if is_outside or not low <= case.truth[name] <= high:
            yield f"the vertices span {(low, high)} in {name}, but {(least, most)} is attained"
