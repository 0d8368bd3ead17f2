"""p-norms, for a positive integer p or inf, with the rounding accounted for."""

import math

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval


def norm(vectors: Floats, p: float) -> Floats:
    """Return the p-norms along the last axis, in plain floating point and without overflow."""
    sizes = np.abs(vectors)
    top = sizes.max(axis=-1, initial=0.0)
    if p == math.inf:
        return np.asarray(top)
    return np.asarray(top * ((sizes / np.where(top > 0, top, 1.0)[..., None]) ** p).sum(axis=-1) ** (1 / p))


def norm_above(vector: Interval, p: float) -> float:
    """A proved bound on the norm of every vector in the box."""
    top = float(vector.mag.max(initial=0.0))
    if p == math.inf or not 0 < top < math.inf:
        return top
    return float((((Interval.of(vector.mag) / top) ** int(p)).sum().root(int(p)) * top).hi)


def norm_below(vector: Floats, p: float) -> float:
    """A proved lower bound on the vector's norm."""
    top = float(np.abs(vector).max(initial=0.0))
    if p == math.inf or not 0 < top < math.inf:
        return top
    return max(top, float((((Interval.of(np.abs(vector)) / top) ** int(p)).sum().root(int(p)) * top).lo))


def dual_vector(vector: Floats, p: float) -> Floats:
    """A w of dual norm at most 1 for which `w @ vector` is the norm, up to rounding (Hölder's inequality)."""
    size = float(norm(vector, p))
    if p == 1 or size == 0:
        return np.asarray(np.sign(vector))
    if p == math.inf:
        return np.asarray(np.sign(vector) * (np.arange(len(vector)) == np.abs(vector).argmax()))
    shrink = 1 - (len(vector) + 128 * (p + 2)) * EPSILON  # covers a sum in any order
    return np.asarray(np.sign(vector) * (np.abs(vector) / size) ** (p - 1) * shrink)
