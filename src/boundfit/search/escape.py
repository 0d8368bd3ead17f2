"""Evidence that a set is unbounded: checked points that lie ever further out. It is no proof."""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate
from boundfit.search.root import Root

_LEAP = 10.0  # each point lies this many times as far out as the one before
# The last point lies _LEAP ** _LEAPS times the variable's scale from the first. More leaps are better
# evidence, until rounding makes the check of a point fail.
_LEAPS = 7


def escape(
    root: Root, origin: Candidate, end: Candidate, variable: int, sign: float, control: Control
) -> Floats | None:
    """Return a direction in which checked points take `sign * variable` far out, or None if none is found.

    The direction is scaled so that its largest entry has size 1. The variable is fixed ever further from
    `origin`, in tenfold steps, and a feasible point is sought each time. A variable that is a function's
    value cannot be fixed. It counts as escaping if the point `end`, from an earlier descent, lies as far out.
    """
    scale, before = root.scales(origin), origin
    if not root.presolved.defined[variable]:
        end = origin
        for leap in range(_LEAPS + 1):
            part, before = root.copy(), end
            value = origin.point[variable] + sign * scale[variable] * _LEAP**leap
            part.node.lo[variable] = part.node.hi[variable] = value
            local, radius = part.local_search(), np.full(len(scale), np.inf)
            found = local.descend(before.point, radius, before.fixings, 0.0, control, floats=False)
            if found is None or control.expired or found.point[variable] != value:
                return None
            end, root.active = found, local.active
    elif not abs(end.point[variable] - origin.point[variable]) > scale[variable] * _LEAP**_LEAPS:
        return None
    move = (end.point - before.point)[: len(scale)]
    move = np.where(root.box.finite | (np.abs(move) < scale * _LEAP ** (_LEAPS // 2)), 0.0, move)
    return np.asarray(move / np.abs(move).max())
