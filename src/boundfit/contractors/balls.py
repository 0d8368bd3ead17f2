"""Linear rows for a bound on the 2-norm of the residuals, which are made anew for each cell of a tape.

If |r| <= radius, then v @ r <= radius for every v with |v| <= 1 (Cauchy and Schwarz). The sum v @ r of the
residuals' Taylor models is itself one, so it is a further output with one row. The row is tight where r is
parallel to v. So v is taken from the linearised residuals r0 + J w at points of the cell: at its centre, at
their least squares, and where the ellipsoid |r0 + J w| <= radius reaches furthest along each symbol and each
objective. The choice of v proves nothing. Its norm and the sum have their rounding charged.
"""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY
from boundfit.arith.taylor import CENTRE, ERROR, FIRST, HIGH, LOW, REST, SECOND, SLOPES, Shape
from boundfit.contractors.cells import Aims
from boundfit.program.tape import Ball, Rows, Tape

# At most this many objectives get a row of their own in one visit. More need fewer cells, and each adds a
# pass over all residuals.
_MOST_OBJECTIVES = 100
_RIDGE = 1e-12  # the share of the trace of J' J that is added to its diagonal, so that it can be inverted


class BallCuts:
    """The rows of a tape's balls on some cells. Their `count` outputs follow the tape's own."""

    def __init__(self, tape: Tape, shape: Shape, aims: Aims, bounds: Floats) -> None:
        """`bounds` has what is already proved of each objective on each cell."""
        self._tape, self._shape, self._aims = tape, shape, aims
        excess = np.where(bounds > aims.cutoffs, (bounds - aims.cutoffs) / aims.units, 0.0).max(axis=0)
        self._wanted: Ints = np.argsort(-excess)[: min(np.count_nonzero(excess), _MOST_OBJECTIVES)]
        self._each = 3 + 2 * shape.symbols + len(self._wanted)
        self._balls, self.count = tape.balls, self._each * len(tape.balls)

    def rows(self) -> Rows:
        """The tape's rows, and one for each cut."""
        radii = np.repeat([ball.radius for ball in self._balls], self._each)
        slopes = radii * np.repeat([ball.scaled for ball in self._balls], self._each)
        outputs = self._tape.outputs + np.arange(self.count)
        return self._tape.rows.extended(outputs, np.ones(self.count), radii - slopes, slopes, radii)

    def fill(self, out: Floats, kept: Bools) -> None:
        """Work out the cuts' outputs on each cell that is kept."""
        tape, linear, chosen = self._tape, slice(SLOPES, SLOPES + self._shape.symbols), np.flatnonzero(kept)
        objectives = out[np.ix_(chosen, self._aims.outputs[self._wanted])][..., linear]
        symbols = np.tile(np.eye(self._shape.symbols), (len(chosen), 1, 1))
        directions = np.hstack([symbols, -symbols, objectives * self._aims.signs[self._wanted, None]])
        for number, ball in enumerate(self._balls):
            forms, first = out[np.ix_(chosen, ball.outputs)], tape.outputs + number * self._each
            distances = _distances(forms, ball)
            forms[..., CENTRE] -= ball.readings
            known = np.abs(forms[..., CENTRE]) + forms[..., FIRST] + forms[..., SECOND] < np.inf
            forms[~(known & (forms[..., ERROR] + forms[..., REST] < np.inf))] = 0.0  # and their v is then 0
            radii = ball.radius * (
                out[chosen, tape.rows.factor, HIGH] if ball.scaled else np.ones(len(chosen))
            )
            out[chosen, first] = weighted_sums(_unit(distances[:, None, :, CENTRE]), distances, self._shape)[
                :, 0
            ]
            sums = weighted_sums(
                _unit(_tangent_residuals(forms, linear, radii, directions)), forms, self._shape
            )
            out[chosen, first + 1 : first + self._each] = sums


def _distances(forms: Floats, ball: Ball) -> Floats:
    """Constant forms of the distance from each reading to its output's interval.

    Their norm is at most that of the residuals. It rules out cells that are too wide for Taylor models.
    """
    gaps, found = (
        np.fmax(forms[..., LOW] - ball.readings, ball.readings - forms[..., HIGH]),
        np.zeros_like(forms),
    )
    found[..., CENTRE] = np.where(gaps > 0, np.minimum(gaps, 1e300), 0.0)
    return found


def _tangent_residuals(forms: Floats, linear: slice, radii: Floats, directions: Floats) -> Floats:
    """For each cell, the linearised residuals at its centre, their least squares, and each extreme point.

    Each residual is moved toward 0 by its remainder, since a row gains nothing from that part of it.
    """
    scale = np.maximum(radii, TINY)[:, None]
    centres, remainders = forms[..., CENTRE] / scale, (forms[..., ERROR] + forms[..., REST]) / scale
    slopes = forms[..., linear] / scale[..., None]
    usable = remainders < 1
    matrix, start = slopes * usable[..., None], centres * usable
    transposed = matrix.swapaxes(1, 2)
    gram = transposed @ matrix
    gram[~np.isfinite(gram).all(axis=(1, 2))] = 0.0
    gram += _RIDGE * (np.trace(gram, axis1=1, axis2=2) + 1)[:, None, None] * np.eye(gram.shape[1])
    inverse = np.asarray(np.linalg.inv(gram), dtype=np.float64)
    best = -start[:, None] @ matrix @ inverse
    least = np.square(start + (best @ transposed)[:, 0]).sum(axis=1)
    slack = np.maximum(np.square(1 + np.linalg.norm(remainders * usable, axis=1)) - least, 0.0)
    moves = directions @ inverse
    moves *= np.sqrt(slack[:, None] / (moves * directions).sum(axis=2))[..., None]
    points = _nearest_in_cell(inverse, np.hstack([np.zeros_like(best), best, best + np.nan_to_num(moves)]))
    residuals = centres[:, None] + points @ slopes.swapaxes(1, 2)
    return np.asarray(residuals - residuals.clip(-remainders[:, None], remainders[:, None]))


def _nearest_in_cell(inverse: Floats, targets: Floats) -> Floats:
    """For each cell and target, about the point of [-1, 1]^n that is nearest in the metric J' J.

    Each round holds the symbol that is furthest outside on its face, and solves for the others again. That
    is an update of rank 1 to the `inverse` of J' J.
    """
    points, inverse = targets.copy(), inverse[:, None].repeat(targets.shape[1], axis=1)
    for _ in range(targets.shape[2]):
        cell, target = np.nonzero(np.abs(points).max(axis=2) > 1 + 1e-6)
        if not len(cell):
            break
        symbol = np.abs(points[cell, target]).argmax(axis=1)
        row, value = inverse[cell, target, symbol], points[cell, target, symbol]
        along = row / row[np.arange(len(cell)), symbol, None]
        points[cell, target] -= along * (value - np.sign(value))[:, None]
        inverse[cell, target] -= along[:, :, None] * row[:, None, :]
    return np.nan_to_num(points).clip(-1.0, 1.0)


def _unit(vectors: Floats) -> Floats:
    """The vectors along the last axis, scaled to a 2-norm that is just below 1, or else set to 0."""
    largest = np.abs(vectors).max(axis=-1, keepdims=True)
    scaled = np.where((largest > 0) & (largest < np.inf), vectors / largest, 0.0)
    norms = np.maximum(np.linalg.norm(scaled, axis=-1, keepdims=True), 1.0)
    return np.asarray(scaled / (norms * (1 + (vectors.shape[-1] + 4) * EPSILON)))


def weighted_sums(weights: Floats, forms: Floats, shape: Shape) -> Floats:
    """The forms of `weights @ forms` on each cell. Each centre may already have been rounded once.

    In any order, a sum of N products is off by less than N eps times the sum of their sizes.
    """
    share, sizes, second = (forms.shape[1] + shape.errors) * EPSILON, np.abs(weights), SLOPES + shape.symbols
    rounding = share * (np.abs(forms[..., CENTRE]) + forms[..., FIRST] + forms[..., SECOND])
    errors = forms[..., ERROR] + forms[..., REST] + rounding
    sums = np.zeros((*weights.shape[:2], forms.shape[2]))
    sums[..., CENTRE] = (weights @ forms[..., CENTRE, None])[..., 0]
    sums[..., SLOPES : shape.errors] = weights @ forms[..., SLOPES : shape.errors]
    sums[..., shape.errors :] = sizes @ forms[..., shape.errors :]
    sums[..., ERROR] = (sizes @ errors[..., None])[..., 0] * (1 + share) + TINY
    sums[..., FIRST] = np.abs(sums[..., SLOPES:second]).sum(axis=-1) * (1 + share)
    sums[..., SECOND] = np.abs(sums[..., second : shape.errors]).sum(axis=-1) * (1 + share)
    overflowed = ~np.isfinite(sums[..., :SLOPES].sum(axis=-1))
    sums[overflowed] = 0.0
    sums[overflowed, ERROR] = np.inf
    sums[..., LOW], sums[..., HIGH] = -np.inf, np.inf
    return sums
