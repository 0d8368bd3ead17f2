"""Where the outliers of a `Bilinear` equation may be. A *hole* is the first and the last time of one outlier.

The outliers are in rising order of time, and all of them are used: an outlier may also keep its bound.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.program.tape import Bilinear

# An edge is split, and no hole, if one point of the simplex needs this factor on the noise. A smaller one
# splits edges for longer near the models that fit only because the holes are wide.
_RULED_OUT = 1.01
# A hole is split first if one of its halves needs this many times the noise. That half is soon ruled out, and
# the simplex's work is hardly repeated. A smaller one repeats it more, and a larger one keeps holes wide.
_SPIKE = 1.2


def first_holes(equation: Bilinear) -> Ints:
    times = np.flatnonzero(equation.doubtful)
    count = min(equation.outliers, len(times))
    return np.column_stack([times[:count], times[len(times) - count :]])


def narrower(holes: Ints, need: Callable[[Ints], float] | None) -> list[Ints]:
    """The two halves of the hole that is best to split, or nothing if an edge of the simplex is better.

    `need` estimates the factor on the noise that the simplex's best point needs, with some holes. If that
    point fits, no split of an edge can rule it out. The hole is then the one whose halves need most.
    """
    wide = sorted(np.flatnonzero(holes[:, 1] > holes[:, 0]).tolist(), key=lambda k: holes[k, 0] - holes[k, 1])
    options = [_halves(holes, k) for k in wide]
    if need is None or not options:
        return options[0] if options else []
    now, needs = need(holes), np.array([[need(half) for half in halves] for halves in options])
    if needs.max() > _SPIKE * max(now, 1.0):
        return options[int(needs.max(axis=1).argmax())]
    return [] if now > _RULED_OUT else options[int((needs > _RULED_OUT).sum(axis=1).argmax())]


def _halves(holes: Ints, k: int) -> list[Ints]:
    """Each hole starts after the start of the one before it, and ends before the end of the next."""
    early, late, places = holes.copy(), holes.copy(), np.arange(len(holes))
    early[k, 1] = holes[k].sum() // 2
    late[k, 0] = early[k, 1] + 1
    early[:, 1] = np.minimum.accumulate((early[:, 1] - places)[::-1])[::-1] + places
    late[:, 0] = np.maximum.accumulate(late[:, 0] - places) + places
    return [early, late]
