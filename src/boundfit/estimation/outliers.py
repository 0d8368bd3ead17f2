"""Finds the samples that must be outliers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.program.program import Constraint, Program
from boundfit.search.control import Control
from boundfit.search.outcomes import Ranges, Status


def certain_outliers(program: Program, known: Ranges, control: Control) -> tuple[list[int], bool]:
    """The groups whose trust is proved to leave the set empty, and whether every group was decided.

    `known` has the ranges of the first variables. A feasible point clears every group that it does not waive.
    """
    from boundfit.search.ranges import ranges

    if not (excluded := _waived(known)):
        return [], False
    count = len(known.outer)
    box = Interval.concatenate([program.box[:count].intersect(known.outer), program.box[count:]])
    program = replace(program, box=box)
    suspects, decided = sorted(set.intersection(*excluded)), True
    certain: list[int] = []
    while suspects and not control.expired:
        group = suspects.pop(0)
        control.report("naming the outliers")
        found = ranges(trusting(program, group), replace(control, gap=0.5, progress=None), [0])
        if found.status is Status.EMPTY:
            certain.append(group)
        elif excluded := _waived(found):
            suspects = sorted(set(suspects).intersection(*excluded))
        else:
            decided = False
    return certain, decided and not suspects


def _waived(found: Ranges) -> list[set[int]]:
    return [set(witness.excluded) for witness in (*found.lowest, *found.highest) if witness is not None]


def trusting(program: Program, group: int) -> Program:
    """The program in which `group` cannot be waived."""
    if (outliers := program.outliers) is None:
        return program
    return replace(
        program,
        constraints=tuple(part for constraint in program.constraints for part in _split(constraint, group)),
        outliers=replace(outliers, groups=np.where(outliers.groups == group, -1, outliers.groups)),
    )


def _split(constraint: Constraint, group: int) -> Iterator[Constraint]:
    if constraint.groups is None:
        yield constraint
        return
    others, own = np.flatnonzero(constraint.groups != group), np.flatnonzero(constraint.groups == group)
    for rows, groups in ((others, constraint.groups[others]), (own, None)):
        if len(rows):
            yield replace(
                constraint, batch=constraint.batch.take(rows), range=constraint.range[rows], groups=groups
            )
