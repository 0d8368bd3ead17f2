"""Programs made from other programs: with rows left out, or variables added."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.arith.interval import Interval
from boundfit.program.program import Ball, Constraint, Program


def take_rows(program: Program, rows: Sequence[Ints]) -> Program:
    """The program with only these rows of each constraint."""
    constraints = (c.take(kept) for c, kept in zip(program.constraints, rows, strict=True))
    return replace(program, constraints=tuple(constraints))


def with_box(program: Program, limits: Interval, variables: Sequence[int] | None = None) -> Program:
    """The program with these ranges in place of those of some variables: by default, the first."""
    box, chosen = program.box.copy(), slice(len(limits)) if variables is None else list(variables)
    box.lo[chosen], box.hi[chosen] = limits.lo, limits.hi
    return replace(program, box=box)


def rearranged(program: Program, names: tuple[str, ...], order: Ints) -> Program:
    """The program whose variable i is the old `order[i]`.

    Variables that are left out must be in no constraint. They are removed from their balls.
    """
    index = np.full(program.size, -1)
    index[order] = np.arange(len(order))
    constraints = tuple(c.renumber(index) for c in program.constraints)
    members = [index[ball.variables] for ball in program.balls]
    balls = tuple(
        Ball(new[new >= 0], ball.centre[new >= 0], ball.radius)
        for ball, new in zip(program.balls, members, strict=True)
    )
    outliers = program.outliers and replace(program.outliers, groups=program.outliers.groups[order])
    unmeasured = index[program.unmeasured]
    return Program(names, program.box[order], constraints, balls, outliers, unmeasured[unmeasured >= 0])


def compact(program: Program) -> Program:
    """The program without the local variables that no row uses."""
    used = [constraint.batch.variables.ravel() for constraint in program.constraints]
    return rearranged(program, program.names, np.unique(np.concatenate([np.arange(program.shared), *used])))


def extended(program: Program, box: Interval, rows: Iterable[Constraint] = ()) -> Program:
    """Append local variables with the ranges in `box`, and the constraints in `rows`."""
    outliers, constraints = program.outliers, (*program.constraints, *rows)
    outliers = outliers and replace(outliers, groups=np.append(outliers.groups, np.full(len(box), -1)))
    box = Interval.concatenate([program.box, box])
    return replace(program, box=box, constraints=constraints, outliers=outliers)


def insert_variables(program: Program, box: Interval) -> Program:
    """Insert shared variables with the ranges in `box`, after the program's own shared variables."""
    count, longer = len(box), extended(program, box)
    order = np.insert(np.arange(program.size), program.shared, np.arange(program.size, longer.size))
    return rearranged(longer, (*program.names, *(f"#{program.shared + i}" for i in range(count))), order)
