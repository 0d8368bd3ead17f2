"""Splits the noise of a fit into independent parts, and picks a method for each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.errors import InputError
from boundfit.minmax.oracles.grid import Elimination, NoiseGrid
from boundfit.minmax.oracles.residuals import Errors, NoCore, Noise, Residuals, owned_slots
from boundfit.program.batch import PolynomialBatch
from boundfit.program.components import components, restricted
from boundfit.program.monomials import Monomials
from boundfit.program.program import Program
from boundfit.search.control import Control


@dataclass(frozen=True, eq=False)
class NoisePart:
    """Batches of rows, and the noise that they share with no others."""

    batches: list[Residuals]
    variables: Ints  # their indices in the program; the batches and the noise renumber them from 0
    noise: Noise

    def at(self, values: Floats) -> list[Errors]:
        return [rows.at(values) for rows in self.batches]


def _alone(objective: Sequence[PolynomialBatch], program: Program, p: float) -> Bools:
    """Mark the variables that one row can set to its worst value without affecting anything else."""
    uses = np.zeros(program.size, dtype=np.int64)
    if p != math.inf:  # in that norm one row counts at a time
        for batch in objective:
            for column in batch.variables.T:
                np.add.at(uses, column, 1)
    for constraint in program.constraints:
        uses[constraint.batch.variables] = 2
    for ball in program.balls:
        uses[ball.variables] = 2
    return uses <= 1


def _check_bounded(objective: Sequence[PolynomialBatch], program: Program, size: int) -> None:
    endless = ~program.box.finite
    endless[:size] = False
    if program.outliers is not None:
        endless |= program.outliers.groups >= 0
    if endless.any() and any(endless[batch.variables].any() for batch in objective):
        raise InputError(
            "a signal on the right side of the model has no finite range, so the worst case may be infinite. "
            "Give it a range under [unmeasured], or use `center`"
        )


def split_noise(
    objective: Sequence[PolynomialBatch],
    program: Program,
    monomials: Monomials,
    p: float,
    control: Control,
    *,
    closed_forms: bool = True,
) -> list[NoisePart]:
    """Split the noise into independent parts, each with its method. No constraint may use the decision.

    Without `closed_forms`, even the noise that only one row has is left in the core (see `residuals`).
    """
    _check_bounded(objective, program, monomials.size)
    alone = _alone(objective, program, p) & closed_forms
    batches = [
        Residuals(batch, monomials, program.box, owned_slots(batch, monomials.size, alone), p)
        for batch in objective
    ]
    plain = [rows for rows in batches if not rows.variables.size]
    parts = [NoisePart(plain, np.zeros(0, dtype=np.int64), NoCore(p))] if plain else []
    for group, kept in _groups([rows for rows in batches if rows.variables.size], program):
        index = np.cumsum(kept) - 1
        for rows in group:
            rows.variables = index[rows.variables]
        parts.append(
            NoisePart(group, np.flatnonzero(kept), _method(group, restricted(program, kept), p, control))
        )
    return parts


def _groups(batches: list[Residuals], program: Program) -> list[tuple[list[Residuals], Bools]]:
    """Sets of batches that have no noise in common with the rest, each with its variables."""
    if not batches:
        return []
    whole = [rows.variables.reshape(1, -1) for rows in batches]
    if program.constraints or program.balls or len(batches) > 1:
        labels = components(program, whole)
    else:
        labels = np.zeros(program.size, dtype=np.int64)
        labels[whole[0]] = 1
    own = [int(labels[rows.variables[0, 0]]) for rows in batches]
    return [
        ([rows for rows, mine in zip(batches, own, strict=True) if mine == label], labels == label)
        for label in dict.fromkeys(own)
    ]


def _method(batches: list[Residuals], program: Program, p: float, control: Control) -> Noise:
    if program.outliers is not None and (
        (program.outliers.groups >= 0).any() or any(c.groups is not None for c in program.constraints)
    ):
        raise InputError(
            "a constraint ties the right side of the model to samples that may be outliers, so the "
            "worst case of a fit is not defined. Use `center`"
        )
    if not (program.constraints or program.balls):
        curved = np.zeros(program.size, dtype=bool)
        for rows in batches:
            curved[rows.variables[:, rows.exponents.max(axis=0) > 1]] = True
        plan = Elimination([rows.variables for rows in batches], program.size)
        if NoiseGrid.affordable(curved, plan):
            return NoiseGrid(program.box, curved, plan, p)
    if not program.constraints and all(rows.exponents.sum(axis=1).max() == 1 for rows in batches):
        from boundfit.minmax.oracles.balls import Balls

        if Balls.suit(program):
            return Balls(program, p)
    from boundfit.minmax.oracles.sets import Sets

    return Sets(batches, program, p, control)
