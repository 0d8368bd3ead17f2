"""Equality constraints at the points of a tape: Newton's method to meet them, and the test that they are met.

No float need meet an equation, so the test has the tolerance of an exact row in `contractors.tolerance`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON
from boundfit.arith.taylor import CENTRE, HIGH, LOW
from boundfit.contractors.tolerance import EXACT_SHARE, FUNCTION_SHARE
from boundfit.program.tape import Tape

_NEWTON_STEPS = 8  # at most, each one simulation. More reach the equations from further away.
_CANCELLED = 1e-9  # a coordinate that a step leaves below this share of the step's length is set to 0
_UNDERFLOW = 1e-280  # the width of an enclosure whose terms are all 0


def meets_equations(tape: Tape, out: Floats) -> bool:
    """Whether each residual's enclosure, among the forms `out` of a point, holds 0 and is narrow.

    That it holds 0 keeps the miss within the rounding of the terms, even if they have a large offset.
    """
    for residual, terms in tape.equations:
        low, high, size = out[residual, LOW], out[residual, HIGH], np.abs(out[terms, CENTRE]).sum()
        if not (low <= 0 <= high and max(-low, high) <= (EXACT_SHARE + FUNCTION_SHARE) * size + _UNDERFLOW):
            return False
    return True


def onto_equations(
    tape: Tape, point: Floats, axes: Floats, tangent: Callable[[Floats, Floats], tuple[Floats, Floats]]
) -> Floats:
    """A point of the box that meets the equations, if steps of least length along the `axes` reach one.

    A coordinate that a step takes out of the box is put on its face, and held there.
    """
    residuals, held = [each.residual for each in tape.equations], np.zeros(len(point), dtype=np.bool_)
    for _ in range(_NEWTON_STEPS):
        values, slopes = tangent(point, axes)
        sizes = np.array([np.abs(values[each.terms]).sum() for each in tape.equations])
        matrix, misses = np.vstack([slopes[residuals], axes[held]]), values[residuals]
        if (np.abs(misses) <= EPSILON * sizes).all() or not np.isfinite(matrix.sum() + misses.sum()):
            break
        scales = np.where(matrix.any(axis=1), np.abs(matrix).max(axis=1), 1.0)
        targets = np.append(-misses, np.zeros(np.count_nonzero(held))) / scales
        move = np.linalg.lstsq(matrix / scales[:, None], targets, rcond=None)[0]
        moved = np.where(held, point, point + axes @ move)
        moved[np.abs(moved) < _CANCELLED * np.abs(axes).sum(axis=1) * np.abs(move).max()] = 0.0
        point = moved.clip(tape.box.lo, tape.box.hi)
        held |= point != moved
    return point
