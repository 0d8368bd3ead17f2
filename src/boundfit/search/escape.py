"""Evidence that a set is unbounded: checked points that lie ever further out. It is no proof."""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate, LocalSearch
from boundfit.search.root import Root

_LEAP, _LEAPS = 10.0, 7  # the last point lies this power of ten natural lengths away


def escape(root: Root, origin: Candidate, variable: int, sign: float, control: Control) -> Floats | None:
    """A direction in which points take `sign * variable` out in tenfold steps. It is no function value."""
    here, nothing, scale = origin, root.no_objective(), root.scales(origin)
    for leap in range(_LEAPS + 1):
        node, before = root.node.copy(), here
        node.lo[variable] = node.hi[variable] = origin.point[variable] + sign * scale[variable] * _LEAP**leap
        local, reach = LocalSearch(root.presolved, node, nothing, root.active), np.full(len(scale), np.inf)
        found = local.descend(before.point, reach, before.fixings, 0.0, control, floats=False)
        if found is None or control.expired or found.point[variable] != node.lo[variable]:
            return None
        here, root.active = found, local.active
    return _direction(root, here.point - before.point, scale)


def runaway(root: Root, origin: Candidate, end: Candidate, variable: int) -> Floats | None:
    """The direction of a descent, if it took the variable as far as `escape` would have."""
    move, scale = end.point - origin.point, root.scales(origin)
    return _direction(root, move, scale) if abs(move[variable]) > scale[variable] * _LEAP**_LEAPS else None


def _direction(root: Root, move: Floats, scale: Floats) -> Floats:
    """The part of a long move that has no bound, with 1 as its largest step."""
    move = move[: len(scale)]
    move = np.where(root.box.finite | (np.abs(move) < scale * _LEAP ** (_LEAPS // 2)), 0.0, move)
    return np.asarray(move / np.abs(move).max())
