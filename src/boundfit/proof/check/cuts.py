"""Linear inequalities in the columns, from weighted sums of rows; and bounds from sums of those.

Each row's polynomial g equals some v in its range, so a sum of terms w * (g - v) is 0 whatever the weights w,
and it is at most 0 once products that are not negative are taken off. A *cut* is a linear function of the
columns that lies below that sum on the whole box. All is in coordinates u that put the columns in [-1, 1].
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from boundfit.proof.check import fields
from boundfit.proof.check.exact import (
    ONE,
    ZERO,
    Monomial,
    Number,
    Poly,
    Range,
    Rejected,
    above,
    add,
    add_product,
    approximate,
    enclose,
    enclose_on_unit_box,
    exact,
    finite,
    product,
    substitute,
    times,
)
from boundfit.proof.check.space import Part
from boundfit.proof.check.system import ExactRow

Terms = dict[Monomial, Poly]
"""A polynomial in the variables that are not columns, with polynomials in u as its coefficients."""


class ExactFrame:
    """Derives cuts on one part's box, in coordinates u. Each u is numbered like its column's variable."""

    def __init__(self, part: Part) -> None:
        self.part, self.space, self.box = part, part.space, list(part.box)
        self._images: dict[bool, dict[int, Poly]] = {False: {}, True: {}}
        self._columns = set(self.space.columns)
        self._rows: dict[tuple[int, bool], Terms] = {}
        self._on_box: dict[int, ExactRow] = {}

    def cut(self, value: Any) -> Poly:
        """A linear function of u that is at most 0 at every point of the part."""
        rows, weights, columns, products, points, turned = fields.table(
            value, "rows", "weights", columns=[], products=[], anchors=[], turned=False
        )
        basis = [self.space.columns[column] for column in fields.indices(columns, len(self.space.columns))]
        factors = [self.affine(each, basis) for each in fields.items(weights, len(fields.items(rows)))]
        terms = self.weighted_sum(rows, factors, turned is True)
        total = terms.pop((), {})
        for number, weight in zip(rows, factors, strict=True):
            _remove(total, add({}, weight, -ONE), self._linear(number).range)
        for pair in fields.items(products):
            left, right = (self.affine(each, basis) for each in fields.items(pair, 2))
            if left != right and min(enclose_on_unit_box(left)[0], enclose_on_unit_box(right)[0]) < 0:
                raise Rejected("a product may be negative")
            add_product(total, add({}, left, -ONE), right)
        pairs = (fields.items(pair, 2) for pair in fields.items(points))
        self._remove_locals(
            total, terms, {fields.index(j, len(self.box)): fields.number(a) for j, a in pairs}
        )
        linear: Poly = {monomial: total.pop(monomial) for monomial in list(total) if len(monomial) == 1}
        return {**linear, (): enclose_on_unit_box(total)[0]}

    def bound(self, cuts: list[Poly], value: Any) -> None:
        """Contract a column from one side by a sum of cuts. With no column, show that the part is empty."""
        chosen, weights, column, side = fields.table(value, "cuts", "weights", column=None, side=1)
        chosen, side, total = fields.indices(chosen, len(cuts)), fields.sign(side), Poly()
        for number, weight in zip(chosen, fields.numbers(weights, len(chosen)), strict=True):
            if weight < 0:
                raise Rejected("a cut has a negative multiplier")
            add(total, cuts[number], weight)
        if column is None:
            if not enclose_on_unit_box(total)[0] > 0:
                raise Rejected("a sum of cuts is no contradiction")
            self.part.empty = True
            return
        variable = self.space.columns[fields.index(column, len(self.space.columns))]
        image, (low, high) = self._image(variable, False), self.box[variable]
        most = -enclose_on_unit_box(add(total, {(variable,): -side * ONE}))[0]  # side * u is at most this
        end = image[()] + side * most * image[variable,]
        self.part.restrict(variable, *((low, end) if side > 0 else (end, high)))

    @staticmethod
    def affine(value: Any, basis: list[int]) -> Poly:
        """Read an affine function: a constant, or a list of a constant and the coefficients of `basis`."""
        if not isinstance(value, list):
            return {(): fields.number(value)}
        keys: list[Monomial] = [(), *((j,) for j in basis)]
        return {key: x for key, x in zip(keys, fields.numbers(value, len(keys)), strict=True) if x}

    def weighted_sum(self, rows: list[Any], weights: list[Poly], turned: bool) -> Terms:
        total: Terms = defaultdict(dict)
        for number, weight in zip(rows, weights, strict=True):
            for monomial, coefficient in self._row(number, turned).items():
                add_product(total[monomial], weight, coefficient)
        return total

    def _image(self, variable: int, turned: bool) -> Poly:
        """Return a column in terms of its own coordinate u or, if `turned`, of the forms' coordinates."""
        images, (low, high) = self._images[turned], self.box[variable]
        if variable not in images:
            if turned and variable in self.space.turned:
                images[variable] = substitute(self.space.turned[variable], lambda j: self._image(j, False))
            elif finite(low, high):
                images[variable] = {(): (low + high) / 2, (variable,): (high - low) / 2}
            else:
                raise Rejected("a cut uses a column that has no bounds")
        return images[variable]

    def _linear(self, number: Any) -> ExactRow:
        row = self.part.row(number)
        if number not in self._on_box:
            self._on_box[number] = row.on(self.box)
        return self._on_box[number]

    def _row(self, number: Any, turned: bool) -> Terms:
        polynomial = self._linear(number).polynomial
        if (number, turned) not in self._rows:
            terms = self._rows[number, turned] = defaultdict(dict)
            for monomial, coefficient in polynomial.items():
                images = [self._image(j, turned) for j in monomial if j in self._columns]
                others = tuple(j for j in monomial if j not in self._columns)
                add(terms[others], images[0] if len(images) == 1 else product(images), coefficient)
        return self._rows[number, turned]

    def _remove_locals(self, total: Poly, terms: Terms, points: dict[int, Number]) -> None:
        """Add to `total` a polynomial in u that lies below `terms`, by expanding those about `points`."""
        terms = about(terms, points) if points else terms
        add(total, terms.pop((), {}))

        def moves(j: int) -> Range:
            return self.box[j][0] - points.get(j, ZERO), self.box[j][1] - points.get(j, ZERO)

        curvature: dict[int, Number] = defaultdict(lambda: ZERO)
        for monomial, coefficient in terms.items():
            if len(monomial) > 1:
                rest = enclose({monomial[2:]: ONE}, moves)
                for j, value in _squares_below(
                    monomial, times(enclose_on_unit_box(coefficient), rest), moves
                ):
                    curvature[j] += value
        for j in {*curvature, *(monomial[0] for monomial in terms if len(monomial) == 1)}:
            _remove(total, terms.get((j,), {}), moves(j), curvature[j])


def about(terms: Terms, points: dict[int, Number]) -> Terms:
    """Rewrite the terms in the distances of the variables from their expansion points."""
    shifted: Terms = defaultdict(dict)
    for monomial, coefficient in terms.items():
        expansion = product({(j,): ONE, (): points[j]} if j in points else {(j,): ONE} for j in monomial)
        for part, factor in expansion.items():
            add(shifted[part], coefficient, factor)
    return shifted


def _squares_below(
    monomial: Monomial, factor: Range, moves: Callable[[int], Range]
) -> Iterator[tuple[int, Number]]:
    """Pairs (j, k) such that the sum of k * d_j^2 is at most `factor` times the first two variables d."""
    i, j = monomial[:2]
    if i == j:
        yield i, factor[0]
        return
    ratio, (a, b), (c, d) = ONE, moves(i), moves(j)
    if a == b == 0 or c == d == 0:
        return
    if finite(a, b, c, d) and a < b and c < d:
        ratio = exact(approximate((d - c) / (b - a))) or ONE
    size = max(-factor[0], factor[1])  # for any ratio r above 0, 2 |d_i d_j| <= r d_i^2 + d_j^2 / r
    yield i, -size * (ratio / 2)
    yield j, -size * (1 / (2 * ratio))


def _remove(total: Poly, slope: Poly, ends: Range, curvature: Number = ZERO) -> None:
    """Add to `total` a polynomial in u that is at most `slope * x + curvature * x^2` on the range."""
    low, high = ends
    if curvature == 0 and low == high:
        add(total, slope, low)
        return
    least, most = enclose_on_unit_box(slope)
    if curvature == 0 and (least or most):
        # Any point would do. This one, Baumann's optimal centre, gives the secant.
        point = low if least >= 0 else high
        if least < 0 < most and finite(low, high):
            point = exact(approximate((most * low - least * high) / (most - least)))
        if not finite(point):
            raise Rejected("a cut depends on a variable or a row that has no bound")
        add(total, slope, point)
        low, high = low - point, high - point
    values = [x * (s + curvature * x) for s in (least, most) for x in (low, high)]
    if curvature > 0:
        vertices = (s for s in (least, most) if 2 * curvature * low < -s < 2 * curvature * high)
        values += [-exact(above(s * s / (4 * curvature))) for s in vertices]
    if not finite(min(values)):
        raise Rejected("a cut depends on a variable or a row that has no bound")
    total[()] = total.get((), ZERO) + min(values)
