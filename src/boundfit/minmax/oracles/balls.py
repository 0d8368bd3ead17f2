"""Rows that are affine in noise that lies in balls and boxes: e = r + sum_k A_k x_k with |x_k| <= rho_k.

A box is a product of balls of one variable. For any multipliers l_k > 0 that make
M = I - sum_k A_k A_k' / l_k positive definite, |e|^2 <= r' M^-1 r + sum_k l_k rho_k^2. For one ball the least
such bound is exact (the S-lemma; Moré and Sorensen, 1983).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse import csr_array, diags_array, hstack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.norms import dual_vector, norm
from boundfit.minmax.oracles.residuals import Errors, safe_norm
from boundfit.program.program import Program
from boundfit.search.control import Control

# More of these give higher cuts and tighter bounds, and take longer.
_ASCENT_STEPS = 12  # steps of one local ascent
_KEPT = 24  # earlier worst points that are kept as starts
_ROUNDS = 60  # updates of the multipliers in one bound
_BISECTIONS = 34  # factorisations in each update, to find the best multiple of the multipliers
# If the banded matrix would hold more numbers than this, only the triangle inequality gives a bound.
_MOST_BAND = 5e7


@dataclass(frozen=True, eq=False)
class _Affine:
    """The worst sizes are |offset + matrix @ u| + spread, where each group of u has norm at most 1."""

    offset: Floats
    matrix: csr_array
    spread: Floats

    def sizes(self, point: Floats) -> Floats:
        return np.asarray(np.abs(self.offset + self.matrix @ point) + self.spread)


def _group_norms(vector: Floats, groups: Ints) -> Floats:
    return np.sqrt(np.bincount(groups, vector * vector))


class _Lagrangian:
    """The Lagrangian bound on the 2-norm. Each row's spread counts as one more ball."""

    def __init__(self, rows: _Affine, groups: Ints, unit: float) -> None:
        (owners,) = np.nonzero(rows.spread)
        places = owners, np.arange(len(owners))
        own = csr_array((rows.spread[owners], places), (len(rows.offset), len(owners)))
        matrix: Any = csr_array(hstack([rows.matrix, own], format="csr")) / unit
        pattern = csr_array(abs(matrix) @ abs(matrix).T)
        banded = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self.matrix, self.offset = csr_array(matrix[banded]), rows.offset[banded] / unit
        self.groups = np.append(groups, groups.max() + 1 + np.arange(len(owners)))
        pairs, rank = pattern.tocoo(), np.argsort(banded)
        self.width = int(np.abs(rank[pairs.row] - rank[pairs.col]).max(initial=0))

    def _band(self, multipliers: Floats) -> Floats:
        """sum_k A_k A_k' / l_k, in LAPACK's lower band storage."""
        product = (self.matrix @ diags_array(1 / multipliers[self.groups]) @ self.matrix.T).tocoo()
        band, lower = np.zeros((self.width + 1, len(self.offset)), order="F"), product.row >= product.col
        band[(product.row - product.col)[lower], product.col[lower]] = product.data[lower]
        return band

    @staticmethod
    def _factor(band: Floats, diagonal: float) -> Floats | None:
        """The Cholesky factor of `diagonal` times the identity, less the band."""
        shifted = -band
        shifted[0] += diagonal
        factor, failed = dpbtrf(shifted, lower=1, overwrite_ab=1)
        return None if failed or not np.isfinite(factor[0]).all() else np.asarray(factor)

    def best_multiple(self, multipliers: Floats) -> tuple[Floats, Floats, Floats]:
        """The multiple that gives the least bound, the error M^-1 r there, and M's lowest eigenvector."""
        band, total = self._band(multipliers), multipliers.sum()
        low = float(band[0].max())
        high = 1.01 * (2 * self.width + 1) * low + math.sqrt((2 * self.width + 1) * low / total)
        factor = self._factor(band, high)
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            trial = self._factor(band, middle * (1 - 1e-8))
            if trial is not None:
                gradient = self.matrix.T @ dpbtrs(trial, self.offset, lower=1)[0]
            if trial is not None and gradient @ (gradient / multipliers[self.groups]) <= total:
                high, factor = middle, trial
            else:
                low = middle
        if factor is None:
            return multipliers, self.offset, self.offset
        weakest = np.random.default_rng(0).standard_normal(len(self.offset))
        for _ in range(4):
            weakest = dpbtrs(factor, weakest / np.linalg.norm(weakest), lower=1)[0]
        error = high * dpbtrs(factor, self.offset, lower=1)[0]
        return high * multipliers, error, weakest / np.linalg.norm(weakest)

    def proved(self, multipliers: Floats) -> float:
        """At least sqrt(r' M^-1 r + sum_k l_k), or inf.

        A rounded Cholesky factor of M - 2 `margin` I verifies that M's eigenvalues are at least `margin`
        (Rump, 2006). The solve is charged through its residual, `missed`, and the sums are intervals.
        """
        band, sizes, count = self._band(multipliers), abs(self.matrix), len(self.offset)
        terms = int(np.diff(self.matrix.indptr).max()) + int(np.bincount(self.matrix.indices).max()) + 8
        inverse = 1 / multipliers[self.groups]
        largest = 1 + float((sizes @ (inverse * (sizes.T @ np.ones(count)))).max())
        margin = EPSILON * (terms * largest + (self.width + 4) * (2 * self.width + 1)) + 1e-10
        factor = self._factor(band, 1.0)
        if factor is None or self._factor(band, 1 - 2 * margin) is None:
            return math.inf
        error = dpbtrs(factor, self.offset, lower=1)[0]
        length = float(np.linalg.norm(error))
        residual = self.offset - error + self.matrix @ (inverse * (self.matrix.T @ error))
        missed = 1.001 * (float(np.linalg.norm(residual)) + terms * EPSILON * (2 * largest * length + 1))
        # r' M^-1 r = r'w + w'd + d' M^-1 d, for the computed w and d = r - M w.
        square = (Interval.of(self.offset) * error).sum() + Interval.of(multipliers).sum()
        return float((square + (length * missed + missed**2 / margin)).root(2).hi)


class Balls:
    """A `Noise` for balls. Its bounds are exact in the norm inf, and for one ball in the norm 2."""

    def __init__(self, program: Program, p: float) -> None:
        """Each ball must lie within the box."""
        self._p, self._centre, self._radius = p, program.box.mid, program.box.rad
        groups = len(program.balls) + np.arange(program.size)
        for number, ball in enumerate(program.balls):
            members = ball.variables
            groups[members], self._centre[members], self._radius[members] = number, ball.centre, ball.radius
        self._groups: Ints = np.unique(groups, return_inverse=True)[1]
        self._known = [np.zeros(program.size)]

    @staticmethod
    def suit(program: Program) -> bool:
        """Whether each ball lies within the box, apart from rounding."""
        for ball in program.balls:
            box, radius = program.box[ball.variables], ball.radius * (1 - 1e-12)
            if (box.lo > ball.centre - radius).any() or (box.hi < ball.centre + radius).any():
                return False
        return True

    def _affine(self, errors: Sequence[Errors]) -> _Affine:
        columns = [each.variables[:, each.exponents[1:].argmax(axis=1)] for each in errors]
        slopes = [np.column_stack(each.coefficients[1:]).ravel() for each in errors]
        indices = np.concatenate([each.ravel() for each in columns])
        starts = np.cumsum(np.concatenate([[0], *(np.full(len(each), each.shape[1]) for each in columns)]))
        entries = np.concatenate(slopes) * self._radius[indices]
        return _Affine(
            np.concatenate([each.at(self._centre) for each in errors]),
            csr_array((entries, indices, starts), (len(starts) - 1, len(self._centre))),
            np.concatenate([each.spread for each in errors]),
        )

    def _along(self, gradient: Floats) -> Floats:
        """The allowed point that goes farthest in this direction."""
        gradient = gradient / max(np.abs(gradient).max(), 1e-300)
        lengths = _group_norms(gradient, self._groups) * (1 + (len(gradient) + 8) * EPSILON)
        return np.asarray(gradient / np.maximum(lengths, 1e-100)[self._groups])

    def _ascend(self, rows: _Affine, starts: Sequence[Floats], steps: int) -> tuple[Floats, float]:
        """Climb from the best start, and return the point reached with its norm.

        The norm is convex, so a step to the point that maximises its tangent never lowers it.
        """
        values = [float(norm(rows.sizes(start), self._p)) for start in starts]
        point, value, transposed = starts[int(np.argmax(values))], max(values), rows.matrix.T
        for _ in range(steps):
            error = rows.offset + rows.matrix @ point
            weights = np.copysign(dual_vector(np.abs(error) + rows.spread, self._p), error)
            moved = self._along(transposed @ weights)
            before, higher = value, float(norm(rows.sizes(moved), self._p))
            if higher > value:
                point, value = moved, higher
            if not higher > before * (1 + 1e-6):
                break
        return point, value

    def _row_radii(self, rows: _Affine) -> Floats:
        """How far the noise can move each row."""
        entries = rows.matrix.tocoo()
        unit = max(np.abs(entries.data).max(), 1e-300)
        places = entries.row, self._groups[entries.col]
        squares = csr_array(((entries.data / unit) ** 2, places), entries.shape)
        return np.asarray(unit * (squares.sqrt().sum(axis=1) + 1e-150))

    def worst(self, errors: Sequence[Errors]) -> Floats:
        rows = self._affine(errors)
        if self._p == math.inf:
            row = int((np.abs(rows.offset) + rows.spread + self._row_radii(rows)).argmax())
            point = self._along(math.copysign(1.0, rows.offset[row]) * rows.matrix[[row]].toarray()[0])
        else:
            point = self._ascend(rows, self._known, _ASCENT_STEPS)[0]
        return self._centre + self._radius * point

    def bound(self, errors: Sequence[Errors], tolerance: float, control: Control) -> float:
        rows = self._affine(errors)
        still, sizes = np.abs(rows.offset) + rows.spread, abs(rows.matrix)
        bound = safe_norm(still + self._row_radii(rows), self._p)
        if self._p != math.inf:
            # The triangle inequality, with the norm of A x interpolated between its 1-norm and its 2-norm.
            total = float(_group_norms(sizes.sum(axis=0), self._groups).sum())
            stretch = math.sqrt(sizes.sum(axis=0).max()) * math.sqrt(sizes.sum(axis=1).max())
            moved = total if self._p == 1 else min(total, stretch * math.sqrt(self._groups.max() + 1))
            bound = min(bound, safe_norm(still, self._p) + moved)
            point, value = self._ascend(rows, self._known, 10 * _ASCENT_STEPS)
            if bound > value + tolerance and 0 < value < math.inf:
                point, dual = self._dual_bound(rows, point, tolerance, control)
                bound = min(bound, dual)
            self._known = [*self._known[-_KEPT:], point]
        return bound * (1 + (rows.matrix.nnz + 16) * EPSILON)

    def _dual_bound(
        self, rows: _Affine, point: Floats, tolerance: float, control: Control
    ) -> tuple[Floats, float]:
        """A better point, and a bound from multipliers that move until each ball's constraint is just met."""
        unit = float(norm(rows.sizes(point), 2))
        dual = _Lagrangian(rows, self._groups, unit)
        if (dual.width + 1) * len(rows.offset) > _MOST_BAND or not dual.matrix.count_nonzero():
            return point, math.inf
        error = dual.offset + dual.matrix[:, : len(point)] @ point
        multipliers, bound = _group_norms(dual.matrix.T @ error, dual.groups), math.inf
        stretch = len(rows.offset) ** max(1 / self._p - 0.5, 0.0) * (1 + 16 * EPSILON)
        for _ in range(_ROUNDS if len(multipliers) > 1 else 1):
            floor = 1e-9 * multipliers.max() or 1.0
            multipliers, error, weakest = dual.best_multiple(np.maximum(multipliers, floor))
            bound = min(bound, stretch * unit * dual.proved(multipliers))
            inside, extra = (dual.matrix.T @ each / multipliers[dual.groups] for each in (error, weakest))
            # Where M is nearly singular, the rest of the balls' radii lies along its lowest eigenvector.
            weights = multipliers[dual.groups]
            a, b = max(weights @ extra**2, 1e-300), weights @ (extra * inside)
            root = math.sqrt(max(b * b + a * (multipliers.sum() - weights @ inside**2), 0.0))
            ends = [inside + (sign * root - b) / a * extra for sign in (1, -1)]
            starts = [self._along(np.nan_to_num(each[: len(point)])) for each in ends]
            point, value = self._ascend(rows, [point, self._ascend(rows, starts, _ASCENT_STEPS)[0]], 0)
            if bound <= value + tolerance or control.expired:
                break
            used = np.sqrt(np.bincount(dual.groups, 0.5 * (ends[0] ** 2 + ends[1] ** 2)))
            multipliers = multipliers * np.nan_to_num(used, nan=1.0).clip(0.5, 2.0) ** 0.5
        return point, bound
