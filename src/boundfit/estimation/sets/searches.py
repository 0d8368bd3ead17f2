"""Runs `search.maxima` for an enclosure. Both engines do so, on the set itself or on a polytope around it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.program.tape import Tape
from boundfit.search.control import Control
from boundfit.search.maxima import Maxima

FAIR_GAP = 0.1
"""A band within this gap is good enough for most uses, and closing it further can take very long."""
FAIR_EFFORT = 2.0
"""The work after which a band with a fair gap is returned: see `Maxima.effort`."""
MOST_EFFORT = 40.0
"""The work after which any band is returned."""
_SLICE = 0.25  # the work between two looks at the gap
_IF_INFINITE = 7  # a band that is still infinite gets this many times the work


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
    """Search until the gap is met, or for the `most` work, or for `if_fair` once the gap is fair."""
    control = maxima.control
    while not (maxima.finished or control.expired):
        maxima.run(_SLICE, "covering the feasible set")
        gap = replace(shape, outer=maxima.outer, inner=maxima.inner).gap
        enough = min(if_fair, most) if gap <= FAIR_GAP else most if gap < np.inf else _IF_INFINITE * most
        if maxima.effort >= min(enough, MOST_EFFORT) * control.effort:
            break
    maxima.polish()
    return replace(shape, outer=maxima.outer, inner=maxima.inner)
