"""Splits the noise of a fit into independent parts, and picks a method for each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.algebra.arrays import Bools, Floats, Ints
from boundfit.algebra.family import Family
from boundfit.algebra.program import Program
from boundfit.errors import InputError
from boundfit.optimize.adversaries.components import components, restricted
from boundfit.optimize.adversaries.elimination import Elimination
from boundfit.optimize.adversaries.grid import Grid
from boundfit.optimize.adversaries.monomials import Monomials
from boundfit.optimize.adversaries.noise import NoCore, Noise
from boundfit.optimize.adversaries.residuals import Errors, Residuals, owned_slots
from boundfit.optimize.control import Control


@dataclass(frozen=True, eq=False)
class Part:
    """Families of rows, and the noise that they share with no others."""

    families: list[Residuals]
    variables: Ints  # of the program; the families and the noise number them from 0
    noise: Noise

    def at(self, values: Floats) -> list[Errors]:
        return [rows.at(values) for rows in self.families]


def _alone(objective: Sequence[Family], program: Program, order: float) -> Bools:
    """The variables that a row may set without regard to anything else."""
    uses = np.zeros(program.size, dtype=np.int64)
    if order != math.inf:  # in that norm one row counts at a time
        for family in objective:
            for column in family.variables.T:
                np.add.at(uses, column, 1)
    for constraint in program.constraints:
        uses[constraint.family.variables] = 2
    for ball in program.balls:
        uses[ball.variables] = 2
    return uses <= 1


def _check_bounded(objective: Sequence[Family], program: Program, size: int) -> None:
    endless = ~program.box.finite
    endless[:size] = False
    if program.waivers is not None:
        endless |= program.waivers.groups >= 0
    if endless.any() and any(endless[family.variables].any() for family in objective):
        raise InputError(
            "a signal on the right side of the model has no finite range, so the worst case may be infinite. "
            "Give it a range under [unmeasured], or use `center`"
        )


def split_noise(
    objective: Sequence[Family],
    program: Program,
    monomials: Monomials,
    order: float,
    control: Control,
    *,
    closed_forms: bool = True,
) -> list[Part]:
    """No constraint may use the decision. Without `closed_forms`, all the noise is in the core."""
    _check_bounded(objective, program, monomials.size)
    alone = _alone(objective, program, order) & closed_forms
    families = [
        Residuals(family, monomials, program.box, owned_slots(family, monomials.size, alone), order)
        for family in objective
    ]
    plain = [rows for rows in families if not rows.variables.size]
    parts = [Part(plain, np.zeros(0, dtype=np.int64), NoCore(order))] if plain else []
    for group, kept in _groups([rows for rows in families if rows.variables.size], program):
        index = np.cumsum(kept) - 1
        for rows in group:
            rows.variables = index[rows.variables]
        parts.append(
            Part(group, np.flatnonzero(kept), _method(group, restricted(program, kept), order, control))
        )
    return parts


def _groups(families: list[Residuals], program: Program) -> list[tuple[list[Residuals], Bools]]:
    """Sets of families that have no noise in common with the rest, each with its variables."""
    if not families:
        return []
    whole = [rows.variables.reshape(1, -1) for rows in families]
    if program.constraints or program.balls or len(families) > 1:
        labels = components(program, whole)
    else:
        labels = np.zeros(program.size, dtype=np.int64)
        labels[whole[0]] = 1
    own = [int(labels[rows.variables[0, 0]]) for rows in families]
    return [
        ([rows for rows, mine in zip(families, own, strict=True) if mine == label], labels == label)
        for label in dict.fromkeys(own)
    ]


def _method(families: list[Residuals], program: Program, order: float, control: Control) -> Noise:
    if program.waivers is not None and (
        (program.waivers.groups >= 0).any() or any(c.groups is not None for c in program.constraints)
    ):
        raise InputError(
            "a constraint ties the right side of the model to samples that may be outliers, so the "
            "worst case of a fit is not defined. Use `center`"
        )
    if not (program.constraints or program.balls):
        curved = np.zeros(program.size, dtype=bool)
        for rows in families:
            curved[rows.variables[:, rows.exponents.max(axis=0) > 1]] = True
        plan = Elimination([rows.variables for rows in families], program.size)
        if Grid.affordable(curved, plan):
            return Grid(program.box, curved, plan, order)
    if not program.constraints and all(rows.exponents.sum(axis=1).max() == 1 for rows in families):
        from boundfit.optimize.adversaries.balls import Balls

        if Balls.suit(program):
            return Balls(program, order)
    from boundfit.optimize.adversaries.sets import Sets

    return Sets(families, program, order, control)
