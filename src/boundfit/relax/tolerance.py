"""When a point counts as satisfying a row."""

import numpy as np

from boundfit.algebra.arrays import Floats

NOISE_SHARE = 1e-8
"""A row may be missed by this share of the play that its range and local variables give it ..."""
ROUNDING_SHARE = 1e-13
"""... plus this share of the sum of its terms' sizes."""


def allowance(play: Floats, size: Floats) -> Floats:
    """By how much each row may be missed."""
    return np.asarray(NOISE_SHARE * np.minimum(play, size) + ROUNDING_SHARE * size)


def half_width(lower: Floats, upper: Floats) -> Floats:
    """Half of each range, and 0 for one that is open at an end."""
    width = upper - lower
    return np.where(np.isfinite(width), 0.5 * width, 0.0)
