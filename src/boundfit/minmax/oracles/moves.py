"""Turns a move that is feasible to a tolerance into a box that holds a feasible one."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.program.definitions import Completion, definitions
from boundfit.program.program import MinMax, Program
from boundfit.search.control import Control
from boundfit.search.outcomes import Status

_PATIENCE = 2.0  # seconds


def briefly(control: Control) -> Control:
    """For a quiet search whose outcome helps, but is not needed."""
    return replace(control, deadline=min(control.deadline, time.monotonic() + _PATIENCE), progress=None)


def hull(program: Program, control: Control) -> Interval:
    """A box that holds the set's shared variables, after a short search."""
    from boundfit.search.ranges import ranges

    found = ranges(program, replace(briefly(control), gap=0.1), range(program.shared))
    return program.box[: program.shared] if found.status is Status.EMPTY else found.outer


def enclose_move(program: Program, point: Floats) -> Interval | None:
    """A box near the point that holds a point of the program, which has no local variables.

    Function values are worked out anew. None if there is no proof.
    """
    completion = Completion(definitions(program))
    box = completion.enclose(point)
    rows = ((c.batch.enclose(box), c.range) for c in program.constraints if c.defines is None)
    if all((sides.contains(values.lo) & sides.contains(values.hi)).all() for values, sides in rows):
        return box
    from boundfit.minmax.dependent.decision_rules import Policies

    nothing = Interval.of(np.zeros(0))
    policies = Policies(MinMax(Program((), nothing), program, 0, ()), nothing, point)
    near = policies.enclose(point[policies.evaluate.free])
    if near is None:
        return None
    box.lo[policies.evaluate.free], box.hi[policies.evaluate.free] = near.lo, near.hi
    return completion.enclose(box)
