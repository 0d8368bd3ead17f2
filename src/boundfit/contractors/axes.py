"""Coordinates for the columns that multiply local variables: upright, or along principal axes.

In a dynamic model the feasible coefficients lie in a thin slanted sliver, which upright boxes fit badly. A
principal-axis coordinate is a column that equals a linear function of those coefficients, so that boxes can
follow the sliver. Any rotation is valid: how far its computed inverse is off is bounded, and charged.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON
from boundfit.contractors.slopes import BoxFrame

_WORTH_ROTATING = 1.5  # a rotation adds columns, so it must shrink the volume by at least this factor


@dataclass(frozen=True, eq=False)
class Axes:
    columns: Ints  # the columns that multiply local variables
    position: Ints  # for each column, its place among `columns` counted from 1, or 0
    start: int  # the first column that is kept for principal-axis coordinates
    principal: Ints  # the columns of those coordinates; none until `rotated`
    rotation: Floats  # the coordinates = this @ the columns
    inverse: Floats  # the columns = this @ the coordinates, to within `error @ abs(columns)`
    error: Floats

    @staticmethod
    def upright(columns: Ints, start: int, width: int) -> Axes:
        nothing, position = np.zeros((0, len(columns))), np.zeros(width, dtype=np.int64)
        position[columns] = np.arange(1, len(columns) + 1)
        return Axes(columns, position, start, columns[:0], nothing, nothing, nothing)

    def rotated(self, cloud: Floats) -> Axes | None:
        """Return the principal axes of these values of the columns, or None if the box gains too little."""
        scale, count = cloud.std(axis=0), len(self.columns)
        if len(cloud) <= count or not (scale > 0).all():
            return None
        standard = (cloud - cloud.mean(axis=0)) / scale / np.sqrt(len(cloud))
        _, spreads, turn = np.linalg.svd(standard, full_matrices=False)
        if spreads.prod() * _WORTH_ROTATING > 1:
            return None
        rotation, inverse = turn / scale, (turn * scale).T
        error = np.abs(np.eye(count) - inverse @ rotation)
        error += (count + 2) * EPSILON * (np.abs(inverse) @ np.abs(rotation))
        principal = self.start + np.arange(count)
        return replace(self, principal=principal, rotation=rotation, inverse=inverse, error=error)

    def frame(self, centre: Floats, radius: Floats, unbounded: Bools) -> BoxFrame:
        """Return coordinates in [-1, 1] for a box of all columns, along the principal axes if any."""
        count, turned = len(self.columns), len(self.principal) > 0
        sources = self.principal if turned else self.columns
        centres, radii, size = centre[sources], radius[sources], np.abs(centre) + radius
        inverse = self.inverse if turned else np.eye(count)
        matrix, error = np.zeros((count + 1, count + 1)), np.ones(count + 1)
        matrix[0, 0], matrix[1:, 0], matrix[1:, 1:] = 1.0, inverse @ centres, inverse * radii
        error[1:] = np.abs(inverse) @ size[sources]
        error *= (count + 3) ** 2 * EPSILON
        if turned:
            error[1:] += 2 * (self.error @ size[self.columns])
        error[1:][unbounded[self.columns] | (turned and unbounded[sources].any())] = np.inf
        return BoxFrame(self.position, matrix, error, sources, centres, radii)
