"""Bucket elimination (Dechter, 1999): the largest sum of tables over variables with finitely many states."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel

MOST_WIDTH = 20
"""The most variables that one table may have. Each one more admits a longer lag, at twice the time."""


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
    """The plan for tables with these scopes: in each array, a row lists the variables of one table.

    Variables are numbered as time runs, and each is eliminated as soon as no later table has it.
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

        A table has an axis for the row and one for each variable, which may be too long. Its entries are not
        negative, or else -inf, which forbids the states.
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
