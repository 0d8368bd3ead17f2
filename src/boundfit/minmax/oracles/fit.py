"""The oracle of a robust fit: J(x) is the largest p-norm of the regression errors e_t(x, u) over noise u.

Each e_t is linear in the monomials v of the decision x. For any allowed u, and weights w of dual norm at most
1, Hölder's inequality gives the cut

    sum_t w_t e_t(x, u) <= |e(x, u)|_p <= J(x).

It is tight at x if u is the worst noise there and w the dual vector of its errors. All of this is computed in
plain floating point; `Residuals` bounds what that loses, for each monomial, and the methods here charge it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.norms import dual_vector, norm
from boundfit.minmax.oracle import Oracle, at_most
from boundfit.minmax.oracles.parts import NoisePart
from boundfit.minmax.oracles.residuals import Residuals, owned_slots, safe_norm
from boundfit.program.definitions import Completion
from boundfit.program.monomials import Monomials, polynomial_rows
from boundfit.program.program import Constraint, Program
from boundfit.search.control import Control

# Rows of each batch that bound a sublevel set. More give a smaller first box, and take longer.
_SUBLEVEL_ROWS = 2000


class WorstNoise(Oracle):
    """Solves each independent part of the noise by its own method."""

    least = 0.0

    def __init__(
        self,
        monomials: Monomials,
        parts: list[NoisePart],
        p: float,
        completion: Completion,
        outer: Sequence[SampleConstraints] = (),
    ) -> None:
        """The cuts are valid at the decisions that meet the constraints `outer`."""
        self._basis, self._parts, self._p, self._completion = monomials, parts, p, completion
        self._outer = outer
        self.monomials = monomials.powers
        batches = [rows for part in parts for rows in part.batches]
        self._sizes = sum((rows.sizes for rows in batches), np.zeros(len(monomials)))
        self._rounding = sum((rows.rounding for rows in batches), np.zeros(len(monomials)))
        self._latest = monomials.values(np.zeros(monomials.size))

    def cut(self, values: Floats) -> Interval:
        """Each coefficient is widened by the rows' rounding, and by that of their weighted sum."""
        cases, sizes = [], []
        for part in self._parts:
            errors = part.at(values)
            noise = part.noise.worst(errors)
            for rows, each in zip(part.batches, errors, strict=True):
                signed = each.at(noise)
                cases.append((rows, noise, signed))
                sizes.append(np.abs(signed) + each.spread)
        weights = dual_vector(sizes[0] if len(sizes) == 1 else np.concatenate(sizes), self._p)
        sums, start = np.zeros((2, len(values))), 0
        for rows, noise, signed in cases:
            sums += rows.weighted(values, noise, np.copysign(weights[start : start + rows.rows], signed))
            start += rows.rows
        total, radii = sums
        rounding = self._rounding + (np.count_nonzero(weights) + 8) * EPSILON * self._sizes
        if terms := [term for each in self._outer if (term := each.lagrangian_term(values, radii))]:
            gain, error = max(terms, key=lambda term: float(term[0] @ values))
            total, rounding = total + gain, rounding + error
        if not np.isfinite(total + rounding).all():
            return Interval.of(np.zeros(len(values)))
        return Interval(total - rounding, total + rounding)

    def global_solve(self, decision: Floats, tolerance: float, control: Control) -> float:
        """J <= the norm of the parts' bounds at the rounded v, + 3 rounding @ |v| + sizes @ radius(v)."""
        exact = self._basis.enclose(self._completion.enclose(decision))
        self._latest = values = exact.mid
        share = tolerance / len(self._parts)
        bounds = np.array([part.noise.bound(part.at(values), share, control) for part in self._parts])
        # Rounding counts for the true worst case, for the point chosen in its place, and for its value.
        rounding = 1.001 * (3 * self._rounding @ exact.mag + self._sizes @ exact.rad)
        upper = (safe_norm(bounds, self._p) + float(rounding)) * (1 + 4 * EPSILON)
        return upper if upper >= 0 else math.inf

    def sublevel_set(self, level: float) -> tuple[Constraint, ...]:
        """At one allowed noise, |w @ e| <= J <= `level` for all weights w of dual norm at most 1.

        The weights used are the unit vectors, and the rows of e's pseudo-inverse, which each isolate a
        monomial.
        """
        blocks = []
        for part in self._parts:
            point = part.noise.worst(part.at(self._latest))
            for rows in part.batches:
                chosen = np.linspace(0, rows.rows - 1, min(rows.rows, _SUBLEVEL_ROWS)).astype(np.int64)
                blocks.append(rows.matrix(point, np.unique(chosen)))
        matrix = np.concatenate(blocks)
        scale = np.where(self._sizes > 0, self._sizes, 1.0)
        weights: Floats = np.linalg.pinv((matrix / scale)[:, 1:]).astype(np.float64)
        dual = {1: math.inf, math.inf: 1.0}.get(self._p) or self._p / (self._p - 1)
        weights = weights[weights.any(axis=1)]
        sums = (weights / (1.000001 * norm(weights, dual)[:, None])) @ matrix
        rounding = self._rounding + (len(matrix) + 4) * EPSILON * self._sizes
        every = np.concatenate([sums, matrix])
        batch = polynomial_rows(self.monomials, Interval(every - rounding, every + rounding))
        return (at_most(batch, level, absolute=True),)


@dataclass(frozen=True, eq=False)
class SampleConstraints:
    """Rows of the outer set that say: some noise explains this sample. They strengthen a fit's cuts.

    Row t is c_t @ v plus noise of its own, which can move it by s_t @ |v| either way. It can reach its upper
    side only if

        g(v) = c_t @ v - side - s_t @ |v| <= 0,

    and likewise its lower one. Because of |v| that is not convex, so the master problem makes little of it.
    But a cut has the form a @ v + r @ |v|, with r >= 0 from the noise that its rows own, and adding m g(v)
    keeps it below J for any m >= 0. While r - m s_t >= 0, the sum also stays a cut when |v| is replaced by
    its linear minorant sign(values) * v. So m is taken as the least r_i / s_ti.
    """

    rows: Residuals
    sides: Interval

    def lagrangian_term(self, values: Floats, radii: Floats) -> tuple[Floats, Floats] | None:
        """The coefficients of m g for the row most violated at `values`, and a bound on their rounding.

        `radii` is r. None if no row is violated. m is rounded down.
        """
        errors = self.rows.at(values)
        centre = errors.coefficients[0]
        violation = centre - self.sides.hi
        np.maximum(violation, self.sides.lo - centre, out=violation)
        violation -= errors.spread
        row = int(violation.argmax())
        if not violation[row] > 0:
            return None
        low, high = self.sides.lo[row], self.sides.hi[row]
        sign, side = (1.0, high) if centre[row] > high else (-1.0, low)
        own = self.rows.radii(np.ones(1), np.array([row]))
        (used,) = np.nonzero(own[1:])  # the constant monomial has |v| = v, so it does not limit m
        multiplier = float((radii[1:][used] / own[1:][used]).min()) * (1 - 4 * EPSILON) if len(used) else 0.0
        term = sign * self.rows.matrix(np.zeros(0), np.array([row]))[0] - own * np.sign(values)
        term[0] -= sign * side
        rounding = self.rows.rounding + 8 * EPSILON * (self.rows.sizes + np.abs(term))
        return multiplier * term, multiplier * rounding


def sample_constraints(outer: Program, monomials: Monomials) -> list[SampleConstraints]:
    """Return the constraints of `outer` that have the form of `SampleConstraints`.

    Noise that rows share is taken as each row's own.
    """
    if outer.outliers is not None:
        return []
    found = []
    for constraint in outer.constraints:
        batch = constraint.batch
        noisy = batch.variables[0] >= monomials.size
        owned = owned_slots(batch, monomials.size, outer.box.finite)
        if 0 < len(owned) == noisy.sum() and monomials.cover(batch):
            rows = Residuals(batch, monomials, outer.box, owned, math.inf)
            if rows.is_simple and rows.radii(np.ones(len(batch)))[1:].any():
                found.append(SampleConstraints(rows, constraint.range))
    return found
