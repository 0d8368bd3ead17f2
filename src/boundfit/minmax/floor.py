"""The absolute gap that counts as closed at an optimum of 0, where no relative gap can be met."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.arith.norms import norm
from boundfit.arith.rounding import TINY
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.minmax.oracle import Oracle
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import Completion
from boundfit.program.monomials import polynomial_rows
from boundfit.program.program import MinMax, Program

# Larger values of these close a gap at 0 sooner, and say less about the value.
RESOLUTION = 1e-12
"""Values are not told apart if a change of each variable by this share of itself explains the difference.

The change in the objective that this causes is called its *resolution*.
"""
WIDENING = 1e6
"""At a value of 0 that the search is slow to prove, the floor is this many resolutions."""
SPACINGS = 4
"""Moving a number by this many float spacings counts as rounding it."""
_EXACT = 1e-11  # a fit whose error is this share of the spread of its data counts as exact
# A cut's own rounding adds at most this many resolutions, unless the objective is a norm. A wider cut comes
# from a move that is not well known.
_MOST_CHARGED = 1e3
_LEAST = 1e10 * TINY  # a gap that allowances for underflow alone could leave
_STRAY = 0.05  # a checked point may miss a row, and so carry a bound past 0 by this share of the floor


def variation(
    program: Program, objective: Sequence[PolynomialBatch], box: Interval, p: float | None = None
) -> float:
    """How much the sum of the rows, or their norm, may vary on a box of the program's leading variables."""
    box = Completion([each for each in program.definitions if each.variables[0] < len(box)]).enclose(box)
    values = Interval.concatenate([batch.enclose(box) for batch in objective])
    return float(norm(np.nan_to_num(values.hi - values.lo, posinf=0.0), p or 1))


def resolution(program: Program, objective: Sequence[PolynomialBatch], point: Floats) -> float:
    """Return the resolution of the sum of the rows at a point.

    It scales with the units, and depends on no variable's range.
    """
    radius = RESOLUTION * np.abs(point)
    constants = sum(float(f.coefficients.mag[:, ~f.exponents.any(axis=1)].sum()) for f in objective)
    return variation(program, objective, Interval(point - radius, point + radius)) + RESOLUTION * constants


def resolution_at_origin(objective: Sequence[PolynomialBatch], box: Interval) -> float:
    """Return a resolution for a point at which every term is 0.

    It is a share of the least term, at the distance where terms of two degrees first balance. A homogeneous
    objective looks the same at every scale, so it takes the scale of the box, or 1 if that is less.
    """
    ends = np.abs([box.lo, box.hi])
    lengths = np.where(ends > 0, ends, np.inf).min(axis=0, initial=1.0)
    terms = [
        (size, int(powers.sum()))
        for batch in objective
        for powers, column in zip(batch.exponents, batch.coefficients.mag.T, strict=True)
        if 0 < (size := float(column @ (lengths[batch.variables] ** powers).prod(axis=1))) < np.inf
        and powers.any()
    ]
    shares = [(low / high) ** (1 / (m - n)) for low, n in terms for high, m in terms if n < m]
    return RESOLUTION * min((size * min([1.0, *shares]) ** degree for size, degree in terms), default=0.0)


def resolution_of_cuts(
    presolved: PresolvedProgram, cuts: Minorants, oracle: Oracle, point: Floats, enough: float
) -> float:
    """Return the resolution of the highest cut at a point, plus the rounding in its coefficients."""
    highest = cuts.rows[(cuts.rows @ presolved.columns(point)).argmax()]
    row = np.append(highest[: presolved.lifting.size], highest[-1])
    powers = np.pad(presolved.lifting.powers, ((0, 1), (0, 0)))
    cut = polynomial_rows(powers[row != 0], Interval.of(row[None, row != 0]))
    found = resolution(presolved.program, [cut], point[: presolved.shared])
    if found < _LEAST and not enough:
        found = resolution_at_origin([cut], presolved.program.box)
    if oracle.global_cuts:
        values = (point[: oracle.monomials.shape[1]] ** oracle.monomials).prod(axis=1)
        charged = 8 * float(np.nan_to_num(oracle.cut(values).rad @ np.abs(values)))
        found += charged if oracle.least == 0 else min(charged, _MOST_CHARGED * found)
    return max(found, _LEAST)


def largest_floor(problem: MinMax, about: MinMax) -> float:
    """The largest value that may count as 0. `about` is the problem with its origin at an estimate.

    Unlike a resolution, it does not grow where large terms cancel. A fit takes it from its data: the terms
    that hold no unknown. If those do not vary, and in a game, it comes from a step of 1 in the decision
    variable that changes the objective least.
    """
    parts = [each.coefficients.lo[:, ~each.exponents.any(axis=1)].ravel() for each in problem.objective]
    spread = max((float(np.ptp(values)) for values in parts if values.size), default=0.0)
    if problem.norm is not None and spread:
        rounding = SPACINGS * np.spacing(np.abs(np.concatenate(parts)))
        return _EXACT * spread + float(norm(rounding, problem.norm))
    ranges, changes = about.inner.box, []
    nearest = np.clip(0.0, ranges.lo, ranges.hi)
    for variable in range(about.size):
        steps = np.where(np.arange(len(ranges)) < about.size, 0.0, 1.0)  # the adversary moves in each case
        steps[variable] = 1.0
        box = ranges.intersect(Interval(nearest - steps, nearest + steps))
        changes.append(variation(about.inner, about.objective, box, about.norm))
    return WIDENING * RESOLUTION * min(filter(None, changes), default=1.0)


def near_zero(lower: float, upper: float, floor: float) -> float:
    """The floor if these bounds leave the value 0 possible, and otherwise 0."""
    return floor if lower <= _STRAY * floor and upper >= -_STRAY * floor else 0.0
