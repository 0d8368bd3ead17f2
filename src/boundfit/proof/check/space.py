"""A system with the further variables that a proof names, and the parts into which the proof cuts it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from boundfit.proof.check import fields
from boundfit.proof.check.exact import (
    EVERYTHING,
    ONE,
    ZERO,
    Monomial,
    Number,
    Poly,
    Range,
    Rejected,
    add,
    matrix_of,
    outward,
    pruned,
)
from boundfit.proof.check.system import ALWAYS, ExactRow, System

MOST_COLUMNS, MOST_FORMS = 2000, 200
"""The most product columns, and the largest matrix, in a proof. Both are well above what one needs.

They limit the work that a damaged file can ask for.
"""


def invertible(value: Any, size: int) -> Any:
    """Read a square matrix from its rows, and reject it unless it is invertible."""
    fields.whole(size, 0, MOST_FORMS)
    matrix = matrix_of([fields.numbers(row, size) for row in fields.items(value, size)])
    if not matrix.det():
        raise Rejected("a matrix has no inverse")
    return matrix


class Space:
    """The *columns* are the shared variables, products of two columns, and last *principal-axis coordinates*.

    Such a coordinate is a linear form in other columns, and certificates call it a form. Each product or
    form is a new variable, tied to the others by new rows, so it restricts nothing.
    """

    def __init__(self, system: System, products: Any = (), forms: Any = None) -> None:
        self.system, self.size, self.rows = system, len(system.box), list(system.rows)
        self.columns = list(range(len(system.names)))
        """The variable of each column."""
        self.monomials: list[Monomial] = [(j,) for j in self.columns]
        self.turned: dict[int, Poly] = {}
        """Some columns' variables as functions of the forms."""
        fields.whole(len(products), 0, MOST_COLUMNS)
        for pair in products:
            self._add_product(*(fields.index(each, len(self.columns)) for each in fields.items(pair, 2)))
        self.variable_of = dict(zip(self.monomials, self.columns, strict=True))
        self.rows[: len(system.rows)] = [
            replace(r, polynomial=self._lifted(r.polynomial)) for r in system.rows
        ]
        self.stable = [list(map(self._lifted, parts)) for parts in system.stable]
        if forms is not None:
            self._add_forms(*fields.table(forms, "columns", "matrix"))

    def _add_column(self) -> int:
        self.columns.append(self.size)
        self.size += 1
        return self.size - 1

    def _add_product(self, left: int, right: int) -> None:
        """Add a product column and two rows: it equals its two factors' product, and its shared monomial."""
        monomial, own = tuple(sorted(self.monomials[left] + self.monomials[right])), self._add_column()
        fields.whole(len(monomial), 2, fields.MOST_DEGREE)
        self.monomials.append(monomial)
        for factors in (tuple(sorted((self.columns[left], self.columns[right]))), monomial):
            self.rows.append(ExactRow({(own,): ONE, factors: -ONE}, (ZERO, ZERO)))

    def _add_forms(self, columns: Any, entries: Any) -> None:
        """The forms are those for which the columns equal `matrix @ forms`. Each gets one row."""
        old = [self.columns[column] for column in fields.indices(columns, len(self.columns))]
        matrix = invertible(entries, len(old))
        new, inverse = [self._add_column() for _ in old], matrix.inv()
        for i, (column, form) in enumerate(zip(old, new, strict=True)):
            self.turned[column] = {(j,): matrix[i, k] for k, j in enumerate(new)}
            row: Poly = {(form,): ONE, **{(j,): -inverse[i, k] for k, j in enumerate(old)}}
            self.rows.append(ExactRow(pruned(row), (ZERO, ZERO)))

    def _lifted(self, polynomial: Poly) -> Poly:
        """Replace each term's product of shared variables by its column, where there is one."""
        total: Poly = {}
        for monomial, coefficient in polynomial.items():
            shared = tuple(j for j in monomial if j < len(self.system.names))
            if shared in self.variable_of:
                monomial = tuple(sorted((self.variable_of[shared], *monomial[len(shared) :])))
            add(total, {monomial: coefficient})
        return pruned(total)


@dataclass
class Part:
    """The feasible points in a box, with some samples fixed as `outliers` and some as `inliers`."""

    space: Space
    box: list[Range]
    inliers: frozenset[int] = frozenset([ALWAYS])
    outliers: frozenset[int] = frozenset()
    empty: bool = False  # whether it has been proved to hold no point

    @staticmethod
    def whole(space: Space) -> Part:
        part = Part(space, [EVERYTHING] * space.size)
        part._apply_bounds()
        return part

    def copy(self) -> Part:
        return replace(self, box=list(self.box))

    def holds(self, sample: int) -> bool:
        """Whether the sample is known not to be an outlier."""
        spent = len(self.outliers) >= self.space.system.outliers
        return sample in self.inliers or (spent and sample not in self.outliers)

    def row(self, number: Any) -> ExactRow:
        """Return the row of this number, if it holds in this part. The balls are numbered after the rows."""
        rows, system = self.space.rows, self.space.system
        at = fields.index(number, len(rows) + len(system.balls))
        if at < len(rows):
            if not self.holds(rows[at].sample):
                raise Rejected(f"row {number} is used where its sample may be an outlier")
            return rows[at]
        ball = system.balls[at - len(rows)]
        squares: Poly = {}
        for j, centre in ball.centre.items():
            if self.holds(system.samples[j]):
                add(squares, {(j, j): ONE, (j,): -2 * centre, (): centre * centre})
        return ExactRow(squares, (EVERYTHING[0], ball.radius**2))

    def restrict(self, variable: int, low: Number, high: Number) -> None:
        """Keep the points with the variable in this range, or in one that is wider by a rounding."""
        (low, high), (least, most) = outward(low, high), self.box[variable]
        low, high = max(low, least), min(high, most)
        if low > high:
            self.empty = True
        else:
            self.box[variable] = low, high

    def decide(self, sample: int, *, outlier: bool) -> None:
        """Keep the points for which the sample is an outlier, or those for which it is not."""
        if self.holds(sample) or sample in self.outliers:
            raise Rejected(f"sample {sample} is decided already")
        if outlier:
            self.outliers |= {sample}
        else:
            self.inliers |= {sample}
        self._apply_bounds()

    def _apply_bounds(self) -> None:
        system = self.space.system
        for variable, (ends, sample) in enumerate(zip(system.box, system.samples, strict=True)):
            low, high = self.box[variable]
            if self.holds(sample) and (low < ends[0] or ends[1] < high):
                self.restrict(variable, *ends)
