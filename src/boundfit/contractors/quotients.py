"""Bounds the magnitude and the phase of complex quotients G = B / A on a cell, by a polygon around each.

A Taylor model of |G| is tight only if the cell is narrow in B, so the numerator's parameters would have to be
split too. But with the constants G0 = B0 / A0 and W = 1 / A0 from the cell's centre,

    G = G0 + z / (W A),   where z = W (B - G0 A) is linear in B and A.

Linear programs bound z in some directions. Between two neighbouring directions, no feasible z reaches beyond
the vertex at which their two lines meet. So z lies in the convex hull of these vertices v. If |W A - 1| <= g,
then G lies in the convex hull of the discs about G0 + v with the radii |v| g / (1 - g). The radii are widened
for all rounding.
"""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY
from boundfit.arith.taylor import CENTRE, ERROR, FIRST, HIGH, LOW, REST, SECOND, SLOPES, Shape
from boundfit.contractors.balls import weighted_sums
from boundfit.contractors.cells import Aims, Visits
from boundfit.program.tape import Quotients

SIDES = 12
"""Of each polygon, which then exceeds a round set by 3.5% of its radius. Each side costs a linear program."""
_MOST_CHANGE = 0.7  # a quotient gets no polygon on a cell where g is larger, since it would bound little
_ROUNDEST = 1e-3  # the directions follow the shape of the set of z, with this share of a circle's mixed in
_ANGLE_ERROR = 1e-12  # far more than the error of NumPy's inverse sine and tangent, and of adding a few


class Polygons:
    """On some cells.

    The components of z in each direction are the last outputs, and stand in as objectives.
    """

    def __init__(
        self, quotients: Quotients, shape: Shape, aims: Aims, visits: Visits, out: Floats, kept: Bools
    ) -> None:
        self._quotients, self._aims, self._visits, self._out = quotients, aims, visits, out
        forms = np.where(
            kept[:, None, None, None], out[:, quotients.parts], 0.0
        )  # by cell, quotient and part
        above, below = (forms[:, :, k] + 1j * forms[:, :, k + 1] for k in (0, 2))
        sizes = np.abs(forms[..., CENTRE]) + forms[..., [FIRST, SECOND, REST, ERROR]].sum(axis=-1)
        scale, terms = 1 / below[..., CENTRE], slice(SLOPES, shape.errors)
        self._centres = above[..., CENTRE] * scale
        changes = np.abs(scale[..., None] * below[..., terms])
        errors = forms[:, :, 2:][..., [ERROR, REST]].sum(axis=(-1, -2)) + (
            shape.errors + 16
        ) * EPSILON * sizes[..., 2:].sum(axis=-1)
        self._changes = changes.sum(axis=-1) + np.abs(scale) * errors
        slopes = scale[..., None] * (above[..., terms] - self._centres[..., None] * below[..., terms])
        self._directions = _directions(slopes, self._centres)
        turned = self._directions.conj() * scale[..., None]
        other = -turned * self._centres[..., None]
        weights = np.stack([turned.real, -turned.imag, other.real, -other.imag], axis=-1)
        sums = weighted_sums(weights.reshape(-1, SIDES, 4), forms.reshape(-1, 4, forms.shape[-1]), shape)
        sums = sums.reshape(*weights.shape[:3], -1)
        reach = np.abs(scale) * (
            sizes[..., :2].sum(axis=-1) + np.abs(self._centres) * sizes[..., 2:].sum(axis=-1)
        )
        sums[..., ERROR] = (sums[..., ERROR] + 16 * EPSILON * reach[..., None]) * (1 + EPSILON)
        sums[..., shape.errors :] += np.nan_to_num(
            sums[..., [FIRST]] * changes[:, :, None, : shape.scored].clip(0, 1)
        )
        count = len(quotients.parts) * SIDES
        out[:, -count:] = sums.reshape(len(out), count, -1)
        self._owners = (
            aims.outputs[:, None, None] == quotients.outputs
        ).nonzero()  # objective, quotient, kind
        wanted = np.zeros((len(quotients.parts), len(out)), dtype=np.bool_)
        np.logical_or.at(wanted, self._owners[1], (visits.bounds > aims.levels).T[self._owners[0]])
        self._wanted = wanted.T & (self._changes < _MOST_CHANGE)
        bounds = np.where(self._wanted.repeat(SIDES, axis=1), np.inf, -np.inf)
        bounds[:, 0] = np.inf  # so that every cell is contracted, and one that is empty shows it
        ones, outputs = np.ones(count), out.shape[1] - count + np.arange(count)
        self.aims = Aims(outputs, ones, -np.inf * ones, ones, -np.inf * ones, count, cuts=False)
        self.visits = visits._replace(bounds=bounds)

    def finish(self) -> None:
        """Once `visits` has the bounds of the stand-ins, lower those of the true objectives."""
        aims, bounds, (objectives, quotients, kinds) = self._aims, self._visits.bounds, self._owners
        forms, supports = self._out[:, aims.outputs], self.visits.bounds.reshape(self._directions.shape)
        np.fmin(bounds, np.where(aims.signs > 0, forms[..., HIGH], -forms[..., LOW]), out=bounds)
        ends = np.where(self._wanted[..., None, None], self._ends(supports), np.inf)
        bounds[:, objectives] = np.fmin(
            bounds[:, objectives], ends[:, quotients, kinds, (aims.signs[objectives] > 0) * 1]
        )
        bounds[supports[:, 0, 0] == -np.inf] = -np.inf
        self._visits.objective[:] = np.nan_to_num((bounds - aims.cutoffs) / aims.units).argmax(axis=1)

    def _ends(self, supports: Floats) -> Floats:
        """For each cell, quotient and kind of output, upper bounds on its negative and on itself, or NaN."""
        first, second, later = (
            self._directions,
            np.roll(self._directions, -1, axis=2),
            np.roll(supports, -1, axis=2),
        )
        sines = (first.conj() * second).imag
        vertices = 1j * (later * first - supports * second) / sines
        blur = np.where(sines > 1e-6, 32 * EPSILON * (np.abs(supports) + np.abs(later)) / sines**2, np.inf)
        changes, points = self._changes[..., None], self._centres[..., None] + vertices
        radii = blur + (np.abs(vertices) + blur) * changes / (1 - changes)
        radii += 32 * EPSILON * (radii + np.abs(vertices) + np.abs(self._centres[..., None])) + TINY
        toward = np.concatenate([-first, points / np.abs(points)], axis=2)
        nearest = ((toward.conj()[..., None] * points[:, :, None]).real - radii[:, :, None]).min(axis=3)
        best = np.take_along_axis(
            toward, np.nan_to_num(nearest, nan=-np.inf).argmax(axis=2)[..., None], axis=2
        )
        least = np.fmax.reduce(nearest, axis=2)
        angles = np.angle(best) + np.angle(best.conj() * points)  # all within a right angle of `best`
        widths = np.arcsin(np.minimum(radii / np.abs(points) * (1 + 8 * EPSILON), 1.0)) + _ANGLE_ERROR
        phases = np.stack([(widths - angles).max(axis=2), (widths + angles).max(axis=2)], axis=-1)
        phases[~((least > 0) & (phases < np.pi).all(axis=-1))] = np.nan
        nominal = self._quotients.nominal
        centre, spread = nominal.mid @ (1, 1j), (nominal.rad + 8 * EPSILON * nominal.mag).sum(axis=1)
        farthest = (np.abs(points - centre[:, None]) + radii).max(axis=2) + spread
        magnitudes = np.stack([-least, (np.abs(points) + radii).max(axis=2)], axis=-1)
        return np.stack([magnitudes, phases, np.stack([0 * least, farthest], axis=-1)], axis=2)


def _directions(slopes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Complex units in counterclockwise order. They are evenly spaced where the `slopes` have a round spread.

    On half of the cells the first points along the centre, in which direction the magnitude grows. On the
    others all are turned, so that a corner of a cell's polygon is cut off by that of one of its parts.
    """
    outward = np.exp(1j * np.angle(centres))[..., None]
    own = slopes * outward.conj()
    own = np.nan_to_num(own / np.abs(own).max(axis=-1, keepdims=True))
    xx, xy, yy = (
        (a * b).sum(axis=-1, keepdims=True)
        for a, b in ((own.real, own.real), (own.real, own.imag), (own.imag, own.imag))
    )
    xx, yy = (each + _ROUNDEST * (xx + yy) + TINY for each in (xx, yy))
    turns = np.nan_to_num(np.abs(centres) * 1e6 % 2 - 1).clip(0, 1)[..., None]  # as good as random
    angles = (np.arange(SIDES) + turns) * (2 * np.pi / SIDES)
    found = np.cos(angles) / np.sqrt(xx) + np.sin(angles) * (1j - xy / xx) / np.sqrt(yy - xy * (xy / xx))
    return np.asarray(outward * found / np.abs(found))
