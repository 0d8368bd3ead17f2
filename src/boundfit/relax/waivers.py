"""What is known, in one part of a search, about which groups are waived."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from boundfit.algebra.interval import Interval
from boundfit.algebra.program import Program

OPEN, KEPT, WAIVED = 0, 1, 2

Verdicts = NDArray[np.int8]
"""One of OPEN, KEPT and WAIVED for each group, and a last entry, always KEPT, that index -1 reaches."""


def no_verdicts(program: Program) -> Verdicts:
    waivers = program.waivers
    verdicts = np.full(1 if waivers is None else waivers.count + 1, KEPT, dtype=np.int8)
    if waivers is not None and waivers.budget:
        verdicts[:-1] = OPEN
    return verdicts


def surely_holding(program: Program) -> Program:
    """The program without anything that a waiver could lift."""
    waivers = program.waivers
    if waivers is None or not waivers.budget:
        return program
    free = waivers.groups >= 0
    box = Interval(np.where(free, -np.inf, program.box.lo), np.where(free, np.inf, program.box.hi))
    constraints = tuple(constraint for constraint in program.constraints if constraint.groups is None)
    return replace(program, box=box, constraints=constraints, balls=(), waivers=None)


def spare_waivers(program: Program, verdicts: Verdicts) -> int:
    """How many of the open groups may still be waived."""
    if program.waivers is None:
        return 0
    return min(program.waivers.budget - int((verdicts == WAIVED).sum()), int((verdicts == OPEN).sum()))


def settled(verdicts: Verdicts) -> Verdicts:
    """A copy with every open group kept."""
    return np.where(verdicts == OPEN, np.int8(KEPT), verdicts)
