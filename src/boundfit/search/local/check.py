"""The test that makes a point feasible: an enclosure of every residual, within `contractors.tolerance`.

Function values and products are worked out again from the program's own variables, in intervals, so a point
at which an expression may be undefined fails. Everything else that handles points only proposes them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.linearised import Jacobian
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.tolerance import FUNCTION_SHARE, NOISE_SHARE, tolerance
from boundfit.program.flat import enclose_rows
from boundfit.program.outliers import INLIER, Fixings


@dataclass(frozen=True, eq=False)
class Violation:
    """By how much a point may break the constraints, beyond their tolerance."""

    share: float  # the excess as a share of the error bounds; infinite if no margin would help
    rows: Floats  # the excess of each exact coupling row, in that row's units


def violation(presolved: PresolvedProgram, point: Floats, fixings: Fixings) -> Violation | None:
    """Return None if the point is feasible, and otherwise by how much it fails. No group may be unfixed.

    Feasible means that lower - tolerance <= each row's enclosure <= upper + tolerance.
    """
    box, values, count = presolved.box(fixings), presolved.enclose(point), presolved.count
    slack = FUNCTION_SHARE * values.mag  # a function value's box only repeats what the rows say
    within = (values.lo - slack <= box.hi) & (box.lo <= values.hi + slack)
    inside = np.where(presolved.defined, within, box.contains(point))
    if not (values.finite.all() and inside[presolved.free].all()):
        return Violation(np.inf, np.zeros(count))
    limits = presolved.limits(fixings)
    columns = Interval.concatenate([values[: presolved.width], Interval.of(1.0)])
    shares = [_beyond_bounds(presolved, point, box)]
    for block in presolved.blocks:
        rows, amounts = block.violations(columns)
        shares.append(amounts[fixings[block.groups[rows]] == INLIER])
    margins = np.zeros(count)
    if count or presolved.program.balls:
        jacobian, lower, upper = (
            Jacobian(presolved, limits, point),
            limits.lower[:count],
            limits.upper[:count],
        )
        least, most = enclose_rows(presolved.rows, count, values.lo, values.hi)
        excess, width = np.maximum(most - upper, lower - least), most - least
        noise_radius = jacobian.noise_radius()
        allowed = tolerance(noise_radius, jacobian.sizes, width, presolved.exact, lower == upper)
        missed = ~(excess <= allowed) & ~presolved.defining & ~presolved.linking
        margins = np.where(missed & presolved.exact, excess + width, 0.0)
        hopeless = missed & (lower == upper) & (presolved.exact | ~(width <= allowed))
        balls = jacobian.ball_excess(rounding=0)
        shares += [np.where(hopeless, np.inf, excess / noise_radius)[missed & ~presolved.exact | hopeless]]
        shares += [balls[~(balls <= NOISE_SHARE)]]
    share = float(np.nan_to_num(np.concatenate(shares), nan=np.inf, posinf=np.inf).max(initial=0.0))
    return Violation(share, margins) if share or margins.any() else None


def _beyond_bounds(presolved: PresolvedProgram, point: Floats, box: Interval) -> Floats:
    """Return the shares by which noisy values may exceed their error bounds, where that is too much.

    The box holds those bounds rounded outward, so one float spacing is added to each excess.
    """
    noisy = np.flatnonzero(presolved.noise_radius)
    room = np.minimum(point - box.lo, box.hi - point)[noisy]
    shares = (np.spacing(np.abs(point[noisy])) - room) / presolved.noise_radius[noisy]
    return np.asarray(shares[shares > NOISE_SHARE])
