"""What a robust fit asks of each independent part of its noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON
from boundfit.arith.norms import norm
from boundfit.minmax.oracles.residuals import Errors, worst_sizes
from boundfit.search.control import Control


class NoNoiseError(Exception):
    """No allowed noise was found."""

    def __init__(self, *, proved: bool) -> None:
        self.proved = proved  # that there is none


class Noise(Protocol):
    """Maximises the norm of some rows over the variables that they share."""

    def worst(self, errors: Sequence[Errors]) -> Floats:
        """An allowed point at which the norm is large. It is called often."""

    def bound(self, errors: Sequence[Errors], tolerance: float, control: Control) -> float:
        """A proved bound on the norm. Afterwards `worst` comes within `tolerance` of it, if it can."""


def safe_norm(sizes: Floats, order: float) -> float:
    """At least the norm of `sizes`, even if each is a few roundings too small.

    In any order, a sum of n terms of one sign errs by less than n * EPSILON of itself (Higham, Accuracy and
    Stability, section 4.2).
    """
    value = float(norm(sizes, order)) * (1 + (len(sizes) + 64) * EPSILON)
    return value if value >= 0 else math.inf


class NoCore:
    """Rows that share no noise."""

    def __init__(self, order: float) -> None:
        self._order = order

    def worst(self, errors: Sequence[Errors]) -> Floats:
        return np.zeros(0)

    def bound(self, errors: Sequence[Errors], tolerance: float, control: Control) -> float:
        return safe_norm(worst_sizes(errors, np.zeros(0)), self._order)
