"""A column for each product of shared variables, which makes most programs linear."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.program.batch import PolynomialBatch

Powers = tuple[int, ...]


class MonomialColumns:
    """The variables come first; each later column is the product of two earlier ones."""

    def __init__(self, shared: int, monomials: Iterable[Ints]) -> None:
        self.shared = shared
        self._columns: dict[Powers, int] = {
            tuple(row): index for index, row in enumerate(np.eye(shared, dtype=int).tolist())
        }
        self._factors: list[tuple[int, int]] = []
        wanted = {tuple(row) for block in monomials for row in block.tolist() if any(row)}
        for powers in sorted(wanted, key=lambda powers: (sum(powers), powers)):
            self._add(powers)
        self.size = len(self._columns)
        self.powers: Ints = np.array(list(self._columns), dtype=np.int64).reshape(self.size, shared)
        self.factors: Ints = np.array(self._factors, dtype=np.int64).reshape(-1, 2)
        self._lowered = np.maximum(self.powers[:, None, :] - np.eye(shared, dtype=np.int64), 0)

    def _add(self, powers: Powers) -> int:
        if powers not in self._columns:
            left, right = (self._add(part) for part in self._split(powers))
            self._factors.append((left, right))
            self._columns[powers] = len(self._columns)
        return self._columns[powers]

    def _split(self, powers: Powers) -> tuple[Powers, Powers]:
        """Return two factors: equal ones if possible (a square is convex), else known columns, else any.

        In the last case, one factor is the power of the last variable.
        """
        if sum(map(bool, powers)) == 1 or not any(power % 2 for power in powers):
            half = tuple(power // 2 for power in powers)
            return half, tuple(a - b for a, b in zip(powers, half, strict=True))
        for known in reversed(self._columns):
            rest = tuple(a - b for a, b in zip(powers, known, strict=True))
            if rest in self._columns and not any(a and b for a, b in zip(known, rest, strict=True)):
                return known, rest
        last = max(index for index, power in enumerate(powers) if power)
        head = tuple(0 if index == last else power for index, power in enumerate(powers))
        return head, tuple(a - b for a, b in zip(powers, head, strict=True))

    def columns(self, powers: Ints) -> Ints:
        """The column of each monomial; -1 for the constant."""
        return np.array([self._columns[tuple(row)] if any(row) else -1 for row in powers.tolist()], np.int64)

    def rows(self) -> list[PolynomialBatch]:
        """Rows `column - product = 0`. A power of one variable is tied to that variable directly."""
        patterns: dict[Powers, list[list[int]]] = {}
        for column, (left, right) in enumerate(self._factors, start=self.shared):
            if len(used := np.flatnonzero(self.powers[column]).tolist()) == 1:
                factors = {used[0]: int(self.powers[column].sum())}
            else:
                factors = {left: 2} if left == right else {left: 1, right: 1}
            patterns.setdefault(tuple(factors.values()), []).append([column, *factors])
        one = Interval.of(1.0)
        return [
            PolynomialBatch.of_terms({(1, *[0] * len(powers)): one, (0, *powers): -one}, np.array(variables))
            for powers, variables in patterns.items()
        ]

    def has(self, powers: Ints) -> bool:
        return all(tuple(row) in self._columns for row in powers.tolist())

    def lift(self, point: Floats) -> Floats:
        """Every column's value, from the shared variables at the start of `point`."""
        return np.asarray((point[: self.shared] ** self.powers).prod(axis=1))

    def jacobian(self, point: Floats) -> Floats:
        """The derivative of each column by each shared variable."""
        if self.size == self.shared:
            return np.eye(self.shared)
        return np.asarray(self.powers * (point[: self.shared] ** self._lowered).prod(axis=2))
