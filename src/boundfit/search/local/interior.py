"""Steps from a point that rounding leaves on the wrong side of a constraint to one just inside the set.

The descent is repeated on a model with smaller error bounds, and the margin grows until the check passes.
"""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval
from boundfit.contractors.active import ActiveSet
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.search.control import Control
from boundfit.search.local.check import violation
from boundfit.search.local.iterate import Iterate, with_functions
from boundfit.search.local.walk import Candidate, Walk

_TRIES = 10  # margins, each twice the last or more
_WIDEST = 0.5  # margin, as a share of the error bounds
_COARSE = 0.05  # beyond this margin, a point with smaller parameters is likely to be the better one
_RESOLUTIONS = (1e-9, 1e-6, 1e-3)  # the rounding of such parameters, as a share of their coordinates' scale


def rounded(presolved: PresolvedProgram, point: Floats, box: Interval, scale: Floats | None = None) -> Floats:
    """The completed point, moved to where its linked parameters are floats: with `scale`, the closest."""
    if not len(links := presolved.links):
        return point
    chosen = ~presolved.in_exact_rows[links.coordinates]
    moved = links.rounded(point, box, chosen) if scale is None else links.closest(point, box, chosen, scale)
    return with_functions(presolved, moved)


def step_inside(
    presolved: PresolvedProgram,
    objective: Minorants,
    active: ActiveSet,
    box: Interval,
    start: Candidate,
    control: Control,
) -> Candidate | None:
    """A feasible point in the box that is nearly as good as `start`."""
    here = Iterate(presolved, start.point, start.fixings, objective, active)
    scale, links = here.scales(box), presolved.links
    precision = 1e-9 * here.swing(scale)

    closest = rounded(presolved, start.point, box, scale)
    if (missed := violation(presolved, closest, start.fixings)) is None:
        return Candidate(closest, start.fixings)

    def descend(box: Interval, share: float, margins: Floats, reach: float) -> Candidate | None:
        point = start.point
        for _ in range(_TRIES):
            if not share <= _WIDEST or control.expired:
                break
            inner, fixings = presolved.inset(share, margins), start.fixings
            rows = ActiveSet.first(inner.blocks, inner.width).extended(
                inner.blocks, active.chosen, inner.width
            )
            declared = inner.box(fixings)
            within = Interval(box.lo.clip(declared.lo, declared.hi), box.hi.clip(declared.lo, declared.hi))
            walk = Walk(inner, objective, rows, within, fixings, precision, control)
            last = walk.run(point, max(reach, 30 * share) * scale[: presolved.shared])
            if (
                walk.incumbent is None and not margins.any()
            ):  # a margin of a few floats may be too fine to land on
                break
            point = last if walk.incumbent is None else walk.incumbent.point
            moved = _with_signals(
                presolved, active, Candidate(rounded(presolved, point, box, scale), fixings), control
            )
            if (again := violation(presolved, moved.point, start.fixings)) is None:
                return moved
            share = max(2 * share, share + again.share) if again.share else share
            margins = np.where(again.rows > 0, 4 * margins + again.rows, margins)
        return None

    attempts = [(box, missed.share, missed.rows, 1e-6)]
    for resolution in _RESOLUTIONS if len(links) else ():
        limit = np.full(presolved.size, np.inf)
        limit[links.parameters] = resolution / EPSILON * scale[links.coordinates]
        smaller = box.intersect(Interval(-limit, limit))
        if (smaller.lo <= smaller.hi).all() and not smaller.contains(start.point)[links.parameters].all():
            attempts.insert(len(attempts) - (missed.share > _COARSE), (smaller, 0.0, missed.rows, 1.0))
    return next(filter(None, (descend(*attempt) for attempt in attempts)), None)


def _with_signals(
    presolved: PresolvedProgram, active: ActiveSet, start: Candidate, control: Control
) -> Candidate:
    """The point with local variables that make up for the rounding of its parameters, if any are found."""
    if not (len(presolved.links) and len(presolved.locals)):
        return start
    box, fixed = presolved.box(start.fixings).copy(), np.flatnonzero(~presolved.defined[: presolved.shared])
    box.lo[fixed] = box.hi[fixed] = start.point[fixed]
    nothing = Minorants(presolved.width, np.zeros(0, dtype=np.int64))
    walk = Walk(presolved, nothing, active, box, start.fixings, 0.0, control)
    walk.run(start.point, np.full(presolved.shared, np.inf))
    return walk.incumbent or start
