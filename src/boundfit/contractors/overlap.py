"""Rows that keep a cell of a tape within the simplices that it meets.

The simplices hold every point that matters. Along a direction d, a cell's values of the variables a have a
range, and so have a simplex's. If two such ranges lie apart, the cell does not meet that simplex. The others
give a range of d @ a for the cell. The directions prove nothing, and all sums have their rounding charged.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.compiled import kernel
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY
from boundfit.arith.taylor import (
    CENTRE,
    ERROR,
    HIGH,
    LOW,
    REST,
    SLOPES,
    USED,
    Shape,
    add_multiple,
    clear,
    measure,
    radius,
)


class Simplices(NamedTuple):
    variables: Ints  # the output of each
    vertices: Floats  # (simplices, vertices, variables)
    blur: Floats  # how far each variable at a vertex may be from its float
    bounds: Floats  # of each objective on each simplex, with -inf where it is closed. It may have no column.

    @property
    def outputs(self) -> int:
        """How many outputs `restrict` fills in. None of them is positive at a point that matters."""
        return 4 * len(self.variables)


def restrict(simplices: Simplices, shape: Shape, out: Floats, kept: Bools, bounds: Floats, end: int) -> None:
    """Fill in the outputs up to `end`, and lower each cell's `bounds`.

    One that meets no simplex is not `kept`.

    The first directions are across the cell's own faces, and the others across the cloud of the vertices.
    """
    size, forms = len(simplices.variables), np.nan_to_num(out[:, simplices.variables])
    forms[~kept] = 0.0
    slopes = forms[..., SLOPES : SLOPES + shape.symbols]
    spread = slopes @ slopes.swapaxes(1, 2) + np.square(forms[..., ERROR])[..., None] * np.eye(size)
    directions, moments = _across(spread), np.zeros((len(out), size + 1, size + 1))
    met = np.ones((len(out), len(simplices.vertices)), dtype=np.bool_)
    for first in (end - 4 * size, end - 2 * size):
        _restrict(simplices, shape, out, kept, bounds, directions, met, first, moments)
        means = moments[:, 0, 1:] / np.maximum(moments[:, :1, 0], 1)
        directions = _across(moments[:, 1:, 1:] - moments[:, 0, 1:, None] * means[:, None])


def _across(spread: Floats) -> Floats:
    """Lower triangular directions in which points with this covariance are not correlated."""
    rest, size = np.nan_to_num(spread), spread.shape[1]
    directions = np.tile(np.eye(size), (len(spread), 1, 1))
    for k in range(size):
        weights = np.nan_to_num(rest[:, k + 1 :, k] / rest[:, k, k, None], posinf=0.0, neginf=0.0)[..., None]
        rest[:, k + 1 :] -= weights * rest[:, None, k]
        directions[:, k + 1 :] -= weights * directions[:, None, k]
    return directions


@kernel
def _restrict(
    simplices: Simplices,
    shape: Shape,
    outs: Floats,
    kept: Bools,
    bounds: Floats,
    directions: Floats,
    met: Bools,
    first: int,
    moments: Floats,
) -> None:
    """`met` says which simplices each cell may meet.

    `moments` gets those of (1, a - centre) at their vertices.
    """
    variables, vertices, blur, known = simplices
    size, ends, hull, highest = (
        len(variables),
        np.empty((2, len(variables))),
        np.empty((2, len(variables))),
        np.empty(known.shape[1]),
    )
    margins, moved = np.empty(size), np.ones(size + 1)
    reach = np.zeros(size)
    for s in range(len(vertices)):
        for v in range(size + 1):
            for j in range(size):
                reach[j] = max(reach[j], abs(vertices[s, v, j]))
    for c in range(len(outs)):
        if not kept[c]:
            continue
        out = outs[c]
        for i in range(size):
            form, total, error, margins[i] = out[first + 2 * i], 0.0, 0.0, TINY
            clear(form)
            for j in range(size):
                weight, own = directions[c, i, j], out[variables[j]]
                form[CENTRE] += weight * own[CENTRE]
                add_multiple(form[SLOPES:], weight, own[SLOPES : shape.errors])
                add_multiple(form[shape.errors :], abs(weight), own[shape.errors :])
                total += abs(weight) * (abs(own[CENTRE]) + radius(own))
                error += abs(weight) * (own[ERROR] + own[REST])
                margins[i] += abs(weight) * (2 * blur[j] + (size + 3) * EPSILON * reach[j])
            form[ERROR], form[USED] = error + 2 * (size + 2) * EPSILON * total + TINY, shape.errors
            form[LOW], form[HIGH], hull[0, i], hull[1, i] = -np.inf, np.inf, np.inf, -np.inf
            measure(form, shape)
        highest[:], moments[c] = -np.inf, 0.0
        for s in range(len(vertices)):
            meets = met[c, s]
            for i in range(size):
                if not meets:
                    break
                low, high, form = np.inf, -np.inf, out[first + 2 * i]
                for v in range(size + 1):
                    value = 0.0
                    for j in range(i + 1):
                        value += directions[c, i, j] * vertices[s, v, j]
                    low, high = min(low, value), max(high, value)
                ends[0, i], ends[1, i] = low - margins[i], high + margins[i]
                meets = not (ends[0, i] > form[HIGH] or ends[1, i] < form[LOW])
            wanted = not len(highest)
            for k in range(len(highest) if meets else 0):
                wanted |= known[s, k] > -np.inf and bounds[c, k] > -np.inf
                highest[k] = max(highest[k], known[s, k])
            met[c, s] = meets and wanted
            for i in range(size if met[c, s] else 0):
                hull[0, i], hull[1, i] = min(hull[0, i], ends[0, i]), max(hull[1, i], ends[1, i])
            for v in range(size + 1 if met[c, s] else 0):
                for j in range(size):
                    moved[j + 1] = vertices[s, v, j] - out[variables[j], CENTRE]
                for j in range(size + 1):
                    add_multiple(moments[c, j], moved[j], moved)
        kept[c] = moments[c, 0, 0] > 0
        for k in range(len(highest)):
            bounds[c, k] = min(bounds[c, k], highest[k])
        for i in range(size if kept[c] else 0):
            above, below = out[first + 2 * i], out[first + 2 * i + 1]
            for column in range(len(above)):
                below[column] = (
                    -above[column] if column == CENTRE or SLOPES <= column < shape.errors else above[column]
                )
            for form, limit in ((above, hull[1, i]), (below, -hull[0, i])):
                form[CENTRE] -= limit
                form[ERROR] = form[ERROR] * (1 + 2 * EPSILON) + EPSILON * abs(form[CENTRE])
                form[LOW], form[HIGH] = -np.inf, np.inf
                measure(form, shape)
