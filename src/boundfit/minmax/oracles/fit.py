"""The adversary of a robust fit: the noise that makes the norm of the regression error largest.

For any allowed noise x, and weights w of dual norm at most 1, sum_t w_t e_t(decision, x) is a minorant
(Hölder).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.norms import dual_vector, norm
from boundfit.minmax.oracles.noise import safe_norm
from boundfit.minmax.oracles.parts import NoisePart
from boundfit.minmax.oracles.slack import Explained
from boundfit.program.definitions import Completion
from boundfit.program.monomials import Monomials, polynomial_rows
from boundfit.program.program import Constraint
from boundfit.search.control import Control

_CONFINING_ROWS = 2000  # of each batch


class WorstNoise:
    """Solves each independent part of the noise by its own method."""

    least = 0.0

    def __init__(
        self,
        monomials: Monomials,
        parts: list[NoisePart],
        order: float,
        completion: Completion,
        outer: Sequence[Explained] = (),
    ) -> None:
        """The minorants hold where the rows of `outer` do."""
        self._basis, self._parts, self._order, self._completion = monomials, parts, order, completion
        self._outer = outer
        self.monomials = monomials.powers
        batches = [rows for part in parts for rows in part.batches]
        self._sizes = sum((rows.sizes for rows in batches), np.zeros(len(monomials)))
        self._doubts = sum((rows.doubts for rows in batches), np.zeros(len(monomials)))
        self._count = sum(rows.rows for rows in batches)
        self._latest = monomials.values(np.zeros(monomials.size))

    def respond(self, values: Floats) -> Interval:
        cases, sizes = [], []
        for part in self._parts:
            errors = part.at(values)
            point = part.noise.worst(errors)
            for rows, each in zip(part.batches, errors, strict=True):
                centre = each.at(point)
                cases.append((rows, point, centre))
                sizes.append(np.abs(centre) + each.spread)
        weights = dual_vector(sizes[0] if len(sizes) == 1 else np.concatenate(sizes), self._order)
        sums, start = np.zeros((2, len(values))), 0
        for rows, point, centre in cases:
            sums += rows.weighted(values, point, np.copysign(weights[start : start + rows.rows], centre))
            start += rows.rows
        total, doubts = sums[0], self._doubts + (np.count_nonzero(weights) + 8) * EPSILON * self._sizes
        trades = [trade for each in self._outer if (trade := each.trade(values, sums[1])) is not None]
        if trades:
            gain, doubt = max(trades, key=lambda trade: float(trade[0] @ values))
            total, doubts = total + gain, doubts + doubt
        if not np.isfinite(total + doubts).all():
            return Interval.of(np.zeros(len(values)))
        return Interval(total - doubts, total + doubts)

    def explore(self, decision: Floats, tolerance: float, control: Control) -> bool:
        return False

    def prove(self, decision: Floats, tolerance: float, control: Control) -> float:
        exact = self._basis.enclose(self._completion.enclose(decision))
        self._latest = values = exact.mid
        share = tolerance / len(self._parts)
        bounds = np.array([part.noise.bound(part.at(values), share, control) for part in self._parts])
        # The doubts count for the true worst case, for the point chosen in its place, and for its value.
        rounding = 1.001 * (3 * self._doubts @ exact.mag + self._sizes @ exact.rad)
        upper = (safe_norm(bounds, self._order) + float(rounding)) * (1 + 4 * EPSILON)
        return upper if upper >= 0 else math.inf

    def confine(self, level: float) -> tuple[Constraint, ...]:
        """At one allowed noise, each row is within the level, as is a sum that isolates a monomial."""
        blocks = []
        for part in self._parts:
            point = part.noise.worst(part.at(self._latest))
            for rows in part.batches:
                chosen = np.unique(
                    np.linspace(0, rows.rows - 1, min(rows.rows, _CONFINING_ROWS)).astype(np.int64)
                )
                blocks.append(rows.matrix(point, chosen))
        matrix = np.concatenate(blocks)
        scale = np.where(self._sizes > 0, self._sizes, 1.0)
        weights: Floats = np.linalg.pinv((matrix / scale)[:, 1:]).astype(np.float64)
        dual = (
            math.inf
            if self._order == 1
            else 1.0
            if self._order == math.inf
            else self._order / (self._order - 1)
        )
        weights = weights[weights.any(axis=1)]
        sums = (weights / (1.000001 * norm(weights, dual)[:, None])) @ matrix
        doubts = self._doubts + (len(matrix) + 4) * EPSILON * self._sizes
        every = np.concatenate([sums, matrix])
        batch = polynomial_rows(self.monomials, Interval(every - doubts, every + doubts))
        return (Constraint(batch, Interval.between(-level, level).broadcast((len(every),))),)
