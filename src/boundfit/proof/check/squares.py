"""Sums of squares that put a value polynomial above the worst case.

An *identity* is the value polynomial, less some losses, less multiples of conditions that are not negative
wherever the rows hold. All is in coordinates that put each variable in [-1, 1]. If the coefficients of what
is left show that it is not negative there, the polynomial is at least those losses.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from boundfit.proof.check import fields
from boundfit.proof.check.exact import (
    INF,
    ONE,
    ZERO,
    Number,
    Poly,
    Range,
    Rejected,
    add,
    add_product,
    enclose,
    enclose_on_unit_box,
    finite,
    matrix_of,
    product,
    pruned,
    substitute,
)
from boundfit.proof.check.system import ALWAYS, ExactRow, System

MOST_WORDS = 1000  # most monomials in the basis of one multiplier
MOST_EXPONENT = 200_000  # largest size of the power of 2 that scales a multiplier


class Identities:
    """Checks the identities for one system, in a box that holds all its points, and one objective.

    With no `norm`, the objective is the sum of its rows. With a finite one, it is the sum of their absolute
    values to that power.
    """

    def __init__(
        self, system: System, box: Sequence[Range], objective: list[Poly], norm: float | None
    ) -> None:
        self.box, self.rows, self._objective, self._norm = list(box), list(system.rows), objective, norm
        if any(sample != ALWAYS for sample in (*system.samples, *(row.sample for row in system.rows))):
            raise Rejected("a value polynomial cannot allow for outliers")
        for ball in system.balls:  # partial sums of the squares: 0 = q_0, ..., q_n <= radius^2
            self.box.append((ZERO, ZERO))
            for j, centre in ball.centre.items():
                q = len(self.box)
                self.box.append((ZERO, ball.radius**2))
                step = {(q,): ONE, (q - 1,): -ONE, (j, j): -ONE, (j,): 2 * centre, (): -centre * centre}
                self.rows.append(ExactRow(step, (ZERO, INF)))
        self._count = len(self.box) + len(objective)  # each row of the objective has a coordinate of its own

    def margin(self, value: Poly, identities: Any) -> Number:
        """The value polynomial exceeds the worst case by at least this, which may be negative."""
        pairs = [fields.table(each, "losses", "multipliers") for each in fields.items(identities)]
        losses = [[self._loss(each) for each in fields.items(listed)] for listed, _ in pairs]
        rows = range(len(self._objective))
        wanted = (
            [[(r, d)] for r in rows for d in (-1, 1)] if self._norm == math.inf else [[(r, 1) for r in rows]]
        )
        if sorted(sorted(key for key, _ in each) for each in losses) != wanted:
            raise Rejected("the identities do not cover each part of the objective once")
        unit, margins = substitute(value, self._image), []
        for each, (_, multipliers) in zip(losses, pairs, strict=True):
            rest = dict(unit)
            for _, loss in each:
                add(rest, loss, -ONE)
            for multiplier in fields.items(multipliers):
                add_product(rest, *self._term(multiplier))
            margins.append(enclose_on_unit_box(rest)[0])
        return min(margins)

    def _image(self, variable: int) -> Poly:
        low, high = self.box[variable]
        if not finite(low, high):
            raise Rejected("an identity uses a variable that has no bounds")
        return pruned({(): (low + high) / 2, (variable,): (high - low) / 2})

    def _pushed(self, polynomial: Poly, signs: Any, amount: Poly) -> Poly:
        """Rewrite in unit coordinates, with each variable in `signs` set to its sign times `amount`.

        The polynomial is affine in them, with slopes of those signs. So at each point its value lies between
        those for the amounts -1 and 1.
        """
        pairs = (fields.items(pair, 2) for pair in fields.items(signs))
        signed = {fields.index(j, len(self.box)): fields.sign(sign) for j, sign in pairs}
        polynomial = pruned(polynomial)
        if any(sum(j in signed for j in monomial) > 1 for monomial in polynomial):
            raise Rejected("a row is not affine in its signed variables")
        images = {}
        for j, sign in signed.items():
            slope = {tuple(k for k in m if k != j): sign * value for m, value in polynomial.items() if j in m}
            if enclose(slope, self.box.__getitem__)[0] < 0:
                raise Rejected("a slope may not have its stated sign")
            image = self._image(j)
            images[j] = add({(): image.get((), ZERO)}, amount, sign * image.get((j,), ZERO))
        return substitute(polynomial, lambda j: images[j] if j in images else self._image(j))

    def _loss(self, value: Any) -> tuple[tuple[int, int], Poly]:
        """Read one loss. Return its objective row and direction, and a polynomial that bounds its term.

        The polynomial is at least that term of the objective for some value of the row's own coordinate.
        """
        row, signs, direction = fields.table(value, "row", signs=[], direction=1)
        row, direction = fields.index(row, len(self._objective)), fields.sign(direction)
        if self._norm is None or self._norm == math.inf:
            pushed = self._pushed(self._objective[row], signs, {(): direction * ONE})
            return (row, direction), add({}, pushed, direction * ONE)
        # The row is b + s * r for some s, with r >= 0, and (|b| + r)^p is reached where s is the sign of b.
        own: Poly = {(len(self.box) + row,): ONE}
        power = int(self._norm)
        return (row, direction), product(
            [self._pushed(self._objective[row], signs, own)] * power + [own] * (power % 2)
        )

    def _term(self, value: Any) -> tuple[Poly, Poly]:
        """Read one multiplier. Return it, and its condition times minus the multiplier's scale."""
        side, basis, factors, exponent, subject, signs = fields.table(
            value, "side", "basis", "factors", exponent=0, of=None, signs=[]
        )
        fields.whole(len(fields.items(basis)), 1, MOST_WORDS)
        words = [fields.monomial(word, self._count) for word in basis]
        lines = [fields.numbers(line, len(words)) for line in fields.items(factors)]
        scale = -((2 * ONE) ** fields.whole(exponent, -MOST_EXPONENT, MOST_EXPONENT))
        multiplier: Poly = {}
        if side == "equal":
            for line in lines:
                add(multiplier, dict(zip(words, line, strict=True)))
        elif lines:
            matrix = matrix_of(lines)
            for i, gram in enumerate((matrix.transpose() * matrix).tolist()):
                for k, entry in enumerate(gram[: i + 1]):
                    word = tuple(sorted(words[i] + words[k]))
                    multiplier[word] = multiplier.get(word, ZERO) + (entry if i == k else 2 * entry)
        return multiplier, add({}, self._condition(side, subject, signs), scale)

    def _condition(self, side: Any, subject: Any, signs: Any) -> Poly:
        """A polynomial that is not negative at any point of the system; for the side `equal`, that is 0."""
        if side == "box":
            return (
                {(): ONE} if subject is None else {(): ONE, (fields.index(subject, self._count),) * 2: -ONE}
            )
        row = self.rows[fields.index(subject, len(self.rows))]
        low, high = row.range
        if side == "equal" and low == high:
            return add(self._pushed(row.polynomial, [], {}), {(): -low})
        if side not in ("low", "high", "both"):
            raise Rejected("a condition has no such side")
        top, bottom = (self._pushed(row.polynomial, signs, {(): amount}) for amount in (ONE, -ONE))
        over = add(top, {(): -max(low, enclose_on_unit_box(top)[0])})
        under = add({(): min(high, enclose_on_unit_box(bottom)[1])}, bottom, -ONE)
        return over if side == "low" else under if side == "high" else product([over, under])
