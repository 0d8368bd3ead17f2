"""When a point counts as satisfying a row.

A row's *noise radius* is how far its error bounds let it move, and its *size* the sum of its terms' absolute
values. A row is *exact* if no error bound enters it. Only an exact row's tolerance grows with its size, since
no float need meet it. Larger shares accept more points, each further outside the set.
"""

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.arith.interval import EPSILON, Interval

NOISE_SHARE = 1e-8
"""A row with noise may be missed by this share of its noise radius, or of its size if that is less."""
ROUNDED_SHARE = 1e-6
"""An equation with noise may also be missed by its rounding, up to this share of its noise radius."""
EXACT_SHARE = 64 * EPSILON
"""An exact row may be missed by this share of its size."""
FUNCTION_SHARE = 1e-9
"""An exact row may also be missed by twice its enclosure's width, up to this share of its size.

Function values are what widens an enclosure.
"""


def tolerance(noise_radius: Floats, size: Floats, width: Floats, exact: Bools, equation: Bools) -> Floats:
    """How far each row's enclosure, of this `width`, may extend beyond its range."""
    rounding = np.minimum(EXACT_SHARE * size + 2 * width, ROUNDED_SHARE * noise_radius)
    return np.where(
        exact,
        EXACT_SHARE * size + np.minimum(2 * width, FUNCTION_SHARE * size),
        np.maximum(NOISE_SHARE * np.minimum(noise_radius, size), np.where(equation, rounding, 0.0)),
    )


def stopping_tolerance(noise_radius: Floats, size: Floats, exact: Bools) -> Floats:
    """The residual, in plain floating point, that a local search cannot be expected to reduce.

    It makes no point feasible: `tolerance` decides that.
    """
    rounding = 0.5 * EXACT_SHARE * size
    noise = 0.999 * NOISE_SHARE * np.minimum(noise_radius, size)
    return np.where(exact, rounding, noise + np.minimum(rounding, 0.1 * noise_radius))


def half_width(lower: Floats, upper: Floats) -> Floats:
    """Half of each range, and 0 for one that is open at an end."""
    width = upper - lower
    return np.where(np.isfinite(width), 0.5 * width, 0.0)


def inset(ranges: Interval, margins: Floats) -> Interval:
    """Return the ranges narrowed by the margins at each end, but to no less than a point."""
    lo = np.minimum(ranges.lo + margins, np.where(ranges.finite, ranges.mid, np.inf))
    return Interval(lo, np.maximum(ranges.hi - margins, np.where(ranges.finite, ranges.mid, -np.inf)))
