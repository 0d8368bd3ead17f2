"""Finds the samples that must be outliers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from boundfit.algebra.program import Constraint, Program
from boundfit.optimize.control import Control
from boundfit.optimize.outcomes import Status, Witness


def certain_outliers(
    program: Program, witnesses: Iterable[Witness], control: Control
) -> tuple[list[int], bool]:
    """The groups whose trust is proved to leave the set empty, and whether every group was decided.

    A group that some feasible point does not waive is cleared by that point.
    """
    from boundfit.optimize.ranges import ranges

    waived = [set(witness.waived) for witness in witnesses]
    if not waived:
        return [], False
    suspects, decided = sorted(set.intersection(*waived)), True
    certain: list[int] = []
    while suspects and not control.expired:
        group = suspects.pop(0)
        control.report("naming the outliers", steps=len(certain))
        found = ranges(trusting(program, group), replace(control, gap=0.5, progress=None), [0])
        points = [point for point in (*found.lowest, *found.highest) if point is not None]
        if found.status is Status.EMPTY:
            certain.append(group)
        elif points:
            suspects = [suspect for suspect in suspects if all(suspect in point.waived for point in points)]
        else:
            decided = False
    return certain, decided and not suspects


def trusting(program: Program, group: int) -> Program:
    """The program in which `group` cannot be waived."""
    if (waivers := program.waivers) is None:
        return program
    return replace(
        program,
        constraints=tuple(part for constraint in program.constraints for part in _split(constraint, group)),
        waivers=replace(waivers, groups=np.where(waivers.groups == group, -1, waivers.groups)),
    )


def _split(constraint: Constraint, group: int) -> Iterator[Constraint]:
    if constraint.groups is None:
        yield constraint
        return
    others, own = np.flatnonzero(constraint.groups != group), np.flatnonzero(constraint.groups == group)
    for rows, groups in ((others, constraint.groups[others]), (own, None)):
        if len(rows):
            yield replace(
                constraint, family=constraint.family.take(rows), range=constraint.range[rows], groups=groups
            )
