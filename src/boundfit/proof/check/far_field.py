"""Bounds for a set with no box, from the emptiness of its homogenised charts.

Let some monomials of the shared variables equal `matrix @ z + centre`. If the largest |z_i| is 1 / s with
s <= `nearness`, then v = s * z has that entry at 1 or -1 and the others between. Times a power of s, each row
becomes a row in (v, s). If those have no solution, every |z_i| is below 1 / `nearness`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from boundfit.proof.check import fields
from boundfit.proof.check.exact import (
    INF,
    ONE,
    ZERO,
    Monomial,
    Poly,
    Range,
    Rejected,
    add,
    add_product,
    finite,
    product,
    pruned,
)
from boundfit.proof.check.space import Part, invertible
from boundfit.proof.check.system import ALWAYS, ExactBall, ExactRow, System


class FarField:
    """`system` has the shared variables, then v, then s, and holds the images of all points far out."""

    def __init__(
        self, part: Part, monomials: Any, matrix: Any, centre: Any, nearness: Any, rows: Any
    ) -> None:
        old, shared = part.space.system, len(part.space.system.names)
        self.monomials = [fields.monomial(each, shared) for each in fields.items(monomials)]
        size = len(self.monomials)
        if not size or len(set(self.monomials) - {()}) < size:
            raise fields.Malformed("expected one or more distinct monomials")
        self._matrix, self._centre = invertible(matrix, size), fields.numbers(centre, size)
        self._nearness = fields.number(nearness)
        if not self._nearness > 0:
            raise Rejected("the nearness must be above 0")
        self.directions, self.scale = list(range(shared, shared + size)), shared + size
        self.faces = [(variable, side) for variable in self.directions for side in (1, -1)]
        """The pairs (direction, side). Each chart fixes one direction at 1 or -1."""
        self._images: list[Poly] = [
            pruned({(self.scale,): c, **{(v,): self._matrix[i, k] for k, v in enumerate(self.directions)}})
            for i, c in enumerate(self._centre)
        ]
        self._old, self._moved = old, {j: j for j in range(shared)}
        self.system = System([*old.names, *(f"#{j}" for j in range(size + 1))], outliers=old.outliers)
        for ends in (*part.box[:shared], *[(-ONE, ONE)] * size, (ZERO, self._nearness)):
            self.system.add_variable(ends)
        for number in fields.indices(rows, len(old.rows)):
            self._add(old.rows[number])
        for j, ends in enumerate(part.box[:shared]):
            if finite(ends[0]) != finite(ends[1]):
                self._add(ExactRow({(j,): ONE}, ends))
        for ball in old.balls:
            members = {self._moved[j]: c for j, c in ball.centre.items() if j in self._moved}
            self.system.balls += [ExactBall(members, ball.radius)] if members else []

    def ranges(self) -> list[tuple[Monomial, Range]]:
        """Return the range of each monomial that follows if all charts are empty."""
        size, found = len(self.monomials), []
        for i, (monomial, centre) in enumerate(zip(self.monomials, self._centre, strict=True)):
            radius = sum((abs(self._matrix[i, k]) for k in range(size)), ZERO) / self._nearness
            found.append((monomial, (centre - radius, centre + radius)))
        return found

    def _variable(self, old: int) -> int:
        if old not in self._moved:
            self._moved[old] = self.system.add_variable(self._old.box[old], self._old.samples[old])
        return self._moved[old]

    def _add(self, row: ExactRow) -> None:
        """Add the homogenised row.

        A two-sided range becomes a new variable, so that the row stays one row.
        """
        for variable in sorted({j for monomial in row.polynomial for j in monomial}):
            self._variable(variable)
        splits = [(*self._split(monomial), value) for monomial, value in row.polynomial.items()]
        degree, total = max((len(images) for images, _, _ in splits), default=0), Poly()
        for images, rest, value in splits:
            monomial = tuple(sorted([*map(self._variable, rest), *[self.scale] * (degree - len(images))]))
            add_product(total, {monomial: value}, product(images))
        (low, high), top = row.range, (self.scale,) * degree
        if finite(low, high) and low < high:
            add(total, {(*top, self.system.add_variable(row.range, ALWAYS)): -ONE})
            low = high = ZERO
        elif finite(low) or finite(high):
            add(total, {top: -(low if finite(low) else high)})
        ends = ZERO if finite(low) else -INF, ZERO if finite(high) else INF
        self.system.rows.append(replace(row, polynomial=total, range=ends, defines=None))

    def _split(self, monomial: Monomial) -> tuple[list[Poly], list[int]]:
        """Divide by each listed monomial as often as it goes. Returns their images, and the rest."""
        images, rest = [], list(monomial)
        for listed, image in zip(self.monomials, self._images, strict=True):
            while all(rest.count(j) >= listed.count(j) for j in listed):
                images.append(image)
                for j in listed:
                    rest.remove(j)
        return images, rest
