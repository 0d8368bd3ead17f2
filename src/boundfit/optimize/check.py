"""The test that makes a point feasible: an enclosure of every residual, within `relax.tolerance`.

Function values and products are worked out again from the program's own variables, in intervals, so a point
at which an expression may be undefined fails. Everything else that handles points only proposes them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.algebra.interval import Interval
from boundfit.relax.evaluation import enclose_rows
from boundfit.relax.linearised import Jacobian
from boundfit.relax.model import Model
from boundfit.relax.tolerance import FUNCTION_SHARE, NOISE_SHARE, tolerance
from boundfit.relax.waivers import KEPT, Verdicts


@dataclass(frozen=True, eq=False)
class Violation:
    """By how much a point may break the constraints, beyond their tolerance."""

    share: float  # of the error bounds; infinite if no margin would help
    rows: Floats  # for each row of the chain that is exact, in its own units


def violation(model: Model, point: Floats, verdicts: Verdicts) -> Violation | None:
    """None if the completed point is feasible with these settled verdicts."""
    box, values, count = model.box(verdicts), model.enclose(point), model.count
    slack = FUNCTION_SHARE * values.mag  # a function value's box only repeats what the rows say
    within = (values.lo - slack <= box.hi) & (box.lo <= values.hi + slack)
    inside = np.where(model.defined, within, box.contains(point))
    if not (values.finite.all() and inside[model.free].all()):
        return Violation(np.inf, np.zeros(count))
    limits, columns = model.limits(verdicts), Interval.concatenate([values[: model.width], Interval.of(1.0)])
    shares = [_beyond_bounds(model, point, box)]
    for block in model.blocks:
        rows, amounts = block.violations(columns)
        shares.append(amounts[verdicts[block.groups[rows]] == KEPT])
    margins = np.zeros(count)
    if count or model.program.balls:
        jacobian, lower, upper = Jacobian(model, limits, point), limits.lower[:count], limits.upper[:count]
        least, most = enclose_rows(model.rows, count, values.lo, values.hi)
        excess, width, play = np.maximum(most - upper, lower - least), most - least, jacobian.play()
        allowed = tolerance(play, jacobian.sizes, width, model.exact, lower == upper)
        missed = ~(excess <= allowed) & ~model.defining[:count] & ~model.linking
        margins = np.where(missed & model.exact, excess + width, 0.0)
        hopeless = missed & (lower == upper) & (model.exact | ~(width <= allowed))
        balls = jacobian.ball_excess(rounding=0)
        shares += [np.where(hopeless, np.inf, excess / play)[missed & ~model.exact | hopeless]]
        shares += [balls[~(balls <= NOISE_SHARE)]]
    share = float(np.nan_to_num(np.concatenate(shares), nan=np.inf, posinf=np.inf).max(initial=0.0))
    return Violation(share, margins) if share or margins.any() else None


def _beyond_bounds(model: Model, point: Floats, box: Interval) -> Floats:
    """The share by which each noisy value may pass its error bound, which the box holds rounded outward."""
    noisy = np.flatnonzero(model.play)
    room = np.minimum(point - box.lo, box.hi - point)[noisy]
    shares = (np.spacing(np.abs(point[noisy])) - room) / model.play[noisy]
    return np.asarray(shares[shares > NOISE_SHARE])
