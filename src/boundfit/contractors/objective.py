"""An objective as the largest of some linear functions of the columns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, Interval

Responder = Callable[[Floats], Interval]
"""Given the values of some monomials, returns their coefficients in a minorant that is tight there."""


class Minorants:
    """Polynomials that lie below the objective everywhere. `refine` adds more where these are too low."""

    def __init__(self, width: int, columns: Ints, respond: Responder | None = None) -> None:
        """`columns` has the column of each monomial, or -1 for the constant."""
        self._columns, self._respond = columns, respond
        self.rows: Floats = np.zeros((0, width + 1))
        self._errors = np.zeros((0, width + 1))

    @staticmethod
    def none(width: int) -> Minorants:
        """Return the empty objective, for which any feasible point will do."""
        return Minorants(width, np.zeros(0, dtype=np.int64))

    @staticmethod
    def of_column(width: int, column: int, sign: float) -> Minorants:
        objective = Minorants(width, np.array([column]))
        objective.add(Interval.of(np.array([sign])))
        return objective

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def exact(self) -> bool:
        """Whether the objective is the one polynomial that is known."""
        return self._respond is None and len(self) == 1

    def add(self, coefficients: Interval) -> None:
        row, error = np.zeros((2, 1, self.rows.shape[1]))
        row[0, self._columns], error[0, self._columns] = coefficients.lo, coefficients.hi - coefficients.lo
        self.rows, self._errors = np.concatenate([self.rows, row]), np.concatenate([self._errors, error])

    def value(self, columns: Floats) -> float:
        """The largest known minorant, at columns that end in the constant 1."""
        return float((self.rows @ columns).max()) if len(self) else 0.0

    def refine(self, columns: Floats, tolerance: float) -> bool:
        """Add a minorant that is tight at these columns, if that gains more than `tolerance`."""
        if self._respond is None:
            return False
        values = columns[self._columns]
        coefficients = self._respond(values)
        rounding = (len(values) + 2) * EPSILON * (np.abs(coefficients.lo) @ np.abs(values))
        if len(self) and not coefficients.lo @ values > self.value(columns) + tolerance + rounding:
            return False
        self.add(coefficients)
        return True

    def relax(self, centre: Floats, radius: Floats, unbounded: Floats) -> tuple[Floats, Floats, float, float]:
        """Rows `minorant - epigraph variable <= slack`, and a range that holds the largest minorant.

        A row has the lower ends of its coefficients, and `slack` covers their widths on the box.
        The range is charged n eps times the sizes of the n terms of each sum too.
        """
        if not len(self):
            return self.rows[:, :-1], np.zeros(0), 0.0, 0.0
        size, sizes = np.abs(centre) + radius, np.abs(self.rows)
        slack = 2 * (self._errors @ size) + 2 * EPSILON * sizes[:, -1]
        spread = sizes @ radius + slack + (len(size) + 2) * EPSILON * (sizes @ size)
        if unbounded.any():
            spread[(sizes + self._errors) @ unbounded > 0] = np.inf
            slack[self._errors @ unbounded > 0] = np.inf
        matrix = self.rows[:, :-1].copy()
        matrix[:, -1] = -1.0
        middle, sides = self.rows @ centre, slack - self.rows[:, -1]
        return matrix, sides, float((middle - spread).max()), float((middle + spread).max())

    def scores(self, point: Floats, centre: Floats, radius: Floats) -> Floats | float:
        """How much `relax` loses at `point` to each column's width."""
        return 0.0

    def as_bound(self) -> tuple[int, float] | None:
        """Return the column and sign if the objective is one column or its negative, and otherwise None."""
        if self.exact and not self._errors.any():
            (used,) = np.nonzero(self.rows[0])
            if len(used) == 1 and used[0] < self.rows.shape[1] - 1 and abs(self.rows[0, used[0]]) == 1:
                return int(used[0]), float(self.rows[0, used[0]])
        return None
