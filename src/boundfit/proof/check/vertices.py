"""Weighted sums of bilinear rows, bounded on a simplex by their values at its vertices.

Some columns x = (a, b) are chosen, and the simplex is one of the *split* columns a. Every other variable is
*noise*: it is its range's middle plus some e. A row must then be

    data @ (1, a, b) + sum over the noise of coefficients @ (1, a) * e.

A weighted sum of such rows, less their values, is 0 at every feasible point. Its greatest value over the
ranges of b, of the noise and of those values is a convex function of a, so it is greatest at a vertex. That
stays so if linear functions are added that are not negative at any feasible point.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

from boundfit.proof.check import fields
from boundfit.proof.check.exact import ONE, ZERO, Number, Poly, Range, Rejected, finite, flint, matrix_of
from boundfit.proof.check.space import Part

Line = list[Number]
"""The coefficients of a linear function of (1, a, b), or of (1, a)."""
Matrix = Any
"""A matrix of python-flint. A simplex is one with a row (1, a) for each vertex."""


def middle_and_radius(ends: Range) -> tuple[Number, Number]:
    if not finite(*ends):
        raise Rejected("a simplex depends on a variable or a row that has no bound")
    return (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2


class Coordinates:
    """The variables (a, b) on one part, of which the first `split` are a."""

    def __init__(self, part: Part, variables: Sequence[int], split: int) -> None:
        self.part, self.variables, self.size, self.width = part, variables, 1 + split, 1 + len(variables)
        self._places = {variable: k for k, variable in enumerate(variables, start=1)}

    def expand(self, polynomial: Poly) -> tuple[Line, dict[int, Line]]:
        """The data, and each noise variable's coefficients. A variable with one value counts as a number."""
        box, data = self.part.box, [ZERO] * self.width
        noise: dict[int, Line] = defaultdict(lambda: [ZERO] * self.size)
        for monomial, coefficient in polynomial.items():
            places, moving, value = [], [], coefficient
            for j in monomial:
                if j in self._places:
                    places.append(self._places[j])
                elif box[j][0] == box[j][1]:
                    value = value * box[j][0]
                else:
                    moving.append(j)
            k = places[0] if places else 0
            if len(places) > 1 or len(moving) > 1 or (moving and k >= self.size):
                raise Rejected("a row is not bilinear in the split columns and the noise")
            for j in moving:
                noise[j][k] += value
                value = value * middle_and_radius(box[j])[0]
            data[k] += value
        return data, dict(noise)

    def linear(self, polynomial: Poly, length: int) -> Line:
        """The polynomial as a function of the first `length` entries of (1, a, b)."""
        data, noise = self.expand(polynomial)
        if noise or any(data[length:]):
            raise Rejected("a condition of a simplex is not linear in its columns")
        return data[:length]

    def limits(self, pairs: Any) -> list[Line]:
        """Linear functions that are not negative: from the ranges of a, and from these ends of rows."""
        ends: list[tuple[Poly, Range, int]] = [
            ({(j,): ONE}, self.part.box[j], side) for j in self.variables[: self.size - 1] for side in (-1, 1)
        ]
        for number, side in (fields.items(pair, 2) for pair in fields.items(pairs)):
            row = self.part.row(number)
            ends.append((row.polynomial, row.range, fields.sign(side)))
        found = []
        for polynomial, (low, high), side in ends:
            line, end = self.linear(polynomial, self.width), high if side > 0 else low
            if not finite(end):
                raise Rejected("a limit of a simplex is an infinite end")
            found.append([side * (end - line[0]), *(-side * x for x in line[1:])])
        return found


class VertexSums:
    """Bounds sums of some rows and limits. The rows are kept as whole numbers over common denominators."""

    def __init__(self, coordinates: Coordinates, rows: Any, limits: Any) -> None:
        self.coordinates, part, size = coordinates, coordinates.part, coordinates.size
        self.limits = coordinates.limits(limits)
        self._rest = [middle_and_radius(part.box[j]) for j in coordinates.variables[size - 1 :]]
        lines, terms, values, numbers = [], [], list[Number](), dict[Hashable, int]()
        for t, row in enumerate(map(part.row, fields.indices(rows, len(part.space.rows)))):
            (data, noise), (middle, radius) = coordinates.expand(row.polynomial), middle_and_radius(row.range)
            lines.append([data[0] - middle, *data[1:]])
            scaled: dict[Hashable, Line] = {
                j: [x * middle_and_radius(part.box[j])[1] for x in line] for j, line in noise.items()
            }
            if radius:  # the row's value is one more noise variable
                scaled["row", t] = [radius]
            for key, line in scaled.items():
                first = size * numbers.setdefault(key, len(numbers))
                terms += [(t, first + k) for k, x in enumerate(line) if x]
                values += filter(None, line)
        self._data, self._data_unit = flint.fmpq_mat(
            len(lines), coordinates.width, [x for line in lines for x in line]
        ).numer_denom()
        whole, self._noise_unit = flint.fmpq_mat(1, len(values), values).numer_denom()
        self._terms = [(*term, int(x)) for term, x in zip(terms, whole.entries(), strict=True)]
        self._noises = len(numbers)

    def highest(self, simplex: Matrix, line: Line, weights: Any, chords: Any) -> Number:
        """A bound on the line at every feasible point of the simplex.

        It is the greatest value of the line plus the weighted rows and chords.
        """
        size, values = self.coordinates.size, [ZERO] * self.coordinates.size
        if weights is not None:
            weights = fields.wholes(weights, self._data.nrows())
            data = (flint.fmpz_mat(1, len(weights), weights) * self._data).entries()
            line = [x + flint.fmpq(y, self._data_unit) for x, y in zip(line, data, strict=True)]
            values = self._noise(simplex, weights)
        for number, direction, chord, multiplier in (fields.items(each, 4) for each in fields.items(chords)):
            heights = self._chord(simplex, number, direction, fields.numbers(chord, size))
            values = [x + _multiplier(multiplier) * y for x, y in zip(values, heights, strict=True)]
        linear = (simplex * matrix_of([[x] for x in line[:size]])).entries()
        rest = (
            x * middle + abs(x) * radius for x, (middle, radius) in zip(line[size:], self._rest, strict=True)
        )
        return max(x + y for x, y in zip(values, linear, strict=True)) + sum(rest, ZERO)

    def _noise(self, simplex: Matrix, weights: list[int]) -> list[Number]:
        """At each vertex, the most that the noise can add to the weighted rows."""
        size, (vertices, unit) = self.coordinates.size, simplex.numer_denom()
        sums = [0] * (self._noises * size)
        for t, place, value in self._terms:
            sums[place] += weights[t] * value
        moves = (flint.fmpz_mat(self._noises, size, sums) * vertices.transpose()).entries()
        return [flint.fmpq(sum(map(abs, moves[v::size])), unit * self._noise_unit) for v in range(size)]

    def _chord(self, simplex: Matrix, number: Any, direction: Any, heights: Line) -> Line:
        """Confirm that the linear function with these heights at the vertices is not negative where stable.

        For a polynomial with no root outside the unit circle, |d' L|^2 - |d' M|^2 is not negative for any
        direction d (Schur and Cohn). L and M are the lower triangular Toeplitz matrices of its coefficients,
        from the first on and from the last back. In barycentric coordinates s this is a form s' Q s, which is
        at most heights @ s if each Q[i, j] is at most the mean of heights[i] and heights[j].
        """
        stable, size = self.coordinates.part.space.stable, self.coordinates.size
        parts = stable[fields.index(number, len(stable))]
        order = len(parts) - 1
        values = simplex * matrix_of([self.coordinates.linear(part, size) for part in parts]).transpose()
        padded = [*fields.numbers(direction, order), *[ZERO] * order]
        shifts = [padded[k : k + order] for k in range(order + 1)]
        first, second = values * matrix_of(shifts), values * matrix_of(shifts[::-1])
        form = first * first.transpose() - second * second.transpose()
        if any(2 * form[i, j] > heights[i] + heights[j] for i in range(size) for j in range(i + 1)):
            raise Rejected("a chord does not follow from stability")
        return heights


def sum_of_limits(limits: Sequence[Line], pairs: Any) -> Line:
    """From pairs of a limit's number and a multiplier."""
    total = [ZERO] * len(limits[0])
    for number, value in (fields.items(pair, 2) for pair in fields.items(pairs)):
        line, multiplier = limits[fields.index(number, len(limits))], _multiplier(value)
        total = [x + multiplier * y for x, y in zip(total, line, strict=True)]
    return total


def _multiplier(value: Any) -> Number:
    if (multiplier := fields.number(value)) < 0:
        raise Rejected("an inequality has a negative multiplier")
    return multiplier
