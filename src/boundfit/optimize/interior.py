"""Steps from a point that rounding leaves on the wrong side of a constraint to one just inside the set.

The descent is repeated on a model with smaller error bounds, and the margin grows until the check passes.
"""

from __future__ import annotations

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.algebra.interval import EPSILON, Interval
from boundfit.optimize.check import violation
from boundfit.optimize.control import Control
from boundfit.optimize.iterate import Iterate, with_functions
from boundfit.optimize.walk import Candidate, Walk
from boundfit.relax.active import ActiveSet
from boundfit.relax.model import Model
from boundfit.relax.objective import Minorants

_TRIES = 10  # margins, each twice the last or more
_WIDEST = 0.5  # margin, as a share of the error bounds
_COARSE = 0.05  # beyond this margin, a point with smaller parameters is likely to be the better one
_RESOLUTIONS = (1e-9, 1e-6, 1e-3)  # the rounding of such parameters, as a share of their coordinates' scale


def rounded(model: Model, point: Floats, box: Interval, scale: Floats | None = None) -> Floats:
    """The completed point, moved to where its linked parameters are floats: with `scale`, the closest."""
    if not len(links := model.links):
        return point
    chosen = ~model.in_exact_rows[links.coordinates]
    moved = links.rounded(point, box, chosen) if scale is None else links.closest(point, box, chosen, scale)
    return with_functions(model, moved)


def step_inside(
    model: Model,
    objective: Minorants,
    active: ActiveSet,
    box: Interval,
    start: Candidate,
    control: Control,
) -> Candidate | None:
    """A feasible point in the box that is nearly as good as `start`."""
    here = Iterate(model, start.point, start.verdicts, objective, active)
    scale, links = here.scales(box), model.links
    precision = 1e-9 * here.swing(scale)

    closest = rounded(model, start.point, box, scale)
    if (missed := violation(model, closest, start.verdicts)) is None:
        return Candidate(closest, start.verdicts)

    def descend(box: Interval, share: float, margins: Floats, reach: float) -> Candidate | None:
        point = start.point
        for _ in range(_TRIES):
            if not share <= _WIDEST or control.expired:
                break
            inner, verdicts = model.inset(share, margins), start.verdicts
            rows = ActiveSet.first(inner.blocks, inner.width).extended(
                inner.blocks, active.chosen, inner.width
            )
            declared = inner.box(verdicts)
            within = Interval(box.lo.clip(declared.lo, declared.hi), box.hi.clip(declared.lo, declared.hi))
            walk = Walk(inner, objective, rows, within, verdicts, precision, control)
            last = walk.run(point, max(reach, 30 * share) * scale[: model.shared])
            if walk.best is None and not margins.any():  # a margin of a few floats may be too fine to land on
                break
            point = last if walk.best is None else walk.best.point
            moved = _with_signals(
                model, active, Candidate(rounded(model, point, box, scale), verdicts), control
            )
            if (again := violation(model, moved.point, start.verdicts)) is None:
                return moved
            share = max(2 * share, share + again.share) if again.share else share
            margins = np.where(again.rows > 0, 4 * margins + again.rows, margins)
        return None

    attempts = [(box, missed.share, missed.rows, 1e-6)]
    for resolution in _RESOLUTIONS if len(links) else ():
        limit = np.full(model.size, np.inf)
        limit[links.parameters] = resolution / EPSILON * scale[links.coordinates]
        smaller = box.intersect(Interval(-limit, limit))
        if (smaller.lo <= smaller.hi).all() and not smaller.contains(start.point)[links.parameters].all():
            attempts.insert(len(attempts) - (missed.share > _COARSE), (smaller, 0.0, missed.rows, 1.0))
    return next(filter(None, (descend(*attempt) for attempt in attempts)), None)


def _with_signals(model: Model, active: ActiveSet, start: Candidate, control: Control) -> Candidate:
    """The point with local variables that make up for the rounding of its parameters, if any are found."""
    if not (len(model.links) and len(model.locals)):
        return start
    box, fixed = model.box(start.verdicts).copy(), np.flatnonzero(~model.defined[: model.shared])
    box.lo[fixed] = box.hi[fixed] = start.point[fixed]
    nothing = Minorants(model.width, np.zeros(0, dtype=np.int64))
    walk = Walk(model, nothing, active, box, start.verdicts, 0.0, control)
    walk.run(start.point, np.full(model.shared, np.inf))
    return walk.best or start
