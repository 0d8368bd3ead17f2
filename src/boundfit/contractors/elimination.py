"""Exact elimination of local variables that enter one row only, and enter it affinely.

With each such variable scaled to [-1, 1], a row reads lower <= b(m) + sum_j c_j(m) x_j <= upper, where b and
c_j are linear in the columns m. It can be met exactly when b(m) is within sum_j |c_j(m)| of its range
(Oettli and Prager, 1964). Vectors over the columns here end in an extra entry, for the constant 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.rounding import TINY
from boundfit.contractors.columns import MonomialColumns
from boundfit.contractors.tolerance import half_width, stopping_tolerance, tolerance
from boundfit.program.monomials import shared_powers
from boundfit.program.program import Constraint, Program

_CHUNK = 8192  # rows scanned at a time, so that the temporaries stay in the cache


def _local_slots(constraint: Constraint, program: Program) -> Ints:
    return np.flatnonzero(constraint.batch.variables[0] >= program.shared)


def _freed_term(constraint: Constraint, program: Program) -> int | None:
    """A term that is a local variable alone, which a waiver frees in every row."""
    batch = constraint.batch
    assert program.outliers is not None
    for term in np.flatnonzero(batch.exponents.sum(axis=1) == 1):
        variables = batch.variables[:, batch.exponents[term].argmax()]
        if (program.outliers.groups[variables] >= 0).all() and not batch.coefficients[:, term].contains(
            0
        ).any():
            return int(term)
    return None


def _row_groups(constraint: Constraint, program: Program) -> Ints | None:
    """Each row's group, or -1; None unless one waiver makes the whole row vacuous."""
    count = len(constraint.batch)
    if program.outliers is None:
        return np.broadcast_to(np.int64(-1), (count,))
    own = program.outliers.groups[constraint.batch.variables]
    groups = own.max(axis=1, initial=-1) if constraint.groups is None else constraint.groups
    if ((own >= 0) & (own != groups[:, None])).any():
        return None
    if constraint.groups is None and (groups >= 0).any() and _freed_term(constraint, program) is None:
        return None
    return groups


def can_eliminate(constraint: Constraint, program: Program, private: Bools) -> bool:
    """Whether the rows are isolated and affine. `private` marks bounded variables that one row alone uses."""
    batch, slots = constraint.batch, _local_slots(constraint, program)
    return (
        (len(slots) > 0 or len(batch) > 1)
        and constraint.defines is None
        and batch.exponents[:, slots].sum(axis=1).max(initial=0) <= 1
        and all(private[batch.variables[:, slot]].all() for slot in slots)
        and _row_groups(constraint, program) is not None
    )


@dataclass(frozen=True, eq=False)
class DenseRows:
    """Some eliminated rows, written out over all columns."""

    base: Floats  # (rows, columns + 1)
    slopes: Floats  # (rows, slots, columns + 1)
    error: Floats  # times the columns' sizes, bounds all rounding in a row and in its relaxation
    lower: Floats
    upper: Floats
    groups: Ints

    @staticmethod
    def join(parts: Sequence[DenseRows]) -> DenseRows:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return DenseRows(*map(np.concatenate, fields))

    def _sides(self, tilt: Floats, offset: Floats, kept: Bools) -> tuple[Floats, Floats]:
        """The upper sides' rows and then the lower sides', with each |c_j| replaced by a line."""
        noise_radius = np.einsum("rs,rsk->rk", tilt, self.slopes)
        rows = np.concatenate((self.base - noise_radius, -self.base - noise_radius))
        offset = np.where(kept, offset, np.inf)
        sides = np.concatenate((self.upper + offset, offset - self.lower)) - rows[:, -1]
        return rows[:, :-1], sides

    def _secants(self, centre: Floats, radius: Floats) -> tuple[Floats, Floats]:
        middle, reach = self.slopes @ centre, np.abs(self.slopes) @ radius
        tilt = middle / np.maximum(np.maximum(reach, np.abs(middle)), TINY)
        low, high = middle - reach, middle + reach
        return tilt, np.maximum(np.abs(low) - tilt * low, np.abs(high) - tilt * high)

    def relax(self, centre: Floats, radius: Floats, unbounded: Bools, kept: Bools) -> tuple[Floats, Floats]:
        """Linear rows that hold on the box, by the secant of each |c_j|. Exact where c_j keeps its sign."""
        tilt, offsets = self._secants(centre, radius)
        if unbounded.any():
            kept = kept & ~self.error[:, unbounded].any(axis=1)
        return self._sides(tilt, offsets.sum(axis=1) + self.error @ (np.abs(centre) + radius), kept)

    def tangent(self, point: Floats, kept: Bools) -> tuple[Floats, Floats]:
        """Linear rows that are exact at `point` and imply the true ones."""
        return self._sides(np.sign(self.slopes @ point), np.zeros(len(kept)), kept)

    def scores(self, duals: Floats, point: Floats, centre: Floats, radius: Floats) -> Floats:
        """How much of a bound with these multipliers is lost to each column's width."""
        tilt, offsets = self._secants(centre, radius)
        values = self.slopes @ point
        loss = (tilt * values + offsets - np.abs(values)) * duals.reshape(2, -1).sum(axis=0)[:, None]
        shares = np.abs(self.slopes) * radius
        return np.asarray(np.einsum("rs,rsk->k", loss / (shares.sum(axis=2) + TINY), shares)[:-1])


class Block:
    """One constraint with its local variables eliminated."""

    def __init__(self, constraint: Constraint, program: Program, lifting: MonomialColumns) -> None:
        batch, self._slots = constraint.batch, _local_slots(constraint, program)
        groups = _row_groups(constraint, program)
        assert groups is not None
        self.groups, self.constraint, self._box = groups, constraint, program.box
        self._freed = (
            _freed_term(constraint, program) if program.outliers and constraint.groups is None else None
        )
        self.columns = lifting.columns(shared_powers(batch, program.shared))
        self._incidence = batch.exponents[:, self._slots].astype(np.float64)  # (terms, local slots)
        self._noisy = np.flatnonzero(self._incidence.any(axis=1))
        self._base = np.array(batch.coefficients.lo, order="F")
        self._reach = np.empty((len(batch), len(self._noisy)), order="F")
        for position, term in enumerate(self._noisy):
            box = program.box[batch.variables[:, self._slots[self._incidence[term].argmax()]]]
            self._reach[:, position] = self._base[:, term] * (0.5 * box.hi - 0.5 * box.lo)
            self._base[:, term] *= 0.5 * box.hi + 0.5 * box.lo
        single = (self._incidence.sum(axis=0) <= 1).all()  # each c_j is then one term, and |c_j| a product
        self._sizes = (np.abs(self._reach) if (self._reach < 0).any() else self._reach) if single else None
        self._lower, self._upper = constraint.range.lo, constraint.range.hi
        self._unmeasured = bool(np.isin(batch.variables[0, self._slots], program.unmeasured).any())

    def __len__(self) -> int:
        return len(self._base)

    @property
    def slots(self) -> int:
        return len(self._slots)

    @property
    def noisy_columns(self) -> Ints:
        """The columns that multiply an eliminated variable."""
        return self.columns[self._noisy]

    def exact(self, rows: slice | Ints) -> Bools:
        """Whether no error bound enters each row, or a prior range does too."""
        bounded = self._reach[rows].any(axis=1) | (half_width(self._lower[rows], self._upper[rows]) > 0)
        return np.asarray(~bounded | self._unmeasured)

    def _slopes(self, rows: slice | Ints, values: Floats) -> Floats:
        return self._reach[rows] @ (self._incidence * values[:, None])[self._noisy]

    def _noise_radius(self, rows: slice | Ints, values: Floats) -> Floats:
        """The sum of |c_j|."""
        if self._sizes is None:
            return np.asarray(np.abs(self._slopes(rows, values)).sum(axis=1))
        return self._sizes[rows] @ np.abs(values[self._noisy])

    def misses(self, point: Floats, enough: float = np.inf) -> tuple[Ints, Floats]:
        """The rows that no values of their variables can meet at `point`, and by what share of their play.

        The scan stops early once it has found `enough` of them.
        """
        values, found, count = point[self.columns], [], 0
        for start in range(0, len(self), _CHUNK):
            found.append(self._misses(slice(start, start + _CHUNK), values))
            count += len(found[-1][0])
            if count >= enough:
                break
        rows, amounts = zip(*found, strict=True)
        return np.concatenate(rows), np.concatenate(amounts)

    def _excess(self, rows: slice, values: Floats, above: float) -> tuple[Ints, Floats, Floats, Floats]:
        """The rows that are more than `above` from being met: that distance, their play and their size."""
        base = self._base[rows] @ values
        excess = np.maximum(base - self._upper[rows], self._lower[rows] - base)
        if self.slots:
            excess -= self._noise_radius(rows, values)
        (missed,) = np.nonzero(~(excess <= above))
        excess, missed = excess[missed], missed + rows.start
        if not len(missed):
            return missed, excess, excess, excess
        noise_radius = half_width(self._lower[missed], self._upper[missed]) + self._noise_radius(
            missed, values
        )
        size = np.abs(self._base[missed]) @ np.abs(values) + noise_radius
        return (
            missed,
            excess,
            noise_radius,
            size if noise_radius.all() else np.maximum(size, self._usual_size * (noise_radius == 0)),
        )

    @cached_property
    def _usual_size(self) -> float:
        """Of the data in a row. An exact row whose own terms happen to be 0 is judged by this."""
        data = np.abs(self._base[:, self.columns < 0]).sum(axis=1)
        return float(np.median(data[data > 0])) if data.any() else 0.0

    def _misses(self, rows: slice, values: Floats) -> tuple[Ints, Floats]:
        missed, excess, noise_radius, size = self._excess(rows, values, 0.0)
        if not len(missed):
            return missed, excess
        real = ~(excess <= stopping_tolerance(noise_radius, size, self.exact(missed)))
        return missed[real], (excess / (np.where(noise_radius > 0, noise_radius, size) + TINY))[real]

    def _magnitudes(self, rows: slice | Ints) -> tuple[Floats, Floats, Floats]:
        """The size of each term less its columns, the width of its enclosure, and the size of the range."""
        batch, sizes = self.constraint.batch, np.ones(self._base[rows].shape)
        locals_ = self._box[batch.variables[rows][:, self._slots]]
        sizes[:, self._noisy] = locals_.mag @ self._incidence[self._noisy].T
        coefficients, sides = batch.coefficients[rows], (self._lower[rows], self._upper[rows])
        ends = np.maximum(*(np.where(np.isfinite(side), np.abs(side), 0.0) for side in sides))
        return coefficients.mag * sizes, (coefficients.hi - coefficients.lo) * sizes, ends

    @cached_property
    def _largest(self) -> tuple[Floats, ...]:
        """The greatest `_magnitudes` over all rows, as one row."""
        chunks = (self._magnitudes(slice(start, start + _CHUNK)) for start in range(0, len(self), _CHUNK))
        tops = [[part.max(axis=0) for part in chunk] for chunk in chunks]
        return tuple(np.max(parts, axis=0)[None] for parts in zip(*tops, strict=True))

    def violations(self, columns: Interval) -> tuple[Ints, Floats]:
        """The rows that are not proved to be met within the tolerance, and by what share of their play.

        The computed distance of a row from its range is a sum of n products, each of rounded factors. So it
        is within (n + 6) eps / 2 of the sum of their sizes, plus what the widths of the coefficients and of
        the columns add. That also covers the outward rounding of the ranges.
        """
        enclosed = columns[self.columns]
        values, share = enclosed.lo, (len(self.columns) + self.slots + 6) * EPSILON / 2

        def rounding(sizes: Floats, widths: Floats, ends: Floats) -> Floats:
            spread = sizes @ (enclosed.hi - values) + widths @ enclosed.mag
            return np.asarray(share * (sizes @ enclosed.mag + ends) + (1 + 2 * share) * spread)

        worst, found = float(rounding(*self._largest)[0]), []
        for start in range(0, len(self), _CHUNK):
            rows, excess, noise_radius, size = self._excess(slice(start, start + _CHUNK), values, -worst)
            if len(rows):
                error, exact = rounding(*self._magnitudes(rows)), self.exact(rows)
                missed = ~(
                    excess + error <= tolerance(noise_radius, size, 2 * error, exact, np.zeros_like(exact))
                )
                found.append((rows[missed], np.where(exact, np.inf, (excess + error) / noise_radius)[missed]))
        return (
            np.concatenate([np.zeros(0, dtype=np.int64), *(rows for rows, _ in found)]),
            np.concatenate([np.zeros(0), *(shares for _, shares in found)]),
        )

    def dense(self, rows: Ints, width: int, slots: int) -> DenseRows:
        batch = self.constraint.batch
        spread = np.zeros((len(self.columns), width + 1))
        spread[np.arange(len(self.columns)), self.columns] = 1.0
        slopes = np.zeros((len(rows), slots, width + 1))
        slopes[:, : self.slots] = (self._reach[rows, None, :] * self._incidence[self._noisy].T) @ spread[
            self._noisy
        ]
        (sizes, widths, ends), lower, upper = self._magnitudes(rows), self._lower[rows], self._upper[rows]
        error = 2 * widths + 4 * (len(self.columns) + slots + 6) * EPSILON * sizes
        error = np.where(batch.coefficients[rows].mag > 0, error + TINY, 0.0) @ spread
        error[:, -1] += 8 * EPSILON * ends
        return DenseRows(self._base[rows] @ spread, slopes, error, lower, upper, self.groups[rows])

    def restore(self, point: Floats, excluded: Bools, into: Floats) -> None:
        """Write values of the eliminated variables that meet the rows at `point` into the full vector."""
        batch, values = self.constraint.batch, point[self.columns]
        for start in range(0, len(self) if self.slots else 0, _CHUNK):
            rows = slice(start, start + _CHUNK)
            base, slopes = self._base[rows] @ values, self._slopes(rows, values)
            wanted = np.clip(base, self._lower[rows], self._upper[rows]) - base
            share = np.clip(wanted / np.maximum(self._noise_radius(rows, values), TINY), -1.0, 1.0)
            variables = batch.variables[rows, self._slots]
            lo, hi = self._box.lo[variables], self._box.hi[variables]
            moved = 0.5 * (lo + hi) + share[:, None] * np.sign(slopes) * (0.5 * (hi - lo))
            into[variables] = np.minimum(np.maximum(moved, lo), hi)
        if self._freed is not None and excluded.any():
            lifted = np.flatnonzero(excluded[self.groups])
            value = batch.take(lifted).evaluate(into)
            shortfall = np.clip(value, self._lower[lifted], self._upper[lifted]) - value
            freed = batch.variables[lifted, batch.exponents[self._freed].argmax()]
            into[freed] += shortfall / batch.coefficients.lo[lifted, self._freed]
