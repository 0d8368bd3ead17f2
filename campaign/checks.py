"""What must be true of any answer to a problem whose true parameters are feasible."""

import math
from fractions import Fraction

import numpy as np

from campaign.exact import Range, UndefinedError, evaluate, powered, powered_norm
from campaign.feasibility import (
    SHARE,
    bounded_parameters,
    boxes,
    decides,
    may_fit,
    outside_prior,
    point_faults,
)


def status_faults(case, result):
    if result.status == "empty":
        yield "a feasible problem is called empty"
    if result.status == "unbounded":
        bounded = [*bounded_parameters(case)]
        yield from (
            f"{name} is bounded, yet is said to escape" for name in result.undetermined if name in bounded
        )
        if bounded == list(case.truth) and set(result.undetermined) <= set(bounded):
            yield "a bounded set is called unbounded"
    if result.status == "limit" and not result.notes:
        yield "nothing says what would help"


def range_faults(case, name, found, true, *, gap=None):
    """With a gap, the range is said to be solved."""
    (low, high), inner = found.outer, found.inner
    if not low <= true <= high:
        yield f"{name} = {float(true)} is outside {found.outer}"
    if inner[0] < low or inner[1] > high:
        yield f"{name}: the inner range {inner} leaves the outer one {found.outer}"
    if gap and not max(inner[0] - low, high - inner[1]) <= gap * (high - low) + _floor(case, name, found):
        yield f"{name} is called solved at {found.outer} and {inner}"
    for each in filter(None, (found.lowest, found.highest)):
        yield from point_faults(case, each)


def _floor(case, name, found):
    """A gap that leaves a single point. If the set may be one, the offset c shares its slopes' tolerance."""
    may_be_point = name == "c" and ("exact" in case.label or "at its bounds" in case.label)
    return 64 * math.ulp(max(map(abs, found.outer))) + case.units[name] * (
        1e-7 + 1e-9 * case.shift * may_be_point
    )


def bounds_faults(case, bounds, options):
    yield from status_faults(case, bounds)
    if bounds.status == "empty":
        return
    for name, value in case.truth.items():
        gap = options["gap"] if bounds.status == "solved" else None
        yield from range_faults(case, name, bounds[name], value, gap=gap)
    for name in bounded_parameters(case) if bounds.seconds < options["time_limit"] else ():
        if not np.isfinite(bounds[name].outer).all():
            yield f"{name} is bounded, yet its range is {bounds[name].outer}"


def function_faults(case, found, text):
    try:
        yield from range_faults(case, text, found, evaluate(text, case.truth).lo)
    except UndefinedError:
        return
    sizes = text.replace("-", "+")
    slack = (
        SHARE * Fraction(np.nan_to_num(found.inner[1] - found.inner[0]))
        + evaluate(sizes, case.units).hi / 10**12
    )
    for end, point in zip(found.inner, (found.lowest, found.highest), strict=True):
        if point is not None:
            size = evaluate(sizes, {name: abs(value) for name, value in point.parameters.items()})
            value = evaluate(text, point.parameters)
            if not value.wider(size.hi / 10**9 + slack) & Range.of(end):
                yield f"{text} is {float(value.lo)} at the point that is said to attain {end}"


def estimate_faults(case, result, within):
    yield from status_faults(case, result)
    if result.value.lower > result.value.upper:
        yield f"the lower bound {result.value.lower} is above the upper one {result.value.upper}"
    if result.estimate is not None and within != "anywhere":
        yield from (
            f"the estimate leaves the prior of {name}" for name in outside_prior(case, result.estimate)
        )
    if result.estimate is not None and within == "feasible" and not may_fit(case, result.estimate):
        yield f"no allowed noise makes the estimate {result.estimate} fit"


def _distance(left, right, norm):
    return powered_norm([abs(Fraction(left[name]) - Fraction(value)) for name, value in right.items()], norm)


def centre_faults(case, centre, bounds, norm):
    """The upper bound covers the truth and the points of `bounds`, and the lower bound allows the truth."""
    if centre.estimate is None or bounds.status == "empty":
        return
    if _distance(centre.estimate, case.truth, norm) > powered(centre.value.upper, norm):
        yield f"the truth is further from the centre than {centre.value.upper}"
    size = max(map(abs, centre.estimate.values()))
    slack = centre.value.upper * (1 + 1e-5) + centre.value.floor + 1e-12 * size
    for point in (
        point for each in bounds.parameters.values() for point in (each.lowest, each.highest) if point
    ):
        if _distance(centre.estimate, point.parameters, norm) > powered(slack, norm):
            yield f"{point.parameters} is feasible, and further than {centre.value.upper} from the centre"
    outer = {name: bounds[name].outer for name in case.truth}
    if np.isfinite(list(outer.values())).all():
        reach = [abs(Range(*map(Fraction, outer[name])) - value).hi for name, value in case.truth.items()]
        if powered(centre.value.lower * (1 - 1e-5) - centre.value.floor - 1e-12 * size, norm) > powered_norm(
            reach, norm
        ):
            yield f"the truth is a better centre than the lower bound {centre.value.lower} allows"


def noise_faults(case, noise):
    yield from status_faults(case, noise)
    if noise.value.lower > 1:
        yield f"the true parameters need less noise than {noise.value.lower}"
    if noise.estimate is not None and not may_fit(case, noise.estimate, Fraction(noise.value.upper)):
        yield f"the estimate {noise.estimate} needs more noise than {noise.value.upper}"


def _regression_errors(case, parameters, signals):
    recorded = case.keywords["data"]["y"]
    return [abs(evaluate(case.right_side, parameters, **signals, t=t) - recorded[t]) for t in case.times]


def attained_error(case, parameters, norm, random):
    """The largest regression error, as `powered_norm`, at the true signals and some corners of the noise."""
    ranges, cases = (
        boxes(case),
        [{name: list(map(Range.of, values)) for name, values in case.signals.items()}],
    )
    for _ in range(4):
        corner = {
            name: [Range.of(each.hi if random.random() < 0.5 else each.lo) for each in values]
            for name, values in ranges.items()
        }
        cases.append(corner | ({"y": cases[0]["y"]} if "l2" in case.label else {}))
    return max(
        powered_norm([each.lo for each in _regression_errors(case, parameters, c)], norm) for c in cases
    )


def fit_faults(case, fit, norm, random):
    try:
        if fit.estimate is not None and attained_error(case, fit.estimate, norm, random) > powered(
            fit.value.upper, norm
        ):
            yield f"some allowed noise gives {fit.estimate} a larger error than {fit.value.upper}"
    except UndefinedError:
        yield f"the model is not defined at the estimate {fit.estimate}"
    ceiling = powered_norm(
        [each.hi for each in _regression_errors(case, case.truth, boxes(case, share=SHARE))], norm
    )
    if fit.status != "empty" and powered(fit.value.lower, norm) > ceiling:
        yield f"the truth has a smaller worst case than the lower bound {fit.value.lower}"


def polynomial_at(result, point):
    """The value polynomial at a point of its box, or None at any other."""
    polynomial = result.value_polynomial
    if polynomial is None or not all(
        low <= point[name] <= high for name, (low, high) in polynomial.box.items()
    ):
        return None
    terms = polynomial.polynomial.terms.items()
    return sum(
        value * math.prod(Fraction(point[s.name]) ** power for s, power in term) for term, value in terms
    )


def two_stage_faults(case, result, norm, random):
    for point in filter(None, (case.truth, result.estimate)):
        if (value := polynomial_at(result, point)) is not None:
            centre = result.criterion == "center"
            worst = (
                _distance(point, case.truth, norm) if centre else attained_error(case, point, norm, random)
            )
            own = 1 if norm == math.inf else norm
            if value < 0 or value**own < worst**result.value_polynomial.power:
                yield f"the value polynomial is {float(value)} at {point}, below the worst case"


def band_faults(case, band, options, skipped=0):
    yield from status_faults(case, band)
    for t, (low, true, high) in enumerate(zip(band.lower, case.signals["y"], band.upper, strict=False)):
        if float(low) > true or float(high) < true:
            yield f"the true output {float(true)} at sample {t} is outside {(low, high)}"
    bounded = bounded_parameters(case) == list(case.truth) and band.seconds < options["time_limit"]
    if bounded and not np.isfinite((band.upper - band.lower)[case.lag + skipped :]).all():
        yield "the set is bounded, yet the band is not finite"


def membership_faults(case, point, answer):
    inside = not outside_prior(case, point)
    if answer is True and not (inside and may_fit(case, point)):
        yield f"{point} is called feasible"
    if (
        answer is False
        and inside
        and (point == case.truth or decides(case))
        and may_fit(case, point, share=0)
    ):
        yield f"{point} is called infeasible"
