"""What the outer set says about the noise's reach.

An allowed decision explains each sample, so its noise reaches at least as far as that sample's residual:
sum_m s_m |v_m| >= excess(v), for the monomials v. That set is not convex. But the worst case grows with the
same |v_m|, so a minorant may trade a multiple of the left side for the right, which is linear.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval
from boundfit.minmax.oracles.residuals import Residuals, owned_slots
from boundfit.program.monomials import Monomials
from boundfit.program.program import Program


@dataclass(frozen=True, eq=False)
class Explained:
    """Rows of the outer set whose noise has slopes of one monomial each."""

    rows: Residuals
    sides: Interval

    def trade(self, values: Floats, reach: Floats) -> tuple[Floats, Floats] | None:
        """What a minorant with the part `reach @ |values|` can gain, if anything, and the doubt on that."""
        errors = self.rows.at(values)
        centre = errors.coefficients[0]
        excess = centre - self.sides.hi
        np.maximum(excess, self.sides.lo - centre, out=excess)
        excess -= errors.spread
        row = int(excess.argmax())
        if not excess[row] > 0:
            return None
        sign, side = (
            (1.0, self.sides.hi[row]) if centre[row] > self.sides.hi[row] else (-1.0, self.sides.lo[row])
        )
        own = self.rows.reach(np.ones(1), np.array([row]))
        (used,) = np.nonzero(own[1:])  # the constant needs no trading
        multiple = float((reach[1:][used] / own[1:][used]).min()) * (1 - 4 * EPSILON) if len(used) else 0.0
        gain = sign * self.rows.matrix(np.zeros(0), np.array([row]))[0] - own * np.sign(values)
        gain[0] -= sign * side
        doubts = self.rows.doubts + 8 * EPSILON * (self.rows.sizes + np.abs(gain))
        return multiple * gain, multiple * doubts


def explained(outer: Program, monomials: Monomials) -> list[Explained]:
    """The batches of `outer` that can be traded with. Noise that rows share is taken as each row's own."""
    if outer.outliers is not None:
        return []
    found = []
    for constraint in outer.constraints:
        batch = constraint.batch
        noisy = batch.variables[0] >= monomials.size
        owned = owned_slots(batch, monomials.size, outer.box.finite)
        if 0 < len(owned) == noisy.sum() and monomials.cover(batch):
            rows = Residuals(batch, monomials, outer.box, owned, math.inf)
            if rows.is_simple and rows.reach(np.ones(len(batch)))[1:].any():
                found.append(Explained(rows, constraint.range))
    return found
