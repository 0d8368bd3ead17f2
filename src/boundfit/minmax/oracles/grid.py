"""Noise in a box that rows share: dynamic programming over a grid, by bucket elimination (Dechter, 1999).

The norm of a function that is affine in each variable is convex in each, so it is largest at a vertex. Any
other row is within sum_j h_j^2 / 8 max|d^2 e / dx_j^2| of its multilinear interpolant on a grid of steps h_j,
and the interpolant's norm is largest on the grid.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.compiled import kernel
from boundfit.arith.interval import EPSILON, Interval
from boundfit.minmax.oracles.residuals import Errors, safe_norm, worst_sizes
from boundfit.program.batch import PolynomialBatch
from boundfit.search.control import Control

MOST_WIDTH = 20
"""The most variables that one table may have. Each one more admits a longer lag, at twice the time."""
MOST_ENTRIES = 4e7
"""The most table entries in one pass. More allow a finer grid, at 8 bytes and some time each."""
# Grid points for each variable in `worst`, besides the latest bound's worst point. More give higher cuts, and
# take longer.
_COARSE = 3


@kernel
def _eliminate(
    sequence: Ints,
    counts: Ints,
    buckets: Ints,
    members: Ints,
    starts: Ints,
    variables: Ints,
    strides: Ints,
    offsets: Ints,
    values: Floats,
    largest: bool,
    state: Ints,
) -> None:
    """Fill in the last `len(sequence)` tables, one for each variable, then walk back to a best `state`."""
    size = len(sequence)
    first = len(starts) - 1 - size
    for step in range(2 * size):
        forward = step < size
        position = step if forward else 2 * size - 1 - step
        own, table = sequence[position], first + position
        for entry in range(offsets[table + 1] - offsets[table] if forward else 1):
            if forward:
                for e in range(starts[table], starts[table + 1]):
                    state[variables[e]] = entry // strides[e] % counts[variables[e]]
            best, chosen = -np.inf, 0
            for candidate in range(counts[own]):
                state[own], total = candidate, 0.0
                for member in range(buckets[position], buckets[position + 1]):
                    index = offsets[members[member]]
                    for e in range(starts[members[member]], starts[members[member] + 1]):
                        index += state[variables[e]] * strides[e]
                    if largest and min(total, values[index]) > -np.inf:
                        total = max(total, values[index])
                    else:
                        total += values[index]
                if total > best:
                    best, chosen = total, candidate
            state[own] = chosen
            if forward:
                values[offsets[table] + entry] = best


def _starts(lengths: Sequence[int] | Ints) -> Ints:
    return np.concatenate([np.zeros(1, dtype=np.int64), np.cumsum(lengths, dtype=np.int64)])


class Elimination:
    """The plan for the largest sum of tables over variables with finitely many states.

    Each row of a *scope* lists the variables of one table. Variables are numbered in the order of time, and
    each is eliminated as soon as no later table has it.
    """

    def __init__(self, scopes: Sequence[Ints], size: int) -> None:
        last = np.zeros(size, dtype=np.int64)
        for scope in scopes:
            np.maximum.at(last, scope, scope.max(axis=1, keepdims=True))
        self._scopes, self._sequence = scopes, np.argsort(last, kind="stable")
        rank = np.argsort(self._sequence)
        tables = [row for scope in scopes for row in rank[scope].tolist()]
        buckets: list[list[int]] = [[] for _ in range(size)]
        for table, row in enumerate(tables):
            buckets[min(row)].append(table)
        given, self.too_wide = len(tables), False
        for position, bucket in enumerate(buckets):
            rest = sorted({other for table in bucket for other in tables[table]} - {position})
            if len(rest) >= MOST_WIDTH:
                self.too_wide = True
                return
            if rest:
                buckets[rest[0]].append(len(tables))
            tables.append(rest)
        self._buckets = _starts([len(bucket) for bucket in buckets])
        self._members = np.fromiter(chain.from_iterable(buckets), np.int64)
        self._starts = _starts([len(table) for table in tables])
        self._variables = self._sequence[np.fromiter(chain.from_iterable(tables), np.int64)]
        self._made = self._starts[given:] - self._starts[given]
        self._made_variables = self._variables[self._starts[given] :]

    def _layout(self, counts: Ints) -> tuple[Floats, Floats]:
        """The strides and the lengths of the tables that elimination makes."""
        lengths, strides = np.ones(len(self._sequence)), np.ones(len(self._made_variables))
        widths = np.diff(self._made)
        for depth in range(widths.max()):
            (deep,) = np.nonzero(widths > depth)
            entries = self._made[deep] + depth
            strides[entries] = lengths[deep]
            lengths[deep] *= counts[self._made_variables[entries]]
        return strides, lengths

    def cost(self, counts: Ints) -> float:
        """The table entries to be visited, if the variables have this many states."""
        if self.too_wide:
            return np.inf
        given = sum(len(scope) * counts[scope].max(axis=0).prod(dtype=float) for scope in self._scopes)
        return float(max(given, self._layout(counts)[1] @ counts[self._sequence]))

    def maximise(self, counts: Ints, tables: Sequence[Floats], *, largest: bool = False) -> Ints:
        """The states that make the sum of the tables greatest, or with `largest` their maximum.

        A table has an axis for the row and one for each variable, which may be longer than that variable's
        count of states. Its entries are not negative, or else -inf, which forbids the states.
        """
        made_strides, made_lengths = self._layout(counts)
        strides, lengths = [], []
        for table in tables:
            steps = np.cumprod((1, *table.shape[:0:-1]))
            strides.append(np.tile(steps[-2::-1], len(table)))
            lengths.append(np.full(len(table), steps[-1]))
        values = np.concatenate([*(table.ravel() for table in tables), np.empty(int(made_lengths.sum()))])
        state = np.zeros(len(counts), dtype=np.int64)
        _eliminate(
            self._sequence,
            counts,
            self._buckets,
            self._members,
            self._starts,
            self._variables,
            np.concatenate([*strides, made_strides.astype(np.int64)]),
            _starts(np.concatenate([*lengths, made_lengths.astype(np.int64)])),
            values,
            largest,
            state,
        )
        return state


def spread_out(states: Floats, counts: Ints, scope: Ints) -> list[Floats]:
    """For each slot of `scope`, the states of its variables along an axis of their own."""
    slots = scope.shape[1]
    return [
        states[column, : counts[column].max()].reshape(
            len(scope), *(1,) * slot, -1, *(1,) * (slots - slot - 1)
        )
        for slot, column in enumerate(scope.T)
    ]


def loss_tables(sizes: Sequence[Floats], p: float) -> list[Floats]:
    """Return tables whose sum (for the norm inf, whose maximum) rises with the norm. -inf is kept."""
    if p in (1, math.inf):
        return list(sizes)
    unit = max(float(table.max()) for table in sizes)
    unit = unit if 0 < unit < math.inf else 1.0
    return [np.where(table < 0, table, (table / unit) ** p) for table in sizes]


def summing_error(rows: int) -> float:
    """Return a factor for the norm at the chosen states, to cover the rounded sums that chose them."""
    return 1 + 4 * (rows + 8) * EPSILON


class NoiseGrid:
    """A `Noise` for a box, by the method above. `curved` marks the variables in which a row is not affine."""

    def __init__(self, box: Interval, curved: Bools, plan: Elimination, p: float) -> None:
        self._box, self._curved, self._plan, self._p = box, curved, plan, p
        self._latest = box.mid

    @staticmethod
    def affordable(curved: Bools, plan: Elimination) -> bool:
        return plan.cost(np.where(curved, _COARSE + 1, 2)) <= MOST_ENTRIES

    def _states(self, points: int) -> Floats:
        """The two ends, then the points between them."""
        lo, hi = self._box.lo[:, None], self._box.hi[:, None]
        between = lo + (hi - lo) * (np.arange(1, points - 1) / (points - 1))
        return np.hstack([lo, hi, between.clip(lo, hi)])

    def _best(self, errors: Sequence[Errors], states: Floats) -> Floats:
        counts: Ints = np.where(self._curved, states.shape[1], 2)
        sizes = [
            (np.abs(each.on(spread_out(states, counts, each.variables))).T + each.spread).T for each in errors
        ]
        chosen = self._plan.maximise(counts, loss_tables(sizes, self._p), largest=self._p == math.inf)
        return states[np.arange(len(states)), chosen]

    def worst(self, errors: Sequence[Errors]) -> Floats:
        return self._best(errors, np.column_stack([self._states(_COARSE), self._latest]))

    def bound(self, errors: Sequence[Errors], tolerance: float, control: Control) -> float:
        """The largest norm on the grid, rounded up, plus the norm of the rows' interpolation errors."""
        whole = self._interpolation_error(errors, 2)
        points = 2 if control.expired else 2 + int(min(math.sqrt(2 * whole / max(tolerance, 1e-300)), 1e5))
        while points > 2 and self._plan.cost(np.where(self._curved, points, 2)) > MOST_ENTRIES:
            points = int(0.8 * points)
        self._latest = self._best(errors, self._states(points))
        sizes = worst_sizes(errors, self._latest)
        on_grid = safe_norm(sizes, self._p) * summing_error(len(sizes))
        return on_grid + self._interpolation_error(errors, points)

    def _interpolation_error(self, errors: Sequence[Errors], points: int) -> float:
        steps = (self._box.hi - self._box.lo) / (points - 1) + 8 * EPSILON * self._box.mag
        total = []
        for batch in (each.batch() for each in errors):
            rows = np.zeros(len(batch))
            for slot in np.flatnonzero(batch.exponents.max(axis=0) > 1).tolist():
                curvature = _second_derivative(batch, slot).enclose(self._box).mag
                rows += curvature * steps[batch.variables[:, slot]] ** 2 / 8
            total.append(rows)
        return 1.001 * safe_norm(np.concatenate(total), self._p)


def _second_derivative(batch: PolynomialBatch, slot: int) -> PolynomialBatch:
    (terms,) = np.nonzero(batch.exponents[:, slot] > 1)
    exponents, powers = batch.exponents[terms], batch.exponents[terms, slot]
    exponents[:, slot] -= 2
    return PolynomialBatch(
        exponents, batch.coefficients[:, terms] * (powers * (powers - 1.0)), batch.variables
    )
