"""The exchange method (Blankenship and Falk, 1976) for the least worst case, min over x of J(x).

    repeat:  minimise the largest of the known cuts, over all x     -> a lower bound, and a decision
             ask the oracle for the worst case at that decision     -> an upper bound, and new cuts
    until the bounds meet.

Every cut lies below J, and the oracle's answer is proved, so both bounds hold whenever the loop stops.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.minmax.floor import near_zero
from boundfit.minmax.master import Master
from boundfit.minmax.oracle import Oracle
from boundfit.minmax.sublevel import close_in, first_decision, raise_lower_bound
from boundfit.program.program import Program
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate
from boundfit.search.outcomes import Optimum, Status

# The most rounds of the method, each a whole search of the master problem. More may close a gap that shrinks
# slowly.
_ROUNDS = 200


def exchange(
    outer: Program,
    size: int,
    oracle: Oracle,
    control: Control,
    *,
    floor: float | None = None,
    enough: float = 0.0,
    all_minimizers: bool = False,
    guess: Floats | None = None,
) -> Optimum:
    """Minimise the worst case over `outer`, whose first `size` variables are the decision.

    `floor` replaces the absolute gap that `minmax.floor` would allow at a value of 0. An absolute gap of
    `enough` counts as closed too.
    """
    unknown = Optimum(Status.LIMIT, oracle.least, math.inf, None)
    if control.overdue:
        return unknown
    with np.errstate(all="ignore"):
        master = Master(outer, size, oracle, control, floor, enough)
        if control.overdue:
            return unknown
        start = first_decision(master, guess)
        if isinstance(start, Optimum):
            return start
        _iterate(master, start)
        if master.lower == math.inf:
            return Optimum(Status.EMPTY, math.inf, math.inf, None)
        if not (master.closed or master.root.bounded):
            raise_lower_bound(master)
        return _outcome(master, all_minimizers)


def _iterate(master: Master, decision: Candidate | None) -> None:
    for _ in range(_ROUNDS):
        if master.closed:
            return
        search, box = master.search(decision), master.root.box
        tolerance = search.tolerance
        master.bound_below(search)
        if search.incumbent is None:
            return
        decision, value = search.incumbent, search.upper
        master.bound_above(decision)
        cut_off = master.search(decision).upper > value + 0.01 * master.tolerance(value)
        if master.control.expired or (master.closed and not cut_off):
            return
        decision = close_in(master, master.descend(master.search(decision)) if cut_off else decision)
        finer = master.tolerance(value) < 0.1 * tolerance or (master.root.box.rad < 0.1 * box.rad).any()
        if not (cut_off or finer):  # the next round would be the same
            return


def _outcome(master: Master, all_minimizers: bool) -> Optimum:
    lower, upper, floor = master.lower, master.upper, master.floor
    if master.incumbent is None:
        return Optimum(Status.LIMIT, lower, upper, None, rounding=master.rounding)
    if master.given_floor is None:
        floor = max(near_zero(lower, upper, floor), master.oracle_floor if master.oracle.least == 0 else 0.0)
    met = upper - lower <= max(master.control.gap * abs(upper), floor, master.enough) < math.inf
    others = master.other_minimizers(floor) if all_minimizers and met and master.root.bounded else []
    points = tuple(each.witness(master.presolved) for each in (master.incumbent, *others))
    status = Status.SOLVED if met else Status.LIMIT
    outcome = Optimum(status, min(lower, upper), upper, points[0], points, floor)
    return replace(outcome, rounding=not met and (master.rounding or master.closed), resolution=master.floor)
