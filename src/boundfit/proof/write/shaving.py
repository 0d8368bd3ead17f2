"""Interval propagation, as a step that shaves off the ends of ranges which single rows rule out."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.arith.compiled import call_derivative, kernel
from boundfit.arith.estimators import estimate
from boundfit.contractors.propagation import propagate
from boundfit.program.flat import FlatRows
from boundfit.proof.check.exact import Poly, Rejected, powers
from boundfit.proof.check.proof import shave
from boundfit.proof.check.space import Part
from boundfit.proof.write.programs import IndexMap, float_box, interval_of, variables_of

# More sweeps and thinner shavings leave a smaller box, and make a longer proof.
_SWEEPS = 4  # most passes over the rows in one step
# A shaving is recorded only if it removes more than this fraction of the range that is left.
_WORTH_A_STEP = 0.01
# A shaving stops short by this fraction of the range that is left. The slice that it drops is closed, and
# must miss every point at which the row holds.
_SPARE = 1e-6

Shaving = list[Any]
"""A row, a variable, a side and a value."""


def _flattened(polynomials: list[Poly]) -> FlatRows:
    terms = [(powers(monomial), value) for each in polynomials for monomial, value in each.items()]
    values = interval_of([(value, value) for _, value in terms])
    factors = np.array([pair for pairs, _ in terms for pair in pairs], dtype=np.int64).reshape(-1, 2)
    starts = np.cumsum([0, *map(len, polynomials)]), np.cumsum([0, *(len(pairs) for pairs, _ in terms)])
    return FlatRows(starts[0], values.lo, values.hi, starts[1], factors[:, 0].copy(), factors[:, 1].copy())


def short(value: float, room: float) -> float:
    """A number with few digits that is between one and three times `room` above the value."""
    if 0 < room < math.inf:
        rounded = round(value + 2 * room, -math.floor(math.log10(room)))
        value = rounded if value < rounded < math.inf else value
    return value


class Shaver:
    """Propagates along the coupling rows and the rows that define the columns."""

    def __init__(self, index: IndexMap) -> None:
        presolved, space = index.presolved, index.space
        ties = [
            index.product_row(product) + (np.count_nonzero(exponents) == 1)
            for product, exponents in enumerate(presolved.lifting.powers[presolved.shared :])
        ]
        self._numbers = [*presolved.coupling_rows.tolist(), *map(int, ties), *index.axis_rows]
        rows = [space.rows[number] for number in self._numbers]
        self._rows = _flattened([row.polynomial for row in rows])
        self._singles = [self._rows._replace(terms=self._rows.terms[r : r + 2]) for r in range(len(rows))]
        self._sides, self._samples = interval_of([row.range for row in rows]), [row.sample for row in rows]
        self._variables = [variables_of(row.polynomial) for row in rows]
        self._curves = {
            r: (row.curve.value, row.curve.argument, row.defines.auxiliary.function.addresses)
            for r, row in enumerate(rows)
            if row.curve and row.defines
        }

    def step(self, part: Part) -> list[Any] | None:
        """Contract the part, and return the step that does so."""
        holding = np.array([part.holds(sample) for sample in self._samples], dtype=bool)
        lower, upper = np.where(holding, self._sides.lo, -np.inf), np.where(holding, self._sides.hi, np.inf)
        box = float_box(part)
        trial = box.copy()
        if not self._curves and propagate(self._rows, lower, upper, trial[0], trial[1], _SWEEPS):
            gains = set(np.flatnonzero(_gains(box, trial).any(axis=0)).tolist())
            holding &= np.array([not gains.isdisjoint(each) for each in self._variables], dtype=bool)
        done: list[Shaving] = []
        for position, each in self._trace(np.flatnonzero(holding).tolist(), box):
            with suppress(Rejected):
                shave(part, self._numbers[position], *each)
                done.append([self._numbers[position], *each])
            if part.empty:
                break
        return ["shave", *done] if done else None

    def _trace(self, positions: list[int], box: Floats) -> list[tuple[int, Shaving]]:
        """Propagate one row at a time in floating point, and return the shavings.

        If the box becomes empty, only the shavings that led to that are returned.
        """
        found: list[tuple[int, Shaving]] = []
        (lo, hi), moved, seen = box, [0] * box.shape[1], dict.fromkeys(positions, -1)
        for sweep in range(_SWEEPS):
            count = len(found)
            for r in reversed(positions) if sweep % 2 else positions:
                if all(moved[j] <= seen[r] for j in self._variables[r]) and seen[r] >= 0:
                    continue
                before = [(j, lo.item(j), hi.item(j)) for j in self._variables[r]]
                possible = self._propagate(r, lo, hi)
                for j, low, high in before:
                    if low != lo.item(j) or high != hi.item(j):
                        for each in _shavings(j, low, high, lo, hi):
                            found.append((r, each))
                            moved[j] = len(found)
                seen[r] = len(found)
                if not possible:
                    return self._needed([*found, (r, [before[0][0] if before else 0, 1, None])])
            if sweep and len(found) == count:
                break
        return found

    def _propagate(self, r: int, lo: Floats, hi: Floats) -> bool:
        """Propagate along row r, and return False if it cannot hold."""
        if r not in self._curves:
            return propagate(
                self._singles[r], self._sides.lo[r : r + 1], self._sides.hi[r : r + 1], lo, hi, 1
            )
        w, x, addresses = self._curves[r]
        return _narrow_curve(*addresses, w, x, lo, hi)

    def _needed(self, found: list[tuple[int, Shaving]]) -> list[tuple[int, Shaving]]:
        wanted, kept = set(self._variables[found[-1][0]]), [found[-1]]
        for position, each in reversed(found[:-1]):
            if each[0] in wanted:
                wanted.update(self._variables[position])
                kept.append((position, each))
        return kept[::-1]


@kernel
def _narrow_curve(estimators: int, derivatives: int, w: int, x: int, lo: Floats, hi: Floats) -> bool:
    """For w = f(x): forward by f's range, and backward by its linear estimators. It only guides."""
    least, most = call_derivative(derivatives, lo[x], hi[x], 0)
    if least > hi[w] or most < lo[w]:
        return False
    lo[w], hi[w] = max(lo[w], least), min(hi[w], most)
    slope, low, high = estimate(estimators, derivatives, lo[x], hi[x])
    if abs(slope) > 0:
        a, b = (lo[w] - high) / slope, (hi[w] - low) / slope
        lo[x], hi[x] = max(lo[x], min(min(a, b), hi[x])), min(hi[x], max(max(a, b), lo[x]))
    return True


def _gains(before: Floats, after: Floats) -> Bools:
    """Mark each end that has moved by enough to be worth a shaving."""
    with np.errstate(invalid="ignore"):
        moved = np.abs(after - before)
        return np.asarray((moved > _WORTH_A_STEP * (after[1] - after[0])) | (moved == np.inf))


def _shavings(j: int, low: float, high: float, lo: Floats, hi: Floats) -> list[Shaving]:
    """Return shavings that take variable j from [low, high] to nearly its range in `lo` and `hi`.

    `lo[j]` and `hi[j]` are set to the range that the shavings leave.
    """
    new_low, new_high, found = lo.item(j), hi.item(j), []
    width, lo[j], hi[j] = new_high - new_low, low, high
    for side, old, new, ends in ((-1, low, new_low, lo), (1, high, new_high, hi)):
        scale = width if width < math.inf else abs(new)
        if old != new and abs(old - new) > _WORTH_A_STEP * scale:
            value = side * short(math.nextafter(side * new, math.inf), _SPARE * scale)
            if side * value < side * old:
                ends[j] = value
                found.append([j, side, value])
    return found
