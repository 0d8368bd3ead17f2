"""A box around the solutions of an overdetermined interval system (Rohn, "Enclosing solutions", 1996).

For any matrix C and point m, a solution x of A x = b has x - m = C (b - A m) + (I - C A) (x - m). So with
v >= |C (b - A m)| and E >= |I - C A|, any u > v + E u has |x - m| <= u. C and m are those of least squares.
"""

import numpy as np

from boundfit.arith.interval import EPSILON, Interval


def enclose_solutions(matrix: Interval, sides: Interval) -> Interval | None:
    """Return a box around all solutions of `matrix @ x = sides`, or None if none can be proved.

    For rounding, a sum of n products is charged n eps times the sum of their sizes.
    """
    (count, width), middle = matrix.shape, matrix.mid
    if count < width:
        return None
    rounding, units = (count + width + 4) * EPSILON, np.abs(middle).max(axis=0) + 1e-300
    widths = sides.rad + 1e-9 * sides.mag
    weights = 1 / np.where(widths > 0, widths, widths.max() or 1.0)
    weights /= weights.max()
    try:
        inverse = np.linalg.pinv(middle / units * weights[:, None]) * weights / units[:, None]
        point, sizes = inverse @ sides.mid, np.abs(inverse)
        spread = matrix.rad + rounding * matrix.mag
        errors = (
            np.abs(sides.mid - middle @ point) + sides.rad + spread @ np.abs(point) + rounding * sides.mag
        )
        first = sizes @ (errors + 1e-300) + 1e-300
        growth = np.abs(np.eye(width) - inverse @ middle) + sizes @ spread
        radius = (
            np.linalg.solve(np.eye(width) - 1.01 * growth * first / first[:, None], np.full(width, 1.01))
            * first
        )
    except np.linalg.LinAlgError:
        return None
    if not ((radius > 0) & ((first + growth @ radius) * (1 + 3 * rounding) < radius)).all():
        return None
    return Interval.between(-radius, radius) + Interval.of(point)
