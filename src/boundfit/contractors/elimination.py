"""Exact elimination of local variables that enter one row only, and enter it affinely.

With each such variable scaled to [-1, 1], a row reads lower <= b(m) + sum_j c_j(m) x_j <= upper, where b and
c_j are linear in the columns m. It can be met exactly when b(m) is within sum_j |c_j(m)| of its range
(Oettli and Prager, 1964). Vectors over the columns here end in an extra entry, for the constant 1.

A search works with an `ActiveSet` of these rows: leaving rows out keeps a bound valid.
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
from boundfit.contractors.tolerance import EXACT_SHARE, half_width, stopping_tolerance, tolerance
from boundfit.program.monomials import shared_powers
from boundfit.program.program import Constraint, Program

_CHUNK = 8192  # rows scanned at a time, so that the temporaries stay in the cache
# More rows at a time mean fewer scans of the record, and larger linear programs.
_FIRST = 24  # rows taken from each block, evenly spaced, before any is known to matter
_ENOUGH = 1000  # a scan may stop once it has found this many violated rows
_AT_ONCE = 4  # the most violated rows that are added from each block for one point


def _local_slots(constraint: Constraint, program: Program) -> Ints:
    return np.flatnonzero(constraint.batch.variables[0] >= program.shared)


def _freed_term(constraint: Constraint, program: Program) -> int | None:
    """Return a term that is just a local variable, which an outlier leaves unbounded; or None."""
    batch = constraint.batch
    assert program.outliers is not None
    for term in np.flatnonzero(batch.exponents.sum(axis=1) == 1):
        variables = batch.variables[:, batch.exponents[term].argmax()]
        grouped = (program.outliers.groups[variables] >= 0).all()
        if grouped and not batch.coefficients[:, term].contains(0).any():
            return int(term)
    return None


def _row_groups(constraint: Constraint, program: Program) -> Ints | None:
    """Return each row's group, or -1. Return None unless an outlier in that group voids the whole row."""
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


def eliminate(program: Program, lifting: MonomialColumns) -> tuple[list[Block], list[Constraint]]:
    """Return a block for each constraint whose local variables can be eliminated, and the others."""
    uses = np.zeros(program.size, dtype=np.int64)
    for constraint in program.constraints:
        uses += np.bincount(constraint.batch.variables.ravel(), minlength=program.size)
    for ball in program.balls:
        uses[ball.variables] += 2
    private, blocks, others = (uses <= 1) & program.box.finite, [], []
    for constraint in (each for each in program.constraints if len(each.batch)):
        batch, slots = constraint.batch, _local_slots(constraint, program)
        if (
            (len(slots) > 0 or len(batch) > 1)
            and constraint.defines is None
            and batch.exponents[:, slots].sum(axis=1).max(initial=0) <= 1
            and all(private[batch.variables[:, slot]].all() for slot in slots)
            and _row_groups(constraint, program) is not None
        ):
            blocks.append(Block(constraint, program, lifting))
        else:
            others.append(constraint)
    return blocks, others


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

    def _sides(self, tilt: Floats, offset: Floats, inliers: Bools) -> tuple[Floats, Floats]:
        """Return the rows of the upper sides and then of the lower, with each |c_j| replaced by a line."""
        noise_radius = np.einsum("rs,rsk->rk", tilt, self.slopes)
        rows = np.concatenate((self.base - noise_radius, -self.base - noise_radius))
        offset = np.where(inliers, offset, np.inf)
        sides = np.concatenate((self.upper + offset, offset - self.lower)) - rows[:, -1]
        return rows[:, :-1], sides

    def _secants(self, centre: Floats, radius: Floats) -> tuple[Floats, Floats]:
        middle, spread = self.slopes @ centre, np.abs(self.slopes) @ radius
        tilt = middle / np.maximum(np.maximum(spread, np.abs(middle)), TINY)
        low, high = middle - spread, middle + spread
        return tilt, np.maximum(np.abs(low) - tilt * low, np.abs(high) - tilt * high)

    def relax(
        self, centre: Floats, radius: Floats, unbounded: Bools, inliers: Bools
    ) -> tuple[Floats, Floats]:
        """Rows that hold on the box, from |c_j| <= tilt c_j + offset. Exact where c_j keeps its sign.

        Any tilt is valid, since the offset is taken at both ends of c_j's range. `error` pays for rounding.
        """
        tilt, offsets = self._secants(centre, radius)
        if unbounded.any():
            inliers = inliers & ~self.error[:, unbounded].any(axis=1)
        return self._sides(tilt, offsets.sum(axis=1) + self.error @ (np.abs(centre) + radius), inliers)

    def tangent(self, point: Floats, inliers: Bools) -> tuple[Floats, Floats]:
        """Linear rows that are exact at `point` and imply the true ones."""
        return self._sides(np.sign(self.slopes @ point), np.zeros(len(inliers)), inliers)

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
        lifts_rows = program.outliers is None or constraint.groups is not None
        self._freed = None if lifts_rows else _freed_term(constraint, program)
        self.columns = lifting.columns(shared_powers(batch, program.shared))
        self._incidence = batch.exponents[:, self._slots].astype(np.float64)  # (terms, local slots)
        self._noisy = np.flatnonzero(self._incidence.any(axis=1))
        self._base = np.array(batch.coefficients.lo, order="F")
        self._radii = np.empty((len(batch), len(self._noisy)), order="F")
        for position, term in enumerate(self._noisy):
            box = program.box[batch.variables[:, self._slots[self._incidence[term].argmax()]]]
            self._radii[:, position] = self._base[:, term] * (0.5 * box.hi - 0.5 * box.lo)
            self._base[:, term] *= 0.5 * box.hi + 0.5 * box.lo
        single = (self._incidence.sum(axis=0) <= 1).all()  # each c_j is then one term, and |c_j| a product
        self._sizes = (np.abs(self._radii) if (self._radii < 0).any() else self._radii) if single else None
        self._lower, self._upper = constraint.range.lo, constraint.range.hi
        unmeasured = np.isin(batch.variables[0, self._slots], program.unmeasured)
        self._unmeasured = self._incidence[self._noisy][:, unmeasured].any(axis=1)  # of each noisy term

    def __len__(self) -> int:
        return len(self._base)

    @property
    def slots(self) -> int:
        return len(self._slots)

    @property
    def noisy_columns(self) -> Ints:
        """The columns that multiply an eliminated variable."""
        return self.columns[self._noisy]

    @property
    def separate_noises(self) -> bool:
        """Whether each eliminated variable multiplies one column only."""
        return self._sizes is not None

    def exact(self, rows: slice | Ints) -> Bools:
        """Whether no error bound enters each row. An unmeasured signal has only a prior range."""
        noisy = self._radii[rows][:, ~self._unmeasured].any(axis=1)
        return np.asarray(~(noisy | (half_width(self._lower[rows], self._upper[rows]) > 0)))

    def _slopes(self, rows: slice | Ints, values: Floats) -> Floats:
        return self._radii[rows] @ (self._incidence * values[:, None])[self._noisy]

    def _noise_radius(self, rows: slice | Ints, values: Floats) -> Floats:
        """The sum of |c_j|."""
        if self._sizes is None:
            return np.asarray(np.abs(self._slopes(rows, values)).sum(axis=1))
        return self._sizes[rows] @ np.abs(values[self._noisy])

    def misses(self, point: Floats, enough: float = np.inf) -> tuple[Ints, Floats]:
        """The rows that no values of their variables meet at `point`, and by what share of the noise radius.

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
        """The rows that are more than `above` from being met: that distance, noise radius and size."""
        base = self._base[rows] @ values
        excess = np.maximum(base - self._upper[rows], self._lower[rows] - base)
        if self.slots:
            excess -= self._noise_radius(rows, values)
        (missed,) = np.nonzero(~(excess <= above))
        excess, missed = excess[missed], missed + rows.start
        if not len(missed):
            return missed, excess, excess, excess
        radius = half_width(self._lower[missed], self._upper[missed]) + self._noise_radius(missed, values)
        size = np.abs(self._base[missed]) @ np.abs(values) + radius
        if not radius.all():
            size = np.maximum(size, self._usual_size * (radius == 0))
        return missed, excess, radius, size

    @cached_property
    def _usual_size(self) -> float:
        """The median size of a row's constant terms: the scale for an exact row whose terms are 0."""
        data = np.abs(self._base[:, self.columns < 0]).sum(axis=1)
        return float(np.median(data[data > 0])) if data.any() else 0.0

    def _misses(self, rows: slice, values: Floats) -> tuple[Ints, Floats]:
        missed, excess, noise_radius, size = self._excess(rows, values, 0.0)
        if not len(missed):
            return missed, excess
        real = ~(excess <= stopping_tolerance(noise_radius, size, self.exact(missed)))
        return missed[real], (excess / (np.where(noise_radius > 0, noise_radius, size) + TINY))[real]

    def _magnitudes(self, rows: slice | Ints) -> tuple[Floats, Floats, Floats]:
        """Return each term's size and enclosure width, without its column, and the size of the sides."""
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
        """The rows not proved to be met within the tolerance, and by what share of their noise radius.

        The computed distance of a row from its range is a sum of n products, each of rounded factors. So it
        is within (n + 6) eps / 2 of the sum of their sizes, plus what the widths of the coefficients and of
        the columns add. That also covers the outward rounding of the ranges.
        """
        enclosed = columns[self.columns]
        values, share = enclosed.lo, (len(self.columns) + self.slots + 6) * EPSILON / 2

        def rounding(sizes: Floats, widths: Floats, ends: Floats) -> Floats:
            spread = sizes @ (enclosed.hi - values) + widths @ enclosed.mag
            return np.asarray(share * (sizes @ enclosed.mag + ends) + (1 + 2 * share) * spread)

        worst, found = float(rounding(*self._largest)[0]), [(np.zeros(0, dtype=np.int64), np.zeros(0))]
        for start in range(0, len(self), _CHUNK):
            rows, excess, noise_radius, size = self._excess(slice(start, start + _CHUNK), values, -worst)
            if len(rows):
                error, exact = rounding(*self._magnitudes(rows)), self.exact(rows)
                allowed = tolerance(noise_radius, size, 2 * error, exact, np.zeros_like(exact))
                # With an unmeasured signal the radius includes a prior, which must not raise the tolerance.
                if self._unmeasured.any():
                    allowed = np.minimum(allowed, EXACT_SHARE * size + 4 * error)
                missed = ~(excess + error <= allowed)
                found.append(
                    (rows[missed], np.where(exact, np.inf, (excess + error) / (noise_radius + TINY))[missed])
                )
        return np.concatenate([rows for rows, _ in found]), np.concatenate([shares for _, shares in found])

    def dense(self, rows: Ints, width: int, slots: int) -> DenseRows:
        batch = self.constraint.batch
        spread = np.zeros((len(self.columns), width + 1))
        spread[np.arange(len(self.columns)), self.columns] = 1.0
        slopes = np.zeros((len(rows), slots, width + 1))
        own = self._radii[rows, None, :] * self._incidence[self._noisy].T
        slopes[:, : self.slots] = own @ spread[self._noisy]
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


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """Chosen rows of each block, and the same rows written out."""

    chosen: tuple[Ints, ...]
    rows: DenseRows | None

    @staticmethod
    def first(blocks: Sequence[Block], width: int, count: int = _FIRST) -> ActiveSet:
        nothing = ActiveSet(tuple(np.zeros(0, dtype=np.int64) for _ in blocks), None)
        spaced = [
            np.unique(np.linspace(0, len(block) - 1, min(count, len(block))).round().astype(np.int64))
            for block in blocks
        ]
        return nothing.extended(blocks, spaced, width)

    def is_whole(self, blocks: Sequence[Block]) -> bool:
        return list(map(len, self.chosen)) == list(map(len, blocks))

    def extended(self, blocks: Sequence[Block], wanted: Sequence[Ints], width: int) -> ActiveSet:
        """Return the set with the `wanted` rows of each block added; the same object if none is new."""
        if not any(map(len, wanted)):
            return self
        fresh = [
            np.array(sorted(set(rows.tolist()).difference(known.tolist())), dtype=np.int64)
            for rows, known in zip(wanted, self.chosen, strict=True)
        ]
        slots = max((block.slots for block in blocks), default=0)
        parts = [block.dense(new, width, slots) for block, new in zip(blocks, fresh, strict=True) if len(new)]
        if not parts:
            return self
        chosen = tuple(np.concatenate(pair) for pair in zip(self.chosen, fresh, strict=True))
        return ActiveSet(chosen, DenseRows.join(parts if self.rows is None else [self.rows, *parts]))

    def separated(self, blocks: Sequence[Block], points: Floats, inliers: Bools) -> tuple[ActiveSet, bool]:
        """Return the set with the inliers' most violated rows added, and whether any row is violated.

        Each of the `points` holds the columns and then the constant 1.
        """
        found = []
        for block in blocks:
            rows = [np.zeros(0, dtype=np.int64)]
            for point in points:
                missed, amount = block.misses(point, _ENOUGH if inliers.all() else np.inf)
                counts = inliers[block.groups[missed]]
                missed, amount = missed[counts], amount[counts]
                if len(missed) > _AT_ONCE:
                    missed = missed[np.argpartition(-amount, _AT_ONCE)[:_AT_ONCE]]
                rows.append(missed)
            found.append(np.concatenate(rows))
        return self.extended(blocks, found, points.shape[1] - 1), any(map(len, found))
