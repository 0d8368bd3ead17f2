"""What is known, in one part of a search, about which groups are outliers."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from boundfit.arith.arrays import Bools
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.program.program import Program

UNFIXED, INLIER, OUTLIER = 0, 1, 2

Fixings = NDArray[np.int8]
"""UNFIXED, INLIER or OUTLIER for each group. An extra last entry, always INLIER, serves index -1."""


def no_fixings(program: Program) -> Fixings:
    outliers = program.outliers
    fixings = np.full(1 if outliers is None else outliers.count + 1, INLIER, dtype=np.int8)
    if outliers is not None and outliers.budget:
        fixings[:-1] = UNFIXED
    return fixings


def surely_holding(program: Program) -> Program:
    """Return the program without the bounds and constraints that an outlier could switch off."""
    outliers = program.outliers
    if outliers is None or not outliers.budget:
        return program
    free = outliers.groups >= 0
    box = Interval(np.where(free, -np.inf, program.box.lo), np.where(free, np.inf, program.box.hi))
    constraints = tuple(constraint for constraint in program.constraints if constraint.groups is None)
    return replace(program, box=box, constraints=constraints, balls=(), outliers=None)


def relying_on(program: Program, inliers: Bools) -> Program:
    """Keep the bounds of the `inliers` groups and drop those of the others.

    The program must have no balls.
    """
    if (outliers := program.outliers) is None:
        return program
    kept = np.append(inliers, True)
    rows = (
        each
        if each.groups is None
        else replace(each, range=each.range.where(kept[each.groups], EVERYTHING), groups=None)
        for each in program.constraints
    )
    box = program.box.where(kept[outliers.groups], EVERYTHING)
    return replace(program, box=box, constraints=tuple(rows), outliers=None)


def spare_outliers(program: Program, fixings: Fixings) -> int:
    """How many of the unfixed groups may still be outliers."""
    if program.outliers is None:
        return 0
    return min(program.outliers.budget - int((fixings == OUTLIER).sum()), int((fixings == UNFIXED).sum()))


def settled(fixings: Fixings) -> Fixings:
    """A copy with every unfixed group an inlier."""
    return np.where(fixings == UNFIXED, np.int8(INLIER), fixings)
