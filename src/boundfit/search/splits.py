"""Splits the cells of `search.maxima`. The parts cover the cell, with the rounding of their forms charged.

Near the unit circle, one combination of a recurrence's coefficients matters far more than the others, such as
their sum for a pole near 1. A cell is first sheared so that a split narrows that combination. Without this,
every coefficient would have to be split as finely.
"""

from collections.abc import Sequence

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, up
from boundfit.arith.taylor import CENTRE, ERROR, HIGH, LOW, SLOPES

# Two symbols count as parallel if their changes have a correlation above _ALIGNED. A cell is sheared if the
# parallel ones together do _LEAST_SHEAR of what the split one does. Smaller values shear more cells, each of
# which then covers some room outside itself.
_ALIGNED, _LEAST_SHEAR = 0.9, 0.25


def sheared(cells: Floats, symbols: Ints, changes: Sequence[Floats]) -> Floats:
    """Cells that hold these, and in which each of the `symbols` takes over what nearly parallel ones do.

    The symbol w becomes (w + f @ the others) / (1 + |f|). Its two old faces are kept in the
    cell's last forms, one for each symbol. `changes` is from `Layout.changes`.
    """
    products = np.array([each @ each.T for each in changes])
    every, scored = np.arange(len(cells)), products.shape[1]
    sizes, along = np.sqrt(np.einsum("cii->ci", products)), products[every, symbols]
    own = sizes[every, symbols, None]
    factors = np.where((np.abs(along) > _ALIGNED * own * sizes) & (sizes < 2 * own), along / own**2, 0.0)
    factors[every, symbols] = 0.0
    chosen = np.abs(factors).sum(axis=1) > _LEAST_SHEAR
    turned, factors, symbols, every = cells[chosen], factors[chosen], symbols[chosen], every[: chosen.sum()]
    faces = turned.shape[1] - scored + symbols
    turned[every, faces] = 0.0
    turned[every, faces, LOW], turned[every, faces, HIGH], turned[every, faces, SLOPES + symbols] = (
        -1.0,
        1.0,
        1.0,
    )
    scale = (1 + np.abs(factors).sum(axis=1, keepdims=True)) * (1 + (scored + 2) * EPSILON)
    moves, slopes = turned[every, :, SLOPES + symbols], turned[..., SLOPES : SLOPES + scored]
    rounding = 2 * EPSILON * (np.abs(slopes).sum(axis=2) + 2 * np.abs(moves) * scale) + 1e-300
    slopes -= moves[..., None] * factors[:, None]
    turned[every, :, SLOPES + symbols] = moves * scale
    turned[..., ERROR] = np.where(moves == 0, turned[..., ERROR], up(turned[..., ERROR] + rounding))
    cells[chosen] = turned
    return cells


def halves(cells: Floats, symbols: Ints) -> list[Floats]:
    """Split each cell in two, where its own entry of `symbols` is below 0 and where it is above."""
    every, found = np.arange(len(cells)), []
    moves = 0.5 * cells[every, :, SLOPES + symbols]
    for sign in (-1.0, 1.0):
        half = cells.copy()
        half[every, :, SLOPES + symbols] = moves
        half[:, :, CENTRE] += sign * moves
        rounding = 0.5 * EPSILON * np.abs(half[:, :, CENTRE]) + 1e-300
        half[:, :, ERROR] = np.where(moves == 0, half[:, :, ERROR], up(half[:, :, ERROR] + rounding))
        found.append(half)
    return found
