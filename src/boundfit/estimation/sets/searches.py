"""Runs `search.maxima` for an enclosure. Both engines do so, on the set itself or on a polytope around it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.program.tape import Tape
from boundfit.search.control import Control, share
from boundfit.search.maxima import Maxima

FAIR_GAP = 0.1
"""A band within this gap is good enough for most uses, and closing it further can take very long."""
FAIR_EFFORT = 2.0
"""The work after which a band with a fair gap is returned: see `Maxima.effort`."""
MOST_EFFORT = 40.0
"""The work after which any band is returned."""
_SLICE = 0.25  # the work between two looks at the gap
_IF_INFINITE = 7  # a band that is still infinite gets this many times the work
# After this share of the time that is left under a time limit, a band is polished if its median gap is below
# _WORTH_POLISHING. A looser band gains more from further splits.
_SEARCH_SHARE, _WORTH_POLISHING = 0.7, 0.4


def enclosing(
    tape: Tape, outputs: Ints, shape: Enclosure, gap: float, control: Control, contracted: int | None = None
) -> Maxima:
    """The search for the ends of `shape`. There is an output for each of its places, or for each end."""
    return Maxima(
        tape,
        np.resize(outputs, len(shape.outer)),
        shape.signs,
        lambda inner: shape.tolerances(inner, gap),
        control,
        contracted=contracted,
    )


def run_band(maxima: Maxima, shape: Enclosure, most: float, if_fair: float = FAIR_EFFORT) -> Enclosure:
    """Search until the gap is met, or for the `most` work, or for `if_fair` once the gap is fair.

    The search tightens a few rows at a time, which leaves notches. `Maxima.polish` evens them out.
    """
    control, search = maxima.control, share(maxima.control, _SEARCH_SHARE)
    while not (maxima.finished or control.expired):
        maxima.run(_SLICE, "covering the feasible set")
        gaps = replace(shape, outer=maxima.outer, inner=maxima.inner).gaps
        gap = gaps.max(initial=0.0)
        enough = min(if_fair, most) if gap <= FAIR_GAP else most if gap < np.inf else _IF_INFINITE * most
        if gap <= control.gap:
            return replace(shape, outer=maxima.outer, inner=maxima.inner)
        if maxima.effort >= min(enough, MOST_EFFORT) * control.effort:
            break
        if search.expired and np.median(gaps) < _WORTH_POLISHING:
            maxima.polish()
            search = share(control, _SEARCH_SHARE)
    maxima.polish()
    return replace(shape, outer=maxima.outer, inner=maxima.inner)
