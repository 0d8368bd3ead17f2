"""Linear estimators of a smooth function from the ranges of its derivatives, for scalars and for arrays."""

from collections.abc import Callable

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.compiled import address_of, call_address, call_derivative, kernel, leaf
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.rounding import TINY

Derivatives = Callable[[float, float, int], tuple[float, float]]
"""Maps `lo`, `hi` and an order from 0 to 3 to a range that holds that derivative. See `arith.elementary`."""
Estimators = Callable[[float, float], tuple[float, float, float]]
"""Maps `lo` and `hi` to a slope and bounds with low <= f(x) - slope * x <= high. NaN means unknown."""


@leaf
def smooth_estimators(derivatives: int, lo: float, hi: float) -> tuple[float, float, float]:
    """Return linear estimators from the `Derivatives` at this address. The caller charges eight roundings.

    With the chord's slope, g = f - slope * x is about equal at both ends. Between them it falls below the
    lesser by at most f'' r^2 / 2 where f'' > 0, and likewise rises. Where f'' has one sign, the tangent of g
    at the middle bounds that side too. The function's plain range is taken if that is narrower.
    """
    least, most = call_derivative(derivatives, lo, hi, 0)
    if not (most - least < np.inf and hi - lo < np.inf):
        return np.nan, np.nan, np.nan
    middle, radius = 0.5 * lo + 0.5 * hi, (0.5 * hi - 0.5 * lo) * (1 + EPSILON) + EPSILON * max(-lo, hi)
    first, last = call_derivative(derivatives, lo, lo, 0), call_derivative(derivatives, hi, hi, 0)
    rate, bend = call_derivative(derivatives, middle, middle, 1), call_derivative(derivatives, lo, hi, 2)
    narrow = not hi - lo > 1e-6 * max(-lo, hi) or not most - least > 1e-6 * max(-least, most)
    slope = 0.5 * rate[0] + 0.5 * rate[1] if narrow else (last[0] - first[0]) / (hi - lo)
    low = min(first[0] - slope * lo, last[0] - slope * hi) - 0.5 * max(bend[1], 0.0) * radius * radius
    high = max(first[1] - slope * lo, last[1] - slope * hi) - 0.5 * min(bend[0], 0.0) * radius * radius
    value, tilt = (
        call_derivative(derivatives, middle, middle, 0),
        max(rate[1] - slope, slope - rate[0]) * radius,
    )
    if bend[0] >= 0:
        low = max(low, value[0] - slope * middle - tilt)
    elif bend[1] <= 0:
        high = min(high, value[1] - slope * middle + tilt)
    if high - low < most - least or (narrow and high - low < np.inf):
        return slope, low, high
    return 0.0, least, most


@kernel
def _derivative_ranges(derivatives: int, order: int, lo: Floats, hi: Floats) -> None:
    for i in range(len(lo)):
        lo[i], hi[i] = call_derivative(derivatives, lo[i], hi[i], order)


def derivative_range(derivatives: Derivatives, x: Interval, order: int = 0) -> Interval:
    lo, hi = x.lo.flatten(), x.hi.flatten()
    _derivative_ranges(address_of(derivatives), order, lo, hi)
    return Interval(lo.reshape(x.shape), hi.reshape(x.shape))


@leaf
def estimate(estimators: int, derivatives: int, lo: float, hi: float) -> tuple[float, float, float]:
    """A function's own `Estimators`, or if that address is 0, those from its `Derivatives`."""
    return call_address(estimators, lo, hi) if estimators else smooth_estimators(derivatives, lo, hi)


@kernel
def linear_enclosures(estimators: int, derivatives: int, lo: Floats, hi: Floats) -> Floats:
    """For each range a slope, a low and a high, with their rounding charged. Unknown is 0, -inf and inf."""
    found = np.empty((3, len(lo)))
    for i in range(len(lo)):
        slope, low, high = estimate(estimators, derivatives, lo[i], hi[i])
        rounding = 12 * EPSILON * (abs(slope) * max(-lo[i], hi[i]) + abs(low) + abs(high)) + TINY
        known = rounding < np.inf
        found[0, i] = slope if known else 0.0
        found[1, i], found[2, i] = low - rounding if known else -np.inf, high + rounding if known else np.inf
    return found
