"""Moves between parameters and the centred coordinates in which a program's rows are written.

See `Constraint.link`. The search runs in the coordinates, where rounding is small. A parameter is far larger
than its coordinate, so rounding it to a float moves the point, and the moved point is the one checked.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.columns import MonomialColumns
from boundfit.program.monomials import shared_powers
from boundfit.program.program import Constraint

# Floats that `closest` tries on each side of a parameter. More come closer to the point, and take longer.
_NEIGHBOURS = 2048
_LARGEST = Fraction(sys.float_info.max)


class Links:
    """The links of one program, in their order."""

    def __init__(self, constraints: Sequence[Constraint], lifting: MonomialColumns) -> None:
        links = [each for each in constraints if each.link is not None]
        self.parameters: Ints = np.array([each.batch.variables[0, 0] for each in links], dtype=np.int64)
        self.coordinates: Ints = np.array([each.batch.variables[0, 1] for each in links], dtype=np.int64)
        self._lifting, self._matrix = lifting, np.zeros((len(links), lifting.size + 1))
        self.only_linked: Bools = np.full(lifting.shared, bool(links))
        """The shared variables that no row but a link uses, so that no other bound needs their ranges."""
        for batch in (each.batch for each in constraints if links and each.link is None):
            self.only_linked &= ~shared_powers(batch, lifting.shared).any(axis=0)
        self._rests = []
        for row, each in zip(self._matrix, links, strict=True):
            powers = shared_powers(each.batch, lifting.shared)
            row[lifting.columns(powers[1:])] = -each.batch.coefficients.mid[0, 1:]
            factors = [[(j, power) for j, power in enumerate(term) if power] for term in powers[2:].tolist()]
            self._rests.append(list(zip((each.link or ())[2:], factors, strict=True)))

    def __len__(self) -> int:
        return len(self.parameters)

    def values(self, point: Floats) -> Floats:
        """The parameters at the point's coordinates, in plain floating point."""
        return np.asarray(self._matrix @ np.append(self._lifting.lift(point), 1.0))

    def lengths(self, point: Floats, lengths: Floats) -> Floats:
        """How far the parameters move when the other shared variables move by these lengths."""
        slopes = self._matrix[:, :-1] @ self._lifting.jacobian(point)
        return np.asarray(np.abs(slopes) @ lengths[: self._lifting.shared])

    def from_parameters(self, point: Floats) -> Floats:
        """Return the point with its coordinates worked out from its parameters."""
        return self.rounded(point, Interval.of(point), np.ones(len(self), dtype=bool))

    def closest(self, point: Floats, box: Interval, chosen: Bools, scale: Floats) -> Floats:
        """Round as `rounded` does, but end nearer in units of `scale`, by moving one parameter a few floats.

        A slope times a time stamp moves in steps as coarse as those of the offset. Since the steps differ,
        some pair of nearby floats comes much closer than the nearest of each.
        """
        own, unit = self.coordinates, scale[self.coordinates] + 1e-300
        first = self.rounded(point, box, chosen)
        errors, spacing = (point - first)[own], np.spacing(np.abs(first[self.parameters]))
        worst, tries = int((np.abs(errors) / unit).argmax()), [first]
        for earlier in range(worst):
            moves = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1) * spacing[earlier]
            slope = self._matrix[worst, own[earlier]]
            for link, steps in ((earlier, 1.0), (worst, slope)):
                parameter = self.parameters[link]
                moves = moves[box[parameter].contains(first[parameter] + steps * moves)]
            left = (errors[worst] + slope * moves) / spacing[worst]
            misses = np.abs(left - np.round(left)) * spacing[worst] / unit[worst]
            misses += np.abs(moves) / unit[earlier]
            moved = first.copy()
            moved[own[worst:]] = point[own[worst:]]
            moved[own[earlier]] += moves[misses.argmin()]
            tries.append(self.rounded(moved, box, chosen))
        return min(tries, key=lambda each: float((np.abs(each - point)[own] / unit).max()))

    def rounded(self, point: Floats, box: Interval, chosen: Bools) -> Floats:
        """Round each parameter to the nearest float in the box, and move the `chosen` coordinates to match.

        The sums are exact, so each such coordinate is within half a unit in its own last place. Later
        parameters make up for the rounding of earlier ones.
        """
        point, shared = point.copy(), point[: self._lifting.shared]
        if not np.isfinite(shared).all():
            return point
        exact = list(map(Fraction, shared.tolist()))
        links = zip(self.parameters, self.coordinates, self._rests, chosen, strict=True)
        for own, coordinate, rest, wanted in links:
            shift = -sum(value * math.prod(exact[j] ** power for j, power in term) for value, term in rest)
            nearest = _nearest(exact[coordinate] + shift)
            point[own] = min(max(nearest, box.lo[own]), box.hi[own])
            if wanted or abs(point[own] - nearest) > 2 * math.ulp(nearest):  # the box has moved it
                exact[coordinate] = Fraction(point[own]) - shift
                point[coordinate] = _nearest(exact[coordinate])
        return point


def _nearest(value: Fraction) -> float:
    return float(min(max(value, -_LARGEST), _LARGEST))
