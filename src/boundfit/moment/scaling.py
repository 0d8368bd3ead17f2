"""A program as polynomial conditions on the unit box."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.errors import InputError
from boundfit.moment.rows import UnitRows, alike, compose
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Ball, Constraint, Program


class Side(StrEnum):
    """What a condition says of the row g that it comes from, whose range is [low, high]."""

    LOW = "low"
    """g - low >= 0"""
    HIGH = "high"
    """high - g >= 0"""
    BOTH = "both"
    """(g - low) (high - g) >= 0. An infinite end is replaced by the bound that the unit box implies."""
    EQUAL = "equal"
    """g - low = 0, to within the rows' error."""
    BOX = "box"
    """1 >= 0 or 1 - z^2 >= 0, from no row."""


@dataclass(frozen=True, eq=False)
class ScaledConstraint:
    """Rows that are at least 0, or for `Side.EQUAL` about 0, at every feasible point.

    Row r comes from row `sources[r]` of constraint number `constraint`, times 2 ** `powers[r]`. Where
    `signs[r, slot]` is not 0 the row rises (1) or falls (-1) with that slot's variable, which has been
    put at the end that favours the side.
    """

    rows: UnitRows
    side: Side
    constraint: int
    sources: Ints
    powers: Ints
    signs: Ints

    def take(self, rows: Ints | Bools) -> ScaledConstraint:
        parts = self.sources[rows], self.powers[rows], self.signs[rows]
        return ScaledConstraint(self.rows.take(rows), self.side, self.constraint, *parts)


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map x = centre + radius * z, whose image of the unit box covers `box`.

    A range of a few floats gets the radius 0, and `compose` counts its width as rounding.
    """

    box: Interval
    centre: Floats
    radius: Floats

    @staticmethod
    def of(box: Interval) -> Scaling:
        return Scaling(box, box.mid, np.where(box.rad <= 2 * EPSILON * np.abs(box.mid), 0.0, box.rad))

    def forward(self, batch: PolynomialBatch, signs: Ints | None = None) -> UnitRows:
        """The rows in z. A slot with a sign is put at that end."""
        centre, radius = self.centre[batch.variables], self.radius[batch.variables]
        if signs is None:
            return compose(batch, centre, radius)
        ends = np.where(signs > 0, self.box.hi[batch.variables], self.box.lo[batch.variables])
        return compose(batch, np.where(signs == 0, centre, ends), np.where(signs == 0, radius, 0.0))

    def varying(self, batch: PolynomialBatch) -> Bools:
        """For each row and slot, whether the variable is more than a constant."""
        return np.asarray(self.radius[batch.variables] > 0)

    def rows(self, batches: Sequence[PolynomialBatch]) -> list[UnitRows]:
        """All their rows in z, without the variables that are constants."""
        return [self.forward(f.take(rows)).pruned() for f in batches for rows in alike(self.varying(f))]

    def back(self, point: Floats) -> Floats:
        """Map a point in the leading variables from z back to x, clipped to the box."""
        lead = slice(len(point))
        return np.clip(self.centre[lead] + self.radius[lead] * point, self.box.lo[lead], self.box.hi[lead])

    def scaled(self, point: Floats) -> Floats:
        """Map a point in the leading variables, or each row of an array of points, from x to the unit box."""
        radius = self.radius[: point.shape[-1]]
        return np.clip((point - self.centre[: len(radius)]) / np.where(radius > 0, radius, 1.0), -1.0, 1.0)


def refuse_outliers(program: Program) -> None:
    if program.outliers is not None and program.outliers.budget > 0:
        raise InputError('moment relaxations cannot set outliers aside: use `method="auto"`')


def without_balls(program: Program) -> Program:
    """Each ball as a recurrence of partial sums, so that no constraint joins all its variables.

    The new variables come last: for each ball, sums q_0 = 0, ..., q_n <= radius^2. The new constraints come
    last too, one for each ball: q_i - q_(i-1) - (x_i - centre_i)^2 >= 0.
    """
    for ball in program.balls:
        program = _with_partial_sums(program, ball)
    return replace(program, balls=())


def _with_partial_sums(program: Program, ball: Ball) -> Program:
    count, box, centre = len(ball.variables), program.box.copy(), Interval.of(ball.centre)
    inside = box[ball.variables].intersect(centre + Interval.between(-ball.radius, ball.radius))
    box.lo[ball.variables], box.hi[ball.variables] = inside.lo, inside.hi
    total = float((Interval.of(ball.radius) ** 2).hi)
    sums = Interval(np.zeros(count + 1), np.concatenate([[0.0], np.full(count, total)]))
    one, earlier = Interval.of(1), program.size + np.arange(count)
    terms: dict[tuple[int, ...], Interval] = {
        (0, 0, 1): one,
        (0, 1, 0): -one,
        (2, 0, 0): -one,
        (1, 0, 0): centre * 2,
        (0, 0, 0): -(centre**2),
    }
    batch = PolynomialBatch.of_terms(terms, np.column_stack([ball.variables, earlier, earlier + 1]))
    link = Constraint(batch, Interval.between(0.0, np.inf).broadcast((count,)), "ball")
    return replace(program, box=Interval.concatenate([box, sums]), constraints=(*program.constraints, link))


def private_variables(program: Program, objective: Sequence[PolynomialBatch]) -> Bools:
    """The local variables that occur in one row only."""
    batches = [*(constraint.batch for constraint in program.constraints), *objective]
    uses = sum(np.bincount(f.variables.ravel(), minlength=program.size) for f in batches)
    return np.asarray((uses == 1) & (np.arange(program.size) >= program.shared))


def slope_signs(batch: PolynomialBatch, box: Interval, private: Bools) -> Ints:
    """For each row and slot, 1 or -1 if the row is affine in a private variable with a slope of that sign."""
    signs = np.zeros(batch.variables.shape, dtype=np.int64)
    taken = np.zeros(len(batch.exponents), dtype=bool)
    for slot, powers in enumerate(batch.exponents.T):
        alone, terms = private[batch.variables[:, slot]], powers > 0
        if powers.max(initial=0) != 1 or not alone.any() or taken[terms].any():
            continue
        taken |= terms
        exponents = np.where(np.arange(len(signs.T)) == slot, 0, batch.exponents[terms])
        slope = PolynomialBatch(exponents, batch.coefficients[:, terms], batch.variables).enclose(box)
        signs[:, slot] = alone * np.where(slope.lo >= 0, 1, np.where(slope.hi <= 0, -1, 0))
    return signs


def conditions(program: Program, scaling: Scaling, private: Bools, order: int) -> list[ScaledConstraint]:
    """The constraints on the unit box, for a relaxation of this order. The program has no balls.

    Private variables with a slope of known sign drop out exactly, which turns an equation with an error term
    into two inequalities. Rows that the box implies are left out.
    """
    found: list[ScaledConstraint] = []
    for number, constraint in enumerate(program.constraints):
        batch = constraint.batch
        signs = slope_signs(batch, scaling.box, private) * scaling.varying(batch)
        low, high = constraint.range.lo, constraint.range.hi
        kinds = np.column_stack([scaling.varying(batch), signs != 0, low == high])
        for rows in alike(kinds):
            sides = _sides(batch.take(rows), constraint.range[rows], scaling, signs[rows], order)
            for side, polynomials, powers, needed in sides:
                needed = needed & np.isfinite(polynomials.error) & np.isfinite(polynomials.norm)
                if needed.any():
                    whole = ScaledConstraint(polynomials, side, number, rows, powers, signs[rows])
                    part = whole.take(needed)
                    found.append(replace(part, rows=part.rows.pruned()))
    return found


def _sides(
    batch: PolynomialBatch, limits: Interval, scaling: Scaling, signs: Ints, order: int
) -> Iterator[tuple[Side, UnitRows, Ints, Bools]]:
    """Yield each side with its rows, their powers of 2, and a mask of those the box does not imply."""
    top = scaling.forward(batch, signs)
    if not signs.any() and limits.lo[0] == limits.hi[0]:
        rows, powers = _normalised(top.shift(-limits.lo))
        yield Side.EQUAL, rows, powers, rows.norm > 2 * rows.error  # else the row is mere rounding
        return
    bottom = scaling.forward(batch, -signs) if signs.any() else top
    with np.errstate(all="ignore"):
        least, most = top.enclose().lo, bottom.enclose().hi
        low, low_powers = _normalised(top.shift(-np.maximum(limits.lo, least)))
        high, high_powers = _normalised((-bottom).shift(np.minimum(limits.hi, most)))
        low, high, need_low, need_high = low.raised(), high.raised(), limits.lo > least, limits.hi < most
        degree = max(low.pruned().degree, high.pruned().degree)
        # For a linear row the product implies both factors, unless they cannot both hold.
        alone = (degree != 1) | ((-low).enclose().lo > 0) | ((-high).enclose().lo > 0)
        both = (need_low | need_high) if degree == 1 else (need_low & need_high & (degree <= order))
        if both.any():
            rows, powers = _normalised(low * high)
            yield Side.BOTH, rows.raised(), powers + low_powers + high_powers, both
    yield Side.LOW, low, low_powers, need_low & alone
    yield Side.HIGH, high, high_powers, need_high & alone


def _normalised(rows: UnitRows) -> tuple[UnitRows, Ints]:
    """Each row times the power of 2 that brings its largest coefficient into [1/2, 1), and those powers."""
    powers = -np.frexp(np.maximum(np.abs(rows.coefficients).max(axis=1), rows.error))[1].astype(np.int64)
    return rows.rescale(powers), powers


def contradictory(found: Sequence[ScaledConstraint]) -> bool:
    """Whether some row fails on the whole box."""
    for condition in found:
        values = condition.rows.enclose()
        if (values.hi < 0).any() or (condition.side == Side.EQUAL and (values.lo > 0).any()):
            return True
    return False
