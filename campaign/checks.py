"""What must be true of any answer to a problem whose true parameters are feasible."""

import math
from fractions import Fraction

import numpy as np

from campaign.problems import right_side

_TOLERANCE = 1e-6  # of a row's terms, for checking feasible points here


def bounds_faults(case, bounds):
    if bounds.status == "empty":
        yield "a feasible problem is called empty"
        return
    for name, value in case.truth.items():
        (low, high), inner = bounds[name].outer, bounds[name].inner
        if not low <= value <= high:
            yield f"{name} = {float(value)} is outside {(low, high)}"
        if inner[0] < low or inner[1] > high:
            yield f"{name}: the inner range {inner} leaves the outer one {(low, high)}"
        for point in (bounds[name].lowest, bounds[name].highest):
            if point is not None:
                yield from point_faults(case, point)


def point_faults(case, point):
    """Whether a returned point meets the model and the bounds, worked out here from the model's text."""
    keywords = case.keywords
    model, data = keywords["model"].split("=")[1].strip(), keywords["data"]
    u, y = (np.asarray(point.signals.get(name, data[name]), dtype=float) for name in "uy")
    waived = {sample.row for sample in point.outliers}
    terms = {name: abs(value) for name, value in point.parameters.items()}
    for t in range(2 if "t-2" in model else 1 if "t-1" in model else 0, len(y)):
        size = right_side(model, terms, abs(u), abs(y), t) + np.abs(data["y"]).max()
        miss = abs(y[t] - right_side(model, point.parameters, u, y, t)) - keywords.get("equation_error", 0)
        if not miss <= _TOLERANCE * size and not (waived and "equation_error" in keywords):
            yield f"a point misses the model by {miss} at sample {t}"
    for name, bound in keywords["noise"].items():
        errors = np.nan_to_num(np.array(data[name]) - (u if name == "u" else y))
        rounding = 4 * np.spacing(np.abs(data[name]))
        if isinstance(bound, float) and (
            np.abs(errors) > bound * (1 + _TOLERANCE) + rounding
        ).sum() > keywords.get("outliers", 0):
            yield f"a point breaks the bound on {name}"
        if (
            isinstance(bound, dict)
            and np.linalg.norm(errors) > bound.get("l2", math.inf) * (1 + _TOLERANCE) + rounding.sum()
        ):
            yield f"a point breaks the ball on {name}"


def centre_faults(case, centre, norm):
    if centre.status == "empty":
        yield "a feasible problem is called empty"
    elif centre.estimate is not None and centre.value.upper < math.inf:
        errors = [abs(Fraction(centre.estimate[name]) - value) for name, value in case.truth.items()]
        power = 1 if norm == math.inf else norm
        distance = max(errors) if norm == math.inf else sum(error**norm for error in errors)
        if distance > Fraction(centre.value.upper) ** power:
            yield f"the truth is further from the centre than {centre.value.upper}"
        if centre.value.lower > centre.value.upper:
            yield f"the lower bound {centre.value.lower} is above the upper one {centre.value.upper}"


def disagreements(bounds, centre, norm):
    """The centre's bound must also cover the feasible points that `bounds` finds by itself."""
    for each in bounds.parameters.values() if centre.estimate is not None else ():
        for point in filter(None, (each.lowest, each.highest)):
            errors = [centre.estimate[name] - value for name, value in point.parameters.items()]
            rounding = 1e-7 * np.linalg.norm(list(point.parameters.values()))
            if np.linalg.norm(errors, norm) > centre.value.upper * (1 + 1e-5) + rounding:
                yield f"{point.parameters} is feasible, and further than {centre.value.upper} from the centre"


def noise_faults(case, noise):
    if noise.status == "empty" or noise.value.lower > 1:
        yield f"the true parameters need less noise than {noise.value.lower} ({noise.status})"


def examine(case, seed, seconds):
    """Run one estimator, chosen by the seed, on the case: its name, its status and the faults found."""
    problem, options = case.problem(), {"gap": 1e-2, "time_limit": seconds, "jobs": 1}
    if seed % 10 == 8:
        norm = (1, 2, 3, math.inf)[seed // 10 % 4]
        centre = problem.center(
            norm=norm, within=("feasible", "prior", "anywhere")[seed // 10 % 3], **options
        )
        faults = [*centre_faults(case, centre, norm), *disagreements(problem.bounds(**options), centre, norm)]
        return "center", centre.status, faults
    if seed % 10 == 9 and not any(word in case.label for word in ("exact", "quantised")):
        noise = problem.noise(**options)
        return "noise", noise.status, list(noise_faults(case, noise))
    bounds = problem.bounds(**options)
    return "bounds", bounds.status, list(bounds_faults(case, bounds))
