"""What the solvers return."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Self

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval


class Status(StrEnum):
    """How a computation ended."""

    SOLVED = "solved"
    """The gap is met."""
    LIMIT = "limit"
    """The bounds hold, but time, the relaxation order or the precision ran out first."""
    EMPTY = "empty"
    """Proved infeasible."""
    UNBOUNDED = "unbounded"
    """Feasible points go on without end."""


@dataclass(frozen=True, eq=False)
class Witness:
    """A point that was checked on the original constraints."""

    point: Floats  # every variable of the program
    excluded: tuple[int, ...] = ()  # the groups that are its outliers


@dataclass(frozen=True, eq=False)
class Ranges:
    """The range of some shared variables over a program."""

    status: Status
    outer: Interval  # proved to hold every feasible value; meaningless if empty
    lowest: tuple[Witness | None, ...]  # for each variable, the feasible point with its least known value
    highest: tuple[Witness | None, ...]
    direction: Floats | None = None  # if unbounded: a direction of escape in the shared variables
    rounding: bool = False  # whether the precision of floats kept the gap open


@dataclass(frozen=True, eq=False)
class Optimum:
    """Two-sided bounds on a minimum or a min-max value. An unknown bound is infinite."""

    status: Status
    lower: float  # no feasible decision does better
    upper: float  # proved bound on the (worst-case) objective at `incumbent`
    incumbent: Witness | None  # a point of the (outer) program
    minimizers: tuple[Witness, ...] = ()  # the distinct global minimisers found, `incumbent` first
    floor: float = 0.0  # the absolute gap that counts as closed when the optimum is near 0
    direction: Floats | None = None  # if unbounded: a direction of escape in the shared variables
    empty_at: Floats | None = None  # if the inner set is empty at an allowed decision: that decision
    rounding: bool = False  # whether the precision of floats kept the gap open
    resolution: float = 0.0  # the gap that rounding in these variables lets the search reach

    def judged(self, gap: float) -> Self:
        """Return a copy with the status that this relative gap gives, and with `lower` at most `upper`.

        A checked point may miss a row by its tolerance, so its value may be below the lower bound.
        """
        lower, upper = min(self.lower, self.upper), self.upper
        met = upper < math.inf and upper - lower <= max(gap * abs(upper), self.floor)
        return replace(self, status=Status.SOLVED if met else Status.LIMIT, lower=lower)
