"""Coordinates for the columns that multiply the chain's local variables: upright, or along principal axes.

In a dynamic model the feasible coefficients lie in a thin slanted sliver, which upright boxes fit badly. A
*form* is a column that equals a linear function of those coefficients; boxes in the forms can follow the
sliver.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON
from boundfit.contractors.slopes import BoxFrame

_WORTH_ROTATING = 1.5  # by how much the rotated box must be smaller in volume


@dataclass(frozen=True, eq=False)
class Axes:
    columns: Ints
    position: Ints  # for each of the model's columns, its place among `columns` counted from 1, or 0
    start: int  # the first form's column
    forms: Floats  # forms = this @ the columns; it has no rows until `rotated`
    inverse: Floats  # the columns = this @ forms, to within `error @ abs(columns)`
    error: Floats

    @staticmethod
    def upright(columns: Ints, start: int, width: int) -> Axes:
        nothing, position = np.zeros((0, len(columns))), np.zeros(width, dtype=np.int64)
        position[columns] = np.arange(1, len(columns) + 1)
        return Axes(columns, position, start, nothing, nothing, nothing)

    def rotated(self, cloud: Floats) -> Axes | None:
        """With forms along the principal axes of these values of the columns, if that gives a thinner box."""
        scale, count = cloud.std(axis=0), len(self.columns)
        if len(cloud) <= count or not (scale > 0).all():
            return None
        _, spreads, turn = np.linalg.svd(
            (cloud - cloud.mean(axis=0)) / scale / np.sqrt(len(cloud)), full_matrices=False
        )
        if spreads.prod() * _WORTH_ROTATING > 1:
            return None
        forms, inverse = turn / scale, (turn * scale).T
        error = np.abs(np.eye(count) - inverse @ forms) + (count + 2) * EPSILON * (
            np.abs(inverse) @ np.abs(forms)
        )
        return replace(self, forms=forms, inverse=inverse, error=error)

    def frame(self, centre: Floats, radius: Floats, unbounded: Bools) -> BoxFrame:
        """The coordinates of a box of all columns: by the forms if there are any, else upright."""
        count, turned = len(self.columns), len(self.forms) > 0
        sources = self.start + np.arange(count) if turned else self.columns
        centres, radii, size = centre[sources], radius[sources], np.abs(centre) + radius
        inverse = self.inverse if turned else np.eye(count)
        matrix, stray = np.zeros((count + 1, count + 1)), np.ones(count + 1)
        matrix[0, 0], matrix[1:, 0], matrix[1:, 1:] = 1.0, inverse @ centres, inverse * radii
        stray[1:] = np.abs(inverse) @ size[sources]
        stray *= (count + 3) ** 2 * EPSILON
        if turned:
            stray[1:] += 2 * (self.error @ size[self.columns])
        stray[1:][unbounded[self.columns] | (turned and unbounded[sources].any())] = np.inf
        return BoxFrame(self.position, matrix, stray, sources, centres, radii)
