"""A game's objective and inner constraints as functions of the two players' own variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.affine import SLOPES, AffineForm
from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.rounding import TINY
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import affine_value, defined
from boundfit.program.flat import flatten
from boundfit.program.program import Program

DERIVATIVE_STEP = 2.0**-100
"""On a box of this radius, the slopes of an affine form are the derivatives times the radius."""


@dataclass(frozen=True, eq=False)
class Values:
    """The game's functions as affine forms."""

    objective: AffineForm  # its rows
    inequalities: AffineForm  # at most 0 where they hold
    equalities: AffineForm
    kinks: AffineForm  # 0 where a function's slope jumps


class Evaluator:
    """Works out the auxiliary variables of `program` from the rest, and then all rows."""

    def __init__(self, program: Program, objective: Sequence[PolynomialBatch], size: int) -> None:
        functions = program.definitions
        self.free: Ints = size + np.flatnonzero(~defined(functions, program.size)[size:])
        """The adversary's own variables."""
        self._size, self._total = size, program.size
        self._functions = [(each, [flatten([batch]) for batch in each.arguments]) for each in functions]
        rows = [c for c in program.constraints if c.defines is None]
        self._rows = flatten([*objective, *(c.batch for c in rows)])
        self._count = sum(map(len, objective))
        sides = Interval.concatenate([c.range for c in rows])
        equal = sides.lo == sides.hi
        above, below = (
            np.flatnonzero(~equal & (sides.hi < np.inf)),
            np.flatnonzero(~equal & (sides.lo > -np.inf)),
        )
        self._chosen = self._count + np.concatenate([above, below, np.flatnonzero(equal)])
        self._signs = np.repeat([1.0, -1.0, 1.0], [len(above), len(below), equal.sum()])
        self._shifts = np.concatenate([-sides.hi[above], sides.lo[below], -sides.hi[equal]])
        self._inequalities = len(above) + len(below)

    def __call__(self, decision: AffineForm, own: AffineForm) -> Values:
        table, kinks = np.zeros((self._total, SLOPES + decision.slopes.shape[-1])), [decision[:0]]
        decision.store(table, slice(self._size))
        own.store(table, self.free)
        for definition, polynomials in self._functions:
            arguments = [AffineForm.of_rows(each, table) for each in polynomials]
            affine_value(definition.function, arguments, kinks).store(table, definition.variables)
        rows = AffineForm.of_rows(self._rows, table)
        sides = rows[self._chosen].affine(self._signs, self._shifts)
        return Values(
            rows[: self._count],
            sides[: self._inequalities],
            sides[self._inequalities :],
            AffineForm.concatenate(kinks) if len(kinks) > 1 else kinks[0],
        )

    def linearised(self, decision: Floats, own: Floats, scale: Floats) -> Values:
        """The values at a point. The slopes are the derivatives by both players' variables, times `scale`."""
        point = AffineForm(np.append(decision, own), np.diag(DERIVATIVE_STEP * scale), np.zeros(len(scale)))
        at = self(point[: self._size], point[self._size :])
        parts = at.objective, at.inequalities, at.equalities, at.kinks
        return Values(*(AffineForm(part.centre, part.slopes / DERIVATIVE_STEP, part.error) for part in parts))


def box_form(centre: Floats, radius: Floats, symbols: int) -> AffineForm:
    """Return a box as affine forms, with one of the leading symbols for each of its variables."""
    return AffineForm(centre, radius[:, None] * np.eye(len(centre), symbols), np.zeros(len(centre)))


def linear_minorants(forms: AffineForm, centre: Floats, radius: Floats) -> Floats:
    """For each form on the box, the slopes s and the constant c with s @ x + c <= its value.

    The other symbols and the error are taken at their least, and the rounding of s and c is charged to c.
    """
    size = len(centre)
    slopes = np.where(radius > 0, forms.slopes[:, :size] / radius, 0.0)
    rest = AffineForm(forms.centre, forms.slopes[:, size:], forms.error).range.lo
    sizes = np.abs(rest) + np.abs(slopes) @ (np.abs(centre) + radius) + TINY * (1 + radius.sum())
    rows = np.column_stack([slopes, rest - slopes @ centre - (size + 4) * EPSILON * sizes])
    return np.asarray(rows[np.isfinite(rows).all(axis=1)])
