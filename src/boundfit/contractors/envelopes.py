"""Linear rows that tie each product column to its factors."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY
from boundfit.contractors.columns import MonomialColumns

# The most convex quadratic forms that are kept. Each gives tangent cuts at every node, and costs one test in
# rational numbers.
_MOST_HESSIANS = 32


@kernel
def mccormick(factors: Ints, start: int, lo: Floats, hi: Floats, width: int) -> tuple[Floats, Floats]:
    """Four rows for each product, from (l - p)(r - q) having one sign at each corner (McCormick, 1976).

    For a square the last two are the same secant, so the last becomes the tangent at the middle. Only p q
    and, for a square, p + q are rounded, and the side is charged for both.
    """
    matrix, sides = np.zeros((4 * len(factors), width)), np.empty(4 * len(factors))
    for k in range(len(factors)):
        left, right = factors[k, 0], factors[k, 1]
        for corner in range(4):
            p = hi[left] if corner % 2 else lo[left]
            q = hi[right] if corner == 1 or corner == 2 else lo[right]
            sign = 1.0 if corner < 2 else -1.0
            if left == right and corner == 3:
                p = q = 0.5 * lo[left] + 0.5 * hi[left]
                sign = 1.0
            row = 4 * k + corner
            sides[row] = np.inf
            if abs(p * q) < np.inf:
                matrix[row, start + k] = -sign
                matrix[row, left] += sign * q
                matrix[row, right] += sign * p
                sides[row] = sign * p * q + 2 * EPSILON * abs(p * q) + TINY
                if left == right:
                    sides[row] += EPSILON * abs(p + q) * max(-lo[left], hi[left])
    return matrix, sides


def _semidefinite(matrix: Floats) -> bool:
    """Decide exactly whether the matrix is positive semidefinite, by elimination in rational numbers."""
    rest = [[Fraction(entry) for entry in row] for row in matrix.tolist()]
    while rest:
        (pivot, *head), *tail = rest
        if pivot < 0 or (pivot == 0 and any(head)):
            return False
        ratios = [top / pivot if pivot else top for top in head]
        rest = [
            [entry - row[0] * ratio for entry, ratio in zip(row[1:], ratios, strict=True)] for row in tail
        ]
    return True


class Tangents:
    """Cuts from convexity: (z - a)' Q (z - a) >= 0 for each square column and each convex quadratic row."""

    def __init__(self, lifting: MonomialColumns, width: int) -> None:
        self._width = width
        products = np.arange(lifting.shared, lifting.size)
        square = lifting.factors[:, 0] == lifting.factors[:, 1]
        quadratic = lifting.factors.max(axis=1, initial=0) < lifting.shared
        self._squares, self._bases = products[square], lifting.factors[square, 0]
        self._quadratics, self._pairs = products[quadratic], lifting.factors[quadratic]
        self._shared = lifting.shared
        self._hessians: list[tuple[Floats, Floats]] = []

    def __bool__(self) -> bool:
        return bool(len(self._squares))

    def recognise(self, rows: Floats) -> None:
        """Remember those quadratic parts of these rows that are convex and have mixed terms."""
        weights, mixed = rows[:, self._quadratics], self._pairs[:, 0] != self._pairs[:, 1]
        plausible = weights[:, mixed].any(axis=1) & (weights[:, ~mixed] >= 0).all(axis=1)
        plausible &= np.isfinite(weights).all(axis=1)
        for row in weights[plausible][: max(_MOST_HESSIANS - len(self._hessians), 0)]:
            self._remember(row)

    def _remember(self, weights: Floats) -> None:
        half = np.zeros((self._shared, self._shared))
        half[self._pairs[:, 0], self._pairs[:, 1]] = weights
        hessian = half + half.T
        diagonal = np.diagonal(hessian)
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        if np.linalg.eigvalsh(hessian / scale / scale[:, None])[0] < -1e-12:
            return
        hessian = hessian + np.diag(diagonal * 1e-11)  # a singular one may have been rounded to indefinite
        if not any(np.array_equal(hessian, known) for known, _ in self._hessians) and _semidefinite(hessian):
            lifted = np.zeros(self._width)
            left, right = self._pairs.T
            lifted[self._quadratics] = hessian[left, right] * np.where(left == right, 0.5, 1.0)
            self._hessians.append((hessian, lifted))

    def at(self, point: Floats, size: Floats) -> tuple[Floats, Floats]:
        """Return the cuts 2 a' Q z - z' Q z <= a' Q a at a = `point`.

        The right side includes the rounding of Q a for all |z| <= `size`.
        """
        count, touch = len(self._squares), point[self._bases]
        matrix = np.zeros((count + len(self._hessians), self._width))
        sides = np.empty(len(matrix))
        matrix[np.arange(count), self._squares] = -1.0
        matrix[np.arange(count), self._bases] = 2 * touch
        sides[:count] = touch * touch * (1 + 2 * EPSILON) + TINY
        touch, magnitude = point[: self._shared], size[: self._shared]
        for row, (hessian, lifted) in enumerate(self._hessians, start=count):
            matrix[row] = -lifted
            matrix[row, : self._shared] = slope = hessian @ touch
            rounding = (2 * self._shared + 4) * EPSILON * (np.abs(hessian) @ np.abs(touch))
            sides[row] = 0.5 * slope @ touch + rounding @ (magnitude + np.abs(touch)) + TINY
        return matrix, sides
